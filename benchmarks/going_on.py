"""What `sample(stderr=0.05)` spends on a black box, and whether its error bars cover.

Usage: python -m benchmarks.going_on [seeds] [words in the names of the problems]
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import ais_jax as aj
from benchmarks.common import header, row


class Counted:
    """A vectorised function that keeps the points at which it has given a value."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        values = self.function(x)
        self.points.extend(point.tobytes() for point in x)
        return values


@dataclasses.dataclass
class Problem:
    """A vectorised log-density, with its exact answers."""

    log_density: Callable
    init: Any
    bounds: Any
    log_z: float
    mean: Any

    def sample(self, key, function, **options):
        """With ``function`` in place of the log-density."""
        box = aj.BlackBox(function, vectorized=True)
        return aj.sample(key, box, self.init, bounds=self.bounds, **options)


def in_cube(width, correlation):
    """The answers come from a million exact draws."""
    cov = width**2 * ((1 - correlation) * np.eye(8) + correlation)
    law = stats.multivariate_normal(np.linspace(0.42, 0.6, 8), cov)
    draws = law.rvs(10**6, random_state=0)
    inside = ((draws > 0) & (draws < 1)).all(axis=1)
    answers = np.log(inside.mean()), draws[inside].mean(axis=0)
    return Problem(lambda x: np.atleast_1d(law.logpdf(x)), np.full(8, 0.5), [(0, 1)] * 8, *answers)


def banana(x):
    """Its tips are thin and curved."""
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.5)


def gammas(x):
    """Skewed in every coordinate."""
    return stats.gamma.logpdf(x, 1.5).sum(axis=1)


def two_modes(x):
    """The lighter one is narrower, and farther from the start."""
    near, far = (stats.norm.logpdf(x, *it).sum(axis=1) for it in ((-2, 0.5), (3, 0.3)))
    return np.logaddexp(np.log(0.7) + near, np.log(0.3) + far)


CUBES = (0.003, 0.9), (0.05, 0.5), (0.1, 0.95), (0.3, 0.8)
PROBLEMS = {
    **{
        "Gaussian in an 8-cube, σ {}, ρ {}".format(*it): functools.partial(in_cube, *it)
        for it in CUBES
    },
    "banana, d = 2": lambda: Problem(banana, np.zeros(2), None, 0, np.array([0, 1])),
    "gammas, d = 4": lambda: Problem(gammas, np.ones(4), [(0, None)] * 4, 0, 1.5),
    "two modes, d = 4": lambda: Problem(two_modes, np.zeros(4), None, 0, -0.5),
}


def main(seeds="20", *words):
    """Print one row for each problem."""
    header("target", "median calls", "most", "within 8,000", "reliable", "largest error / stderr")
    for name in (it for it in PROBLEMS if not words or any(word in it for word in words)):
        problem, runs = PROBLEMS[name](), []
        for seed in range(int(seeds)):
            it = problem.sample(jax.random.key(seed), problem.log_density, stderr=0.05)
            pairs = (it.log_z, problem.log_z), (it.mean, problem.mean)
            worst = max(np.max(np.abs(own.value - exact) / own.stderr) for own, exact in pairs)
            runs.append((it.num_evaluations, it.reliable, worst))
        calls, reliable, worst = np.array(runs, float).T
        counts = np.median(calls), calls.max(), np.sum(calls <= 8000), reliable.sum()
        row(name, *(f"{it:,.0f}" for it in counts), f"{worst.max():.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
