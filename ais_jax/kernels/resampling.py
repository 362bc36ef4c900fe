"""Resampling: ``n`` indices, among which ``i`` is expected ``n wᵢ / Σw`` times.

Douc, Cappé and Moulines (2005) compare the four schemes. Each takes one vector of log-weights,
costs O(n + len(log_weights)) and never picks a weight of zero. If there is nothing to pick from
(a NaN, +∞ or only zeros), every index is ``len(log_weights)``, which ``jnp.take`` turns into NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.bits import fold_in
from ais_jax.kernels.cumulative import Positions, cumulative, gather, locate, owners, running_sum
from ais_jax.kernels.noise import uniform


def multinomial(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """Independent draws, in the order in which they are made."""
    weights, usable = usable_weights(log_weights)
    return jnp.where(usable, _independent(key, weights, n), len(weights))


def systematic(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """Evenly spaced points with one random shift (Kitagawa, 1996). The indices are sorted.

    Each index appears its expected number of times, rounded up or down.
    """
    weights, usable = usable_weights(log_weights)
    cell, offset = cumulative(weights, n)
    return jnp.where(usable, owners(cell + (uniform(key, ()) < offset), n), len(weights))


def stratified(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """One independent point in each of ``n`` strata (Kitagawa, 1996). The indices are sorted."""
    weights, usable = usable_weights(log_weights)
    cell, offset = cumulative(weights, n)
    shifts = gather(uniform(key, (n,)), cell)
    return jnp.where(usable, owners(cell + (shifts < offset), n), len(weights))


def residual(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """The whole part of each expected count, then independent draws (Liu and Chen, 1998)."""
    weights, usable = usable_weights(log_weights)
    expected = weights * (n / weights.sum())
    # A count that is whole but for rounding must not lose a copy.
    slack = jnp.minimum(4 * float(np.finfo(expected.dtype).eps) * expected, 1e-3)
    copies = jnp.floor(expected + slack)
    rest = jnp.maximum(expected - copies, 0)
    ends = running_sum(copies.astype(jnp.int32))
    copied = lax.iota(jnp.int32, n) < ends[-1]
    drawn = _independent(key, jnp.where(rest.any(), rest, weights), n, unwanted=copied)
    indices = jnp.where(copied, owners(ends, n), drawn)
    return jnp.where(usable, indices, len(weights))


def usable_weights(log_weights: ArrayLike) -> tuple[Array, Array]:
    """The weights over the largest, and whether they can be drawn from. If not, they are ones."""
    log_weights = lax.stop_gradient(jnp.asarray(log_weights))
    if log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(f"log_weights must have shape (n,) with n ≥ 1; got {log_weights.shape}.")
    log_weights = log_weights.astype(jnp.result_type(log_weights, jnp.float32))
    # XLA's vectorised maximum can pass over a NaN.
    peak = jnp.where(jnp.isnan(log_weights), jnp.inf, log_weights).max()
    usable = jnp.isfinite(peak)
    return jnp.where(usable, jnp.exp(log_weights - peak), 1), usable


def uniform_indices(key: Array, count: int, n: int) -> Array:
    """Independent indices below ``count``, whose chances are equal to within 2⁻⁴⁸."""
    if jnp.result_type(float) == np.float64:
        return jnp.minimum((uniform(key, (n,)) * count).astype(jnp.int32), count - 1)
    # One word modulo 1e7 is uneven by 0.2%, so 16 more bits are appended, one at a time.
    word, more = jax.random.bits(key, (2, n), jnp.uint32)
    remainder: Array = word % count
    for place in range(16):
        remainder = 2 * remainder + ((more >> place) & 1)
        remainder = jnp.where(remainder < count, remainder, remainder - count)
    return remainder.astype(jnp.int32)


def _independent(key: Array, weights: Array, n: int, unwanted: ArrayLike = False) -> Array:
    length = len(weights)
    # A point before the first cell needs no search.
    cell = jnp.where(unwanted, -1, uniform_indices(fold_in(key, 0), length, n))
    points = Positions(cell, uniform(fold_in(key, 1), (n,)))
    return locate(cumulative(weights, length), length, points)
