"""Products with small matrices and with scale factors, on points held as columns.

A scale factor, or *root*, is a lower triangular matrix, a vector of standard deviations or one
standard deviation.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ais_jax._device import device
from ais_jax.kernels import entrywise
from ais_jax.kernels.cpu import short_sum, stored, sums_in_sequence
from ais_jax.kernels.weights import divide

# Up to this size, a sum that is written out fuses with its neighbours and vectorises over draws.
_MOST_UNROLLED = 16
_MOST_THIN = 10
_TILE, _LONGEST_TILE = 4, 8192

# An eigenvalue of the correlation matrix within this many roundings of zero counts as zero.
_ROUNDINGS = 32


def full_precision() -> lax.Precision:
    """That at which a product keeps every bit, which is not the default on GPUs.

    Asked for the highest, XLA from JAX 0.12.2 gives a CPU's product with a vector a plain loop,
    which takes twelve times as long.
    """
    return lax.Precision.DEFAULT if device().is_tuned_cpu else lax.Precision.HIGHEST


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision."""
    if min(a.ndim, b.ndim) < 2 or not entrywise.suits(a.shape[-1]):
        return jnp.matmul(a, b, precision=full_precision())
    pairs = zip(jnp.unstack(a, axis=-1), jnp.unstack(b, axis=-2), strict=True)
    return _add(column[..., None] * row[..., None, :] for column, row in pairs)


def thin_matmul(a: Array, b: Array) -> Array:
    """:func:`matmul` of matrices, or stacks of them, of which one axis runs over the draws.

    If the other two are short, a CPU's plain sums take a quarter to a half of a library's time.
    """
    *short, _ = sorted([*a.shape[-2:], b.shape[-1]])
    if not device().is_tuned_cpu or max(short) > _MOST_THIN or a.dtype != np.float64:
        return matmul(a, b)
    if a.shape[-1] > _MOST_THIN:
        return jnp.sum(a[..., None, :] * b.mT[..., None, :, :], axis=-1)
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def weighted_gram(columns: Array, weights: Array) -> Array:
    """``Σ w x xᵀ`` over the columns."""
    # A library's matrix product spends its time on packing or padding when the result is small.
    if device().is_cpu and len(columns) <= 2 * _MOST_UNROLLED and len(weights) <= _LONGEST_TILE:
        return _gram_by_tiles(columns, weights)
    if entrywise.suits(len(columns)):
        return entrywise.gram(columns, weights)
    return matmul(columns * weights, columns.T)


def _gram_by_tiles(columns: Array, weights: Array) -> Array:
    """Each tile of the lower triangle takes one pass, with its sums in registers."""
    dim = len(columns)
    side = min(dim, _TILE)
    starts = np.minimum(np.arange(0, dim, side, dtype=np.int32), dim - side)
    corners = starts[np.transpose(np.tril_indices(len(starts)))]

    def tile(corner: Any) -> Array:
        left, right = (
            jnp.unstack(lax.dynamic_slice_in_dim(columns, at, side, allow_negative_indices=False))
            for at in corner
        )
        products = (row * weights * other for row in left for other in right)
        return jnp.stack(sums_in_sequence(0, *products))

    tiles = tile(corners[0]) if dim == side else lax.map(tile, corners).ravel()
    places = np.zeros((dim, dim), np.int32)
    for (top, left), numbers in zip(
        corners, np.arange(len(tiles)).reshape(-1, side, side), strict=True
    ):
        places[top : top + side, left : left + side] = numbers
    return tiles[np.tril(places) + np.tril(places, -1).T]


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


def apply_roots(roots: Array, labels: Array, columns: Array) -> Array:
    """Multiply each column by the matrix that its label names, however many there are."""
    if len(columns) > 2 * _MOST_UNROLLED:

        def add(j: Array, rows: Array) -> Array:
            return rows + roots[:, :, j][labels] * columns[j][:, None]

        return jnp.asarray(lax.fori_loop(0, len(columns), add, jnp.zeros_like(columns.T))).T

    def as_rows(roots: Array, labels: Array, columns: Array) -> Array:
        parts = zip(jnp.unstack(roots), jnp.unstack(columns), strict=True)
        return _add(jnp.take(part, labels, 0, mode="clip") * row[:, None] for part, row in parts)

    return stored(as_rows, labels[0], jnp.moveaxis(roots, 2, 0), labels, columns).T


@jax.jit
def squared_distances(inverse_root: Array, loc: Array, points: Array) -> Array:
    """The squared Mahalanobis distance of each column from ``loc``."""
    if inverse_root.ndim < 2 or len(loc) > _MOST_UNROLLED:
        return squared_norms(apply_root(inverse_root, points - loc[:, None]))
    if device().is_cpu or entrywise.suits(len(loc)):
        return stored(_written_out, loc[0].astype(jnp.int32), inverse_root, loc, points)
    # A GPU's compiler would cut so long a formula into many kernels, but not a loop over its rows.
    whitened = _add(inverse_root[:, j, None] * (points[j] - loc[j]) for j in range(len(loc)))
    return jnp.sum(whitened * whitened, axis=0)


def _written_out(inverse_root: Array, loc: Array, points: Array) -> Array:
    """The product skips the upper triangle and never leaves the registers."""
    dim = len(loc)
    offsets = [
        row - centre for row, centre in zip(jnp.unstack(points), jnp.unstack(loc), strict=True)
    ]
    entries = entrywise.entries(inverse_root)
    whitened = (_add(entries[i, j] * offsets[j] for j in range(i + 1)) for i in range(dim))
    return _add(row * row for row in whitened)


def invert_root(root: Array) -> Array:
    """The root that undoes this one."""
    if root.ndim < 2:
        return 1 / root
    dim = len(root)
    if dim > 2 * _MOST_UNROLLED:
        return solve_triangular(root, jnp.eye(dim, dtype=root.dtype), lower=True)
    if entrywise.suits(dim):
        return entrywise.inverse(root)

    # LAPACK wakes its threads even for a tiny matrix, and they then spin on the other cores.
    def join_blocks(level: Array, inverse: Array) -> Array:
        """From the inverses of diagonal blocks to those of blocks twice their size."""
        rows, columns = np.indices((dim, dim), np.int32)
        corners = jnp.where((rows ^ columns) >> level == 1, root, 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    start = jnp.diag(1 / jnp.diagonal(root))
    inverse: Array = lax.fori_loop(0, (dim - 1).bit_length(), join_blocks, start)
    return inverse


def trace(square: Array) -> Array:
    """The sum of the diagonal."""
    return jnp.trace(square) if device().is_cpu else short_sum(jnp.diagonal(square))


def root_diagonal(root: Array, dim: int) -> Array:
    """The diagonal of the root as a matrix."""
    return jnp.diagonal(root) if root.ndim == 2 else jnp.broadcast_to(root, (dim,))


def log_det_root(root: Array, dim: int) -> Array:
    """The log of the volume by which the root scales."""
    return short_sum(jnp.log(root_diagonal(root, dim)))


def root_of(square: Array) -> Array:
    """The root of a covariance matrix, of variances, or of one variance. NaN if there is none."""
    if square.ndim < 2:
        return jnp.sqrt(square)
    if len(square) > 2 * _MOST_UNROLLED:
        return lax.linalg.cholesky(square)
    return entrywise.cholesky(square) if entrywise.suits(len(square)) else _small_cholesky(square)


def _small_cholesky(square: Array) -> Array:
    """A call of LAPACK or cuSOLVER would cost more, and could not be fused with its neighbours."""
    places = jnp.arange(len(square), dtype=jnp.int32)

    def eliminate(rest: Array, place: Array) -> tuple[Array, Array]:
        column = jnp.where(places >= place, rest[place], 0) / jnp.sqrt(rest[place, place])
        return rest - column[:, None] * column, column

    root = lax.scan(eliminate, (square + square.T) / 2, places)[1].T
    return jnp.where((jnp.diagonal(root) > 0).all(), root, jnp.nan)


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
