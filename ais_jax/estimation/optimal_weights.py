"""The mixture weights of least variance, from a pilot sample."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.kernels.linalg import least_squares, matmul
from ais_jax.kernels.weights import divide, finite_or_zero

_TOLERANCE = 1e-4
_MOST_STEPS = 2000

_State = tuple[Array, Array, Array, Array]


def optimal_weights(
    values: Array,
    log_target: Array,
    log_probs: Array,
    log_pilot: Array,
    floor: Array | float,
    control_variates: bool = True,
) -> Array:
    """Minimise ``Σ_i (fp − Σ_j β_j q_j)² / (q_α q₀)`` over β, and over ``α ≥ floor``.

    The objective is jointly convex (He and Owen, 2014). With β free it estimates the variance
    under mixture control variates, and with β = 0 the second moment without them. Each step
    takes the best β, and then the least of the bound that Jensen's inequality puts on
    ``1/q_α``, so the objective never rises. The steps end when the duality gap is small.

    Args:
        values: f, of shape ``(k, n)``. The objectives of the k integrands are added.
        log_target: log p, of shape ``(n,)``, which need not be normalised.
        log_probs: The components' log q_j, of shape ``(J, n)``.
        log_pilot: log q₀, the density that made the draws. A draw with +∞ is left out.
        floor: Above 0, and at most 1/J.
        control_variates: Whether β is free.

    Returns:
        Equal weights if fp is zero at every draw, and NaN if an input is.
    """
    terms, predictors, ratios = lax.stop_gradient(
        _whiten(values, log_target[None], log_probs, log_pilot[None])
    )
    count, eps = len(ratios), np.finfo(terms.dtype).eps
    least = lax.stop_gradient(jnp.asarray(floor, terms.dtype))
    rounding = eps * jnp.sum(terms * terms)

    def measure(weights: Array) -> tuple[Array, Array]:
        """The objective's rate of fall with each weight, and the relative gap."""
        inverse_root = lax.rsqrt(matmul(weights[None], ratios))
        residuals = terms * inverse_root
        if control_variates:
            _, residuals = least_squares(predictors * inverse_root, residuals)
        slopes = matmul(ratios, jnp.sum((residuals * inverse_root) ** 2, axis=0))
        objective = matmul(weights, slopes)
        steepest = least * slopes.sum() + (1 - count * least) * slopes.max()
        return slopes, divide(steepest - objective, objective + rounding)

    def step(state: _State) -> _State:
        steps, weights, slopes, _ = state
        weights = _share_above(weights * jnp.sqrt(slopes), least)
        return steps + 1, weights, *measure(weights)

    equal = jnp.full(count, 1 / count, terms.dtype)
    _, weights, _, gap = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[3] > _TOLERANCE),
        step,
        (jnp.asarray(0), equal, *measure(equal)),
    )
    return jnp.where(jnp.isnan(gap), jnp.nan, weights)


def _whiten(
    values: Array, log_target: Array, log_probs: Array, log_pilot: Array
) -> tuple[Array, Array, Array]:
    """``fp / √(q̄q₀)``, ``q_j / √(q̄q₀)`` and ``q_j / q̄``, scaled to at most 1; q̄ is max q_j."""
    log_largest = log_probs.max(axis=0, keepdims=True)
    uncovered = jnp.isneginf(log_largest)
    log_root = (finite_or_zero(log_largest) + log_pilot) / 2
    values = jnp.where(jnp.isneginf(log_target) | jnp.isposinf(log_pilot), 0, values)
    log_terms = jnp.log(jnp.abs(values)) + log_target - log_root
    terms = jnp.sign(values) * jnp.exp(log_terms - finite_or_zero(log_terms.max()))
    # No weights give a finite variance if no component covers a draw that counts.
    terms = jnp.where(uncovered & (values != 0), jnp.nan, terms)
    log_predictors = log_probs - log_root
    peaks = finite_or_zero(log_predictors.max(axis=1, keepdims=True))
    ratios = jnp.where(uncovered, 1, jnp.exp(log_probs - log_largest))
    return terms, jnp.exp(log_predictors - peaks), ratios


def _share_above(scores: Array, floor: Array) -> Array:
    """``max(floor, c · scores)``, with the c that makes the sum one."""
    # Each guess at how many sit on the floor gives a c, and the right guess gives the least.
    descending = jnp.sort(scores)[::-1]
    num_lifted = jnp.arange(len(scores), dtype=scores.dtype)[::-1]
    factor = jnp.min((1 - num_lifted * floor) / jnp.cumsum(descending))
    return jnp.maximum(floor, factor * scores)
