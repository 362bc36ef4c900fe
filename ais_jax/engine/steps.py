"""The step of every method: draw, evaluate, weight, record, adapt. All of it is pure."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._data import as_data
from ais_jax._inputs import as_args, as_key
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, held_fixed, is_traced
from ais_jax.adaptation.base import Adaptation
from ais_jax.engine.adapt import Adapter
from ais_jax.engine.ledger import Draws, Ledger
from ais_jax.engine.method import Method, Setup, as_method
from ais_jax.engine.plan import look_up
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.program import Program
from ais_jax.functions.queries import Aim, aim_of
from ais_jax.functions.target import Values, as_target
from ais_jax.kernels.cpu import stored
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import log_weights
from ais_jax.proposals import base
from ais_jax.proposals.elliptical import is_elliptical
from ais_jax.proposals.mixture import is_labelled
from ais_jax.proposals.noise import AntitheticNoise, Noise, SobolNoise

# A jump in the target is found by comparing draws, so a smaller batch gets some more for that.
_FEWEST_DRAWS_TO_WATCH = 8
# The stream of noise for moves lies beyond that of any stage.
_MOVES = 2**31 - 2


class State(Pytree):
    """A run between two batches. Only a method that moves its draws has a ``tuning``."""

    key: Array
    batch: Array
    method: Method
    ledger: Ledger
    adapter: Adapter | None
    tuning: Any = None

    @property
    def setup(self) -> Setup:
        """What was fixed before the run began."""
        return self.ledger.setup

    @property
    def proposal(self) -> Any:
        """What the next batch is drawn from."""
        return self.method.proposal if self.adapter is None else self.adapter.learner.proposal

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
        labels: The component that made each, if the proposal is a mixture that adapts.
    """

    points: Array
    log_proposal: Array
    count: Array  # type: ignore[assignment]
    labels: Array | None = None

    @property
    def draws(self) -> Array:
        """The draws as rows, of shape ``(n, d)``."""
        return self.points.T


def step(state: State, evaluator: Evaluator, gradient: str | None = None) -> State:
    """One batch. ``gradient`` is ``"fixed"`` or ``"pathwise"`` if the run may be differentiated."""
    question, aim = ask(state), aim_for(state.method, state.setup, evaluator)
    if state.tuning is not None:
        state, question = move(state, question, aim, gradient)
    if gradient is None:
        return absorb(state, question, evaluator(question.points), aim)
    values, fixed = _differentiable(state, evaluator, question)
    if gradient == "fixed":
        return absorb(state, question, values, lax.stop_gradient(aim), fixed)
    return absorb(state, question, values, aim)


def aim_for(method: Method, setup: Setup, evaluator: Evaluator) -> Evaluator | None:
    """What the rule or the moves may evaluate, if either uses the target."""
    rule = method.adaptation
    uses_target = rule.uses_target if rule else method.evaluations_in_moves(setup) is not None
    return aim_of(evaluator, setup.aims_at_product) if uses_target else None


def move(
    state: State, question: Question, aim: Aim, gradient: str | None = None
) -> tuple[State, Question]:
    """Let the method move a batch of draws. A gradient holds the moves fixed."""
    if gradient == "pathwise":
        raise ValueError(
            "pathwise=True is refused: a move is accepted or not, so the draws jump. The default "
            "gradient holds them fixed, and is right."
        )
    key, draws = fold_in(fold_in(state.key, _MOVES), state.batch), question[:2]
    method, draws, aim = held_fixed((state.method, draws, aim))
    tuning, (points, log_proposal), faults = method.move(
        key, state.tuning, state.batch == 0, draws, aim
    )
    ledger = state.ledger.replace(faults=state.ledger.faults.followed_by(faults))
    moved = question._replace(points=points, log_proposal=log_proposal)
    return state.replace(ledger=ledger, tuning=tuning), moved


def absorb(
    state: State, question: Question, values: Values, aim: Aim = None, fixed: Values | None = None
) -> State:
    """Weight a batch, record it, and adapt. A run that does not adapt may take several at once.

    The adaptation sees ``fixed``, which equals ``values`` but for its gradient.
    """
    count = len(question.log_proposal) // state.setup.plan.width
    batches = state.batch if count == 1 else state.batch + np.arange(count, dtype=np.int32)
    live = state.setup.plan.is_live(batches)

    values, faults = _usable(state, values, question, live)
    log_proposal = jnp.where(jnp.isfinite(question.log_proposal), question.log_proposal, 0)
    weights = log_weights(values.log_density, log_proposal)
    new = Draws(question.points, live, log_proposal, weights, None, values.integrand, values.scores)
    new = new.replace(labels=question.labels)

    ledger, adapter = state.ledger.add(batches, new, faults), state.adapter
    if adapter is not None:
        to_learn_from = values if fixed is None else _usable(state, fixed, question, live)[0]
        adapter = adapter.after(
            state.method, ledger, state.batch, new, to_learn_from, state.key, aim
        )
    return state.replace(batch=state.batch + count, ledger=ledger, adapter=adapter)


def _usable(state: State, values: Values, question: Question, live: Array) -> tuple[Values, Array]:
    """The values with zero density at faults, and each draw's kind of fault."""
    rule, setup = state.method.adaptation, state.setup
    if values.integrand is None and setup.output is not None:
        assert rule is not None
        assert values.scores is not None
        event = rule.event_of(lax.stop_gradient(values.scores).astype(setup.dtype))
        values = values._replace(integrand=jnp.asarray(event)[None])
    return screen(values, question.log_proposal, live)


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
    plan, dtype, proposal = setup.plan, setup.dtype, method.proposal
    # Padding holds a real draw, at which every density and loss is defined.
    point = lax.stop_gradient(
        proposal.loc
        if is_elliptical(proposal)
        else base.draw(proposal, Noise(key, 1, dtype))[0][:, 0]
    )
    row = jnp.zeros(plan.width, dtype)
    like = Draws(
        points=jnp.zeros((setup.dim, plan.width), point.dtype),
        live=jnp.ones(plan.width, bool),
        log_proposal=row,
        log_weights=row,
        log_aim=row,
        values=None if setup.output is None else jnp.zeros((setup.output.size, plan.width), dtype),
        scores=row if setup.has_score else None,
        labels=jnp.zeros(plan.width, jnp.int32) if _has_labels(setup, proposal) else None,
    )
    room = None
    if setup.keep_draws or method.needs_draws:
        log_proposal = row if method.needs_draws else None
        stored = like.replace(log_proposal=log_proposal, log_aim=None, scores=None, labels=None)
        room = stored.blank(plan.capacity, point)
    adapter = Adapter.start(method, setup, like, point) if setup.is_adaptive else None
    ledger, tuning = Ledger.start(setup, room), method.first_tuning(setup)
    return State(key, jnp.int32(0), method, ledger, adapter, tuning)


def _has_labels(setup: Setup, proposal: Any) -> bool:
    return setup.is_adaptive and is_labelled(proposal)


def ask(state: State) -> Question:
    """The next batch. A draw depends only on the key, its stage, its index and the proposal."""
    return draw_batch(state, by_batch=False)


def draw_batch(state: State, by_batch: bool) -> Question:
    """:func:`ask`. With ``by_batch``, as for a Sobol set, the noise goes by the batch's number."""
    plan, dtype = state.setup.plan, state.setup.dtype

    def noise_of(proposal: Any, key: Array, batch: Array) -> Noise:
        if plan.noise == "sobol":
            noise: Noise = SobolNoise(fold_in(key, batch), plan.width, dtype)
        else:
            stream, first = (batch, None) if by_batch else plan.place_of(batch)
            kind = AntitheticNoise if plan.noise == "antithetic" else Noise
            noise = kind(fold_in(key, stream), plan.width, dtype, first)
        return noise._within(proposal, plan.sweep, *plan.span_of(batch))

    def draw(proposal: Any, key: Array, batch: Array) -> tuple[Array, Array]:
        points, log_proposal = base.draw(proposal, noise_of(proposal, key, batch))
        # A broken draw is reported by its density, and must not spread NaN through the sums.
        return jnp.where(jnp.isfinite(points), points, 0), log_proposal.astype(dtype)

    points, log_proposal = stored(draw, state.batch, state.proposal, state.key, state.batch)
    count, labels = jnp.asarray(look_up(plan.live, state.batch), jnp.int32), None
    if _has_labels(state.setup, state.proposal):
        # They are the first thing that a mixture makes of its noise.
        noise = noise_of(state.proposal, state.key, state.batch)
        labels = state.proposal.draw_labels(noise).astype(jnp.int32)
    return Question(points, log_proposal, count, labels)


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
    if state.tuning is not None:
        raise TypeError(
            "This method moves its draws, which ask and tell cannot do. Use run, with a BlackBox "
            "if JAX cannot trace the target."
        )
    width, output = state.setup.plan.width, state.setup.output
    if jnp.shape(log_density) != (width,):
        raise ValueError(f"log_density must have shape ({width},); got {jnp.shape(log_density)}.")
    needed = (width,) if state.setup.has_score else None
    if (given := None if score is None else jnp.shape(score)) != needed:
        raise ValueError(f"score must have shape {needed} for this method; got {given}.")
    expected = None if output is None else (width, *output.shapes[0])
    given = None if integrand is None else jnp.shape(integrand)
    if given != expected and not (given is None and _integrates_event(state)):
        raise ValueError(
            f"integrand must have shape {expected}, from init's integrand_shape; got {given}."
        )
    columns = None if integrand is None else jnp.reshape(integrand, (width, -1)).T
    scores = None if score is None else jnp.asarray(score)
    return absorb(state, question, Values(jnp.asarray(log_density), columns, scores))


def advance(state: State, target: Any) -> State:
    """One batch: ``ask``, evaluate the target, and ``tell``."""
    target = as_target(target)
    if target.log_density is None and state.setup.is_adaptive and state.setup.aim == "target":
        raise ValueError(
            'A target without a log_density needs a method with aim="integrand". Give init '
            'method.replace(aim="integrand").'
        )
    evaluator = Evaluator.for_proposal(target, state.method.proposal, state.method.score)
    if evaluator.is_black_box:
        raise TypeError(
            "advance needs functions that JAX can trace. For a BlackBox use ask and tell."
        )
    output = evaluator.output
    if output != state.setup.output and not (output is None and _integrates_event(state)):
        raise ValueError("The target's integrand must have the integrand_shape given to init.")
    return step(state, evaluator, "fixed")


def _integrates_event(state: State) -> bool:
    """Whether the rule's event may stand for the integrand."""
    return state.setup.has_score and state.setup.output == Layout.of(0.0)


def finish(state: State, *, args: tuple[Any, ...] = ()) -> Result:
    """The result of the batches told so far. Inside ``jit`` those must be all of them.

    ``args`` are the data for any function that is later given to ``expect`` or ``integral``.
    """
    faults = state.ledger.faults
    raise_if_asked(state.setup, state.adapter.with_faults(faults) if state.adapter else faults)
    if not is_traced(state.batch) and (told := int(state.batch)) != state.num_batches:
        if not 0 < told < state.num_batches:
            raise ValueError(
                f"The run has been told {told} batches; "
                f"finish needs between 1 and {state.num_batches}."
            )
        state = cut_short(state, told)
    return result_of(state)._with_args(as_data(as_args(args), integers=False))


def result_of(state: State) -> Result:
    """The result of a run that has taken all its steps."""
    return Result._of(Record.of(state.ledger, state.method, state.adapter), state.proposal)


def cut_short(state: State, num_batches: int) -> State:
    """The state of a run that is to end after these batches, which are all that it has done."""
    setup = dataclasses.replace(state.setup, plan=state.setup.plan.first(num_batches))
    adapter = state.adapter and state.adapter.cut_short(setup.plan)
    return state.replace(ledger=state.ledger.cut_short(setup), adapter=adapter)


def raise_if_asked(setup: Setup, faults: Faults) -> None:
    """Raise if the run met a NaN that the user wants raised."""
    if setup.on_nan == "raise":
        if is_traced(faults):
            raise ValueError(
                'on_nan="raise" cannot be used inside jit, vmap or grad, since compiled code '
                'cannot raise. Use "warn" and read result.reliable.'
            )
        faults.raise_on_nan(setup.nan_source)


def _differentiable(
    state: State, evaluator: Evaluator, question: Question
) -> tuple[Values, Values]:
    """The values, whose derivative is refused if it would miss a jump, and a copy held fixed."""
    values, fixed = evaluate_twice(evaluator, question.points)
    points, log_proposal = question.points, question.log_proposal
    if points.shape[1] < _FEWEST_DRAWS_TO_WATCH:
        noise = Noise(fold_in(state.key, state.batch), _FEWEST_DRAWS_TO_WATCH, state.setup.dtype)
        more, at_more = base.draw(lax.stop_gradient(state.proposal), noise)
        log_proposal = jnp.concatenate([log_proposal, at_more])
        points = jnp.concatenate([points, jnp.where(jnp.isfinite(more), more, points[:, :1])], 1)
    integrand: Any = evaluator.integrand
    name = "the target"
    if isinstance(integrand, Program) and evaluator.ends_in_score:
        name = "the target or the event" if evaluator.output is None else name
        rule = state.method.without_score().adaptation
        integrand = state.setup.output and integrand.followed_by(_without_score, rule)
    pair = evaluator.log_density, integrand
    watched = refusing_jumps(
        values.log_density, pair, points, name, log_factors=-log_proposal, from_proposal=True
    )
    return values._replace(log_density=watched), fixed


def _without_score(rows: Array, rule: Adaptation) -> Array:
    """What a method with a score integrates."""
    return rows[:-1] if len(rows) > 1 else jnp.asarray(rule.event_of(rows))
