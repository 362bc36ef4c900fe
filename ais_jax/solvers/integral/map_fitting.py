"""Fitting a VEGAS map to draws that come only in part from the map itself."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ais_jax._pytree import Pytree
from ais_jax.adaptation.vegas import smoothed
from ais_jax.kernels.weights import divide
from ais_jax.proposals.vegas_map import VegasMap

_PRIOR_DRAWS, _MEMORY = 10.0, 0.5
# The share of each axis that stays uniform, and the bins given to each e-fold of their width.
_EVEN, _GRADING = 0.01, 0.3


class MapFit(Pytree):
    """A map on the unit cube, and the effective number of draws behind it."""

    grid: VegasMap
    evidence: Array

    def updated(self, unit: Array, sizes: Array, own: Array | None) -> Self:
        """Move towards the least variance, at which each bin has the same root mean square.

        Args:
            unit: The columns that the map takes to the draws.
            sizes: The integrand's size over the density that was drawn from.
            own: The map's density over that density, or ``None`` if they are the same.
        """
        grid = self.grid
        if own is None:
            wanted = jnp.sqrt(smoothed(grid.bin_sums(unit, sizes**2)))
        else:
            # A ratio of two sums has no noise where the map already fits.
            squares, counts = (grid.bin_sums(unit, it) for it in (divide(sizes**2, own), own))
            wanted = jnp.sqrt(divide(smoothed(squares), smoothed(counts)))
        wanted = divide(wanted, wanted.sum(axis=1, keepdims=True))

        # A bin much wider than its neighbour holds a tail, and with it rare large weights.
        widths = jnp.diff(grid.edges)
        steps = jnp.pad(jnp.diff(jnp.log(widths)), ((0, 0), (1, 1)))
        excess = jnp.maximum(steps[:, :-1], 0) + jnp.maximum(-steps[:, 1:], 0)
        wanted += _EVEN * widths + _GRADING / grid.bins * excess**2 / (0.5 + excess)

        size, evidence = divide(sizes.sum() ** 2, jnp.vdot(sizes, sizes)), _MEMORY * self.evidence
        rate = size / (size + evidence + _PRIOR_DRAWS)
        masses = rate * wanted / wanted.sum(axis=1, keepdims=True) + (1 - rate) / grid.bins
        return type(self)(grid.rebinned(masses), evidence + size)
