"""Importance weights in log space. The draws lie along the last axis."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.elementary import log


def log_weights(log_target: ArrayLike, log_proposal: ArrayLike) -> Array:
    """``log_target − log_proposal``, and −∞ wherever the target is zero."""
    outside = jnp.isneginf(log_target)
    return jnp.where(outside, -jnp.inf, log_target - jnp.where(outside, 0, log_proposal))


def finite_or_zero(peak: Array) -> Array:
    """An offset that is safe to subtract, even when every weight is zero."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(peak), peak, 0))


def scaled_weights(log_weights: ArrayLike) -> tuple[Array, Array]:
    """The weights divided by the largest, and its log, which is −∞ if all are zero.

    The peak is a constant to differentiation: the weights carry the whole derivative.
    """
    log_weights = jnp.asarray(log_weights)
    peak = jnp.max(lax.stop_gradient(log_weights), axis=-1)
    return jnp.exp(log_weights - finite_or_zero(peak)[..., None]), peak


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A quotient that is 0 where the denominator is, with a finite gradient."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def safe_sqrt(x: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def normalize(log_weights: ArrayLike) -> Array:
    """Weights that sum to one, or zeros if every weight is zero."""
    weights, _ = scaled_weights(log_weights)
    return divide(weights, weights.sum(axis=-1, keepdims=True))


def log_sum(log_weights: ArrayLike) -> Array:
    """The log of the sum of the weights, with a finite gradient when all are zero."""
    weights, peak = scaled_weights(log_weights)
    total = weights.sum(axis=-1)
    return peak + log(jnp.where(total == 0, 1, total))


def ess(log_weights: ArrayLike) -> Array:
    """Kong's (1992) effective sample size ``(Σw)² / Σw²``; 0 if every weight is zero."""
    weights, _ = scaled_weights(log_weights)
    return divide(weights.sum(axis=-1) ** 2, (weights * weights).sum(axis=-1))
