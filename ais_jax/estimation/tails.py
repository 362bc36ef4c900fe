"""What the largest terms of a sum say: whether its error bar holds, and whether its mean exists.

Let y be the log of a value's distance from the median. Where the mean exists, each further unit of
y adds less to it, by a factor exp(−λ): a tail of order α has λ = α − 1. So the mean is in doubt
if, as far out as the draws reach, λ is about zero or less.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, is_traced, repeat, when
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.sums import Average
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.weights import divide, log_sum, normalize, scaled_weights

# The variance is infinite from k = 0.5 on. The margin is for the error of the fit.
_HEAVY_SHAPE = 0.6
# A tail matters once its largest term stands out from the mean, with this share of the squares.
_STANDING_OUT, _SHARE = 3.0, 0.002
# Up to this shape and share, a wider error bar can allow for the tail.
_MOST_ALLOWED_SHAPE, _MOST_ALLOWED_SHARE = 0.9, 0.03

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
_SHARE_OF_SQUARES, _FAR, _SHARE_OF_SUM = 0.002, 5.0, 0.03


class TailFit(Pytree):
    """Pareto k̂ of some positive terms, and the size of the largest.

    Attributes:
        shape: k̂. It is infinite if there are too few distinct terms to fit.
        share: The largest term's share of the sum of squares.
        height: The largest term over the mean.
    """

    shape: Array
    share: Array
    height: Array

    @classmethod
    def of(cls, log_terms: Array, size: int, sums: Average | None = None) -> Self:
        """Fit the ``size`` largest terms. If the terms are only maxima, ``sums`` has the whole."""
        log_terms = lax.stop_gradient(log_terms)
        terms, peak = scaled_weights(log_terms)
        if sums is None:
            largest = jnp.ones_like(peak)
            squares, mean = jnp.vdot(terms, terms), divide(terms.sum(), jnp.sum(terms > 0))
        else:
            largest = jnp.exp(peak - sums.log_scale[0])
            squares, mean = sums.squares[0], sums.absolute[0] / sums.count
        return cls(pareto_k(log_terms, size), divide(largest**2, squares), divide(largest, mean))

    @property
    def matters(self) -> Array:
        """Whether the largest term stands out."""
        return (self.height > _STANDING_OUT) & (self.share > _SHARE)

    @property
    def is_heavy(self) -> Array:
        """Whether the plain error bar cannot be trusted."""
        return (self.shape > _HEAVY_SHAPE) & (self.shape < np.inf) & self.matters

    @property
    def is_beyond_allowance(self) -> Array:
        """Whether an error bar that includes :meth:`unseen` cannot be trusted either."""
        return self.is_heavy & (
            (self.shape > _MOST_ALLOWED_SHAPE) | (self.share > _MOST_ALLOWED_SHARE)
        )

    def unseen(self) -> Array:
        """The expected sum of the terms beyond the largest, in units of the largest.

        A Pareto tail puts k / (1 − k) there. Below k = ½ the plain error bar covers it.
        """
        shape = jnp.minimum(self.shape, _MOST_ALLOWED_SHAPE)
        applies = (shape > 0.5) & jnp.isfinite(self.shape) & (self.height > _STANDING_OUT)
        return jnp.where(applies, shape / (1 - shape), 0)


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
    matters = _SHARE_OF_SQUARES * jnp.sum(terms * terms, axis=1) < 1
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
    shape = jnp.minimum(jnp.minimum(hill, fit), _MOST_ALLOWED_SHAPE)
    applies = is_unbounded & (length > 0)
    is_heavy = applies & (shape > _HEAVY_SHAPE) & (index > 0.4)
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


def checked(
    estimate: Estimate, values: Array, log_weights: Array, count: ArrayLike | None = None
) -> Estimate:
    """The estimate, with an infinite error if it may not exist, and a wider one if nearly so.

    Judging a tail takes longer to compile than most estimates do. So from Python it is done only
    once a quick look has found a term that stands out.

    Args:
        estimate: Of the weighted mean of each row of ``values``.
        values: One column for each draw.
        log_weights: Those of the draws.
        count: If the weighted sum was divided by the number of draws and not by that of the
            weights, that number.
    """
    found = judged(values, log_weights)
    if found is None:
        return exists(estimate)
    widened: Estimate = _applied(found, estimate, log_weights, count)
    return widened


def exists(estimate: Estimate) -> Estimate:
    """An estimate against which nothing was found."""
    flags = jax.tree.map(lambda it: jax.device_put(np.zeros(np.shape(it), bool)), estimate.value)
    return estimate.replace(diverges=flags)


def suspects(values: Array, log_weights: Array) -> Array:
    """:func:`stands_out`, compiled. Leading axes are runs."""
    flags: Array = _for_each_run(stands_out, values, log_weights)
    return flags


def judged(values: Array, log_weights: Array) -> Divergence | None:
    """What the tails say, or ``None`` if they are plainly light. Leading axes are runs."""
    flags = suspects(values, log_weights)
    if not is_traced(flags) and not np.any(np.asarray(flags)):
        return None
    found: Divergence = _for_each_run(divergence, values, log_weights)
    return found


@compiled(once=True)
def _applied(
    found: Divergence, estimate: Estimate, log_weights: Array, count: ArrayLike | None
) -> Estimate:
    if count is None:
        return found.applied_to(estimate)
    log_z = log_sum(log_weights) - jnp.log(jnp.asarray(count, log_weights.dtype))
    return found.applied_to(estimate, log_z)


@compiled(static=0)
def _for_each_run(judge: Callable[[Array, Array], Any], values: Array, log_weights: Array) -> Any:
    sample = lax.stop_gradient((values.astype(log_weights.dtype), log_weights))

    def of_runs(sample: tuple[Array, Array]) -> Any:
        return judge(*sample) if sample[1].ndim == 1 else lax.map(of_runs, sample)

    return of_runs(sample)


def with_tails(estimate: Estimate, found: Divergence | None, layout: Layout) -> Estimate:
    """A shaped estimate of one run or many, with the errors that its tails call for."""
    return exists(estimate) if found is None else _with_tails(estimate, found, layout)


@compiled(static=2, once=True)
def _with_tails(estimate: Estimate, found: Divergence, layout: Layout) -> Estimate:
    def of_run(estimate: Estimate, found: Divergence) -> Estimate:
        flat = estimate.replace(
            value=layout.flatten(estimate.value), stderr=layout.flatten(estimate.stderr)
        )
        return shaped(found.applied_to(flat), layout)

    for _ in range(found.diverges.ndim - 1):
        of_run = jax.vmap(of_run)
    return of_run(estimate, found)


@compiled(once=True)
def withheld(estimate: Estimate, diverges: Array) -> Estimate:
    """Every component of each run that diverges gets an infinite error."""

    def spread(leaf: Array) -> Array:
        return jnp.broadcast_to(
            jnp.expand_dims(diverges, range(diverges.ndim, leaf.ndim)), leaf.shape
        )

    return estimate.replace(
        stderr=jax.tree.map(lambda it: jnp.where(spread(it), jnp.inf, it), estimate.stderr),
        diverges=jax.tree.map(spread, estimate.value),
    )
