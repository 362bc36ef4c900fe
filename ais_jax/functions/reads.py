"""Which coordinates of its point a traced function reads.

The answer comes from the operations and not from trial values, so it holds at every point, and is
known inside ``jit``. An operation that is not listed here counts as reading all of its inputs.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._pytree import is_traced
from ais_jax.functions import jaxprs
from ais_jax.functions.program import Program

# These only move the entries of their first operand, or of all if they join arrays.
_JOINS = frozenset({"concatenate", "stack"})
_MOVES = _JOINS | frozenset(
    """broadcast_in_dim dynamic_slice gather reshape rev slice split squeeze transpose
    unstack""".split()  # noqa: SIM905
)
_ENTRYWISE = frozenset(
    """abs add and convert_element_type copy cos div eq exp ge gt integer_pow le log log1p lt max
    min mul ne neg not or pow select_n sin sqrt square sub tanh""".split()  # noqa: SIM905
)


@dataclasses.dataclass
class _Highest:
    """For each entry of an array, the highest rank that it reads, or −1."""

    ranks: np.ndarray


def highest_read(program: Program, ranks: np.ndarray) -> int:
    """The highest of these ranks among the coordinates that it reads, or −1 if it reads none."""
    with jax.ensure_compile_time_eval():
        (value,) = jaxprs.interpret(program.trace.jaxpr, [_Highest(ranks), *program.data], _step)
    return int(_ranks(value).max())


def _ranks(value: Any) -> np.ndarray:
    return value.ranks if isinstance(value, _Highest) else np.full(np.shape(value), -1)


def _is_known(value: Any) -> bool:
    return not isinstance(value, _Highest) and not is_traced(value)


def _step(equation: Any, operands: list[Any]) -> list[Any]:
    name, outputs = equation.primitive.name, [it.aval for it in equation.outvars]
    if name in jaxprs.CALLS:
        body = jaxprs.called_body(equation)
        inputs = [*getattr(body, "consts", ()), *operands]
        return jaxprs.interpret(getattr(body, "jaxpr", body), inputs, _step)
    # Of the constants, only those that may be indices are worth computing.
    is_whole = not any(jnp.issubdtype(it.dtype, jnp.inexact) for it in outputs)
    if is_whole and all(map(_is_known, operands)):
        return jaxprs.apply(equation, operands)
    ranks, count = list(map(_ranks, operands)), len(operands) if name in _JOINS else 1
    highest = max((it.max(initial=-1) for it in ranks), default=-1)
    if highest >= 0 and name in _MOVES and all(map(_is_known, operands[count:])):
        given = [it.astype(np.float32) for it in ranks[:count]] + operands[count:]
        moved = jaxprs.apply(equation, given)
        return [_Highest(np.nan_to_num(np.asarray(it), nan=highest).astype(int)) for it in moved]
    if name in _ENTRYWISE:
        highest = functools.reduce(np.maximum, ranks)
    return [_Highest(np.broadcast_to(highest, it.shape)) for it in outputs]
