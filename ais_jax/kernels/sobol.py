"""Sobol points, with Owen's (1995) nested scrambling done by a hash (Burley, 2020)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ais_jax.kernels.bits import random_words
from ais_jax.kernels.elementary import ONE_BITS

# SciPy has direction numbers for this many dimensions.
MOST_DIMENSIONS = 21_201

_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def _reverse_bits(words: Any) -> Any:
    for width, pattern in _SWAPS:
        mask = np.uint32(pattern)
        words = ((words >> width) & mask) | ((words & mask) << width)
    return words


def _reversed_points(first: int, rows: int, size: int) -> Any:
    """The unscrambled points as words, with the leading binary digit in the lowest bit."""
    from scipy.stats import qmc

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
    if first + rows > MOST_DIMENSIONS:
        raise ValueError(
            f"Sobol points have at most {MOST_DIMENSIONS} dimensions; the proposal needs "
            f'{first + rows}. Use noise="independent".'
        )
    seeds = lax.optimization_barrier(_seeds(key, (5, rows, 1)))
    scrambled = _scramble(jnp.asarray(_reversed_points(first, rows, size)), seeds)
    digits = _reverse_bits(scrambled)
    # The digits become the mantissa of a number in [1, 2), and then the middle of its cell.
    if jax.dtypes.canonicalize_dtype(dtype) != np.float64:
        one_to_two = (digits >> 9) | np.float32(1).view(np.uint32)
        return lax.bitcast_convert_type(one_to_two, jnp.float32) - (1 - 2.0**-24)
    further = ((digits ^ seeds[4]) * np.uint32(0x9E3779B1)) >> 12
    one_to_two = digits.astype(jnp.uint64) << 20 | further.astype(jnp.uint64) | ONE_BITS
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)
