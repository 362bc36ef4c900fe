"""The guard's decisions: whether pooled stages are forgotten, teach, wait or are passed over.

A low effective sample size has two causes. A proposal that is far from the mass needs tempering to
get there, and finds more mass at every stage. One that spans several modes stays inefficient, but
its stages agree. Tempering pulls it towards the modes that it already favours until the others are
lost, so its stages are pooled, untempered, instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ais_jax.engine.ledger import Draws
from ais_jax.kernels.cpu import sums
from ais_jax.proposals.mixture import Mixture

# Draws that find this many times the pool's mass show that the proposal was still travelling.
_RISE = 10.0
# Draws that find less than the pool, by this many standard errors, may have lost a mode.
_FALL = 2.0
# The most rounds that a pool may need to fill, if the proposal is to wait for it.
_PATIENCE = 10
# Spent draws that are still needed count for at most this many times the least effective size.
_MEMORY = 2


class Quality(NamedTuple):
    """Untempered draws: the log of their mean weight, one over their ESS, and their number."""

    log_z: Array
    concentration: Array
    size: Array


class Ruling(NamedTuple):
    """Whether the newest draws teach alone, tempered; and whether the proposal stays as it is."""

    tempers: Array
    waits: Array


def least_ess(block: Draws) -> Array:
    """The effective sample size that is enough to learn from, whatever earlier stages found.

    It is at most half the draws inside the support, since tempering cannot revive the others.
    """
    dtype = block.log_aim.dtype
    count, inside = sums(jnp.asarray(block.live, dtype), (block.log_aim > -jnp.inf).astype(dtype))
    return jnp.minimum(jnp.maximum(count / 10, 2 * len(block.points)), inside / 2)


def restarts(
    older: Quality, newest: Quality, both: Quality, least: Array, dim: int, spent: Any
) -> Array:
    """Whether the older draws are forgotten. ``spent`` ones stay only while they are needed."""
    ratio = jnp.exp(newest.log_z - older.log_z)
    error = jnp.sqrt(older.concentration + ratio**2 * newest.concentration)
    has_risen, has_fallen = ratio > _RISE, ratio < 1 - _FALL * error
    # With far more parameters than effective draws, only tempered stages make progress.
    is_hopeless = dim * (dim + 3) > 4 * jnp.maximum(least, newest.size / 10)
    suffices = (is_hopeless | (newest.concentration * least <= 1)) & ~has_fallen
    is_short = jnp.maximum(older.concentration, both.concentration) * least > 1
    is_stale = is_short | spent
    # Many poor stages would slow the learning of a proposal that has become efficient.
    cost = older.concentration * older.size
    is_thin = (cost * least > newest.size) & (cost > 2 * newest.concentration * newest.size)
    is_outdone: Array = (is_stale & has_risen) | ((is_stale | is_thin) & suffices)
    return (older.concentration == 0) | is_outdone


def share_kept(older: Quality, least: Array, spent: Array) -> Array:
    """How much the older draws count. A method that learns from its last stage lets them fade."""
    share = jnp.minimum(_MEMORY * least * older.concentration, 1)
    return jnp.where(spent & (share > 0), share, 1)


def rule_on(proposal: Any, ess: Array, newest: Draws, rounds: Any, can_wait: bool) -> Ruling:
    """What becomes of a pool that holds this many rounds' worth of draws."""
    least, dim = least_ess(newest), len(newest.points)
    # Once stages agree, two effective draws for each entry of a mean or a covariance will do.
    enough = dim * (dim + 3) * (sum(proposal.sizes) if isinstance(proposal, Mixture) else 1)
    needed = jnp.where(rounds > 1, jnp.minimum(least, float(enough)), least)
    fills = (rounds > 1) & (ess >= 2) & (ess * _PATIENCE >= needed * rounds) & can_wait
    return Ruling((ess < needed) & ~fills, (ess < needed) & fills)
