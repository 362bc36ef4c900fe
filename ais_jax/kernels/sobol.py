"""Sobol points, with Owen's (1995) nested scrambling done by a hash (Burley, 2020)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ais_jax.kernels.cpu import ONE_BITS
from ais_jax.kernels.noise import random_words

# SciPy has direction numbers for this many dimensions.
MOST_DIMENSIONS = 21_201
# Points can be looked up by their index, in two tables, up to this many.
LONGEST_SEQUENCE = 2**22
_LOW_BITS = 11

_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def _reverse_bits(words: Any) -> Any:
    for width, pattern in _SWAPS:
        mask = np.uint32(pattern)
        words = ((words >> width) & mask) | ((words & mask) << width)
    return words


def _reversed_points(first: int, rows: int, size: int) -> Any:
    """The unscrambled points as words, with the leading binary digit in the lowest bit."""
    from scipy.stats import qmc

    if first + rows > MOST_DIMENSIONS:
        raise ValueError(
            f"Sobol points have at most {MOST_DIMENSIONS} dimensions; the proposal needs "
            f'{first + rows}. Use noise="independent".'
        )
    sequence = qmc.Sobol(first + rows, scramble=False, bits=32)
    points = sequence.random_base2(max(size - 1, 0).bit_length())[:size, first:]
    return _reverse_bits(np.ascontiguousarray(points.T * 2.0**32, np.uint32))


def _seeds(key: Array, shape: tuple[int, ...]) -> Array:
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        return (random_words(key, shape) >> 32).astype(jnp.uint32)
    return jax.random.bits(key, shape, jnp.uint32)


def _scramble(words: Array, seeds: Array) -> Array:
    """Flip each bit by a hash of the bits below it, with Vegdahl's (2021) multipliers.

    Every step is a bijection, so adding a uniform seed makes each word exactly uniform.
    """
    words ^= words * np.uint32(0x3D20ADEA)
    words = (words + seeds[0]) * (seeds[1] | 1)
    words ^= words * np.uint32(0x05526C56)
    words = (words + seeds[2]) * (seeds[3] | 1)
    return words ^ (words * np.uint32(0x53A22864))


def sobol(key: Array, rows: int, size: int, dtype: DTypeLike = float, first: int = 0) -> Array:
    """The first ``size`` points of a scrambled Sobol sequence, as ``(rows, size)`` columns.

    The rows are the dimensions from ``first`` on. Each point is uniform on the open unit cube,
    to the full resolution of ``dtype``.
    """
    words = jnp.asarray(_reversed_points(first, rows, size))
    return _as_uniform(words, _seeds(key, (5, rows, 1)), dtype)


def sobol_block(
    key: Array, rows: int, size: int, block: Array, dtype: DTypeLike = float, first: int = 0
) -> Array:
    """The points ``block * size`` onwards of the sequence of :func:`sobol`. ``size`` is 2ᵏ."""
    start = _words_at(first, rows, jnp.reshape(block * size, 1))
    words = _reversed_points(first, rows, size) ^ lax.optimization_barrier(start)
    return _as_uniform(words, _seeds(key, (5, rows, 1)), dtype)


def sobol_streams(
    key: Array, rows: int, count: int, streams: Array, indices: Array, dtype: DTypeLike = float
) -> Array:
    """Points from ``count`` independent scramblings, of shape ``(rows, *indices.shape)``.

    Row ``i`` of the matrix ``indices`` picks points from the sequence ``streams[i]``.
    """
    seeds = jnp.take(_seeds(key, (5, rows, count, 1)), streams, axis=2, mode="clip")
    return _as_uniform(_words_at(0, rows, indices), seeds, dtype)


@functools.lru_cache(maxsize=16)
def _strided_points(first: int, rows: int) -> Any:
    """Every 2¹¹-th point. A point's digits are linear in those of its index, so few are needed."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(first + rows, scramble=False, bits=32)
    words = np.zeros((rows, 1), np.uint32)
    while (index := words.shape[1] << _LOW_BITS) < LONGEST_SEQUENCE:
        point = sequence.fast_forward(index - sequence.num_generated).random(1)[:, first:]
        words = np.hstack([words, words ^ _reverse_bits((point.T * 2.0**32).astype(np.uint32))])
    return words


def _words_at(first: int, rows: int, indices: Array) -> Array:
    low, high = _reversed_points(first, rows, 2**_LOW_BITS), _strided_points(first, rows)
    return jnp.take(low, indices & (2**_LOW_BITS - 1), axis=1, mode="clip") ^ jnp.take(
        high, indices >> _LOW_BITS, axis=1, mode="clip"
    )


def _as_uniform(words: Array, seeds: Array, dtype: DTypeLike) -> Array:
    seeds = lax.optimization_barrier(seeds)
    digits = _reverse_bits(_scramble(words, seeds))
    # The digits become the mantissa of a number in [1, 2), and then the middle of its cell.
    if jax.dtypes.canonicalize_dtype(dtype) != np.float64:
        one_to_two = (digits >> 9) | np.float32(1).view(np.uint32)
        return lax.bitcast_convert_type(one_to_two, jnp.float32) - (1 - 2.0**-24)
    further = ((digits ^ seeds[4]) * np.uint32(0x9E3779B1)) >> 12
    one_to_two = digits.astype(jnp.uint64) << 20 | further.astype(jnp.uint64) | ONE_BITS
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)
