"""The terms of a weighted mean, in units where their squares are safe, and the way back.

Terms are rows of shape ``(k, n)``, one for each component of the integrand.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, finite_or_zero, safe_sqrt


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
    return rows if log_weights is None else jnp.where(jnp.isneginf(log_weights[None]), 0, rows)


def rescale(rows: Array, offset: Array | None = None) -> tuple[Array, Units]:
    """Rows whose largest magnitude is about one."""
    size = jnp.max(jnp.abs(lax.stop_gradient(rows)), axis=1)
    # XLA multiplies by the reciprocal, which must not be subnormal.
    size = jnp.minimum(size, np.finfo(rows.dtype).max / 8)
    units = Units(size, jnp.zeros_like(size) if offset is None else offset)
    return rows / jnp.where(size > 0, size, 1)[:, None], units


def relative_weights(log_weights: Array, offset: Array) -> Array:
    """``exp(log_weights − offset)``, short of overflow; NaN for a log-weight of NaN or +∞."""
    most = math.log(np.finfo(log_weights.dtype).max) / 2
    weights = jnp.exp(jnp.minimum(log_weights - offset, most))
    return jnp.where(log_weights < jnp.inf, weights, jnp.nan)


def weighted_rows(rows: Array, log_weights: Array) -> tuple[Array, Units]:
    """The terms ``f·w``, rescaled."""
    # The weights where f is zero may dwarf those that count, as they do for a rare event.
    logs = log_weights[None]
    offset = finite_or_zero(jnp.where(rows != 0, lax.stop_gradient(logs), -jnp.inf).max(axis=1))
    return rescale(rows * relative_weights(logs, offset[:, None]), offset)


def scaled_terms(values: Array, log_weights: Array | None) -> tuple[Array, Units]:
    """The rescaled rows of ``f·w``, or of f where there are no weights."""
    rows = as_rows(values, log_weights)
    return rescale(rows) if log_weights is None else weighted_rows(rows, log_weights)


def mean_one_weights(log_weights: Array) -> Array:
    """The weights divided by their mean, or zeros, as one row."""
    weights = relative_weights(log_weights, finite_or_zero(lax.stop_gradient(log_weights).max()))
    return divide(weights, weights.mean())[None]


def products(rows: Array) -> Array:
    """``rows @ rows.T``. For very few rows, plain sums are faster than a matrix product."""
    if len(rows) > 2:
        return matmul(rows, rows.T)
    return jnp.stack([jnp.sum(rows * row[None], axis=1) for row in rows])


def covariance_of_mean(scatter: Array, count: int) -> Array:
    """The covariance of the mean of independent draws, from their scatter matrix."""
    return scatter / float(count * max(count - 1, 1))


def stratified_covariance(rows: Array, labels: Array, num_strata: int) -> tuple[Array, Array]:
    """The covariance of the mean when each stratum has a fixed count, and whether it is known."""
    counts = jnp.bincount(labels, length=num_strata).astype(rows.dtype)
    # Centring first keeps the sums small, since a scatter adds its terms one by one.
    rows = rows - rows.mean(axis=1, keepdims=True)
    sums = jnp.zeros((len(rows), num_strata), rows.dtype).at[:, labels].add(rows)
    means = sums / jnp.maximum(counts, 1)[None]
    correction = jnp.sqrt(counts / jnp.maximum(counts - 1, 1))
    centred = (rows - means[:, labels]) * correction[None, labels]
    return products(centred) / float(len(labels)) ** 2, jnp.all(counts != 1)


def as_estimate(
    mean: Array, covariance: Array, units: Units, known: Array | bool, is_vector: bool
) -> Estimate:
    """An estimate in the user's units. A row of zeros says nothing, so its error is infinite."""
    variance = jnp.diagonal(covariance)
    broken = ~jnp.isfinite(mean + variance)
    known = known & (units.size > 0)
    value = jnp.where(broken, jnp.nan, units.restore(mean))
    stderr = units.restore(safe_sqrt(variance))
    underflows = (stderr == 0) & ((variance > 0) | (value == 0))
    stderr = jnp.where(underflows, np.finfo(mean.dtype).tiny, stderr)
    stderr = jnp.where(broken, jnp.nan, jnp.where(known & ~jnp.isinf(value), stderr, jnp.inf))
    if not is_vector:
        return Estimate(value[0], stderr[0])
    across = Units(units.size[None], units.offset[None])
    covariance = across.restore(across.restore(covariance).T)
    return Estimate(value, stderr, jnp.where(jnp.eye(len(mean), dtype=bool), stderr**2, covariance))
