"""Targets with known answers, shared by the benchmarks and the tests."""

import importlib.util
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

LOG_2PI = math.log(2 * math.pi)


class Problem(NamedTuple):
    """A log-density, called as `log_density(x, *args)`, with its moments and log Z."""

    log_density: Any
    mean: np.ndarray
    cov: np.ndarray
    log_z: float = 0.0
    args: tuple = ()


def log_normal(x, mean, whiten):
    z = whiten @ (x - mean)
    return -0.5 * (z @ z + len(x) * LOG_2PI)


def normal(mean, cov=None):
    mean = np.asarray(mean, float)
    cov = np.eye(len(mean)) if cov is None else cov
    root = np.linalg.cholesky(cov)
    return Problem(
        log_normal, mean, cov, np.log(root.diagonal()).sum(), (mean, np.linalg.inv(root))
    )


def ill_conditioned(dim=10, condition=1e8):
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))
    return normal(np.ones(dim), rotation * np.geomspace(1, 1 / condition, dim) @ rotation.T)


def half_normal(dim=10):
    def log_density(x):
        return jnp.where(x[0] > 0, -0.5 * (x @ x + dim * LOG_2PI), -jnp.inf)

    mean, cov = np.zeros(dim), np.eye(dim)
    mean[0], cov[0, 0] = math.sqrt(2 / math.pi), 1 - 2 / math.pi
    return Problem(log_density, mean, cov, math.log(0.5))


def banana(dim, spread=2.0, bend=0.25):
    """x₁ ~ N(0, spread²), x₂ ~ N(bend · (x₁² − spread²), 1), and the rest standard normal."""

    def log_density(x, spread, bend):
        straight = x[1] - bend * (x[0] ** 2 - spread**2)
        squares = (x[0] / spread) ** 2 + straight**2 + x[2:] @ x[2:]
        return -0.5 * (squares + dim * LOG_2PI) - jnp.log(spread)

    cov = np.diag([spread**2, 1 + 2 * (bend * spread**2) ** 2, *np.ones(dim - 2)])
    return Problem(log_density, np.zeros(dim), cov, 0.0, (spread, bend))


def modes(centres, scales, weights):
    """A mixture of isotropic normals."""
    centres, scales, weights = (np.asarray(x, float) for x in (centres, scales, weights))
    dim = centres.shape[1]

    def log_density(x, centres, scales, weights):
        squares = jnp.sum((x - centres) ** 2, axis=1) / scales**2
        return logsumexp(jnp.log(weights) - dim * jnp.log(scales) - (squares + dim * LOG_2PI) / 2)

    mean = weights @ centres
    cov = (centres - mean).T * weights @ (centres - mean) + weights @ scales**2 * np.eye(dim)
    return Problem(log_density, mean, cov, 0.0, (centres, scales, weights))


def two_modes(dim):
    return modes([[-2] * dim, [2] * dim], [0.5, 0.5], [0.3, 0.7])


def five_modes():
    """The usual test of population methods: an equal mixture of five normals in the plane."""
    centres = np.array([[-10, -10], [0, 16], [13, 8], [-9, 7], [14, -14]], float)
    entries = np.array([[2, 0.6, 1], [2, -0.4, 2], [2, 0.8, 2], [3, 0, 0.5], [2, -0.1, 2]])
    covs = entries[:, [[0, 1], [1, 2]]]

    def log_density(x, centres, whiten):
        squares = jnp.sum(jnp.sum(whiten * (x - centres)[:, None], axis=2) ** 2, axis=1)
        return logsumexp(jnp.log(whiten[:, 0, 0] * whiten[:, 1, 1] / 5) - squares / 2) - LOG_2PI

    cov = np.cov(centres.T, ddof=0) + covs.mean(axis=0)
    whiten = np.linalg.inv(np.linalg.cholesky(covs))
    return Problem(log_density, centres.mean(axis=0), cov, 0.0, (centres, whiten))


def log_exponential(dim=3):
    """More skewed than `skewed`: each xᵢ − 0.6 xᵢ₋₁ is the log of an exponential variable."""
    unmixing = np.eye(dim) - 0.6 * np.eye(dim, k=-1)
    mixing = np.linalg.inv(unmixing)

    def log_density(x):
        z = unmixing @ x
        return jnp.sum(z - jnp.exp(z))

    mean = mixing @ np.full(dim, -np.euler_gamma)
    return Problem(log_density, mean, math.pi**2 / 6 * mixing @ mixing.T)


def skewed(dim=3):
    """Correlated and skewed: a linear map of the logs of Gamma(3) variables."""
    mixing = np.tril(np.full((dim, dim), 0.6)) + 0.4 * np.eye(dim)
    unmixing = np.linalg.inv(mixing)

    def log_density(x):
        z = unmixing @ x
        return jnp.sum(3 * z - jnp.exp(z))

    digamma, trigamma = 1.5 - np.euler_gamma, math.pi**2 / 6 - 1.25
    return Problem(
        log_density, mixing @ np.full(dim, digamma), trigamma * mixing @ mixing.T, dim * math.log(2)
    )


def paper_density(x):
    """The target of Delyon and Portier (2018), N(5, I)."""
    return -0.5 * jnp.sum((x - 5.0) ** 2) - 0.5 * len(x) * LOG_2PI


def load_script(path):
    """Import a Python file that is kept outside the project, such as a peer or the posteriors."""
    path = Path(path)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    # Not the loader, which would leave bytecode in someone else's folder.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
