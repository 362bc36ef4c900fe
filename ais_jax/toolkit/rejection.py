"""Rejection sampling, as a filter on draws that are already made."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_key, as_number, float_dtype
from ais_jax._pytree import Pytree, is_traced
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels import noise
from ais_jax.toolkit import _arrays, _means


class Rejection(Pytree):
    """The outcome of rejection sampling. ``draws[accepted]`` is an exact sample of the target.

    Attributes:
        accepted: One boolean for each draw.
        acceptance_rate: The share accepted, which estimates Z divided by the bound.
        num_exceeding: The number of draws whose weight is above the bound.
        max_log_weight: The least ``log_bound`` that these draws allow.
    """

    accepted: Array
    acceptance_rate: Estimate
    num_exceeding: Array
    max_log_weight: Array

    @property
    def reliable(self) -> Array:
        """Whether some draw was accepted and none exceeded the bound."""
        return jnp.logical_and(self.num_exceeding == 0, self.acceptance_rate.value > 0)

    @property
    def warnings(self) -> list[str]:
        """The sentences that explain the verdict."""
        rate, found = np.asarray(self.acceptance_rate.value), []
        if np.isnan(rate).any():
            found.append("log_weights or log_bound holds NaN or +inf.")
        if exceeding := np.sum(np.asarray(self.num_exceeding)):
            found.append(
                f"{exceeding} of {self.accepted.size} draws exceed log_bound, so the accepted "
                "draws do not follow the target. The bound must be at least "
                f"{np.nanmax(np.asarray(self.max_log_weight)):.6g}."
            )
        if (rate == 0).any():
            found.append("No draw was accepted. Use more draws, or a proposal nearer the target.")
        return found

    def expect(self, values: Any) -> Estimate:
        """The mean over the accepted draws. Its error is infinite if the bound was exceeded.

        Args:
            values: f at every draw, accepted or not, of shape ``(n,)`` or ``(n, k)``.
        """
        dtype = float_dtype(values, self.max_log_weight)
        values = _arrays.as_draws(values, "values", dtype, (1, 2), len(self.accepted))
        estimate, log_weights = _expect(self, values)
        if _arrays.has_nan(estimate.value):
            _arrays.check_values(np.where(self.accepted, 0, -np.inf), values=values)
        return _means.with_tail_checked(estimate, values, log_weights, is_ratio=True)


def rejection(key: Array, log_weights: Any, log_bound: Any) -> Rejection:
    """Accept each draw with chance ``exp(log_weight − log_bound)`` (von Neumann, 1951).

    A draw above the bound gives a ``RuntimeWarning`` and a result that is not ``reliable``.

    Args:
        key: A JAX random key, other than the one that made the draws.
        log_weights: ``log(p/q)`` at draws from q, of shape ``(n,)``. Neither need be normalised.
        log_bound: An upper bound on ``log(p/q)`` over the whole space.
    """
    dtype = float_dtype(log_weights)
    log_weights = _arrays.as_draws(log_weights, "log_weights", dtype)
    log_bound = as_number(log_bound, "log_bound", dtype)
    result: Rejection = _rejection(as_key(key), log_weights, log_bound)
    if _arrays.has_nan(result.acceptance_rate.value):
        _arrays.check_logs(log_weights=log_weights)
    if not is_traced(result) and int(result.num_exceeding):
        warnings.warn(result.warnings[0], RuntimeWarning, stacklevel=2)
    return result


@compiled()
def _rejection(key: Array, log_weights: Array, log_bound: Array) -> Rejection:
    excess, dtype = log_weights - log_bound, log_weights.dtype
    accepted = noise.uniform(key, excess.shape, dtype) < jnp.exp(excess)
    rate = _means.monte_carlo(jnp.where(excess < jnp.inf, accepted.astype(dtype), jnp.nan))
    # A bound that is attained must survive the rounding of the two log-densities.
    rounding = np.finfo(dtype).eps * (256 + 4 * jnp.abs(log_bound))
    return Rejection(accepted, rate, jnp.sum(excess > rounding), log_weights.max())


@compiled()
def _expect(result: Rejection, values: Array) -> tuple[Estimate, Array]:
    log_weights = jnp.where(result.accepted, 0, -jnp.inf).astype(values.dtype)
    broken = jnp.isnan(result.acceptance_rate.value)
    estimate: Estimate = _means.self_normalized(values, jnp.where(broken, jnp.nan, log_weights))
    unknown = jnp.where(result.num_exceeding > 0, jnp.inf, 0).astype(values.dtype)
    covariance = estimate.covariance
    if covariance is not None:
        covariance += jnp.diag(jnp.full(len(covariance), unknown))
    return Estimate(estimate.value, estimate.stderr + unknown, covariance), log_weights
