"""Random words from a counter, cheap enough to fuse with the arithmetic that uses them.

With 64-bit integers enabled this is SplitMix64 (Steele, Lea and Flood, 2014), whose state is
seeded by the key. Float32 noise needs none, and comes from Threefry (Salmon et al., 2011), written
out here: JAX's own runs as a loop of separate passes on a CPU, and costs more than all the rest.

Given ``first``, an array is a window on an endless one: its last axis begins at that column, and
a word depends only on the key, its row and its column.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.fusion import stored

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Separates the seeds of derived keys from the words that the same key yields.
_FOLD_SALT = np.uint64(0xD1B54A32D192ED03)
_PARITY, _ROTATIONS = np.uint32(0x1BD11BDA), ((13, 15, 26, 6), (17, 29, 16, 24))
# The high word of the counter. JAX's own functions of the same key count from 0.
_STREAM = np.uint32(0x80000000)


def _mix(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def _counters(shape: tuple[int, ...], first: Array | None) -> tuple[Any, Array]:
    """The high and the low half of each word's counter."""
    if first is None:
        return np.uint32(0), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    rows = lax.iota(jnp.uint32, math.prod(shape[:-1])).reshape(*shape[:-1], 1)
    return rows + 1, first + lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)


def splitmix(seed: Array, shape: tuple[int, ...], first: Array | None = None) -> Array:
    """Outputs of SplitMix64 from a 64-bit seed."""
    high, low = (half.astype(jnp.uint64) for half in _counters(shape, first))
    return _mix(seed + _GOLDEN * ((high << 32) + low + np.uint64(1)))


def _seed(key: Array) -> Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _mix((words[0] << 32 | words[-1]) + _GOLDEN)


def random_words(key: Array, shape: tuple[int, ...], first: Array | None = None) -> Array:
    """Independent uniform 64-bit words. It needs ``jax_enable_x64``."""
    seed = _seed(key)
    return stored(lambda seed, first: splitmix(seed, shape, first), seed, seed, first)


def threefry(seeds: Array, high: Any, low: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, of two 32-bit seeds and the two words of each counter."""
    schedule = seeds[0], seeds[1], seeds[0] ^ seeds[1] ^ _PARITY
    high, low = high + schedule[0], low + schedule[1]
    for step in range(1, 6):
        for turn in _ROTATIONS[1 - step % 2]:
            high += low
            low = (low << turn | low >> (32 - turn)) ^ high
        high, low = high + schedule[step % 3], low + schedule[(step + 1) % 3] + np.uint32(step)
    return high, low


def random_halves(
    key: Array, shape: tuple[int, ...], first: Array | None = None
) -> tuple[Array, Array]:
    """Two arrays of independent uniform 32-bit words."""

    def make(seeds: Array, first: Array | None) -> tuple[Array, Array]:
        high, low = _counters(shape, first)
        return threefry(seeds, _STREAM + high, low)

    seeds = jax.random.key_data(key)[np.array([0, -1])]
    return stored(make, seeds[0], seeds, first)


def fold_in(key: Array, number: ArrayLike) -> Array:
    """An independent key for each number, like ``jax.random.fold_in``."""
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        return jax.random.fold_in(key, number)
    seed = _mix((_seed(key) ^ _FOLD_SALT) + _GOLDEN * jnp.asarray(number, jnp.uint64))
    words = jnp.stack([(seed >> 32).astype(jnp.uint32), seed.astype(jnp.uint32)])
    folded: Array = jax.random.wrap_key_data(words, impl="threefry2x32")
    return folded
