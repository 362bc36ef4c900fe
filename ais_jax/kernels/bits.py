"""Random words from a counter, cheap enough to fuse with the arithmetic that uses them.

With 64-bit integers enabled this is SplitMix64 (Steele, Lea and Flood, 2014), whose state is
seeded by the key. JAX's Threefry runs as a loop of separate passes on a CPU, and would cost more
than the rest of a stage.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.fusion import stored

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Separates the seeds of derived keys from the words that the same key yields.
_FOLD_SALT = np.uint64(0xD1B54A32D192ED03)


def _mix(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def splitmix(seed: Array, shape: tuple[int, ...]) -> Array:
    """The first outputs of SplitMix64 from a 64-bit seed."""
    counter = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape) + np.uint64(1)
    return _mix(seed + _GOLDEN * counter)


def _seed(key: Array) -> Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _mix((words[0] << 32 | words[-1]) + _GOLDEN)


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Independent uniform 64-bit words. It needs ``jax_enable_x64``."""
    seed = _seed(key)
    return stored(lambda seed: splitmix(seed, shape), seed, seed)


def fold_in(key: Array, number: ArrayLike) -> Array:
    """An independent key for each number, like ``jax.random.fold_in``."""
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        return jax.random.fold_in(key, number)
    seed = _mix((_seed(key) ^ _FOLD_SALT) + _GOLDEN * jnp.asarray(number, jnp.uint64))
    words = (seed >> np.array([32, 0], np.uint64)).astype(jnp.uint32)
    folded: Array = jax.random.wrap_key_data(words, impl="threefry2x32")
    return folded
