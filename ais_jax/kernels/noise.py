"""Uniform, normal, gamma and chi-square noise, made a whole batch at a time from a counter.

With 64-bit integers enabled the random words are SplitMix64's (Steele, Lea and Flood, 2014), whose
state is seeded by the key. Float32 noise comes from Threefry (Salmon et al., 2011), written out
here: JAX's own runs as a loop of separate passes on a CPU, and costs more than all the rest.

Given ``first``, an array is a window on an endless one: its last axis begins at that column, and
a word depends only on the key, its row and its column.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ais_jax._device import device
from ais_jax.kernels.cpu import ONE_BITS, log, small_sin, stored

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Separates the seeds of derived keys from the words that the same key yields.
_FOLD_SALT = np.uint64(0xD1B54A32D192ED03)
_PARITY, _ROTATIONS = np.uint32(0x1BD11BDA), ((13, 15, 26, 6), (17, 29, 16, 24))
# The high word of the counter. JAX's own functions of the same key count from 0.
_STREAM = np.uint32(0x80000000)

# An attempt at a gamma fails less than once in 20, so this many all fail less than once in 1e18.
_ATTEMPTS = 14
_ANGLE_BITS = 24
_QUARTER_TURN = 1 << (_ANGLE_BITS - 2)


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


def _is_double(dtype: DTypeLike) -> bool:
    return bool(jax.dtypes.canonicalize_dtype(dtype) == np.float64)


def _midpoint(words: Array, num_bits: int) -> Array:
    """The top bits of each word as the middle of one of 2^num_bits cells of (0, 1)."""
    one_to_two = (words >> (64 - num_bits) << (52 - num_bits)) | ONE_BITS
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0 ** -(num_bits + 1))


def uniform(
    key: Array, shape: tuple[int, ...], dtype: DTypeLike = float, first: Array | None = None
) -> Array:
    """Uniform noise on the open interval (0, 1)."""
    if _is_double(dtype):
        return _midpoint(random_words(key, shape, first), 52)
    one_to_two = random_halves(key, shape, first)[0] >> 9 | np.float32(1).view(np.uint32)
    return lax.bitcast_convert_type(one_to_two, jnp.float32) - (1 - 2.0**-24)


def normal(
    key: Array, shape: tuple[int, ...], dtype: DTypeLike = float, first: Array | None = None
) -> Array:
    """Standard normal noise.

    This is Box–Muller, two draws from 64 bits. The radius takes 40 of them, so the tails are right
    out to 7.5 standard deviations. Probabilities are right to about 1e-7.
    """
    # Pairs lie along the leading axes, so that the inner loop stays contiguous.
    rows, size = math.prod(shape[:-1]), shape[-1] if shape else 1
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def factors(squared_radius: Array, angle: Array) -> tuple[Array, Array]:
        # A sine and a cosine are the same wave a quarter turn apart.
        turns = lax.broadcasted_iota(jnp.int32, (2, *angle.shape), 0)
        return jnp.sqrt(squared_radius), _wave(angle, turns)

    polar = _polar(key, ((rows + 1) // 2, size), dtype, first)
    # Both are float32, so they are stored and their product is left to the loop that reads it.
    radii, waves = stored(factors, jax.random.key_data(key)[0], *polar)
    pairs = radii.astype(dtype) * waves.astype(dtype)
    return pairs.reshape(2 * len(polar[0]), size)[:rows].reshape(shape)


def _polar(
    key: Array, shape: tuple[int, ...], dtype: DTypeLike, first: Array | None
) -> tuple[Array, Array]:
    """The squared radii of normal pairs, and words whose low bits are their angles."""
    if _is_double(dtype):
        low = random_words(key, shape, first)
        # The angle has 24 bits, so float32 loses nothing, and it fills twice as many lanes.
        chance = _midpoint(low, 64 - _ANGLE_BITS).astype(jnp.float32)
    else:
        high, low = random_halves(key, shape, first)
        finer = (low >> _ANGLE_BITS).astype(jnp.float32) + 0.5
        chance = high.astype(jnp.float32) * 2.0**-32 + finer * 2.0**-40
    return jnp.maximum(-2 * jnp.log(chance), 2.0**-25), low


def _wave(words: Array, quarter_turns: Array | int) -> Array:
    # Folding the angle into a triangle wave, in integers, brings it into range exactly.
    angle = words.astype(jnp.int32) + quarter_turns * _QUARTER_TURN
    centred = (angle & (4 * _QUARTER_TURN - 1)) * 2 + (1 - 4 * _QUARTER_TURN)
    folded = (jnp.abs(centred) - 2 * _QUARTER_TURN).astype(jnp.float32)
    return small_sin(folded * (math.pi / 4 / _QUARTER_TURN))


def whole_chi_square(
    key: Array, df: int, size: int, dtype: DTypeLike, first: Array | None = None
) -> Array:
    """Chi-square noise for a small whole ``df``: the squares of Box–Muller's pairs."""
    squared_radii, angles = _polar(key, ((df + 1) // 2, size), dtype, first)
    squares = list(jnp.unstack(squared_radii))
    if df % 2:
        squares[-1] *= _wave(angles[-1], 0) ** 2
    return sum(squares[1:], squares[0]).astype(dtype)


def gamma(
    key: Array,
    a: ArrayLike,
    shape: tuple[int, ...],
    dtype: DTypeLike = float,
    first: Array | None = None,
) -> Array:
    """Gamma noise of shape parameter ``a`` and scale 1, differentiable in ``a``.

    This is Marsaglia and Tsang's (2000) rejection method, repeated on the whole batch until
    every element has been accepted.
    """
    draws: Array = _gamma(shape, key, first, jnp.asarray(a, dtype))
    return draws


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gamma(shape: tuple[int, ...], key: Array, first: Array | None, a: Array) -> Array:
    centre = jnp.where(a < 1, a + 1, a) - 1 / 3
    spread = lax.rsqrt(9 * centre)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, accepted = carry
        z = normal(fold_in(key, 2 * number), shape, a.dtype, first)
        u = uniform(fold_in(key, 2 * number + 1), shape, a.dtype, first)
        cube = jnp.maximum(1 + spread * z, 0) ** 3
        # Phrased so that a NaN parameter is accepted, and the loop ends.
        rejected = log(u) > z * z / 2 + centre * (1 - cube + log(cube))
        return number + 1, jnp.where((accepted == 0) & ~rejected, cube, accepted)

    start = jnp.uint32(1), jnp.zeros(shape, a.dtype)
    if device().is_cpu:
        _, cube = lax.while_loop(lambda carry: (carry[1] == 0).any(), attempt, start)
    else:
        _, cube = lax.fori_loop(0, _ATTEMPTS, lambda _, carry: attempt(carry), start)
    boost = jnp.exp(log(uniform(fold_in(key, 0), shape, a.dtype, first)) / a)
    return jnp.maximum(centre * cube * jnp.where(a < 1, boost, 1), np.finfo(a.dtype).tiny)


@_gamma.defjvp
def _gamma_slope(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    draws, a = _gamma(shape, *primals), primals[-1]
    return draws, tangents[-1] * lax.random_gamma_grad(jnp.broadcast_to(a, shape), draws)


def chi_square(
    key: Array, df: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Array:
    """Chi-square noise, for any ``df > 0``."""
    return 2 * gamma(key, jnp.asarray(df, dtype) / 2, shape, dtype)
