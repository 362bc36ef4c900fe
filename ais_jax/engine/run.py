"""``run``: the loop over the steps, from Python or inside a user's transformation."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import Jitted, compiled
from ais_jax._data import as_data
from ais_jax._device import device
from ais_jax._inputs import as_key
from ais_jax._pytree import Partition, Pytree, is_tracing, static
from ais_jax.engine.extending import extend, notes_on, segments
from ais_jax.engine.method import Method, Setup, require_room
from ais_jax.engine.per_replicate import PerReplicate, method_at
from ais_jax.engine.plan import Plan
from ais_jax.engine.result import Result
from ais_jax.engine.steps import (
    Question,
    State,
    absorb,
    aim_for,
    ask,
    cut_short,
    draw_batch,
    move,
    raise_if_asked,
    result_of,
    start,
    step,
)
from ais_jax.functions.evaluator import NEEDS_PYTHON, Boxed, Evaluator
from ais_jax.functions.jaxprs import factorises_batches
from ais_jax.functions.journal import draws_by_batch
from ais_jax.functions.queries import BlackBoxAim, with_black_box
from ais_jax.functions.target import Target, Values, as_target
from ais_jax.runtime.checkpoint import open_checkpoint, refuse_while_tracing
from ais_jax.runtime.chunks import Mapped, Runs
from ais_jax.runtime.devices import (
    DIFFERENT_CHECKPOINTS,
    at_home,
    least_of_all,
    mesh_of,
    on_every_device,
    require_same,
)
from ais_jax.runtime.entry_points import resumable
from ais_jax.runtime.loop import Chunked, Loop
from ais_jax.runtime.rehearsal import rehearse

_FEWEST_ROUNDS_TO_CUT = 16


@resumable
def run(
    key: Array,
    target: Any,
    method: Method | PerReplicate,
    schedule: Any,
    keep_draws: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    *,
    noise: str = "independent",
    pathwise: bool = False,
    shard: bool = False,
) -> Result:
    """Run a method. The call can be put inside ``jit``, ``vmap`` and ``grad``.

    Args:
        key: A JAX random key.
        target: A ``Target``, or a log-density.
        method: Such as ``wais(proposal)``.
        schedule: The number of draws in each stage.
        keep_draws: Whether the result holds the draws. It changes no estimate.
        checkpoint: A file in which the run is saved as it goes. The same call resumes from it,
            and one with more stages extends it.
        on_nan: A NaN from the target gets zero weight. It is reported (``"warn"``), taken to mean
            outside the support (``"zero"``), or raised as an error (``"raise"``).
        noise: ``"independent"``, ``"antithetic"`` pairs, or scrambled ``"sobol"`` sets.
        pathwise: Whether a gradient in ``args`` also follows the adapted proposals and their
            draws, which is refused if the target jumps. By default those are held fixed.
        shard: Whether every device, of every process, evaluates a part of each batch of draws.
    """
    key, target = as_key(key), as_target(target)
    method = method_at(key, method)
    evaluator = Evaluator.for_proposal(target, method.proposal, method.score)
    options = {"keep_draws": keep_draws, "on_nan": on_nan, "noise": noise}
    job = Run.of(evaluator, target, method, schedule, **options)
    if shard:
        job = job.sharded(key)
    if is_tracing():
        refuse_while_tracing(checkpoint)
    if not is_tracing() or evaluator.is_black_box:
        return job.from_python(key, checkpoint)
    # No input need be traced for there to be a gradient: an optimiser may close over its rate.
    result: Result = Jitted(whole_run)(
        key, job.replace(gradient="pathwise" if pathwise else "fixed")
    )
    raise_if_asked(job.setup, result._record.faults)
    return result


class Run(Pytree):
    """The checked arguments of a run, all but its key.

    Attributes:
        args: The target's data, which a result with draws keeps.
        gradient: As for :func:`step`.
    """

    evaluator: Evaluator
    method: Method
    args: Partition | None
    setup: Setup = static()
    gradient: str | None = static(default=None)

    @classmethod
    def of(
        cls, evaluator: Evaluator, target: Target, method: Method, schedule: Any, **options: Any
    ) -> Self:
        """``options`` are those of ``Setup.of``."""
        has_density = target.log_density is not None
        setup = Setup.of(method, schedule, evaluator.output, has_density=has_density, **options)
        args = as_data(target.args, integers=False) if setup.keep_draws else None
        return cls(evaluator, method.without_score(), args, setup)

    def sharded(self, key: Array) -> Self:
        """The same run, with each batch shared among every device."""
        if self.evaluator.is_black_box:
            raise ValueError("shard needs a target that JAX can trace. Give the BlackBox a pool.")
        if len(devices := jax.devices()) == 1:
            return self
        if device().is_cpu and factorises_batches(jax.make_jaxpr(whole_run)(key, self).jaxpr):
            # Several CPU devices of one process would deadlock in LAPACK.
            devices = list({each.process_index: each for each in devices[::-1]}.values())[::-1]
        return self.replace(evaluator=self.evaluator.replace(mesh=mesh_of(devices)))

    def mapped(
        self, function: Callable[..., Any], runs: Runs, own: PerReplicate | None, rounds: int = 1
    ) -> Mapped:
        """``function(key, job)`` for each of these runs, which may have methods of their own."""
        width = self.setup.plan.width
        sizes = width, self.evaluator.size(width), rounds
        if own is None:
            return Mapped(function, (self,), runs, *sizes)
        make = own.maker(runs.first_key, self.method)
        row = jax.tree.map(
            lambda it: jax.ShapeDtypeStruct((1, *np.shape(it)), jnp.result_type(it)), self.method
        )
        shared = _WithMethod(function), (self.replace(method=None),)
        return Mapped(*shared, runs, *sizes, lambda some: (make(some),), (row,))

    def at(self, key: Array, own: PerReplicate | None) -> Self:
        """The run that has this key, among replicates that may have methods of their own."""
        return self if own is None else self.replace(method=own.checked(key, self.method))

    def traced_state(self, key: Array) -> State:
        """The state after every batch, inside a transformation."""
        state, done = start(key, self.method, self.setup), 0
        for plan in _horizons(self.setup.plan, self.method):
            setup = dataclasses.replace(self.setup, plan=plan)
            state = state.replace(ledger=state.ledger.replace(setup=setup))
            count, done = plan.batches_in_horizon - done, plan.batches_in_horizon
            state = Loop().repeat(
                "run", lambda it: step(it, self.evaluator, self.gradient), state, count
            )
        return state

    def from_python(self, key: Array, path: Any = None) -> Result:
        """The result, with progress, a checkpoint at this path, and black boxes."""
        result, evaluator = self._result(self.python_state(key, path)), self.evaluator
        if evaluator.mesh is not None:
            result = at_home(result)
        # A finished checkpoint takes no step at which the loop could raise.
        raise_if_asked(self.setup, result._record.faults)
        return result if evaluator.is_black_box else result._with_rounding(evaluator.log_density)

    def python_state(self, key: Array, path: Any = None) -> State:
        """The state after every batch. Pausing between chunks of batches changes no bit."""
        if is_tracing():
            raise TypeError(NEEDS_PYTHON)
        mesh, setup, functions = self.evaluator.mesh, self.setup, self.evaluator.functions
        if mesh is not None:
            problem = key, self.method, setup.plan.sizes, functions
            require_same(problem, "Every process must call run with the same arguments.")
        options = {"keep_draws": setup.keep_draws, "noise": setup.plan.noise}
        checkpoint = open_checkpoint(
            path, functions, {"key": key, "method": self.method} | options, shared=mesh is not None
        )
        key, job = (key, self) if mesh is None else on_every_device((key, self), mesh)
        loop = Loop(checkpoint, setup.on_nan, setup.nan_source)
        with loop.running(int(setup.plan.sizes.sum())):
            if checkpoint is None and mesh is None and not self.evaluator.is_black_box:
                rehearse(_read, key, self, around=self.evaluator)
            setups = segments(setup, checkpoint)
            if self.evaluator.is_black_box:
                setups, take_step = job._with_black_box(key, setups)
            else:
                take_step = Chunked(job._chunk)
            state, done = _start(key, job.method, setups[0]), None
            for setup in setups:
                if done is not None:
                    state = extend(state, _start(key, job.method, setup))
                state = loop.repeat(
                    "run",
                    take_step,
                    state,
                    setup.plan.num_batches,
                    setup.plan.live,
                    result_at=lambda it, _: self._result(cut_short(it, int(it.batch))),
                    notes=checkpoint and notes_on(setup.plan),
                    continue_from=done,
                )
                done = setup.plan.num_batches
        return state

    def _chunk(self, state: State, done: int, most: int) -> tuple[State, int]:
        """Up to ``most`` batches in one compiled call, and how many those were."""
        evaluator, plan = self.evaluator, state.setup.plan
        abreast, possible = _next_steps(state.setup, done)
        if state.tuning is not None:  # The first batch tunes the moves of the others.
            abreast, possible = 1, plan.num_batches - done
        count = min(max(most // abreast, 1), possible)
        if evaluator.mesh is not None:
            require_same(done, DIFFERENT_CHECKPOINTS)
            state, count = on_every_device(state, evaluator.mesh), least_of_all(count)
        size = evaluator.size(plan.width)
        take_steps = Jitted(_take_steps, static=3, donate=0, size=size, around=evaluator)
        return take_steps(state, evaluator, count, abreast), count * abreast

    def _with_black_box(self, key: Array, setups: list[Setup]) -> tuple[list[Setup], Any]:
        """The setups once the integrand's shape is known, and a step that evaluates from Python."""
        evaluator, first = self.evaluator, None
        aim = aim_for(self.method, self.setup, evaluator)
        if self.setup.is_adaptive and aim is not None and aim.is_black_box:
            # A rule that needs a gradient is refused before any value is paid for.
            jax.eval_shape(_trial_step, _start(key, self.method, setups[0]))
        if isinstance(evaluator.integrand, Boxed):
            opening = _draw(_start(key, self.method, setups[0]), draws_by_batch())
            evaluator, first = evaluator.probe(opening.points, int(opening.count))
            aim = aim_for(self.method, self.setup, evaluator)
            require_room(
                self.method, self.setup.plan.sizes, evaluator.output, self.setup.keep_draws
            )
            setups = [dataclasses.replace(it, output=evaluator.output) for it in setups]

        def take_step(state: State) -> State:
            question = _draw(state, draws_by_batch())
            is_known = first is not None and int(state.batch) == 0 and state.tuning is None
            if state.tuning is not None:
                state, question = _move(state, question, aim)
            values = first if is_known else evaluator(question.points, int(question.count))
            assert values is not None
            return _absorb(state, question, values, aim if state.adapter else None)

        return setups, take_step

    def _result(self, state: State) -> Result:
        """The result shares the draws of the state, where compiled code would copy them."""
        # Only a reweighting makes the result read every draw.
        conclude = Jitted(_result_without_draws, once=not self.method.reweighting_to_estimate)
        result: Result = conclude(state)
        draws = state.ledger.draws if self.setup.keep_draws else None
        return result._with_draws(draws)._with_args(self.args)


@dataclasses.dataclass(frozen=True)
class _WithMethod:
    function: Callable[..., Any]

    def __call__(self, key: Array, job: Run, method: Method) -> Any:
        return self.function(key, job.replace(method=method))


def _read(key: Array, job: Run) -> None:
    """A run from Python, and what is always read of its result."""
    state = _start(key, job.method, job.setup)
    job._result(job._chunk(state, 0, 1)[0])._rehearse()


def whole_run(key: Array, job: Run) -> Result:
    """A run as a pure function."""
    result = result_of(job.traced_state(key))._with_args(job.args)
    return result._with_rounding(job.evaluator.log_density)


@compiled(static=2, once=True)
def _start(key: Array, method: Method, setup: Setup) -> State:
    # The copy lets each step reuse the memory of the last without touching the user's arrays.
    state: State = jax.tree.map(jnp.copy, start(key, method, setup))
    return state


_draw = compiled(static=1)(draw_batch)


def _move(state: State, question: Question, aim: Evaluator | None) -> tuple[State, Question]:
    assert aim is not None
    # The ledger's draws stay out of compiled code, which would copy them.
    light = state.replace(ledger=state.ledger.replace(draws=None))
    if aim.is_black_box:
        light, question = with_black_box(_moved_by_black_box, aim, light, question)
    else:
        light, question = Jitted(move, around=aim)(light, question, aim)
    return light.replace(ledger=light.ledger.replace(draws=state.ledger.draws)), question


def _moved_by_black_box(state: State, question: Question) -> tuple[State, Question]:
    return move(state, question, BlackBoxAim())


def _absorb(state: State, question: Question, values: Values, aim: Evaluator | None) -> State:
    if aim is not None and aim.is_black_box:
        # The state is given up only once the black box has answered the rule too.
        adapter = with_black_box(_adapter_after, aim, state, question, values)
        return _absorb(state.replace(adapter=None), question, values, None).replace(adapter=adapter)
    # A checkpoint finds a black box's values by their exact points, and the level of optimisation
    # changes their rounding. XLA's default is the one that every release has used for this step.
    told: State = Jitted(absorb, donate=0, size=math.inf, around=aim)(state, question, values, aim)
    return told


def _adapter_after(state: State, question: Question, values: Values) -> Any:
    return absorb(state, question, values, BlackBoxAim()).adapter


def _trial_step(state: State) -> Any:
    """The shapes of a step whose rule asks a black box."""
    question, output = ask(state), state.setup.output
    row = question.log_proposal
    integrand = None if output is None else jnp.tile(row, (output.size, 1))
    values = Values(row, integrand, row if state.setup.has_score else None)
    return _adapter_after(state, question, values)


def _result_without_draws(state: State) -> Result:
    return result_of(state)._with_draws(None)


def _take_steps(state: State, evaluator: Evaluator, count: int, abreast: int) -> State:
    def one(_: Any, state: State) -> State:
        return step(state, evaluator) if abreast == 1 else _abreast(state, evaluator, abreast)

    later: State = lax.fori_loop(0, count, one, state)
    return later


def _next_steps(setup: Setup, batch: int) -> tuple[int, int]:
    """How many batches each step takes from this batch on, and how many such steps can follow.

    One large run fills a GPU by taking several batches of a stage abreast: the number that takes
    the longest stage in the fewest steps, with the rest one by one.
    """
    plan = setup.plan
    length = 1 if device().is_cpu else -(-int(plan.sizes.max()) // plan.width)
    numbers = setup.dim + (setup.output.size if setup.output else 0)
    most = min(device().lanes // (plan.width * numbers), length, 8 * math.isqrt(length))
    abreast = min(range(1, max(most, 1) + 1), key=lambda count: sum(divmod(length, count)))
    if abreast == 1:
        return 1, plan.num_batches - batch
    left = int(plan.stage.searchsorted(plan.stage[batch], side="right")) - batch
    return (abreast, left // abreast) if left >= abreast else (1, left)


def _abreast(state: State, evaluator: Evaluator, count: int) -> State:
    """Draw and evaluate this many batches at once, and absorb them."""
    batches = state.batch + jnp.arange(count, dtype=jnp.int32)
    questions = jax.vmap(lambda batch: ask(state.replace(batch=batch)))(batches)
    points = questions.points.swapaxes(0, 1).reshape(state.setup.dim, -1)
    values = evaluator(points)
    if state.adapter is None:
        together = Question(points, questions.log_proposal.ravel(), questions.count)
        return absorb(state, together, values)

    # What an adaptation makes of a batch depends on those before it.
    def apart(columns: Array) -> Array:
        return jnp.moveaxis(columns.reshape(*columns.shape[:-1], count, -1), -2, 0)

    each = questions, jax.tree.map(apart, values)
    aim = aim_for(state.method, state.setup, evaluator)
    return lax.scan(lambda state, batch: (absorb(state, *batch, aim), None), state, each)[0]


def _horizons(plan: Plan, method: Method) -> list[Plan]:
    """A GPU pays also for draws not yet made, so it revisits in three loops of growing reach."""
    if device().is_cpu or not method.revisits_draws or plan.horizon < _FEWEST_ROUNDS_TO_CUT:
        return [plan]
    return [plan.until(plan.horizon // 3), plan.until(2 * plan.horizon // 3), plan]
