"""Cheap points, at which only the surrogate is evaluated, and the laws that they are drawn from."""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from ais_jax._pytree import Pytree
from ais_jax.kernels import noise
from ais_jax.kernels.linalg import matmul, squared_norms
from ais_jax.kernels.noise import fold_in

NUM_CENTRES = 64
# Of every 16 candidates, this many are drawn with each width around the centres. The first are
# around the smoothed centres. Narrow ones fill corners and slivers.
_KERNELS = ((5, 1.0), (2, 0.9), (3, 0.4), (2, 0.15))
# The others go in any direction: as the nominal does, beyond the shell, and at any radius.
_NOMINAL, _SHELL, _SCOUTS = 1, 2, 1
_SHELL_SCALE = 3.0
MULTIPLE = 16 * NUM_CENTRES


def reach(dim: int) -> float:
    """The largest radius at which an event is looked for."""
    return math.sqrt(dim + 14.0**2)


@functools.cache
def _radial_tail(dim: int) -> tuple[Any, Any]:
    radii = np.linspace(1e-3, reach(dim), 512)
    tail = np.logaddexp.accumulate(((dim - 1) * np.log(radii) - radii**2 / 2)[::-1])[::-1]
    return tail[0] - tail, radii


def radius_beyond(log_probability: Array, dim: int) -> Array:
    """About the radius outside which a standard normal has this probability."""
    depths, radii = (column.astype(log_probability.dtype) for column in _radial_tail(dim))
    return jnp.interp(-log_probability, depths, radii)


def squared_gaps(left: Array, right: Array) -> Array:
    """The squared distance between each of one set of columns and each of another."""
    expanded = squared_norms(left)[:, None] + squared_norms(right) - 2 * matmul(left.T, right)
    return jnp.maximum(expanded, 0)


class Candidates(Pytree):
    """A mixture of kernels around points of the event, and of laws with no favoured direction.

    Attributes:
        centres: Columns spread over the event, as the surrogate sees it.
        shell: A radius beyond which the nominal mass is a few times the event's.
    """

    centres: Array
    shell: Array

    @classmethod
    def start(cls, key: Array, dim: int, dtype: Any) -> Self:
        """Before anything is known."""
        return cls(3 * noise.normal(key, (dim, NUM_CENTRES), dtype), jnp.asarray(4, dtype))

    def _around(self) -> list[Array]:
        # Averaging with its neighbours takes the noise out of a centre, which a kernel adds again.
        gaps = squared_gaps(self.centres, self.centres) / len(self.centres)
        smoothed = matmul(self.centres, jax.nn.softmax(-gaps, axis=0))
        return [smoothed] + [self.centres] * (len(_KERNELS) - 1)

    def draw(self, key: Array, size: int) -> Array:
        """Columns. Each part gets exactly its share of ``size``, a multiple of ``MULTIPLE``."""
        dim, dtype, unit = len(self.centres), self.centres.dtype, size // 16
        normals = noise.normal(fold_in(key, 0), (dim, size), dtype)
        uniforms = noise.uniform(fold_in(key, 1), ((_SHELL + _SCOUTS) * unit,), dtype)
        ends = np.cumsum([share for share, _ in _KERNELS] + [_NOMINAL]) * unit
        *local, nominal, directions = jnp.split(normals, ends, axis=1)
        parts = [
            jnp.tile(centres, share * unit // NUM_CENTRES) + width * offsets
            for centres, (share, width), offsets in zip(
                self._around(), _KERNELS, local, strict=True
            )
        ]
        outside = jnp.sqrt(self.shell**2 - _SHELL_SCALE * jnp.log(uniforms[: _SHELL * unit]))
        radii = jnp.concatenate([outside, reach(dim) * uniforms[_SHELL * unit :]])
        radial = directions * radii / jnp.sqrt(squared_norms(directions) + 1e-30)
        return jnp.concatenate([*parts, nominal, radial], axis=1)

    def log_in_shell(self, points: Array) -> Array:
        """Zero beyond the shell's radius, and −∞ within it."""
        return jnp.where(squared_norms(points) >= self.shell**2, 0, -jnp.inf).astype(points.dtype)

    def log_weights(self, points: Array) -> Array:
        """The standard normal density over the mixture's, in logs."""
        dim = len(points)
        # Densities are in units of (2π)^(−d/2).
        square = jnp.maximum(squared_norms(points), 1e-30)
        terms = [
            logsumexp(-squared_gaps(centres, points) / (2 * width**2), axis=0)
            + math.log(share / NUM_CENTRES / width**dim)
            for centres, (share, width) in zip(self._around(), _KERNELS, strict=True)
        ]
        sphere = (
            (dim / 2 - 1) * math.log(2) + math.lgamma(dim / 2) - (dim - 1) / 2 * jnp.log(square)
        )
        excess = (square - self.shell**2) / _SHELL_SCALE
        shell = jnp.log(_SHELL * 2 * jnp.sqrt(square) / _SHELL_SCALE) - excess
        terms += [
            math.log(_NOMINAL) - square / 2,
            jnp.where(excess > -1e-4, sphere + shell, -jnp.inf),
            jnp.where(square <= reach(dim) ** 2, sphere + math.log(_SCOUTS / reach(dim)), -jnp.inf),
        ]
        return math.log(16) - square / 2 - logsumexp(jnp.stack(terms), axis=0)
