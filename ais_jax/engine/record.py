"""What a finished run keeps, and the estimates that follow from it. All of it is for one run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree, static
from ais_jax.engine.coverage import coverage_by
from ais_jax.engine.faults import Faults
from ais_jax.engine.setup import Setup
from ais_jax.engine.steps import State
from ais_jax.engine.storage import Columns, Table, Tails
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.ledger import Entry
from ais_jax.estimation.stages import Stages, first_settled
from ais_jax.estimation.tail_fit import TailFit, tail_size
from ais_jax.estimation.weightings import DeterministicMixture
from ais_jax.kernels import elementary
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, log_sum, normalize

# Fewer effective draws than this say nothing about their own error.
LEAST_ESS = 100


class Record(Pytree):
    """A finished run.

    Attributes:
        ledger: One entry for each stage, under each draw's own proposal, and its count of NaNs.
        totals: The entries of all the draws under the method's weighting, and of the settled ones.
        log_alpha: The weighting of each stage, scaled so that its mean over the draws is 1.
        first_settled: The index of the first settled stage.
        past: The draws. Their coverage is divided by the number of draws in the mixture.
        updates: How many updates were made, and how many of them were rejected.
        allowed_tails: The result of :meth:`fit_tails`, if the error bars allow for those tails.
    """

    ledger: Table
    totals: Table
    log_alpha: Array
    first_settled: Array
    tails: Tails
    faults: Faults
    past: Columns | None
    proposals: Any
    updates: Array | None
    setup: Setup = static()
    allowed_tails: TailFit | None = None

    @property
    def entries(self) -> Entry:
        """One entry for each stage, along the leading axis."""
        entries: Entry = self.ledger.get()[0]
        return entries

    @property
    def weighted(self) -> Entry:
        """All the draws, under the method's weighting."""
        entry: Entry = self.totals.get(0)
        return entry

    @property
    def settled(self) -> Entry:
        """The draws of the settled stages, each under its own proposal."""
        entry: Entry = self.totals.get(1)
        return entry

    @property
    def is_settled(self) -> Array:
        """For each stage, whether it counts towards log Z and integrals."""
        return jnp.arange(len(self.log_alpha)) >= self.first_settled

    def of_target(self, estimate: Estimate) -> Estimate:
        """Withhold the error bar of a figure of the target, where the draws aimed elsewhere."""
        if not self.setup.by_integrand:
            return estimate
        mass = self.settled.mass
        missed = mass.ess[0] < jnp.minimum(LEAST_ESS, mass.count / 2)
        return estimate.replace(stderr=jnp.where(missed, jnp.inf, estimate.stderr))

    def mean(self) -> Estimate:
        """The self-normalised mean of the draws; NaN if no draw has weight."""
        return self.ratio(self.weighted.points)

    def ratio(self, tally: Any) -> Estimate:
        """A self-normalised estimate."""
        estimate = tally.estimate(few_units=self.setup.few_units)
        value = jnp.where(tally.total == 0, jnp.nan, estimate.value)
        return self.of_target(estimate.replace(value=value))

    def log_z(self, entry: Entry) -> Estimate:
        """The log of the mean weight."""
        return self.of_target(entry.mass.log_estimate(few_units=self.setup.few_units))

    def ess(self) -> Array:
        """The effective sample size under the method's weighting."""
        return self.weighted.judged(self.setup.by_integrand).ess[0]

    def stage_log_factors(self, settled: bool) -> Array:
        """The weighting of each stage: the method's, or that of the settled stages."""
        if settled:
            return jnp.where(self.is_settled, jnp.zeros_like(self.log_alpha), -jnp.inf)
        return self.log_alpha

    def column_log_weights(self, settled: bool) -> Array:
        """The log-weight of each stored column."""
        assert self.past is not None
        plan = self.setup.plan
        factors = plan.for_columns(self.stage_log_factors(settled)[plan.stage])
        return (self.past.log_weights if settled else _mixed(self.past)) + factors

    @property
    def tail_size(self) -> int:
        """How many of the settled weights make the tail."""
        return tail_size(int(self.setup.plan.sizes.sum()) // (2 if self.setup.is_adaptive else 1))

    def fit_tails(self) -> TailFit:
        """The tails of the settled weights, and of those times how far out their draws lie."""
        assert self.past is not None
        log_weights = self.column_log_weights(settled=True)
        distances = jnp.abs(self.past.points - self.settled.points.mean[:, None])
        spreads = matmul(distances, normalize(log_weights))
        log_distances = elementary.log(1 + divide(distances, spreads[:, None]).max(axis=0))
        both = lax.stop_gradient(jnp.stack([log_weights, log_weights + log_distances]))
        fits: TailFit = lax.map(lambda terms: TailFit.of(terms, self.tail_size), both)
        return fits

    def allow_for_tails(self, estimate: Estimate, terms: Array) -> Estimate:
        """Widen the error bar of the sum of these columns by what the draws may have missed."""
        if self.allowed_tails is None:
            return estimate
        unseen = self.allowed_tails.unseen().max() * lax.stop_gradient(jnp.abs(terms)).max(axis=1)
        covariance = estimate.covariance
        return estimate.replace(
            stderr=jnp.hypot(estimate.stderr, unseen),
            covariance=None if covariance is None else covariance + jnp.diag(unseen**2),
        )

    def estimate_of(self, values: Array, kind: str) -> Estimate:
        """:meth:`estimate` with other values of the integrand, one column for each stored draw."""
        estimate = self.estimate(self.summarise(values, settled=kind == "settled"), kind)
        if self.allowed_tails is None:
            return estimate
        weights = normalize(self.column_log_weights(settled=False))
        if kind == "expect":
            terms = weights * (values - estimate.value[:, None])
        else:
            terms = weights * values * jnp.exp(self.log_z(self.weighted).value)
        return self.allow_for_tails(estimate, jnp.where(weights > 0, terms, 0))

    def estimate(self, entry: Entry, kind: str) -> Estimate:
        """The integrand's expectation if ``kind`` is ``"expect"``, and otherwise its integral."""
        assert entry.integral is not None
        if kind == "expect":
            return self.ratio(entry.values)
        return entry.integral.estimate(few_units=self.setup.few_units)

    def summarise(self, values: Array, settled: bool) -> Entry:
        """The entry of the stored draws with other values of the integrand."""
        assert self.past is not None
        log_weights = self.past.log_weights if settled else _mixed(self.past)
        values = jnp.where(log_weights > -jnp.inf, values.astype(self.setup.dtype), 0)
        past = self.past.replace(log_weights=log_weights, values=values)
        return _entry_of(past, self.stage_log_factors(settled), self.setup)


def _mixed(past: Columns) -> Array:
    weights: Array = past.log_weights
    return weights if past.coverage is None else weights - elementary.log(past.coverage)


def _entry_of(past: Columns, log_alpha: Array, setup: Setup) -> Entry:
    plan = setup.plan

    def of_batch(batch: Array) -> Entry:
        part = past.read(batch * plan.width, plan.width)
        return Entry.of(part.points, part.log_weights, part.values, part.live, plan.unit)

    like = jax.eval_shape(of_batch, jnp.int32(0))
    layout = Table.empty(like, 1, setup.dtype).layout
    batches = jnp.arange(plan.num_batches, dtype=jnp.int32)
    step = plan.page // plan.width
    rows = lax.map(
        lambda b: layout.flatten(of_batch(b)), batches, batch_size=step if step > 1 else None
    )
    entries: Entry = layout.unflatten(rows)
    return entries.combine(log_alpha[plan.stage])


def _relative_coverage(state: State) -> Array:
    """Each stored draw's mixture density over the density of its own proposal."""
    assert state.past is not None
    plan, dtype = state.setup.plan, state.setup.dtype
    is_final = isinstance(state.method.weighting, DeterministicMixture)
    lasts = jnp.asarray(np.full_like(plan.round, plan.round[-1]) if is_final else plan.round)
    drawn = plan.for_columns(jnp.asarray(plan.round_sizes.cumsum(), dtype)[lasts])
    if is_final and state.method.reweights_to_adapt and state.past.coverage is not None:
        coverage = state.past.coverage
    else:
        past = state.past

        def of_batch(batch: Array) -> Array:
            part = past.read(batch * plan.width, plan.width)
            return coverage_by(state.densities, plan, lasts[batch], part)

        coverage = lax.map(of_batch, jnp.arange(plan.num_batches, dtype=jnp.int32)).ravel()
        coverage = jnp.pad(coverage, (0, plan.capacity - len(coverage)))
    return jnp.where(state.past.live, coverage / jnp.maximum(drawn, 1), 1)


def close(state: State) -> Record:
    """Weight the stages, and drop what is not to be returned."""
    setup, plan, method = state.setup, state.setup.plan, state.method
    entries: Entry = state.ledger.get()[0]
    stages = Stages.of(entries.judged(setup.by_integrand), plan.groups)
    log_alpha = method.weighting.log_alpha(stages).astype(setup.dtype)
    if log_alpha.shape != plan.sizes.shape:
        raise ValueError(f"log_alpha must return shape {plan.sizes.shape}; got {log_alpha.shape}.")
    log_sizes = np.log(plan.sizes / plan.sizes.sum()).astype(setup.dtype)
    log_mean = log_sum(log_alpha + log_sizes)
    log_alpha -= jnp.where(jnp.isfinite(log_mean), log_mean, 0)

    first = jnp.int32(0)
    if setup.is_adaptive:
        first = first_settled(lax.stop_gradient(stages), plan.sizes, plan.groups)
    settled = jnp.where(np.arange(len(plan.sizes)) >= first, jnp.zeros_like(log_alpha), -jnp.inf)

    layout = Table.empty(jax.eval_shape(entries.combine, settled), 1, setup.dtype).layout

    def total(log_factors: Array) -> Array:
        return layout.flatten(entries.combine(log_factors))

    past = state.past
    if past is not None:
        past = Columns(past.points, past.live, log_weights=past.log_weights, values=past.values)
    if past is not None and method.reweights_to_estimate:
        past = past.replace(coverage=_relative_coverage(state))
        mixed = _entry_of(past.replace(log_weights=_mixed(past)), log_alpha, setup)
        totals = jnp.stack([layout.flatten(mixed), total(settled)])
    else:
        totals = lax.map(total, jnp.stack([log_alpha, settled]))
    return Record(
        ledger=state.ledger,
        totals=Table(totals, layout),
        log_alpha=log_alpha,
        first_settled=first,
        tails=state.tails,
        faults=state.faults,
        past=past.replace(values=None) if past is not None and setup.keep_draws else None,
        proposals=state.proposals,
        updates=None if state.learner is None else state.learner.counts,
        setup=setup,
    )
