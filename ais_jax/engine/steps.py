"""The pure steps of a run: ``init``, then ``ask`` and ``tell`` for each batch."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._inputs import as_key
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, put, repeat, static, take
from ais_jax.engine import booking
from ais_jax.engine.coverage import coverage_by, density_of
from ais_jax.engine.learner import Learner, for_revisits
from ais_jax.engine.method import Method
from ais_jax.engine.plan import look_up
from ais_jax.engine.scores import split_score
from ais_jax.engine.setup import Setup, as_method
from ais_jax.engine.storage import Columns, Table, Tails
from ais_jax.engine.teaching import Centre, aim_at, teach
from ais_jax.estimation.sums import Entry, log_size
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.target import Values
from ais_jax.kernels.cpu import stored
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import log_weights
from ais_jax.proposals import base
from ais_jax.proposals.elliptical import is_elliptical
from ais_jax.proposals.noise import AntitheticNoise, Noise, SobolNoise


class State(Pytree):
    """A run between two batches."""

    key: Array
    batch: Array
    method: Method
    learner: Learner | None
    centre: Centre | None
    ledger: Table
    tails: Tails
    faults: Faults
    past: Columns | None
    proposals: Any
    densities: Any
    setup: Setup = static()
    levels: Array | None = None
    subtotal: Table | None = None

    @property
    def proposal(self) -> Any:
        """What the next batch is drawn from."""
        return self.method.proposal if self.learner is None else self.learner.proposal

    @property
    def num_batches(self) -> int:
        """How many times the schedule takes ``ask`` and ``tell``."""
        return self.setup.plan.num_batches


class Question(NamedTuple):
    """A batch to evaluate.

    Attributes:
        points: The draws as columns, of shape ``(d, n)``.
        log_proposal: The proposal's log-density at each.
        count: How many of them are used. The rest are padding.
    """

    points: Array
    log_proposal: Array
    count: Array  # type: ignore[assignment]

    @property
    def draws(self) -> Array:
        """The draws as rows, of shape ``(n, d)``."""
        return self.points.T


def init(
    key: Array,
    method: Method,
    schedule: Any,
    *,
    integrand_shape: tuple[int, ...] | None = None,
    keep_draws: bool = True,
    on_nan: str = "warn",
    noise: str = "independent",
) -> State:
    """The state before the first batch. Give ``integrand_shape`` if ``tell`` will get one."""
    output = None if integrand_shape is None else Layout.of(np.empty(integrand_shape))
    method = as_method(method)
    setup = Setup.of(method, schedule, output, keep_draws=keep_draws, on_nan=on_nan, noise=noise)
    state: State = start(as_key(key), method, setup)
    return state


@compiled(static=2, once=True)
def start(key: Array, method: Method, setup: Setup) -> State:
    """:func:`init`, for arguments that have been checked."""
    plan, dtype, rule = setup.plan, setup.dtype, method.adaptation
    # Padding holds a real draw, at which every density and loss is defined.
    point = _safe_point(method.proposal, key, dtype)
    row, live = jnp.zeros(plan.width, dtype), jnp.ones(plan.width, bool)
    like = Columns(
        points=jnp.zeros((setup.dim, plan.width), point.dtype),
        live=live,
        log_proposal=row,
        log_weights=row,
        log_aim=row,
        values=None if setup.output is None else jnp.zeros((setup.output.size, plan.width), dtype),
        coverage=row,
        scores=None if method.threshold is None else row,
    )
    entry = jax.eval_shape(lambda: Entry.of(like.points, row, like.values, live, plan.unit))
    past = proposals = densities = learner = None
    if setup.keep_draws or method.needs_draws:
        stored = like.replace(
            log_proposal=row if method.needs_draws else None,
            log_aim=row if method.adapts_on_all_draws else None,
            coverage=row if method.adapts_on_all_draws and method.adapts_by_mixture else None,
            scores=None,
        )
        if method.reweights_to_adapt:
            stored = for_revisits(method.proposal, plan, stored)
        past = stored.blank(plan.capacity, point)
    if rule is not None:
        pooled = method.adapts_on_all_draws
        learner = Learner.start(rule, method.proposal, plan, like, point, pooled)
        if setup.keep_draws:
            proposals = repeat(method.proposal, len(plan.round_sizes))
        if method.needs_proposals:
            densities = repeat(density_of(method.proposal), len(plan.round_sizes))
    return State(
        key=key,
        batch=jnp.int32(0),
        method=method,
        learner=learner,
        centre=Centre.start(like) if setup.aim == "centered" else None,
        ledger=Table.empty((entry, 0), len(plan.sizes), dtype),
        tails=Tails.empty(plan, 1 if setup.output is None else 2, dtype),
        faults=Faults.none(setup.dim, dtype),
        past=past,
        proposals=proposals,
        densities=densities,
        setup=setup,
        levels=None if method.threshold is None else jnp.zeros(len(plan.sizes), dtype),
        subtotal=Table.empty((entry, 0), 1, dtype) if booking.subtotal_size(setup) else None,
    )


def _safe_point(proposal: Any, key: Array, dtype: Any) -> Array:
    if is_elliptical(proposal):
        return jax.lax.stop_gradient(proposal.loc)
    return jax.lax.stop_gradient(base.draw(proposal, Noise(key, 1, dtype))[0][:, 0])


def ask(state: State) -> Question:
    """The next batch. A draw depends only on the key, its stage, its index and the proposal."""
    return draw_batch(state, by_batch=False)


def draw_batch(state: State, by_batch: bool) -> Question:
    """:func:`ask`. With ``by_batch``, as for a Sobol set, the noise goes by the batch's number."""
    plan, dtype = state.setup.plan, state.setup.dtype

    def noise_of(key: Array, batch: Array) -> Noise:
        if plan.noise == "sobol":
            return SobolNoise(fold_in(key, batch), plan.width, dtype)
        stream, first = (batch, None) if by_batch else plan.place_of(batch)
        kind = AntitheticNoise if plan.noise == "antithetic" else Noise
        return kind(fold_in(key, stream), plan.width, dtype, first)

    def draw(proposal: Any, key: Array, batch: Array) -> tuple[Array, Array]:
        points, log_proposal = base.draw(proposal, noise_of(key, batch))
        # A broken draw is reported by its density, and must not spread NaN through the sums.
        return jnp.where(jnp.isfinite(points), points, 0), log_proposal.astype(dtype)

    points, log_proposal = stored(draw, state.batch, state.proposal, state.key, state.batch)
    return Question(points, log_proposal, jnp.asarray(look_up(plan.live, state.batch), jnp.int32))


def tell(
    state: State,
    question: Question,
    log_density: ArrayLike,
    integrand: ArrayLike | None = None,
    *,
    score: ArrayLike | None = None,
) -> State:
    """Record the target's values at ``question.draws``, and adapt if a stage has ended.

    ``log_density`` has shape ``(n,)``, and ``integrand`` has shape ``(n, *integrand_shape)``.
    A method with a score needs that too, of shape ``(n,)``.
    """
    width, output = state.setup.plan.width, state.setup.output
    if jnp.shape(log_density) != (width,):
        raise ValueError(f"log_density must have shape ({width},); got {jnp.shape(log_density)}.")
    needed = None if state.levels is None else (width,)
    if (given := None if score is None else jnp.shape(score)) != needed:
        raise ValueError(f"score must have shape {needed} for this method; got {given}.")
    if score is not None and integrand is None and output == Layout.of(0.0):
        output = None
    expected = None if output is None else (width, *output.shapes[0])
    if (given := None if integrand is None else jnp.shape(integrand)) != expected:
        raise ValueError(
            f"integrand must have shape {expected}, from init's integrand_shape; got {given}."
        )
    columns = None if integrand is None else jnp.reshape(integrand, (width, -1)).T
    if score is not None:
        columns = jnp.vstack([score] if columns is None else [columns, score])
    return record(state, question, Values(jnp.asarray(log_density), columns))


def record(state: State, question: Question, values: Values, fixed: Values | None = None) -> State:
    """:func:`tell`. The adaptation sees ``fixed``, which equals ``values`` but for its gradient.

    A run that does not adapt may be told several batches of a stage, side by side.
    """
    setup, plan, batch = state.setup, state.setup.plan, state.batch
    count = len(question.log_proposal) // plan.width
    batches = batch if count == 1 else batch + np.arange(count, dtype=np.int32)
    live = plan.is_live(batches)
    scores = None
    if (threshold := state.method.threshold) is not None:
        values, scores = split_score(values, threshold)
        fixed = None if fixed is None else split_score(fixed, threshold)[0]
    values, kinds = screen(values, question.log_proposal, live)
    fixed = values if fixed is None else screen(fixed, question.log_proposal, live)[0]
    faults, num_nans = state.faults.record(kinds, question.points)

    log_proposal = jnp.where(jnp.isfinite(question.log_proposal), question.log_proposal, 0)
    new = Columns(
        points=question.points,
        live=live,
        log_proposal=log_proposal,
        log_weights=log_weights(values.log_density, log_proposal),
        values=values.integrand,
        scores=scores,
    )
    tails = [new.log_weights]
    if new.values is not None:
        tails.append(new.log_weights + log_size(new.values))
    entry = Entry.of(new.points, new.log_weights, new.values, live, plan.unit)
    row = entry, num_nans
    ledger, subtotal = booking.book(state.ledger, state.subtotal, setup, batch + (count - 1), row)
    state = state.replace(
        ledger=ledger,
        subtotal=subtotal,
        tails=state.tails.record(plan, batches, jnp.stack(tails)),
        faults=faults,
    )
    if state.learner is not None:
        # With a score, the rule itself cuts the target down to the draws above its level.
        centre, log_aim = aim_at(
            setup.aim if scores is None else "target", state.centre, new, fixed
        )
        state, new = _note_proposal(state.replace(centre=centre), new.replace(log_aim=log_aim))
    if state.past is not None:
        state = state.replace(past=state.past.write(batch * plan.width, new))
    if state.learner is not None:
        learner, past = teach(
            state.method, setup, batch, state.learner, state.ledger, state.past, new
        )
        state = state.replace(learner=learner, past=past)
        if state.levels is not None:
            stage = look_up(plan.stage, batch)
            state = state.replace(levels=put(state.levels, stage, learner.state.level))
    return state.replace(batch=batch + count)


def _note_proposal(state: State, new: Columns) -> tuple[State, Columns]:
    """Add the proposal to the history, and find the new draws' coverage if adaptation needs it."""
    plan = state.setup.plan
    this_round = look_up(plan.round, state.batch)
    if state.proposals is not None:
        state = state.replace(proposals=put(state.proposals, this_round, state.proposal))
    if state.densities is not None:
        state = state.replace(
            densities=put(state.densities, this_round, density_of(state.proposal))
        )
    if state.method.reweights_to_adapt:
        new = for_revisits(state.proposal, plan, new)
    if state.method.adapts_by_mixture:
        new = new.replace(coverage=coverage_by(state.densities, plan, this_round, new))
    return state, new


def cut_short(state: State, num_batches: int) -> State:
    """The state of a run that is to end after these batches, which are all that it has done."""
    plan = state.setup.plan.first(num_batches)
    past = state.past
    if past is not None:
        # The cached coverage is complete only at the end of a round.
        past = past.read(0, plan.capacity).replace(coverage=None)
    ledger = booking.settle(state.ledger, state.subtotal, len(plan.sizes) - 1)
    return state.replace(
        ledger=ledger.replace(matrix=ledger.matrix[: len(plan.sizes)]),
        subtotal=None,
        past=past,
        levels=take(state.levels, slice(len(plan.sizes))),
        proposals=take(state.proposals, slice(len(plan.round_sizes))),
        densities=take(state.densities, slice(len(plan.round_sizes))),
        setup=dataclasses.replace(state.setup, plan=plan),
    )
