"""Rare events whose probabilities are known.

The RP problems are those of Rozsas and Slobbe's (2019) repository, as ``otbenchmark`` defines
them. Every probability here is a closed form or a one-dimensional quadrature.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

from benchmarks import pert

ROOT2 = np.sqrt(2)
sf = stats.norm.sf


class Event(NamedTuple):
    """``score(x) ≥ threshold`` under independent marginals, which are standard normal if absent.

    With a ``system``, the score has a value for each component.
    """

    dim: int
    score: Callable[..., Any]
    threshold: float
    probability: float
    budget: int = 10_000
    marginals: list | None = None
    system: str | int | None = None

    @property
    def nominal(self):
        """The law of x."""
        import ais_jax as aj

        return self.marginals or aj.Gaussian(np.zeros(self.dim), 1.0)


def over_normal(chance):
    """The mean of ``chance(z)`` for a standard normal z."""
    edges = np.arange(-12.0, 12.0)
    parts = (
        integrate.quad(lambda z: chance(z) * stats.norm.pdf(z), a, a + 1, epsabs=0) for a in edges
    )
    return sum(value for value, _ in parts)


def four_branches(x):
    along, across = (x[0] + x[1]) / ROOT2, x[0] - x[1]
    return -jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along), 7 / ROOT2 - jnp.abs(across))


def wavy(x):
    u, v = x[0] + 1.5, x[1] + 2.5
    return (u**2 + 4) * (v - 1) / 20 - jnp.sin(2.5 * u)


def _exponentials(means):
    return [stats.expon(scale=mean) for mean in means]


STANDARD = {
    "max > 6": Event(2, jnp.max, 6, 2 * sf(6) - sf(6) ** 2),
    "min > 6": Event(2, jnp.min, 6, sf(6) ** 2),
    "PERT": Event(10, pert.duration, 70, pert.CHANCE_LATE, marginals=_exponentials(pert.MEANS)),
    "four branches": Event(2, four_branches, 0, 2.2227951e-3),
    "RP22": Event(2, lambda x: (x[0] + x[1]) / ROOT2 - 0.1 * (x[0] - x[1]) ** 2, 2.5, 4.2073055e-3),
    "RP28": Event(
        2, lambda x: -(78064 + 11710 * x[0]) * (0.0104 + 0.00156 * x[1]), -146.14, 1.4532947e-7
    ),
    "RP53": Event(2, wavy, 2, 3.1320486e-2),
    "RP107": Event(10, lambda x: x.sum() / np.sqrt(10), 5, sf(5)),
    "RP111": Event(2, lambda x: jnp.abs(x[0] * x[1]), 12.5, 8.0350860e-7),
    "RP54": Event(
        20, lambda x: -x.sum(), -8.951, stats.gamma.cdf(8.951, 20), 50_000, _exponentials([1] * 20)
    ),
    "RP63": Event(100, lambda x: x[0] - 0.1 * jnp.sum(x[1:] ** 2), -4.5, 3.7694361e-4, 50_000),
}


def _deceptive(x):
    """The steeper slope at the origin leads to the less likely region (Breitung, 2019)."""
    slow = jnp.where(x[0] < 3.5, 0.1 * x[0] - 0.85, x[0] - 4)
    return jnp.maximum(slow, jnp.where(x[1] < 2, x[1] - 2.3, 0.1 * x[1] - 0.5))


def _rotation(dim):
    return stats.ortho_group.rvs(dim, random_state=dim)


@functools.cache
def further():
    """Problems of other kinds: many regions, corners, slivers, plateaus and deceptive slopes."""
    turn10, turn50 = _rotation(10), _rotation(50)
    steps = np.array([4.0, 4.3, 4.6])
    ball = stats.ncx2.cdf(0.25, 2, 18)
    return {
        "1e-20 in d = 10": Event(10, lambda x: turn10[0] @ x, 9.26, sf(9.26)),
        "ten regions": Event(10, lambda x: jnp.max(turn10 @ x), 5, 1 - (1 - sf(5)) ** 10),
        "unequal regions": Event(
            10, lambda x: jnp.max((turn10[:3] @ x) / steps), 1, 1 - np.prod(1 - sf(steps))
        ),
        "two tails in d = 50": Event(50, lambda x: jnp.abs(turn50[0] @ x), 5, 2 * sf(5), 50_000),
        "outside a sphere": Event(5, lambda x: jnp.sum(x**2), 50, stats.chi2.sf(50, 5)),
        "outside a cylinder": Event(10, lambda x: jnp.sum(x[:3] ** 2), 36, stats.chi2.sf(36, 3)),
        "inside a sphere": Event(5, lambda x: -jnp.sum(x**2), -0.02, stats.chi2.cdf(0.02, 5)),
        "corner in d = 5": Event(5, jnp.min, 2.5, sf(2.5) ** 5),
        "sliver": Event(
            3,
            lambda x: jnp.minimum(x[0] - 3, 0.05 - jnp.abs(x[1] - 1)),
            0,
            sf(3) * (sf(0.95) - sf(1.05)),
        ),
        "island and coast": Event(
            2,
            lambda x: jnp.maximum(0.5 - jnp.hypot(x[0] - 3, x[1] - 3), -x[0] - 4),
            0,
            ball + sf(4),
        ),
        "hidden box": Event(
            2,
            lambda x: jnp.where((jnp.abs(x - np.array([-3, 2])) < 0.3).all(), 9, x[0]),
            4,
            sf(4) + (sf(2.7) - sf(3.3)) * (sf(1.7) - sf(2.3)),
        ),
        "deceptive": Event(2, _deceptive, 0, sf(4) + sf(5) - sf(4) * sf(5)),
        "unlike units": Event(
            10,
            lambda x: jnp.max((turn10[:3] @ x - 4) * np.array([1e-3, 1, 1e3])),
            0,
            1 - (1 - sf(4)) ** 3,
        ),
        "slope and cliff": Event(
            10,
            lambda x: jnp.where(turn10[1] @ x > 4, 9, turn10[0] @ x),
            4,
            1 - (1 - sf(4)) ** 2,
        ),
        "concave": Event(
            4, lambda x: x[0] + 0.2 * x[1] ** 2, 5, over_normal(lambda z: sf(5 - 0.2 * z * z))
        ),
        "plateaus": Event(1, lambda x: jnp.floor(x[0]), 3, sf(3)),
        "indicator": Event(6, lambda x: 1.0 * (x.sum() > 4.5 * np.sqrt(6)), 1, sf(4.5)),
        "largest lognormal": Event(
            8, jnp.max, np.exp(9), 1 - (1 - sf(4.5)) ** 8, marginals=[stats.lognorm(2)] * 8
        ),
        "exponential sum": Event(
            10, jnp.sum, 40, stats.gamma.sf(40, 10), marginals=_exponentials([1] * 10)
        ),
        "two of six": Event(6, lambda x: jnp.sort(x)[-2], 3, stats.binom.sf(1, 6, sf(3))),
        "common": Event(3, lambda x: x[0] + x[1] * x[2], 0, 0.5),
    }


def islands(centres, radius):
    """Balls of which the score gives no sign, and the coast x₀ ≥ 4, to which it leads."""
    centres = np.array(centres, float)
    dim = centres.shape[1]

    def score(x):
        return jnp.where(jnp.any(jnp.sum((x - centres) ** 2, axis=1) < radius**2), 9, x[0])

    balls = stats.ncx2.cdf(radius**2, dim, np.sum(centres**2, axis=1))
    return Event(dim, score, 4, sf(4) + balls.sum())


@functools.cache
def rugged():
    """Problems with more regions than a first search can find, or with hidden islands."""
    turn20, steps = _rotation(20), np.linspace(4, 6.5, 20)
    return {
        "forty regions": Event(
            20, lambda x: jnp.abs(turn20 @ x).max(), 4.5, 1 - (1 - 2 * sf(4.5)) ** 20
        ),
        "twenty unequal regions": Event(
            20, lambda x: jnp.max(turn20 @ x - steps), 0, 1 - np.prod(1 - sf(steps))
        ),
        "three islands": islands([[-2.5, -2.5], [0.5, 3.8], [-3.9, 0.7]], 0.3),
        "island in d = 3": islands([[-2, 2, -2]], 0.6),
        "island in d = 5": islands([[-2, 2, 0, -2, 1.5]], 1.4),
    }


def oscillator(steps=200, damping=0.05, hertz=1.0, interval=0.05):
    """The rows that turn white noise into an oscillator's response, whose last has variance 1."""
    omega, times = 2 * np.pi * hertz, interval * np.arange(1, steps + 1)
    impulse = np.exp(-damping * omega * times) * np.sin(omega * np.sqrt(1 - damping**2) * times)
    return np.tril(linalg.toeplitz(impulse)) / np.linalg.norm(impulse)


def any_half_space(rows, threshold, draws=100_000):
    """P(max(rows @ x) ≥ threshold), by drawing from each half-space in turn.

    The method is Owen, Maximov and Chertkov's (2019). Its error here is about 0.3%.
    """
    rng, lengths = np.random.default_rng(0), np.linalg.norm(rows, axis=1)
    chances = sf(threshold / lengths)
    chosen = rng.choice(len(rows), draws, p=chances / chances.sum())
    normals, x = (rows / lengths[:, None])[chosen], rng.normal(size=(draws, rows.shape[1]))
    depths = stats.norm.isf(rng.uniform(size=draws) * chances[chosen])
    x += normals * (depths - np.sum(x * normals, axis=1))[:, None]
    return chances.sum() * np.mean(1 / np.maximum(np.sum(x @ rows.T >= threshold, axis=1), 1))


def first_passage(threshold, **options):
    """The oscillator's response leaves ±threshold."""
    rows = oscillator(**options)
    chance = any_half_space(np.vstack([rows, -rows]), threshold)
    return Event(len(rows), lambda x: jnp.abs(rows @ x).max(), threshold, chance, None)


def out_of(k, n, threshold):
    """At least k of n standard normals exceed the threshold."""
    chance = stats.binom.sf(k - 1, n, sf(threshold))
    return Event(n, lambda x: jnp.sort(x)[-k], threshold, chance, None)


def portal_frame(location=36.0):
    """Its inputs M₁…M₅, H and V, and the correlation of their normal scores."""
    laws = [stats.lognorm(0.15, scale=150)] * 5
    laws += [stats.gumbel_r(location, 6), stats.gamma(25, scale=2)]
    return laws, linalg.block_diag(0.3 + 0.7 * np.eye(5), np.eye(2))


# The sway, beam and combined mechanisms, each of which forms when its row times x reaches 0.
MECHANISMS = np.array(
    [[-1, -1, 0, -1, -1, 5, 0], [0, -1, -2, -1, 0, 0, 5], [-1, 0, -2, -2, -1, 5, 5]]
)


def _shared_load(k, n):
    """At least k of n lognormal strengths are below one Gumbel load."""
    strength, load = stats.lognorm(0.15, scale=100), stats.gumbel_r(45, 3)

    def given(z):
        return stats.binom.sf(k - 1, n, strength.cdf(load.isf(sf(max(z, -7)))))

    laws = [load] + [strength] * n
    return Event(n + 1, lambda x: x[0] - x[1:], 0, over_normal(given), None, laws, k)


@functools.cache
def many_regions():
    """Events of dozens or hundreds of regions, and systems, all at the default budget."""
    pairs, known, turn = out_of(2, 10, 3), further(), _rotation(8)
    units = np.array([1e-3, 1, 1e3])

    def beside_a_ball(x):
        return jnp.stack([1e-4 * (x[0] - 4), 1e3 * (2.25 - jnp.sum((x[1:] - 1.5) ** 2))])

    ball = stats.ncx2.cdf(2.25, 7, 7 * 1.5**2)
    return {
        "oscillator": first_passage(5.2),
        "two of ten": pairs,
        "two of ten, as a system": pairs._replace(score=lambda x: x, system=2),
        "two of six": known["two of six"]._replace(budget=None),
        "corner in d = 5": known["corner in d = 5"]._replace(budget=None),
        "three of twelve": out_of(3, 12, 2.5),
        "two of eight under one load": _shared_load(2, 8),
        "parallel, in unlike units": Event(
            8, lambda x: (turn[:3] @ x - 2.2) * units, 0, sf(2.2) ** 3, None, system="parallel"
        ),
        "series, with a ball": Event(
            8, beside_a_ball, 0, 1 - (1 - sf(4)) * (1 - ball), None, system="series"
        ),
    }
