"""Mixture PMC with ten Gaussian components, beside pypmc."""

import jax
import numpy as np

import ais_jax as aj
from benchmarks.mixtures import broad_mixture
from benchmarks.problems import LOG_2PI
from benchmarks.speed.harness import STANDARD
from benchmarks.speed.tables import Pair, table
from benchmarks.speed.timing import read, repeated, rms

SCHEDULE = [5000] * 20


def standard_normal(x):
    return -0.5 * (x @ x + len(x) * LOG_2PI)


def start(dim):
    """It is close, so that pypmc's unguarded steps do not collapse."""
    return broad_mixture(0, dim, scatter=0.3, scale=1.1)


def library(dim):
    problem = standard_normal, aj.mpmc(start(dim)), SCHEDULE
    times, answers = repeated(
        lambda seed: read(aj.run(jax.random.key(seed), *problem), "mean", "log_z")
    )
    return times | {"error": rms([answer["log_z"] for answer in answers])}


def pypmc(dim):
    """The loop of its own example. As in `mpmc`, log Z is from the second half of the stages."""
    from pypmc.density.mixture import create_gaussian_mixture
    from pypmc.mix_adapt.pmc import gaussian_pmc
    from pypmc.sampler.importance_sampling import ImportanceSampler

    components = start(dim).components
    means, covs = ([np.array(getattr(q, k)) for q in components] for k in ("mean", "cov"))

    def work(seed):
        mixture = create_gaussian_mixture(means, covs)
        sampler = ImportanceSampler(standard_normal, mixture, rng=np.random.RandomState(seed))
        for size in SCHEDULE:
            labels = sampler.run(size, trace_sort=True)
            draws, weights = sampler.samples[-1], sampler.weights[-1][:, 0]
            gaussian_pmc(draws, sampler.proposal, weights, labels, mincount=20, copy=False)
        log_z = np.log(sampler.weights[len(SCHEDULE) // 2 :].mean())
        # A component that died would cost pypmc nothing, and spoil the comparison.
        return log_z, np.count_nonzero(sampler.proposal.weights)

    times, answers = repeated(work, 2, compiles=False)
    log_z, live = zip(*answers, strict=True)
    return times | {"error": rms(log_z), "live": min(live)}


def compare(bench, dim, setting=STANDARD):
    ours = bench.measure(library, dim, setting=setting)
    return Pair(ours, bench.measure(pypmc, dim, setting=setting.for_peer))


def report(bench):
    pairs = bench.each((4, 16), lambda dim: compare(bench, dim))
    names = "d", "pypmc", "`mpmc`", "ratio", "first call", "pypmc's error", "our error"
    rows = [
        (dim, *p.times, f"{p.peer['error']:.1e}", f"{p.ours['error']:.1e}", p.peer["live"])
        for dim, p in pairs.items()
    ]
    return [table([*names, "pypmc's live components"], rows)]
