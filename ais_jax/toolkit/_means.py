"""The compiled cores of the plain, the basic and the self-normalised estimators."""

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax.estimation.estimate import Estimate
from ais_jax.toolkit._terms import (
    Units,
    as_estimate,
    as_rows,
    covariance_of_mean,
    mean_one_weights,
    products,
    rescale,
    root,
    weighted_rows,
)


def _mean(rows: Array, units: Units, is_vector: bool) -> Estimate:
    known = rows.shape[1] > 1
    return as_estimate(rows.mean(axis=1), covariance_of_mean(rows), units, known, is_vector)


@jax.jit
def monte_carlo(values: Array) -> Estimate:
    return _mean(*rescale(as_rows(values)), values.ndim == 2)


@jax.jit
def importance(values: Array, log_weights: Array) -> Estimate:
    return _mean(*weighted_rows(as_rows(values, log_weights), log_weights), values.ndim == 2)


def _has_two_effective_draws(weights: Array) -> Array:
    # The delta method's variance falls to zero as one draw takes all the weight.
    squares = jnp.sum(weights * weights)
    return (squares > 0) & (float(len(weights)) ** 2 > 1.999 * squares)


@jax.jit
def log_z(log_weights: Array) -> Estimate:
    weights, log_mean = mean_one_weights(log_weights)
    count = len(weights)
    stderr = root(jnp.sum((weights - 1) ** 2) / float(count * max(count - 1, 1)))
    known = _has_two_effective_draws(weights) | jnp.isnan(stderr)
    return Estimate(log_mean, jnp.where(known, stderr, jnp.inf))


@jax.jit
def self_normalized(values: Array, log_weights: Array) -> Estimate:
    weights, _ = mean_one_weights(log_weights)
    terms, units = rescale(as_rows(values, log_weights) * weights)
    mean = terms.mean(axis=1)
    covariance = products(terms - mean[:, None] * weights) / float(len(weights)) ** 2
    known = _has_two_effective_draws(weights)
    return as_estimate(mean, covariance, units, known, values.ndim == 2)


@jax.jit
def self_normalized_bias(values: Array, log_weights: Array) -> Estimate:
    weights, _ = mean_one_weights(log_weights)
    terms, units = rescale(as_rows(values, log_weights) * weights)
    errors = terms - terms.mean(axis=1, keepdims=True) * weights
    moment = jnp.mean(weights * errors, axis=1)
    # The delta method again: the mean and the normalising constant are estimates too.
    influence = (weights - jnp.mean(weights * weights)) * errors - 2 * moment[:, None] * weights
    count, known = float(len(weights)), _has_two_effective_draws(weights)
    covariance = covariance_of_mean(influence) / count**2
    return as_estimate(-moment / count, covariance, units, known, values.ndim == 2)
