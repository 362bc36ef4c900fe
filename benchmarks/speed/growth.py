"""How time and memory grow with the dimension, the components, the stages and the replicates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import ais_jax as aj
from benchmarks.mixtures import broad_mixture
from benchmarks.speed.mpmc import standard_normal
from benchmarks.speed.tables import duration, number, table
from benchmarks.speed.timing import peak_mib, read, repeated


class Work(NamedTuple):
    """`units` is what the method needs for each draw."""

    method: aj.Method
    schedule: list
    units: int = 1
    replicates: int | None = None


class Sweep(NamedTuple):
    sizes: tuple
    unit: str
    work: Callable


def _student(dim, shape=np.eye):
    return aj.StudentT(np.zeros(dim), shape(dim), 8)


SWEEPS = {
    "d, diagonal": Sweep(
        (2, 20, 500), "draw × d", lambda d: Work(aj.wais(_student(d, np.ones)), [5000] * 10, d)
    ),
    "d, full": Sweep(
        (2, 20, 500), "draw × d²", lambda d: Work(aj.wais(_student(d)), [5000] * 10, d * d)
    ),
    "components": Sweep(
        (1, 30, 1000),
        "draw × component",
        lambda k: Work(aj.mpmc(broad_mixture(0, 4, "Gaussian", 0.3, 1.1, k)), [10_000] * 2, k),
    ),
    "stages of wAIS": Sweep(
        (5, 150, 5000), "draw", lambda t: Work(aj.wais(_student(4)), [1000] * t)
    ),
    "stages of AMIS": Sweep(
        (5, 50, 500), "draw × stage", lambda t: Work(aj.amis(_student(4)), [200] * t, t)
    ),
    "replicates": Sweep(
        (1, 100, 10_000), "draw", lambda r: Work(aj.wais(_student(4)), [500] * 4, r, r)
    ),
}


def point(sweep, size):
    method, schedule, units, replicates = SWEEPS[sweep].work(size)

    def work(seed):
        problem = jax.random.key(seed), standard_normal, method, schedule
        if replicates:
            return read(aj.replicate(*problem, replicates), "mean", "log_z")
        return read(aj.run(*problem, keep_draws=False), "mean", "log_z")

    times, _ = repeated(work, 1)
    return times | {"each": times["seconds"] / (units * sum(schedule)), "memory": peak_mib()}


def report(bench):
    cases = [(name, size) for name, sweep in SWEEPS.items() for size in sweep.sizes]
    rows = [
        [name, f"{size:,}", duration(run["seconds"]), number(1e9 * run["each"]), SWEEPS[name].unit,
         duration(run["first"]), number(run["memory"])]
        for (name, size), run in bench.each(cases, lambda case: bench.measure(point, *case)).items()
    ]  # fmt: skip
    names = "what grows", "to", "time", "ns", "for each", "first call", "peak MiB"
    return [table(names, rows)]
