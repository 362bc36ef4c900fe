"""A mixture of products of betas on the unit cube, and its fit to a function that is not negative.

A fit takes the logs of draws from a density q, ``log q`` at them, and the sizes ``f / q``.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, gammaln, logsumexp

from ais_jax._pytree import Pytree, select
from ais_jax.kernels.cpu import log
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import gamma
from ais_jax.kernels.quantiles import categorical_quantile
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.integral.published.survey import hill_tops

_LEAST_SHAPE, _LEAST_MASS, _PRIOR_DRAWS, _WIDEST_START = 0.1, 1e-4, 2.0, 8.0
_STEPS, _FIRST_DAMPING, _RIDGE = 4, 0.05, 0.05
# The longest step, in standard deviations of a component and in e-folds of its size.
_LONGEST = 0.5

_ROUNDINGS = 256


class BetaMixture(Proposal):
    """``Σ shares[m] Π Beta(x[j]; a[m, j], b[m, j])``.

    Points are handled as their *logs*: the rows ``log x`` above the rows ``log(1 − x)``. Those stay
    exact where ``x`` itself rounds to a face.

    Attributes:
        shapes: ``a`` beside ``b``, of shape ``(components, 2d)``.
    """

    shapes: Array
    shares: Array

    @property
    def dim(self) -> int:
        return self.shapes.shape[-1] // 2

    def draw_logs(self, noise: Noise) -> Array:
        """The logs of independent draws."""
        shapes = self.shapes[categorical_quantile(self.shares, noise.uniform(1)[0])].T
        # Gammas of small shape underflow, so they are made in logs, as G(a + 1) · U^(1/a).
        logs = log(gamma(noise.key(), shapes + 1, shapes.shape, noise.dtype))
        first, second = jnp.split(logs - noise.exponential(len(shapes)) / shapes, 2)
        return jax.nn.log_sigmoid(jnp.vstack([first - second, second - first]))

    def log_density(self, log_parts: Array) -> Array:
        """From the log-density of each component."""
        return logsumexp(log_parts + jnp.log(self.shares)[:, None], axis=0)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        logs = self.draw_logs(noise)
        return points_of(logs), self.log_density(log_products(self.shapes, logs))

    def log_prob_columns(self, points: Array) -> Array:
        logs = jnp.vstack([jnp.log(points), jnp.log1p(-points)])
        is_inside = ((points > 0) & (points < 1)).all(axis=0)
        return jnp.where(is_inside, self.log_density(log_products(self.shapes, logs)), -jnp.inf)

    @property
    def rounding(self) -> Array:
        """The relative error of the density, whose log is a difference of large terms."""
        a, b = jnp.split(self.shapes, 2, axis=1)
        terms = jnp.linalg.norm(gammaln(a + b), axis=1)
        error: Array = 2 * np.finfo(a.dtype).eps * jnp.vdot(self.shares, terms)
        return error


def log_products(shapes: Array, logs: Array) -> Array:
    """The log-density of each product of betas, of shape ``(components, n)``."""
    a, b = jnp.split(shapes, 2, axis=1)
    constants = (gammaln(a + b) - gammaln(a) - gammaln(b)).sum(axis=1, keepdims=True)
    return matmul(shapes - 1, logs) + constants


def points_of(logs: Array) -> Array:
    """The columns that have these logs, strictly inside the cube."""
    limits = np.finfo(logs.dtype)
    return jnp.clip(jnp.exp(logs[: len(logs) // 2]), limits.tiny, 1 - limits.epsneg)


class Data(NamedTuple):
    """One batch."""

    logs: Array
    log_drawn: Array
    sizes: Array


class BetaFit(Pytree):
    """``masses[0] + Σ masses[m + 1] Π Beta(shapes[m])``, where no mass is negative."""

    shapes: Array
    masses: Array

    @classmethod
    def on_hills(cls, data: Data, count: int) -> Self:
        """Wide components on the separate hills of a uniform sample."""
        points = points_of(data.logs)
        modes = points[:, hill_tops(points, data.sizes, count)].T
        # About a spacing of the points wide.
        concentration = max(_WIDEST_START, len(data.sizes) ** (2 / len(points)) / 8)
        shapes = 1 + concentration * jnp.hstack([modes, 1 - modes])
        return cls(_bounded(shapes), jnp.full(count + 1, data.sizes.mean() / (count + 1)))

    def _parts(self, data: Data) -> Array:
        """Each term's density over q, with the constant's first."""
        log_parts = jnp.pad(log_products(self.shapes, data.logs), ((1, 0), (0, 0)))
        return jnp.exp(log_parts - data.log_drawn)

    def matched(self, data: Data) -> Self:
        """Share the draws among the terms, and move each towards the moments of its own.

        Least squares has no slope while a component and its peak do not overlap. This does.
        """
        claims = self.masses + self.masses.mean()
        parts = claims[:, None] * self._parts(data)
        weights = divide(parts, parts.sum(axis=0)) * data.sizes
        own = divide(weights[1:], weights[1:].sum(axis=1, keepdims=True))
        rate = divide(
            own.sum(axis=1, keepdims=True), 1 + _PRIOR_DRAWS * (own**2).sum(1, keepdims=True)
        )

        a, b = jnp.split(self.shapes, 2, axis=1)
        old, points = a / (a + b), points_of(data.logs)
        shifts = rate * (matmul(own, points.T) - old)
        squares = lax.map(lambda row: matmul((points - row[0][:, None]) ** 2, row[1]), (old, own))
        variances = (1 - rate) * old * (1 - old) / (a + b + 1) + rate * squares - shifts**2
        means = old + shifts
        sums = jnp.maximum(divide(means * (1 - means), variances) - 1, 1)
        shapes = jnp.hstack([sums * means, sums * (1 - means)])
        return type(self)(_bounded(shapes), weights.mean(axis=1))

    def refined(self, data: Data) -> Self:
        """Levenberg–Marquardt steps on ``Σ ((f − fit) / q)²``, the variance that is left."""

        def step(_: Array, state: tuple[Self, Array]) -> tuple[Self, Array]:
            fit, damping = state
            terms = fit.masses[:, None] * fit._parts(data)
            residuals, slopes = data.sizes - terms.sum(axis=0), fit._slopes(data, terms)
            gram = matmul(slopes, slopes.T)
            # The ridge is a few draws' worth of doubt, which holds what the batch says little of.
            doubt = _RIDGE * len(slopes) * (residuals**2).mean() + np.finfo(gram.dtype).tiny
            gram += jnp.diag(damping * jnp.diagonal(gram) + doubt)
            moved = fit._moved(matmul(inverse_of_gram(gram), matmul(slopes, residuals)))
            left = data.sizes - matmul(moved.masses, moved._parts(data))
            is_better = jnp.vdot(left, left) < jnp.vdot(residuals, residuals)
            return select(is_better, moved, fit), jnp.where(is_better, damping / 5, damping * 10)

        start = self.replace(masses=jnp.maximum(self.masses, _LEAST_MASS * data.sizes.mean()))
        damping = jnp.asarray(_FIRST_DAMPING, self.masses.dtype)
        fit: Self = lax.fori_loop(0, _STEPS, step, (start, damping))[0]
        return fit

    def _slopes(self, data: Data, terms: Array) -> Array:
        """The fit's derivatives by the log-masses, the locations and the log-concentrations.

        Those are nearly orthogonal, as ``a`` and ``b`` are not.
        """
        a, b = (shape[:, :, None] for shape in jnp.split(self.shapes, 2, axis=1))
        log_x, log_rest = jnp.split(data.logs, 2)
        by_a, by_b = log_x - digamma(a) + digamma(a + b), log_rest - digamma(b) + digamma(a + b)
        scores = jnp.hstack([jnp.sqrt(a * b / (a + b)) * (by_a - by_b), a * by_a + b * by_b])
        return jnp.vstack([terms, (terms[1:, None] * scores).reshape(-1, terms.shape[1])])

    def _moved(self, step: Array) -> Self:
        count, (a, b) = len(self.masses), jnp.split(self.shapes, 2, axis=1)
        moves = step[count:].reshape(self.shapes.shape)
        moves /= jnp.maximum(jnp.abs(moves).max(axis=1, keepdims=True) / _LONGEST, 1)
        shifts, growths = jnp.split(moves, 2, axis=1)
        odds = jnp.log(a / b) + shifts * jnp.sqrt(1 / a + 1 / b)
        shapes = jnp.tile((a + b) * jnp.exp(growths), 2) * jax.nn.sigmoid(jnp.hstack([odds, -odds]))
        # The fit is linear in the masses, so their step is taken as it is, short of 0.
        return type(self)(_bounded(shapes), self.masses * jnp.clip(1 + step[:count], 0.1, 10))


def _bounded(shapes: Array) -> Array:
    """No more concentrated than the precision allows for the density, and not too singular."""
    a, b = jnp.split(shapes, 2, axis=1)
    excess = jnp.maximum((a + b) * np.finfo(shapes.dtype).eps ** 0.5, 1)
    return jnp.maximum(shapes / jnp.tile(excess, 2), _LEAST_SHAPE)


def inverse_of_gram(gram: Array) -> Array:
    """A generalised inverse by Gauss–Jordan sweeps, which skip the predictors that add nothing.

    LAPACK is avoided, since its batched calls can deadlock side by side under ``vmap``.
    """
    inverse_norms = divide(1, jnp.sqrt(jnp.diagonal(gram)))
    units = jnp.outer(inverse_norms, inverse_norms)

    def sweep(table: Array, index: Array) -> tuple[Array, None]:
        row, is_own = table[index], np.arange(len(gram)) == index
        scale = jnp.where(row[index] > _ROUNDINGS * np.finfo(row.dtype).eps, 1 / row[index], 0)
        edge = jnp.where(is_own, -1, row) * scale
        rest = jnp.where(is_own, edge[:, None], table - jnp.outer(row, edge))
        return jnp.where(is_own[:, None], edge, rest), None

    swept: Array = lax.scan(sweep, gram * units, jnp.arange(len(gram)))[0]
    return -swept * units
