"""An input that is not random."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_finite, float_dtype
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise


class Constant(Proposal):
    """All the mass at one point, which takes no noise. ``log_prob`` is 0 there."""

    value: Array

    def __init__(self, value: Any, name: str, dtype: Any) -> None:
        with jax.ensure_compile_time_eval():
            self.value = as_finite(value, name, dtype).ravel()

    @property
    def dim(self) -> int:
        return self.value.shape[-1]

    def _support(self) -> tuple[Any, Any]:
        return self.value, self.value

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        points = jnp.broadcast_to(self.value[:, None], (self.dim, noise.size))
        return points, jnp.zeros(noise.size, points.dtype)

    def log_prob_columns(self, points: Array) -> Array:
        # The derivative in the value is NaN, since 0 would pass for an input that has no effect.
        zero = 0 * jnp.sqrt(self.value - lax.stop_gradient(self.value)).sum()
        is_there = (points == self.value[:, None]).all(axis=0)
        return jnp.where(is_there, zero, -jnp.inf).astype(float_dtype(self, points))

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


def is_constant(value: Any) -> bool:
    """Whether this is a number, an array of numbers, or a list of numbers."""
    if isinstance(value, list | tuple):
        return bool(value) and all(is_constant(it) and not np.shape(it) for it in value)
    is_numpy = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return is_numpy or isinstance(value, int | float | Array)
