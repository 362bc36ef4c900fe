"""Replicates of local PMC on the five modes, beside a careful NumPy version."""

import jax
import numpy as np

import ais_jax as aj
from benchmarks.populations import SCHEDULE, fresh
from benchmarks.problems import five_modes
from benchmarks.speed import baselines
from benchmarks.speed.tables import Pair, duration, table
from benchmarks.speed.timing import read, repeated

SCALE, REPLICATES = 5, 100


def squared_error(means):
    return np.mean(np.sum((np.asarray(means) - five_modes().mean) ** 2, axis=-1))


def library():
    problem, method = five_modes(), fresh(aj.pmc, SCALE)
    target = aj.Target(problem.log_density, args=problem.args)

    def work(seed):
        runs = aj.replicate(jax.random.key(seed), target, method, SCHEDULE, REPLICATES)
        return read(runs, "mean", "log_z")

    times, answers = repeated(work)
    return times | {"error": squared_error([answer["mean"] for answer in answers])}


def numpy(is_tuned):
    modes = five_modes().args

    def work(seed):
        rng = np.random.default_rng(seed)
        return [baselines.pmc(rng, *modes, SCALE, is_tuned).mean for _ in range(REPLICATES)]

    times, answers = repeated(work, compiles=False)
    return times | {"error": squared_error(answers)}


def report(bench):
    ours = bench.measure(library)
    plain, tuned = (Pair(ours, bench.measure(numpy, it)) for it in (False, True))
    names = "ais_jax", "first call", "NumPy", "ratio", "tuned NumPy", "ratio"
    row = (
        *(duration(ours[it]) for it in ("seconds", "first")),
        *(cell for it in (plain, tuned) for cell in (duration(it.peer["seconds"]), it.ratio)),
        *(f"{it['error']:.2f}" for it in (tuned.peer, ours)),
    )
    return [table([*names, "NumPy's MSE", "our MSE"], [row])]
