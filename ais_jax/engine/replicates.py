"""``replicate``: many independent runs, stacked."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ais_jax._compiling import make_room_to_compile
from ais_jax._device import device
from ais_jax._inputs import as_count, as_key
from ais_jax._pytree import is_tracing, take
from ais_jax.engine import driver, host_loop
from ais_jax.engine.datasets import as_datasets
from ais_jax.engine.method import Method
from ais_jax.engine.result import Result
from ais_jax.engine.schedule import as_schedule
from ais_jax.engine.scores import trace_with_score
from ais_jax.engine.setup import as_method
from ais_jax.engine.solving import Solver, is_solver, map_solver, solve_once
from ais_jax.functions.target import Target, as_target
from ais_jax.runtime.checkpoint import Checkpoint, Code, in_use, refuse_while_tracing
from ais_jax.runtime.chunks import Mapped, Runs, Worker
from ais_jax.runtime.collecting import MOST_REPLICATES, collect, collect_on_device, has_form
from ais_jax.runtime.devices import keys_as_words, with_keys_of
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import as_one_of_many, progress_bar
from ais_jax.runtime.processes import SharedCheckpoint, require_same

# In bytes. A hopeless number of runs is refused before their keys are made.
_SMALLEST_RESULT = 1000
_SAME_ARGUMENTS = "Every process must call replicate with the same arguments."


@resumable
@in_dtype(when=lambda given: is_solver(given["method"]))
def replicate(
    key: Array,
    target: Any,
    method: Method | Solver,
    schedule: Any,
    num_replicates: int | None = None,
    *,
    datasets: tuple[Any, ...] = (),
    keep_draws: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    noise: str = "independent",
) -> Result:
    """``run`` for each of ``jax.random.split(key, num_replicates)``, along a leading axis.

    The runs are shared among every device, and under ``jax.distributed`` among the processes,
    all of which make the same call and get the whole result.
    ``keep_draws``, ``on_nan`` and ``noise`` are as for ``run``.

    Args:
        method: A method, or a function ``solve(key, target, budget)`` that calls a solver.
        schedule: The number of draws in each stage, or a solver's budget.
        num_replicates: The default is one for each data set, or else 100.
        datasets: Like ``args``, but with a leading axis, of which each run gets one row. The rows
            follow the target's own ``args``, or the budget in the call of ``solve``.
        checkpoint: A file for the finished runs. The same call resumes from it, and one with more
            replicates extends it.
    """
    key, (data, count) = as_key(key), as_datasets(datasets, num_replicates)
    _refuse_oversized(count := as_num_replicates(count), _SMALLEST_RESULT)
    options: dict[str, Any] = {"keep_draws": keep_draws, "on_nan": on_nan, "noise": noise}
    make_room_to_compile()
    if is_tracing():
        refuse_while_tracing(checkpoint)
    else:
        require_same((count, data), _SAME_ARGUMENTS)
    if is_solver(method):
        if options != {"keep_draws": False, "on_nan": "warn", "noise": "independent"}:
            raise ValueError("keep_draws, on_nan and noise are for methods: a solver sets its own.")
        solve: Any = method
        budget = as_budget(schedule)
        problem = {"key": key, "budget": budget} | ({"datasets": data} if data else {})
        saved = _open(checkpoint, {"solver or target": Code((solve, target))}, problem)
        return _replicate_calls(
            lambda key, *row: solve_once(solve, key, target, budget, *row),
            *(Runs.of(key, count, data), budget, saved),
        )
    given = as_target(target), as_method(method), as_schedule(schedule), checkpoint, options
    if data:
        return _replicate_on_data(key, Runs.of(key, count, data), *given)
    return _replicate_method(key, count, *given)


def _replicate_method(
    key: Array,
    count: int,
    target: Target,
    method: Method,
    sizes: np.ndarray,
    checkpoint: Any,
    options: dict[str, Any],
) -> Result:
    problem = {"key": key, "method": method.without_score(), "schedule": sizes, **options}
    runs, cost = Runs.of(key, count), int(sizes.sum())
    if driver.needs_python(target, method):
        functions = {} if checkpoint is None else host_loop.functions_of(target, method)
        return _one_by_one(
            lambda key: host_loop.run_black_box(key, target, method, sizes, options),
            *(runs, cost, _open(checkpoint, functions, problem)),
        )
    programs, output = trace_with_score(target, method)
    saved = _open(checkpoint, programs.by_name(), problem)
    with in_use(saved):
        args, method, setup = driver.set_up(target, output, method, sizes, options, count)
        run = driver.Run(setup, driver.gradient_mode((key, programs, method), pathwise=False))
        width = setup.plan.width
        mapped = Mapped(run, (programs, args, method), runs, width, programs.size(width))
        return driver.checked(_mapped(mapped, cost, saved))


def _replicate_on_data(
    key: Array,
    runs: Runs,
    target: Target,
    method: Method,
    sizes: np.ndarray,
    checkpoint: Any,
    options: dict[str, Any],
) -> Result:
    def run(key: Array, *row: Any) -> Result:
        own = target.replace(args=(*target.args, *row))
        return solve_once(lambda key: driver.run(key, own, method, sizes, **options), key)

    problem = {"key": key, "schedule": sizes, "datasets": runs.data, **options}
    saved = _open(checkpoint, {"method or target": Code((method, target))}, problem)
    return _replicate_calls(run, runs, int(sizes.sum()), saved)


def as_budget(schedule: Any) -> int:
    """A solver's budget, from a number or from a schedule."""
    return (
        as_count(schedule, "budget") if np.isscalar(schedule) else int(as_schedule(schedule).sum())
    )


def as_num_replicates(count: Any) -> int:
    """The number of replicates, checked."""
    if (count := as_count(count, "num_replicates")) > MOST_REPLICATES:
        raise ValueError(f"num_replicates must be at most {MOST_REPLICATES:,}; got {count:,}.")
    return int(count)


def _open(path: Any, functions: Any, problem: dict[str, Any]) -> Checkpoint | None:
    if not is_tracing():
        data = [getattr(function, "data", None) for function in functions.values()]
        require_same((problem, data), _SAME_ARGUMENTS)
    if path is None:
        return None
    return SharedCheckpoint(path, functions, replicates=True, **problem)


def _replicate_calls(
    run: Callable[..., Result], runs: Runs, cost: int, saved: Checkpoint | None
) -> Result:
    mapped = map_solver(run, runs)
    # Runs that were saved one by one may have another form than compiled ones, and go on in it.
    if mapped is None or not has_form(saved, jax.eval_shape(keys_as_words, mapped.output)):
        return _one_by_one(run, runs, cost, saved)
    with in_use(saved):
        return _mapped(mapped, cost, saved)


def _mapped(mapped: Mapped, cost: int, saved: Checkpoint | None) -> Result:
    """Runs that are compiled whole."""
    if is_tracing():
        traced: Result = mapped.while_tracing()
        return traced
    return _stack(mapped.worker, mapped.output, mapped.runs, cost, saved)


def _one_by_one(
    run: Callable[..., Result], runs: Runs, cost: int, saved: Checkpoint | None
) -> Result:
    """Runs that have their own loop in Python."""

    def of(one: Runs) -> Result:
        return run(one.keys, *one.data)

    if is_tracing():
        mapped: Result = lax.map(of, runs)
        return mapped
    own = take(runs, jax.process_index() % len(runs.words))

    def compute(some: Runs) -> list[np.ndarray]:
        result = first if np.array_equal(some.words[0], own.words) else of(take(some, 0))
        if structure != jax.tree.structure(result):
            raise ValueError(
                "The runs gave results of different forms, which cannot be stacked. Leave out "
                "any tolerance, or use study."
            )
        return [np.asarray(leaf)[None] for leaf in jax.tree.leaves(keys_as_words(result))]

    with in_use(saved):
        # Only a run shows the form of a result. The checkpoint keeps its black box's values.
        with as_one_of_many():
            first = of(own)
        structure: Any = jax.tree.structure(first)
        return _stack(lambda: Worker(compute, 1), first, runs, cost, saved, is_compiled=False)


def _stack(
    make_worker: Callable[[], Worker],
    like: Any,
    runs: Runs,
    cost: int,
    saved: Checkpoint | None,
    is_compiled: bool = True,
) -> Result:
    count = len(runs.words)
    each = sum(math.prod(np.shape(x)) * x.dtype.itemsize for x in jax.tree.leaves(like))
    _refuse_oversized(count, each)
    # Joining the parts on a GPU holds them twice, but saves a round trip that outlasts the runs.
    stays = is_compiled and saved is None and jax.device_count() == 1
    with progress_bar(count * cost) as progress:
        if stays and not device().is_cpu and count * each < device().memory / 4:
            arrays = collect_on_device(make_worker(), runs, cost, progress)
        else:
            arrays = collect(make_worker, runs, saved, cost, progress)
    stacked = jax.tree.unflatten(jax.tree.structure(like), jax.device_put(arrays, may_alias=True))
    result: Result = with_keys_of(like, stacked)
    return result


def _refuse_oversized(count: int, each: int) -> None:
    if count * each > 0.8 * (memory := device().memory):
        raise ValueError(
            f"The results of {count:,} replicates need at least {count * each / 2**30:,.1f} GiB of "
            f"memory, and the device has {memory / 2**30:,.1f} GiB. Use study, which keeps less."
        )
