"""Multiple importance sampling: one estimate from the draws of J proposals.

``log_target`` is log p at the n draws, and ``log_probs``, of shape ``(n, J)``, holds every
component's normalised log-density at every draw. Say how the draws were made with one of:

- ``labels``: the component of each draw. The counts are taken as fixed, which gives the smaller,
  stratified error bar.
- ``shares``: the weights of the mixture, if each draw chose its component at random.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import (
    as_choice,
    as_number,
    as_positive,
    as_probabilities,
    float_dtype,
    require,
)
from ais_jax._pytree import is_traced
from ais_jax.estimation import optimal_weights as solver
from ais_jax.estimation.estimate import Estimate
from ais_jax.toolkit import _arrays, _heuristics, _means, _terms
from ais_jax.toolkit._heuristics import Sample
from ais_jax.toolkit._strata import allocate, component_log_probs, defensive, draw_stratified
from ais_jax.toolkit.control_variates import warn_if_far

__all__ = [
    "allocate",
    "component_log_probs",
    "control_variates",
    "defensive",
    "draw_stratified",
    "estimate",
    "log_weights",
    "optimal_weights",
]

Heuristic = str | float | Callable[[Array], Array]
_NAMED = {"balance": "balance", "power": 2.0, "maximum": "maximum", "component": "component"}


def log_weights(
    log_target: Any,
    log_probs: Any,
    labels: Any = None,
    *,
    shares: Any = None,
    heuristic: Heuristic = "balance",
) -> Array:
    """The log of ``ω_j·p / (α_j·q_j)`` for a draw from component j, whose share is α_j.

    The mean of f times these weights is unbiased for any partition of unity ω that is zero
    where its component is (Veach and Guibas, 1995).

    Args:
        log_target: Shape ``(n,)``.
        log_probs: Shape ``(n, J)``.
        labels: Each draw's component. Every heuristic but the balance needs them.
        shares: The mixture's weights, in place of ``labels``.
        heuristic: ``"balance"`` has ``ω ∝ αq``, and gives the deterministic mixture weights
            ``p / Σαq``. ``"power"`` has ``ω ∝ (αq)²``, and a number is another exponent.
            ``"maximum"`` gives all to the largest αq. ``"component"`` gives ``p / q_j``, which
            is unbiased only if every component covers ``f·p``. A function takes the J values of
            ``log(αq)`` at one draw and returns J shares, which are scaled to sum to one.
    """
    sample = _as_sample(log_target, log_probs, labels, shares)
    result: Array = _heuristics.log_weights(sample, *_as_heuristic(heuristic, sample))
    _explain_nan(result, sample)
    return result


def estimate(
    values: Any,
    log_target: Any,
    log_probs: Any,
    labels: Any = None,
    *,
    shares: Any = None,
    heuristic: Heuristic = "balance",
) -> Estimate:
    """The estimate ``Σ f·w / n`` of ``∫ f·p``, with the weights of :func:`log_weights`.

    With ``labels`` the variance is ``Σ n_j s_j² / n²``, where s_j² is the variance of the terms
    from component j. It is infinite if a component has exactly one draw.
    """
    sample = _as_sample(log_target, log_probs, labels, shares, values)
    values = _as_values(values, sample)
    result, logs = _heuristics.estimate(values, sample, *_as_heuristic(heuristic, sample))
    _explain_nan(result.value, sample, values)
    return _means.with_tail_checked(result, values, logs, is_ratio=False)


def control_variates(
    values: Any, log_target: Any, log_probs: Any, labels: Any = None, *, shares: Any = None
) -> Estimate:
    """The intercept of the regression of ``fp/q_α`` on ``q_j/q_α − 1`` (Owen and Zhou, 2000).

    Its asymptotic variance is at most ``min_j σ_j² / (n·α_j)``: no worse than the best
    component's own draws alone, and zero if a component is proportional to ``f·p``.
    """
    sample = _as_sample(log_target, log_probs, labels, shares, values)
    values = _as_values(values, sample)
    result: Estimate
    result, sigmas = _heuristics.control_variates(values, sample)
    _explain_nan(result.value, sample, values)
    warn_if_far(sigmas, "q_{index}/q_α averages {sigmas:.3g} standard errors from 1")
    return result


def optimal_weights(
    values: Any,
    log_target: Any,
    log_probs: Any,
    log_pilot: Any,
    *,
    floor: Any = None,
    control_variates: bool = True,
) -> Array:
    """The mixture weights that a pilot sample predicts to give the least variance.

    This is the convex problem of He and Owen (2014). Use the weights for a fresh sample.

    Args:
        values: f at the pilot's draws. With k columns, the sum of the variances is minimised.
        log_target: log p, which need not be normalised.
        log_probs: The candidates' log-densities, of shape ``(n, J)``.
        log_pilot: The log-density that made the draws, such as the candidates' equal mixture.
        floor: The least weight, at most 1/J. The default, 0.1/J, costs at most 11% in variance
            with control variates.
        control_variates: Optimise for :func:`control_variates`, or else for :func:`estimate`.
    """
    dtype = float_dtype(values, log_target, log_probs, log_pilot)
    values = _arrays.as_draws(values, "values", dtype, (1, 2))
    log_target = _arrays.as_draws(log_target, "log_target", dtype, length=len(values))
    log_probs = _arrays.as_draws(log_probs, "log_probs", dtype, (2,), len(values))
    log_pilot = _arrays.as_draws(log_pilot, "log_pilot", dtype, length=len(values))
    count = log_probs.shape[1]
    floor = as_number(0.1 / count if floor is None else floor, "floor", dtype, as_positive)
    floor = require(floor, lambda x: x <= 1 / count, f"floor must be at most 1/{count}")
    result: Array = _optimal(values, log_target, log_probs, log_pilot, floor, control_variates)
    if _arrays.has_nan(result):
        _arrays.check_logs(log_target=log_target, log_probs=log_probs, log_pilot=log_pilot)
        _arrays.check_values(log_target, values=values)
        _arrays.refuse(np.isneginf(log_pilot), "log_pilot is -inf, although it made the draws,")
        counts = np.asarray(_terms.as_rows(values, log_target)).any(axis=0)
        _arrays.refuse(counts & np.isneginf(log_probs).all(axis=1), "no component covers f·p")
        raise ValueError("values or the target is zero at every draw: use a better pilot.")
    return result


@compiled(static=5)
def _optimal(
    values: Array, log_target: Array, log_probs: Array, log_pilot: Array, floor: Array, free: bool
) -> Array:
    rows = _terms.as_rows(values, log_target)
    weights = solver.optimal_weights(rows, log_target, log_probs.T, log_pilot, floor, free)
    return jnp.where(jnp.any(rows != 0) & jnp.isfinite(log_pilot).all(), weights, jnp.nan)


def _as_sample(log_target: Any, log_probs: Any, labels: Any, shares: Any, *others: Any) -> Sample:
    dtype = float_dtype(log_target, log_probs, others)
    log_target = _arrays.as_draws(log_target, "log_target", dtype)
    log_probs = _arrays.as_draws(log_probs, "log_probs", dtype, (2,), len(log_target))
    if (labels is None) == (shares is None):
        raise TypeError("Give either labels or shares, to say how the draws were made.")
    if labels is None:
        if (shares := as_probabilities(shares, "shares", dtype)).shape != log_probs.shape[1:]:
            raise ValueError(
                f"shares must have length {log_probs.shape[1]}, one for each column of "
                f"log_probs; got shape {shares.shape}."
            )
        return Sample(log_target, log_probs, None, shares)
    labels = labels if isinstance(labels, Array) else np.asarray(labels)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"labels must be integers; got {labels.dtype}. Are these the shares?")
    if labels.shape != log_target.shape:
        raise ValueError(f"labels must have shape {log_target.shape}; got {labels.shape}.")
    return Sample(log_target, log_probs, labels, None)


def _as_values(values: Any, sample: Sample) -> Array:
    like = sample.log_target
    return _arrays.as_draws(values, "values", like.dtype, (1, 2), len(like))


def _as_heuristic(heuristic: Any, sample: Sample) -> tuple[Any, Array | None]:
    """The rule, which is compiled in, and its exponent, which is not."""
    if isinstance(heuristic, str):
        heuristic = _NAMED[as_choice(heuristic, "heuristic", _NAMED)]
    if sample.labels is None and not (isinstance(heuristic, str) and heuristic == "balance"):
        raise ValueError("heuristic must be 'balance' unless labels are given.")
    if isinstance(heuristic, str) or callable(heuristic):
        return heuristic, None
    if (exponent := as_positive(heuristic, "heuristic", sample.log_probs.dtype)).ndim:
        raise ValueError(f"heuristic must be one exponent; got shape {exponent.shape}.")
    return "power", exponent


def _explain_nan(result: Array, sample: Sample, values: Array | None = None) -> None:
    if is_traced(sample) or not _arrays.has_nan(result):
        return
    _arrays.check_logs(log_target=sample.log_target, log_probs=sample.log_probs)
    log_probs = np.asarray(sample.log_probs)
    if sample.labels is None:
        made = log_probs[:, np.asarray(sample.shares) > 0].max(axis=1)
    else:
        labels, count = np.asarray(sample.labels), log_probs.shape[1]
        _arrays.refuse((labels < 0) | (labels >= count), f"labels is outside 0 to {count - 1}")
        made = log_probs[np.arange(len(labels)), labels]
    impossible = np.isneginf(made) & ~np.isneginf(sample.log_target)
    _arrays.refuse(impossible, "log_probs is -inf for the component that made the draw")
    if values is not None:
        _arrays.check_values(sample.log_target, values=values)
    raise ValueError("heuristic must return finite shares that are not negative or all zero.")
