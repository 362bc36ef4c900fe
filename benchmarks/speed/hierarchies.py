"""A first call of `sample` on hierarchical models, beside NumPyro's NUTS at the same accuracy."""

import jax
import numpy as np

import ais_jax as aj
from benchmarks.hierarchical import real_targets
from benchmarks.speed import nuts
from benchmarks.speed.harness import UnavailableError
from benchmarks.speed.tables import duration, number, table
from benchmarks.speed.timing import peak_mib, read, timed

NAMES, SEEDS = ("radon_centred", "radon_noncentred", "rasch"), range(3)


def library(name, seed, folder):
    model = real_targets(folder)[name]()

    def work():
        fit = aj.sample(jax.random.key(seed), model.log_density, np.zeros(model.dim))
        return fit, read(fit, "mean", "log_z")

    seconds, (fit, found) = timed(work)
    ess = np.min((fit.std.value / found["mean_stderr"]) ** 2)
    return {"first": seconds, "ess": ess, "reliable": found["reliable"], "mib": peak_mib()}


def peer(name, seed, folder):
    return nuts.chains(nuts.numpyro_steps, lambda: real_targets(folder)[name](), seed, dense=False)


def report(bench):
    if not (bench.posteriors and (bench.posteriors / "large.py").exists()):
        raise UnavailableError(f"{bench.posteriors} has no large.py. Set POSTERIORS.")
    folder = str(bench.posteriors.resolve())

    def compare(name):
        rows = []
        for seed in SEEDS:
            ours, other = (bench.measure(it, name, seed, folder=folder) for it in (library, peer))
            matched = other["first"] + other["drawing"] * (ours["ess"] / other["ess"] - 1)
            rows.append([matched, ours["first"], ours["ess"], ours["mib"], ours["reliable"]])
        matched, first, ess, *_ = np.median(rows, axis=0)
        name += " (not reliable)" * (not all(row[-1] for row in rows))
        memory = f"{max(row[3] for row in rows):,.0f} MiB"
        return [
            name,
            number(ess),
            duration(matched),
            duration(first),
            number(matched / first),
            memory,
        ]

    names = "model", "least ESS", "NUTS", "`sample`", "ratio", "peak memory"
    return [table(names, bench.each(NAMES, compare).values())]
