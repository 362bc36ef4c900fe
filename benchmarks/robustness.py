"""How often the default methods recover from a poor start, and how often their intervals cover."""

import argparse

import jax
import numpy as np

import ais_jax as aj
from benchmarks import problems
from benchmarks.common import header, row

METHODS = {"ais": aj.ais, "wais": aj.wais, "amis": aj.amis, "mamis": aj.mamis}

# The problem, the first coordinate of the start, and the schedule.
STARTS = {
    "far10": (lambda: problems.normal([10] * 10), 0, [500] * 40),
    "d16": (lambda: problems.normal([5] * 16), 0, [1000] * 30),
    "d50": (lambda: problems.normal([2] * 50), 0, [2000] * 40),
    "cond1e8long": (problems.ill_conditioned, 0, [500] * 100),
    "half": (problems.half_normal, -3, [500] * 20),
    "halffar": (problems.half_normal, -15, [500] * 40),
    "easy4": (lambda: problems.normal([1] * 4), 0, [500] * 20),
    "mid8": (lambda: problems.normal([3] * 8), 0, [500] * 30),
    "banana": (lambda: problems.banana(5, 10, -0.03), 0, [1000] * 20),
}


def study(name, method, replicates, seed=0):
    """Replicates from a Student(5) with covariance 5I."""
    make, first, schedule = STARTS[name]
    problem = make()
    dim = len(problem.mean)
    start = aj.StudentT(first * np.eye(dim)[0], 3 * np.eye(dim), 5)
    target = aj.Target(problem.log_density, args=problem.args)
    return problem, aj.replicate(jax.random.key(seed), target, method(start), schedule, replicates)


def succeeded(problem, runs):
    """Whether the KL divergence between Gaussians with the two sets of moments is small."""
    dim = len(problem.mean)
    cov = np.asarray(runs.proposal.shape) * 5 / 3
    offset = np.asarray(runs.proposal.loc) - problem.mean
    relative = np.linalg.solve(cov, problem.cov + offset[:, :, None] * offset[:, None])
    log_dets = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(problem.cov)[1]
    return (np.trace(relative, axis1=1, axis2=2) - dim + log_dets) / 2 < max(1, dim / 20)


def recovery(replicates):
    header("success", *METHODS)
    for name in ("far10", "d16", "d50", "cond1e8long", "half", "halffar"):
        count = replicates // 5 if name == "d50" else replicates
        wins = (succeeded(*study(name, method, count)).sum() for method in METHODS.values())
        row(name, *(f"{won}/{count}" for won in wins))


def coverage(replicates):
    header("problem", "method", "means covered", "log Z covered", "reliable", "reliable but wrong")
    for name in ("easy4", "mid8", "far10", "banana"):
        for method in ("wais", "amis"):
            problem, runs = study(name, METHODS[method], replicates)
            means = np.abs(runs.mean.value - problem.mean) / runs.mean.stderr
            log_z = np.abs(runs.log_z.value - problem.log_z) / runs.log_z.stderr
            wrong = runs.reliable & ((means.max(axis=1) > 5) | (log_z > 5))
            shares = (means < 1.96, log_z < 1.96, runs.reliable, wrong)
            row(name, method, *(f"{np.mean(share):.1%}" for share in shares))


def broad_student():
    return aj.StudentT(np.zeros(2), 400 * np.eye(2), 3)


def broad_mixture(count):
    centres = np.random.default_rng(0).uniform(-4, 4, (count, 2))
    return aj.Mixture([broad_student().replace(loc=centre) for centre in centres])


def on_five_modes(method, replicates, schedule=(500,) * 40):
    """The runs, their mean squared errors, and whether a mode has under half of its weight."""
    problem = problems.five_modes()
    target = aj.Target(problem.log_density, args=problem.args)
    runs = aj.replicate(jax.random.key(0), target, method, schedule, replicates, keep_draws=True)
    draws, weights = np.asarray(runs.draws), np.exp(np.asarray(runs.log_weights))
    nearest = np.argmin([np.sum((draws - it) ** 2, axis=2) for it in problem.args[0]], axis=0)
    shares = [np.average(nearest == mode, 1, weights) for mode in range(5)]
    errors = np.mean((np.asarray(runs.mean.value) - problem.mean) ** 2, axis=1)
    return runs, errors, np.min(shares, axis=0) < 0.1


def modes(replicates):
    methods = {"not adapted": aj.Method(broad_student())}
    methods |= {name: preset(broad_student()) for name, preset in METHODS.items()}
    methods |= {f"mpmc, {count} components": aj.mpmc(broad_mixture(count)) for count in (2, 10)}
    header("method", "lost a mode", "MSE", "means covered", "reliable")
    for name, method in methods.items():
        runs, errors, lost = on_five_modes(method, replicates)
        covered = np.abs(runs.mean.value - problems.five_modes().mean) < 1.96 * runs.mean.stderr
        shares = (f"{np.mean(share):.0%}" for share in (covered, runs.reliable))
        row(name, f"{lost.sum()}/{replicates}", f"{errors.mean():.2f}", *shares)


def on_skewed(weighting, stages, replicates):
    """The error of each mean, in its standard errors."""
    problem = problems.log_exponential()
    method = aj.wais(aj.StudentT(np.zeros(3), 2.0, 5), weighting=weighting)
    runs = aj.replicate(jax.random.key(0), problem.log_density, method, [500] * stages, replicates)
    return np.asarray((runs.mean.value - problem.mean) / runs.mean.stderr)


def skew(replicates):
    header("means covered", "40 stages", "400 stages")
    for weighting in (aj.weightings.WeightedAIS(), aj.weightings.PublishedWeightedAIS()):
        errors = (on_skewed(weighting, stages, replicates) for stages in (40, 400))
        row(type(weighting).__name__, *(f"{np.mean(np.abs(it) < 1.96):.1%}" for it in errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {table.__name__: table for table in (recovery, coverage, modes, skew)}
    parser.add_argument("table", choices=tables)
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    tables[arguments.table](arguments.replicates)
