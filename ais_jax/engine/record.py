"""What a finished run keeps, and the estimates that follow from it. All of it is for one run."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree, static
from ais_jax.engine.booking import num_merges
from ais_jax.engine.setup import Setup
from ais_jax.engine.storage import Columns, Table, Tails
from ais_jax.estimation.estimate import Estimate, allow_for_unseen, is_constant
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.tail_fit import TailFit
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import log
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.tails import usual_tail_size
from ais_jax.kernels.weights import divide, finite_or_zero, normalize

# A weighted mean of ones is 1 within this many roundings.
_ROUNDINGS = 64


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
        misses_target: If the draws aimed at the integrand, whether they missed the target.
        levels: For a method with a score, the level that each stage taught.
        threshold: The level that they are to reach.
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
    misses_target: Array | None = None
    levels: Array | None = None
    threshold: Array | None = None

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
        estimate = self._allow_for_merging(estimate)
        if self.misses_target is None:
            return estimate
        return estimate.replace(stderr=jnp.where(self.misses_target, jnp.inf, estimate.stderr))

    def _allow_for_merging(self, estimate: Estimate) -> Estimate:
        """A stage's mean is rounded again with each batch, which shows in long float32 runs."""
        if not (merges := num_merges(self.setup)):
            return estimate
        unit = math.sqrt(merges) * float(np.finfo(self.setup.dtype).eps) / 2
        rounding = unit * finite_or_zero(jnp.abs(estimate.value))
        return estimate.replace(stderr=jnp.hypot(estimate.stderr, rounding))

    def fit_maxima(self, row: int) -> TailFit:
        """The tail of the settled weights (row 0), or of those times the integrand (row 1)."""
        maxima = self.tails.since(self.setup.plan, self.first_settled)[row]
        # Maxima stand for the largest weights only while few of those share a slot.
        size = min(self.tail_size, len(maxima) // (10 if self.setup.is_adaptive else 5))
        return TailFit.of(maxima, size, self.settled.judged(by_integrand=row == 1))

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
        return (self.past.log_weights if settled else mixed_log_weights(self.past)) + factors

    @property
    def tail_size(self) -> int:
        """How many of the settled weights make the tail."""
        count = int(self.setup.plan.sizes.sum())
        return usual_tail_size(count // 2 if self.setup.is_adaptive else count)

    def fit_tails(self) -> TailFit:
        """The tails of the settled weights, and of those times how far out their draws lie."""
        assert self.past is not None
        log_weights = self.column_log_weights(settled=True)
        distances = jnp.abs(self.past.points - self.settled.points.mean[:, None])
        spreads = matmul(distances, normalize(log_weights))
        log_distances = log(1 + divide(distances, spreads[:, None]).max(axis=0))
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
        weights = normalize(self.column_log_weights(settled=False))
        if kind == "expect":
            is_same = is_constant(values.astype(weights.dtype), weights > 0)
            estimate = allow_for_unseen(estimate, is_same, self.weighted.mass.ess[0])
        if self.allowed_tails is None:
            return estimate
        if kind == "expect":
            terms = weights * (values - estimate.value[:, None])
        else:
            terms = weights * values * jnp.exp(self.log_z(self.weighted).value)
        return self.allow_for_tails(estimate, jnp.where(weights > 0, terms, 0))

    def estimate(self, entry: Entry, kind: str) -> Estimate:
        """The integrand's expectation if ``kind`` is ``"expect"``, and otherwise its integral."""
        assert entry.integral is not None
        if kind == "expect":
            assert entry.values is not None
            # Sums show no more than that an event held at every draw, up to their rounding.
            tally = entry.values.estimate(few_units=False)
            gap = jnp.maximum(jnp.abs(tally.value - 1), tally.stderr)
            is_certain = gap < _ROUNDINGS * np.finfo(self.setup.dtype).eps
            return allow_for_unseen(self.ratio(entry.values), is_certain, entry.mass.ess[0])
        return self._allow_for_merging(entry.integral.estimate(few_units=self.setup.few_units))

    def summarise(self, values: Array, settled: bool) -> Entry:
        """The entry of the stored draws with other values of the integrand."""
        assert self.past is not None
        log_weights = self.past.log_weights if settled else mixed_log_weights(self.past)
        values = jnp.where(log_weights > -jnp.inf, values.astype(self.setup.dtype), 0)
        past = self.past.replace(log_weights=log_weights, values=values)
        return entry_of(past, self.stage_log_factors(settled), self.setup)


def mixed_log_weights(past: Columns) -> Array:
    """The log-weights against the mixture of the proposals, if the method uses one."""
    weights: Array = past.log_weights
    return weights if past.coverage is None else weights - log(past.coverage)


def entry_of(past: Columns, log_alpha: Array, setup: Setup) -> Entry:
    """Summarise stored draws, with each stage counted α times."""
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
