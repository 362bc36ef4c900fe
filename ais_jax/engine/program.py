"""A user's function, traced into a pytree whose leaves are its data.

The function is traced afresh at every call, which is cheap. Compiled code is then reused exactly
when the trace is the same. So a new closure over new data compiles nothing, and a changed global
variable never gets the answer of the old one.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ais_jax._layout import Layout
from ais_jax._pytree import Opaque, Partition, Pytree, is_traced, static

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _Trace:
    """A jaxpr that equals any other with the same operations."""

    def __init__(self, jaxpr: Any, function: Callable[..., Any]) -> None:
        self.jaxpr = jaxpr
        # Custom derivatives are not in the jaxpr, but they belong to the function's code.
        self._key = getattr(function, "__code__", None), _fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trace) and self._key == other._key


def _fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def describe(equation: Any) -> Hashable:
        # A custom derivative that closes over data would go stale, so it is never shared.
        closes_over_data = bool(equation.params.get("num_consts"))
        parameters = tuple(
            (key, _describe_parameter(value, closes_over_data))
            for key, value in equation.params.items()
        )
        variables = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, variables, parameters

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _describe_parameter(value: Any, closes_over_data: bool) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), Opaque(list(value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(_describe_parameter(item, closes_over_data) for item in value)
    if type(value).__name__ == "WrappedFun" and not closes_over_data:
        return None
    try:
        hash(value)
    except TypeError:
        return Opaque(value)
    hashable: Hashable = value
    return hashable


class Program(Pytree):
    """``function(point, *args)`` for one flat point, with a flat result.

    Attributes:
        data: The arrays in ``args``, and those that the function closes over.
        output: The layout of what the function returns.
    """

    data: list[Array]
    trace: _Trace = static()
    output: Layout = static()

    def __init__(
        self, function: Callable[..., Any], args: Any, layout: Layout, dtype: Any, name: str
    ) -> None:
        point = jax.ShapeDtypeStruct((layout.size,), dtype)
        try:
            try:
                self._record(function, as_data(args, integers=True), layout, point, name)
            except (*_UNTRACEABLE, TypeError, IndexError):
                # A Python integer may be a size or a switch, which has to stay concrete.
                if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
                    raise
                self._record(function, as_data(args, integers=False), layout, point, name)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace {name}: it uses NumPy, SciPy, math or a Python `if` on the "
                f"point. Write it with jax.numpy, or wrap it as ais_jax.BlackBox({name})."
            ) from error

    def _record(
        self, function: Callable[..., Any], args: Partition, layout: Layout, point: Any, name: str
    ) -> None:
        def flat(vector: Array, args: Partition) -> Array:
            value = function(layout.unflatten(vector), *args.join())
            if isinstance(value, list | tuple) and value and all(map(jnp.isscalar, value)):
                value = jnp.stack(value)
            leaves = jax.tree.leaves(value)
            if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError(f"{name} must return real numbers; got {value!r}.")
            self.output = Layout.of(value)
            return self.output.flatten(value)

        closed = jax.make_jaxpr(flat)(point, args)
        _refuse_missing_coordinates(closed.jaxpr, name)
        self.trace = _Trace(closed.jaxpr, function)
        self.data = [*map(_on_device, closed.consts), *jax.tree.leaves(args)]

    def __call__(self, point: Array) -> Array:
        num_consts = len(self.trace.jaxpr.constvars)
        consts, arrays = self.data[:num_consts], self.data[num_consts:]
        value: Array = jax.core.eval_jaxpr(self.trace.jaxpr, consts, point, *arrays)[0]
        return value

    def at_columns(self, points: Array) -> Array:
        """The result at each column, as a column."""
        return jax.vmap(self, in_axes=1, out_axes=1)(points)


def _refuse_missing_coordinates(jaxpr: Any, name: str) -> None:
    """JAX reads ``x[5]`` of a shorter vector as its last entry, which would hide a mistake."""
    point, constants = jaxpr.invars[0], {}
    for equation in jaxpr.eqns:
        inputs = equation.invars
        # A constant index reaches the slice through the selection that wraps negative ones.
        if equation.primitive.name == "select_n" and isinstance(inputs[1], core.Literal):
            constants[id(equation.outvars[0])] = inputs[1].val
        if equation.primitive.name == "dynamic_slice" and inputs[0] is point:
            index = getattr(inputs[1], "val", constants.get(id(inputs[1]), 0))
            if index >= point.aval.shape[0]:
                raise IndexError(f"{name} reads x[{int(index)}], which is out of bounds.")


def as_data(args: Any, *, integers: bool) -> Partition:
    """Make the numbers in ``args`` strongly typed arrays, so that new values never recompile."""
    numbers = (float, np.number, np.bool_) + ((int,) if integers else ())

    def convert(leaf: Any) -> Any:
        is_weak = isinstance(leaf, Array) and getattr(leaf, "weak_type", False)
        if is_weak and is_traced(leaf):
            return jax.lax.convert_element_type(leaf, leaf.dtype)
        is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        if is_weak or is_numeric or isinstance(leaf, numbers):
            return _on_device(np.array(leaf))
        return leaf

    return Partition(jax.tree.map(convert, args))


def _on_device(array: Any) -> Any:
    """Copy once, rather than at every step, and in the precision that is now enabled."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))
