"""Mixture densities by logsumexp, in blocks, so that memory never holds draws × components."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._device import device
from ais_jax.kernels.cpu import for_each, log
from ais_jax.kernels.weights import finite_or_zero

T = TypeVar("T")


def mixture_log_prob(log_probs: ArrayLike, log_weights: ArrayLike | None = None) -> Array:
    """``log Σ_k α_k q_k``, from the components' log-densities along the first axis.

    Args:
        log_probs: Shape ``(K, ...)``.
        log_weights: ``log α``, of shape ``(K,)`` and taken as given. The default is 1/K each.
    """
    log_probs = jnp.asarray(log_probs)
    count = len(log_probs)
    if log_weights is None:
        log_weights = jnp.full(count, -jnp.log(count), log_probs.dtype)
    if jnp.shape(log_weights) != (count,):
        raise ValueError(
            f"log_weights must have shape ({count},), one for each row of log_probs; "
            f"got {jnp.shape(log_weights)}."
        )
    terms = log_probs + jnp.reshape(log_weights, (count,) + (1,) * (log_probs.ndim - 1))
    peak = terms.max(axis=0)
    total = jnp.exp(terms - finite_or_zero(peak)).sum(axis=0)
    # The total carries a NaN, since XLA's vectorised maximum can pass over one.
    return lax.stop_gradient(peak) + log(jnp.where(total == 0, 1, total))


def log_responsibilities(log_probs: Array, log_weights: Array) -> Array:
    """``log(α_k q_k / Σ_j α_j q_j)``, of shape ``(K, n)``; −∞ where no component has density."""
    total = mixture_log_prob(log_probs, log_weights)
    return log_probs + log_weights[:, None] - jnp.where(total == -jnp.inf, 0, total)


def by_blocks_of_draws(
    compute: Callable[[Array, Array], T], num_components: int, points: Array, terms: Array
) -> T:
    """``compute`` on blocks of columns and their terms, stacked. Padding has terms of 0."""
    count = -(-len(terms) // max(128, 8 * device().block // num_components))
    padding = -len(terms) % count
    points = jnp.pad(points, ((0, 0), (0, padding)), mode="edge").reshape(len(points), count, -1)
    blocks = points.swapaxes(0, 1), jnp.pad(terms, (0, padding)).reshape(count, -1)
    stacked: T = lax.map(lambda block: compute(*block), blocks)
    return stacked


def blocked_mixture_log_prob(
    log_prob: Callable[[Any], Array], components: Any, log_weights: Array, num_points: int
) -> Array:
    """:func:`mixture_log_prob` over stacked components, a block of them at a time."""

    def of_block(block: tuple[Any, Array]) -> Array:
        return mixture_log_prob(for_each(log_prob, block[0], len(block[1]), num_points), block[1])

    count, size = len(log_weights), max(16, device().block // max(num_points, 1))
    if count <= size:
        return of_block((components, log_weights))
    padding = -count % size

    def in_blocks(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[:padding]]).reshape(-1, size, *leaf.shape[1:])

    weights = jnp.pad(log_weights, (0, padding), constant_values=-jnp.inf).reshape(-1, size)

    def add(total: Array, block: tuple[Any, Array]) -> tuple[Array, None]:
        both = jnp.stack([total, of_block(block)])
        return mixture_log_prob(both, jnp.zeros(2, total.dtype)), None

    nothing = jnp.full(num_points, -jnp.inf, log_weights.dtype)
    return lax.scan(add, nothing, (jax.tree.map(in_blocks, components), weights))[0]
