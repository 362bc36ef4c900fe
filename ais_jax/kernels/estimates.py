"""Estimates and their standard errors from independent weighted draws.

They assume a finite variance, which :func:`pareto_k` can put in doubt. An error is infinite if
fewer than two draws have weight.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.shapes import check_shape
from ais_jax.kernels.weights import log_sum, normalize, safe_sqrt


def weighted_mean(values: ArrayLike, log_weights: ArrayLike) -> tuple[Array, Array]:
    """The self-normalised mean of ``values``, and its standard error by the delta method.

    The leading axes of ``values`` are those of ``log_weights``, such as stages and draws, and all
    of them are averaged. A draw of zero weight may hold anything. With no weight the mean is NaN.
    """
    values, log_weights = jnp.asarray(values), jnp.asarray(log_weights)
    check_shape("values", values, (*log_weights.shape, ...))
    weights, shape = normalize(log_weights.ravel()), values.shape[log_weights.ndim :]
    columns = jnp.where(weights > 0, values.reshape(len(weights), -1).T, 0)
    mean = jnp.where(weights.any(), matmul(columns, weights), jnp.nan)
    variance = matmul((columns - mean[:, None]) ** 2, weights**2)
    return mean.reshape(shape), _stderr(variance, weights).reshape(shape)


def log_mean_weight(log_weights: ArrayLike) -> tuple[Array, Array]:
    """The log of the mean of all these weights, which estimates log Z, and its standard error."""
    log_weights = jnp.asarray(log_weights).ravel()
    weights, count = normalize(log_weights), len(log_weights)
    variance = jnp.sum((weights - 1 / count) ** 2) * count / max(count - 1, 1)
    return log_sum(log_weights) - jnp.log(count), _stderr(variance, weights)


def _stderr(variance: Array, weights: Array) -> Array:
    return jnp.where(jnp.count_nonzero(weights) > 1, safe_sqrt(variance), jnp.inf)
