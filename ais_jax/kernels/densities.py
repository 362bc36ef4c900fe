"""Poisson, binomial, gamma and beta log-densities that stay accurate for large parameters.

The textbook formulas subtract terms of size ``k log k``, which in float32 leaves an error of 1%
at k = 10,000. All four come here from Loader's (2000) saddle-point form of the Poisson.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax.kernels.cpu import log

_LEAST_LARGE = 20


@jax.jit
def _poisson_term(k: Array, rate: Array, log_rate: Array) -> Array:
    """``log(rateᵏ exp(−rate) / Γ(k + 1))`` for real ``k ≥ 0``."""
    direct = k * log_rate - rate - lax.lgamma(k + 1)
    large = k >= _LEAST_LARGE
    k = jnp.where(large, k, _LEAST_LARGE)
    log_k = log(k)
    gap = (k - rate) / (k + rate)
    series = jnp.zeros_like(gap)
    for power in range(17, 1, -2):
        series = (series + 1 / power) * gap * gap
    deviance = jnp.where(
        jnp.abs(gap) < 0.1, gap * (k - rate + 2 * k * series), k * (log_k - log_rate) + rate - k
    )
    small = (1 / k) ** 2
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - small / 1680) * small) * small) / k
    return jnp.where(large, -deviance - stirling - (log_k + math.log(2 * math.pi)) / 2, direct)


def log_poisson(k: Array, rate: Array) -> Array:
    """The log of the Poisson probability of ``k ≥ 0``, for ``rate ≥ 0``."""
    empty = rate == 0
    value = _poisson_term(k, rate, jnp.log(jnp.where(empty, 1, rate)))
    return jnp.where(empty & (k > 0), -jnp.inf, value)


def log_binomial(k: Array, n: Array, p: Array) -> Array:
    """The log of the binomial probability of ``0 ≤ k ≤ n``."""
    return log_poisson(k, n * p) + log_poisson(n - k, n * (1 - p)) - log_poisson(n, n)


def log_gamma(x: Array, a: Array, scale: Array) -> Array:
    """The gamma log-density at ``x > 0``."""
    log_x = log(x)
    term: Array = _poisson_term(a, x / scale, log_x - jnp.log(scale))
    return term + jnp.log(a) - log_x


def log_beta(x: Array, a: Array, b: Array) -> Array:
    """The beta log-density at ``0 < x < 1``."""
    scale = 1 / (a + b)
    constant = log_gamma(jnp.ones_like(a), a + b, scale)
    return log_gamma(x, a, scale) + log_gamma(1 - x, b, scale) - constant
