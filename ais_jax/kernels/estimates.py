"""Estimates with standard errors, and the weights of stages (Delyon and Portier, 2018).

The estimates assume independent draws and a finite variance, which :func:`pareto_k` can put in
doubt. An error is infinite if fewer than two draws have weight.

A stage is described by its ``size``, the log of its mean weight, and its ``efficiency``: the
effective sample size over the size. A stage of size 0 is yet to come.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ais_jax.kernels.cpu import sums
from ais_jax.kernels.linalg import matmul, weighted_gram
from ais_jax.kernels.weights import (
    check_shape,
    divide,
    ess,
    log_sum,
    normalize,
    safe_sqrt,
    scaled_weights,
)

# The proposal has settled once a stage reaches this share of the final efficiency.
SETTLED_EFFICIENCY = 0.7
# A perfect proposal has no variance, and would otherwise get an infinite weight.
LEAST_VARIANCE = 1e-6


def weighted_mean(values: ArrayLike, log_weights: ArrayLike) -> tuple[Array, Array]:
    """The self-normalised mean of ``values``, and its standard error by the delta method.

    The leading axes of ``values`` are those of ``log_weights``, such as stages and draws, and all
    of them are averaged. A draw of zero weight may hold anything. With no weight the mean is NaN.
    """
    values, log_weights = jnp.asarray(values), jnp.asarray(log_weights)
    check_shape("values", values, (*log_weights.shape, ...))
    weights, shape = normalize(log_weights.ravel()), values.shape[log_weights.ndim :]
    columns = jnp.where(weights > 0, values.reshape(len(weights), -1).T, 0)
    mean = jnp.where(weights.any(), matmul(columns, weights), jnp.nan)
    variance = matmul((columns - mean[:, None]) ** 2, weights**2)
    return mean.reshape(shape), _stderr(variance, weights).reshape(shape)


def log_mean_weight(log_weights: ArrayLike) -> tuple[Array, Array]:
    """The log of the mean of all these weights, which estimates log Z, and its standard error."""
    log_weights = jnp.asarray(log_weights).ravel()
    weights, count = normalize(log_weights), len(log_weights)
    variance = jnp.sum((weights - 1 / count) ** 2) * count / max(count - 1, 1)
    return log_sum(log_weights) - jnp.log(count), _stderr(variance, weights)


def _stderr(variance: Array, weights: Array) -> Array:
    return jnp.where(jnp.count_nonzero(weights) > 1, safe_sqrt(variance), jnp.inf)


def stage_log_weights(log_weights: ArrayLike) -> Array:
    """``log α`` of each stage, as ``weightings.WeightedAIS`` gives it, with a mean α of 1.

    ``log_weights`` has shape ``(stages, n)``. Add each stage's ``log α`` to its row.
    """
    log_weights = jnp.asarray(log_weights, jnp.result_type(jnp.asarray(log_weights), 0.0))
    check_shape("log_weights", log_weights, (None, None))
    size = jnp.full(len(log_weights), log_weights.shape[1], log_weights.dtype)
    log_alpha = wais_log_alpha(size, log_sum(log_weights) - jnp.log(size), ess(log_weights) / size)
    return log_alpha - log_sum(log_alpha) + jnp.log(len(size))


def wais_log_alpha(size: Array, log_z: Array, efficiency: Array) -> Array:
    """Eq. (12) for the early stages. The settled ones share an α, which no earlier one exceeds."""
    errors = squared_errors(size, log_z, efficiency)
    settled, common = once_settled(errors, size, efficiency)
    return -jnp.log(jnp.where(settled, common, jnp.maximum(errors, common)))


def squared_errors(size: Array, log_z: Array, efficiency: Array) -> Array:
    """Each stage's mean of ``(w/Z − 1)²``, where Z is the ESS-weighted mean of their estimates."""
    z, _ = scaled_weights(log_z)
    effective = size * efficiency
    total, weighted = sums(effective, effective * z)
    ratio = divide(z * total, weighted)
    return jnp.maximum(ratio**2 * relative_variance(efficiency) + (ratio - 1) ** 2, LEAST_VARIANCE)


def relative_variance(efficiency: Array) -> Array:
    """The variance of the weights over their squared mean."""
    return jnp.maximum(divide(1, efficiency) - 1, 0)


def once_settled(figures: Array, size: Array, efficiency: Array) -> tuple[Array, Array]:
    """Which stages follow the first good one, and their mean figure, or 0 if none does.

    A good stage is about as efficient as the last quarter of the draws. A run that was still
    improving in that quarter has stages that are too unequal to count alike.
    """
    ends = jnp.cumsum(size)
    late = jnp.where(ends > 0.75 * ends[-1], size, 0)
    is_good = efficiency >= SETTLED_EFFICIENCY * divide(*sums(late * efficiency, late))
    settled = (jnp.arange(len(size)) > is_good.argmax()) & (size > 0)
    sizes = jnp.where(settled, size, 0)
    return settled, divide(*sums(sizes * figures, sizes))


class Moments(NamedTuple):
    """A mean, and the spread about it: a covariance matrix, variances, their mean, or nothing."""

    mean: Array
    spread: Array | None


def square_like(offset: Array, ndim: int) -> Array:
    """``offset · offsetᵀ`` in the form of a spread with ``ndim`` axes."""
    if ndim == 2:
        return offset[:, None] * offset
    return offset**2 if ndim == 1 else jnp.mean(offset**2)


def column_moments(points: Array, weights: Array, ndim: int | None = 2) -> Moments:
    """The moments of columns under weights that sum to one, with a spread of ``ndim`` axes."""
    mean = matmul(points, weights)
    if ndim is None:
        return Moments(mean, None)
    offsets = points - mean[:, None]
    if ndim == 2:
        return Moments(mean, weighted_gram(offsets, weights))
    variances = matmul(offsets * offsets, weights)
    return Moments(mean, variances if ndim == 1 else variances.mean())


def blend_moments(first: Moments, second: Moments, share: ArrayLike) -> Moments:
    """The moments of a mixture in which ``second`` has this share (Chan, Golub and LeVeque)."""
    step = second.mean - first.mean
    mean = first.mean + share * step
    if first.spread is None or second.spread is None:
        return Moments(mean, None)
    between = share * (1 - share) * square_like(step, first.spread.ndim)
    return Moments(mean, (1 - share) * first.spread + share * second.spread + between)


class WeightedMoments(NamedTuple):
    """The log of a batch's total weight, and its weighted mean and covariance."""

    log_weight: Array
    mean: Array
    cov: Array


def weighted_moments(draws: ArrayLike, log_weights: ArrayLike) -> WeightedMoments:
    """Summarise draws of shape ``(n, d)``. A draw of zero weight may hold anything.

    The summary has ``log_weight``, the log of the total weight, and ``mean`` and ``cov``.
    """
    weights = normalize(log_weights)
    mean, cov = column_moments(jnp.where(weights == 0, 0, jnp.asarray(draws).T), weights)
    return WeightedMoments(log_sum(log_weights), mean, jnp.asarray(cov))


def merge_moments(first: WeightedMoments, second: WeightedMoments) -> WeightedMoments:
    """The summary of two batches together, from two results of :func:`weighted_moments`."""
    both = jnp.stack([first.log_weight, second.log_weight])
    mean, cov = blend_moments(Moments(*first[1:]), Moments(*second[1:]), normalize(both)[1])
    return WeightedMoments(log_sum(both), mean, jnp.asarray(cov))
