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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["recovery", "coverage"])
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    {"recovery": recovery, "coverage": coverage}[arguments.table](arguments.replicates)
