"""Whether a learnt mixture has left out design points that the descents have found."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.kernels.weights import log_sum
from ais_jax.solvers.rare_event import counting
from ais_jax.solvers.rare_event.design_points import outweighs
from ais_jax.solvers.rare_event.fit import RegionFit

# One less the cosine at which a component no longer stands for a design point of this share.
_APART, _NOTABLE_SHARE = 0.3, 0.01
MANY_POINTS = 6
# So many of those are checked, at so many points each, for a weight of this many times the mean.
_MOST_CHECKED, _AROUND, _LARGEST_WEIGHT = 16, 15, 500


def means_of(fit: RegionFit) -> np.ndarray:
    """The components' means, the heaviest first."""
    locs, shares, count = jax.device_get(
        (fit.proposal.locs, fit.proposal.shares, fit.proposal.count)
    )
    return np.asarray(locs[np.argsort(-shares[:count])])


def lacks(fit: RegionFit, places: np.ndarray) -> bool:
    """Whether a design point that matters lies where the learnt mixture hardly reaches."""
    if np.asarray(fit.proposal.shares)[-1] > counting.SURROUNDING_SHARE:
        return False
    angles = scipy.spatial.distance.cdist(places, means_of(fit), "cosine")
    is_apart = angles.min(axis=1, initial=2) > _APART
    if not outweighs(places, is_apart, _NOTABLE_SHARE):
        return False
    chosen = np.flatnonzero(is_apart)[:_MOST_CHECKED]
    noise = np.random.default_rng(0).normal(size=(_MOST_CHECKED, _AROUND, places.shape[1]))
    centres = np.resize(places[chosen], noise[:, :1].shape)
    # Points of its tangent plane are typical of a region, as the design point itself is not.
    points = noise + centres * (
        1 - np.sum(noise * centres, -1, keepdims=True) / np.sum(centres**2, -1, keepdims=True)
    )
    is_apart[chosen] = np.asarray(_is_hardly_reached(fit, points.astype(fit.normals.dtype)))[
        : len(chosen)
    ]
    return outweighs(places, is_apart, _NOTABLE_SHARE)


@compiled(once=True)
def _is_hardly_reached(fit: RegionFit, points: Any) -> Array:
    """For each block of rows about a design point, whether its typical weight is too large."""
    columns = points.reshape(-1, points.shape[-1]).T
    log_weights = fit.proposal.log_weights(fit.proposal.log_parts(columns)).reshape(len(points), -1)
    return jnp.median(log_weights, axis=1) > log_sum(fit.log_masses) + np.log(_LARGEST_WEIGHT)


def shares_components(fit: RegionFit, places: np.ndarray) -> bool:
    """Whether there are many design points, and some have no component of their own."""
    if len(places) < MANY_POINTS:
        return False
    owners = scipy.spatial.distance.cdist(means_of(fit), places).argmin(axis=1)
    return len(set(owners)) < len(places)
