"""Mixture PMC: `python -m benchmarks.mixtures accuracy`, or `speed` beside pypmc."""

import argparse
import functools

import jax
import numpy as np

import ais_jax as aj
from benchmarks import problems
from benchmarks.common import header, row, seconds

COMPONENTS = 10
PROBLEMS = {"two modes, d=5": problems.two_modes(5), "banana, d=10": problems.banana(10)}
FAMILIES = {"Gaussian": aj.Gaussian, "Student(5)": lambda loc, shape: aj.StudentT(loc, shape, 5)}
# The target, the family, stages, their size, the scatter of the centres and each component's scale.
SETTINGS = [
    ("two modes, d=5", "Gaussian", 20, 5000, 1.0, 3.0),
    ("two modes, d=5", "Gaussian", 20, 5000, 5.0, 5.0),
    ("two modes, d=5", "Student(5)", 100, 1000, 3.0, 2.0),
    ("banana, d=10", "Gaussian", 20, 5000, 5.0, 5.0),
    ("banana, d=10", "Student(5)", 20, 5000, 1.0, 3.0),
    ("banana, d=10", "Student(5)", 100, 1000, 3.0, 2.0),
]


def broad_mixture(seed, dim, family="Gaussian", scatter=3.0, scale=3.0, count=COMPONENTS):
    centres = scatter * np.random.default_rng(seed).normal(size=(count, dim))
    return aj.Mixture([FAMILIES[family](centre, scale**2 * np.eye(dim)) for centre in centres])


def study(problem, method, schedule, start, runs):
    """Figures of runs that each have their own key and their own `start(seed)`."""
    target = aj.Target(problem.log_density, args=problem.args)
    results = [
        aj.run(jax.random.key(seed), target, method(start(seed)), schedule, keep_draws=False)
        for seed in range(runs)
    ]

    def each(figure):
        return np.array([figure(result) for result in results])

    def covers(estimate, truth):
        low, high = map(np.asarray, estimate.interval())
        return (low <= truth) & (truth <= high)

    return {
        "log_z": each(lambda result: result.log_z.value) - problem.log_z,
        "mean": (each(lambda result: result.mean.value) - problem.mean)
        / problem.cov.diagonal() ** 0.5,
        "covers_log_z": each(lambda result: covers(result.log_z, problem.log_z)),
        "covers_mean": each(lambda result: covers(result.mean, problem.mean)),
        "reliable": each(lambda result: result.reliable),
    }


def found_all(figures):
    """Losing either of the two modes moves every mean by 0.6 standard deviations or more."""
    return np.abs(figures["mean"]).max(axis=1) < 0.2


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def accuracy(runs):
    header(
        "target", "components", "stages", "scatter, scale", "means right", "RMSE of log Z",
        "covers log Z", "covers means", "reliable",
    )  # fmt: skip
    for name, family, stages, size, scatter, scale in SETTINGS:
        problem = PROBLEMS[name]
        start = functools.partial(
            broad_mixture, dim=len(problem.mean), family=family, scatter=scatter, scale=scale
        )
        figures = study(problem, aj.mpmc, [size] * stages, start, runs)
        kept = found_all(figures)
        shares = (figures[k].mean() for k in ("covers_log_z", "covers_mean", "reliable"))
        row(
            name, family, f"{stages} × {size}", f"{scatter:g}, {scale:g}", f"{kept.mean():.0%}",
            f"{rmse(figures['log_z']):.4f}", *(f"{share:.0%}" for share in shares),
        )  # fmt: skip


def pypmc_run(mixture, schedule):
    """The loop of pypmc's own example, on the standard normal."""
    from pypmc.density.mixture import create_gaussian_mixture
    from pypmc.mix_adapt.pmc import gaussian_pmc
    from pypmc.sampler.importance_sampling import ImportanceSampler

    means, covs = ([np.array(getattr(q, k)) for q in mixture.components] for k in ("mean", "cov"))
    sampler = ImportanceSampler(
        lambda x: -0.5 * (x @ x), create_gaussian_mixture(means, covs), rng=np.random.RandomState(0)
    )
    for size in schedule:
        labels = sampler.run(size, trace_sort=True)
        draws, weights = sampler.samples[-1], sampler.weights[-1][:, 0]
        gaussian_pmc(draws, sampler.proposal, weights, labels, mincount=20, copy=False)
    # A component that died would cost pypmc nothing, and spoil the comparison.
    return np.count_nonzero(sampler.proposal.weights)


def speed(stages, size):
    header(
        "d", "pypmc, µs a draw", "its live components", "mpmc, µs a draw", "ratio", "first call, s"
    )
    schedule = [size] * stages
    for dim in (4, 16):
        # The start is close, so that pypmc's unguarded steps do not collapse.
        mixture = broad_mixture(0, dim, scatter=0.3, scale=1.1)
        live = []

        def ours(mixture=mixture):
            return aj.run(jax.random.key(0), standard_normal, aj.mpmc(mixture), schedule)

        def theirs(mixture=mixture, live=live):
            live.append(pypmc_run(mixture, schedule))

        first = seconds(ours)
        slow, fast = (1e6 * seconds(work, 3) / sum(schedule) for work in (theirs, ours))
        row(dim, f"{slow:.1f}", live[-1], f"{fast:.2f}", f"{slow / fast:.1f}", f"{first:.1f}")


def standard_normal(x):
    return -0.5 * (x @ x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["accuracy", "speed"])
    parser.add_argument("--runs", type=int, default=100, help="for each row of accuracy")
    parser.add_argument("--stages", type=int, default=20, help="for speed")
    parser.add_argument("--size", type=int, default=5000, help="of a stage, for speed")
    options = parser.parse_args()
    if options.command == "accuracy":
        accuracy(options.runs)
    else:
        speed(options.stages, options.size)
