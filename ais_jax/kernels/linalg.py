"""Products with small matrices and with scale factors, on points held as columns.

A scale factor, or *root*, is a lower triangular matrix, a vector of standard deviations or one
standard deviation.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# Up to this size, a sum that is written out fuses with its neighbours and vectorises over draws.
_MOST_UNROLLED = 16


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision, which is not the default on GPUs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def weighted_gram(columns: Array, weights: Array) -> Array:
    """``Σ w x xᵀ`` over the columns."""

    def at_once(columns: Array, weights: Array) -> Array:
        return matmul(columns * weights, columns.T)

    def row_by_row(columns: Array, weights: Array) -> Array:
        rows: Array = lax.map(lambda row: matmul(columns, row * weights), columns)
        return rows

    if len(columns) > _MOST_UNROLLED // 2:
        return at_once(columns, weights)
    # A CPU's matrix product spends its time packing when the result is this small.
    gram: Array = lax.platform_dependent(columns, weights, cpu=row_by_row, default=at_once)
    return gram


def _add(terms: Iterable[Array]) -> Array:
    total: Array = functools.reduce(operator.add, terms)
    return total


def squared_norms(columns: Array) -> Array:
    """The squared length of each column of a ``(d, n)`` array."""
    if len(columns) > 2 * _MOST_UNROLLED:
        return jnp.sum(columns * columns, axis=0)
    return _add(row * row for row in jnp.unstack(columns))


def apply_root(root: Array, columns: Array) -> Array:
    """Multiply each column by the root."""
    return matmul(root, columns) if root.ndim == 2 else root[..., None] * columns


@jax.jit
def squared_distances(inverse_root: Array, loc: Array, points: Array) -> Array:
    """The squared Mahalanobis distance of each column from ``loc``."""
    dim = len(loc)
    if inverse_root.ndim < 2 or dim > _MOST_UNROLLED:
        return squared_norms(apply_root(inverse_root, points - loc[:, None]))
    # Written out, the product skips the upper triangle and never leaves the registers.
    offsets = [
        row - centre for row, centre in zip(jnp.unstack(points), jnp.unstack(loc), strict=True)
    ]
    entries = jnp.unstack(inverse_root.ravel())
    whitened = (_add(entries[i * dim + j] * offsets[j] for j in range(i + 1)) for i in range(dim))
    return _add(row * row for row in whitened)


def invert_root(root: Array) -> Array:
    """The root that undoes this one."""
    if root.ndim < 2:
        return 1 / root
    dim = len(root)
    if dim > 2 * _MOST_UNROLLED:
        return solve_triangular(root, jnp.eye(dim, dtype=root.dtype), lower=True)

    # LAPACK wakes its threads even for a tiny matrix, and they then spin on the other cores.
    def join_blocks(level: Array, inverse: Array) -> Array:
        """From the inverses of diagonal blocks to those of blocks twice their size."""
        rows, columns = np.indices((dim, dim), np.int32)
        corners = jnp.where((rows ^ columns) >> level == 1, root, 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    start = jnp.diag(1 / jnp.diagonal(root))
    inverse: Array = lax.fori_loop(0, (dim - 1).bit_length(), join_blocks, start)
    return inverse


def root_diagonal(root: Array, dim: int) -> Array:
    """The diagonal of the root as a matrix."""
    return jnp.diagonal(root) if root.ndim == 2 else jnp.broadcast_to(root, (dim,))


def log_det_root(root: Array, dim: int) -> Array:
    """The log of the volume by which the root scales."""
    return jnp.sum(jnp.log(root_diagonal(root, dim)))


def root_of(square: Array) -> Array:
    """The root of a covariance matrix, of variances, or of one variance. NaN if there is none."""
    return lax.linalg.cholesky(square) if square.ndim == 2 else jnp.sqrt(square)
