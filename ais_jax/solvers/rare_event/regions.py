"""The failure regions: groups of components that share their draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from ais_jax._layout import Layout
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, normalize
from ais_jax.solvers.rare_event.proposal import LayeredMixture

# Two components are joined if this much of the lighter one's probability is the other's too.
_OVERLAP = 0.05
_NEGLIGIBLE = 1e-3
_NEAR = 2.5


class Region(NamedTuple):
    """A part of the event that lies apart from the others.

    Attributes:
        share: Its share of the probability.
        mean: The mean of x in it. It is a dict if the inputs are, as is ``likeliest``.
        likeliest: Its draw nearest to the origin of standard normal space: the design point,
            roughly, if there are few dimensions.
        members: Which of the result's ``draws`` are in it.
    """

    share: Estimate
    mean: Any
    likeliest: Any
    members: np.ndarray

    def _in_form_of(self, layout: Layout) -> "Region":
        mean, likeliest = map(layout.unflatten, (self.mean, self.likeliest))
        return self._replace(mean=mean, likeliest=likeliest)

    def __repr__(self) -> str:
        def text(x: np.ndarray) -> str:
            return np.array2string(x, precision=3, threshold=8, separator=", ")

        mean = str(jax.tree.map(text, self.mean)).replace("'", "")
        return f"Region(share={self.share!r}, mean={mean})"


class Grouping(NamedTuple):
    """Each region is known by its first component.

    Attributes:
        labels: The region of each draw.
        shares: For each component, the share of the region that it stands for, or else 0.
    """

    labels: Any
    shares: Any


def group(proposal: LayeredMixture, normals: Array, weights: Array) -> Grouping:
    """Group the draws, which come as sets of columns, and whose weights sum to one."""
    slots = len(proposal.locs)

    def of_set(overlaps: Array, batch: tuple[Array, Array]) -> tuple[Array, Array]:
        claims = normalize(proposal.log_parts(batch[0])[:-1].T)
        return overlaps + matmul(claims.T * batch[1], claims), claims.argmax(axis=1)

    nothing = jnp.zeros((slots, slots), weights.dtype)
    overlaps, components = lax.scan(of_set, nothing, (normals, weights.reshape(len(normals), -1)))
    masses = overlaps.sum(axis=1)
    joined = divide(overlaps, jnp.minimum(masses, masses[:, None])) > _OVERLAP
    # A faint component joins its closest neighbour alone, or it would bridge two regions.
    is_faint = masses < _NEGLIGIBLE
    closest = jnp.where(is_faint, 0, overlaps).argmax(axis=1)[:, None] == np.arange(slots)
    joined &= jnp.where(is_faint[:, None], closest, ~is_faint)
    joined |= joined.T | np.eye(slots, dtype=bool)

    def spread(_: Array, reach: Array) -> Array:
        return jnp.minimum(matmul(reach, reach), 1)

    firsts = lax.fori_loop(0, slots.bit_length(), spread, joined.astype(masses.dtype)).argmax(1)
    labels = firsts[components.ravel()]
    return Grouping(labels, jnp.zeros_like(masses).at[labels].add(weights))


def group_by_nearest(centres: np.ndarray, normals: np.ndarray, weights: np.ndarray) -> Grouping:
    """Group the draws about design points. Points whose draws mingle are one region."""
    is_near = scipy.spatial.distance.cdist(centres, centres) < _NEAR
    regions = scipy.sparse.csgraph.connected_components(is_near)[1]
    labels, counts = np.zeros(len(weights), int), weights > 0
    claims = np.hstack([*normals]).T[counts] @ centres.T - np.sum(centres**2, axis=1) / 2
    labels[counts] = regions[claims.argmax(axis=1)]
    return Grouping(labels, np.bincount(labels, weights))


def describe(
    grouping: Grouping,
    expect: Callable[[np.ndarray], Estimate],
    weights: np.ndarray,
    draws: np.ndarray,
    normals: np.ndarray,
) -> list[Region]:
    """The regions that are not negligible, the largest first."""
    radii, shares = np.sum(normals**2, axis=1).ravel(), np.asarray(grouping.shares)
    regions = []
    for label in np.argsort(-shares)[: np.sum(shares >= _NEGLIGIBLE)]:
        members = (np.asarray(grouping.labels) == label) & (weights > 0)
        mean = np.average(draws[members], axis=0, weights=weights[members])
        likeliest = draws[members][radii[members].argmin()]
        regions.append(Region(expect(members), mean, likeliest, members))
    return regions
