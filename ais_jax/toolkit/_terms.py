"""The terms of a weighted mean, in units where their squares are safe, and the way back.

Terms are rows of shape ``(k, n)``, one for each component of the integrand.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import finite_or_zero


class Units(NamedTuple):
    """Each row was divided by ``size · exp(offset)``. The size of a row of zeros is 0."""

    size: Array
    offset: Array

    def restore(self, scaled: Array) -> Array:
        """Undo the division, in steps so that only a result out of range overflows."""
        half = jnp.exp(self.offset / 2)
        restored = scaled * jnp.where(self.size > 0, self.size, 1) * half * half
        return jnp.where((scaled == 0) & jnp.isinf(half), 0, restored)


def as_rows(values: Array, log_weights: Array | None = None) -> Array:
    """Values as rows, with 0 in place of whatever stands beside a weight of zero."""
    rows = values.reshape(len(values), -1).T
    return rows if log_weights is None else jnp.where(jnp.isneginf(log_weights), 0, rows)


def rescale(rows: Array, offset: Array | None = None) -> tuple[Array, Units]:
    """Rows whose largest magnitude is about one."""
    size = jnp.max(jnp.abs(lax.stop_gradient(rows)), axis=1)
    # XLA multiplies by the reciprocal, which must not be subnormal.
    size = jnp.minimum(size, jnp.finfo(rows.dtype).max / 8)
    units = Units(size, jnp.zeros_like(size) if offset is None else offset)
    return rows / jnp.where(size > 0, size, 1)[:, None], units


def relative_weights(log_weights: Array, offset: Array) -> Array:
    """``exp(log_weights − offset)``, short of overflow; NaN for a log-weight of NaN or +∞."""
    most = math.log(jnp.finfo(log_weights.dtype).max) / 2
    weights = jnp.exp(jnp.minimum(log_weights - offset, most))
    return jnp.where(log_weights < jnp.inf, weights, jnp.nan)


def weighted_rows(rows: Array, log_weights: Array) -> tuple[Array, Units]:
    """The terms ``f·w``, rescaled."""
    # The weights where f is zero may dwarf those that count, as they do for a rare event.
    offset = finite_or_zero(jnp.where(rows != 0, lax.stop_gradient(log_weights), -jnp.inf).max(1))
    return rescale(rows * relative_weights(log_weights, offset[:, None]), offset)


def mean_one_weights(log_weights: Array) -> tuple[Array, Array]:
    """The weights divided by their mean, or zeros; and the log of that mean."""
    peak = finite_or_zero(lax.stop_gradient(log_weights).max())
    weights = relative_weights(log_weights, peak)
    mean = weights.mean()
    safe = jnp.where(mean == 0, 1, mean)
    return weights / safe, jnp.where(mean == 0, -jnp.inf, peak + jnp.log(safe))


def products(rows: Array) -> Array:
    """``rows @ rows.T``. One row is summed directly, which fuses with whatever made it."""
    return jnp.sum(rows * rows).reshape(1, 1) if len(rows) == 1 else matmul(rows, rows.T)


def covariance_of_mean(rows: Array) -> Array:
    """The covariance of the mean of independent columns."""
    count = rows.shape[1]
    return products(rows - rows.mean(axis=1, keepdims=True)) / float(count * max(count - 1, 1))


def stratified_covariance(rows: Array, labels: Array, num_strata: int) -> tuple[Array, Array]:
    """The covariance of the mean when each stratum has a fixed count, and whether it is known."""
    counts = jnp.bincount(labels, length=num_strata).astype(rows.dtype)
    # Centring first keeps the sums small, since a scatter adds its terms one by one.
    rows = rows - rows.mean(axis=1, keepdims=True)
    sums = jnp.zeros((len(rows), num_strata), rows.dtype).at[:, labels].add(rows)
    means = sums / jnp.maximum(counts, 1)
    correction = jnp.sqrt(counts / jnp.maximum(counts - 1, 1))
    centred = (rows - means[:, labels]) * correction[labels]
    return products(centred) / float(len(labels)) ** 2, jnp.all(counts != 1)


def root(variance: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def as_estimate(
    mean: Array, covariance: Array, units: Units, known: Array | bool, is_vector: bool
) -> Estimate:
    """An estimate in the user's units. A row of zeros says nothing, so its error is infinite."""
    variance = jnp.diagonal(covariance)
    broken = ~jnp.isfinite(mean + variance)
    known = known & (units.size > 0)
    value = jnp.where(broken, jnp.nan, units.restore(mean))
    stderr = units.restore(root(variance))
    underflows = (stderr == 0) & ((variance > 0) | (value == 0))
    stderr = jnp.where(underflows, jnp.finfo(mean.dtype).tiny, stderr)
    stderr = jnp.where(broken, jnp.nan, jnp.where(known & ~jnp.isinf(value), stderr, jnp.inf))
    if not is_vector:
        return Estimate(value[0], stderr[0])
    covariance = units.restore(units.restore(covariance).T)
    return Estimate(value, stderr, jnp.where(jnp.eye(len(mean), dtype=bool), stderr**2, covariance))
