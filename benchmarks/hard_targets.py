"""Targets of many kinds of difficulty, each with an exact mean and log Z."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import integrate, special

from benchmarks.problems import (
    LOG_2PI,
    Problem,
    banana,
    half_normal,
    ill_conditioned,
    modes,
    normal,
    skewed,
    two_modes,
)


def known(log_density, mean, log_z=0.0, args=()):
    return Problem(log_density, np.asarray(mean, float), None, log_z, args)


def funnel(dim, spread):
    """Neal (2003): the first coordinate is the log-variance of the others."""

    def log_density(x, spread):
        rest = stats.norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2))
        return stats.norm.logpdf(x[0], 0, spread) + rest.sum()

    return known(log_density, np.zeros(dim), args=(float(spread),))


def student(dim, df):
    """Independent heavy tails, which no elliptical proposal matches."""
    return known(lambda x, df: stats.t.logpdf(x - 1, df).sum(), np.ones(dim), args=(float(df),))


def laplace(dim):
    return known(lambda x: -jnp.abs(x - 2).sum(), np.full(dim, 2), dim * math.log(2))


def flat_top(dim):
    return known(
        lambda x: -jnp.sum((x - 1) ** 8), np.ones(dim), dim * math.log(2 * math.gamma(9 / 8))
    )


def rosenbrock():
    def log_density(x):
        return -((x[0] - 1) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2

    return known(log_density, [1, 1.5], math.log(math.pi / 10))


def ring(radius=5.0, width=0.3):
    def log_density(x):
        return -0.5 * ((jnp.sqrt(jnp.sum((x - 1) ** 2)) - radius) / width) ** 2

    return known(log_density, [1, 1], math.log(2 * math.pi * radius * width) + LOG_2PI / 2)


def latent_process(size, centred):
    """A Gaussian process with an unknown log-amplitude, seen through noise."""
    times = np.linspace(0, 5, size)
    kernel = np.exp(-np.abs(times[:, None] - times))
    root = np.linalg.cholesky(kernel)
    rng = np.random.default_rng(size)
    data = root @ rng.normal(size=size) + 0.7 * rng.normal(size=size)
    whiten, log_det = np.linalg.inv(root), np.log(root.diagonal()).sum()

    def log_density(x):
        amplitude = jnp.exp(x[0])
        if centred:
            field = x[1:]
            prior = stats.norm.logpdf(whiten @ field, 0, amplitude).sum() - log_det
        else:
            field, prior = amplitude * (root @ x[1:]), stats.norm.logpdf(x[1:]).sum()
        return stats.norm.logpdf(x[0], 0, 0.5) + prior + stats.norm.logpdf(data, field, 0.7).sum()

    def marginal(u):
        """The field integrated out: the density of u times 1, u and the field's mean."""
        cov = math.exp(2 * u) * kernel + 0.49 * np.eye(size)
        pulled = np.linalg.solve(cov, data)
        log_p = -0.5 * (
            data @ pulled + np.linalg.slogdet(cov)[1] + (size + 1) * LOG_2PI + 4 * u * u
        )
        field = math.exp(2 * u) * kernel @ pulled if centred else math.exp(u) * root.T @ pulled
        return 2 * math.exp(log_p + size) * np.array([1, u, *field])

    mass, *moments = integrate.quad_vec(marginal, -5, 5, epsabs=0, epsrel=1e-10)[0]
    return known(log_density, np.array(moments) / mass, math.log(mass) - size)


def log_gammas(dim, shape):
    def log_density(x, shape):
        return jnp.sum(shape * x - jnp.exp(x))

    mean = np.full(dim, special.digamma(shape))
    return known(log_density, mean, dim * math.lgamma(shape), (float(shape),))


def correlated(dim):
    lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    return normal(np.linspace(-3, 3, dim), 0.9**lags)


def corners():
    centres = [[a, b] for a in (-6, 0.5, 6) for b in (-6, 6)]
    return modes(centres, np.full(6, 0.6), np.arange(1, 7) / 21)


TARGETS = {
    "Rosenbrock ridge, d=2": rosenbrock,
    "ring, d=2": ring,
    "six modes, d=2": corners,
    "funnel, sd 3, d=2": lambda: funnel(2, 3),
    "banana, d=5": lambda: banana(5),
    "long banana, d=5": lambda: banana(5, 10.0, -0.03),
    "two modes, d=5": lambda: two_modes(5),
    "modes of mass 0.99 and 0.01, d=5": lambda: modes([[-3] * 5, [3] * 5], [1, 1], [0.99, 0.01]),
    "modes of width 2 and 0.3, d=5": lambda: modes(
        [[-4] * 5, [4, 4, 1, 0, 3]], [2, 0.3], [0.7, 0.3]
    ),
    "Student(3) margins, d=5": lambda: student(5, 3),
    "Student(1.5) margins, d=5": lambda: student(5, 1.5),
    "flat top, d=5": lambda: flat_top(5),
    "banana, d=10": lambda: banana(10),
    "two modes, d=10": lambda: two_modes(10),
    "funnel, sd 1, d=10": lambda: funnel(10, 1),
    "funnel, sd 3, d=10": lambda: funnel(10, 3),
    "cusp, d=10": lambda: laplace(10),
    "half-space, d=10": half_normal,
    "condition 1e8, d=10": ill_conditioned,
    "skewed and correlated, d=10": lambda: skewed(10),
    "log Gamma(0.5), d=10": lambda: log_gammas(10, 0.5),
    "latent process, centred, d=10": lambda: latent_process(9, True),
    "latent process, non-centred, d=30": lambda: latent_process(29, False),
    "log Gamma(3), d=30": lambda: log_gammas(30, 3),
    "correlated normal, d=100": lambda: correlated(100),
    "log Gamma(20), d=100": lambda: log_gammas(100, 20),
    "log Gamma(1), d=100": lambda: log_gammas(100, 1),
}
