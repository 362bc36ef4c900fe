"""Several short sums in one loop.

XLA's CPU backend splits each sum of more than 32 terms into a tree of two or three
loops, and compiles every loop apart. A reduction with several operands stays one loop, so these
cut the time to compile. They add in sequence, which suits a batch but not millions of terms.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device

_SHORTEST_SPLIT, _LONGEST_IN_SEQUENCE = 33, 4096


def sums(*terms: Array, axis: int = -1) -> tuple[Array, ...]:
    """The sum of each array along an axis. The arrays have one shape and dtype."""
    if not device().is_cpu or not _SHORTEST_SPLIT <= terms[0].shape[axis] <= _LONGEST_IN_SEQUENCE:
        return tuple(term.sum(axis) for term in terms)
    totals: tuple[Array, ...] = sums_in_sequence(axis % terms[0].ndim, *terms)
    return totals


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sums_in_sequence(axis: int, *terms: Array) -> tuple[Array, ...]:
    """:func:`sums` in one loop, however long."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    totals: Any = lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))
    return tuple(totals)


@sums_in_sequence.defjvp
def _sums_slope(axis: int, terms: Any, slopes: Any) -> tuple[Any, Any]:
    return sums_in_sequence(axis, *terms), tuple(slope.sum(axis) for slope in slopes)


def count_true(mask: Array, dtype: Any) -> Array:
    """The number of true entries, as a float."""
    if isinstance(mask, np.ndarray):
        return jnp.asarray(mask.sum(), dtype)
    return sums(mask.astype(dtype), (~mask).astype(dtype))[0]


def short_sum(vector: Array) -> Array:
    """The sum over a point's coordinates. Written out, it needs no kernel of its own on a GPU."""
    return vector.sum() if device().is_cpu else fold_rows(jnp.add, vector)


def fold_rows(combine: Any, rows: Array) -> Array:
    """Reduce the leading axis by a ufunc, such as ``jnp.multiply``.

    Written out for a few rows, it fuses with its neighbours and vectorises over the columns.
    """
    if len(rows) >= _SHORTEST_SPLIT:
        return jnp.asarray(combine.reduce(rows, axis=0))
    folded: Array = functools.reduce(combine, jnp.unstack(rows))
    return folded
