"""The moments of one failure region, and the shape that can be trusted from few draws."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Pytree
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, normalize

# A component has its own variance along this many axes.
_MOST_AXES = 8
# What is expected of a region's variance along its direction, and its worth in draws.
_ALONG, _FIRST_COUNT = 0.3, 5
_MEMORY = 0.85
_POWERS = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0])


class Component(Pytree):
    """A guess at a region's centre, and the moments of ``count`` effective draws.

    Attributes:
        has_arrived: Whether those draws are in the event. Until then they are only the best of
            the last round, and the region lies beyond them.
    """

    guess: Array
    mean: Array
    cov: Array
    count: Array
    has_arrived: Array

    @classmethod
    def about(cls, centre: Array) -> Self:
        """Before any draw."""
        dim, zero = len(centre), jnp.zeros((), centre.dtype)
        return cls(centre, centre, jnp.zeros((dim, dim), zero.dtype), zero, zero > 0)

    def updated(
        self, points: Array, log_shares: Array, log_weights: Array, has_arrived: Array
    ) -> Self:
        """Take in columns, of which this component has these shares. Wild weights are tempered."""
        dim, total = len(points), jnp.exp(log_shares).sum()
        ladder = normalize(log_shares + _POWERS.astype(points.dtype)[:, None] * log_weights)
        sizes = divide(1, jnp.sum(ladder**2, axis=1))
        # On the way, full weights would hold it back at its level.
        enough = jnp.where(has_arrived, jnp.minimum(0.15 * total, dim + 5), 0.6 * total)
        rung = jnp.argmax((sizes >= enough) | (_POWERS == 0))
        weights, size = ladder[rung], jnp.minimum(sizes[rung], total)
        mean = matmul(points, weights)
        offsets, shift = points - mean[:, None], mean - self.mean

        count = size + jnp.where(has_arrived & self.has_arrived, _MEMORY * self.count, 0)
        pace = size / count
        # On the way it stretches along its move, or it would shrink before it got there.
        stretch = jnp.where(has_arrived, 1 - pace, 2)
        cov = matmul(offsets * weights, offsets.T) + stretch * jnp.outer(shift, shift)
        return type(self)(
            jnp.where(has_arrived & (self.has_arrived | (self.count == 0)), self.guess, self.mean),
            self.mean + pace * shift,
            self.cov + pace * (cov - self.cov),
            count,
            has_arrived,
        )

    def first_shape(self) -> tuple[Array, Array, Array]:
        """:meth:`shape` before any draw: that of a region with a nearly flat edge."""
        direction, dim = _direction(self.guess), len(self.guess)
        # A reflection that takes the first coordinate axis to the direction.
        normal = direction.at[0].add(jnp.where(direction[0] < 0, -1, 1))
        axes = jnp.eye(dim, dtype=normal.dtype) - jnp.outer(normal, normal) / jnp.abs(normal[0])
        variances = [_ALONG] + [_first_across(dim)] * min(dim, _MOST_AXES)
        return self.guess, axes[:_MOST_AXES], jnp.asarray(variances, normal.dtype)

    def shape(self) -> tuple[Array, Array, Array]:
        """The location, the most telling axes, and the variances along them and along the rest."""
        dim, variances, vectors = len(self.mean), *self._spectrum()
        # Each axis weighs the guess against the draws, which fix a thin region's place well.
        offsets = matmul(self.guess - self.mean, vectors)
        # The guess is as good as it agrees with the draws, beyond their noise (James and Stein).
        doubt = jnp.mean(offsets**2 - 1.3 * variances / self.count)
        doubt = jnp.where(self.has_arrived, jnp.maximum(doubt, 0.1 / (dim + 2)), 4 / dim)
        pull = variances / (variances + self.count * doubt)
        loc = self.mean + matmul(vectors, pull * offsets)

        typical = jnp.log(variances).mean() if dim > _MOST_AXES else 0
        merit = jnp.abs(jnp.log(variances) - typical)
        merit = merit.at[jnp.abs(matmul(loc, vectors)).argmax()].set(jnp.inf)
        chosen, others = jnp.split(jnp.argsort(-merit), [min(dim, _MOST_AXES)])
        rest = variances[others].mean() if len(others) else 1
        return loc, vectors.T[chosen], jnp.append(variances[chosen], rest)

    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a covariance that can be trusted.

        Two variances can be had from few draws: along the mean, and across it. Whatever else the
        draws show is kept as far as it stands out from Marchenko and Pastur's (1967) noise.
        """
        dim, eps = len(self.mean), np.finfo(self.mean.dtype).eps
        direction = _direction(self.count * self.mean + dim * self.guess)
        least = eps * (jnp.trace(self.cov) + 100 * eps * jnp.vdot(self.mean, self.mean)) + eps**2
        along = jnp.maximum(matmul(direction, matmul(self.cov, direction)), least)
        across = jnp.maximum((jnp.trace(self.cov) - along) / max(dim - 1, 1), least)
        whiten = _two_scales(direction, along**-0.5, across**-0.5)
        ratios, vectors = jnp.linalg.eigh(matmul(whiten, matmul(self.cov, whiten)))

        logs = jnp.log(jnp.maximum(ratios, eps))
        # The edges of the noise are sharp only in many dimensions; few draws span too few axes.
        noise = (0.5 + 0.65 * dim / (dim + 20)) * jnp.sqrt(dim / self.count)
        lowest = jnp.maximum(1 - jnp.maximum(noise, 1.3 * (dim + 1) / self.count), eps)
        edges = 2 * jnp.log(jnp.where(logs > 0, 1 + noise, lowest))
        logs = jnp.sign(logs) * jnp.sqrt(jnp.maximum(logs**2 - edges**2, 0))

        freedom = jnp.maximum(self.count - 1, 0)
        trust = freedom / (freedom + _FIRST_COUNT)
        along, across = (
            jnp.maximum(seen * self.count / jnp.maximum(freedom, 1), first / self.count**4) ** trust
            * first ** (1 - trust)
            for seen, first in ((along, _ALONG), (across, _first_across(dim)))
        )
        root = matmul(_two_scales(direction, along**0.5, across**0.5), vectors) * jnp.exp(logs / 2)
        variances, vectors = _principal_axes(matmul(root, root.T))
        return jnp.maximum(variances, least), vectors


def _principal_axes(cov: Array) -> tuple[Array, Array]:
    """``eigh``, with axes that depend neither on rounding nor on the device's library.

    Many variances are equal here, so a slight grading of the coordinates parts them.
    """
    uneven = np.sqrt(np.arange(2, len(cov) + 2) / len(cov)).astype(cov.dtype)
    grading = 1 + float(np.finfo(cov.dtype).eps) ** (1 / 3) / 10 * uneven
    variances, vectors = jnp.linalg.eigh(cov * grading * grading[:, None])
    return variances, jnp.where(matmul(jnp.asarray(uneven), vectors) < 0, -vectors, vectors)


def _first_across(dim: int) -> float:
    """A little wider than the nominal law, since edges curve."""
    return 1 + min(0.4, 4 / dim)


def _direction(vector: Array) -> Array:
    length = jnp.linalg.norm(vector)
    return jnp.where(length > 0, divide(vector, length), np.arange(len(vector)) == 0)


def _two_scales(direction: Array, along: Array, across: Array) -> Array:
    identity = jnp.eye(len(direction), dtype=direction.dtype)
    return across * identity + (along - across) * jnp.outer(direction, direction)
