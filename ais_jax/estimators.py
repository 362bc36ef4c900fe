"""Estimates with error bars, from values and log-weights that were made anywhere.

``values`` holds f at n independent draws from a proposal q, with shape ``(n,)`` or ``(n, k)``,
and ``log_weights`` holds ``log(p/q)``. An estimate of a vector carries its ``covariance``.

A value beside a log-weight of −∞ is ignored, even if it is NaN. Any other NaN or infinity is a
``ValueError``, or gives NaN under ``jit``. The standard error is infinite when the sample cannot
tell it: when there is one draw, or when ``f·w`` is zero at every draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_finite, float_dtype
from ais_jax.estimation.estimate import Estimate
from ais_jax.toolkit import _arrays, _means
from ais_jax.toolkit.control_variates import control_variates, weight_control
from ais_jax.toolkit.rejection import Rejection, rejection

__all__ = [
    "Rejection",
    "control_variates",
    "importance",
    "log_z",
    "monte_carlo",
    "positivized",
    "rejection",
    "self_normalized",
    "self_normalized_bias",
    "weight_control",
]


def monte_carlo(values: Any) -> Estimate:
    """The plain mean ``Σf / n``, of draws from the target."""
    values = _arrays.as_draws(values, "values", float_dtype(values), (1, 2))
    estimate: Estimate = _means.monte_carlo(values)
    if _arrays.has_nan(estimate.value):
        _arrays.check_values(values=values)
    return _means.with_tail_checked(estimate, values, None, is_ratio=True)


def importance(values: Any, log_weights: Any) -> Estimate:
    """The basic estimate ``Σ f·w / n`` of ``∫ f·p`` (Kahn and Marshall, 1953).

    It is unbiased if q is normalised and covers ``f·p``. If p is not normalised, the result is
    not divided by its constant: see :func:`self_normalized` and :func:`log_z`.
    """
    return _weighted(_means.importance, values, log_weights)


def self_normalized(values: Any, log_weights: Any) -> Estimate:
    """``Σ w̄·f`` with ``w̄ = w / Σw``, for which neither density need be normalised.

    The variance is the delta method's ``Σ w̄²(f − μ̂)²`` (Geweke, 1989). That falls to zero as
    one draw takes all the weight, so below two effective draws the error is infinite.
    """
    return _weighted(_means.self_normalized, values, log_weights)


def self_normalized_bias(values: Any, log_weights: Any) -> Estimate:
    """The bias of :func:`self_normalized` at this n, to order 1/n: ``−Σ w̄²(f − μ̂)``."""
    return _weighted(_means.self_normalized_bias, values, log_weights)


def log_z(log_weights: Any) -> Estimate:
    """``log(Σw / n)``: the log of the target's normalising constant, however large or small."""
    log_weights = _arrays.as_draws(log_weights, "log_weights", float_dtype(log_weights))
    estimate: Estimate = _means.log_z(log_weights)
    if _arrays.has_nan(estimate.value):
        _arrays.check_logs(log_weights=log_weights)
    return estimate


def _weighted(core: Any, values: Any, log_weights: Any) -> Estimate:
    values, log_weights = _arrays.as_weighted(values, log_weights, float_dtype(values, log_weights))
    estimate: Estimate = core(values, log_weights)
    _arrays.check_weighted(estimate.value, values, log_weights)
    if core is _means.self_normalized_bias:
        return estimate
    is_ratio = core is _means.self_normalized
    return _means.with_tail_checked(estimate, values, log_weights, is_ratio=is_ratio)


def positivized(above: Any, below: Any = None, baseline: Any = 0.0) -> Estimate:
    """``E g + Ê(f − g)₊ − Ê(f − g)₋``, with an independent sample for each part.

    Each part has one sign, so each has a proposal of zero variance (Owen and Zhou, 2000).

    Args:
        above: The sample aimed at where f is above g. It is ``(values, log_weights)`` if g is a
            constant, and ``(values, log_weights, g_values)`` if g is a function. The weights are
            for normalised densities.
        below: The same for where f is below g. Leave it out if f never is: ``above`` then
            estimates the whole of ``f − g``.
        baseline: The constant, or the known mean of the function: one number, or k.
    """
    dtype = float_dtype(above, below)
    given = {"above": above} if below is None else {"above": above, "below": below}
    samples = {name: _as_sample(sample, name, dtype) for name, sample in given.items()}
    if len({(len(sample), sample[0].shape[1:]) for sample in samples.values()}) > 1:
        raise ValueError(
            "above and below must have values with the same number of columns, and g_values in "
            "both or in neither."
        )
    baseline, shape = as_finite(baseline, "baseline", dtype), samples["above"][0].shape[1:]
    if baseline.shape not in ((), shape):
        raise ValueError(f"baseline must be one number or of shape {shape}; got {baseline.shape}.")
    estimate: Estimate = _positivized(samples["above"], samples.get("below"), baseline)
    if _arrays.has_nan(estimate.value):
        for name, (values, log_weights, *function) in samples.items():
            _arrays.check_logs(**{f"{name}[1]": log_weights})
            named = zip((f"{name}[0]", f"{name}[2]"), (values, *function), strict=False)
            _arrays.check_values(log_weights, **dict(named))
    return estimate


def _as_sample(sample: Any, name: str, dtype: Any) -> tuple[Array, ...]:
    if not isinstance(sample, tuple | list) or len(sample) not in (2, 3):
        raise TypeError(f"{name} must be (values, log_weights) or (values, log_weights, g_values).")
    values = _arrays.as_draws(sample[0], f"{name}[0]", dtype, (1, 2))
    log_weights = _arrays.as_draws(sample[1], f"{name}[1]", dtype, length=len(values))
    if len(sample) == 2:
        return values, log_weights
    function = _arrays.as_draws(sample[2], f"{name}[2]", dtype, (1, 2))
    if function.shape != values.shape:
        raise ValueError(f"{name}[2] must have shape {values.shape}; got {function.shape}.")
    return values, log_weights, function


@compiled()
def _positivized(
    above: tuple[Array, ...], below: tuple[Array, ...] | None, baseline: Array
) -> Estimate:
    def part(sample: tuple[Array, ...], sign: int) -> Estimate:
        center = sample[2] if len(sample) == 3 else jnp.broadcast_to(baseline, sample[0].shape)
        excess = sign * (sample[0] - center)
        if below is not None:
            excess = jnp.where(jnp.isfinite(excess) & (excess < 0), 0, excess)
        estimate: Estimate = _means.importance(excess, sample[1])
        return estimate

    upper = part(above, 1)
    if below is None:
        return upper.replace(value=baseline + upper.value)
    lower = part(below, -1)
    return Estimate(
        baseline + upper.value - lower.value,
        jnp.hypot(upper.stderr, lower.stderr),
        jax.tree.map(jnp.add, upper.covariance, lower.covariance),
    )
