"""Whether the mean that a weighted sample estimates exists.

Let y be the log of a value's distance from the median. Where the mean exists, each further unit of
y adds less to it, by a factor exp(−λ): a tail of order α has λ = α − 1. So the mean is in doubt
if, as far out as the draws reach, λ is about zero or less.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import repeat, when
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.weights import divide, normalize

# Fewer draws than this have no tail to speak of.
_LEAST_DRAWS = 100
# An unweighted sample of this size gives the median, and the end of the bulk.
_PROBES, _BULK = 255, 0.9
# So many of the outermost draws show the shape of a tail's far end.
_OUTERMOST = 48
# The stretch of y that is judged ends at the third draw, since the first two vary too much.
_END, _STRETCH = 2, 6.0
# A term below this share of a typical one says nothing of how far the draws reach.
_NEGLIGIBLE = 0.3
# λ of a tail of order 1.25. No sample tells that from one whose mean does not exist.
_SLOWEST_DECAY = 0.25
# A term matters if it has this share of the squares, and lies this many mean distances out or has
# this share of the sum.
_SHARE, _FAR, _SHARE_OF_SUM = 0.002, 5.0, 0.03
# The variance is infinite from k = 0.5 on. The margin is for the error of the fit.
_HEAVY, _MOST_ALLOWED = 0.6, 0.9


class Divergence(NamedTuple):
    """What the tail says of each of several weighted means.

    Attributes:
        diverges: Whether the mean may not exist.
        unseen: How much of it may lie beyond the largest term, if the variance seems infinite.
    """

    diverges: Array
    unseen: Array

    def applied_to(self, estimate: Estimate, log_z: Array | float = 0.0) -> Estimate:
        """The estimate of these means times ``exp(log_z)``, with the error that they deserve."""
        diverges, unseen = (part.reshape(estimate.stderr.shape) for part in self)
        is_wider = unseen > 0
        unseen = jnp.where(is_wider, unseen * lax.stop_gradient(jnp.exp(log_z)), 1)
        stderr = jnp.where(is_wider, jnp.hypot(estimate.stderr, unseen), estimate.stderr)
        covariance = estimate.covariance
        if covariance is not None:
            covariance += jnp.diag(jnp.where(diverges, jnp.inf, jnp.where(is_wider, unseen**2, 0)))
        return estimate.replace(
            stderr=jnp.where(diverges, jnp.inf, stderr), covariance=covariance, diverges=diverges
        )


def stands_out(values: Array, log_weights: Array) -> Array:
    """For each row, whether one term matters. That is quick, and seldom so in an ordinary mean."""
    weights = normalize(log_weights)
    values = jnp.where(weights > 0, values, 0)
    distances = jnp.abs(values - matmul(values, weights)[:, None])
    terms = divide(weights * distances, (weights * distances).max(axis=1, keepdims=True))
    is_far = jnp.where(terms > 0.5, distances, 0).max(axis=1) > _FAR * matmul(distances, weights)
    matters = _SHARE * jnp.sum(terms * terms, axis=1) < 1
    is_large = _SHARE_OF_SUM * terms.sum(axis=1) < 1
    return matters & (is_far | is_large) & (terms.max(axis=1) > 0) & (len(weights) >= _LEAST_DRAWS)


def divergence(values: Array, log_weights: Array) -> Divergence:
    """Judge the mean of each row of ``values``, which has a column for each draw."""
    weights = normalize(log_weights)
    nothing = Divergence(jnp.zeros((), bool), jnp.zeros((), values.dtype))
    if len(weights) < _LEAST_DRAWS:
        return repeat(nothing, len(values))
    levels = (np.arange(_PROBES, dtype=weights.dtype) + 0.5) / _PROBES
    probes = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), levels), len(weights) - 1)

    def of_row(pair: tuple[Array, Array]) -> Divergence:
        row, is_suspect = pair
        return when(is_suspect, lambda _: _judge(row, weights, probes), nothing)

    found: Divergence = lax.map(of_row, (values, stands_out(values, log_weights)))
    return found


def _judge(values: Array, weights: Array, probes: Array) -> Divergence:
    # The mean would not do as the centre: one draw can drag it away from all the others.
    centre = jnp.sort(values[probes])[_PROBES // 2]
    distances = jnp.where(weights > 0, jnp.abs(values - centre), 0)
    size = min(_OUTERMOST, len(weights) // 5)
    bulk, terms = jnp.sort(distances[probes]), weights * distances
    y = jnp.log(distances)
    matters = terms > _NEGLIGIBLE * bulk[_PROBES // 2] * jnp.vdot(weights, weights)
    both = jnp.stack([jnp.where(matters, y, -jnp.inf), jnp.log(terms)])
    # In float64 the choice of the largest would sort them all.
    outermost, largest = lax.top_k(both.astype(jnp.float32), size + 1)[0].astype(y.dtype)
    spread = _hill(outermost)
    # Bounded values pile up at their bound.
    is_unbounded = (spread > 0.12) & (_hill(outermost[: size // 4 + 1]) > 0.05)

    end = outermost[_END]
    start = jnp.maximum(
        end - jnp.maximum(_STRETCH, 7 * spread), jnp.log(bulk[int(_BULK * _PROBES)])
    )
    length, capped = end - start, jnp.minimum(terms, jnp.exp(largest[_END]))

    def excess(masses: Array, low: Array, high: Array | float) -> Array:
        """The mean of y − low, under these masses, between two ends."""
        inside = (y > low) & (y < high)
        total = jnp.sum(masses, where=inside)
        return divide(jnp.sum(masses * (y - low), where=inside), total)

    # Where the mean, and the weight, lie within the stretch: at ½ if they do not fall at all.
    place, place_of_weight = (divide(excess(it, start, end), length) for it in (capped, weights))
    outer_place = divide(excess(capped, start + length / 2, end), length / 2)
    # Hill's estimates of 1 / α, from the whole stretch on and from the outermost draws.
    index, outer_index = excess(weights, start, math.inf), excess(weights, outermost[-1], math.inf)

    def decays_slower_than(rate: Array | float) -> Array:
        return place > _place_in_exponential(rate * length)

    # Over a short stretch even an exponential tail seems not to decay, so more is asked there.
    is_level = decays_slower_than(jnp.minimum(_SLOWEST_DECAY, 0.15 * (length - 3)))
    hill, fit = _hill(largest), pareto_k(largest, size)
    goes_on = ((hill > 0.52) & (outer_place > 0.25)) | ((outer_index > 0.55) & (outer_place > 0.36))
    by_values = is_level & goes_on & (index > 0.75) & (place_of_weight < 0.35)
    # Draws that do not reach far show the same by terms whose own tail has no mean.
    is_long = (decays_slower_than(0.4) & (index > 0.4)) | (outer_index > 0.75)
    by_terms = (hill > 0.72) & (fit > 0.6) & is_long & (place_of_weight < 0.5)

    # A Pareto tail puts k / (1 − k) times its largest term beyond that term.
    shape = jnp.minimum(jnp.minimum(hill, fit), _MOST_ALLOWED)
    applies = is_unbounded & (length > 0)
    is_heavy = applies & (shape > _HEAVY) & (index > 0.4)
    return Divergence(
        applies & (by_values | by_terms), jnp.where(is_heavy, shape / (1 - shape) * terms.max(), 0)
    )


def _hill(logs: Array) -> Array:
    """Hill's (1975) estimate from falling logs, less the widest gap, which may be a mere step."""
    ranks = np.arange(1, len(logs), dtype=logs.dtype)
    gaps = jnp.where(jnp.isfinite(logs[1:]), ranks * (logs[:-1] - logs[1:]), 0)
    return (gaps.sum() - gaps.max()) / (len(gaps) - 1)


def _place_in_exponential(rate: Array) -> Array:
    """The mean of the density on (0, 1) that is proportional to exp(−rate·u)."""
    rate = jnp.where(jnp.abs(rate) < 0.01, 0.01, rate)
    return 1 / rate - 1 / jnp.expm1(rate)
