"""The checks behind an integral's verdict, and the errors that the spread of the draws hides."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, is_traced
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import LEAST_ESS, Finding
from ais_jax.functions.faults import Faults
from ais_jax.kernels.weights import divide
from ais_jax.solvers.census import Census
from ais_jax.solvers.integral.job import Job, Outcome
from ais_jax.solvers.integral.sums import Moments, ValueSummary

_ROUNDINGS = 8
_SIGMAS, _ENOUGH_FOUND = 5.5, 0.95
# The variance is infinite from k = 0.5 on. The margin is for the error of the fit.
_HEAVY = 0.55
_SINGULAR_HEIGHT, _MOST_IN_ONE_VALUE = 20, 0.01
_MOST_AT_FACES = 2e-3
# Values that are not finite do no harm on less than these shares of the cube and of the draws.
_HARMLESS_NAN, _HARMLESS_INFINITY, _HARMLESS_DRAWS = 1e-4, 1e-7, 1e-3
_REMEDY = "Raise the budget, or say where the peaks are with peaks=."

_MOST_ERRORS = 2.0
# With a finite variance, the largest value is so far above the tenth in under one run of 250.
_STRAY, STRAY_RANK = 50.0, 10
_UNEXPLAINED_STRAY = 10.0


def widened(estimate: Estimate, summary: ValueSummary, tails: TailFit) -> Estimate:
    """Add the errors from rounding, from the gaps at the faces, and from a tail's unseen part."""
    moments = summary.moments
    rounding = _ROUNDINGS * np.finfo(moments.mean.dtype).eps * moments.absolute
    # Sobol sets are so even that their spread misses even a tail of finite variance.
    mild = jnp.where(_is_singular(summary) & (tails.shape < 0.5), jnp.maximum(tails.shape, 0), 0)
    unseen = (tails.unseen() + mild / (1 - mild)) * summary.largest / moments.count
    further = jnp.hypot(jnp.hypot(rounding, summary.at_faces), unseen)
    estimate = with_error(estimate, further)
    return estimate.replace(stderr=jnp.where(moments.ess > 0, estimate.stderr, jnp.inf))


def with_error(estimate: Estimate, error: Array) -> Estimate:
    """With a further, independent error in each row."""
    covariance = estimate.covariance
    return estimate.replace(
        stderr=jnp.hypot(estimate.stderr, error),
        covariance=None if covariance is None else covariance + jnp.diag(error**2),
    )


def too_few(summary: ValueSummary) -> Array:
    """Whether too few draws carry the integral for their spread to mean anything."""
    return summary.moments.ess < LEAST_ESS


def is_heavy(summary: ValueSummary, tails: TailFit) -> Array:
    """For each row, whether its variance seems infinite, or one value outweighs the error bar.

    The proposals leave no hole, so only an unbounded integrand has infinite variance. Large values
    where the integrand is not large mark a gap in the fit, which a wider error bar allows for.
    """
    is_dominant = tails.height > _MOST_IN_ONE_VALUE * summary.moments.count
    return (
        (tails.shape > _HEAVY) & jnp.isfinite(tails.shape) & (_is_singular(summary) | is_dominant)
    )


def _is_singular(summary: ValueSummary) -> Array:
    """For each row, whether its largest weighted value lies where the integrand is very high."""
    return summary.log_heights[0] - summary.log_heights[1] > math.log(_SINGULAR_HEIGHT)


def stray_ratio(summary: ValueSummary) -> Array:
    """The largest weighted value over the tenth largest, in the row where that is highest."""
    maxima = jnp.moveaxis(summary.maxima, 1, 0).reshape(summary.maxima.shape[1], -1)
    top = lax.top_k(divide(maxima, summary.largest[:, None]).astype(jnp.float32), STRAY_RANK)[0]
    return divide(top[:, 0], top[:, -1]).max()


def stray_value(raised: Any, ratio: Any) -> Finding:
    """The finding on a final draw that stands out, and that no climb has explained."""
    return Finding(
        raised,
        "One weighted value of the final sample is {ratio:.2g} times the tenth largest. It may "
        f"be the faint trace of a peak whose mass the error bar does not cover. {_REMEDY}",
        ratio=ratio,
    )


def unexplained_stray(outcome: Outcome) -> Outcome:
    """With a stricter check, for a map that seemed to suffice and a climb that was cut short."""
    ratio = stray_ratio(outcome.summary)
    finding = stray_value((ratio > _UNEXPLAINED_STRAY) & (ratio <= _STRAY), ratio)
    return outcome.replace(findings=(*outcome.findings, finding))


def search_findings(census: Census, stray: Any, unfollowed: Any) -> list[Finding]:
    """The checks of a method that means to find every peak."""
    figures = census, stray, unfollowed
    if not is_traced(figures):
        # With NumPy's numbers, a run that passes compiles nothing here.
        census, stray, unfollowed = jax.device_get(figures)
        if not (census.was_still_finding | (stray > _STRAY) | (unfollowed > 0)).any():
            return []
    return [
        census.finding("peaks", _REMEDY),
        stray_value(stray > _STRAY, stray),
        Finding(
            unfollowed > 0,
            "A bump far out on the infinite range showed at {count:.0f} points, and the search "
            "did not reach its top. Call integrate from Python, outside jit, vmap, grad, replicate "
            "and study, or say where the bump is with peaks=.",
            count=unfollowed,
        ),
    ]


def disagreement(
    estimate: Estimate, whole: Moments, stages: Moments, is_settled: Array
) -> tuple[Array, Array]:
    """The stages' χ² per degree of freedom about the answer, and their largest gap in errors.

    An adapting stage is expected to find too little, so it counts only if it did not. No stage is
    given a smaller error per draw than the ``whole`` final sample has.
    """
    counts = is_settled[:, None] | (stages.absolute >= _ENOUGH_FOUND * whole.absolute)
    least = whole.stderr * jnp.sqrt(divide(whole.count, stages.count))
    errors = jnp.hypot(jnp.maximum(stages.stderr, least), estimate.stderr)
    gaps = jnp.where(counts, lax.stop_gradient(divide(stages.mean - estimate.value, errors)), 0)
    df = jnp.maximum(counts.sum(axis=0) - 1, 1).astype(gaps.dtype)
    return ((gaps * gaps).sum(axis=0) / df).max(), jnp.abs(gaps).max()


def findings(
    estimate: Estimate, summary: ValueSummary, tails: TailFit, gap: Array, on_nan: str
) -> list[Finding]:
    """Every check. A figure called ``coordinate`` is a row of the integrand."""
    moments, heavy = summary.moments, is_heavy(summary, tails)
    is_empty, is_zero = moments.ess == 0, moments.absolute == 0
    at_faces = divide(summary.at_faces, moments.absolute)
    # Other bounds do not help an integrand that gives nothing but NaN.
    is_void = (summary.void[0, 1] > 0.5) & (on_nan != "zero")
    row = jnp.where(heavy, tails.shape, -jnp.inf).argmax()
    return [
        *_faults(summary, on_nan),
        Finding(
            is_empty & ~is_void,
            "The integrand was zero at every point of the final sample, so nothing is known of "
            f"its integral. Narrow the bounds. {_REMEDY}",
        ),
        Finding(
            ~is_empty & too_few(summary),
            "Only {ess:.1f} effective draws fall where the integrand matters, too few for the "
            f"error bars to hold. {_REMEDY}",
            ess=moments.ess,
        ),
        Finding(
            heavy.any(),
            "The tail of the weighted values of {coordinate} is heavy (Pareto k = {k:.2f}), so "
            "their variance may be infinite, and from k = 1 on the integral diverges. If the "
            "integrand has a singularity, remove it by a change of variables. If not, raise the "
            "budget, or say where the peaks are with peaks=.",
            coordinate=row,
            k=tails.shape[row],
        ),
        Finding(
            at_faces.max() > _MOST_AT_FACES,
            "{share:.1%} of {coordinate} comes from within rounding of the bounds. Either it "
            f"diverges, or the precision of {moments.mean.dtype} is too coarse there: put the "
            "singularity at a lower bound of 0, or change variables."
            + (" Float64 may also do." if moments.mean.dtype == jnp.float32 else ""),
            coordinate=at_faces.argmax(),
            share=at_faces.max(),
        ),
        Finding(
            gap > _SIGMAS,
            "The stages disagree: one is {gap:.1f} standard errors from the answer, so a peak may "
            f"have been lost. {_REMEDY}",
            gap=gap,
        ),
        Finding(
            ~jnp.isfinite(estimate.value).all() | ~jnp.isfinite(moments.root_square).all(),
            f"The weighted values overflow {moments.mean.dtype}. Either the integral diverges, or "
            "the integrand needs scaling.",
        ),
        Finding(
            ~is_empty & is_zero.any(),
            "The integrand of {coordinate} was zero at every point, so it is given as exactly 0. "
            "If it is not zero everywhere, integrate it alone.",
            fatal=False,
            coordinate=is_zero.argmax(),
        ),
    ]


def _faults(summary: ValueSummary, on_nan: str) -> list[Finding]:
    counts, points = summary.faults.counts, summary.faults.points
    # An exact hit of a singularity is as likely as the precision is coarse.
    infinity = max(_HARMLESS_INFINITY, 1000 * float(np.finfo(counts.dtype).eps))
    matters = (
        summary.void > np.array([[_HARMLESS_NAN, _HARMLESS_DRAWS], [infinity, _HARMLESS_DRAWS]])
    ).any(1)
    return [
        Finding(
            (counts[0] > 0) & (on_nan != "zero"),
            "The integrand was NaN at {count:.0f} points, such as {point}, where it counted as "
            'zero. Look for missing values in the data. If NaN means zero, pass on_nan="zero".',
            fatal=matters[0],
            count=counts[0],
            point=points[0],
        ),
        Finding(
            counts[1] > 0,
            "The integrand was infinite at {count:.0f} points, such as {point}, where it counted "
            "as zero. Look for an overflow or a singularity there.",
            fatal=matters[1],
            count=counts[1],
            point=points[1],
        ),
    ]


class ReferenceDraws(Pytree):
    """A batch from another proposal, kept to show what the final one has missed.

    Where ``|f| / q`` is above the largest that the final sample met, that sample knows nothing.
    These draws estimate how much of the integral lies there.
    """

    points: Array
    values: Array
    log_density: Array

    @classmethod
    def evaluated(
        cls, job: Job, points: Array, log_density: Array, faults: Faults
    ) -> tuple[Self, Faults]:
        """Evaluate the batch."""
        integrand, width = job.integrand.held_fixed(), len(log_density)

        def look(state: tuple[Array, Faults]) -> tuple[Array, Faults]:
            seen = integrand(points, state[1])
            return seen.values, seen.faults

        blank = jax.device_put(np.zeros((integrand.rows, width), integrand.dtype))
        values, faults = job.loop.repeat("reference", look, (blank, faults), 1, width)
        return cls(points, values, log_density), faults

    @classmethod
    def joined(cls, *batches: Self) -> Self:
        """Batches whose estimates are added."""
        count = sum(len(it.log_density) for it in batches)
        parts = [
            it.replace(log_density=it.log_density + math.log(len(it.log_density) / count))
            for it in batches
        ]
        whole: Self = jax.tree.map(lambda *arrays: jnp.hstack(arrays), *parts)
        return whole

    def allowing(self, factor: Any) -> Self:
        """Draws that count only where ``|f| / q`` is this many times the final sample's largest."""
        numpy: Any = jnp if is_traced(self) else np
        log_factor = numpy.log(factor).astype(self.log_density.dtype)
        return self.replace(values=self.values / factor, log_density=self.log_density - log_factor)

    def applied_to(self, outcome: Outcome) -> Outcome:
        """The outcome with one more check, and with what was missed added to its error."""
        estimate, finding = self._judge(outcome.proposal, outcome.estimate, outcome.summary)
        return outcome.replace(estimate=estimate, findings=(*outcome.findings, finding))

    @compiled(once=True)
    def _judge(
        self, proposal: Any, estimate: Estimate, summary: ValueSummary
    ) -> tuple[Estimate, Finding]:
        stderr, covariance, summary = (
            estimate.stderr,
            estimate.covariance,
            lax.stop_gradient(summary),
        )
        reached = summary.largest[:, None] * jnp.exp(proposal.log_prob_columns(self.points))
        excess = jnp.maximum(jnp.abs(self.values) - reached, 0)
        missed = (excess * jnp.exp(-self.log_density)).mean(axis=1)
        errors = divide(missed, jnp.hypot(stderr, summary.largest / summary.moments.count))
        if covariance is not None:
            covariance += jnp.diag(missed**2)
        return estimate.replace(stderr=jnp.hypot(stderr, missed), covariance=covariance), Finding(
            errors.max() > _MOST_ERRORS,
            "Other draws show that the final sample has missed {errors:.2g} standard errors of "
            "{coordinate}, such as a peak or its flank. Raise the budget, say where the peaks "
            'are with peaks=, or use method="auto".',
            errors=errors.max(),
            coordinate=errors.argmax(),
        )
