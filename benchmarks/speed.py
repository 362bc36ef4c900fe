"""wAIS and AMIS beside careful NumPy versions. Give the path of `baselines.py`."""

import argparse

import jax
import numpy as np

import ais_jax as aj
from benchmarks.common import header, row, seconds
from benchmarks.paper import DIMS, paper_method
from benchmarks.problems import load_script, paper_density

SCHEDULE = [2000] * 50


def compare(name, ours, theirs, repeats):
    first = seconds(ours)
    compiled, numpy = seconds(ours, repeats), seconds(theirs, 2)
    times = (f"{time * 1000:,.0f} ms" for time in (numpy, compiled))
    row(name, *times, f"{numpy / compiled:.1f}", f"{first - compiled:.1f} s")


def main(baselines, dims):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    # The first call of a process also starts JAX's backend.
    jax.block_until_ready(jax.random.normal(key))
    header("work", "NumPy", "ais_jax", "ratio", "compiling")
    for dim in dims:
        wais = paper_method(aj.wais, dim)
        compare(
            f"100 wAIS replicates, d={dim}",
            lambda method=wais: aj.replicate(key, paper_density, method, SCHEDULE, 100),
            lambda dim=dim: [baselines.wais(rng, dim) for _ in range(100)],
            repeats=3,
        )
    for dim in dims:
        amis = aj.amis(
            aj.StudentT(np.full(dim, 4.8), np.eye(dim), 3), aj.MomentMatching(guard=False)
        )
        compare(
            f"one AMIS run, d={dim}",
            lambda method=amis: aj.run(key, paper_density, method, SCHEDULE, keep_draws=False),
            lambda dim=dim: baselines.amis(rng, dim),
            repeats=5,
        )
    header("stages", "compiling wAIS, d=4")
    for stages in (5, 500, 5000):

        def work(schedule=[200] * stages):
            return aj.run(key, paper_density, paper_method(aj.wais, 4), schedule)

        row(stages, f"{seconds(work) - seconds(work):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baselines")
    parser.add_argument("--dims", type=int, nargs="+", default=DIMS)
    arguments = parser.parse_args()
    main(load_script(arguments.baselines), arguments.dims)
