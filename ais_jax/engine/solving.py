"""A user's function that calls a solver, as one of many runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._pytree import is_traced, take
from ais_jax.engine.result import Result
from ais_jax.functions.jaxprs import Trace
from ais_jax.functions.journal import solving
from ais_jax.runtime.chunks import Mapped, Runs
from ais_jax.runtime.devices import keys_as_words

Solver = Callable[..., Result]

# The widest batch of most solvers' calls. A CPU then takes them one at a time, and skips branches.
_WIDTH = 4096


def is_solver(method: Any) -> bool:
    """Whether this is a user's function, and not a method or a preset that was left uncalled."""
    return callable(method) and not getattr(method, "__module__", "").startswith("ais_jax.")


def solve_once(solve: Solver, key: Array, *arguments: Any) -> Result:
    """Call a user's solver."""
    with solving(key):
        result = solve(key, *arguments)
    if not isinstance(result, Result):
        raise TypeError(
            "A function that stands for a method is called as solve(key, target, budget), and "
            f"must return the result of a solver or of run; got {type(result).__name__}."
        )
    return result


def map_solver(run: Callable[..., Any], runs: Runs, least_rounds: int = 1) -> Mapped | None:
    """``run(key, *data)`` for each run, or ``None`` if it needs a loop in Python.

    It is traced afresh, like a target, so what it reads may have changed since the last call.
    """
    try:
        (function, constants), again = _trace(run, runs), _trace(run, runs)
    except Exception:  # A true mistake is raised again in that loop.
        return None
    # One that differs from call to call, say by a NumPy random start, must be called for each run.
    if function != again[0] or not all(map(_is_same, constants, again[1])):
        return None
    return Mapped(function, (constants,), runs, _WIDTH, 0, least_rounds)


def _trace(run: Callable[..., Any], runs: Runs) -> tuple["_Traced", list[Any]]:
    def flat(one: Runs) -> Any:
        return run(one.keys, *one.data)

    closed, output = jax.make_jaxpr(flat, return_shape=True)(take(runs, 0))
    return _Traced(Trace(closed), jax.tree.structure(output)), list(closed.consts)


def _is_same(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return True
    return np.array_equal(*keys_as_words((first, second)), equal_nan=True)


@dataclasses.dataclass(frozen=True)
class _Traced:
    trace: Trace
    output: Any

    def __call__(self, key: Array, constants: list[Any], *data: Any) -> Any:
        inputs = jax.random.key_data(key), *constants, *jax.tree.leaves(data)
        return self.output.unflatten(jax.core.eval_jaxpr(self.trace.jaxpr, [], *inputs))
