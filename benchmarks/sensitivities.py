"""The error and coverage of a probability's derivatives, against closed forms.

Usage: python -m benchmarks.sensitivities [runs] [part of a name ...]
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import ais_jax as aj
from benchmarks.common import header, row
from benchmarks.reliability import over_normal

sf, cdf = stats.norm.sf, stats.norm.cdf


class Case(NamedTuple):
    """``event(**params)`` gives the score, the nominal law and the threshold."""

    params: dict[str, float]
    event: Callable[..., tuple[Any, Any, Any]]
    probability: Callable[..., float]
    budget: int | None = None

    def solve(self, key, **options):
        """The event and its derivatives."""
        return aj.sensitivity(
            lambda p: aj.probability(key, *self.event(**p), self.budget, **options), self.params
        )

    def exact(self, name):
        """A central difference of the closed form."""
        value = self.params[name]
        step = 1e-4 * (abs(value) or 1)
        low, high = (self.probability(**self.params | {name: value + it}) for it in (-step, step))
        return (high - low) / (2 * step)


def normal(dim=2, mean=0.0):
    return aj.Gaussian(jnp.zeros(dim).at[0].set(mean), 1.0)


def portal_frame(location):
    def collapse(x):
        m1, m2, m3, m4, m5, h, v = x
        sway, beam = m1 + m2 + m4 + m5 - 5 * h, m2 + 2 * m3 + m4 - 5 * v
        return -jnp.min(jnp.array([sway, beam, m1 + 2 * m3 + 2 * m4 + m5 - 5 * h - 5 * v]))

    moments = aj.GaussianCopula([stats.lognorm(0.15, scale=150)] * 5, 0.3)
    return collapse, [moments, stats.gumbel_r(location, 6), stats.gamma(25, scale=2)], 0


def paraboloid(a, t):
    def chance(square):
        return stats.chi2.pdf(square, 99) * sf(t + a * square)

    return integrate.quad(chance, 0, 300, epsabs=0, epsrel=1e-11, points=[60, 100])[0]


def over_uniform(high, t):
    return integrate.quad(lambda x: sf(t - x), 0, high, epsabs=0)[0] / high


def over_counts(rate, t):
    counts = np.arange(60)
    return stats.poisson.pmf(counts, rate) @ sf(t - counts)


CASES = {
    # Only the slope is known, to about 1%.
    "portal frame": Case({"location": 36.0}, portal_frame, lambda location: 5.10e-6 * location),
    "half-space": Case(
        {"mean": 0.0, "t": 4.5},
        lambda mean, t: (lambda x: x[0], normal(mean=mean), t),
        lambda mean, t: sf(t - mean),
    ),
    "series, units 1e-3 and 1e3": Case(
        {"a": 4.0, "b": 4.2},
        lambda a, b: (lambda x: jnp.maximum(1e-3 * (x[0] - a), 1e3 * (x[1] - b)), normal(), 0),
        lambda a, b: sf(a) + sf(b) - sf(a) * sf(b),
    ),
    "parallel, units 1e-3 and 1e3": Case(
        {"a": 3.0, "b": 2.5},
        lambda a, b: (lambda x: jnp.minimum(1e-3 * (x[0] - a), 1e3 * (x[1] - b)), normal(), 0),
        lambda a, b: sf(a) * sf(b),
    ),
    "x₀ ≥ 5 and x₁ ≥ 0": Case(
        {"a": 5.0, "b": 0.0},
        lambda a, b: (lambda x: jnp.minimum(x[0] - a, x[1] - b), normal(), 0),
        lambda a, b: sf(a) * sf(b),
    ),
    "a disc": Case(
        {"centre": 3.0, "radius": 0.5},
        lambda centre, radius: (lambda x: -jnp.hypot(x[0] - centre, x[1] - 3), normal(), -radius),
        lambda centre, radius: stats.ncx2.cdf(radius**2, 2, centre**2 + 9),
    ),
    "a common event": Case(
        {"mean": 0.0, "t": -0.5},
        lambda mean, t: (lambda x: x[0], normal(mean=mean), t),
        lambda mean, t: sf(t - mean),
    ),
    "RP63, d = 100": Case(
        {"a": 0.1, "t": -4.5},
        lambda a, t: (lambda x: x[0] - a * jnp.sum(x[1:] ** 2), normal(100), t),
        paraboloid,
        50_000,
    ),
    "a uniform's end": Case(
        {"high": 2.0},
        lambda high: (jnp.sum, [aj.proposals.Uniform(0.0, high), aj.Gaussian(0.0, 1.0)], 6),
        lambda high: over_uniform(high, 6),
    ),
    "a count and a normal": Case(
        {"rate": 2.0, "t": 12.0},
        lambda rate, t: (jnp.sum, [aj.proposals.Poisson(rate), aj.Gaussian(0.0, 1.0)], t),
        over_counts,
    ),
    "NaN where x₁ < −1": Case(
        {"t": 4.0},
        lambda t: (lambda x: x[0] + 0 * jnp.sqrt(x[1] + 1), normal(), t),
        lambda t: sf(t) * cdf(1),
    ),
    "a black box": Case(
        {"mean": 0.0},
        lambda mean: (
            aj.BlackBox(lambda x: x[:, 0] - 0.1 * x[:, 1] ** 2, vectorized=True),
            normal(mean=mean),
            4,
        ),
        lambda mean: over_normal(lambda z: sf(4 + 0.1 * z * z - mean)),
    ),
}


def report(cases, runs):
    """A row for each parameter."""
    header("problem", "in", "exact", "bias", "rms error", "largest", "covered", "reliable")
    for title, case in cases.items():
        keys = jax.random.split(jax.random.key(0), runs)
        events, slopes = zip(*(case.solve(key, on_nan="zero") for key in keys), strict=True)
        reliable = sum(bool(event.reliable) for event in events)
        for name in case.params:
            exact = case.exact(name)
            errors = np.array([it.value[name] for it in slopes]) / exact - 1
            low, high = np.array([[end[name] for end in it.interval()] for it in slopes]).T
            figures = errors.mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max()
            covered = np.sum((low <= exact) & (exact <= high))
            row(title, name, f"{exact:.3g}", *(f"{it:.1%}" for it in figures), covered, reliable)


if __name__ == "__main__":
    count, *words = sys.argv[1:] or ["40"]
    report(
        {k: it for k, it in CASES.items() if not words or any(w in k for w in words)}, int(count)
    )
