"""`sample` beside NumPyro's NUTS on real posteriors: warm speed, cold start and memory.

Each sampler gets a fresh process for each posterior, with no compilation cache, and starts at 0.
The tables share those processes, so ask for them together. Imports and loading data are not timed.
"""

import argparse
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from scipy.stats import gmean

import ais_jax as aj
from benchmarks.common import header, row
from benchmarks.posteriors import load_posteriors

TABLES = "warm", "cold", "memory"
ESS, WARM_UP, DRAWS = 4000, 1000, 4000
CHUNK, SHORT_WARM_UP = 25, 50
# Stopping early has code of its own to compile, so it cannot gain on a call shorter than this.
SECONDS_WORTH_STOPPING = 0.5
NOTE = f"""
NUTS is one chain on its defaults: {WARM_UP:,} warm-up steps, then {DRAWS:,} draws or what its time
limit allows. Its ESS is the least bulk ESS, and its time is scaled to an ESS of {ESS:,}.
* The warm-up was stopped at the time limit, so these figures are extrapolated. The draws come from
a short chain that was given the posterior's variances, and the rest of the warm-up is priced at
that chain's time for a draw.
! `sample` was not reliable, or fell short of an ESS of {ESS:,}."""


def in_fresh_process(work, *arguments, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


def load(folder, name):
    jax.config.update("jax_enable_compilation_cache", False)
    return load_posteriors(folder)[name]()


def peak_gib():
    # getrusage would count the parent's memory too.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def time_sample(folder, name, repeats, **options):
    model = load(folder, name)

    def call(seed):
        start = time.perf_counter()
        fit = aj.sample(jax.random.key(seed), model.log_density, np.zeros(model.dim), **options)
        is_good = bool(fit.reliable) and float(fit.ess) >= ESS
        return time.perf_counter() - start, is_good, fit

    cold, is_good, _ = call(0)
    found = SimpleNamespace(cold=cold, is_good=is_good, memory=peak_gib())
    figures = []
    for seed in range(1, repeats + 1):
        seconds, is_good, fit = call(seed)
        found.is_good &= is_good
        found.mean, found.variances = np.asarray(fit.mean.value), np.diag(fit.cov)
        by_error = np.min(found.variances / np.square(fit.mean.stderr))
        figures.append([seconds, float(fit.ess) / seconds, by_error / seconds])
    if figures:
        found.warm, found.rate, found.rate_by_error = np.median(figures, axis=0)
    return found


class Chain:
    """NUTS, compiled ahead of time, so that no timed step can compile."""

    def __init__(self, kernel, init, warm_up):
        def advance(state):
            def step(state, _):
                state = kernel.sample(state, (), {})
                return state, state.z

            return jax.lax.scan(step, state, length=CHUNK)

        self.state = kernel.init(jax.random.key(0), warm_up, jax.numpy.asarray(init))
        self.advance = jax.jit(advance).lower(self.state).compile()

    def run(self, steps, limit=np.inf):
        """The draws that there was time for, and the seconds that they took."""
        draws, start = [], time.perf_counter()
        while CHUNK * len(draws) < steps and time.perf_counter() - start < limit:
            self.state, chunk = self.advance(self.state)
            draws.append(np.asarray(chunk))
        return np.concatenate(draws), time.perf_counter() - start


def time_nuts(folder, name, limit, mean, variances):
    from numpyro.infer import NUTS

    model = load(folder, name)

    def potential(x):
        return -model.log_density(x)

    start = time.perf_counter()
    chain = Chain(NUTS(potential_fn=potential), np.zeros(model.dim), WARM_UP)
    compiling = time.perf_counter() - start
    done, warm_up = chain.run(WARM_UP, limit)
    left = WARM_UP - len(done)
    if left:
        tuned = NUTS(potential_fn=potential, inverse_mass_matrix=variances, adapt_mass_matrix=False)
        chain = Chain(tuned, mean, SHORT_WARM_UP)
        chain.run(SHORT_WARM_UP)
    draws, drawing = chain.run(DRAWS, 2 * limit if left else limit)
    warm_up += left * drawing / len(draws)
    return SimpleNamespace(
        compiling=compiling, warm_up=warm_up, drawing=drawing, draws=draws, is_cut=left > 0
    )


def compare(name, arguments):
    import arviz

    ours = in_fresh_process(time_sample, arguments.folder, name, arguments.repeats)
    ours.call = "default"
    if "cold" in arguments.tables and ours.warm > SECONDS_WORTH_STOPPING:
        early = in_fresh_process(time_sample, arguments.folder, name, 0, ess=ESS)
        if early.is_good and early.cold < ours.cold:
            ours.cold, ours.call = early.cold, f"ess={ESS}"
    nuts = in_fresh_process(
        time_nuts, arguments.folder, name, arguments.limit, ours.mean, ours.variances
    )
    ess = min(float(arviz.ess(column[None], method="bulk")) for column in nuts.draws.T)
    nuts.warm = nuts.warm_up + nuts.drawing * ESS / ess
    nuts.cold = nuts.compiling + nuts.warm
    nuts.rate, nuts.rate_of_draws = ESS / nuts.warm, ess / nuts.drawing
    return ours, nuts


def label(name, ours, nuts):
    return name + " *" * nuts.is_cut + " !" * (not ours.is_good)


def warm(pairs):
    header(
        "effective draws a second",
        "NUTS",
        "NUTS, warm-up free",
        "NUTS draws timed",
        "sample, by ess",
        "sample, by (sd / stderr)²",
        "ratio by ess",
        "ratio by stderr",
        "ratio by ess, warm-up free",
    )
    ratios = []
    for name, (ours, nuts) in pairs.items():
        figures = nuts.rate, nuts.rate_of_draws, len(nuts.draws), ours.rate, ours.rate_by_error
        ratios.append(
            [ours.rate / nuts.rate, ours.rate_by_error / nuts.rate, ours.rate / nuts.rate_of_draws]
        )
        cells = [f"{x:,.0f}" for x in figures] + [f"{x:,.1f}" for x in ratios[-1]]
        row(label(name, ours, nuts), *cells)
    row("geometric mean", *[""] * 5, *(f"{x:,.1f}" for x in gmean(ratios)))


def cold(pairs):
    header(f"seconds to an ESS of {ESS:,}", "NUTS", "sample", "call", "NUTS / sample")
    for name, (ours, nuts) in pairs.items():
        times = f"{nuts.cold:.1f}", f"{ours.cold:.1f}"
        row(label(name, ours, nuts), *times, ours.call, f"{nuts.cold / ours.cold:.2f}")
    ours, nuts = gmean([[ours.cold, nuts.cold] for ours, nuts in pairs.values()])
    row("geometric mean", f"{nuts:.1f}", f"{ours:.1f}", "", f"{nuts / ours:.2f}")


def main(arguments):
    names = [name for name in load_posteriors(arguments.folder) if arguments.only in name]
    if not names:
        raise SystemExit(f"No posterior has {arguments.only!r} in its name.")
    pairs = {}
    if {"warm", "cold"} & set(arguments.tables):
        pairs = {name: compare(name, arguments) for name in names}
        for table in (warm, cold):
            if table.__name__ in arguments.tables:
                table(pairs)
        print(NOTE)
    if "memory" in arguments.tables:
        header("posterior", "peak resident memory of sample, GiB")
        for name in names if arguments.only else ["diamonds"]:
            ours = (
                pairs[name][0]
                if pairs
                else in_fresh_process(time_sample, arguments.folder, name, 0)
            )
            row(name, f"{ours.memory:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds posteriors.py")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--only", default="", help="only the posteriors whose name holds this")
    parser.add_argument("--repeats", type=int, default=3, help="warm calls of sample")
    parser.add_argument("--limit", type=float, default=8, help="seconds for each phase of NUTS")
    main(parser.parse_args())
