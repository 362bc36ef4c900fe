"""``replicate``: many independent runs, stacked."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import make_room_to_compile
from ais_jax._data import readings, widened
from ais_jax._device import device
from ais_jax._inputs import as_count, as_key, refuse_mask
from ais_jax._pytree import is_traced, is_tracing, keys_as_words, take, with_keys_of
from ais_jax.engine.method import Method, as_method
from ais_jax.engine.per_replicate import PerReplicate, code_of, own_method
from ais_jax.engine.plan import as_schedule
from ais_jax.engine.result import Result
from ais_jax.engine.run import Run, run, whole_run
from ais_jax.engine.steps import raise_if_asked
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.jaxprs import Trace
from ais_jax.functions.journal import solving
from ais_jax.functions.target import Target, as_target
from ais_jax.runtime.checkpoint import (
    Checkpoint,
    Code,
    in_use,
    open_checkpoint,
    refuse_while_tracing,
)
from ais_jax.runtime.chunks import (
    MOST_REPLICATES,
    Mapped,
    Runs,
    Worker,
    collect,
    collect_on_device,
    has_form,
)
from ais_jax.runtime.devices import require_same
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import as_one_of_many, joining, progress_bar
from ais_jax.saving.leaves import leaf_names

# In bytes. A hopeless number of runs is refused before their keys are made.
_SMALLEST_RESULT = 1000
_SAME_ARGUMENTS = "Every process must call replicate with the same arguments."

_USUAL_REPLICATES = 100

Solver = Callable[..., Result]

# The widest batch of most solvers' calls. A CPU then takes them one at a time, and skips branches.
_WIDTH = 4096


@resumable
@in_dtype(when=lambda given: is_solver(given["method"]))
def replicate(
    key: Array,
    target: Any,
    method: Method | PerReplicate | Solver,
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
        method: A method, one ``per_replicate``, or a function ``solve(key, target, budget)`` that
            calls a solver.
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
        with joining(saved):
            return _replicate_calls(
                lambda key, *row: solve_once(solve, key, target, budget, *row),
                *(Runs.of(key, count, data), budget, saved),
            )
    checked = own_method(method) or as_method(method)
    given = as_target(target), checked, as_schedule(schedule), checkpoint, options
    if data:
        return _replicate_on_data(key, Runs.of(key, count, data), *given)
    return _replicate_method(key, count, *given)


def _replicate_method(
    key: Array,
    count: int,
    target: Target,
    given: Method | PerReplicate,
    sizes: np.ndarray,
    checkpoint: Any,
    options: dict[str, Any],
) -> Result:
    runs, cost, own = Runs.of(key, count), int(sizes.sum()), own_method(given)
    method = given if isinstance(given, Method) else given.at(runs.first_key)
    shared = None if own else method.without_score()
    problem = {"key": key, "method": shared, "schedule": sizes, **options}
    evaluator = Evaluator.for_proposal(target, method.proposal, method.score)
    saved = _open(checkpoint, evaluator.functions | code_of(own), problem)
    with in_use(saved):  # The batches of an older checkpoint may be wider.
        job = Run.of(evaluator, target, method, sizes, num_runs=count, **options)
    if evaluator.is_black_box:
        return _one_by_one(lambda key: job.at(key, own).from_python(key), runs, cost, saved)
    job = job.replace(gradient="fixed" if is_traced((key, job)) else None)
    with in_use(saved):
        result = _mapped(job.mapped(whole_run, runs, own), cost, saved)
    raise_if_asked(job.setup, result._record.faults)
    return result


def _replicate_on_data(
    key: Array,
    runs: Runs,
    target: Target,
    method: Method | PerReplicate,
    sizes: np.ndarray,
    checkpoint: Any,
    options: dict[str, Any],
) -> Result:
    def on_row(key: Array, *row: Any) -> Result:
        own = target.replace(args=(*target.args, *row))
        return solve_once(lambda key: run(key, own, method, sizes, **options), key)

    problem = {"key": key, "schedule": sizes, "datasets": runs.data, **options}
    saved = _open(checkpoint, {"method or target": Code((method, target))}, problem)
    return _replicate_calls(on_row, runs, int(sizes.sum()), saved)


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
    return open_checkpoint(path, functions, {"replicates": True} | problem, shared=True)


def _replicate_calls(
    call: Callable[..., Result], runs: Runs, cost: int, saved: Checkpoint | None
) -> Result:
    mapped = map_solver(call, runs)
    # Runs that were saved one by one may have another form than compiled ones, and go on in it.
    if mapped is None or not has_form(saved, jax.eval_shape(keys_as_words, mapped.output)):
        return _one_by_one(call, runs, cost, saved)
    with in_use(saved):
        return _mapped(mapped, cost, saved)


def _mapped(mapped: Mapped, cost: int, saved: Checkpoint | None) -> Result:
    """Runs that are compiled whole."""
    if is_tracing():
        traced: Result = mapped.while_tracing()
        return traced
    return _stack(mapped.worker, mapped.output, mapped.runs, cost, saved)


def _one_by_one(
    call: Callable[..., Result], runs: Runs, cost: int, saved: Checkpoint | None
) -> Result:
    """Runs that have their own loop in Python."""

    def of(one: Runs) -> Result:
        return call(one.keys, *one.data)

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
            arrays = collect(
                make_worker, runs, saved, cost, progress, leaf_names(jax.tree.structure(like))
            )
    stacked = jax.tree.unflatten(jax.tree.structure(like), jax.device_put(arrays, may_alias=True))
    result: Result = with_keys_of(like, stacked)
    return result


def _refuse_oversized(count: int, each: int) -> None:
    if count * each > 0.8 * (memory := device().memory):
        raise ValueError(
            f"The results of {count:,} replicates need at least {count * each / 2**30:,.1f} GiB of "
            f"memory, and the device has {memory / 2**30:,.1f} GiB. Use study, which keeps less."
        )


def as_datasets(datasets: Any, num_replicates: Any) -> tuple[tuple[Any, ...], Any]:
    """The data as arrays that share their leading axis, and the number of runs."""
    if not isinstance(datasets, tuple):
        raise TypeError(
            f"datasets must be a tuple, like args; got {type(datasets).__name__}. For one array "
            "with a row for each data set, write datasets=(array,)."
        )
    data = jax.tree.map(_as_rows, datasets, is_leaf=lambda node: isinstance(node, list))
    lengths = {len(rows) for rows in jax.tree.leaves(data)}
    if not lengths:
        return (), _USUAL_REPLICATES if num_replicates is None else num_replicates
    if len(lengths) > 1:
        raise ValueError(
            "Every array of datasets must have one row for each data set; got lengths "
            f"{sorted(lengths)}. Data that all runs share belong in args."
        )
    if num_replicates not in (None, count := lengths.pop()):
        raise ValueError(f"num_replicates is {num_replicates}, but there are {count} data sets.")
    return data, count


def _as_rows(given: Any) -> Any:
    try:
        rows = jnp.asarray(given) if is_traced(given) else np.ma.asanyarray(given)
    except ValueError:
        raise ValueError(
            "The data sets must have one shape. Pad the shorter ones, and add to datasets an "
            "array that tells the function which entries count."
        ) from None
    if rows.dtype.kind not in "biufc" or not rows.ndim or not len(rows):
        raise ValueError(
            "datasets must hold arrays of numbers with a row for each data set; got one of dtype "
            f"{rows.dtype} and shape {rows.shape}."
        )
    if is_traced(rows):
        return rows
    refuse_mask(rows, "datasets")
    return widened(readings(np.asarray(rows), "datasets")[0])


def is_solver(method: Any) -> bool:
    """Whether this is a user's function, and not a method or a preset that was left uncalled."""
    return callable(method) and not getattr(method, "__module__", "").startswith("ais_jax.")


def solve_once(solve: Solver, key: Array, *arguments: Any) -> Result:
    """Call a user's solver."""
    with solving(key):
        result = solve(key, *arguments)
    if not isinstance(result, Result):
        raise TypeError(
            "A function that stands for a method is called as solve(key, target, budget), and "
            f"must return the result of a solver or of run; got {type(result).__name__}."
        )
    return result


def map_solver(call: Callable[..., Any], runs: Runs, least_rounds: int = 1) -> Mapped | None:
    """``call(key, *data)`` for each run, or ``None`` if it needs a loop in Python.

    It is traced afresh, like a target, so what it reads may have changed since the last call.
    """
    try:
        (function, constants), again = _trace(call, runs), _trace(call, runs)
    except Exception:  # A true mistake is raised again in that loop.
        return None
    # One that differs from call to call, say by a NumPy random start, must be called for each run.
    if function != again[0] or not all(map(_is_same, constants, again[1])):
        return None
    return Mapped(function, (constants,), runs, _WIDTH, 0, least_rounds)


def _trace(call: Callable[..., Any], runs: Runs) -> tuple["_Traced", list[Any]]:
    def flat(one: Runs) -> Any:
        return call(one.keys, *one.data)

    closed, output = jax.make_jaxpr(flat, return_shape=True)(take(runs, 0))
    trace = Trace(closed, is_differentiated=is_tracing())
    return _Traced(trace, jax.tree.structure(output)), list(closed.consts)


def _is_same(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return True
    return np.array_equal(*keys_as_words((first, second)), equal_nan=True)


@dataclasses.dataclass(frozen=True)
class _Traced:
    trace: Trace
    output: Any

    def __call__(self, key: Array, constants: list[Any], *data: Any) -> Any:
        inputs = jax.random.key_data(key), *constants, *jax.tree.leaves(data)
        return self.output.unflatten(jax.core.eval_jaxpr(self.trace.jaxpr, [], *inputs))
