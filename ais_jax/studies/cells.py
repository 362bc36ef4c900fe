"""One method on one target with one schedule, and what a study keeps of each of its runs."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, make_room_to_compile
from ais_jax._layout import Layout
from ais_jax._pytree import take
from ais_jax.engine.method import as_method
from ais_jax.engine.plan import as_schedule
from ais_jax.engine.replicate import as_budget, is_solver, map_solver, solve_once
from ais_jax.engine.result import Result
from ais_jax.engine.run import Run
from ais_jax.engine.steps import State, cut_short, result_of
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.target import as_target
from ais_jax.runtime.checkpoint import Code, Functions
from ais_jax.runtime.chunks import Mapped, Runs, Worker
from ais_jax.studies import table
from ais_jax.studies.truths import QUANTITIES, Truth

# The spread of a few rounds gives the time its error.
_ROUNDS = 4


class Outcome(NamedTuple):
    """One run.

    Attributes:
        figures: For each quantity, an array over the points of the run, over the value and the
            two ends of its 95% interval, and over components.
        evaluations: How many had been made at each of those points.
        reliable: The verdict at the last.
    """

    figures: list[Array]
    evaluations: Array
    reliable: Array


def outcome_of(results: list[Result], quantities: tuple[str, ...]) -> Outcome:
    """The outcome of a run, from its results along the way."""

    def figures(result: Result, name: str) -> Array:
        estimate = QUANTITIES[name](result)
        rows = estimate.value, *estimate.interval()
        return jnp.stack([jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(x))]) for x in rows])

    return Outcome(
        [jnp.stack([figures(result, name) for result in results]) for name in quantities],
        jnp.stack([result.num_evaluations for result in results]),
        results[-1].reliable,
    )


@dataclasses.dataclass(frozen=True)
class Measure:
    """A run of the engine as a pure function that returns its outcome."""

    quantities: tuple[str, ...]
    num_points: int

    def of_state(self, state: State) -> Outcome:
        """Each point is the result that the run would have given, had it been stopped there."""
        plan = state.setup.plan
        batches = np.searchsorted(plan.stage, stages_to_report(plan.sizes, self.num_points))
        earlier = [cut_short(state, int(count)) for count in batches[:-1]]
        return outcome_of([result_of(it) for it in (*earlier, state)], self.quantities)

    def __call__(self, key: Array, job: Run) -> Outcome:
        return self.of_state(job.traced_state(key))


def stages_to_report(sizes: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` numbers of stages, even in the log of the draws. The last is all of them."""
    totals = np.cumsum(sizes)
    if count >= len(sizes):
        return np.arange(1, len(sizes) + 1)
    wanted = np.geomspace(totals[-1], max(totals[0], totals[-1] / 1000), count)
    return np.unique(np.minimum(np.searchsorted(totals, wanted * (1 - 1e-9)) + 1, len(sizes)))


class Cell:
    """Checks its arguments at once, and compiles only when it is asked for a worker.

    Attributes:
        cost: The evaluations of one run.
        functions: The user's functions, as a checkpoint knows them.
        array_names: Those of its worker's arrays.
        identity: All else that its outcomes depend on.
    """

    def __init__(
        self,
        target: Any,
        method: Any,
        schedule: Any,
        truths: list[Truth],
        runs: Runs,
        num_points: int,
        options: dict[str, Any],
    ) -> None:
        self._truths = truths
        self._names = names = tuple(truth.name for truth in truths)
        self.array_names = [*names, "evaluations", "reliable", "seconds"]
        self._mapped: Mapped | None = None
        self._run: Callable[[Array], Outcome]
        if is_solver(method):
            self.cost = as_budget(schedule)
            self.functions: Functions = {"solver or target": Code((method, target))}
            self.identity: Any = self.cost, names
            self._run = lambda key: self._solve(method, key, target)
            self._mapped = map_solver(self._run, runs, _ROUNDS)
            return

        target, method, sizes = as_target(target), as_method(method), as_schedule(schedule)
        self.cost, self.identity = int(sizes.sum()), (method.without_score(), sizes, names)
        evaluator = Evaluator.for_proposal(target, method.proposal, method.score)
        job, measure = (
            Run.of(evaluator, target, method, sizes, **options),
            Measure(names, num_points),
        )
        setup, self.functions = job.setup, evaluator.functions
        if setup.output is None and (asked := {"estimate", "expect"} & {*names}):
            raise ValueError(f"truth has {asked.pop()!r}, but the target has no integrand.")
        if evaluator.is_black_box:
            self._run = lambda key: _measured(measure, job.python_state(key))
        else:
            width = setup.plan.width
            self._mapped = Mapped(measure, (job,), runs, width, evaluator.size(width), _ROUNDS)
        # The shape of a black box's integrand is known only once it has been called.
        output = None if evaluator.is_black_box else setup.output
        known = {"mean": Layout.vector(setup.dim), "log_z": Layout.of(0.0)}
        for truth in self._truths:
            if layout := known.get(truth.name, output):
                truth.check(layout)

    def _solve(self, solve: Any, key: Array, target: Any) -> Outcome:
        result = solve_once(solve, key, target, self.cost)
        for truth in self._truths:
            if (estimate := QUANTITIES[truth.name](result)) is None:
                raise ValueError(f"truth has {truth.name!r}, but an integral has only 'estimate'.")
            truth.check(Layout.of(estimate.value))
        outcome: Outcome = _outcome(result, self._names)
        return outcome

    def worker(self) -> Worker:
        """Its arrays are those of the outcomes, and then the seconds that a run took."""
        make_room_to_compile()
        worker = Worker(self.compute, 1) if self._mapped is None else self._mapped.worker()
        # A run in Python compiles as it goes, so its first time says nothing of the others.
        is_warm = self._mapped is not None

        def timed(runs: Runs) -> list[np.ndarray]:
            nonlocal is_warm
            started, seconds = time.perf_counter(), np.full(worker.size, np.nan)
            arrays = worker.compute(runs)
            if is_warm:
                seconds[0] = (time.perf_counter() - started) / worker.size
            is_warm = True
            for truth, figures in zip(self._truths, arrays, strict=False):
                truth.check_size(figures.shape[-1])
            return [*arrays, seconds]

        return Worker(timed, worker.size)

    def compute(self, runs: Runs) -> list[np.ndarray]:
        """The first of these runs, from Python."""
        return [np.asarray(leaf)[None] for leaf in jax.tree.leaves(self._run(take(runs, 0).keys))]

    def records(self, arrays: list[np.ndarray]) -> list[dict[str, Any]]:
        """One for each quantity and each point of the run."""
        *figures, evaluations, reliable, seconds = arrays
        records, last = [], evaluations.shape[1] - 1
        for truth, runs in zip(self._truths, figures, strict=True):
            truth.check_size(runs.shape[-1])
            for point in range(last + 1):
                ends = (reliable, seconds) if point == last else (None, None)
                records.append(
                    {
                        "quantity": truth.name,
                        "num_evaluations": round(evaluations[:, point].mean(dtype=float)),
                    }
                    | {"final": point == last, "num_replicates": len(runs)}
                    | table.accuracy(runs[:, point], truth.values)
                    | table.verdicts_and_times(*ends)
                )
        return records


@compiled(static=1, once=True)
def _outcome(result: Result, names: tuple[str, ...]) -> Outcome:
    return outcome_of([result], names)


_measured = compiled(static=0, once=True)(Measure.of_state)
