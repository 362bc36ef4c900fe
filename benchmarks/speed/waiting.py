"""First calls on cheap functions, with and without JAX's persistent cache, and importing."""

import statistics
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from benchmarks.problems import paper_density
from benchmarks.speed import nuts
from benchmarks.speed.tables import duration, number, table
from benchmarks.speed.timing import read, timed

DIM = nuts.NORMAL_DIM


def _run(key):
    method = aj.wais(aj.StudentT(np.zeros(DIM), np.eye(DIM), 3))
    return read(aj.run(key, paper_density, method, [2000] * 50), "mean", "log_z")


def _sample(key):
    return read(aj.sample(key, paper_density, np.zeros(DIM)), "mean", "log_z")


def _probability(key):
    return read(aj.probability(key, jnp.sum, aj.Gaussian(np.zeros(DIM), 1.0), 8.0), "estimate")


def _integrate(key):
    return read(aj.integrate(key, lambda x: jnp.exp(-x @ x), [(0, 1)] * DIM), "estimate")


WORK = {"run": _run, "sample": _sample, "probability": _probability, "integrate": _integrate}

_TIME_IMPORTS = """
from time import perf_counter as now
start = now()
import jax
middle = now()
import ais_jax
print(middle - start, now() - middle)
"""


def calls(name, cache=None):
    """The first call and the second."""
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keys = jax.random.key(0), jax.random.key(1)
    (first, answer), (second, _) = (timed(WORK[name], key) for key in keys)
    return {"first": first, "second": second, "answer": answer}


def with_cache(name):
    """One process fills an empty cache, and this one then reads it."""
    with tempfile.TemporaryDirectory() as cache:
        script = (
            f"import sys, jax, {__name__} as waiting; jax.config.update('jax_enable_x64', True); "
            "waiting.calls(*sys.argv[1:])"
        )
        subprocess.run([sys.executable, "-c", script, name, cache], check=True)
        return calls(name, cache)


def imports():
    command = [sys.executable, "-c", _TIME_IMPORTS]
    times = [map(float, subprocess.check_output(command).split()) for _ in range(5)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def report(bench):
    found = bench.each(WORK, lambda name: [bench.measure(f, name) for f in (calls, with_cache)])
    peer = bench.measure(nuts.nuts, "NumPyro", "normal", folder=None)["first"]
    rows = []
    for name, (cold, cached) in found.items():
        first = duration(cold["first"]), number(peer / cold["first"])
        same = "yes" if cached["answer"] == cold["answer"] else "no"
        rows.append([f"`{name}`", *first, *map(duration, (cold["second"], cached["first"])), same])
    rows.append(["NumPyro's NUTS", duration(peer), "", "", "", ""])
    names = (
        "",
        "first call",
        "ratio to NUTS",
        "second call",
        "first call, warm cache",
        "same answer",
    )
    of_jax, added = bench.measure(imports)
    importing = table(["`import jax`", "`import ais_jax` adds"], [map(duration, (of_jax, added))])
    return [table(names, rows), importing]
