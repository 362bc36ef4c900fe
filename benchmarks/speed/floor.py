"""The least that any sampler must do: draw random bits, and evaluate the target."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.paper import DIMS
from benchmarks.problems import LOG_2PI
from benchmarks.speed import integrate, wais
from benchmarks.speed.tables import number, table
from benchmarks.speed.timing import cores, repeated

BATCH, BATCHES = 2000, 2500
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _words(batch, dim):
    """SplitMix64, with one word for two coordinates. `dim` is even."""
    size = dim // 2 * BATCH
    words = _GOLDEN * (batch * size + jnp.arange(size, dtype=jnp.uint64))
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return (words ^ (words >> 31)).reshape(dim // 2, BATCH)


def _unrolled_density(x):
    """The paper's target, without the reduction that XLA is slow at."""
    return -0.5 * sum((coordinate - 5) ** 2 + LOG_2PI for coordinate in x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _total(function, dim, first):
    # Carrying the next batch's words keeps XLA from merging the two loops into a slow one.
    def add(carry, batch):
        words, totals = carry
        points = jnp.vstack([words, words >> 32]).astype(jnp.int32) * 2.0**-32 + 0.5
        return (_words(batch + 1, dim), totals + jax.vmap(function, 1)(points)), None

    batches = first + jnp.arange(BATCHES, dtype=jnp.uint64)
    (_, totals), _ = jax.lax.scan(add, (_words(first, dim), jnp.zeros(BATCH)), batches)
    return totals.sum()


def floor(kind, dim):
    """The seconds for each evaluation, with a thread on each core, and the function's mean."""
    function = _unrolled_density if kind == "wAIS" else integrate.KINDS[kind](dim).integrand
    threads = ThreadPoolExecutor(cores())

    def work(seed):
        firsts = (BATCHES * (seed * cores() + np.arange(cores()))).astype(np.uint64)
        return sum(threads.map(lambda first: float(_total(function, dim, first)), firsts))

    times, totals = repeated(work)
    count = cores() * BATCHES * BATCH
    return {"seconds": times["seconds"] / count, "mean": np.mean(totals) / count}


def report(bench):
    def compare(case):
        kind, dim = case
        if kind == "wAIS":
            work = "100 wAIS replicates"
            seconds = bench.measure(wais.library, dim, wais.REPLICATES)["seconds"]
            seconds /= wais.REPLICATES * sum(wais.SCHEDULE)
        else:
            work = f"`integrate`, {kind}, 10⁷"
            seconds = bench.measure(integrate.library, kind, dim, 10**7)["seconds"]
        least = bench.measure(floor, kind, dim)["seconds"]
        return work, dim, *map(number, (1e9 * least, 1e9 * seconds, seconds / least))

    cases = [*(("wAIS", dim) for dim in DIMS), *(("smooth", dim) for dim in integrate.DIMS)]
    names = "work", "d", "floor, ns", "ais_jax, ns", "times the floor"
    return [table(names, bench.each(cases, compare).values())]
