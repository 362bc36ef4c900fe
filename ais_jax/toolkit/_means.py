"""The compiled cores of the plain, the basic and the self-normalised estimators."""

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.estimation.estimate import Estimate, allow_for_unseen, is_constant
from ais_jax.estimation.tails import checked
from ais_jax.kernels.weights import divide, safe_sqrt
from ais_jax.toolkit import _terms
from ais_jax.toolkit._moments import moments, ratio_moments

# The delta method's variance falls to zero as one draw takes all the weight. This is 2, less
# a margin for rounding.
_LEAST_ESS = 1.999


def with_tail_checked(
    estimate: Estimate, values: Array, log_weights: Array | None, *, is_ratio: bool
) -> Estimate:
    """One of the estimates below, with an infinite error if the mean of f may not exist."""
    rows, logs = _as_columns(values, log_weights)
    return checked(estimate, rows, logs, None if is_ratio else float(len(values)))


@compiled()
def _as_columns(values: Array, log_weights: Array | None) -> tuple[Array, Array]:
    logs = jnp.zeros(len(values), values.dtype) if log_weights is None else log_weights
    return _terms.as_rows(values), logs


@compiled()
def monte_carlo(values: Array) -> Estimate:
    return allow_for_unseen(importance(values, None), is_constant(values.T, True), len(values))


@compiled()
def importance(values: Array, log_weights: Array | None) -> Estimate:
    mean, scatter, units = moments(_terms.scaled_terms, values, log_weights)
    covariance = _terms.covariance_of_mean(scatter, len(values))
    return _terms.as_estimate(mean, covariance, units, len(values) > 1, values.ndim == 2)


@compiled()
def log_z(log_weights: Array) -> Estimate:
    summary = moments(lambda logs: _terms.scaled_terms(jnp.ones_like(logs), logs), log_weights)
    mean, count = summary.mean[0], len(log_weights)
    scatter = divide(summary.scatter[0, 0], mean**2)
    value = summary.units.offset[0] + jnp.log(mean * summary.units.size[0])
    unknown = (mean == 0) | (float(count) ** 2 < _LEAST_ESS * (scatter + count))
    stderr = safe_sqrt(_terms.covariance_of_mean(scatter, count))
    return Estimate(value, jnp.where(unknown, jnp.inf, stderr))


@compiled()
def self_normalized(values: Array, log_weights: Array) -> Estimate:
    (mean, covariance, units), ess = ratio_moments(values, log_weights)
    estimate = _terms.as_estimate(mean, covariance, units, ess > _LEAST_ESS, values.ndim == 2)
    return allow_for_unseen(estimate, is_constant(values.T, log_weights > -jnp.inf), ess)


@compiled()
def self_normalized_bias(values: Array, log_weights: Array) -> Estimate:
    weights, count = _terms.mean_one_weights(log_weights), len(values)
    terms, units = _terms.rescale(_terms.as_rows(values, log_weights) * weights)
    errors = terms - terms.mean(axis=1, keepdims=True) * weights
    moment, mean_square = jnp.mean(weights * errors, axis=1), jnp.mean(weights * weights)
    # The delta method again: the mean and the normalising constant are estimates too.
    influence = (weights - mean_square) * errors + moment[:, None] * (1 - 2 * weights)
    covariance = _terms.covariance_of_mean(_terms.products(influence), count) / float(count) ** 2
    known = count > _LEAST_ESS * mean_square
    return _terms.as_estimate(-moment / count, covariance, units, known, values.ndim == 2)
