"""The tail of the weights: Pareto's k̂ and Pareto-smoothed importance sampling.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the fit of Zhang and
Stephens (2009).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.cpu import log1p
from ais_jax.kernels.weights import finite_or_zero, scaled_weights

_SHORTEST_TAIL = 5
# The shape is shrunk towards 1/2, as if by this many observations.
_PRIOR_COUNT = 10


class _Tail(NamedTuple):
    """A fit. ``cutoff`` is a log-weight relative to ``peak``, and ``scale`` a weight likewise."""

    shape: Array
    scale: Array
    peak: Array
    cutoff: Array
    size: Array
    indices: Array


def pareto_k(log_weights: ArrayLike, tail_size: int | None = None) -> Array:
    """The shape of a generalised Pareto distribution fitted to the largest weights.

    The weights have moments of order below 1/k. The result is −∞ when the largest weights are
    equal up to rounding, +∞ when fewer than five rise above the rest, and NaN if one is NaN.

    Args:
        log_weights: Shape ``(..., n)``, for one fit to each row, with −∞ for a weight of zero.
        tail_size: How many weights to fit, known before tracing. The default is min(n/5, 3√n).
    """
    log_weights = jnp.asarray(log_weights)
    if log_weights.ndim > 1:
        shapes: Array = jax.vmap(lambda row: pareto_k(row, tail_size))(log_weights)
        return shapes
    return _fit_tail(_as_vector(log_weights), tail_size).shape


def smooth_weights(log_weights: ArrayLike) -> Array:
    """Log-weights whose tail is replaced by the fit's quantiles, capped at the largest weight.

    They keep the scale of the input, and are unchanged where :func:`pareto_k` is not finite.
    """
    log_weights = _as_vector(log_weights)
    tail = _fit_tail(log_weights, None)
    rank = jnp.arange(len(tail.indices), dtype=log_weights.dtype)
    exponential = -jnp.log((rank + 0.5) / tail.size)
    quantile = jnp.where(
        tail.shape == 0, exponential, jnp.expm1(tail.shape * exponential) / tail.shape
    )
    smoothed = tail.peak + jnp.minimum(jnp.log(tail.scale * quantile + jnp.exp(tail.cutoff)), 0)
    fitted = (rank < tail.size) & jnp.isfinite(tail.shape)
    return log_weights.at[tail.indices].set(jnp.where(fitted, smoothed, log_weights[tail.indices]))


def usual_tail_size(count: int) -> int:
    """How many of this many weights make the tail (Vehtari et al., 2024)."""
    return math.ceil(min(count / 5, 3 * math.sqrt(count)))


def _as_vector(log_weights: ArrayLike) -> Array:
    vector = jnp.asarray(log_weights)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"log_weights must have shape (n,) with n ≥ 1; got {vector.shape}.")
    return vector.astype(jnp.result_type(vector, 0.0))


def _largest(values: Array, count: int) -> tuple[Array, Array]:
    """``lax.top_k``, which in float64 would sort all that it is given.

    The choice is made by the distance from the peak in float32, and only the chosen are sorted.
    """
    gaps = values - finite_or_zero(values.max())
    chosen = lax.top_k(gaps.astype(jnp.float32), count)[1]
    top, places = lax.top_k(values[chosen], count)
    return top, chosen[places]


def _fit_tail(log_weights: Array, tail_size: int | None) -> _Tail:
    n, precision = len(log_weights), np.finfo(log_weights.dtype)
    size = usual_tail_size(n) if tail_size is None else tail_size
    size = min(size, n - 1)
    unfitted = jnp.where(jnp.isnan(log_weights).any(), np.nan, np.inf).astype(log_weights.dtype)
    if size < _SHORTEST_TAIL:
        return _Tail(unfitted, unfitted, unfitted, unfitted, unfitted, jnp.zeros(0, jnp.int32))

    top, indices = _largest(log_weights, size + 1)
    peak = finite_or_zero(top[0])
    top = top - peak
    cutoff = jnp.maximum(top[-1], math.log(precision.tiny))
    # Weights that tie with the cutoff, up to rounding, are not in the tail.
    inside = top[:-1] > cutoff + 16 * precision.eps * (1 + jnp.abs(peak) - cutoff)
    count = inside.sum(dtype=top.dtype)
    excess = jnp.where(inside, -jnp.exp(top[:-1]) * jnp.expm1(cutoff - top[:-1]), 0)
    shape, scale = _fit_pareto(excess, count)

    enough = count >= _SHORTEST_TAIL
    lowest = jnp.where(enough, jnp.where(inside, top[:-1], 0).min(), cutoff)
    flat = -lowest <= math.sqrt(precision.eps) + 4 * float(precision.eps) * jnp.abs(peak)
    shape = jnp.where(enough & jnp.isfinite(shape), shape, np.inf)
    shape = jnp.where(flat & (top[0] == 0) & (top[_SHORTEST_TAIL - 1] > -np.inf), -np.inf, shape)
    shape = jnp.where(jnp.isnan(unfitted), np.nan, shape)
    return _Tail(shape, scale, peak, cutoff, count, indices[:-1])


def _fit_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Shape and scale from ``count`` falling excesses, which are followed by zeros."""
    grid = np.arange(30 + math.isqrt(len(excess)), dtype=excess.dtype) + 0.5
    grid_size = 30 + jnp.floor(jnp.sqrt(count + 0.5))
    quartile = excess[(count - jnp.floor(count / 4 + 0.5)).astype(jnp.int32)]
    # Candidates for −shape / scale, each of which has its best shape in closed form.
    slopes = 1 / excess[0] + (1 - jnp.sqrt(grid_size / grid)) / (3 * quartile)
    shapes = log1p(-slopes[:, None] * excess).sum(axis=1) / count
    profile = count * (jnp.log(-slopes / shapes) - shapes)
    posterior, _ = scaled_weights(jnp.where((grid < grid_size) & (slopes != 0), profile, -np.inf))
    slope = (posterior * slopes).sum() / posterior.sum()
    shape = jnp.log1p(-slope * excess).sum() / count
    return (count * shape + _PRIOR_COUNT / 2) / (count + _PRIOR_COUNT), -shape / slope
