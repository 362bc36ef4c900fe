"""Control variates by regression."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_finite, float_dtype
from ais_jax._pytree import is_traced, take
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import invert_gram, matmul
from ais_jax.kernels.weights import divide, safe_sqrt
from ais_jax.toolkit import _arrays, _terms
from ais_jax.toolkit._moments import BlockMoments, moments
from ais_jax.toolkit._terms import Units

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
    If the sample contradicts one of the means, the error is infinite, with a ``RuntimeWarning``.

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
    warn_if_far(sigmas, "Control {index} averages {sigmas:.3g} standard errors from its mean")
    return estimate


def weight_control(values: Any, log_weights: Any) -> Estimate:
    """Importance sampling with the weight, whose mean is 1, as a control variate.

    This is Hesterberg's (1995) regression estimator. Its asymptotic variance is at most that of
    the basic and of the self-normalised estimator. Both densities must be normalised and the
    proposal must cover the target. If the weights contradict that, the error is infinite, with a
    ``RuntimeWarning``.
    """
    values, log_weights = _arrays.as_weighted(values, log_weights, float_dtype(values, log_weights))
    estimate: Estimate
    estimate, sigmas = _control_variates(values, None, 1.0, log_weights)
    _arrays.check_weighted(estimate.value, values, log_weights)
    warn_if_far(sigmas, "The weights average {sigmas:.3g} standard errors from 1")
    return estimate


def warn_if_far(sigmas: Array, finding: str) -> None:
    """Tell the user, on the host, why a contradicted mean made the error infinite."""
    if not is_traced(sigmas) and (worst := np.max(np.asarray(sigmas))) > _MOST_SIGMAS:
        warnings.warn(
            finding.format(index=np.argmax(np.asarray(sigmas)), sigmas=worst)
            + ", so the estimate is not reliable. Check any means or shares given, that the "
            "densities are normalised, and that the proposal covers the target.",
            RuntimeWarning,
            stacklevel=3,
        )


@compiled()
def _control_variates(
    values: Array, controls: Array | None, means: Array | float, log_weights: Array | None
) -> tuple[Estimate, Array]:
    """Without controls, the one control is the constant 1."""

    def both(values: Array, controls: Array | None, logs: Array | None) -> tuple[Array, Units]:
        controls = jnp.ones(len(values), values.dtype) if controls is None else controls
        parts = _terms.scaled_terms(values, logs), _terms.scaled_terms(controls, logs)
        joined: tuple[Array, Units] = jax.tree.map(lambda *pair: jnp.concatenate(pair), *parts)
        return joined

    summary, k = moments(both, values, controls, log_weights), values.size // len(values)
    size, offset = take(summary.units, slice(k, None))
    scaled = Units(divide(1, size), -offset).restore(jnp.full_like(size, means))
    # A mean that is far out of range stays so, but finite.
    most = np.finfo(values.dtype).max ** 0.25
    fit = regress(summary, jnp.clip(scaled, -most, most), len(values))
    # A control that is zero at every draw takes no part in the fit.
    fit = fit._replace(sigmas=jnp.where(size > 0, fit.sigmas, 0))
    covariance = _terms.covariance_of_mean(fit.scatter, len(values))
    return fit.estimate(covariance, True, values.ndim == 2), fit.sigmas


class Regression(NamedTuple):
    """The fit of k terms on J controls, in the terms' units.

    Attributes:
        intercept: The fitted value where the controls take their known means.
        coefficients: Shape ``(k, J)``.
        scatter: That of the residuals.
        inflation: The factor on the variance for having estimated the coefficients.
        freedom: The residuals' degrees of freedom.
        sigmas: How many standard errors each control averages from its known mean.
        units: Those of the terms.
    """

    intercept: Array
    coefficients: Array
    scatter: Array
    inflation: Array
    freedom: Array
    sigmas: Array
    units: Units

    def estimate(self, covariance: Array, known: Array | bool, is_vector: bool) -> Estimate:
        """The estimate, given the covariance of the mean of the residuals."""
        known = known & (self.freedom > 0) & jnp.all(self.sigmas <= _MOST_SIGMAS)
        covariance = covariance * self.inflation
        return _terms.as_estimate(self.intercept, covariance, self.units, known, is_vector)


def regress(summary: BlockMoments, means: Array, count: int) -> Regression:
    """Regress the first rows of ``count`` draws on the last ones, whose means are known."""
    k, eps = len(summary.mean) - len(means), np.finfo(means.dtype).eps
    scatter, excess = summary.scatter, summary.mean[k:] - means
    norms = safe_sqrt(jnp.diagonal(scatter))
    constant = norms[k:] < _ROUNDINGS * eps * count**0.5
    inverse, rank = invert_gram(jnp.where(constant[:, None] | constant[None], 0, scatter[k:, k:]))
    coefficients = matmul(scatter[:k, k:], inverse)
    mixing = jnp.concatenate([jnp.eye(k, dtype=means.dtype), -coefficients], axis=1)
    residual = matmul(matmul(mixing, scatter), mixing.T)
    # That product cancels when the fit is close, so claim nothing below its rounding.
    rounding = 4 * eps * matmul(jnp.abs(mixing), norms) ** 2
    residual += jnp.diag(jnp.maximum(rounding - jnp.diagonal(residual), 0))
    freedom = count - 1 - rank
    leverage = count * jnp.abs(matmul(excess, matmul(inverse, excess)))
    # The floor forgives the rounding in the logs that made a nearly constant control.
    sigmas = jnp.abs(excess) / (norms[k:] / count + eps**0.5 / _MOST_SIGMAS)
    return Regression(
        summary.mean[:k] - matmul(coefficients, excess),
        coefficients,
        residual,
        (1 + leverage) * (count - 1) / jnp.maximum(freedom, 1),
        freedom,
        jnp.where(freedom > 0, sigmas, 0),
        take(summary.units, slice(k)),
    )
