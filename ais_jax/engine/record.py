"""What a finished run keeps, and the estimates that follow from it. All of it is for one run."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static, take
from ais_jax.engine.adapt import RULE_EVALUATIONS, Adapter
from ais_jax.engine.early_draws import Abandoned
from ais_jax.engine.ledger import Draws, Ledger, PackedRows, Tails, num_merges, read_columns
from ais_jax.engine.method import Method, Setup
from ais_jax.engine.reweight import final_ratios
from ais_jax.estimation.estimate import Estimate, allow_for_unseen, is_constant
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.tails import TailFit, checked
from ais_jax.estimation.verdict import LEAST_ESS, Finding
from ais_jax.estimation.weightings import Pooled, Stages, first_settled
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import log
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.tails import usual_tail_size
from ais_jax.kernels.weights import divide, finite_or_zero, log_sum, normalize

# A weighted mean of ones is 1 within this many roundings.
_ROUNDINGS = 64


class Record(Pytree):
    """A finished run.

    Attributes:
        sums: One entry for each stage, under each draw's own proposal, and its count of NaNs.
        totals: The entries of all the draws under the method's weighting, and of the settled ones.
        log_alpha: The weighting of each stage, scaled so that its mean over the draws is 1.
        first_settled: The index of the first settled stage.
        proposals: The proposal of each round, if the draws are kept.
        updates: How many updates were made, and how many of them were rejected.
        figures: What the rule reported after each stage.
        findings: The rule's own checks.
        allowed_tails: The result of :meth:`fit_tails`, if the error bars allow for those tails.
        misses_target: If the draws aimed at the integrand, whether they missed the target.
        abandoned: If the run adapted, what its early draws found that its final proposal has left.
    """

    sums: PackedRows
    totals: PackedRows
    log_alpha: Array
    first_settled: Array
    tails: Tails
    faults: Faults
    draws: Draws | None
    proposals: Any
    updates: Array | None
    figures: dict[str, Array]
    findings: list[Finding]
    setup: Setup = static()
    allowed_tails: TailFit | None = None
    misses_target: Array | None = None
    abandoned: Abandoned | None = None

    @classmethod
    def of(cls, ledger: Ledger, method: Method | None, adapter: Adapter | None = None) -> Self:
        """Weight the stages, and drop what is not to be returned. Without a method, pool them."""
        setup, entries, draws = ledger.setup, ledger.entries, ledger.draws
        log_alpha, first = _weigh_stages(method, ledger)
        settled = jnp.where(np.arange(len(log_alpha)) >= first, jnp.zeros_like(log_alpha), -jnp.inf)
        layout = Layout.of(jax.eval_shape(entries.combine, settled))

        def total(log_factors: Array) -> Array:
            return layout.flatten(entries.combine(log_factors))

        if method and adapter and draws and method.reweighting_to_estimate:
            ratios = final_ratios(method, setup, draws, adapter.densities, adapter.per_draw)
            draws = draws.replace(denominator=ratios)
            mixed = _entry_of(draws.replace(log_weights=_reweighted(draws)), log_alpha, setup)
            totals = jnp.stack([layout.flatten(mixed), total(settled)])
        else:
            totals = jax.vmap(total)(jnp.stack([log_alpha, settled]))
        rule, figures = method and method.adaptation, adapter.figures if adapter else {}
        if method and (in_moves := method.evaluations_in_moves(setup)) is not None:
            figures = {RULE_EVALUATIONS: as_total(in_moves)}
        record = cls(
            sums=ledger.sums,
            totals=PackedRows(totals, layout),
            log_alpha=log_alpha,
            first_settled=first,
            tails=ledger.tails,
            faults=adapter.with_faults(ledger.faults) if adapter else ledger.faults,
            draws=draws.replace(log_proposal=None, values=None)
            if draws and setup.keep_draws
            else None,
            proposals=adapter.proposals if adapter else None,
            updates=adapter.learner.counts if adapter else None,
            figures=figures,
            findings=rule.own_findings(figures) if rule else [],
            setup=setup,
        )
        if adapter and rule:
            judged = record.settled.judged(setup.by_integrand)
            abandoned = adapter.early.abandoned_by(adapter.learner.proposal, rule, judged)
            record = record.replace(abandoned=abandoned)
        if not setup.by_integrand:
            return record
        mass = record.settled.mass
        too_few = mass.ess[0] < jnp.minimum(LEAST_ESS, mass.count / 2)
        return record.replace(misses_target=too_few | record.fit_maxima(0).is_heavy)

    @property
    def entries(self) -> Entry:
        """One entry for each stage, along the leading axis."""
        entries: Entry = self.sums.get()[0]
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

    def evaluations(self) -> Array:
        """How many had been made by the end of each stage."""
        draws = as_total(self.setup.plan.sizes.cumsum())
        return draws + self.figures[RULE_EVALUATIONS] if RULE_EVALUATIONS in self.figures else draws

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
        assert self.draws is not None
        plan = self.setup.plan
        factors = plan.for_columns(self.stage_log_factors(settled)[plan.stage])
        return (self.draws.log_weights if settled else _reweighted(self.draws)) + factors

    @property
    def tail_size(self) -> int:
        """How many of the settled weights make the tail."""
        count = int(self.setup.plan.sizes.sum())
        return usual_tail_size(count // 2 if self.setup.is_adaptive else count)

    def fit_tails(self) -> TailFit:
        """The tails of the settled weights, and of those times how far out their draws lie."""
        assert self.draws is not None
        log_weights = self.column_log_weights(settled=True)
        distances = jnp.abs(self.draws.points - self.settled.points.mean[:, None])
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

    def checked_estimate(self, values: Array, kind: str) -> Estimate:
        """:meth:`estimate_of`, with the tail of its terms checked."""
        estimate, values, log_weights, count = _estimate_and_terms(self, values, kind)
        return checked(estimate, values, log_weights, None if kind == "expect" else count)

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
        assert self.draws is not None
        log_weights = self.draws.log_weights if settled else _reweighted(self.draws)
        values = jnp.where(log_weights > -jnp.inf, values.astype(self.setup.dtype), 0)
        draws = self.draws.replace(log_weights=log_weights, values=values)
        return _entry_of(draws, self.stage_log_factors(settled), self.setup)


def _weigh_stages(method: Method | None, ledger: Ledger) -> tuple[Array, Array]:
    """Each stage's log α, and the index of the first settled stage."""
    setup, plan = ledger.setup, ledger.setup.plan
    stages = Stages.of(ledger.entries.judged(setup.by_integrand), plan.groups)
    weighting = Pooled() if method is None else method.weighting
    log_alpha = weighting.log_alpha(stages).astype(setup.dtype)
    if log_alpha.shape != plan.sizes.shape:
        raise ValueError(f"log_alpha must return shape {plan.sizes.shape}; got {log_alpha.shape}.")
    log_mean = log_sum(log_alpha + np.log(plan.sizes / plan.sizes.sum()).astype(setup.dtype))
    log_alpha -= jnp.where(jnp.isfinite(log_mean), log_mean, 0)
    if not setup.is_adaptive:
        return log_alpha, jnp.int32(0)
    is_steady = method is None or method.adaptation is None or method.adaptation.is_steady
    earliest = 0 if is_steady else jnp.argmax(log_alpha > -jnp.inf).astype(jnp.int32)
    return log_alpha, first_settled(lax.stop_gradient(stages), plan.sizes, plan.groups, earliest)


def _reweighted(draws: Draws) -> Array:
    """The log-weights under the method's reweighting, if it has one."""
    weights: Array = draws.log_weights
    return weights if draws.denominator is None else weights - log(draws.denominator)


def _entry_of(draws: Draws, log_alpha: Array, setup: Setup) -> Entry:
    """Summarise stored draws, with each stage counted α times."""
    plan = setup.plan

    def of_batch(batch: Array) -> Entry:
        part = read_columns(draws, batch * plan.width, plan.width)
        return Entry.of(part.points, part.log_weights, part.values, part.live, plan.unit)

    layout = Layout.of(jax.eval_shape(of_batch, jnp.int32(0)))
    batches = jnp.arange(plan.num_batches, dtype=jnp.int32)
    step = plan.page // plan.width
    rows = lax.map(
        lambda b: layout.flatten(of_batch(b)), batches, batch_size=step if step > 1 else None
    )
    entries: Entry = layout.unflatten(rows)
    return entries.combine(log_alpha[plan.stage])


@compiled(static=2)
def _estimate_and_terms(
    record: Record, values: Array, kind: str
) -> tuple[Estimate, Array, Array, Array]:
    count = record.settled.mass.count if kind == "settled" else float(record.setup.plan.sizes.sum())
    log_weights = record.column_log_weights(settled=kind == "settled")
    # An overflow at a draw whose weight underflows must not spread NaN through the sums.
    values = jnp.where(jnp.isfinite(values) | (normalize(log_weights) > 0), values, 0)
    return record.estimate_of(values, kind), values, log_weights, jnp.asarray(count)


class History(Pytree):
    """Each attribute has one entry for each stage, from that stage's draws alone.

    Attributes:
        num_evaluations: The evaluations from the start of the call to the end of the stage.
        size: The number of draws in it.
        ess: Their effective sample size.
        log_z: Their estimate of log Z.
        mean: Their estimate of the target's mean.
        integral: Their estimate of the integral, if the target has an integrand.
        share: The stage's share in the total weight, after the weighting's α. Each draw is
            weighted against its own proposal here, even if the method uses mixture weights.
        settled: Whether the stage counts towards ``log_z`` and ``integral``.
        proposal: What the stage drew from. It is kept only with the draws.
        figures: What the adaptation reported after the stage, by name.
    """

    num_evaluations: Array
    size: Array
    ess: Array
    log_z: Estimate
    mean: Estimate
    integral: Estimate | None
    share: Array
    settled: Array
    proposal: Any
    figures: dict[str, Array]

    @property
    def level(self) -> Array | None:
        """For ``cross_entropy`` with a score, the least score that taught the next stage."""
        return self.figures.get("level")


def as_total(counts: Any) -> Array:
    """Counts as integers, or as floats if they are too large for JAX's default integers."""
    fits = np.max(counts) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    return jnp.asarray(np.array(counts), int if fits else float)


def history_of(record: Record) -> History:
    """Read the ledger. Vectors are still flat."""
    entries, setup = record.entries, record.setup
    few_units, count = setup.few_units, entries.mass.count
    log_z = jax.vmap(lambda mass: mass.log_estimate(few_units=few_units))(entries.mass)
    mean = jax.vmap(lambda points: points.estimate(few_units=few_units))(entries.points)
    integral = None
    if entries.integral is not None:
        integral = jax.vmap(lambda it: it.estimate(few_units=few_units))(entries.integral)
    return History(
        num_evaluations=record.evaluations(),
        size=as_total(setup.plan.sizes),
        ess=entries.judged(setup.by_integrand).ess[:, 0],
        log_z=log_z,
        mean=mean.replace(value=jnp.where(entries.points.total[:, None] > 0, mean.value, jnp.nan)),
        integral=integral,
        share=normalize(record.log_alpha + log_z.value + jnp.log(count)),
        settled=record.is_settled,
        proposal=take(record.proposals, setup.plan.round_of_stage),
        figures=record.figures,
    )
