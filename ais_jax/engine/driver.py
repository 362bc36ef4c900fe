"""``run``: one ``lax.scan`` over the steps."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ais_jax._compiling import jit, make_room_to_compile
from ais_jax._data import as_data
from ais_jax._device import device
from ais_jax._inputs import as_args, as_key
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, is_traced, is_tracing
from ais_jax.engine.host_loop import run_black_box, run_in_chunks
from ais_jax.engine.method import Method
from ais_jax.engine.plan import Plan
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.engine.result import finish as result_of
from ais_jax.engine.scores import trace_with_score
from ais_jax.engine.setup import Setup, as_method
from ais_jax.engine.steps import Question, State, ask, record, start
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.jaxprs import factorises_batches
from ais_jax.functions.rounding import with_rounding
from ais_jax.functions.target import Programs, Target, as_target, has_black_box
from ais_jax.kernels.noise import fold_in
from ais_jax.proposals import base
from ais_jax.proposals.noise import Noise
from ais_jax.runtime.checkpoint import refuse_while_tracing
from ais_jax.runtime.devices import SharedPrograms, mesh_of
from ais_jax.runtime.entry_points import resumable

_FEWEST_ROUNDS_TO_CUT = 16
# A jump is found between two draws, so a small batch is given company.
_FEWEST_DRAWS_TO_WATCH = 8


@resumable
def run(
    key: Array,
    target: Any,
    method: Method,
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
    key, target, method = as_key(key), as_target(target), as_method(method)
    options = {"keep_draws": keep_draws, "on_nan": on_nan, "noise": noise}
    make_room_to_compile()
    if is_tracing():
        refuse_while_tracing(checkpoint)
    if needs_python(target, method):
        if shard:
            raise ValueError("shard needs a target that JAX can trace. Give the BlackBox a pool.")
        return checked(run_black_box(key, target, method, schedule, options, checkpoint))
    programs, args, method, setup = prepare(target, method, schedule, options, 1)
    if shard and jax.device_count() > 1:
        programs = SharedPrograms(programs, _mesh_for(Run(setup), key, programs, args, method))
    if not is_tracing():
        return checked(run_in_chunks(key, programs, args, method, setup, checkpoint))
    # No input need be traced for there to be a gradient: an optimiser may close over its rate.
    whole = Run(setup, "pathwise" if pathwise else "fixed")
    return checked(jit(Run.__call__, static=0)(whole, key, programs, args, method))


def _mesh_for(whole: "Run", *inputs: Any) -> Mesh:
    """Every device, or one for each process if CPU devices would deadlock in LAPACK."""
    devices = jax.devices()
    if device().is_cpu and factorises_batches(jax.make_jaxpr(whole)(*inputs).jaxpr):
        devices = list({each.process_index: each for each in devices[::-1]}.values())[::-1]
    return mesh_of(devices)


def needs_python(target: Target, method: Method) -> bool:
    """Whether a run calls a black box."""
    return has_black_box(target) or isinstance(method.score, BlackBox)


def advance(state: State, target: Any) -> State:
    """One batch: ``ask``, evaluate the target, and ``tell``."""
    target = as_target(target)
    if target.log_density is None and state.setup.is_adaptive and state.setup.aim == "target":
        raise ValueError(
            'A target without a log_density needs a method with aim="integrand". Give init '
            'method.replace(aim="integrand").'
        )
    programs, output = trace_with_score(target, state.method)
    if output is None and state.levels is not None:
        output = Layout.of(0.0)
    if output != state.setup.output:
        raise ValueError("The target's integrand must have the integrand_shape given to init.")
    return _advance(state, programs, "fixed")


def finish(state: State, *, args: tuple[Any, ...] = ()) -> Result:
    """The result of the batches told so far. Inside ``jit`` those must be all of them.

    ``args`` are the data for any function that is later given to ``expect`` or ``integral``.
    """
    _check_nan(state)
    return result_of(state, as_data(as_args(args), integers=False))


def _advance(state: State, programs: Programs, gradient: str | None) -> State:
    question = ask(state)
    if gradient is None:
        return record(state, question, programs(question.points))
    values, fixed = evaluate_twice(programs, question.points)
    values = values._replace(log_density=_watched(values.log_density, state, programs, question))
    return record(state, question, values, fixed if gradient == "fixed" else None)


def _watched(values: Array, state: State, programs: Programs, question: Question) -> Array:
    """The values, with a refusal of any derivative that would miss a jump."""
    points, integrand, name = question.points, programs.integrand, "the target"
    log_proposal = question.log_proposal
    if points.shape[1] < _FEWEST_DRAWS_TO_WATCH:
        noise = Noise(fold_in(state.key, state.batch), _FEWEST_DRAWS_TO_WATCH, state.setup.dtype)
        more, at_more = base.draw(lax.stop_gradient(state.proposal), noise)
        log_proposal = jnp.concatenate([log_proposal, at_more])
        points = jnp.concatenate([points, jnp.where(jnp.isfinite(more), more, points[:, :1])], 1)
    if (threshold := state.method.threshold) is not None:
        assert integrand is not None
        name = "the target or the event" if integrand.output.size == 1 else name
        integrand = integrand.followed_by(_without_score, threshold)
    functions = programs.log_density, integrand
    return refusing_jumps(
        values, functions, points, name, log_factors=-log_proposal, from_proposal=True
    )


def _without_score(rows: Array, threshold: Array) -> Array:
    """What a method with a score integrates."""
    return rows[:-1] if len(rows) > 1 else rows >= threshold


def prepare(
    target: Target, method: Method, schedule: Any, options: dict[str, Any], num_runs: int
) -> tuple[Programs, Partition | None, Method, Setup]:
    """Check the arguments, and turn them into what compiled code takes."""
    programs, output = trace_with_score(target, method)
    return programs, *set_up(target, output, method, schedule, options, num_runs)


def set_up(
    target: Target,
    output: Layout | None,
    method: Method,
    schedule: Any,
    options: dict[str, Any],
    num_runs: int,
) -> tuple[Partition | None, Method, Setup]:
    """The part of :func:`prepare` that follows the tracing."""
    has_density = target.log_density is not None
    setup = Setup.of(
        method, schedule, output, has_density=has_density, num_runs=num_runs, **options
    )
    args = as_data(target.args, integers=False) if setup.keep_draws else None
    return args, method.without_score(), setup


def gradient_mode(inputs: Any, pathwise: bool) -> str | None:
    """How the target is differentiated, or ``None`` when nothing can be."""
    if not is_traced(inputs):
        return None
    return "pathwise" if pathwise else "fixed"


@dataclasses.dataclass(frozen=True)
class Run:
    """A whole run as a pure function. It is compared by value, as a static argument."""

    setup: Setup
    gradient: str | None = None

    def last_state(self, key: Array, programs: Programs, method: Method) -> State:
        """The state after every batch."""

        # The loop's own counter is the batch's number, so the state carries no second one.
        def step(state: State, batch: Array) -> tuple[State, None]:
            state = _advance(state.replace(batch=batch), programs, self.gradient)
            return state.replace(batch=None), None

        state, done = start(key, method, self.setup).replace(batch=None), 0
        for plan in _parts(self.setup.plan, method):
            state = state.replace(setup=dataclasses.replace(self.setup, plan=plan))
            batches = jnp.arange(done, done := plan.batches_in_horizon, dtype=jnp.int32)
            state = lax.scan(step, state, batches)[0]
        return state.replace(batch=jnp.int32(done))

    def __call__(
        self, key: Array, programs: Programs, args: Partition | None, method: Method
    ) -> Result:
        result = result_of(self.last_state(key, programs, method), args)
        return with_rounding(result, programs.log_density)


def _parts(plan: Plan, method: Method) -> list[Plan]:
    """A GPU masks the draws to come where a CPU skips them, so it revisits a third at first."""
    if device().is_cpu or not method.reweights_to_adapt or plan.horizon < _FEWEST_ROUNDS_TO_CUT:
        return [plan]
    return [plan.until(plan.horizon // 3), plan.until(2 * plan.horizon // 3), plan]


def checked(result: Result) -> Result:
    """The result, unless it met a NaN that the user wants raised."""
    _check_nan(result._record)
    return result


def _check_nan(run: Record | State) -> None:
    if run.setup.on_nan == "raise":
        if is_traced(run):
            raise ValueError(
                'on_nan="raise" cannot be used inside jit, vmap or grad, since compiled code '
                'cannot raise. Use "warn" and read result.reliable.'
            )
        run.faults.raise_on_nan(run.setup.nan_source)
