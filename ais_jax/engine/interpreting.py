"""Evaluating a jaxpr one operation at a time, so that each can be changed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core


def interpret(
    jaxpr: Any, inputs: Sequence[Any], step: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """The outputs for these constants and inputs, with ``step(equation, operands)`` for each."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = step(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def apply(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one operation."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    equations = [equation.replace(invars=inputs)]
    alone = _empty().replace(invars=inputs, outvars=equation.outvars, eqns=equations)
    outputs: list[Any] = jax.core.eval_jaxpr(alone, [], *operands)
    return outputs


@functools.cache
def _empty() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr


def is_array(atom: Any) -> bool:
    """Whether an operand has a dtype, as a token has not."""
    return hasattr(atom.aval, "dtype")


def has_float32(jaxpr: Any) -> bool:
    """Whether any operation, at any depth, gives a float32."""
    return any(
        any(is_array(it) and it.aval.dtype == np.float32 for it in equation.outvars)
        or any(map(has_float32, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
