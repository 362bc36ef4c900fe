"""Small matrices written out entry by entry, which a GPU fuses into a few kernels."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._device import device
from ais_jax.kernels.cpu import sums_in_sequence

# Up to this size a GPU keeps a matrix in registers, and needs no call of a library.
_MOST_FUSED = 8


def suits(dim: int) -> bool:
    """Whether the device gains by it, for a matrix of this size."""
    return 0 < dim <= _MOST_FUSED and not device().is_cpu


def gram(columns: Array, weights: Array) -> Array:
    """``Σ w x xᵀ`` over the columns, in one pass."""
    rows = jnp.unstack(columns)
    pairs = _lower_triangle(len(rows))
    totals = sums_in_sequence(0, *(rows[i] * weights * rows[j] for i, j in pairs))
    lower = dict(zip(pairs, totals, strict=True))
    return _matrix(len(rows), lambda i, j: lower[max(i, j), min(i, j)])


def cholesky(square: Array) -> Array:
    """The lower triangular root, or NaN if there is none."""
    dim, given, zero = len(square), entries(square), jnp.zeros((), square.dtype)
    root: dict[tuple[int, int], Array] = {}
    for i, j in _lower_triangle(dim):
        rest = (given[i, j] + given[j, i]) / 2 - sum(root[i, k] * root[j, k] for k in range(j))
        root[i, j] = jnp.sqrt(rest) if i == j else rest / root[j, j]
    # A pivot that is not positive spoils every later one.
    exists = root[dim - 1, dim - 1] > 0
    return _matrix(dim, lambda i, j: jnp.where(exists, root.get((i, j), zero), jnp.nan))


def inverse(root: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    given, zero = entries(root), jnp.zeros((), root.dtype)
    found: dict[tuple[int, int], Array] = {}
    for i, j in _lower_triangle(len(root)):
        known = sum(given[i, k] * found[k, j] for k in range(j, i))
        found[i, j] = (int(i == j) - known) / given[i, i]
    return _matrix(len(root), lambda i, j: found.get((i, j), zero))


def entries(matrix: Array) -> dict[tuple[int, ...], Array]:
    """Each entry by its row and column."""
    return dict(zip(np.ndindex(matrix.shape), jnp.unstack(matrix.ravel()), strict=True))


def _lower_triangle(dim: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(dim) for j in range(i + 1)]


def _matrix(dim: int, entry: Callable[[int, int], Any]) -> Array:
    return jnp.stack([entry(i, j) for i in range(dim) for j in range(dim)]).reshape(dim, dim)
