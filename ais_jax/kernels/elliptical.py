"""Draws and densities of the Gaussian and the Student, with SciPy's parameters."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels import linalg, noise
from ais_jax.kernels.cpu import log, log1p
from ais_jax.kernels.weights import check_shape


def draw_gaussian(key: Array, mean: ArrayLike, cov: ArrayLike, n: int) -> Array:
    """``n`` draws, of shape ``(n, d)``. ``cov`` is a matrix, its diagonal, or one variance."""
    mean, root = _located(mean, cov)
    return mean + linalg.apply_root(root, noise.normal(key, (len(mean), n), mean.dtype)).T


def draw_student(key: Array, loc: ArrayLike, shape: ArrayLike, df: ArrayLike, n: int) -> Array:
    """``n`` draws, of shape ``(n, d)``. ``shape`` is a matrix, its diagonal, or one number."""
    (loc, root), keys = _located(loc, shape), jax.random.split(key)
    normal = noise.normal(keys[0], (len(loc), n), loc.dtype)
    stretch = jnp.sqrt(df / noise.chi_square(keys[1], df, (n,), loc.dtype))
    return loc + linalg.apply_root(root, normal * stretch).T


def gaussian_log_prob(draws: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> Array:
    """The log-density at draws of shape ``(..., d)``. It is NaN if ``cov`` is not definite."""
    squared_radius, log_det, dim = _whitened(draws, mean, cov)
    return gaussian_log_radial(squared_radius, dim) - log_det


def student_log_prob(draws: ArrayLike, loc: ArrayLike, shape: ArrayLike, df: ArrayLike) -> Array:
    """The log-density at draws of shape ``(..., d)``. It is NaN if ``shape`` is not definite."""
    squared_radius, log_det, dim = _whitened(draws, loc, shape)
    return student_log_radial(squared_radius, dim, jnp.asarray(df, log_det.dtype)) - log_det


def gaussian_log_radial(squared_radius: Array, dim: int) -> Array:
    """The log-density of a standard normal vector, given its squared length."""
    return -0.5 * squared_radius - 0.5 * dim * math.log(2 * math.pi)


def student_log_radial(squared_radius: Array, dim: int, df: Any) -> Array:
    """The same for a Student. A Python ``int`` as ``df`` is compiled in, and must be small."""
    half_dim, half_df = dim / 2, df / 2
    constant: Array | float
    if isinstance(df, int):
        constant = math.lgamma(half_df + half_dim) - math.lgamma(half_df)
        constant -= half_dim * math.log(half_df)
        log_base = log(1 + squared_radius / df)
    else:
        constant = _log_gamma_ratio(half_df, half_dim)
        log_base = log1p(squared_radius / df)
    value: Array = constant - half_dim * math.log(2 * math.pi) - (half_df + half_dim) * log_base
    return value


def _log_gamma_ratio(a: Array, h: float) -> Array:
    """``ln Γ(a + h) − ln Γ(a) − h ln a``, by Stirling's series where the terms would cancel."""

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x

    series = (a + h - 0.5) * jnp.log1p(h / a) - h + remainder(a + h) - remainder(a)
    return jnp.where(a > 20, series, lax.lgamma(a + h) - lax.lgamma(a) - h * jnp.log(a))


def _located(loc: ArrayLike, square: ArrayLike) -> tuple[Array, Array]:
    """The location and the factor of the scale matrix, as floats of one precision."""
    loc, square = jnp.asarray(loc), jnp.asarray(square)
    check_shape("the location", loc, (None,))
    check_shape("the covariance or shape", square, loc.shape * min(square.ndim, 2))
    dtype = jnp.result_type(loc, square, 0.0)
    return loc.astype(dtype), linalg.root_of(square.astype(dtype))


def _whitened(draws: ArrayLike, loc: ArrayLike, square: ArrayLike) -> tuple[Array, Array, int]:
    """The squared Mahalanobis distances, the log of the factor's determinant, and d."""
    draws, (loc, root) = jnp.asarray(draws), _located(loc, square)
    check_shape("draws", draws, (..., dim := len(loc)))
    distances = linalg.squared_distances(linalg.invert_root(root), loc, draws.reshape(-1, dim).T)
    return distances.reshape(draws.shape[:-1]), linalg.log_det_root(root, dim), dim
