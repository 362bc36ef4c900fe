"""Draw indices in proportion to weights.

Everything here takes unnormalised log-weights of shape ``(N,)``, with −∞ for a weight of zero,
and returns ``n`` indices of type int32. A weight of zero is never picked.

NaN, +∞ and weights that are all zero raise ``ValueError``. Compiled code cannot raise, so there
every index is ``N``, which ``jnp.take(draws, indices, axis=0)`` turns into NaN.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._inputs import as_count, as_key, as_reals, require
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.kernels import resampling
from ais_jax.kernels.weights import finite_or_zero
from ais_jax.toolkit._arrays import as_log_weights

__all__ = [
    "AliasTable",
    "SumTree",
    "multinomial",
    "residual",
    "sorted_multinomial",
    "stratified",
    "systematic",
]

Scheme = Callable[[Array, Array, int], Array]


def multinomial(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """Independent draws, in O(N + n). Any part of the result is a sample too."""
    return _resample(resampling.multinomial, key, log_weights, n)


def sorted_multinomial(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """Independent draws in rising order, from a Poisson process (Devroye, 1986), in O(N + n)."""
    return _resample(resampling.sorted_multinomial, key, log_weights, n)


def systematic(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """The quantiles ``(j + u) / n`` for one uniform ``u`` (Kitagawa, 1996), in rising order.

    Each index appears its expected number of times, rounded up or down.
    """
    return _resample(resampling.systematic, key, log_weights, n)


def stratified(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """The quantiles ``(j + u_j) / n`` for independent ``u_j`` (Kitagawa, 1996), in rising order."""
    return _resample(resampling.stratified, key, log_weights, n)


def residual(key: Array, log_weights: ArrayLike, n: int) -> Array:
    """``⌊n w̄ᵢ⌋`` copies of each index, then independent draws (Liu and Chen, 1998)."""
    return _resample(resampling.residual, key, log_weights, n)


def _resample(scheme: Scheme, key: Any, log_weights: Any, n: Any) -> Array:
    checked = as_key(key), as_log_weights(log_weights, to_draw_from=True), as_count(n, "n")
    indices: Array = _apply(scheme, *checked)
    return indices


@compiled(static=(0, 3))
def _apply(scheme: Scheme, key: Array, log_weights: Array, n: int) -> Array:
    return scheme(key, log_weights, n)


class AliasTable(Pytree):
    """Walker's (1974) alias method, for fixed weights: O(N) to build and O(1) a draw."""

    _keep: Array
    _alias: Array

    def __init__(self, log_weights: ArrayLike) -> None:
        self._keep, self._alias = _build_alias(as_log_weights(log_weights, to_draw_from=True))

    def sample(self, key: Array, n: int) -> Array:
        """``n`` independent indices."""
        indices: Array = _sample_alias(as_key(key), self._keep, self._alias, as_count(n, "n"))
        return indices


class SumTree(Pytree):
    """A binary tree of sums, for weights that change (Wong and Easton, 1980).

    It takes O(N) to build, and O(log N) for a draw or an update. Its weights may all be zero
    until it is sampled.
    """

    _nodes: Array
    # The nodes are relative to this, so that a large common offset costs no digits.
    _offset: Array
    _count: int = static()

    def __init__(self, log_weights: ArrayLike) -> None:
        log_weights = as_log_weights(log_weights)
        self._nodes, self._offset = _build_tree(log_weights)
        self._count = len(log_weights)

    @property
    def log_total(self) -> Array:
        """The log of the sum of the weights."""
        return self._nodes[..., 1] + self._offset

    def sample(self, key: Array, n: int) -> Array:
        """``n`` independent indices."""
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                as_log_weights(self._nodes[1:2], to_draw_from=True)
        indices: Array = _sample_tree(as_key(key), self._nodes, self._count, as_count(n, "n"))
        return indices

    def update(self, indices: ArrayLike, log_weights: ArrayLike) -> Self:
        """A tree with new log-weights at one index, or at several distinct ones.

        In a compiled loop the update is made in place. Elsewhere JAX first copies the tree.
        """
        places = _as_indices(indices, self._count)
        values = as_reals(log_weights, "log_weights", self._nodes.dtype)
        if values.shape not in ((), places.shape):
            raise ValueError(
                f"log_weights must be one number or have the shape of indices, {places.shape}; "
                f"got {values.shape}."
            )
        values = require(values, lambda x: x < np.inf, "log_weights must not be NaN or +inf")
        return self.replace(_nodes=_update_tree(self, places, values))


def _as_indices(indices: Any, count: int) -> Any:
    places = jnp.asarray(indices) if is_traced(indices) else np.asarray(indices)
    if places.dtype.kind not in "iu":
        raise TypeError(f"indices must be whole numbers; got {indices!r}.")
    if isinstance(places, np.ndarray):
        if ((places < 0) | (places >= count)).any():
            raise ValueError(f"indices must lie from 0 to {count - 1}; got {places}.")
        if np.unique(places).size < places.size:
            raise ValueError(f"indices must be distinct; got {places}.")
    return places


@compiled()
def _build_tree(log_weights: Array) -> tuple[Array, Array]:
    offset = finite_or_zero(log_weights.max())
    return resampling.build_tree(log_weights - offset), offset


@compiled()
def _update_tree(tree: SumTree, indices: Array, log_weights: Array) -> Array:
    inside = jnp.clip(indices.astype(int), 0, tree._count - 1)
    values = jnp.where(inside == indices, log_weights - tree._offset, jnp.nan)
    return resampling.update_tree(tree._nodes, inside, values)


_build_alias = jax.jit(resampling.build_alias)
_sample_alias = jax.jit(resampling.sample_alias, static_argnums=3)
_sample_tree = jax.jit(resampling.sample_tree, static_argnums=(2, 3))
