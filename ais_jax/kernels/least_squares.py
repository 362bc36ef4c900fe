"""Least squares with many observations and a few predictors, which may be collinear."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide

# An eigenvalue of the correlation matrix within this many roundings of zero counts as zero.
_ROUNDINGS = 32


def invert_gram(gram: Array) -> tuple[Array, Array]:
    """A generalised inverse of ``predictors @ predictors.T``, and its rank as a float.

    It comes from the pseudo-inverse of the correlation matrix, so the predictors' units do not
    matter, and those that are zero or collinear do no harm.
    """
    inverse_norms = divide(1, jnp.sqrt(jnp.diagonal(lax.stop_gradient(gram))))
    units = jnp.outer(inverse_norms, inverse_norms)
    tolerance = _ROUNDINGS * np.finfo(gram.dtype).eps
    inverse = jnp.linalg.pinv(gram * units, rtol=tolerance, hermitian=True) * units
    return inverse, jnp.round(jnp.sum(inverse * gram))


def least_squares(predictors: Array, responses: Array) -> tuple[Array, Array]:
    """Minimise ``‖responses − coefficients @ predictors‖²``, without an intercept.

    Args:
        predictors: Shape ``(J, n)``, of a size whose squares neither overflow nor underflow.
        responses: Shape ``(k, n)``.

    Returns:
        The coefficients, of shape ``(k, J)``, and the residuals, of shape ``(k, n)``.
    """
    inverse, _ = invert_gram(matmul(predictors, predictors.T))
    coefficients = matmul(matmul(responses, predictors.T), inverse)
    return coefficients, responses - matmul(coefficients, predictors)
