"""The experiment of Delyon and Portier (2018), beside a careful NumPy version."""

import jax
import numpy as np

import ais_jax as aj
from benchmarks.paper import DIMS, paper_method
from benchmarks.problems import paper_density
from benchmarks.speed import baselines
from benchmarks.speed.harness import STANDARD
from benchmarks.speed.tables import Pair, table
from benchmarks.speed.timing import read, repeated

SCHEDULE, REPLICATES = [2000] * 50, 100


def typical_error(means):
    """The median, over runs and coordinates, of the distance from the true mean."""
    return np.median(np.abs(np.asarray(means) - 5))


def library(dim, runs):
    problem = paper_density, paper_method(aj.wais, dim), SCHEDULE

    def work(seed):
        key = jax.random.key(seed)
        if runs == 1:
            return read(aj.run(key, *problem, keep_draws=False), "mean", "log_z")
        return read(aj.replicate(key, *problem, runs), "mean", "log_z")

    times, answers = repeated(work)
    return times | {"error": typical_error([answer["mean"] for answer in answers])}


def numpy(dim):
    """Its replicates are a loop, so one run's time serves both rows."""
    times, answers = repeated(
        lambda seed: baselines.wais(np.random.default_rng(seed), dim), REPLICATES, compiles=False
    )
    return times | {"error": typical_error([answer.mean for answer in answers])}


def compare(bench, dim, runs=REPLICATES, setting=STANDARD):
    peer = bench.measure(numpy, dim, setting=setting.for_peer)
    ours = bench.measure(library, dim, runs, setting=setting)
    return Pair(ours, peer | {"seconds": runs * peer["seconds"]})


def report(bench):
    many = bench.each(DIMS, lambda dim: compare(bench, dim))
    one = bench.each((4, 16), lambda dim: compare(bench, dim, 1))
    names = "runs", "d", "NumPy", "ais_jax", "ratio", "first call", "NumPy's error", "our error"
    rows = [
        (runs, dim, *pair.times, f"{pair.peer['error']:.1e}", f"{pair.ours['error']:.1e}")
        for runs, pairs in ((REPLICATES, many), (1, one))
        for dim, pair in pairs.items()
    ]
    return [table(names, rows)]
