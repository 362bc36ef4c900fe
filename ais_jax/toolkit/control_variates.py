"""Control variates by regression."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, float_dtype
from ais_jax._pytree import is_traced
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.least_squares import least_squares
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide
from ais_jax.toolkit import _arrays, _terms

# A control that varies by fewer roundings than this is a constant.
_ROUNDINGS = 16
# A stated mean that is this many standard errors from the sample's is not believed.
_MOST_SIGMAS = 6


def control_variates(
    values: Any, controls: Any, means: Any = 0.0, log_weights: Any = None
) -> Estimate:
    """The intercept of the regression of ``f·w`` on ``h·w − means``, and its standard error.

    Controls that are constant or collinear are harmless. The estimated coefficients add a bias
    of order 1/n, so keep the controls far fewer than the draws (Owen, 2013, chapters 8 and 9).
    A ``RuntimeWarning`` says when the sample contradicts one of the means.

    Args:
        values: f, of shape ``(n,)`` or ``(n, k)``.
        controls: h, of shape ``(n,)`` or ``(n, J)``.
        means: The means of h under the target: one number, or J.
        log_weights: ``log(p/q)`` for normalised densities, if the draws are not from the target.
    """
    dtype = float_dtype(values, controls, log_weights)
    values = _arrays.as_draws(values, "values", dtype, (1, 2))
    controls = _arrays.as_draws(controls, "controls", dtype, (1, 2), len(values))
    if log_weights is not None:
        log_weights = _arrays.as_draws(log_weights, "log_weights", dtype, length=len(values))
    means, count = as_finite(means, "means", dtype), controls.size // len(controls)
    if means.shape not in ((), (count,)):
        raise ValueError(
            f"means must be one number or {count}, one for each control; got shape {means.shape}."
        )
    estimate: Estimate
    estimate, sigmas = _control_variates(values, controls, means, log_weights)
    if _arrays.has_nan(estimate.value):
        log_weights = np.zeros(len(values)) if log_weights is None else log_weights
        _arrays.check_logs(log_weights=log_weights)
        _arrays.check_values(log_weights, values=values, controls=controls)
    _warn_if_far(sigmas, "Control {index} averages {sigmas:.3g} standard errors from its mean")
    return estimate


def weight_control(values: Any, log_weights: Any) -> Estimate:
    """Importance sampling with the weight, whose mean is 1, as a control variate.

    This is Hesterberg's (1995) regression estimator. Its asymptotic variance is at most that of
    the basic and of the self-normalised estimator. Both densities must be normalised and the
    proposal must cover the target: a ``RuntimeWarning`` says when the weights contradict that.
    """
    values, log_weights = _arrays.as_weighted(values, log_weights, float_dtype(values, log_weights))
    estimate: Estimate
    estimate, sigmas = _weight_control(values, log_weights)
    _arrays.check_weighted(estimate.value, values, log_weights)
    _warn_if_far(sigmas, "The weights average {sigmas:.3g} standard errors from 1")
    return estimate


def _warn_if_far(sigmas: Array, finding: str) -> None:
    if not is_traced(sigmas) and (worst := np.max(np.asarray(sigmas))) > _MOST_SIGMAS:
        warnings.warn(
            finding.format(index=np.argmax(np.asarray(sigmas)), sigmas=worst)
            + ", so the estimate is not reliable. Check the known means, that both densities are "
            "normalised, and that the proposal covers the target.",
            RuntimeWarning,
            stacklevel=3,
        )


@jax.jit
def _weight_control(values: Array, log_weights: Array) -> tuple[Estimate, Array]:
    ones = jnp.ones_like(log_weights)
    result: tuple[Estimate, Array] = _control_variates(values, ones, ones[0], log_weights)
    return result


@jax.jit
def _control_variates(
    values: Array, controls: Array, means: Array, log_weights: Array | None
) -> tuple[Estimate, Array]:
    def scaled(columns: Array) -> tuple[Array, _terms.Units]:
        rows = _terms.as_rows(columns, log_weights)
        if log_weights is None:
            return _terms.rescale(rows)
        return _terms.weighted_rows(rows, log_weights)

    (terms, units), (rows, (size, offset)) = scaled(values), scaled(controls)
    inverse = _terms.Units(divide(1, size), -offset)
    # A mean that is far out of range stays so, but finite.
    most = jnp.finfo(terms.dtype).max ** 0.25
    means = jnp.clip(inverse.restore(jnp.broadcast_to(means, size.shape)), -most, most)
    estimate, sigmas = regress(terms, units, rows, means, values.ndim == 2)
    return estimate, jnp.where(size > 0, sigmas, 0)


def regress(
    terms: Array,
    units: _terms.Units,
    controls: Array,
    means: Array,
    is_vector: bool,
    labels: Array | None = None,
) -> tuple[Estimate, Array]:
    """The regression estimate, and how many standard errors each control is from its mean.

    Args:
        terms: Shape ``(k, n)``, rescaled to ``units``.
        units: Those of the terms.
        controls: Shape ``(J, n)``, of magnitude about one.
        means: Theirs, of shape ``(J,)``.
        is_vector: Whether the estimate keeps its axis.
        labels: Each draw's stratum, of which there are J, if their sizes were fixed.
    """
    count, rounding = float(terms.shape[1]), _ROUNDINGS * jnp.finfo(terms.dtype).eps
    mean, control_mean = terms.mean(axis=1), controls.mean(axis=1)
    centred, excess = controls - control_mean[:, None], control_mean - means
    spread = _terms.root(jnp.mean(centred * centred, axis=1))
    fit = least_squares(jnp.where(spread[:, None] < rounding, 0, centred), terms - mean[:, None])
    freedom, known = count - 1 - fit.rank, jnp.asarray(True)
    if labels is None:
        covariance = _terms.products(fit.residuals) / (count * max(count - 1, 1))
    else:
        covariance, known = _terms.stratified_covariance(fit.residuals, labels, len(controls))
    # The coefficients use up degrees of freedom, and their error grows with the extrapolation.
    leverage = count * jnp.abs(matmul(excess, matmul(fit.inverse_gram, excess)))
    covariance *= (1 + leverage) * (count - 1) / jnp.maximum(freedom, 1)
    intercept = mean - matmul(fit.coefficients, excess)
    estimate = _terms.as_estimate(intercept, covariance, units, known & (freedom > 0), is_vector)
    sigmas = jnp.abs(excess) / (spread / count**0.5 + rounding)
    return estimate, jnp.where(freedom > 0, sigmas, 0)
