"""The census of the failure regions: how many independent starts have reached each.

Climbers are too few to count on alone, and they start where nothing is known. The scouts are many
and independent, and one that only a single region explains would have led a climber there.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ais_jax._compiling import compiled
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import normalize
from ais_jax.solvers.census import Census
from ais_jax.solvers.rare_event.budget import STEPS
from ais_jax.solvers.rare_event.survey import island_width

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.fit import RegionFit
    from ais_jax.solvers.rare_event.search import Centres, Search

_RECENT_WAVES = 2
# Two components are in one region if one has this share of the other's density at its centre.
_OVERLAP = 0.003
# A component is faint below this share of the probability.
_FAINT = 0.005
# If the shell has this share of the probability, the event lies all around and is one region.
SURROUNDING_SHARE = 0.3
_LEAST_EFFICIENCY = 0.06


def of_search(search: "Search") -> Census:
    """Before learning, when a region is known only by the centres in it."""
    centres = search.centres
    in_use = centres.visits > 0
    labels = _linked(_are_neighbours(centres, len(in_use)) | search.scouts.surround, in_use)
    log_shares = jnp.where(in_use, log_ndtr(-jnp.linalg.norm(centres.places, axis=1)), -jnp.inf)
    return _census(search, labels, 0, normalize(log_shares), search.num_evaluations)


@compiled(once=True)
def of_fit(search: "Search", fit: "RegionFit") -> Census:
    """After learning, which joins the centres along a curved edge and finds islands."""
    proposal, shares = fit.proposal, normalize(fit.log_masses)
    evenly = proposal.replace(shares=jnp.ones_like(shares))
    log_densities = evenly.log_parts(proposal.locs.T)[:-1]
    slots = len(proposal.locs)
    log_ratios = jnp.where(np.eye(slots), -jnp.inf, log_densities - jnp.diagonal(log_densities))
    # A faint component joins its closest neighbour alone, or it would bridge two regions.
    is_faint = shares[:-1] < _FAINT
    log_ratios = jnp.where(is_faint[:, None], -jnp.inf, log_ratios)
    is_near = log_ratios > float(np.log(_OVERLAP))
    is_near &= ~is_faint | (log_ratios == log_ratios.max(axis=0))
    was_climbed = np.arange(slots) < search.centres.count
    is_near |= (shares[-1] > SURROUNDING_SHARE) & was_climbed & was_climbed[:, None]
    # A mixture that has missed regions stretches over those that it has, and joins them falsely.
    is_near &= fit.efficiency > _LEAST_EFFICIENCY
    # A young component is far wider than its island, so only distance tells two islands apart.
    is_near &= was_climbed[:, None] | (_gaps(proposal.locs) < island_width(proposal.dim) ** 2)
    is_near |= _are_neighbours(search.centres, slots)
    labels = _linked(is_near, jnp.arange(slots) < proposal.count)
    return _census(search, labels, fit.strays.visits, shares[:-1], fit.num_evaluations)


def _census(
    search: "Search", labels: Array, hits: Array | float, shares: Array, spent: Array
) -> Census:
    """From each component's region, the draws that hit its island, and its share."""
    scouts, centres, slots = search.scouts, search.centres, len(labels)
    climbers, regions = centres.visits[:slots], np.arange(slots)[:, None]
    places, in_use = centres.places[:slots], (climbers > 0)[:, None]

    def sole_region(explains: Array) -> Array:
        first = jnp.where(explains & in_use, labels[:, None], slots).min(axis=0)
        last = jnp.where(explains & in_use, labels[:, None], -1).max(axis=0)
        return jnp.where(first == last, first, -1)

    def by_region(values: Array | float) -> Array:
        return jnp.sum(jnp.where(labels == regions, values, 0), axis=1)

    beyond = jnp.where(in_use, scouts.beyond(places), -jnp.inf)
    usual = scouts.usual(beyond.max(axis=0))
    reached = jnp.maximum(
        jnp.where(scouts.fails, sole_region(scouts.explained_by(places)), -1),
        jnp.where(scouts.are_high, sole_region(beyond >= usual), -1),
    )
    # Some of those scouts were the climbers' starts, and must not count twice.
    counts = jnp.maximum(jnp.sum(reached == regions, axis=1), by_region(climbers))

    # Scouts that no climber has followed up lead to new regions as often as the latest did.
    is_recent = centres.waves[:slots] >= search.step // STEPS - _RECENT_WAVES
    news = jnp.sum((is_recent & (counts > 0))[1:])
    is_surprising = scouts.are_high & (beyond.max(axis=0) < usual) & (search.explained < 2)
    is_left = is_surprising | scouts.fails & (search.explained == 0)
    unseen = np.arange(len(is_left)) < is_left.sum() * news // (_RECENT_WAVES * search.plan.abreast)
    counts, shares = counts + by_region(hits), jnp.pad(by_region(shares), (0, len(unseen)))
    return Census.of(jnp.append(counts, unseen), shares, spent)


def _are_neighbours(centres: "Centres", slots: int) -> Array:
    """For each pair of the first centres, whether the search takes them to be in one region."""
    places, in_use = centres.places[:slots], centres.visits[:slots] > 0
    return (_gaps(places) <= centres.reach(places)[:, 1]) & in_use & in_use[:, None]


def _gaps(places: Array) -> Array:
    """The squared distances between rows."""
    squares = jnp.sum(places**2, axis=1)
    return squares + squares[:, None] - 2 * matmul(places, places.T)


def _linked(is_near: Array, in_use: Array) -> Array:
    """For each component, the first that a chain of neighbours joins it to."""
    slots = len(in_use)
    is_near = (is_near | is_near.T) & in_use & in_use[:, None] | np.eye(slots, dtype=bool)

    def spread(_: Array, labels: Array) -> Array:
        labels = jnp.where(is_near, labels, slots).min(axis=1)
        return labels[labels]

    own = jnp.arange(slots, dtype=jnp.int32)
    labels: Array = lax.fori_loop(0, 2 * slots.bit_length(), spread, own)
    return labels
