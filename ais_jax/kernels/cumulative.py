"""Cumulative weights that stay exact in float32, and the ways to invert them in linear time.

A float32 running sum stops growing after about 1e7 terms, and a parallel one moves at a weight
of zero. The sums here are taken in integers, which do neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device

# A CPU's search works on this many draws at a time, so that its later steps find them in the cache.
_DRAWS_PER_BLOCK = 1024


class Positions(NamedTuple):
    """Points ``cell + offset`` of a line, with an integer cell and an offset in (0, 1]."""

    cell: Array
    offset: Array


def running_sum(integers: Array) -> Array:
    """``cumsum`` of a vector of integers."""
    return _running(jnp.add, lax.cumsum, integers)


def running_max(integers: Array) -> Array:
    """``cummax`` of a vector of integers that are not negative."""
    return _running(jnp.maximum, lax.cummax, integers)


def _running(
    combine: Callable[[Array, Array], Array], parallel: Callable[[Array], Array], values: Array
) -> Array:
    if not device().is_cpu:
        return parallel(values)
    # On a CPU a plain loop is several times faster than XLA's parallel scan.
    start = jnp.zeros((), values.dtype)
    result: Array = lax.scan(lambda so_far, it: (combine(so_far, it),) * 2, start, values)[1]
    return result


def cumulative(weights: Array, length: int) -> Positions:
    """Where each weight ends when all are laid along (0, length]. Zero weights take no room."""
    if jnp.result_type(float) == np.float64:
        weights = weights.astype(jnp.float64)
        sums = running_sum((weights * (2.0**62 / weights.sum())).astype(jnp.int64))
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
    fractions = running_sum(fraction)
    wholes = running_sum(whole.astype(jnp.int32) + (fractions < fraction))
    return wholes, fractions.astype(terms.dtype) * 2.0**-32


def owners(ends: Array, length: int) -> Array:
    """For each of ``length`` slots, the ``i`` with ``ends[i - 1] ≤ slot < ends[i]``."""
    starts = jnp.pad(ends[:-1], (1, 0))
    # An owner marks its first slot. One that has no slot writes a zero, which changes nothing.
    marks = jnp.where(ends > starts, lax.iota(jnp.int32, len(ends)), 0)
    return running_max(jnp.zeros(length, jnp.int32).at[starts].max(marks, mode="drop"))


def locate(ends: Positions, length: int, points: Positions) -> Array:
    """For each point, the first weight that ends at it or beyond.

    A guide table (Chen and Asau, 1974) gives the weights that meet the point's cell, and
    bisection picks among them. With as many cells as weights that takes O(1) steps on average.
    """
    guide = jnp.append(owners(ends.cell + 1, length), jnp.int32(len(ends.cell) - 1))
    most_steps = len(ends.cell).bit_length()

    def search(block: Positions) -> Array:
        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low + ((high - low) >> 1)
            beyond = (gather(ends.offset, middle) < block.offset) & (low < high)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        start = gather(guide, block.cell), gather(guide, block.cell + 1)
        if not device().is_cpu:
            return jnp.asarray(lax.fori_loop(0, most_steps, lambda _, it: halve(it), start)[0])
        return lax.while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), halve, start)[0]

    count = len(points.cell)
    if count <= _DRAWS_PER_BLOCK or not device().is_cpu:
        return search(points)
    padding = (0, -count % _DRAWS_PER_BLOCK)
    blocks = Positions(*(jnp.pad(x, padding, "edge").reshape(-1, _DRAWS_PER_BLOCK) for x in points))
    found: Array = lax.map(search, blocks)
    return found.ravel()[:count]


def locate_sorted(ends: Positions, length: int, points: Positions) -> Array:
    """:func:`locate` for points in rising order, which a CPU merges with the ends in one pass."""
    if not device().is_cpu:
        return locate(ends, length, points)
    found: Array = jax.custom_batching.sequential_vmap(_merge)(ends, points)
    return found


def _merge(ends: Positions, points: Positions) -> Array:
    def read(positions: Positions, index: Array) -> Positions:
        return Positions(*(lax.dynamic_index_in_dim(x, index, keepdims=False) for x in positions))

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, j, found = state
        end, point = read(ends, i), read(points, j)
        beyond = end.cell + (end.offset >= point.offset) <= point.cell
        # A point at zero goes to the first weight that takes room. Reads past the last point
        # repeat it, so the steps that are left over change nothing.
        beyond |= end.cell < 0
        return i + beyond, j + ~beyond, lax.dynamic_update_index_in_dim(found, i, j, 0)

    start = jnp.uint32(0), jnp.uint32(0), jnp.zeros(len(points.cell), jnp.uint32)
    found: Array = lax.fori_loop(0, len(ends.cell) + len(points.cell), advance, start)[2]
    return found.astype(jnp.int32)


def gather(values: Array, indices: Array) -> Array:
    """``values[indices]``, with indices clipped to the range rather than wrapped."""
    return jnp.take(values, indices, axis=0, mode="clip")
