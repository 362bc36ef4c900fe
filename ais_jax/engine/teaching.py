"""What the adaptation is shown, and when."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ais_jax._pytree import Pytree, when
from ais_jax.adaptation.base import Adaptation
from ais_jax.engine.learner import Learner, against_mixture, only, restarts_at
from ais_jax.engine.method import Method
from ais_jax.engine.plan import look_up
from ais_jax.engine.setup import Setup
from ais_jax.engine.storage import Columns, Table
from ais_jax.estimation.sums import log_size
from ais_jax.estimation.weightings import LastStage, MixtureSoFar, Stages
from ais_jax.functions.target import Values
from ais_jax.kernels.cpu import seldom
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import log_sum, log_weights, normalize


class Centre(Pytree):
    """The running self-normalised mean μ of the integrand, or of the draws if there is none."""

    log_mass: Array
    mean: Array

    @classmethod
    def start(cls, like: Columns) -> Self:
        """Before any draw."""
        rows = like.points if like.values is None else like.values
        dtype = like.log_proposal.dtype
        return cls(jnp.full((), -jnp.inf, dtype), jnp.zeros(len(rows), dtype))

    def including(self, log_weights: Array, values: Array) -> Self:
        """With one more batch."""
        masses = jnp.stack([self.log_mass, log_sum(log_weights)])
        step = matmul(values, normalize(log_weights)) - self.mean
        return type(self)(log_sum(masses), self.mean + normalize(masses)[1] * step)


def aim_at(
    aim: str, centre: Centre | None, new: Columns, values: Values
) -> tuple[Centre | None, Array]:
    """The log of the density that adaptation aims at, at the new draws."""
    if aim == "target":
        return centre, values.log_density
    f = new.points.astype(new.log_proposal.dtype) if values.integrand is None else values.integrand
    if centre is not None:
        centre = centre.including(log_weights(values.log_density, new.log_proposal), f)
        f = f - centre.mean[:, None]
    return centre, values.log_density + log_size(f)


def teach(
    method: Method,
    setup: Setup,
    batch: Array,
    learner: Learner,
    ledger: Table,
    past: Columns | None,
    new: Columns,
) -> tuple[Learner, Columns | None]:
    """Show the adaptation a batch that has just been recorded, and update if a round ends."""
    rule, plan = method.adaptation, setup.plan
    assert rule is not None
    if isinstance(method.adapt_with, MixtureSoFar):
        new = against_mixture(new, new.coverage, plan, batch)
    places = plan.place_in_round if rule.needs_draws else plan.place_in_block
    learner, newest = learner.buffer(plan, look_up(places, batch), new)
    ends_round, this_round = look_up(plan.ends_round, batch), look_up(plan.round, batch)
    round_size = _round_size(setup, batch)

    if method.reweights_to_adapt:
        assert past is not None

        def reweigh(carry: tuple[Learner, Array]) -> tuple[Learner, Array]:
            return _teach_by_mixture(rule, setup, batch, carry[0], past, newest)

        learner, coverage = when(ends_round, reweigh, (learner, past.coverage))
        return learner, past.replace(coverage=coverage)

    def weighting() -> tuple[Array, Any]:
        """This stage's log α, and whether it is to be forgotten after one update."""
        if isinstance(method.adapt_with, LastStage):
            return jnp.zeros((), setup.dtype), True
        stages = Stages.of(ledger.get()[0].judged(setup.by_integrand), plan.groups)
        log_alpha = method.adapt_with.log_alpha(lax.stop_gradient(stages))[
            look_up(plan.stage, batch)
        ]
        is_dropped = log_alpha == -jnp.inf
        return jnp.where(is_dropped, 0, log_alpha).astype(setup.dtype), is_dropped

    def from_statistics(learner: Learner) -> Learner:
        learner = learner.learn_from_pool(rule, newest, round_size)
        assert learner.pool is not None
        return learner.replace(pool=learner.pool.replace(spent=jnp.asarray(weighting()[1])))

    def from_draws(learner: Learner) -> Learner:
        if learner.log_alphas is None:
            return learner.learn_from_draws(rule, newest, 0, this_round + 1)
        assert past is not None
        log_alpha, is_dropped = weighting()
        in_round = jnp.asarray(plan.round == this_round)
        log_alphas = jnp.where(in_round, log_alpha, learner.log_alphas)
        pooled = past
        if past.coverage is not None:
            drawn = plan.for_columns(
                jnp.asarray(plan.round_sizes.cumsum()[plan.round], setup.dtype)
            )
            log_ratio = jnp.log(past.coverage / jnp.maximum(drawn, 1))
            pooled = past.replace(log_proposal=past.log_proposal + log_ratio)
        is_new = plan.for_columns(in_round)
        if rule.guard:
            restarts = restarts_at(pooled, plan.for_columns(log_alphas), is_new)
            log_alphas = jnp.where(restarts & ~in_round, -jnp.inf, log_alphas)
        factors = plan.for_columns(log_alphas)
        rounds = jnp.sum(past.live & (factors > -jnp.inf)) / round_size
        learner = learner.learn_from_draws(rule, pooled, factors, rounds, only(past, is_new))
        return learner.replace(log_alphas=jnp.where(is_dropped, -jnp.inf, log_alphas))

    if rule.needs_draws:
        return when(ends_round, from_draws, learner), past
    learner = seldom(
        look_up(plan.ends_block, batch), lambda it: it.absorb(rule, newest, weighting()[0]), learner
    )
    return seldom(ends_round, from_statistics, learner), past


def _teach_by_mixture(
    rule: Adaptation, setup: Setup, batch: Array, learner: Learner, past: Columns, newest: Columns
) -> tuple[Learner, Array]:
    plan = setup.plan
    learner, coverage = learner.revisit(rule, plan, batch, past)
    round_size = _round_size(setup, batch)
    if learner.pool is not None:
        return learner.learn_from_pool(rule, newest, round_size), coverage
    in_round = plan.for_columns(jnp.asarray(plan.round == look_up(plan.round, batch)))
    mixed = against_mixture(past, coverage, plan, batch)
    rounds = past.live.sum() / round_size
    return learner.learn_from_draws(rule, mixed, 0, rounds, only(past, in_round)), coverage


def _round_size(setup: Setup, batch: Array) -> Array:
    """The draws in this batch's round, and a little more, so that rounding never makes it two."""
    sizes = (setup.plan.round_sizes * 1.001).astype(setup.dtype)
    return jnp.asarray(sizes)[look_up(setup.plan.round, batch)]
