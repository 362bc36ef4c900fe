"""A traced function with its float32 operations redone in float64.

A float64 point is not enough. JAX keeps to float32 for whatever it computes from float32 or int32
data alone, such as the ``gammaln(y + 1)`` of a Poisson likelihood.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ais_jax._precision import WIDENS, has_x64, precision, with_bits
from ais_jax.functions import jaxprs

# What these do depends on the type that they are given.
_TYPED = ("bitcast_convert_type", "ffi_call", "io_callback", "pallas_call", "pure_callback")
# Their rules are for float32. A solver's gradients only steer its search, so JAX's own will do.
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


def traced_wide(
    trace: Callable[[], tuple[Any, list[Any]]], point: Any, code: Any
) -> tuple[Any, list[Any]]:
    """``trace()``, which gives a function and its data. For a solver it is all in float64."""
    if not WIDENS.get() or not has_x64() or point.dtype == np.float32:
        return trace()
    with contextlib.suppress(TypeError, ValueError):
        return _widened(*trace(), point)
    # It may be written for float32, as is a loop that starts from an array of that type.
    with contextlib.suppress(TypeError, ValueError), precision(32, code):
        return _widened(*trace(), point)
    return _widened(*trace(), point)


def _widened(closed: Any, data: list[Any], point: Any) -> tuple[Any, list[Any]]:
    """The same function in float64. Its jitted parts share no NumPy array with the user's."""
    if point.dtype == closed.in_avals[0].dtype and not _must_change(closed.jaxpr):
        return closed, data
    with jax.enable_x64():
        return jax.make_jaxpr(lambda *given: _evaluate(closed, given))(point, *data), data


def _must_change(jaxpr: Any) -> bool:
    return any(map(_is_affected, jaxpr.eqns))


def _is_affected(equation: Any) -> bool:
    dtypes = (it.aval.dtype for it in (*equation.invars, *equation.outvars) if jaxprs.is_array(it))
    return (
        any(with_bits(dtype, 64) != dtype for dtype in dtypes)
        or any(getattr(body, "consts", None) for body in equation.params.values())
        or any(map(_must_change, core.jaxprs_in_params(equation.params)))
    )


def _evaluate(body: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr, consts = getattr(body, "jaxpr", body), getattr(body, "consts", ())
    consts = [np.array(it) if isinstance(it, np.ndarray) else it for it in consts]
    outputs = jaxprs.interpret(jaxpr, [*consts, *inputs], _apply)
    return list(map(_wide, outputs, jaxpr.outvars))


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _TYPED:
        own = [_cast(x, it.aval.dtype) for x, it in zip(inputs, equation.invars, strict=True)]
        return jaxprs.apply(equation, own)
    inputs = list(map(_wide, inputs, equation.invars))
    if not _is_affected(equation):
        return jaxprs.apply(equation, inputs)
    if name in _CUSTOM:
        return _evaluate(equation.params["call_jaxpr"], inputs)
    parameters = {key: _widened_parameter(value) for key, value in equation.params.items()}
    return jaxprs.apply(equation.replace(params=parameters), inputs)


def _widened_parameter(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        avals: list[Any] = [it.aval for it in getattr(value, "jaxpr", value).invars]
        inputs = [jax.ShapeDtypeStruct(it.shape, with_bits(it.dtype, 64)) for it in avals]
        closed = jax.make_jaxpr(lambda *given: _evaluate(value, given))(*inputs)
        return closed if isinstance(value, core.ClosedJaxpr) else closed.jaxpr
    if isinstance(value, tuple):
        items = map(_widened_parameter, value)
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return with_bits(value, 64) if isinstance(value, np.dtype) else value


def _wide(value: Any, variable: Any) -> Any:
    return _cast(value, with_bits(variable.aval.dtype, 64)) if jaxprs.is_array(variable) else value


def _cast(value: Any, dtype: Any) -> Any:
    if jax.typeof(value).dtype == dtype:
        return value
    if isinstance(value, jax.Array):
        return lax.convert_element_type(value, dtype)
    return np.asarray(value, dtype)
