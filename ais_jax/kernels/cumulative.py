"""Cumulative weights that stay exact in float32, and the ways to invert them in linear time.

A float32 running sum stops growing after about 1e7 terms, and a parallel one moves at a weight
of zero. The sums here are taken in integers, which do neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A search works on this many draws at a time, so that its later steps find them in the cache.
_DRAWS_PER_BLOCK = 1024


class Positions(NamedTuple):
    """Points ``cell + offset`` of a line, with an integer cell and an offset in (0, 1]."""

    cell: Array
    offset: Array


def cumulative(weights: Array, length: int) -> Positions:
    """Where each weight ends when all are laid along (0, length]. Zero weights take no room."""
    if jnp.result_type(float) == np.float64:
        weights = weights.astype(jnp.float64)
        sums = jnp.cumsum((weights * (2.0**62 / weights.sum())).astype(jnp.int64))
        whole, part = jnp.int32(0), sums * (length / sums[-1].astype(jnp.float64))
        at_end = sums == sums[-1]
    else:
        whole, part = _two_word_sums(weights * (length / weights.sum()))
        at_end = (whole == whole[-1]) & (part == part[-1])
        # The total misses the length by the rounding of the float32 sum: stretch it to fit.
        part += (whole + part) * ((length - whole[-1] - part[-1]) / (whole[-1] + part[-1]))
    # The barrier keeps XLA from rounding one position in two ways.
    part = lax.optimization_barrier(part)
    below = jnp.ceil(part) - 1
    cell = whole + below.astype(jnp.int32)
    at_end |= cell >= length
    return Positions(jnp.where(at_end, length - 1, cell), jnp.where(at_end, 1, part - below))


def _two_word_sums(terms: Array) -> tuple[Array, Array]:
    """Running sums as whole and fractional parts. The fraction wraps around, and carries."""
    whole = jnp.floor(terms)
    fraction = ((terms - whole) * 2.0**32).astype(jnp.uint32)
    fractions = jnp.cumsum(fraction)
    wholes = jnp.cumsum(whole.astype(jnp.int32) + (fractions < fraction))
    return wholes, fractions.astype(terms.dtype) * 2.0**-32


def owners(ends: Array, length: int) -> Array:
    """For each of ``length`` slots, the ``i`` with ``ends[i - 1] ≤ slot < ends[i]``."""
    starts = jnp.pad(ends[:-1], (1, 0))
    # An owner marks its first slot. One that has no slot writes a zero, which changes nothing.
    marks = jnp.where(ends > starts, lax.iota(jnp.int32, len(ends)), 0)
    return lax.cummax(jnp.zeros(length, jnp.int32).at[starts].max(marks, mode="drop"))


def locate(ends: Positions, length: int, points: Positions) -> Array:
    """For each point, the first weight that ends at it or beyond.

    A guide table (Chen and Asau, 1974) gives the weights that meet the point's cell, and
    bisection picks among them. With as many cells as weights that takes O(1) steps on average.
    """
    guide = jnp.append(owners(ends.cell + 1, length), jnp.int32(len(ends.cell) - 1))

    def search(block: Positions) -> Array:
        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low + ((high - low) >> 1)
            beyond = (gather(ends.offset, middle) < block.offset) & (low < high)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        start = gather(guide, block.cell), gather(guide, block.cell + 1)
        return lax.while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), halve, start)[0]

    count = len(points.cell)
    if count <= _DRAWS_PER_BLOCK:
        return search(points)
    padding = (0, -count % _DRAWS_PER_BLOCK)
    blocks = Positions(*(jnp.pad(x, padding, "edge").reshape(-1, _DRAWS_PER_BLOCK) for x in points))
    found: Array = lax.map(search, blocks)
    return found.ravel()[:count]


def gather(values: Array, indices: Array) -> Array:
    """``values[indices]``, with indices clipped to the range rather than wrapped."""
    return jnp.take(values, indices, axis=0, mode="clip")
