"""The work that is timed, and the floor under it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from ais_jax.kernels.noise import splitmix
from benchmarks.paper import paper_method
from benchmarks.problems import paper_density
from benchmarks.speed.timing import timed

SCHEDULE, ROWS = [2000] * 50, 100


class Study(NamedTuple):
    """`run(key, count)` gives this many results, for `target` on each row of `data(count)`."""

    run: Callable
    count: int
    target: Callable
    dim: int
    data: Callable = lambda count: ()


def of_method(method, dim, count):
    def run(key, count):
        return aj.replicate(key, paper_density, method(dim), SCHEDULE, count)

    return Study(run, count, paper_density, dim)


def default_wais(dim):
    return aj.wais(aj.StudentT(np.zeros(dim), np.eye(dim), 5))


def amis(dim):
    start = aj.StudentT(np.full(dim, 4.8), np.eye(dim), 3)
    return aj.amis(start, aj.MomentMatching(guard=False))


def logistic(beta, x, y):
    logits = x @ beta
    return jnp.sum(y * logits - jax.nn.softplus(logits)) - beta @ beta / 50


@functools.cache
def regressions(count, rows=ROWS, dim=4):
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(count, rows, dim)), rng.normal(size=(count, dim, 1))
    return x, 1.0 * (rng.logistic(size=(count, rows)) < (x @ beta)[..., 0])


def fit(key, log_density, budget, *data, dtype=None):
    return aj.sample(key, log_density, np.zeros(4), budget, args=data, dtype=dtype)


def fits(key, count):
    solve = functools.partial(fit, dtype=jnp.result_type(float))
    return aj.replicate(key, logistic, solve, 100_000, datasets=regressions(count))


def one_large_run(key, count):
    proposal = aj.StudentT(np.full(4, 4.8), 1.0, 5)
    return aj.importance_sample(key, paper_density, proposal, count, keep_draws=False)


paper_wais = functools.partial(paper_method, aj.wais)
STUDIES = {
    "10,000 of the paper's wAIS, d=4": of_method(paper_wais, 4, 10_000),
    "10,000 of the paper's wAIS, d=16": of_method(paper_wais, 16, 10_000),
    "10,000 of the default wAIS, d=4": of_method(default_wais, 4, 10_000),
    "1,000 of AMIS, d=4": of_method(amis, 4, 1000),
    "1,000 of AMIS, d=16": of_method(amis, 16, 1000),
    "1,000 data sets through `sample`": Study(fits, 1000, logistic, 4, regressions),
    "one `importance_sample` of 10⁸ draws": Study(one_large_run, 10**8, paper_density, 4),
}


def measure(name, share, seed):
    """The seconds to have the estimates on the host, and then the verdicts, of a share of it."""
    study = STUDIES[name]

    def work():
        result = study.run(jax.random.key(seed), max(round(study.count * share), 2))
        jax.device_get((result.mean, result.log_z))
        return result

    seconds, result = timed(work)
    verdicts, reliable = timed(lambda: np.asarray(result.reliable))
    evaluations = np.sum(np.asarray(result.num_evaluations), dtype=float)
    return {
        "seconds": seconds,
        "verdicts": verdicts,
        "reliable": reliable.mean(),
        "evaluations": evaluations,
    }


def floor(name, share):
    """The seconds for each evaluation of only making random bits, and the target at them."""
    study, dtype = STUDIES[name], jnp.result_type(float)
    runs, draws = max(int(1000 * share), 2), 10_000 if study.data(1) else 100_000

    @jax.jit
    def total(seeds, data):
        def of_draw(seed, data):
            words = splitmix(seed, (study.dim // 2,))
            halves = jnp.concatenate([words, words >> 32]).astype(jnp.int32)
            return study.target(halves.astype(dtype) * 2.0**-32, *data)

        def of_run(seed, data):
            seeds = seed + jnp.arange(draws, dtype=jnp.uint64)
            return jax.vmap(of_draw, (0, None))(seeds, data).sum()

        return jax.vmap(of_run)(seeds, data).sum()

    data = jax.device_put(study.data(runs))
    with jax.enable_x64():
        seeds = jnp.arange(runs, dtype=jnp.uint64) * draws
        times = [timed(lambda: float(total(seeds, data)))[0] for _ in range(8)]
    return min(times) / (runs * draws)
