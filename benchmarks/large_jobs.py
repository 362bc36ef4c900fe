"""Memory with much data or many data sets, and time at large budgets, each in a fresh process."""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from benchmarks.common import header, row
from benchmarks.speed.timing import peak_mib, timed

KEY, ROWS = jax.random.key(0), 100_000


def log_likelihood(beta, x, y):
    logits = x @ beta
    return jnp.sum(y * logits - jax.nn.softplus(logits))


def data(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    return x, 1.0 * (rng.logistic(size=rows) < x.sum(axis=1))


def posterior(rows=ROWS, budget=20_000):
    return aj.sample(KEY, log_likelihood, np.zeros(3), budget, args=data(rows))


def engine(call, *more):
    return call(KEY, aj.Target(log_likelihood, args=data(ROWS)), *more).log_z


def near():
    return aj.StudentT(np.ones(3), 1e-4, 5)


CALLS = {
    "sample": lambda: posterior().log_z,
    "expect": lambda: posterior().expect(log_likelihood),
    "transform": lambda: posterior().transform(lambda *it: log_likelihood(*it)).mean,
    "importance_sample": lambda: engine(aj.importance_sample, near(), 10_000),
    "replicate": lambda: engine(aj.replicate, aj.wais(near()), [1000] * 2, 20),
}


def peak(name):
    jax.block_until_ready(CALLS[name]())
    return round(peak_mib())


def peaks_over_lengths():
    peaks = []
    for rows in range(100, 150):
        str(posterior(rows, 100_000))
        peaks.append(round(peak_mib()))
    return peaks


def seconds(budget):
    def fit(seed):
        return str(aj.sample(jax.random.key(seed), lambda x: -x @ x / 2, np.zeros(2), budget))

    return min(timed(functools.partial(fit, seed))[0] for seed in range(4))


def afresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory():
    header("with 100,000 data points", "peak MiB")
    for name in CALLS:
        row(f"`{name}`", afresh(peak, name))


def lengths():
    peaks = afresh(peaks_over_lengths)
    header("calls, each with data of a new length", "peak MiB")
    for count in (1, 10, 20, 30, 40, 50):
        row(count, peaks[count - 1])


def budgets():
    times = {budget: afresh(seconds, budget) for budget in (10**6, 10**7)}
    header("budget", "seconds", "ratio")
    for budget, time in times.items():
        row(f"{budget:.0e}", f"{time:.2f}", f"{time / times[10**6]:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, lengths, budgets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for name in parser.parse_args().parts:
        parts[name]()
