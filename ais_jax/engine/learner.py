"""Feeding an adaptation: buffering small stages, pooling, and tempering degenerate weights."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, all_finite, overwrite, select, when
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.engine.coverage import density_of, density_ratio, with_reach
from ais_jax.engine.guard import Sample, least_ess, restarts, rule_on, share_kept
from ais_jax.engine.plan import Plan, look_up
from ais_jax.engine.pool import Pool, pool_of
from ais_jax.engine.storage import Columns
from ais_jax.kernels.cpu import log, seldom
from ais_jax.kernels.linalg import root_diagonal
from ais_jax.kernels.weights import (
    divide,
    ess,
    log_sum,
    log_weights,
    normalize,
    scaled_weights,
    temper,
)
from ais_jax.proposals.elliptical import Elliptical


class Learner(Pytree):
    """The adaptation's side of a run.

    Attributes:
        proposal: The current proposal.
        state: The rule's own state.
        pool: The merged statistics, for a rule that has them.
        window: The newest draws, where one batch is not enough.
        log_alphas: For a rule that needs the draws, the weighting of each stored batch.
        counts: The number of updates that were made, and that were rejected.
    """

    proposal: Any
    state: Any
    pool: Pool | None
    window: Columns | None
    log_alphas: Array | None
    counts: Array

    @classmethod
    def start(
        cls, rule: Adaptation, proposal: Any, plan: Plan, like: Columns, point: Array, pooled: bool
    ) -> Self:
        """Before any draw. ``pooled`` says that the rule revisits all the stored draws."""
        dtype = like.log_proposal.dtype
        seen = Columns(like.points, like.live, like.log_proposal, log_aim=like.log_aim)
        seen = seen.replace(scores=like.scores)
        places = plan.place_in_round if rule.needs_draws else plan.place_in_block
        depth = 1 if rule.needs_draws and pooled else int(places.max()) + 1
        pool = log_alphas = None
        if not rule.needs_draws:
            batch = Batch(like.points, like.log_aim, like.log_aim, like.log_aim, like.live)
            pool = Pool.empty(jax.eval_shape(rule.observe, proposal, batch), dtype)
        elif pooled:
            log_alphas = jnp.full(plan.num_batches, -jnp.inf, dtype)
        window = seen.blank(depth * plan.width, point) if depth > 1 else None
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), rule.init(proposal))
        return cls(proposal, state, pool, window, log_alphas, jnp.zeros(2, jnp.int32))

    def buffer(self, plan: Plan, place: Any, new: Columns) -> tuple[Self, Columns]:
        """Add a batch at this place in the window, and return the window's draws so far."""
        if self.window is None:
            return self, new
        window = self.window.write(place * plan.width, new)
        live = window.live & (jnp.arange(len(window.live)) < (place + 1) * plan.width)
        current = window.replace(live=live, log_aim=jnp.where(live, window.log_aim, -jnp.inf))
        return self.replace(window=window), current

    def absorb(self, rule: Adaptation, block: Columns, log_alpha: Array) -> Self:
        """Observe a block and merge its statistics into the pool."""
        assert self.pool is not None
        raw = log_weights(block.log_aim, block.log_proposal)
        fresh = pool_of(rule, self.proposal, block, *scaled_weights(raw), log_alpha)
        older, dropped = self.pool, self.pool.spent
        if rule.guard:
            least, both = least_ess(block), older.merge(None, fresh)
            samples = older.sample, fresh.sample, both.sample
            dropped = restarts(*samples, least, len(block.points), older.spent)
            older = older.faded(share_kept(older.sample, least, older.spent))
        return self.replace(pool=older.unless(dropped).merge(rule, fresh))

    def learn_from_pool(self, rule: Adaptation, newest: Columns, round_size: Any) -> Self:
        """Update from the pool, or from the newest block if the guard passes the pool over."""
        assert self.pool is not None
        if not rule.guard:
            return self.update(rule, self.pool.lesson())
        rounds = self.pool.count / round_size
        tempers, waits = rule_on(self.proposal, self.pool.ess, newest, rounds, can_wait=True)

        def tempered(pool: Pool) -> Pool:
            raw = log_weights(newest.log_aim, newest.log_proposal)
            weights, peak = scaled_weights(temper(raw, least_ess(newest)) * raw)
            log_alpha = jnp.zeros_like(peak)
            alone = pool_of(rule, self.proposal, newest, weights, peak, log_alpha, tempered=True)
            return alone.replace(log_mass=log_sum(raw))

        return self.update(rule, seldom(tempers, tempered, self.pool).lesson(), waits)

    def learn_from_draws(
        self,
        rule: Adaptation,
        pooled: Columns,
        log_alphas: Any,
        rounds: Any,
        newest: Columns | None = None,
    ) -> Self:
        """Update a rule that needs the draws, after this many rounds' worth of them.

        ``newest`` masks the same columns further. Without it no draws will ever join these.
        """
        can_wait, newest = newest is not None, pooled if newest is None else newest
        tempers = waits = jnp.asarray(False)
        if rule.guard:
            size = ess(log_weights(pooled.log_aim, pooled.log_proposal) + log_alphas)
            tempers, waits = rule_on(self.proposal, size, newest, rounds, can_wait)
        return self.update(rule, _lesson_of(rule, pooled, log_alphas, newest, tempers), waits)

    def revisit(
        self, rule: Adaptation, plan: Plan, batch: Array, past: Columns
    ) -> tuple[Self, Array]:
        """Add the current proposal to the coverage of earlier rounds, and observe all the draws.

        Returns the new coverage too. One pass does both. A CPU takes a page at a time, while it is
        in cache, and a GPU takes every column within the plan's horizon at once.
        """
        first_new = (batch - look_up(plan.place_in_round, batch)) * plan.width
        size = look_up(plan.round_sizes, look_up(plan.round, batch))

        density = density_of(self.proposal)
        needed = past.replace(log_weights=None, values=None, coverage=None)

        page = plan.page if device().is_cpu else plan.batches_in_horizon * plan.width

        def reweigh(pool: Pool | None, start: Any, coverage: Array) -> tuple[Pool | None, Array]:
            columns = needed.read(start, page)
            # A page of one batch lies wholly in one round, and needs no mask.
            places = start + (lax.iota(jnp.int32, page) if page > plan.width else 0)
            sizes = jnp.where(places < first_new, size, 0).astype(coverage.dtype)
            coverage += sizes * density_ratio(density, columns)
            if pool is None:
                return None, coverage
            own, peak = scaled_weights(log_weights(columns.log_aim, columns.log_proposal))
            if page == plan.width and columns.scaled_aim is not None:
                own = columns.scaled_aim
            mixed = against_mixture(columns, coverage, plan, batch)
            weights = own * (_drawn_so_far(plan, batch) / coverage)
            fresh = pool_of(rule, self.proposal, mixed, weights, peak, jnp.zeros_like(peak))
            return pool.merge(rule, fresh), coverage

        def visit(pool: Pool | None, row: tuple[Array, Array]) -> tuple[Pool | None, Array]:
            start, coverage = row
            is_drawn = start < (batch + 1) * plan.width
            return when(is_drawn, lambda it: reweigh(it[0], start, it[1]), (pool, coverage))

        empty = None if self.pool is None else self.pool.emptied()
        if not device().is_cpu:
            pool, coverage = reweigh(empty, 0, past.coverage[:page])
            return self.replace(pool=pool), overwrite(past.coverage, coverage, 0, 0)
        starts = jnp.arange(0, plan.capacity, page, dtype=jnp.int32)
        pool, coverage = lax.scan(visit, empty, (starts, past.coverage.reshape(-1, page)))
        return self.replace(pool=pool), coverage.ravel()

    def update(self, rule: Adaptation, lesson: Lesson, waits: Any = False) -> Self:
        """Apply the rule, unless it ``waits``, and keep the last good proposal if that fails."""
        old = self.state, self.proposal
        try:
            new = _like(old, rule.update(self.state, self.proposal, lesson), rule)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"JAX cannot trace {type(rule).__name__}.update. Write jax.numpy for NumPy and "
                "math, and jnp.where for a Python `if`, or declare the field that the `if` reads "
                "with ais_jax.static()."
            ) from error
        new = select(lesson.ess > 0, new, (self.state, rule.search(self.proposal)))
        accepted = all_finite(new) & _has_volume(new[1])
        made = jnp.logical_not(waits)
        state, proposal = select(made & accepted, new, old)
        pool = self.pool
        if pool is not None:
            pool = pool.replace(
                statistics=rule.carry_over(pool.statistics, self.proposal, proposal)
            )
        counts = self.counts + jnp.stack([made, made & ~accepted])
        return self.replace(proposal=proposal, state=state, pool=pool, counts=counts)


def for_revisits(proposal: Any, plan: Plan, batch: Columns) -> Columns:
    """A batch with the exponentials that every revisit would otherwise repeat."""
    if plan.batch_fills_page:
        scaled, _ = scaled_weights(log_weights(batch.log_aim, batch.log_proposal))
        batch = batch.replace(scaled_aim=scaled)
    return with_reach(proposal, batch)


def against_mixture(columns: Columns, coverage: Array, plan: Plan, batch: Array) -> Columns:
    """The same draws, as if they came from the mixture of the proposals so far."""
    log_ratio = log(coverage / _drawn_so_far(plan, batch))
    return columns.replace(log_proposal=columns.log_proposal + log_ratio)


def _drawn_so_far(plan: Plan, batch: Array) -> Any:
    return jnp.asarray(plan.round_sizes.cumsum(), jnp.int32)[look_up(plan.round, batch)]


def restarts_at(stored: Columns, log_alphas: Array, is_new: Array) -> Array:
    """Whether the guard forgets the stored draws that are not new."""
    raw = log_weights(stored.log_aim, stored.log_proposal) + log_alphas

    def sample(mask: Array) -> Sample:
        own = jnp.where(mask, raw, -jnp.inf)
        log_counts = jnp.where(mask & stored.live, log_alphas, -jnp.inf)
        count = jnp.sum(log_counts > -jnp.inf, dtype=raw.dtype)
        return Sample(log_sum(own) - log_sum(log_counts), divide(1, ess(own)), count)

    samples = sample(~is_new), sample(is_new), sample(stored.live)
    return restarts(*samples, least_ess(only(stored, is_new)), len(stored.points), spent=False)


def only(columns: Columns, mask: Array) -> Columns:
    """The same columns, with all others turned into padding."""
    log_aim = jnp.where(mask, columns.log_aim, -jnp.inf)
    return columns.replace(live=columns.live & mask, log_aim=log_aim)


def _lesson_of(
    rule: Adaptation, pooled: Columns, log_alphas: Any, newest: Columns, tempered: Array
) -> Lesson:
    """The lesson of the pooled draws, or of the newest if they are to be tempered."""
    raw = log_weights(pooled.log_aim, pooled.log_proposal) + log_alphas
    log_counts = jnp.where(pooled.live, log_alphas, -jnp.inf).astype(raw.dtype)
    taught = raw
    if rule.guard:
        own = log_weights(newest.log_aim, newest.log_proposal)
        raw = jnp.where(tempered, own, raw)
        taught = temper(own, least_ess(newest), tempered) * raw
        log_counts = jnp.where(tempered, jnp.where(newest.live, 0, -jnp.inf), log_counts)
        pooled = pooled.replace(
            log_proposal=jnp.where(tempered, newest.log_proposal, pooled.log_proposal)
        )
    live = log_counts > -jnp.inf
    weights = normalize(taught)
    log_aim = jnp.where(live, pooled.log_aim, -jnp.inf)
    return Lesson(
        Batch(pooled.points, weights, log_aim, pooled.log_proposal, live, pooled.scores),
        divide(1, jnp.vdot(weights, weights)),
        log_sum(raw) - log_sum(log_counts),
        live.sum().astype(raw.dtype),
        tempered,
    )


def _has_volume(proposal: Any) -> Any:
    if not isinstance(proposal, Elliptical):
        return True
    return all_finite(jnp.log(jax.lax.stop_gradient(root_diagonal(proposal.root, proposal.dim))))


def _shapes(tree: Any) -> str:
    return repr(jax.tree.map(lambda leaf: f"array{list(np.shape(leaf))}", tree)).replace("'", "")


def _like(old: Any, new: Any, rule: Adaptation) -> Any:
    """The rule's answer with the dtypes that the loop carries."""
    if Layout.of(new) != Layout.of(old):
        raise TypeError(
            f"{type(rule).__name__}.update must return (state, proposal), each with the structure "
            f"and shapes that it was given. It was given {_shapes(old)} and returned "
            f"{_shapes(new)}. The first state is what init(proposal) returns."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), old, new)
