"""A Gaussian process for the margin by which a score exceeds its threshold."""

import functools
import math
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ais_jax._pytree import Pytree, select
from ais_jax.kernels.linalg import matmul, squared_norms

# The logs of the linear term, the quadratic term, the nugget, the common length and the additive
# term. The logs of each coordinate's length, relative to the common one, follow.
_START = (0.0, -2.0, -7.0, 1.0, -2.0)
_LOWEST = (-6.0, -10.0, -20.0, -1.2, -10.0)
_HIGHEST = (12.0, 10.0, 0.0, 2.5, 10.0)
_STEPS_PER_FIT = 3


def covariance(logs: Array, left: Array, right: Array) -> Array:
    """Matérn's kernel of order 5/2, plus a random trend, between two sets of columns."""
    scales = jnp.exp(-logs[3] - logs[5:])[:, None] * math.sqrt(5)
    # Differences, since the expanded square is not positive definite in float32.
    gaps = (a[:, None] - b for a, b in zip(left * scales, right * scales, strict=True))
    r = jnp.sqrt(functools.reduce(operator.add, (gap * gap for gap in gaps)) + 1e-20)
    trend = _trend(logs, matmul(left.T, right), matmul(_bends(left).T, _bends(right)))
    return (1 + r + r * r / 3) * jnp.exp(-r) + trend


def _bends(points: Array) -> Array:
    """Curves in one coordinate at a time, such as a marginal's map from a normal makes."""
    ramp = jnp.sqrt(4 + points**2) / 5
    return jnp.vstack([ramp - 0.4, points**2 / 25, ramp * points / 5])


def _trend(logs: Array, product: Array, additive: Array) -> Array:
    linear, sizes = 1 + product / 25, jnp.exp(logs)
    return 1 + sizes[0] * linear + sizes[1] * linear**2 + sizes[4] * additive


def _variances(logs: Array, points: Array) -> tuple[Array, Array]:
    """The prior variance at each column, and the nugget, which also absorbs rounding."""
    prior = 1 + _trend(logs, squared_norms(points), jnp.sum(_bends(points) ** 2, axis=0))
    return prior, jnp.exp(logs[2]) + prior * (1e-10 if logs.dtype == np.float64 else 1e-5)


class Surrogate(Pytree):
    """A fit to the first columns of ``points``. The rest are room for more.

    Attributes:
        points: The design, as columns.
        logs: The logs of the kernel's parameters.
        strides: The last step in each, with its sign.
        whitener: The inverse Cholesky factor of the covariance, zero in the unused columns.
        whitened: The whitener times the margins.
        scale: The standard deviation that multiplies the kernel.
    """

    points: Array
    logs: Array
    strides: Array
    whitener: Array
    whitened: Array
    scale: Array

    @classmethod
    def start(cls, points: Array) -> Self:
        """The prior."""
        (dim, size), dtype = points.shape, points.dtype
        logs = jnp.asarray(np.r_[_START, np.zeros(dim)], dtype)
        empty = jnp.zeros((size, size), dtype)
        return cls(points, logs, jnp.full_like(logs, 0.3), empty, empty[0], jnp.ones((), dtype))

    def fitted(self, points: Array, scores: Array, count: Array, threshold: Array) -> Self:
        """Refit to the first ``count`` scores, with a few more steps up the likelihood."""
        used, dim = jnp.arange(len(scores)) < count, len(points)
        margins, log_jacobians = _warped_margins(scores, used, threshold)
        eye, size = jnp.eye(len(scores), dtype=points.dtype), count.astype(points.dtype)
        lowest, highest = (
            np.r_[ends, np.full(dim, end)].astype(points.dtype)
            for ends, end in ((_LOWEST, -1.5), (_HIGHEST, 3.0))
        )

        def gram(logs: Array) -> Array:
            full = covariance(logs, points, points) + jnp.diag(_variances(logs, points)[1])
            return jnp.where(used & used[:, None], full, eye)

        def climb(carry: tuple[Self, Array], _: None) -> tuple[tuple[Self, Array], None]:
            last, logs = carry
            matrix, pull_back = jax.vjp(gram, logs)
            root = lax.linalg.cholesky(matrix, symmetrize_input=False)
            whitener = solve_triangular(root, eye, lower=True) * used
            each = matmul(margins, whitener.T)
            variances = jnp.maximum((each * each).sum(axis=1) / size, 1e-20)
            best = jnp.argmax(log_jacobians - size / 2 * jnp.log(variances))
            weights = matmul(each[best], whitener) * lax.rsqrt(variances[best])
            (slope,) = pull_back((jnp.outer(weights, weights) - matmul(whitener.T, whitener)) / 2)
            slope = slope.at[5:].add(-2 * logs[5:])
            # Riedmiller and Braun's (1993) steps need only the slope's sign, and no line search.
            lengths = jnp.abs(last.strides) * jnp.where(slope * last.strides > 0, 1.3, 0.5)
            strides = jnp.where(slope > 0, 1, -1) * jnp.clip(lengths, 0.03, 0.8)
            fit = type(self)(points, logs, strides, whitener, each[best], jnp.sqrt(variances[best]))
            moved = jnp.clip(logs + strides, lowest, highest)
            # If the factorisation fails, keep the last fit and try a larger nugget.
            safer = last.logs.at[2].set(jnp.maximum(logs[2] + 3, -8))
            return select(jnp.isfinite(slope).all(), (fit, moved), (last, safer)), None

        first = jnp.clip(self.logs + self.strides, lowest, highest)
        return lax.scan(climb, (self, first), length=_STEPS_PER_FIT)[0][0]

    def _projected(self, columns: Array) -> Array:
        return matmul(self.whitener, covariance(self.logs, self.points, columns))

    def predict(self, columns: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the margin at each column."""
        projected = self._projected(columns)
        prior, nugget = _variances(self.logs, columns)
        variance = jnp.maximum(prior - (projected * projected).sum(axis=0), 0) + nugget
        return matmul(self.whitened, projected), self.scale * jnp.sqrt(variance)

    def certainty(self, columns: Array) -> Array:
        """The predicted margin at each column, in standard deviations."""
        return jnp.clip(jnp.divide(*self.predict(columns)), -1e4, 1e4)

    def most_telling(self, columns: Array, groups: Any, count: int) -> Array:
        """Choose columns one by one, each to remove the most of its group's variance.

        Args:
            columns: Equal groups of columns, side by side.
            groups: The group from which each choice is made.
            count: The number of groups.
        """
        projected = self._projected(columns)
        joint = covariance(self.logs, columns, columns) - matmul(projected.T, projected)
        nugget = _variances(self.logs, columns)[1]
        before = jnp.maximum(joint.diagonal(), 0) + nugget
        labels = np.arange(len(before)) * count // len(before)

        def choose(carry: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], Array]:
            joint, free = carry
            left = jnp.maximum(joint.diagonal(), 0) + nugget
            gain = matmul(joint * joint, (labels == group) / before) / left
            best = jnp.argmax(jnp.where(labels == group, gain * free, -1))
            free &= (columns != columns[:, best, None]).any(axis=0)
            return (joint - jnp.outer(joint[best], joint[best]) / left[best], free), best

        return columns[:, lax.scan(choose, (joint, jnp.ones(len(before), bool)), groups)[1]]


def _warped_margins(scores: Array, used: Array, threshold: Array) -> tuple[Array, Array]:
    """The margins under several increasing maps, as rows, and each map's log-Jacobian.

    The maps run from linear to logarithmic about either end or the threshold, so that the
    likelihood can tame a score that spans many orders (compare Snelson and others, 2003).
    """
    finite = used & jnp.isfinite(scores)
    low = jnp.minimum(scores.min(where=finite, initial=jnp.inf), threshold)
    high = jnp.maximum(scores.max(where=finite, initial=-jnp.inf), threshold)
    span = jnp.where(high > low, high - low, jnp.maximum(jnp.abs(threshold), 1))
    beyond = jnp.where(scores > 0, high + span / 4, low - span / 4)
    scores = jnp.where(finite, scores, beyond)

    def warp(centre: Array, share: Array) -> tuple[Array, Array]:
        distances = jnp.abs(scores - centre)
        apart = used & (distances > 0)
        rank = (share * (apart.sum() - 1)).astype(jnp.int32)
        width = jnp.sort(jnp.where(apart, distances, jnp.inf))[rank]
        width = jnp.where(apart.any() & (share < 1), jnp.maximum(width, 1e-15 * span), 100 * span)
        relative = (scores - centre) / width
        warped, level = jnp.arcsinh(relative), jnp.arcsinh((threshold - centre) / width)
        # On a plateau the boundary lies between two steps, wherever the threshold does.
        miss = warped.max(where=used & (scores < threshold), initial=-jnp.inf)
        hit = warped.min(where=used & (scores >= threshold), initial=jnp.inf)
        is_step = jnp.sum(used & ((warped == miss) | (warped == hit))) > 3
        level = jnp.where(is_step & jnp.isfinite(miss + hit), (miss + hit) / 2, level)
        margins = jnp.where(used, warped - level, 0)
        unit = jnp.maximum(jnp.abs(margins).max(), 1e-15)
        slopes = -jnp.log(jnp.hypot(1, relative)) - jnp.log(width / span * unit)
        return margins / unit, slopes.sum(where=used)

    centres = jnp.stack([threshold] * 3 + [low] * 3 + [high] * 3)
    shares = jnp.array([1, 0.8, 0.5, 0.02, 0.2, 0.7, 0.02, 0.2, 0.7], scores.dtype)
    return jax.vmap(warp)(centres, shares)
