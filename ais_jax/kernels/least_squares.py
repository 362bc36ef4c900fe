"""Least squares with many observations and a few predictors, which may be collinear."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide

# An eigenvalue of the correlation matrix within this many roundings of zero counts as zero.
_ROUNDINGS = 32


class Fit(NamedTuple):
    """The regression of k responses on J predictors.

    Attributes:
        coefficients: Shape ``(k, J)``.
        residuals: Shape ``(k, n)``.
        inverse_gram: A generalised inverse of ``predictors @ predictors.T``.
        rank: The number of independent predictors, as a float.
    """

    coefficients: Array
    residuals: Array
    inverse_gram: Array
    rank: Array


def least_squares(predictors: Array, responses: Array) -> Fit:
    """Minimise ``‖responses − coefficients @ predictors‖²``, without an intercept.

    The normal equations are solved by the pseudo-inverse of the predictors' correlation matrix,
    so their units do not matter, and those that are zero or collinear do no harm.

    Args:
        predictors: Shape ``(J, n)``, of a size whose squares neither overflow nor underflow.
        responses: Shape ``(k, n)``.
    """
    gram = matmul(predictors, predictors.T)
    inverse_norms = divide(1, jnp.sqrt(jnp.diagonal(lax.stop_gradient(gram))))
    units = jnp.outer(inverse_norms, inverse_norms)
    tolerance = _ROUNDINGS * jnp.finfo(gram.dtype).eps
    inverse = jnp.linalg.pinv(gram * units, rtol=tolerance, hermitian=True) * units
    coefficients = matmul(matmul(responses, predictors.T), inverse)
    residuals = responses - matmul(coefficients, predictors)
    return Fit(coefficients, residuals, inverse, jnp.round(jnp.sum(inverse * gram)))
