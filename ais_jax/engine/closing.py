"""From the state after the last batch to the record of the run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.engine.coverage import coverage_by
from ais_jax.engine.record import Record, entry_of, mixed_log_weights
from ais_jax.engine.steps import State
from ais_jax.engine.storage import Columns, Table
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.estimation.weightings import DeterministicMixture, Stages, first_settled
from ais_jax.kernels.weights import log_sum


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
        mixed = entry_of(past.replace(log_weights=mixed_log_weights(past)), log_alpha, setup)
        totals = jnp.stack([layout.flatten(mixed), total(settled)])
    else:
        totals = lax.map(total, jnp.stack([log_alpha, settled]))
    record = Record(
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
        levels=state.levels,
        threshold=method.threshold,
    )
    if not setup.by_integrand:
        return record
    mass = record.settled.mass
    too_few = mass.ess[0] < jnp.minimum(LEAST_ESS, mass.count / 2)
    return record.replace(misses_target=too_few | record.fit_maxima(0).is_heavy)
