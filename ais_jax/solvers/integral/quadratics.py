"""A quadratic through the log of a function at a few points, and the hill that it implies."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree
from ais_jax.kernels.linalg import invert_root, matmul

# Ratios of variances.
_WIDEST, _FARTHEST = 1.2, 9.0


def stencil(dim: int, dtype: Any) -> np.ndarray:
    """As columns: no step, one up and one down each axis, and one up each pair of axes."""
    eye, (first, second) = np.eye(dim, dtype=dtype), np.triu_indices(dim, 1)
    return np.hstack([np.zeros((dim, 1), dtype), eye, -eye, eye[:, first] + eye[:, second]])


def stencil_size(dim: int) -> int:
    """The number of its columns."""
    return (dim + 1) * (dim + 2) // 2


class Quadratic(Pytree):
    """``level + slope · δ − δᵀ bend δ / 2`` at ``centre + δ``. A leading axis may hold many.

    Attributes:
        top: Where it is highest within the bounds. Along a flat direction that is their middle.
        root: The lower triangular scale factor of the hill.
        log_mass: The hill's integral by Laplace's method, or −∞ if there is no hill.
    """

    centre: Array
    level: Array
    slope: Array
    bend: Array
    top: Array
    root: Array
    inverse_root: Array
    log_mass: Array

    @classmethod
    def through(cls, centre: Array, steps: Array, logs: Array, low: Array, high: Array) -> Self:
        """From the logs at ``centre + steps * stencil``."""
        dim = len(centre)
        rises = logs[1:] - logs[0]
        up, down, pairs = rises[:dim], rises[dim : 2 * dim], rises[2 * dim :]
        places = np.zeros((dim, dim), np.int32)
        places[np.triu_indices(dim, 1)] = np.arange(len(pairs))
        mixed = jnp.append(pairs, 0)[places + places.T] - up - up[:, None]
        bend = -jnp.where(np.eye(dim, dtype=bool), up + down, mixed) / jnp.outer(steps, steps)
        slope = (up - down) / (2 * steps)

        # A Gaussian with the moments of the uniform stands for the bounds.
        is_bounded = high - low < jnp.inf
        firmness = jnp.where(is_bounded, 12 / (high - low) ** 2, 1e-6)
        pull = firmness * jnp.where(is_bounded, (low + high) / 2 - centre, 0)
        # Factored from the last axis on, a precision gives the inverse of the lower root.
        inverse = lax.linalg.cholesky((bend + jnp.diag(firmness))[::-1, ::-1])[::-1, ::-1].T
        root = invert_root(inverse)
        summit = centre + matmul(root, matmul(slope + pull, root))
        top, variances = jnp.clip(summit, low, high), (root**2).sum(axis=1)
        hill = cls(centre, logs[0], slope, bend, top, root, inverse, logs[0])
        log_mass = hill.at(top[:, None])[0] + hill.log_volume
        # A hollow comes out wider than the bounds, and a straight slope has its summit far outside.
        is_bent = (firmness * variances < _WIDEST) & ((summit - top) ** 2 < _FARTHEST * variances)
        is_hill = jnp.isfinite(log_mass) & is_bent.all()
        return hill.replace(log_mass=jnp.where(is_hill, log_mass, -jnp.inf))

    def at(self, points: Array) -> Array:
        """Its values at some columns."""
        gaps = points - self.centre[:, None]
        return self.level + (gaps * (self.slope[:, None] - matmul(self.bend, gaps) / 2)).sum(axis=0)

    @property
    def log_volume(self) -> Array:
        """The hill's mass over its height."""
        widths = jnp.diagonal(self.root, axis1=-2, axis2=-1)
        return jnp.log(widths * math.sqrt(2 * math.pi)).sum(axis=-1)
