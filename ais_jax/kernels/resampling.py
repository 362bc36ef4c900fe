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

from ais_jax.kernels.cpu import log, log1p
from ais_jax.kernels.cumulative import (
    Positions,
    cumulative,
    gather,
    locate,
    locate_sorted,
    owners,
    running_max,
    running_sum,
)
from ais_jax.kernels.noise import fold_in, uniform
from ais_jax.kernels.weights import finite_or_zero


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


def sorted_multinomial(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """Independent draws in rising order, without a sort (Devroye, 1986, chapter 5).

    The first ``n`` arrivals of a Poisson process, divided by the next, are sorted uniforms.
    """
    weights, usable = usable_weights(log_weights)
    length = len(weights)
    cell, offset = cumulative(-log(uniform(key, (n + 1,))), length)
    indices = locate_sorted(cumulative(weights, length), length, Positions(cell[:n], offset[:n]))
    return jnp.where(usable, indices, length)


def build_tree(log_weights: Array) -> Array:
    """A binary tree of log-sums. Node ``j`` is the sum of nodes ``2j`` and ``2j + 1``.

    Node 1 is the root, and the second half of the array holds the weights.
    """
    count = len(log_weights)
    levels = [log_weights]
    while len(levels[-1]) > 1:
        pairs = _widen(levels[-1], len(levels[-1]) + len(levels[-1]) % 2).reshape(-1, 2)
        levels.append(lax.optimization_barrier(_log_add(pairs[:, 0], pairs[:, 1])))
    above = [_widen(level, 1 << depth) for depth, level in enumerate(levels[:0:-1])]
    unused = jnp.full(1, -np.inf, log_weights.dtype)
    return jnp.concatenate([unused, *above, _widen(log_weights, 1 << (count - 1).bit_length())])


def update_tree(nodes: Array, indices: Array, log_weights: Array) -> Array:
    """Set some weights. Their ancestors are summed afresh, so rounding never builds up."""
    leaves = indices + len(nodes) // 2

    def mend(height: Array, nodes: Array) -> Array:
        parents = leaves >> (height + 1)
        sums = _log_add(gather(nodes, 2 * parents), gather(nodes, 2 * parents + 1))
        return nodes.at[parents].set(sums)

    mended: Array = lax.fori_loop(0, _depth(nodes), mend, nodes.at[leaves].set(log_weights))
    return mended


def sample_tree(key: Array, nodes: Array, count: int, n: int) -> Array:
    """Walk down from the root, with fresh noise at each level so that its bits never run out."""

    def descend(level: Array, at: Array) -> Array:
        left = gather(nodes, 2 * at) - gather(nodes, 2 * at + 1)
        right = uniform(fold_in(key, level), (n,)) >= jax.nn.sigmoid(left)
        return 2 * at + (right & (at > 0))

    # With nothing to pick, the walk starts and stays at node 0. Reading the root afterwards would
    # make XLA copy the whole tree in a loop that also updates it.
    start = jnp.full(n, jnp.isfinite(nodes[1]), jnp.int32)
    leaves = lax.fori_loop(0, _depth(nodes), descend, start)
    return jnp.where(leaves > 0, leaves - len(nodes) // 2, count)


def _depth(nodes: Array) -> int:
    return len(nodes).bit_length() - 2


def _widen(level: Array, size: int) -> Array:
    return jnp.pad(level, (0, size - len(level)), constant_values=-np.inf)


def _log_add(a: Array, b: Array) -> Array:
    high = jnp.maximum(a, b)
    return high + log1p(jnp.exp(jnp.minimum(a, b) - finite_or_zero(high)))


def build_alias(log_weights: ArrayLike) -> tuple[Array, Array]:
    """Walker's (1974) table: the chance that each cell keeps its own index, and its alias.

    It is built without a loop over the weights, by laying the deficits of the light cells beside
    the surpluses of the heavy ones (compare Hübschle-Schneider and Sanders, 2019). A light cell is
    filled by the heavy one beside its end. What that overdraws comes from the heavy one before.
    """
    weights, usable = usable_weights(log_weights)
    count, index = len(weights), lax.iota(jnp.int32, len(weights))
    height = weights * (count / weights.sum())
    deficit, surplus, heavy = jnp.maximum(1 - height, 0), jnp.maximum(height - 1, 0), height >= 1
    uneven = deficit.any() & surplus.any()
    needs = cumulative(jnp.where(uneven, deficit, 1), count)
    offers = cumulative(jnp.where(uneven, surplus, 1), count)
    donor = locate_sorted(offers, count, needs)

    first_filled = _shifted(owners(donor, count), 0)
    cells = _shifted(offers.cell, -1) - gather(_shifted(needs.cell, -1), first_filled)
    offsets = _shifted(offers.offset, 1) - gather(_shifted(needs.offset, 1), first_filled)
    overdrawn = jnp.where(index <= donor[-1], (cells + offsets) * (deficit.sum() / count), 0)
    previous = _shifted(running_max(jnp.where(heavy, index + 1, 0)), 0) - 1

    keep = jnp.where(heavy, jnp.clip(1 - overdrawn, 0, 1).astype(height.dtype), height)
    alias = jnp.where(heavy, jnp.where(previous < 0, index, previous), donor)
    return jnp.where(usable, keep, 0), jnp.where(usable, alias, count)


def sample_alias(key: Array, keep: Array, alias: Array, n: int) -> Array:
    """Pick a cell, then its own index or its alias."""
    cell = uniform_indices(fold_in(key, 0), len(keep), n)
    return jnp.where(uniform(fold_in(key, 1), (n,)) < gather(keep, cell), cell, gather(alias, cell))


def _shifted(values: Array, first: int) -> Array:
    return jnp.pad(values[:-1], (1, 0), constant_values=first)
