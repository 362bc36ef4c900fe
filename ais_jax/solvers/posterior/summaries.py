"""The spreads and quantiles of a posterior's weighted draws."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.tails import Divergence
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, normalize
from ais_jax.solvers.posterior import circular

if TYPE_CHECKING:
    from ais_jax.solvers.posterior.result import Posterior

# A value that is constant in exact arithmetic varies by up to this many roundings.
_ROUNDINGS = 8


def _points(run: "Posterior") -> Array:
    """The draws as columns, with each periodic coordinate unrolled about its mean."""
    assert run._record.draws is not None
    centre = run._record.weighted.points.mean
    return circular.unrolled(run._record.draws.points, centre, run._periods)


def weighted_offsets(run: "Posterior") -> tuple[Array, Array]:
    """The draws less their mean, zero where they have no weight, and the normalised weights."""
    assert run._record.draws is not None
    weights = normalize(run._record.draws.log_weights)
    offsets = _points(run) - run._record.weighted.points.mean[:, None]
    if run._is_fixed is not None:
        offsets = jnp.where(run._is_fixed[:, None], 0, offsets)
    return jnp.where(weights > 0, offsets, 0), weights


def variances(run: "Posterior") -> Array:
    """The weighted variance of each coordinate."""
    offsets, weights = weighted_offsets(run)
    return matmul(offsets * offsets, weights)


def cov(run: "Posterior") -> Array:
    """The weighted covariance matrix."""
    offsets, weights = weighted_offsets(run)
    return jnp.where(run.ess > 0, matmul(offsets * weights, offsets.T), jnp.nan)


@compiled(once=True)
def without_rows(cov: Array, diverges: Array) -> Array:
    """The matrix, with no figures for coordinates whose variance may not exist."""
    void = jnp.where(np.eye(cov.shape[-1], dtype=bool), jnp.inf, jnp.nan).astype(cov.dtype)
    return jnp.where(diverges[..., None] | diverges[..., None, :], void, cov)


def variance_sample(run: "Posterior") -> tuple[Array, Array]:
    """The squared offsets, in units of their mean."""
    assert run._record.draws is not None
    unit = jnp.sqrt(lax.stop_gradient(variances(run)))
    return divide(weighted_offsets(run)[0], unit[:, None]) ** 2, run._record.draws.log_weights


@compiled(once=True)
def for_std(run: "Posterior", relative: Divergence, means: Divergence | None) -> Divergence:
    """From relative variances to standard deviations, none of which exists without its mean."""
    unit = jnp.sqrt(lax.stop_gradient(run._each(variances)))
    diverges = relative.diverges if means is None else relative.diverges | means.diverges
    return Divergence(diverges, relative.unseen * unit / 2)


def std(run: "Posterior") -> Estimate:
    """Each standard deviation, with its error."""
    offsets, _ = weighted_offsets(run)
    # In units of itself, each variance stays within range when it is squared.
    unit = jnp.sqrt(lax.stop_gradient(variances(run)))
    variance = run._record.estimate_of(divide(offsets, unit[:, None]) ** 2, "expect")
    # The root of 0 would spoil the derivatives of the other coordinates.
    is_fixed = run._is_fixed
    root = jnp.sqrt(variance.value if is_fixed is None else variance.value + is_fixed)
    estimate = Estimate(unit * root, unit * variance.stderr / (2 * root), None, variance.df)
    if run._periods is not None:
        is_unknown = circular.has_no_direction(run._record, run._periods)
        estimate = estimate.replace(stderr=jnp.where(is_unknown, jnp.inf, estimate.stderr))
    if run._sampled is not None:
        estimate = with_rounding(
            estimate, run._record.weighted.points.mean, constant_coordinates(run)
        )
    if is_fixed is not None:
        estimate = pinned(estimate, is_fixed, 0)
    return shaped(estimate, run._layout)


@compiled()
def quantile(run: "Posterior", levels: Array) -> Any:
    """The draws at which the cumulative weights reach these levels."""
    assert run._record.draws is not None
    weights = normalize(run._record.draws.log_weights)

    def of_coordinate(values: Array) -> Array:
        values, shares = lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
        totals = jnp.cumsum(shares)
        places = jnp.searchsorted(totals, levels.astype(totals.dtype) * totals[-1])
        return jnp.where(
            totals[-1] > 0, values[jnp.minimum(places, jnp.sum(weights > 0) - 1)], jnp.nan
        )

    return run._layout.unflatten(jnp.moveaxis(lax.map(of_coordinate, _points(run)), 0, -1))


def pinned(estimate: Estimate, is_fixed: Array, values: Any) -> Estimate:
    """What is fixed is known exactly."""
    return estimate.replace(
        value=jnp.where(is_fixed, values, estimate.value),
        stderr=jnp.where(is_fixed, 0, estimate.stderr),
    )


def constant_coordinates(run: "Posterior") -> Array:
    """Whether a coordinate is the same at every weighted draw, up to rounding."""
    assert run._record.draws is not None
    points, counts = run._record.draws.points, normalize(run._record.draws.log_weights) > 0
    high = points.max(axis=1, where=counts, initial=-jnp.inf)
    low = points.min(axis=1, where=counts, initial=jnp.inf)
    rounding: Array = _ROUNDINGS * np.finfo(points.dtype).eps * jnp.abs(high)
    return jnp.isfinite(rounding) & jnp.less_equal(high - low, rounding)


def with_rounding(estimate: Estimate, size: Array, is_constant: Array) -> Estimate:
    """All the error of a constant coordinate is rounding."""
    rounding = _ROUNDINGS * np.finfo(size.dtype).eps * jnp.abs(size)
    return estimate.replace(
        value=jnp.where(is_constant, jnp.nan_to_num(estimate.value), estimate.value),
        stderr=jnp.where(is_constant, rounding, estimate.stderr),
    )
