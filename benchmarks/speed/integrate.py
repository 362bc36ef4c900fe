"""`integrate` beside the `vegas` package in batch mode: to an error, and for each evaluation."""

import itertools

import jax
import numpy as np

import ais_jax as aj
from benchmarks import integrands
from benchmarks.integration import rmse, run_vegas
from benchmarks.speed.harness import STANDARD
from benchmarks.speed.ladder import Climb, race
from benchmarks.speed.tables import Pair, duration, number, table
from benchmarks.speed.timing import read, repeated, timed

KINDS = {
    "smooth": lambda dim: integrands.genz("Gaussian", dim),
    "peaked": lambda dim: integrands.diagonal_peaks(2, dim),
}
DIMS, BUDGETS = (4, 8), (10**5, 10**6, 10**7)
# The error to match is that of `vegas` at this budget.
MATCHED, SEEDS, LADDER = 10**6, 10, 2000 * 2 ** np.arange(10)


def _figures(work, problem, budget, compiles):
    """`work(seed)` gives the estimate and its evaluations. `seconds` are for each of those."""
    times, answers = repeated(work, 3 if budget < 10**7 else 1, compiles)
    values, counts = zip(*answers, strict=True)
    each = times["seconds"] / np.mean(counts)
    return times | {"seconds": each, "error": rmse(values, problem), "runs": len(values)}


def library(kind, dim, budget):
    problem = KINDS[kind](dim)

    def work(seed):
        result = aj.integrate(
            jax.random.key(seed),
            problem.integrand,
            problem.bounds,
            budget,
            dtype=jax.numpy.result_type(float),
        )
        return read(result, "estimate")["estimate"], int(result.num_evaluations)

    return _figures(work, problem, budget, compiles=True)


def vegas(kind, dim):
    import vegas  # noqa: F401 (so that importing it is not timed)

    problem = KINDS[kind](dim)
    return [
        _figures(lambda seed, n=budget: run_vegas(problem, n, seed), problem, budget, False)
        for budget in BUDGETS
    ]


def compare(bench, kind, dim, budget, setting=STANDARD):
    peer = bench.measure(vegas, kind, dim, setting=setting.for_peer)[BUDGETS.index(budget)]
    return Pair(bench.measure(library, kind, dim, budget, setting=setting), peer)


def vegas_error(kind, dim):
    import vegas  # noqa: F401 (so that importing it is not timed)

    problem = KINDS[kind](dim)
    times, answers = zip(
        *(timed(run_vegas, problem, MATCHED, it) for it in range(SEEDS)), strict=True
    )
    return {"seconds": np.median(times), "error": rmse([value for value, _ in answers], problem)}


def time_to(kind, dim, *, error):
    problem, verdicts = KINDS[kind](dim), []

    def error_of(budget, seed):
        key = jax.random.key(seed)
        found = read(aj.integrate(key, problem.integrand, problem.bounds, int(budget)), "estimate")
        verdicts.append(found["reliable"])
        return rmse([found["estimate"]], problem)

    found = race([Climb(error_of, LADDER, error, SEEDS, compiles=True)])
    return found | {"reliable": np.sum(verdicts[-SEEDS:])}


def _to_an_error(bench):
    def match(case):
        peer = bench.measure(vegas_error, *case)
        return Pair(bench.measure(time_to, *case, error=peer["error"]), peer)

    names = (
        "integrand",
        "d",
        "error",
        "`vegas`",
        "`integrate`",
        "ratio",
        "our budget",
        "reliable runs",
    )
    rows = [
        (
            *case,
            f"{it.peer['error']:.1e}",
            *it.times[:3],
            f"{it.ours['size']:,}",
            it.ours["reliable"],
        )
        for case, it in bench.each(itertools.product(KINDS, DIMS), match).items()
    ]
    return table(names, rows)


def report(bench):
    pairs = bench.each(itertools.product(KINDS, DIMS, BUDGETS), lambda case: compare(bench, *case))
    names = (
        "integrand", "d", "budget", "`vegas`, ns", "`integrate`, ns", "ratio", "first call",
        "its error (runs)", "our error (runs)",
    )  # fmt: skip
    rows = []
    for (kind, dim, budget), pair in pairs.items():
        sides = pair.peer, pair.ours
        times = [*(number(1e9 * side["seconds"]) for side in sides), pair.ratio]
        errors = [f"{side['error']:.1e} ({side['runs']})" for side in sides]
        rows.append([kind, dim, f"{budget:,}", *times, duration(pair.ours["first"]), *errors])
    return [_to_an_error(bench), table(names, rows)]
