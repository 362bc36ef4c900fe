"""Where the draws of a mixture come from: allocation, stratified drawing and defence."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import (
    as_count,
    as_key,
    as_number,
    as_probabilities,
    as_reals,
    float_dtype,
    require,
)
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import as_proposal
from ais_jax.proposals.mixture import Mixture
from ais_jax.proposals.noise import Noise
from ais_jax.toolkit import _arrays

# The fewest draws from which a stratum's variance can be estimated.
_LEAST = 2


def defensive(nominal: Any, proposal: Any, share: Any = 0.1) -> Mixture:
    """The mixture ``share·p + (1 − share)·q``, whose weights are at most ``1/share``.

    This is Hesterberg's (1995) defence against a proposal with light tails. The nominal
    distribution p is component 0.
    """
    components = [as_proposal(nominal, "nominal"), as_proposal(proposal)]
    share = as_number(share, "share", float_dtype(components), as_reals)
    share = require(share, lambda x: (x > 0) & (x < 1), "share must lie between 0 and 1")
    return Mixture(components, jnp.stack([share, 1 - share]))


def allocate(shares: Any, num_draws: int) -> Array:
    """Whole counts in proportion to the shares, by largest remainders, that sum to ``num_draws``.

    A share above zero gets at least two draws, so that its variance can be estimated. Traced
    shares that are not valid get no draws.
    """
    shares = as_probabilities(shares, "shares")
    if shares.ndim != 1:
        raise ValueError(f"shares must be a vector; got shape {shares.shape}.")
    counts: Array = _allocate(shares, as_count(num_draws, "num_draws", _LEAST * len(shares)))
    return counts


@compiled()
def _allocate(shares: Array, num_draws: int) -> Array:
    live = shares > 0
    spare = num_draws - _LEAST * live.sum()
    claims = jnp.maximum(num_draws * shares - _LEAST, 0)
    quotas = spare.astype(shares.dtype) * divide(claims, claims.sum())
    counts = jnp.floor(quotas).astype(int)
    ranks = jnp.argsort(jnp.argsort(jnp.where(live, -(quotas % 1), 1)))
    counts = jnp.where(live, _LEAST + counts + (ranks < spare - counts.sum()), 0)
    # Quotas beyond the precision of the float can leave a few draws over.
    counts = counts.at[jnp.argmax(shares)].add(num_draws - counts.sum())
    return jnp.where(live.any(), counts, 0)


def draw_stratified(key: Array, mixture: Mixture, num_draws: int) -> tuple[Array, Array]:
    """Draws of shape ``(n, d)``, as many from each component as :func:`allocate` gives it.

    Returns:
        The draws, in the order of their components, and each draw's component.
    """
    count = as_count(num_draws, "num_draws", _LEAST * sum(_as_mixture(mixture).sizes))
    result: tuple[Array, Array] = _draw_stratified(as_key(key), mixture, count)
    return result


@compiled(static=2)
def _draw_stratified(key: Array, mixture: Mixture, num_draws: int) -> tuple[Array, Array]:
    ends = jnp.cumsum(_allocate(mixture.weights, num_draws))
    # Without valid weights every label is out of range, which the estimators turn into NaN.
    labels = jnp.searchsorted(ends, jnp.arange(num_draws), side="right")
    return mixture.draw_from(labels, Noise(key, num_draws, float_dtype(mixture))).T, labels


def component_log_probs(mixture: Mixture, draws: Any) -> Array:
    """Every component's log-density at every draw, of shape ``(n, J)``."""
    draws = _arrays.as_draws(draws, "draws", float_dtype(_as_mixture(mixture), draws), (2,))
    if draws.shape[1] != mixture.dim:
        raise ValueError(f"draws must have shape (n, {mixture.dim}); got {draws.shape}.")
    log_probs: Array = _component_log_probs(mixture, draws)
    return log_probs


@compiled()
def _component_log_probs(mixture: Mixture, draws: Array) -> Array:
    return mixture.component_log_probs(draws.T).T


def _as_mixture(mixture: Any) -> Mixture:
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be an ais_jax.Mixture; got {type(mixture).__name__}.")
    return mixture
