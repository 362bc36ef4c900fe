"""Importance weights in log space. The draws lie along the last axis."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._device import device
from ais_jax.kernels.cpu import log, sums

# The search covers powers from 2^-100 to 1, and ends within 2% of the answer.
_LEAST_LOG2_POWER = -100.0
_HALVINGS = 12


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


def temper(log_weights: ArrayLike, least_ess: ArrayLike, needed: ArrayLike | None = None) -> Array:
    """The largest power, at most 1, at which the weights have this effective sample size.

    It is 1 unless ``needed``: by default, unless the weights fall short of that size.
    It is a constant to differentiation. Weights of shape ``(..., n)`` give a power for each row.
    """
    log_weights = lax.stop_gradient(jnp.asarray(log_weights))
    needed = ess(log_weights) < least_ess if needed is None else needed
    if log_weights.ndim > 1:
        powers: Array = jnp.vectorize(temper, signature="(n),(),()->()")(
            log_weights, least_ess, needed
        )
        return powers
    shifted = log_weights - finite_or_zero(log_weights.max())

    def is_enough(power: Array) -> Array:
        weights = jnp.exp(power * shifted)
        total, squares = sums(weights, weights * weights)
        return total**2 >= least_ess * squares

    low = jnp.where(needed, _LEAST_LOG2_POWER, 0).astype(shifted.dtype)
    return largest_power(is_enough, low, _HALVINGS)


def largest_power(is_enough: Callable[[Array], Array], low: Array, halvings: int) -> Array:
    """Bisect the logarithm of the power, between ``2**low`` and 1."""

    def halve(number: Array, reached: Array) -> Array:
        trial = reached - low / (2 << number).astype(low.dtype)
        return jnp.where(is_enough(jnp.exp2(trial)), trial, reached)

    # With nothing to search a CPU skips the loop. A GPU would have to wait to find that out.
    count = jnp.where(low < 0, halvings, 0) if device().is_cpu else halvings
    return jnp.exp2(lax.fori_loop(0, count, halve, low))


def check_shape(name: str, array: Array, shape: tuple[object, ...]) -> None:
    """Raise an ``AssertionError`` for another shape. ``None`` is any length, ``...`` any axes."""
    import chex  # It would add a third to the time of importing the library.

    chex.assert_shape(array, shape, custom_message=f"in {name}")
