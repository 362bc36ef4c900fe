"""Hierarchical and large posteriors on simulated data.

The first coordinates are the logs of the scales. Given those the models are Gaussian, so their
evidence and those means come from a grid. The horseshoe and the volatility have no such answer.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy import special, stats


class Known(NamedTuple):
    """A log-density, its log Z, and the means and deviations of its first coordinates."""

    dim: int
    log_density: Any
    log_z: Any = None
    mean: Any = None
    sd: Any = None


def half_normal_logs(u, law=norm):
    return (law.logpdf(np.e**u) + np.log(2) + u).sum()


def on_grid(dim, log_density, log_likelihood, *axes):
    """`log_likelihood(*scales)` has the latent variables integrated out."""
    logs = np.array([*itertools.product(*axes)])
    values = np.array([log_likelihood(*np.exp(u)) + half_normal_logs(u, stats.norm) for u in logs])
    weights, cell = special.softmax(values), np.prod([it[1] - it[0] for it in axes])
    mean, log_z = weights @ logs, special.logsumexp(values) + np.log(cell)
    return Known(dim, log_density, log_z, mean, np.sqrt(weights @ (logs - mean) ** 2))


def gaussian(y, cov):
    root = np.linalg.cholesky(cov)
    return stats.norm.logpdf(np.linalg.solve(root, y)).sum() - np.log(np.diag(root)).sum()


def groups(count, spread):
    """A centred effect for each group. With a small spread it is a funnel."""
    random = np.random.default_rng(0)
    errors = random.uniform(0.5, 2, count)
    y = 3 + np.hypot(spread, errors) * random.normal(size=count)

    def log_density(x):
        prior = half_normal_logs(x[0]) + norm.logpdf(x[1], 0, 10)
        return prior + jnp.sum(
            norm.logpdf(x[2:], x[1], jnp.exp(x[0])) + norm.logpdf(y, x[2:], errors)
        )

    def log_likelihood(scale):
        variances = scale**2 + errors**2
        precision = 0.01 + np.sum(1 / variances)
        shared = np.sum(y / variances) ** 2 / precision - np.log(100 * precision)
        return stats.norm.logpdf(y, 0, np.sqrt(variances)).sum() + shared / 2

    return on_grid(count + 2, log_density, log_likelihood, np.linspace(-16, 2, 900))


def nested():
    """Sixty schools in ten districts, centred at both levels."""
    random, district = np.random.default_rng(1), np.arange(60) % 10
    y = 1 + 0.7 * random.normal(size=10)[district] + 0.7 * random.normal(size=60)

    def log_density(x):
        scales, mean, districts, schools = jnp.exp(x[:2]), x[2], x[3:13], x[13:]
        prior = half_normal_logs(x[:2]) + norm.logpdf(mean, 0, 5)
        prior += norm.logpdf(districts, mean, scales[0]).sum()
        prior += norm.logpdf(schools, districts[district], scales[1]).sum()
        return prior + norm.logpdf(y, schools, 0.5).sum()

    def log_likelihood(between, within):
        shared = 25 + between**2 * (district[:, None] == district)
        return gaussian(y, shared + (within**2 + 0.25) * np.eye(60))

    return on_grid(73, log_density, log_likelihood, *[np.linspace(-9, 1.5, 71)] * 2)


def random_walk(centred):
    """A level that drifts through 150 noisy observations."""
    random, times = np.random.default_rng(2), np.arange(1, 151)
    y = np.cumsum(0.3 * random.normal(size=150)) + 0.5 * random.normal(size=150)

    def log_density(x):
        drift, noise = jnp.exp(x[:2])
        levels = x[2:] if centred else drift * jnp.cumsum(x[2:])
        prior = (
            norm.logpdf(jnp.diff(levels, prepend=0), 0, drift) if centred else norm.logpdf(x[2:])
        )
        return half_normal_logs(x[:2]) + prior.sum() + norm.logpdf(y, levels, noise).sum()

    def log_likelihood(drift, noise):
        return gaussian(y, drift**2 * np.minimum.outer(times, times) + noise**2 * np.eye(150))

    return on_grid(152, log_density, log_likelihood, np.linspace(-3, 0, 41), np.linspace(-2, 0, 41))


def two_hills(dim, funnels=False):
    """Skewed hills or funnels with 30% and 70% of the mass, which only x[0] tells apart."""

    def hill(x, width):
        y = x[1:] / width
        rest = jnp.sum(y - jnp.exp(y))
        if funnels:
            rest = norm.logpdf(y[0], 0, 1.5) + norm.logpdf(y[1:], 0, jnp.exp(y[0])).sum()
        return rest - (dim - 1) * np.log(width)

    def log_density(x):
        left = np.log(0.3) + norm.logpdf(x[0], -2, 0.25) + hill(x, 1.0)
        return jnp.logaddexp(left, np.log(0.7) + norm.logpdf(x[0], 2, 0.25) + hill(x, 1.1))

    return Known(dim, log_density, 0.0, np.array([0.8]), np.array([np.sqrt(3.36 + 0.0625)]))


def horseshoe(centred=False):
    """Twenty predictors, of which three matter. A point is log τ, log σ, log λ, and the effects."""
    random = np.random.default_rng(3)
    design = random.normal(size=(100, 20)) + 0.5 * random.normal(size=(100, 1))
    y = design[:, :3] @ [2.0, -1.0, 0.5] + random.normal(size=100)

    def log_density(x):
        widths = jnp.exp(x[0] + x[2:22])
        effects = x[22:] if centred else widths * x[22:]
        prior = half_normal_logs(x[1]) + half_normal_logs(jnp.append(x[0], x[2:22]), cauchy)
        prior += norm.logpdf(x[22:], 0, widths if centred else 1).sum()
        return prior + norm.logpdf(y, design @ effects, jnp.exp(x[1])).sum()

    return Known(42, log_density)


def volatility(count=500):
    """Stochastic volatility. A point is log σ, atanh φ, the mean, and each day's log-variance."""
    random, level, y = np.random.default_rng(4), 0.0, []
    for shock, noise in random.normal(size=(count, 2)):
        level = 0.95 * level + 0.3 * shock
        y.append(np.exp((level - 1) / 2) * noise)

    def log_density(x):
        scale, memory, levels = jnp.exp(x[0]), jnp.tanh(x[1]), x[3:] - x[2]
        prior = half_normal_logs(x[0]) + norm.logpdf(x[1], 1.5, 0.5) + norm.logpdf(x[2], 0, 5)
        prior += norm.logpdf(levels[0], 0, scale * jnp.cosh(x[1]))
        prior += norm.logpdf(levels[1:], memory * levels[:-1], scale).sum()
        return prior - jnp.sum(np.log(2 * np.pi) + x[3:] + np.square(y) * jnp.exp(-x[3:])) / 2

    return Known(count + 3, log_density)


TARGETS = {
    "30 groups, funnel": functools.partial(groups, 30, 0.2),
    "500 groups": functools.partial(groups, 500, 1.0),
    "1,000 groups": functools.partial(groups, 1000, 1.0),
    "nested groups": nested,
    "random walk, centred": functools.partial(random_walk, True),
    "random walk, non-centred": functools.partial(random_walk, False),
    "two skewed hills": functools.partial(two_hills, 50),
    "two funnels": functools.partial(two_hills, 20, funnels=True),
    "horseshoe": horseshoe,
    "horseshoe, centred": functools.partial(horseshoe, centred=True),
    "volatility": volatility,
}
