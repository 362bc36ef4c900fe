"""Control over which loops XLA merges."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import select, when

T = TypeVar("T")

_FEWEST_IN_TURN = 128


def stored(compute: Callable[..., T], unknown: Array, *operands: Any) -> T:
    """``compute(*operands)``, written to memory once rather than redone by each loop that reads it.

    On a CPU, XLA otherwise repeats cheap-looking work, such as a long polynomial, in every
    consumer, and fails to vectorise the result. JAX 0.10 drops ``optimization_barrier`` too early
    to prevent that, but nothing fuses across a branch. ``unknown`` is any integer that the
    compiler cannot know; the branch is always taken.
    """
    if not device().is_cpu:
        return compute(*operands)
    traced = jax.jit(compute)
    like = traced.eval_shape(*operands)
    result: T = lax.cond(
        (unknown | 1) != 0, traced, lambda *_: jax.tree.map(jnp.zeros_like, like), *operands
    )
    return result


def seldom(condition: Array | bool, change: Callable[[T], T], value: T) -> T:
    """``change(value)`` if the condition holds. Only a CPU gains by a branch around the work."""
    if device().is_cpu or isinstance(condition, bool):
        return when(condition, change, value)
    return select(condition, change(value), value)


def for_each(compute: Callable[[Any], T], stacked: Any, count: int, num_points: int) -> T:
    """``jax.vmap(compute)`` over ``count`` things, each of which works on ``num_points`` draws.

    A CPU takes them in turn: the draws fill its lanes, and they then stay in its cache.
    """
    if not device().is_cpu or num_points < _FEWEST_IN_TURN or count == 1:
        return jax.vmap(compute, axis_size=count)(stacked)
    result: T = lax.scan(lambda _, one: (None, compute(one)), None, stacked, count)[1]
    return result
