"""The result of ``sample``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_reals, require
from ais_jax._layout import Layout
from ais_jax.engine import report, steps
from ais_jax.engine.diagnosis import Diagnosis, coarse_coordinate, diagnose
from ais_jax.engine.method import Method
from ais_jax.engine.result import Result, finish, shaped
from ais_jax.engine.target import Values, check_log_density
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, finite_or_zero, normalize

_TAIL_REMEDY = (
    "Reparameterise (a non-centred form straightens a funnel), raise the budget, or use NUTS."
)


class Posterior(Result):
    """A ``Result`` with summaries. Parameters keep the shape and names of ``init``.

    ``draws``, ``ess`` and ``history`` describe the final sample, with one stage for each Sobol set.
    ``proposal`` lives in the unbounded space.
    """

    _findings: list[Finding]
    _nan_share: Array

    @property
    def std(self) -> Estimate:
        """The standard deviation of each parameter."""
        estimate: Estimate = self._once(_std)
        return estimate

    @property
    def cov(self) -> Array:
        """The covariance matrix of the flattened parameters, in the order of :attr:`names`."""
        matrix: Array = self._once(_cov)
        return matrix

    @property
    def names(self) -> list[str]:
        """The name of each coordinate."""
        return self._layout.names()

    def quantile(self, q: Any) -> Any:
        """Weighted quantiles of each parameter. The axes of ``q`` come before the parameter's."""
        levels = require(as_reals(q, "q"), lambda x: (x >= 0) & (x <= 1), "q must lie in [0, 1]")
        return self._each(lambda run: _quantile(run, levels))

    def summary(self) -> str:
        """A table of means, standard deviations and quantiles, with the verdict."""
        rows = report.Table("sd", "5%", "50%", "95%")
        quantiles = self.quantile(np.array([0.05, 0.5, 0.95]))
        columns = [
            jax.tree.map(lambda x, k=k: np.take(np.asarray(x), k, axis=self.ess.ndim), quantiles)
            for k in range(3)
        ]
        rows.add(self.names, self.mean, self._layout, self.std.value, *columns)
        rows.add(["log Z"], self.log_z, Layout.of(0.0))
        return report.describe(self, rows)

    def reweight(self, log_ratio: Callable[..., Any]) -> "Posterior":
        """The posterior under another prior, from the same draws and with its own verdict.

        ``log_ratio(x)`` is the new log-density less the old. It must be −∞ or finite wherever the
        old density is positive, and it cannot add mass where the old one has none.
        """

        def of_run(run: Posterior) -> Posterior:
            values, output = run._evaluate(log_ratio, "log_ratio")
            check_log_density(output, "log_ratio")
            changed: Posterior = _reweight(run, values[0])
            return changed

        return self._each(of_run)

    def _diagnose(self) -> Diagnosis:
        shape, findings = diagnose(self._record, self._nan_share, _TAIL_REMEDY)
        dtype = self._record.setup.dtype
        mean, spread = self._record.weighted.points.mean, jnp.sqrt(_variances(self))
        blurred = (jnp.finfo(dtype).eps * jnp.abs(mean) > 0.02 * spread) & (self.ess > 100)
        return Diagnosis(shape, [*self._findings, coarse_coordinate(blurred, dtype), *findings])


def log_bayes_factor(first: Result, second: Result) -> Estimate:
    """``log(Z₁ / Z₂)`` from two independent results. Both log-densities must keep their constants."""
    for name, result in (("first", first), ("second", second)):
        if not isinstance(result, Result):
            raise TypeError(f"{name} must be a Result; got {type(result).__name__}.")
    one, two = first.log_z, second.log_z
    variance = one.stderr**2 + two.stderr**2
    # Welch and Satterthwaite's degrees of freedom.
    doubt = sum((it.stderr**2 / variance) ** 2 / it.df for it in (one, two) if it.df is not None)
    df = None if one.df is None and two.df is None else 1 / jnp.nan_to_num(doubt, nan=1.0)
    # An error bar that the verdict has disowned is not passed on.
    stderr = jnp.where(first.reliable & second.reliable, jnp.sqrt(variance), jnp.inf)
    return Estimate(one.value - two.value, stderr, None, df)


def as_posterior(
    result: Result, layout: Layout, findings: list[Finding], nan_share: Array
) -> Posterior:
    """Name the parameters of an engine's result, and allow for rounding in the log-density.

    Sobol points can make the sampling error smaller than that rounding, most of all in float32.
    """
    fields = {name: value for name, value in vars(result).items() if name != "_cache"}
    posterior = Posterior(**fields | {"_layout": layout}, _findings=findings, _nan_share=nan_share)
    size = jnp.abs(finite_or_zero(result.log_z.value)) + layout.size
    rounding = 2 * jnp.finfo(size.dtype).eps * size
    spread = jnp.sqrt(lax.stop_gradient(_variances(posterior)))
    mean = result.mean.replace(stderr=jnp.hypot(result.mean.stderr, rounding * spread / 4))
    log_z = result.log_z.replace(stderr=jnp.hypot(result.log_z.stderr, rounding))
    return posterior.replace(mean=shaped(mean, layout), log_z=log_z)


def _offsets(run: Posterior) -> tuple[Array, Array]:
    """The draws less their mean, zero where they have no weight, and the normalised weights."""
    assert run._record.past is not None
    weights = normalize(run._record.past.log_weights)
    offsets = run._record.past.points - run._record.weighted.points.mean[:, None]
    return jnp.where(weights > 0, offsets, 0), weights


def _variances(run: Posterior) -> Array:
    offsets, weights = _offsets(run)
    return matmul(offsets * offsets, weights)


def _cov(run: Posterior) -> Array:
    offsets, weights = _offsets(run)
    return jnp.where(run.ess > 0, matmul(offsets * weights, offsets.T), jnp.nan)


def _std(run: Posterior) -> Estimate:
    offsets, _ = _offsets(run)
    # In units of itself, each variance stays within range when it is squared.
    unit = jnp.sqrt(lax.stop_gradient(_variances(run)))
    entry = run._record.summarise(divide(offsets, unit[:, None]) ** 2, settled=False)
    variance = run._record.ratio(entry.values)
    root = jnp.sqrt(variance.value)
    estimate = Estimate(unit * root, unit * variance.stderr / (2 * root), None, variance.df)
    return shaped(estimate, run._layout)


@jax.jit
def _quantile(run: Posterior, levels: Array) -> Any:
    assert run._record.past is not None
    weights = normalize(run._record.past.log_weights)

    def of_coordinate(values: Array) -> Array:
        values, shares = lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
        totals = jnp.cumsum(shares)
        places = jnp.searchsorted(totals, levels.astype(totals.dtype) * totals[-1])
        return jnp.where(
            totals[-1] > 0, values[jnp.minimum(places, jnp.sum(weights > 0) - 1)], jnp.nan
        )

    return run._layout.unflatten(
        jnp.moveaxis(lax.map(of_coordinate, run._record.past.points), 0, -1)
    )


@jax.jit
def _reweight(run: Posterior, log_ratios: Array) -> Posterior:
    """Tell the engine the stored draws again, with their new weights."""
    past, setup = run._record.past, run._record.setup
    assert past is not None
    width = setup.plan.width
    changed = jnp.where(past.log_weights > -jnp.inf, past.log_weights + log_ratios, -jnp.inf)

    def replay(state: steps.State, _: None) -> tuple[steps.State, None]:
        part = past.replace(log_weights=changed).read(state.batch * width, width)
        question = steps.Question(part.points, jnp.zeros(width, setup.dtype), jnp.int32(width))
        return steps.record(state, question, Values(part.log_weights, None)), None

    state = steps.start(jax.random.key(0), Method(run._proposal), setup)
    state, _ = lax.scan(
        replay, state.replace(faults=run._record.faults), length=setup.plan.num_batches
    )
    is_nan = jnp.isnan(changed).astype(setup.dtype)
    nan_share = run._nan_share + matmul(normalize(past.log_weights), is_nan)
    result = finish(state, run._args).replace(num_evaluations=run.num_evaluations)
    return as_posterior(result, run._layout, run._findings, nan_share)
