"""Normal equations without LAPACK, whose batched calls can deadlock side by side under ``vmap``."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.kernels.weights import divide

_ROUNDINGS = 256


def inverse_of_gram(gram: Array) -> Array:
    """A generalised inverse by Gauss–Jordan sweeps, which skip the predictors that add nothing."""
    inverse_norms = divide(1, jnp.sqrt(jnp.diagonal(gram)))
    units = jnp.outer(inverse_norms, inverse_norms)

    def sweep(table: Array, index: Array) -> tuple[Array, None]:
        row, is_own = table[index], np.arange(len(gram)) == index
        scale = jnp.where(row[index] > _ROUNDINGS * np.finfo(row.dtype).eps, 1 / row[index], 0)
        edge = jnp.where(is_own, -1, row) * scale
        rest = jnp.where(is_own, edge[:, None], table - jnp.outer(row, edge))
        return jnp.where(is_own[:, None], edge, rest), None

    swept: Array = lax.scan(sweep, gram * units, jnp.arange(len(gram)))[0]
    return -swept * units
