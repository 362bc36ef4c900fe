"""An estimate as it stood at each point of a run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.ledger import Entry
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.plot._reading import flat
from ais_jax.solvers.integrals.integral import Integral

_MOST_POINTS = 200
_OF_SETTLED = "log_z", "estimate"
# No verdict accepts an error bar from fewer effective draws, or from under four sets.
_LEAST_ESS, _LEAST_DF = LEAST_ESS / 5, 2.5


class Curve(NamedTuple):
    """Arrays over runs and points. The value is NaN where no draw counts yet.

    ``start`` is, for each run, the number of evaluations before the first that can count.
    """

    start: np.ndarray
    evaluations: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    df: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The two ends, which are infinite where nothing is known."""
        half = scipy.stats.t.ppf((1 + level) / 2, np.maximum(self.df, 1)) * self.stderr
        half = np.where(self.df < _LEAST_DF, np.inf, half)
        return self.value - half, self.value + half


def of_run(result: Result, quantity: str, component: int) -> Curve:
    """The engine's estimate from the draws so far, each weighted as it is at the end."""
    record, runs = result._record, result.ess.size
    plan = record.setup.plan
    # The ledger has no point within a stage, and knows nothing of mixture weights.
    by_draws = record.past is not None and (
        (len(plan.sizes) == 1 and quantity in ("mean", "log_z"))
        or (record.past.coverage is not None and quantity == "mean")
    )
    if by_draws:
        drawn = np.cumsum(np.arange(plan.width) < plan.live[:, None])
        ends = plan.unit * _spread_out(len(drawn) // plan.unit)
    else:
        drawn, ends = np.cumsum(plan.sizes), _spread_out(len(plan.sizes))
    arrays = _running(result, ends.astype(np.int32), component, quantity, by_draws)
    value, stderr, df = (np.asarray(it, float).reshape(runs, -1) for it in arrays)
    # A solver spends evaluations before its final sample.
    before = np.asarray(result.num_evaluations, float).reshape(runs, 1) - drawn[-1]
    start = before[:, 0]
    if quantity in _OF_SETTLED:
        start = start + np.r_[0, np.cumsum(plan.sizes)][np.ravel(record.first_settled)]
    value = np.where(np.isfinite(value), value, np.nan)
    return Curve(start, before + drawn[ends - 1], value, stderr, df)


def of_integral(result: Integral, row: int) -> Curve:
    """The mean of the final stages so far, with the error from their spread."""
    history, runs = result.history, result.ess.size
    values = flat(history.integral.value, result.ess.ndim + 1)
    if np.iscomplexobj(values):
        values = np.concatenate([values.real, values.imag], axis=-1)
    values = values[..., row].astype(float).reshape(runs, -1)
    sizes = np.reshape(np.asarray(history.size, float) * np.asarray(history.settled), (runs, -1))
    # About the last stage, the squares do not cancel.
    gaps = np.where(sizes > 0, values - values[:, -1:], 0)
    totals, df = sizes.cumsum(axis=1), (sizes > 0).cumsum(axis=1) - 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, square = ((sizes * gaps**power).cumsum(axis=1) / totals for power in (1, 2))
        stderr = np.where(df > 0, np.sqrt(np.maximum(square - mean**2, 0) / df), np.inf)
    start = np.ravel(result.num_evaluations) - totals[:, -1]
    return Curve(start, start[:, None] + totals, values[:, -1:] + mean, stderr, df)


def _spread_out(count: int) -> np.ndarray:
    """Some of 1, …, count, and always the last."""
    return np.unique(np.ceil(np.linspace(0, count, _MOST_POINTS + 1)[1:]).astype(int))


@compiled(static=(3, 4), once=True)
def _running(result: Result, ends: Array, component: int, quantity: str, by_draws: bool) -> Any:
    is_settled = quantity in _OF_SETTLED

    def until(record: Record, end: Array) -> tuple[Array, Array, Array]:
        if by_draws:
            entry = _of_draws(record, end, component, is_settled)
        else:
            factors = record.stage_log_factors(is_settled)
            entry = record.entries.combine(
                jnp.where(jnp.arange(len(factors)) < end, factors, -jnp.inf)
            )
        estimate = _read(record, entry, quantity)
        value, stderr = (
            jnp.ravel(it)[0 if by_draws else component] for it in (estimate.value, estimate.stderr)
        )
        df = jnp.full_like(value, jnp.inf) if estimate.df is None else estimate.df
        if quantity == "estimate":
            value = jnp.where(end > record.first_settled, value, jnp.nan)
        # While one draw holds nearly all the weight, the delta method's error is nearly zero.
        is_known = entry.judged(by_integrand=quantity == "estimate").ess[0] >= _LEAST_ESS
        return value, jnp.where(is_known, stderr, jnp.inf), df

    return result._each(lambda run: lax.map(lambda end: until(run._record, end), ends))


def _of_draws(record: Record, end: Array, coordinate: int, is_settled: bool) -> Entry:
    assert record.past is not None
    live = record.past.live & (jnp.arange(len(record.past.live)) < end)
    log_weights = jnp.where(live, record.column_log_weights(is_settled), -jnp.inf)
    points = record.past.points[coordinate][None]
    return Entry.of(points, log_weights, None, live, record.setup.plan.unit)


def _read(record: Record, entry: Entry, quantity: str) -> Estimate:
    if quantity == "log_z":
        return record.log_z(entry)
    return record.ratio(entry.points) if quantity == "mean" else record.estimate(entry, quantity)
