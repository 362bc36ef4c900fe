"""The variance that an estimator would have under a proposal that made none of the draws."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.weights import divide, safe_sqrt
from ais_jax.toolkit import _terms


def predict_variance(
    values: Array,
    log_weights: Array,
    log_proposal: Array,
    log_candidate: Array,
    self_normalized: bool,
    relative: bool,
) -> Estimate:
    """The variance per draw under one candidate, with the delta method's error for it."""
    rows = _terms.as_rows(values, log_weights)
    weights, count = _terms.mean_one_weights(log_weights), len(values)
    terms, units = (
        _terms.rescale(rows * weights)
        if self_normalized
        else _terms.weighted_rows(rows, log_weights)
    )
    mean = terms.mean(axis=1, keepdims=True)
    errors = terms - mean * weights if self_normalized else terms

    uncovered = jnp.isneginf(log_candidate)
    log_ratio = jnp.where(uncovered, -jnp.inf, log_proposal - log_candidate)
    log_ratio = jnp.where(log_candidate < jnp.inf, log_ratio, jnp.nan)
    # The second moment is huge for a poor candidate, so it has a unit of its own.
    squares, square_units = _terms.weighted_rows(errors**2, log_ratio)
    unit = square_units.restore(jnp.ones_like(units.size))[:, None]
    moment = squares.mean(axis=1, keepdims=True)

    # Each draw has an influence through the moment, and through the estimated mean.
    if self_normalized:
        slopes, slope_units = _terms.weighted_rows(errors * weights, log_ratio)
        slope = slope_units.restore(slopes.mean(axis=1))[:, None] / unit
        variance, influence = moment, squares - 2 * moment * weights - 2 * slope * errors
    else:
        variance, influence = moment - mean**2 / unit, squares - 2 * mean * terms / unit
    if relative:
        influence -= 2 * variance * divide(errors, mean)
    spread = safe_sqrt(influence.var(axis=1) / float(max(count - 1, 1)))

    missed = jnp.any((errors != 0) & uncovered[None], axis=1)
    infinite = missed | (units.size == 0) | (count == 1) | jnp.isinf(unit[:, 0])
    broken = jnp.isnan(mean + moment)[:, 0]

    def report(scaled: Array, least: Array | float) -> Array:
        scaled = scaled * unit[:, 0]
        given = scaled / mean[:, 0] ** 2 if relative else units.restore(units.restore(scaled))
        given = jnp.where(infinite, jnp.inf, jnp.maximum(given, least))
        return jnp.where(broken, jnp.nan, given).reshape(values.shape[1:])

    return Estimate(report(variance[:, 0], 0.0), report(spread, float(np.finfo(mean.dtype).tiny)))
