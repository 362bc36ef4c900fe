"""The checks behind an integral's verdict, and the errors that the spread of the draws hides."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.tail_fit import TailFit
from ais_jax.estimation.verdict import LEAST_ESS, Finding
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.sums import Moments, Tally

_ROUNDINGS = 8
_SIGMAS, _ENOUGH_FOUND = 5.5, 0.95
# The variance is infinite from k = 0.5 on. The margin is for the error of the fit.
_HEAVY = 0.55
_SINGULAR_HEIGHT, _MOST_IN_ONE_VALUE = 20, 0.01
_MOST_AT_FACES = 2e-3
# Values that are not finite do no harm on less than these shares of the cube and of the draws.
_HARMLESS_NAN, _HARMLESS_INFINITY, _HARMLESS_DRAWS = 1e-4, 1e-7, 1e-3
_REMEDY = "Raise the budget, or say where the peaks are with peaks=."


def widened(estimate: Estimate, tally: Tally, tails: TailFit) -> Estimate:
    """Add the errors from rounding, from the gaps at the faces, and from a tail's unseen part."""
    moments = tally.moments
    rounding = _ROUNDINGS * np.finfo(moments.mean.dtype).eps * moments.absolute
    # Sobol sets are so even that their spread misses even a tail of finite variance.
    mild = jnp.where(_is_singular(tally) & (tails.shape < 0.5), jnp.maximum(tails.shape, 0), 0)
    unseen = (tails.unseen() + mild / (1 - mild)) * tally.largest / moments.count
    further = jnp.hypot(jnp.hypot(rounding, tally.at_faces), unseen)
    stderr = jnp.where(moments.ess > 0, jnp.hypot(estimate.stderr, further), jnp.inf)
    covariance = estimate.covariance
    return estimate.replace(
        stderr=stderr, covariance=None if covariance is None else covariance + jnp.diag(further**2)
    )


def too_few(tally: Tally) -> Array:
    """Whether too few draws carry the integral for their spread to mean anything."""
    return tally.moments.ess < LEAST_ESS


def is_heavy(tally: Tally, tails: TailFit) -> Array:
    """For each row, whether its variance seems infinite, or one value outweighs the error bar.

    The proposals leave no hole, so only an unbounded integrand has infinite variance. Large values
    where the integrand is not large mark a gap in the fit, which a wider error bar allows for.
    """
    is_dominant = tails.height > _MOST_IN_ONE_VALUE * tally.moments.count
    return (tails.shape > _HEAVY) & jnp.isfinite(tails.shape) & (_is_singular(tally) | is_dominant)


def _is_singular(tally: Tally) -> Array:
    """For each row, whether its largest weighted value lies where the integrand is very high."""
    return tally.log_heights[0] - tally.log_heights[1] > math.log(_SINGULAR_HEIGHT)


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
    estimate: Estimate, tally: Tally, tails: TailFit, gap: Array, on_nan: str
) -> list[Finding]:
    """Every check. A figure called ``coordinate`` is a row of the integrand."""
    moments, heavy = tally.moments, is_heavy(tally, tails)
    is_empty, is_zero = moments.ess == 0, moments.absolute == 0
    at_faces = divide(tally.at_faces, moments.absolute)
    # Other bounds do not help an integrand that gives nothing but NaN.
    is_void = (tally.void[0, 1] > 0.5) & (on_nan != "zero")
    row = jnp.where(heavy, tails.shape, -jnp.inf).argmax()
    return [
        *_faults(tally, on_nan),
        Finding(
            is_empty & ~is_void,
            "The integrand was zero at every point of the final sample, so nothing is known of "
            f"its integral. Narrow the bounds. {_REMEDY}",
        ),
        Finding(
            ~is_empty & too_few(tally),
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


def _faults(tally: Tally, on_nan: str) -> list[Finding]:
    counts, points = tally.faults.counts, tally.faults.points
    # An exact hit of a singularity is as likely as the precision is coarse.
    infinity = max(_HARMLESS_INFINITY, 1000 * float(np.finfo(counts.dtype).eps))
    matters = (
        tally.void > np.array([[_HARMLESS_NAN, _HARMLESS_DRAWS], [infinity, _HARMLESS_DRAWS]])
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
