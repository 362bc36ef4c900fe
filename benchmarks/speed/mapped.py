"""Replicates of a solver, beside the same calls made one after another."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ais_jax as aj
from benchmarks.problems import paper_density
from benchmarks.speed.tables import Pair, table
from benchmarks.speed.timing import read, repeated

BUDGET, REPLICATES = 5000, 200


def probability(key, _, budget):
    return aj.probability(key, jnp.sum, [stats.norm(), stats.expon()], 9, budget)


def integrate(key, _, budget):
    return aj.integrate(key, lambda x: jnp.exp(x.sum()), [(0, 1)] * 3, budget)


def sample(key, _, budget):
    return aj.sample(key, paper_density, np.zeros(3), budget)


SOLVERS = {
    "probability": (probability, "estimate"),
    "integrate": (integrate, "estimate"),
    "sample": (sample, "log_z"),
}


def mapped(name):
    solve, quantity = SOLVERS[name]

    def work(seed):
        return read(aj.replicate(jax.random.key(seed), None, solve, BUDGET, REPLICATES), quantity)

    return repeated(work)[0]


def calls(name):
    solve, quantity = SOLVERS[name]

    def work(seed):
        keys = jax.random.split(jax.random.key(seed), REPLICATES)
        return [read(solve(key, None, BUDGET), quantity) for key in keys]

    return repeated(work)[0]


def report(bench):
    pairs = bench.each(
        SOLVERS, lambda it: Pair(bench.measure(mapped, it), bench.measure(calls, it))
    )
    names = "solver", "200 calls", "`replicate`", "ratio", "first call"
    rows = [(f"`{name}`", *pair.times) for name, pair in pairs.items()]
    return [table(names, rows)]
