"""Flattening weights until enough draws count."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._device import device
from ais_jax.kernels.reductions import sums
from ais_jax.kernels.weights import ess, finite_or_zero

# The search covers powers from 2^-100 to 1, and ends within 2% of the answer.
_LEAST_LOG2_POWER = -100.0
_HALVINGS = 12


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
