"""Scouts: draws from the nominal law at inflated scales, under which the event is less rare."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.mixtures import mixture_log_prob
from ais_jax.kernels.quantiles import normal_quantile
from ais_jax.kernels.weights import divide
from ais_jax.proposals.noise import SobolNoise
from ais_jax.solvers.rare_event.score import Scored

SCALES = (1.0, 1.6, 2.5, 4.0)


def normal_ranks(scores: Array) -> Array:
    """Ranks along the last axis, as normal quantiles. Ties share theirs.

    The search reads scores through their ranks alone, so their units and shape do not matter.
    """
    first, second = scores[..., None], scores[..., None, :]
    doubled = jnp.sum((first > second).astype(jnp.int32) + (first >= second), axis=-1)
    ranks: Array = normal_quantile(doubled.astype(scores.dtype) / (2 * scores.shape[-1]))
    return ranks


@compiled(static=(1, 2, 3), once=True)
def scatter(key: Array, dim: int, count: int, dtype: Any) -> Array:
    """``count`` columns at each scale, one scale after another."""
    return SobolNoise(key, len(SCALES) * count, dtype).normal(dim) * _scales(count, dtype)


def _scales(count: int, dtype: Any) -> np.ndarray:
    return np.repeat(SCALES, count).astype(dtype)


class Scouts(Pytree):
    """What the scouts saw.

    Attributes:
        normals: Their places, as columns.
        fails: Whether each is in the event.
        is_nan: Whether its score is NaN.
        ranks: Its rank among those of its scale.
    """

    normals: Array
    fails: Array
    is_nan: Array
    ranks: Array

    @classmethod
    def of(cls, normals: Array, scored: Scored, threshold: Array) -> Self:
        """Read their scores."""
        ranks = normal_ranks(scored.ranked.reshape(len(SCALES), -1)).ravel().astype(normals.dtype)
        return cls(normals, scored.fails(threshold), jnp.isnan(scored.scores), ranks)

    @property
    def scales(self) -> np.ndarray:
        """The scale of each scout."""
        return _scales(len(self.fails) // len(SCALES), self.normals.dtype)

    @property
    def radii(self) -> Array:
        """The distance of each from the origin."""
        return jnp.sqrt(jnp.sum(self.normals**2, axis=0))

    @property
    def log_weights(self) -> Array:
        """Weights whose sum over a set of scouts estimates its nominal probability."""
        scales, squares = np.array(SCALES, self.normals.dtype)[:, None], self.radii**2
        log_ratios = squares * (1 - scales**-2) / 2 - len(self.normals) * np.log(scales)
        return -mixture_log_prob(log_ratios) - float(np.log(len(squares)))

    @property
    def is_common(self) -> Array:
        """Whether the event holds more often than not."""
        return self.fails[: len(self.fails) // len(SCALES)].mean() > 0.5

    def centred(self, places: Array, among: Array) -> Array:
        """Move each row to the mean of the scouts that lie its way, which averages out noise."""
        # Within this angle scouts differ by noise alone; in few dimensions there is little.
        cosine = min(0.9, 2.5 / len(self.normals))

        def shift(_: Array, places: Array) -> Array:
            reach = cosine * jnp.linalg.norm(places, axis=1, keepdims=True) * self.radii
            weights = (among & (matmul(places, self.normals) >= reach)) / self.scales
            totals = weights.sum(axis=1, keepdims=True)
            return jnp.where(totals > 0, divide(matmul(weights, self.normals.T), totals), places)

        centres: Array = lax.fori_loop(0, 4, shift, places)
        return centres

    def explained_by(self, centres: Array) -> Array:
        """For each row of ``centres``, the scouts that belong to the region about it."""
        distances = jnp.linalg.norm(centres, axis=1, keepdims=True)
        along = matmul(centres / jnp.maximum(distances, 1e-6), self.normals)
        beyond = along > jnp.maximum(0.8 * distances, distances - 1)
        towards = along > jnp.minimum(1.3 * self.scales, 0.7 * self.radii)
        return jnp.where(self.fails, beyond, towards)
