"""AMIS beside a careful NumPy version."""

import jax
import numpy as np

import ais_jax as aj
from benchmarks.problems import paper_density
from benchmarks.speed import baselines
from benchmarks.speed.harness import STANDARD
from benchmarks.speed.tables import Pair, table
from benchmarks.speed.timing import read, repeated
from benchmarks.speed.wais import SCHEDULE, typical_error


def library(dim):
    start = aj.StudentT(np.full(dim, 4.8), np.eye(dim), 3)
    problem = paper_density, aj.amis(start, aj.MomentMatching(guard=False)), SCHEDULE
    times, answers = repeated(
        lambda seed: read(aj.run(jax.random.key(seed), *problem, keep_draws=False), "mean", "log_z")
    )
    return times | {"error": typical_error([answer["mean"] for answer in answers])}


def numpy(dim):
    times, answers = repeated(
        lambda seed: baselines.amis(np.random.default_rng(seed), dim), compiles=False
    )
    return times | {"error": typical_error([answer.mean for answer in answers])}


def compare(bench, dim, setting=STANDARD):
    ours = bench.measure(library, dim, setting=setting)
    return Pair(ours, bench.measure(numpy, dim, setting=setting.for_peer))


def report(bench):
    pairs = bench.each((4, 16), lambda dim: compare(bench, dim))
    names = "d", "NumPy", "ais_jax", "ratio", "first call", "NumPy's error", "our error"
    rows = [
        (dim, *pair.times, f"{pair.peer['error']:.1e}", f"{pair.ours['error']:.1e}")
        for dim, pair in pairs.items()
    ]
    return [table(names, rows)]
