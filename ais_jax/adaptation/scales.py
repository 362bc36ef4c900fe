"""Cautious changes to the scale of an elliptical proposal."""

import jax.numpy as jnp
from jax import Array

from ais_jax.kernels import linalg


def transform_spread(root: Array, spread: Array) -> Array:
    """The spread of points after they are multiplied by the root."""
    if root.ndim < 2:
        return root * root * spread
    return linalg.matmul(linalg.matmul(root, spread), root.T)


def compose_roots(outer: Array, inner: Array) -> Array:
    """The root that applies ``inner`` and then ``outer``."""
    return linalg.matmul(outer, inner) if outer.ndim == 2 else outer * inner


def shrink_to_identity(spread: Array, ess: Array, dim: int) -> Array:
    """Trust a spread, given in units of the current one, as far as its sample size allows.

    Its overall size is one number and is learnt fast. Its shape has about d²/2 numbers, or d if
    it is diagonal, and is learnt slowly.
    """
    size = linalg.trace(spread) / dim if spread.ndim == 2 else spread.mean()
    identity = jnp.eye(dim, dtype=spread.dtype) if spread.ndim == 2 else 1
    trust_in_size = ess / (ess + dim)
    trust_in_shape = ess / (ess + dim + dim * dim / 4) if spread.ndim == 2 else trust_in_size
    shape = trust_in_shape * spread / size + (1 - trust_in_shape) * identity
    return shape * (trust_in_size * size + 1 - trust_in_size)
