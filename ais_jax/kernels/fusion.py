"""Control over which loops XLA merges."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def stored(compute: Callable[..., T], unknown: Array, *operands: Any) -> T:
    """``compute(*operands)``, written to memory once rather than redone by each loop that reads it.

    On a CPU, XLA otherwise repeats cheap-looking work, such as a long polynomial, in every
    consumer, and fails to vectorise the result. JAX 0.10 drops ``optimization_barrier`` too early
    to prevent that, but nothing fuses across a branch. ``unknown`` is any integer that the
    compiler cannot know; the branch is always taken.
    """
    traced = jax.jit(compute)

    def behind_a_branch(unknown: Array, *operands: Any) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(*operands))
        return lax.cond((unknown | 1) != 0, traced, lambda *_: zeros, *operands)

    result: T = lax.platform_dependent(
        unknown, *operands, cpu=behind_a_branch, default=lambda _, *operands: traced(*operands)
    )
    return result
