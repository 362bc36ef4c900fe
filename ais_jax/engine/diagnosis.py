"""The checks behind a run's verdict."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Partition
from ais_jax.engine.record import Record
from ais_jax.estimation.sums import Average
from ais_jax.estimation.verdict import (
    LEAST_ESS,
    Finding,
    few_draws,
    is_reliable,
    only_nan,
    too_few,
)
from ais_jax.estimation.weightings import Stages
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, finite_or_zero, normalize

_SIGMAS = 4.5
_LEAST_SETS = 3.5
COARSEST_ROUNDING = 0.02
_RUNAWAY_GROWTH = 30
_REMEDY = (
    "The heaviest draw is at {point}, farthest out along {coordinate}. If it is on another peak, "
    "start there too, with a mixture. If not, use more draws or a proposal with heavier tails."
)
_REMEDY_WITHOUT_DRAWS = "Use more draws, a proposal with heavier tails, or a mixture."
_FEW_SETS = "The error bars rest on only {sets:.1f} Sobol sets. Let more stages count."
_FEW_SWEEPS = "The error bars rest on only {sets:.1f} sweeps of the proposal. Use more draws."
_INTEGRAND_REMEDY = (
    "If the integrand is unbounded, check that its integral exists. Use a proposal that draws more "
    "where it is large, or has heavier tails."
)


class Diagnosis(NamedTuple):
    """The Pareto k̂ of the settled stages, and the findings."""

    pareto_k: Array
    findings: list[Finding]


class _Advice(NamedTuple):
    """What to try if the proposal does not fit, and the figures that the text quotes."""

    text: str
    figures: dict[str, Array]


def diagnose(
    record: Record,
    args: Partition | None,
    nan_share: Array | None = None,
    remedy: str = _REMEDY,
    is_constant: Any = np.False_,
) -> Diagnosis:
    """Run every check. ``nan_share`` replaces the share of the settled draws that were NaN.

    ``remedy`` is the advice for a proposal that does not fit. It may quote the heaviest draw as
    ``point``, and the ``coordinate`` along which that lies farthest out. Coordinates that are meant
    to be constant are blamed for nothing.
    """
    setup, settled = record.setup, record.settled
    if nan_share is None:
        nans = jnp.where(record.is_settled, record.sums.get()[1], 0)
        nan_share = divide(nans.sum(), settled.mass.count)
    judged = settled.judged(setup.by_integrand)
    advice = _advice(record, remedy, is_constant)
    shape, tails = _tails(record, advice)
    # Neither another start nor on_nan helps a function that gives nothing but NaN.
    is_void = (judged.ess[0] == 0) & (record.faults.counts[0] >= record.weighted.mass.count / 2)
    symptoms = [
        *record.faults.findings(setup.on_nan, nan_share, setup.nan_source),
        *_precision(record, judged, is_constant),
        *_sample_size(record, judged, advice),
    ]
    findings = [
        *only_nan(is_void, setup.nan_source, () if args is None else args.join()),
        *(finding.unless(is_void) for finding in symptoms),
        *tails,
        *_agreement(record, judged),
    ]
    if setup.is_adaptive and len(setup.plan.sizes) >= 4:
        findings.append(_runaway(record, ~is_reliable(findings)))
    if record.abandoned is not None:
        # A light draw may lie beside a heavy mode, but an integral loses only about what was seen.
        stderr = judged.log_estimate(few_units=setup.few_units).stderr
        losses = record.abandoned.findings(_SIGMAS * stderr if setup.by_integrand else 0)
        # A proposal that never fitted has not abandoned anything.
        findings += [finding.unless(~is_reliable(symptoms)) for finding in losses]
    if record.updates is not None:
        findings.append(
            Finding(
                record.updates[1] > 0,
                "The adaptation's update was rejected {rejected} times in {made}, because it was "
                "not finite or not positive definite. Use guard=True, or larger stages. A root "
                "must be a lower Cholesky factor.",
                fatal=False,
                rejected=record.updates[1],
                made=record.updates[0],
            )
        )
    return Diagnosis(shape, [*findings, *record.findings])


def _advice(record: Record, remedy: str, is_constant: Any) -> _Advice:
    if record.draws is None or record.setup.by_integrand:
        return _Advice(_REMEDY_WITHOUT_DRAWS, {})
    log_weights = record.column_log_weights(settled=True)
    points = record.draws.points.astype(log_weights.dtype)
    # The weights cannot give a scale here, since one draw may have them all.
    shares = normalize(jnp.where(log_weights > -jnp.inf, 0, log_weights))
    offsets = jnp.where(shares > 0, jnp.abs(points - matmul(points, shares)[:, None]), 0)
    heaviest = log_weights.argmax()
    reach = jnp.where(is_constant, 0, divide(offsets[:, heaviest], matmul(offsets, shares)))
    return _Advice(remedy, {"point": points[:, heaviest], "coordinate": reach.argmax()})


def _runaway(record: Record, has_failed: Array) -> Finding:
    """Names a coordinate along which the weighted draws of a failed run never stopped spreading."""
    points = record.entries.points
    spreads = jnp.sqrt(jnp.maximum(divide(points.scatter, points.squares[:, None]), 0))
    reach = spreads + jnp.abs(points.mean - points.mean[0])
    half = len(reach) // 2
    growth = divide(reach[half:].max(axis=0), reach[:half].max(axis=0))
    return Finding(
        has_failed & (growth.max() > _RUNAWAY_GROWTH),
        "The draws spread {growth:.2g} times as far along {coordinate} in the second half of the "
        "run. The target may be improper there, or need more stages.",
        coordinate=growth.argmax(),
        growth=growth.max(),
    )


def _precision(record: Record, judged: Average, is_constant: Any) -> list[Finding]:
    dtype = record.setup.dtype
    eps = np.finfo(dtype).eps
    remedy = (
        'Enable float64 with jax.config.update("jax_enable_x64", True), and give float64 inputs.'
        if dtype != jnp.float64
        else "Subtract a constant from it."
    )
    size = jnp.abs(finite_or_zero(judged.log_scale[0]))
    points = record.weighted.points
    spread = jnp.sqrt(divide(points.scatter, points.squares) * record.setup.plan.unit)
    blurred = eps * jnp.abs(points.mean) > COARSEST_ROUNDING * spread
    # Only independent draws show their spread here, and only if many of them have weight.
    has_many = divide(points.total**2, points.squares) > LEAST_ESS
    blurred &= (record.setup.plan.noise == "independent") & has_many & ~is_constant
    return [
        Finding(
            eps * size > COARSEST_ROUNDING,
            f"The precision of {dtype} is too coarse for a log-density of size {{size:.2g}}. "
            + remedy,
            size=size,
        ),
        coarse_coordinate(blurred, dtype),
    ]


def coarse_coordinate(blurred: Array, dtype: object) -> Finding:
    """The finding that rounding is not small beside a coordinate's spread."""
    return Finding(
        blurred.any(),
        f"The precision of {dtype} is too coarse for {{coordinate}}, whose spread is tiny beside "
        "its size. Centre it, or enable float64.",
        coordinate=blurred.argmax(),
    )


def _sample_size(record: Record, judged: Average, advice: _Advice) -> list[Finding]:
    def is_small(weights: Average) -> Array:
        return too_few(weights.ess[0], weights.count / 2)

    weighted = record.weighted.judged(record.setup.by_integrand)
    # The verdict on an event is about its probability, which comes from the settled stages.
    weighted = judged if record.setup.has_score else weighted
    empty = weighted.ess[0] == 0
    subject = "weight times integrand" if record.setup.by_integrand else "weight"
    findings = [
        Finding(
            empty,
            f"Every {subject} is zero: no draw met the support. Start nearer to it, or wider.",
        ),
        Finding(
            jnp.isnan(weighted.ess[0]) & ~jnp.isnan(judged.ess[0]),
            "The method's weighting gives weights that are not numbers. A log_alpha must not be "
            "NaN, and a ratio must be positive: it is not a logarithm.",
        ),
        few_draws(
            ~empty & (is_small(judged) | is_small(weighted)),
            jnp.minimum(judged.ess[0], weighted.ess[0]),
            advice.text,
            **advice.figures,
        ),
    ]
    if record.setup.few_units:
        parts = record.weighted.mass.tally, judged.tally
        sets = jnp.min(jnp.stack([divide(part.total**2, part.squares) for part in parts]))
        are_few = ~empty & (sets < _LEAST_SETS)
        if record.setup.plan.noise == "sobol":
            findings.append(Finding(are_few, _FEW_SETS, sets=sets))
        else:
            findings.append(Finding(are_few, _FEW_SWEEPS, sets=sets))
    sizes = record.settled.absolute
    if sizes is not None and not record.setup.by_integrand:
        findings.append(
            Finding(
                ~is_small(judged) & is_small(sizes),
                "Only {ess:.1f} effective draws fall where the integrand matters. Use more draws, "
                'or adapt with aim="integrand".',
                ess=sizes.ess[0],
            )
        )
    return findings


def _tails(record: Record, advice: _Advice) -> tuple[Array, list[Finding]]:
    """Fit the tails of the weights, of weight times integrand, and of weight times distance.

    The warnings quote no k̂, since a printout has that of the first.
    """
    setup = record.setup
    tails = []
    if not setup.by_integrand and record.draws is None:
        fit = record.fit_maxima(0)
        tails.append(("the weights", fit.shape, fit.is_heavy, advice.text))
    if not setup.by_integrand and record.draws is not None:
        fits = record.allowed_tails or record.fit_tails()
        heavy = fits.is_beyond_allowance if record.allowed_tails else fits.is_heavy
        tails.append(("the weights", fits.shape[0], heavy[0], advice.text))
        # If no weight stands out, this tail is the target's own, and each mean allows for it.
        is_missed = heavy[1] & ~heavy[0] & fits.matters[0]
        tails.append(("the weighted draws", fits.shape[1], is_missed, advice.text))
    if setup.output is not None:
        fit = record.fit_maxima(1)
        tails.append(("the weighted integrand", fit.shape, fit.is_heavy, _INTEGRAND_REMEDY))
    findings = [
        Finding(
            heavy,
            f"The tail of {name} is heavy, so the variance may be infinite and the error bars too "
            f"small. {remedy}",
            **advice.figures,
        )
        for name, _, heavy, remedy in tails
    ]
    return tails[0][1], findings


def _agreement(record: Record, judged: Average) -> list[Finding]:
    setup = record.setup
    if len(setup.plan.sizes) == 1:
        return []
    stages = Stages.of(record.entries.judged(setup.by_integrand), setup.plan.groups)
    size = stages.size
    if setup.plan.groups is not None:
        size = jax.ops.segment_sum(size, setup.plan.groups, len(size))[setup.plan.groups]
    log_mean = judged.log_scale[0] + jnp.log(judged.absolute[0] / judged.count)
    ratio = jnp.exp(jnp.minimum(stages.log_z - log_mean, 30))
    pooled = divide(judged.count, judged.ess[0]) - 1
    # A stage's own variance is too small exactly when it has missed mass, so it gets a floor.
    variance = (
        jnp.maximum(ratio**2 * stages.relative_variance, pooled) / size + pooled / judged.count
    )
    rounding = 64 * np.finfo(setup.dtype).eps * (1 + jnp.abs(log_mean))
    sigmas = (ratio - 1) / jnp.sqrt(jnp.maximum(variance, 0) + rounding**2)
    # A poor early stage is expected to find too little, but never too much.
    sigmas = jnp.where(size > 0, jnp.where(record.is_settled, jnp.abs(sigmas), sigmas), 0)
    limit = _SIGMAS + math.log10(len(size)) / 2
    worst = jnp.nan_to_num(sigmas).argmax()
    findings = [
        Finding(
            sigmas[worst] > limit,
            "The stages disagree: stage {stage} found {ratio:.3g} times the mass of the settled "
            "stages, so the proposal lost a mode or had not settled. Use a mixture or more stages.",
            stage=worst + 1,
            ratio=ratio[worst],
        )
    ]
    if setup.is_adaptive and not setup.by_integrand:
        mean, check = record.mean(), record.ratio(record.settled.points)
        gaps = jnp.nan_to_num(
            jnp.abs(mean.value - check.value) / jnp.hypot(mean.stderr, check.stderr)
        )
        findings.append(
            Finding(
                gaps.max() > _SIGMAS,
                "The weighting of the stages moves the mean of {coordinate} by {gap:.1f} standard "
                "errors from that of the settled stages, so it is biased here. Use larger stages, "
                "or DiscardEarly.",
                coordinate=gaps.argmax(),
                gap=gaps.max(),
            )
        )
    return findings
