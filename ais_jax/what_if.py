"""What one sample says about other targets and other proposals (Trotter and Tukey, 1956).

The draws lie along the first axis of every argument, so m alternatives are the columns of an
``(n, m)`` array. They become the first axis of the results. A vector is one alternative.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._inputs import as_finite, float_dtype
from ais_jax._pytree import Pytree, is_traced
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.kernels import tails, weights
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, safe_sqrt
from ais_jax.toolkit import _arrays, _means, _terms

__all__ = ["Reweighted", "reweight", "tilt", "variance"]

T = TypeVar("T")

_MOST_NAMED = 8


class Reweighted(Pytree):
    """One sample's answers for m targets. Every array has a leading axis of length m.

    Attributes:
        estimate: The mean of f under each target, or the integral if not self-normalised.
        log_z: The log of each target's normalising constant.
        ess: The effective sample size of the weights.
        pareto_k: The shape of their tail.
        too_few: Whether the estimate rests on fewer than 100 effective draws.
        heavy_tail: Whether the terms of the estimate have a heavy tail.
    """

    estimate: Estimate
    log_z: Estimate
    ess: Array
    pareto_k: Array
    too_few: Array
    heavy_tail: Array

    @property
    def reliable(self) -> Array:
        """The verdict on each estimate. No sample reveals mass where it has no draws."""
        return ~(self.too_few | self.heavy_tail | self._not_finite)

    @property
    def _not_finite(self) -> Array:
        finite = jnp.isfinite(self.estimate.value)
        return ~finite.reshape(*self.ess.shape, -1).all(axis=-1)

    @property
    def warnings(self) -> list[str]:
        """A sentence for each kind of trouble, which names the targets that have it."""
        broken = np.asarray(self._not_finite)
        findings = {
            "is not finite. Look for NaN in the inputs, or normalise the target.": broken,
            f"rests on fewer than {LEAST_ESS} effective draws. Use more draws, or a proposal "
            "nearer the target.": np.asarray(self.too_few) & ~broken,
            "has terms with a heavy tail, so its error bar is likely too small. Use a proposal "
            "with heavier tails.": np.asarray(self.heavy_tail) & ~broken,
        }
        return [f"The estimate{_name(at)} {text}" for text, at in findings.items() if at.any()]

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.ess, Array | np.ndarray):
            return super().__repr__()
        shown = {"ess": self.ess, "pareto_k": self.pareto_k, "reliable": self.reliable}
        lines = [
            f"{name}: {np.array2string(np.asarray(x), precision=2, suppress_small=True)}"
            for name, x in shown.items()
        ]
        return "\n".join([repr(self.estimate), *lines, *self.warnings])


def _name(flagged: np.ndarray[Any, Any]) -> str:
    if flagged.ndim == 0:
        return ""
    found = np.flatnonzero(flagged)
    if flagged.ndim > 1 or len(found) > _MOST_NAMED:
        return f" in {len(found)} of {flagged.size} cases"
    return f" for target{'s' * (len(found) > 1)} {', '.join(map(str, found))}"


def reweight(
    values: Any, log_targets: Any, log_proposal: Any, *, self_normalized: bool = True
) -> Reweighted:
    """The mean of f under each of m targets, from one sample.

    Args:
        values: f at the draws, of shape ``(n,)`` or ``(n, k)``.
        log_targets: Each target's log-density at the draws, of shape ``(n, m)`` or ``(n,)``.
        log_proposal: The log-density that made the draws, of shape ``(n,)``.
        self_normalized: If false, use the basic estimator, which needs normalised densities and
            is the better one for a rare event.
    """
    values, log_targets, log_proposal = _as_sample(values, log_targets, log_proposal, many=True)
    result: Reweighted = _reweight(values, log_targets, log_proposal, self_normalized)
    if _arrays.has_nan(result.estimate.value):
        _check_sample(values, "log_targets", log_targets, log_proposal)
    return result


def tilt(values: Any, features: Any, tilts: Any, log_weights: Any = None) -> Reweighted:
    """The mean of f under ``p(x)·exp(θ·T(x))``, self-normalised, for each θ.

    For a normalised p, the result's ``log_z`` is the cumulant function ``log E exp(θ·T)``.

    Args:
        values: f at the draws, of shape ``(n,)`` or ``(n, k)``.
        features: T at the draws, of shape ``(n,)`` or ``(n, r)``.
        tilts: One θ of the shape of one draw's features, or m of them along a first axis.
        log_weights: ``log(p/q)``, if the draws are not from p.
    """
    dtype = float_dtype(values, features, log_weights)
    values = _arrays.as_draws(values, "values", dtype, (1, 2))
    features = _arrays.as_draws(features, "features", dtype, (1, 2), len(values))
    log_weights = np.zeros(len(values), dtype) if log_weights is None else log_weights
    log_weights = _arrays.as_draws(log_weights, "log_weights", dtype, length=len(values))
    tilts, one = as_finite(tilts, "tilts", dtype), features.shape[1:]
    if one not in (tilts.shape, tilts.shape[1:]):
        raise ValueError(
            f"tilts must have shape {one}, like one draw's features, or one more axis in front; "
            f"got {tilts.shape}."
        )
    result: Reweighted = _tilt(values, features, tilts, log_weights)
    if _arrays.has_nan(result.estimate.value):
        _arrays.check_logs(log_weights=log_weights)
        _arrays.check_values(log_weights, values=values, features=features)
    return result


def variance(
    values: Any,
    log_target: Any,
    log_proposal: Any,
    log_candidates: Any,
    *,
    self_normalized: bool,
    relative: bool = False,
) -> Estimate:
    """The variance per draw that the estimate would have under each candidate proposal q′.

    It is ``mean[(fp)² / (q·q′)] − μ̂²``, and at least 0. It is infinite if q′ is zero at a draw
    that counts. A candidate with much lighter tails than q is predicted poorly.

    Args:
        values: f at the draws, of shape ``(n,)`` or ``(n, k)``.
        log_target: log p, of shape ``(n,)``.
        log_proposal: log q, the normalised density that made the draws.
        log_candidates: Each normalised log q′, of shape ``(n, m)`` or ``(n,)``.
        self_normalized: Which estimator to predict for. If true, the variance is
            ``∫ p²(f − μ)² / q′``, as suits the default of :func:`reweight`.
        relative: Divide by μ̂². The variance of a tiny integral underflows, and this does not.
    """
    sample = values, log_target, log_proposal = _as_sample(values, log_target, log_proposal)
    candidates = _arrays.as_draws(
        log_candidates, "log_candidates", values.dtype, (1, 2), len(values)
    )
    result: Estimate = _variance(*sample, candidates, self_normalized, relative)
    if _arrays.has_nan(result.value):
        _check_sample(values, "log_target", log_target, log_proposal)
        _arrays.check_logs(log_candidates=candidates)
    return result


def _as_sample(
    values: Any, log_target: Any, log_proposal: Any, many: bool = False
) -> tuple[Array, Array, Array]:
    dtype = float_dtype(values, log_target, log_proposal)
    values = _arrays.as_draws(values, "values", dtype, (1, 2))
    name, ranks = ("log_targets", (1, 2)) if many else ("log_target", (1,))
    return (
        values,
        _arrays.as_draws(log_target, name, dtype, ranks, len(values)),
        _arrays.as_draws(log_proposal, "log_proposal", dtype, length=len(values)),
    )


def _check_sample(values: Array, name: str, log_target: Array, log_proposal: Array) -> None:
    _arrays.check_logs(**{name: log_target}, log_proposal=log_proposal)
    largest = np.asarray(log_target).reshape(len(values), -1).max(axis=1)
    impossible = np.isneginf(log_proposal) & ~np.isneginf(largest)
    _arrays.refuse(impossible, "log_proposal is -inf, although it made the draws,")
    _arrays.check_values(largest, values=values)


def _for_each(answer: Callable[[Array], T], alternatives: Array, many: bool) -> T:
    """One alternative at a time, so that the working memory does not grow with their number."""
    answers: T = lax.map(answer, alternatives) if many else answer(alternatives)
    return answers


def _log_weights(log_target: Array, log_proposal: Array) -> Array:
    return weights.log_weights(log_target, jnp.where(log_proposal < jnp.inf, log_proposal, jnp.nan))


@compiled(static=3)
def _reweight(values: Array, log_targets: Array, log_proposal: Array, ratio: bool) -> Reweighted:
    return _for_each(
        lambda log_target: _judge(values, _log_weights(log_target, log_proposal), ratio),
        log_targets.T,
        log_targets.ndim == 2,
    )


@compiled()
def _tilt(values: Array, features: Array, tilts: Array, log_weights: Array) -> Reweighted:
    rows = _terms.as_rows(features, log_weights)
    rows = jnp.where(jnp.isfinite(rows), rows, jnp.nan)
    return _for_each(
        lambda theta: _judge(values, log_weights + matmul(theta.ravel(), rows), True),
        tilts,
        tilts.ndim == features.ndim,
    )


def _judge(values: Array, log_weights: Array, ratio: bool) -> Reweighted:
    estimate = (_means.self_normalized if ratio else _means.importance)(values, log_weights)
    log_z = _means.log_z(log_weights)
    rows, mean, logs = lax.stop_gradient(
        (_terms.as_rows(values, log_weights), estimate.value.reshape(-1, 1), log_weights)
    )
    # A ratio's error is made of the terms (f − μ)·w, and of the weights themselves.
    if ratio:
        rows = jnp.where(jnp.ptp(rows, axis=1, keepdims=True) > 0, rows - mean, rows)
    judged = jnp.concatenate([logs[None], jnp.log(jnp.abs(rows)) + logs[None]])
    sizes = weights.ess(judged)
    fits = lax.map(lambda row: TailFit.of(row, tails.usual_tail_size(len(row))), judged)
    first = 0 if ratio else 1
    too_few = (sizes[first:] < LEAST_ESS).any()
    return Reweighted(
        estimate, log_z, sizes[0], fits.shape[0], too_few, fits.is_heavy[first:].any()
    )


@compiled(static=(4, 5))
def _variance(
    values: Array,
    log_target: Array,
    log_proposal: Array,
    log_candidates: Array,
    ratio: bool,
    relative: bool,
) -> Estimate:
    logs = _log_weights(log_target, log_proposal)

    def predict(log_candidate: Array) -> Estimate:
        return predict_variance(values, logs, log_proposal, log_candidate, ratio, relative)

    return _for_each(predict, log_candidates.T, log_candidates.ndim == 2)


def predict_variance(
    values: Array,
    log_weights: Array,
    log_proposal: Array,
    log_candidate: Array,
    self_normalized: bool,
    relative: bool,
) -> Estimate:
    """The variance per draw under one candidate, with the delta method's error for it."""
    rows = _terms.as_rows(values, log_weights)
    weights, count = _terms.mean_one_weights(log_weights), len(values)
    terms, units = (
        _terms.rescale(rows * weights)
        if self_normalized
        else _terms.weighted_rows(rows, log_weights)
    )
    mean = terms.mean(axis=1, keepdims=True)
    errors = terms - mean * weights if self_normalized else terms

    uncovered = jnp.isneginf(log_candidate)
    log_ratio = jnp.where(uncovered, -jnp.inf, log_proposal - log_candidate)
    log_ratio = jnp.where(log_candidate < jnp.inf, log_ratio, jnp.nan)
    # The second moment is huge for a poor candidate, so it has a unit of its own.
    squares, square_units = _terms.weighted_rows(errors**2, log_ratio)
    unit = square_units.restore(jnp.ones_like(units.size))[:, None]
    moment = squares.mean(axis=1, keepdims=True)

    # Each draw has an influence through the moment, and through the estimated mean.
    if self_normalized:
        slopes, slope_units = _terms.weighted_rows(errors * weights, log_ratio)
        slope = slope_units.restore(slopes.mean(axis=1))[:, None] / unit
        variance, influence = moment, squares - 2 * moment * weights - 2 * slope * errors
    else:
        variance, influence = moment - mean**2 / unit, squares - 2 * mean * terms / unit
    if relative:
        influence -= 2 * variance * divide(errors, mean)
    spread = safe_sqrt(influence.var(axis=1) / float(max(count - 1, 1)))

    missed = jnp.any((errors != 0) & uncovered[None], axis=1)
    infinite = missed | (units.size == 0) | (count == 1) | jnp.isinf(unit[:, 0])
    broken = jnp.isnan(mean + moment)[:, 0]

    def report(scaled: Array, least: Array | float) -> Array:
        scaled = scaled * unit[:, 0]
        given = scaled / mean[:, 0] ** 2 if relative else units.restore(units.restore(scaled))
        given = jnp.where(infinite, jnp.inf, jnp.maximum(given, least))
        return jnp.where(broken, jnp.nan, given).reshape(values.shape[1:])

    return Estimate(report(variance[:, 0], 0.0), report(spread, float(np.finfo(mean.dtype).tiny)))
