"""A run as a loop in Python, which can show progress, save checkpoints and call black boxes."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax._compiling import compiled, jit
from ais_jax._data import as_data
from ais_jax._layout import Layout
from ais_jax._pytree import Partition
from ais_jax.engine.abreast import batches_abreast, next_steps, step
from ais_jax.engine.extending import extend, legs, notes_on
from ais_jax.engine.method import Method
from ais_jax.engine.result import Result, finish
from ais_jax.engine.scores import ScoredHostTarget, args_of_score
from ais_jax.engine.setup import Setup
from ais_jax.engine.steps import State, cut_short, draw_batch, record, start
from ais_jax.engine.storage import Columns
from ais_jax.functions.black_box import BlackBox, BlackBoxError
from ais_jax.functions.journal import draws_by_batch
from ais_jax.functions.program import Program
from ais_jax.functions.rounding import with_rounding
from ais_jax.functions.target import HostTarget, Programs, Target
from ais_jax.proposals.base import dimension, draw_dtype
from ais_jax.runtime.checkpoint import Boxed, Checkpoint, Functions, in_use
from ais_jax.runtime.devices import SharedPrograms, at_home, on_every_device
from ais_jax.runtime.loop import is_watched, progress_bar
from ais_jax.runtime.processes import (
    DIFFERENT_CHECKPOINTS,
    SharedCheckpoint,
    least_of_all,
    require_same,
)

# From a state and its number of batches, to a later state and number.
Advance = Callable[[State, int], tuple[State, int]]

_CHUNK_SECONDS = 0.2

_ask, _finish = compiled(static=1)(draw_batch), compiled()(finish)


def run_in_chunks(
    key: Array,
    programs: Programs,
    args: Partition | None,
    method: Method,
    setup: Setup,
    path: Any,
) -> Result:
    """Run a traced target. A chunk of any length is the same code, so pauses change no bit."""
    mesh = programs.mesh if isinstance(programs, SharedPrograms) else None
    if mesh is not None:
        problem = key, method, setup.plan.sizes, programs.by_name()
        require_same(problem, "Every process must call run with the same arguments.")
    checkpoint = _open(path, programs.by_name(), key, method, setup, is_shared=mesh is not None)
    if mesh is not None:
        key, method, programs, args = on_every_device((key, method, programs, args), mesh)
    take_steps = jit(
        _take_steps, size=programs.size(setup.plan.width), static=3, donate=0, around=programs
    )
    size, has_pauses = 1, checkpoint is not None or is_watched()

    def advance(state: State, done: int) -> tuple[State, int]:
        nonlocal size
        abreast, possible = next_steps(state.setup.plan, done, batches_abreast(state.setup))
        count = min(max(size // abreast, 1), possible) if has_pauses else possible
        started = time.monotonic()
        if mesh is not None:
            require_same(done, DIFFERENT_CHECKPOINTS)
            state, count = on_every_device(state, mesh), least_of_all(count)
        state, done = take_steps(state, programs, count, abreast), done + count * abreast
        if has_pauses and done < state.num_batches:
            state.batch.block_until_ready()
            rate = count * abreast / (time.monotonic() - started + 1e-6)
            size = max(int(rate * _CHUNK_SECONDS), 1)
        return state, done

    with in_use(checkpoint):
        state = _drive(key, method, legs(setup, checkpoint), advance, checkpoint)
    kept = None
    if state.past is not None and setup.keep_draws:
        kept = Columns(state.past.points, state.past.live, log_weights=state.past.log_weights)
        state = state.replace(past=state.past.replace(points=None, live=None, log_weights=None))
    result: Result = jit(_conclude, donate=0)(kept, state)
    result = result.replace(_args=args)
    if mesh is not None:
        result, programs = at_home((result, programs))
    return with_rounding(result, programs.log_density)


def _take_steps(state: State, programs: Programs, count: int, abreast: int) -> State:
    later: State = lax.fori_loop(0, count, lambda _, it: step(it, programs, abreast), state)
    return later


def _conclude(kept: Columns | None, state: State) -> Result:
    """The draws come apart from the state, so that the result can take their memory."""
    if kept is not None and state.past is not None:
        given = {name: array for name, array in vars(kept).items() if array is not None}
        state = state.replace(past=state.past.replace(**given))
    return finish(state)


def run_black_box(
    key: Array,
    target: Target,
    method: Method,
    schedule: Any,
    options: dict[str, Any],
    path: Any = None,
) -> Result:
    """Run a method, evaluating each live draw once."""
    state = black_box_state(key, target, method, schedule, options, path)
    return _result(state, target)


def _result(state: State, target: Target) -> Result:
    args = as_data(target.args, integers=False) if state.setup.keep_draws else None
    result: Result = _finish(state, args)
    return result


def black_box_state(
    key: Array,
    target: Target,
    method: Method,
    schedule: Any,
    options: dict[str, Any],
    path: Any = None,
) -> State:
    """The last state of :func:`run_black_box`."""
    functions = {} if path is None else functions_of(target, method)
    score, method = method.score, method.without_score()
    # The integrand's shape is known only once it has been called.
    output = None if target.integrand is None else Layout.of(0.0)
    has_density = target.log_density is not None
    schedule = schedule if hasattr(schedule, "__len__") or jnp.isscalar(schedule) else [*schedule]
    setup = Setup.of(method, schedule, output, has_density=has_density, **options)
    evaluate = HostTarget(target, Layout.vector(setup.dim))
    if score is not None:
        evaluate = ScoredHostTarget(target, evaluate.layout, score=score)
    checkpoint = _open(path, functions, key, method, setup, is_shared=False)
    setups = legs(setup, checkpoint)

    def advance(state: State, done: int) -> tuple[State, int]:
        question = _ask(state, draws_by_batch())
        try:
            values = evaluate(question.points, int(state.setup.plan.live[done])) if done else first
        except BlackBoxError as error:
            error.result = _result(cut_short(state, done), target)
            raise
        state = jit(record, donate=0)(state, question, values)
        if setup.on_nan == "raise":
            state.faults.raise_on_nan(setup.nan_source)
        return state, done + 1

    with in_use(checkpoint):
        opening = _ask(_start(key, method, setups[0]), draws_by_batch())
        first = evaluate(opening.points, int(setups[0].plan.live[0]))
        if evaluate.output not in (None, setup.output):
            # This repeats the check of memory.
            Setup.of(method, schedule, evaluate.output, has_density=has_density, **options)
            setups = [dataclasses.replace(leg, output=evaluate.output) for leg in setups]
        return _drive(key, method, setups, advance, checkpoint)


def _drive(
    key: Array, method: Method, setups: list[Setup], advance: Advance, checkpoint: Checkpoint | None
) -> State:
    state, done = _start(key, method, setups[0]), 0
    if checkpoint is not None:
        state, done = checkpoint.begin(state, notes_on(state.setup.plan))
    live = setups[-1].plan.live
    with progress_bar(int(live[done:].sum())) as progress:
        for setup in setups:
            if setup is not setups[0]:
                state = extend(state, _start(key, method, setup))
            notes = checkpoint and notes_on(setup.plan)
            while (before := done) < state.num_batches:
                if checkpoint is not None:
                    checkpoint.before_step()
                state, done = advance(state, done)
                if checkpoint is not None:
                    checkpoint.after_step(state, done, notes)
                progress(int(live[before:done].sum()))
    return state


@compiled(static=2, once=True)
def _start(key: Array, method: Method, setup: Setup) -> State:
    # The copy lets each step reuse the memory of the last without touching the user's arrays.
    state: State = jax.tree.map(jnp.copy, start(key, method, setup))
    return state


def _open(
    path: Any, functions: Functions, key: Array, method: Method, setup: Setup, *, is_shared: bool
) -> Checkpoint | None:
    kind = SharedCheckpoint if is_shared else Checkpoint
    options = {"keep_draws": setup.keep_draws, "noise": setup.plan.noise}
    return None if path is None else kind(path, functions, key=key, method=method, **options)


def functions_of(target: Target, method: Method) -> Functions:
    """The user's functions as a checkpoint knows them, when one of them is a black box."""
    score, layout = method.score, Layout.vector(dimension(method.proposal))

    def known(function: Any, args: Any, name: str) -> Program | Boxed | None:
        if function is None or isinstance(function, BlackBox):
            return None if function is None else Boxed(function, layout, args)
        try:
            return Program(function, args, layout, draw_dtype(method.proposal), name)
        except TypeError:
            if name == "integrand" and isinstance(score, BlackBox):  # It may call the score.
                return Boxed(BlackBox(function), layout, args)
            raise

    functions = {n: known(getattr(target, n), target.args, n) for n in ("log_density", "integrand")}
    if score is not None:
        functions["score"] = known(score, args_of_score(score, target), "score")
    return functions
