"""What the weights say about an importance sample.

Each function takes unnormalised log-weights of shape ``(n,)``, with −∞ for a weight of zero. None
can see a region that the proposal never reached.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._inputs import as_count, as_finite, as_reals
from ais_jax._pytree import is_traced
from ais_jax.kernels import tails, weights
from ais_jax.toolkit._arrays import as_log_weights

__all__ = [
    "ess",
    "integrand_ess",
    "kl_sample_size",
    "max_weight_share",
    "pareto_k",
    "perplexity",
    "smooth_weights",
    "variance_ess",
]


def ess(log_weights: ArrayLike) -> Array:
    """Kong's (1992) effective sample size ``n_e = (Σw)² / Σw²``; 0 if every weight is zero."""
    size: Array = _ess(as_log_weights(log_weights), 1)
    return size


def variance_ess(log_weights: ArrayLike) -> Array:
    """``n_e,σ = (Σw²)² / Σw⁴``, the sample size behind the error bar (Owen, 2013, chapter 9)."""
    size: Array = _ess(as_log_weights(log_weights), 2)
    return size


def integrand_ess(values: ArrayLike, log_weights: ArrayLike) -> Array:
    """``n_e(f) = (Σ|f|w)² / Σ(fw)²``, the size for one integrand (Owen, 2013, chapter 9).

    Args:
        values: ``f`` at the draws, of shape ``(n, ...)``. Each component gets its own size. A
            value whose weight is zero is ignored, even if it is NaN.
        log_weights: Shape ``(n,)``.
    """
    log_weights = as_log_weights(log_weights)
    values = as_reals(values, "values")
    if values.shape[:1] != log_weights.shape:
        raise ValueError(
            f"values must have one row for each of the {len(log_weights)} log_weights; "
            f"got shape {values.shape}."
        )
    size: Array = _integrand_ess(values, log_weights)
    if not is_traced(size) and jnp.isnan(size).any():
        as_finite(values, "values")
    return size


def max_weight_share(log_weights: ArrayLike) -> Array:
    """``max w / Σw`` (Chatterjee and Diaconis, 2018); 1, the worst, if every weight is zero."""
    share: Array = _max_weight_share(as_log_weights(log_weights))
    return share


def perplexity(log_weights: ArrayLike) -> Array:
    """``exp(−Σ w̄ log w̄) / n`` for normalised weights ``w̄`` (Cappé et al., 2008).

    It estimates ``exp(−KL(p‖q))``: 1 for a perfect proposal, and 0 if every weight is zero.
    """
    fraction: Array = _exp_divergence(as_log_weights(log_weights), -1)
    return fraction


def kl_sample_size(log_weights: ArrayLike) -> Array:
    """``exp(KL(p‖q))``, the order of the sample size needed (Chatterjee and Diaconis, 2018).

    The estimate cannot exceed ``n``, so a value that is not far below ``n`` is only a lower
    bound. It is infinite if every weight is zero.
    """
    size: Array = _exp_divergence(as_log_weights(log_weights), 1)
    return size


def pareto_k(log_weights: ArrayLike, tail_size: int | None = None) -> Array:
    """The shape k̂ of the weights' tail (Vehtari et al., 2024). Moments below order 1/k exist.

    It is −∞ when the largest weights are equal up to rounding, and +∞ when fewer than five rise
    above the rest, as is always so with 20 draws or fewer.

    Args:
        log_weights: Shape ``(n,)``.
        tail_size: How many of the largest weights to fit. The default is min(n/5, 3√n).
    """
    log_weights = as_log_weights(log_weights)
    if tail_size is not None:
        tail_size = as_count(tail_size, "tail_size", least=5)
        if tail_size >= len(log_weights):
            raise ValueError(
                f"tail_size must be below the number of weights, {len(log_weights)}; "
                f"got {tail_size}."
            )
    shape: Array = _pareto_k(log_weights, tail_size)
    return shape


def smooth_weights(log_weights: ArrayLike) -> Array:
    """Pareto-smoothed log-weights (Vehtari et al., 2024), which trade variance for a bias.

    The largest weights become the quantiles of the fitted tail, capped at the largest. The result
    is not normalised, and is the input itself where :func:`pareto_k` is not finite.
    """
    smoothed: Array = _smooth_weights(as_log_weights(log_weights))
    return smoothed


_pareto_k = jax.jit(tails.pareto_k, static_argnums=1)
_smooth_weights = jax.jit(tails.smooth_weights)


@compiled(static=1)
def _ess(log_weights: Array, power: int) -> Array:
    return weights.ess(power * log_weights)


@compiled()
def _integrand_ess(values: Array, log_weights: Array) -> Array:
    sizes = jnp.abs(jnp.moveaxis(values, 0, -1))
    ignored = (sizes == 0) | jnp.isneginf(log_weights)
    # In log space, since f may be zero wherever the weight is within a float's range of its peak.
    return weights.ess(log_weights + jnp.where(ignored, -jnp.inf, jnp.log(_or_one(sizes, ignored))))


def _or_one(x: Array, replaced: Array) -> Array:
    return jnp.where(replaced, 1, x)


@compiled()
def _max_weight_share(log_weights: Array) -> Array:
    scaled, _ = weights.scaled_weights(log_weights)
    total = scaled.sum()
    return _or_one(weights.divide(scaled.max(), total), total == 0)


@compiled(static=1)
def _exp_divergence(log_weights: Array, sign: int) -> Array:
    scaled, peak = weights.scaled_weights(log_weights)
    total = scaled.sum()
    logs = jnp.where(scaled == 0, 0, log_weights - weights.finite_or_zero(peak))
    divergence = weights.divide((scaled * logs).sum(), total) - jnp.log(total / len(scaled))
    return jnp.exp(sign * divergence)
