"""A run's own early draws, as evidence against its final proposal.

A proposal that has left a mode or a region for good gives even weights and a small error bar, so
only the draws from before it left can show that the answer is wrong.
"""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree, select
from ais_jax.adaptation.base import Adaptation
from ais_jax.engine.ledger import Draws, log_terms
from ais_jax.engine.method import Setup
from ais_jax.estimation.sums import Average
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.cpu import seldom
from ais_jax.kernels.weights import log_sum
from ais_jax.proposals.base import log_prob_columns

# A draw beside a mode is far lighter than the settled draws, and must not give way to them.
_TO_REPLACE = 300
# A place is abandoned if one final draw there would weigh as much as this many others,
_LEAST_RATIO, _SHARE_OF_DRAWS = 1000, 0.1
# and it matters from this share of the mass on. Heavy tails put less than that in such places.
_LEAST_MASS = 1e-4

_ELITE_SHARE, _LEAST_ELITE = 0.03, 5
# A proposal that has followed an elite draw favours it above all but this share of its stage.
_FAVOURED_SHARE = 0.25
# The evidence is a fall of the density by some factor, at some number and share of the elite. A
# family that widens as it moves falls only a little, and then more draws must show it.
_STEEP_FALL, _MILD_FALL = (300, 2, 0.05), (2, 4, 0.2)


class Abandoned(Pytree):
    """What the early draws found in places that the final proposal has left.

    Attributes:
        mass: The mass that they found there, over that of the settled stages.
        point: The heaviest of those draws.
        elite: The share of the first draws of highest score that lie there; 0 if too few do.
    """

    mass: Array
    point: Array
    elite: Array

    def findings(self, tolerance: Array | float) -> list[Finding]:
        """Signs of a mode or a region that the estimates lack. They may lack this share of mass."""
        lost_region = Finding(
            self.elite > 0,
            "The final proposal has abandoned {share:.0%} of the first draws of highest score. The "
            "event probably has another region, which the estimate lacks. Use ais_jax.probability.",
            share=self.elite,
        )
        lost_mode = Finding(
            self.mass > jnp.maximum(tolerance, _LEAST_MASS),
            "Earlier draws found mass that the final proposal has abandoned, as at {point}. The "
            "estimates probably lack a mode or a tail. Start there too, with a mixture.",
            point=self.point,
        )
        return [lost_region, lost_mode.unless(lost_region.raised)]


class EarlyDraws(Pytree):
    """One batch's worth of draws, each of which stays until a far heavier one takes its column.

    Attributes:
        kept: Their ``log_weights`` include the integrand's size if the run is judged by that.
        first: The first batch, if the method has a score.
    """

    kept: Draws
    first: Draws | None

    @classmethod
    def start(cls, like: Draws, point: Array) -> Self:
        """Before any draw. ``like`` has the shapes of a batch, and ``point`` is a valid draw."""
        blank = like.blank(len(like.live), point)
        return cls(_weighted(blank, blank.log_weights), _scored(blank))

    def including(self, setup: Setup, batch: Array, new: Draws) -> Self:
        """With one more batch."""
        new = lax.stop_gradient(new)
        log_weights = log_terms(new)[int(setup.by_integrand)]
        is_heavier = log_weights > self.kept.log_weights + math.log(_TO_REPLACE)
        replace = functools.partial(select, is_heavier, _weighted(new, log_weights))
        return type(self)(
            seldom(is_heavier.any(), replace, self.kept),
            select(batch == 0, _scored(new), self.first),
        )

    def abandoned_by(self, proposal: Any, rule: Adaptation, settled: Average) -> Abandoned:
        """Weigh the draws against the final proposal. ``settled`` has the settled weights."""
        proposal, settled, kept = *lax.stop_gradient((proposal, settled)), self.kept
        log_mean = settled.log_scale[0] + jnp.log(settled.absolute[0] / settled.count)
        limit = jnp.log(jnp.maximum(_SHARE_OF_DRAWS * settled.count, _LEAST_RATIO))
        is_left = _log_weights_under(proposal, kept) > log_mean + limit
        log_weights = jnp.where(is_left, kept.log_weights, -jnp.inf)
        mass = jnp.exp(log_sum(log_weights) - log_mean) / len(log_weights)
        elite = jnp.zeros_like(mass)
        # Only a score that rises towards an event makes its highest draws a sign of that event.
        if self.first and (rises := rule.event_of(jnp.full(1, jnp.inf, mass.dtype))) is not None:
            elite = jnp.where(jnp.all(rises), _abandoned_elite(proposal, self.first), elite)
        point = kept.points[:, log_weights.argmax()].astype(mass.dtype)
        return Abandoned(jnp.where(mass > 0, mass, 0), point, elite)


def _weighted(draws: Draws, log_weights: Array) -> Draws:
    unwanted = dict.fromkeys(("live", "log_aim", "values", "scores", "labels"))
    return draws.replace(log_weights=log_weights, **unwanted)


def _scored(draws: Draws) -> Draws | None:
    if draws.scores is None:
        return None
    scores = draws.scores.astype(draws.log_weights.dtype)
    return _weighted(draws, draws.log_weights).replace(scores=scores)


def _log_weights_under(proposal: Any, draws: Draws) -> Array:
    log_proposal = log_prob_columns(proposal, draws.points).astype(draws.log_weights.dtype)
    log_weights: Array = draws.log_weights + draws.log_proposal - log_proposal
    return jnp.where(draws.log_weights > -jnp.inf, log_weights, -jnp.inf)


def _abandoned_elite(proposal: Any, first: Draws) -> Array:
    """The share of the first batch's best draws that the proposal has not followed.

    It has left them all behind on its way to the event. But it favours those that lay on that way
    over the rest of their batch, and treats those of another region like any other draw.
    """
    inside, dtype = first.log_weights > -jnp.inf, first.log_weights.dtype
    count = inside.sum(dtype=dtype)
    log_falls = _log_weights_under(proposal, first) - log_sum(first.log_weights) + jnp.log(count)
    ranked = jnp.where(inside, jnp.stack([-first.scores, log_falls]), jnp.inf)
    sizes = jnp.stack([jnp.maximum(_ELITE_SHARE * count, _LEAST_ELITE), _FAVOURED_SHARE * count])
    places = jnp.minimum(sizes, count / 2).astype(jnp.int32)
    level, favoured = jnp.sort(ranked)[np.arange(2), places]
    is_elite = ranked[0] < level
    is_left = is_elite & (log_falls > favoured)
    size = jnp.maximum(is_elite.sum(dtype=dtype), 1)

    def share_at(fall: float, least: int, least_share: float) -> Array:
        number = jnp.sum(is_left & (log_falls > math.log(fall)), dtype=dtype)
        return jnp.where(number >= jnp.maximum(least, least_share * size), number / size, 0)

    return jnp.maximum(share_at(*_STEEP_FALL), share_at(*_MILD_FALL))
