"""The integral between equal limits, which is exactly zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import select
from ais_jax.engine.record import as_total
from ais_jax.estimation.estimate import Estimate
from ais_jax.solvers.integral.region import Region, gaps
from ais_jax.solvers.integral.result import Integral, IntegralHistory, as_given
from ais_jax.solvers.integral.space import Integrand
from ais_jax.solvers.integral.sums import ValueSummary


def nothing(integrand: Integrand) -> Integral:
    """The result without any evaluation. A black box is then taken to return one number."""

    def zeros(*shape: int, dtype: Any = integrand.dtype) -> Array:
        return jnp.asarray(np.zeros(shape, dtype))

    absent: Any = None
    count, output = integrand.rows, integrand.output
    rows = Estimate(zeros(count), zeros(count))
    stages, sizes = (
        as_given(Estimate(zeros(0, count), zeros(0, count)), output),
        zeros(0, dtype=int),
    )
    return Integral(
        _mean=absent,
        log_z=absent,
        ess=zeros(),
        num_evaluations=as_total(0),
        _proposal=None,
        _record=absent,
        _args=None,
        _layout=integrand.box.layout,
        chi2_per_dof=zeros(),
        _rows=rows,
        _answer=as_given(rows, output),
        _stages=IntegralHistory(sizes, sizes, zeros(0), stages, zeros(0, dtype=bool)),
        _pareto_k=zeros() - np.inf,
        _findings=[],
        _output=output,
    )


def zero_where_empty(result: Integral, region: Region, summary: ValueSummary) -> Integral:
    """For traced limits. If two are equal, the run has found the derivative in their difference."""
    is_equal = jnp.equal(*region.pairs.T) & region.is_constant
    is_empty = is_equal.any() & ~jnp.isnan(region.pairs).any()
    is_flat = (summary.moments.ess == 0) & ~summary.faults.counts.any()
    volume = jnp.where(is_equal, gaps(*region.pairs.T), 1).prod()
    volume = _with_slope_times(volume, jnp.where(is_empty & ~result.reliable & ~is_flat, np.nan, 1))

    def scaled(value: Array) -> Array:
        zero = volume * jnp.where(jnp.isfinite(value), value, 0)
        return jnp.where(is_empty, zero - lax.stop_gradient(zero), value)  # Never −0.

    def emptied(estimate: Estimate) -> Estimate:
        errors = estimate.stderr, estimate.covariance
        stderr, covariance = select(is_empty, jax.tree.map(jnp.zeros_like, errors), errors)
        value = jax.tree.map(scaled, estimate.value)
        return estimate.replace(value=value, stderr=stderr, covariance=covariance)

    return result.replace(
        _rows=emptied(result._rows),
        _answer=emptied(result._answer),
        _stages=result._stages.replace(integral=emptied(result._stages.integral)),
        _findings=[it.unless(is_empty) for it in result._verdict()],
        _census=None,
    )


@jax.custom_jvp
def _with_slope_times(value: Array, factor: Array) -> Array:
    """The value is exact whatever the verdict, but its derivative is the run's estimate."""
    return value


_with_slope_times.defjvps(lambda slope, _, __, factor: slope * factor.astype(slope.dtype), None)
