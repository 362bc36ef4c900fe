"""Means and scatter matrices in one pass, over blocks of draws that stay in a CPU's cache."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax._device import device
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, finite_or_zero
from ais_jax.toolkit._terms import Units, as_rows, products, relative_weights, rescale

T = TypeVar("T")

_LARGEST_BLOCK = 10_000


class BlockMoments(NamedTuple):
    """The mean of r rows and the sum of the products of their deviations, in their units."""

    mean: Array
    scatter: Array
    units: Units


def moments(make_rows: Callable[..., tuple[Array, Units]], *arrays: Any) -> BlockMoments:
    """The moments of the rescaled rows that ``make_rows`` gives for any block of the draws."""

    def of_block(*blocks: Any) -> tuple[BlockMoments, Array]:
        rows, units = make_rows(*blocks)
        mean, count = rows.mean(axis=1), jnp.asarray(rows.shape[1], rows.dtype)
        return BlockMoments(mean, products(rows - mean[:, None]), units), count

    def merge(parts: tuple[BlockMoments, Array]) -> BlockMoments:
        (means, scatters, units), counts = parts
        factors, common = _common_units(units)
        mean = matmul(counts / counts.sum(), factors * means)
        shifts = factors * means - mean
        between = matmul(shifts.T * counts[None], shifts)
        return BlockMoments(mean, _total_scatter(factors, scatters) + between, common)

    result, _ = _in_blocks(of_block, lambda parts: (merge(parts), parts[1].sum()), *arrays)
    return result


class _Ratio(NamedTuple):
    """Sums over draws, where e is ``(f − mean)·w`` and w is relative to ``exp(units.offset)``."""

    mean: Array
    sum_ee: Array
    sum_ew: Array
    sum_ww: Array
    sum_w: Array
    units: Units


def ratio_moments(values: Array, log_weights: Array) -> tuple[BlockMoments, Array]:
    """``μ = Σw̄f`` with the scatter of ``w̄(f − μ)``, and the effective sample size."""
    sums = _in_blocks(_ratio_of_block, _merge_ratios, values, log_weights)
    units = sums.units._replace(offset=jnp.zeros_like(sums.mean))
    scatter = divide(sums.sum_ee, sums.sum_w**2)
    return BlockMoments(sums.mean, scatter, units), divide(sums.sum_w**2, sums.sum_ww)


def _ratio_of_block(values: Array, log_weights: Array) -> _Ratio:
    peak = lax.stop_gradient(log_weights).max()
    weights = relative_weights(log_weights, finite_or_zero(peak))
    terms, units = rescale(as_rows(values, log_weights) * weights[None])
    mean = divide(terms.sum(axis=1), weights.sum())
    errors = terms - mean[:, None] * weights[None]
    units = units._replace(offset=jnp.full_like(mean, peak))
    cross = matmul(errors, weights)
    return _Ratio(mean, products(errors), cross, matmul(weights, weights), weights.sum(), units)


def _merge_ratios(parts: _Ratio) -> _Ratio:
    peaks = parts.units.offset[:, 0]
    shrink = jnp.exp(peaks - finite_or_zero(peaks.max()))
    sizes = parts.units.size * shrink[:, None]
    factors = divide(sizes, sizes.max(axis=0, keepdims=True))
    total = matmul(shrink, parts.sum_w)
    mean = divide(matmul(parts.sum_w, factors * parts.mean), total)
    # About the common mean, a block's errors are factor·e + shift·w.
    shifts = factors * parts.mean - shrink[:, None] * mean[None]
    cross, moved = factors * parts.sum_ew, shifts * parts.sum_ww[:, None]
    between = matmul(shifts.T, cross + moved) + matmul(cross.T, shifts)
    return _Ratio(
        mean,
        _total_scatter(factors, parts.sum_ee) + between,
        matmul(shrink, cross + moved),
        matmul(shrink**2, parts.sum_ww),
        total,
        Units(sizes.max(axis=0), parts.units.offset.max(axis=0)),
    )


def _common_units(units: Units) -> tuple[Array, Units]:
    """The factors that take each block to the units of all, and those units."""
    offsets = jnp.where(units.size > 0, units.offset, -jnp.inf)
    offset = finite_or_zero(offsets.max(axis=0))
    sizes = units.size * jnp.exp(offsets - offset[None])
    return divide(sizes, sizes.max(axis=0, keepdims=True)), Units(sizes.max(axis=0), offset)


def _total_scatter(factors: Array, scatters: Array) -> Array:
    return jnp.sum(factors[:, :, None] * scatters * factors[:, None, :], axis=0)


def _in_blocks(summarize: Callable[..., T], merge: Callable[[T], T], *arrays: Any) -> T:
    """``summarize(*arrays)``. Whole arrays of terms cost a CPU more to allocate than to compute."""
    count = len(arrays[0])
    if count <= 2 * _LARGEST_BLOCK or not device().is_cpu:
        return summarize(*arrays)
    # A size that divides the count spares compiling a last, shorter block.
    sizes = range(_LARGEST_BLOCK, _LARGEST_BLOCK // 2, -1)
    size = next((size for size in sizes if count % size == 0), _LARGEST_BLOCK)

    def of_block(start: Array | int, length: int = size) -> T:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length), arrays)
        return summarize(*block)

    parts = lax.map(of_block, size * jnp.arange(count // size))
    if rest := count % size:
        last = of_block(count - rest, rest)
        parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), parts, last)
    return merge(parts)
