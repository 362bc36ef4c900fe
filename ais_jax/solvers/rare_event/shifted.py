"""A proposal for hundreds of failure regions: the nominal law, moved to each design point."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.rare_event.proposal import NormalSpaceMixture

_LAYER_SHARES = np.array([0.4, 0.45, 0.15])
_FEW_SLOTS = 64


class ShiftedNormals(NormalSpaceMixture):
    """A mixture on standard normal space whose density takes one matrix product.

    Each component is three normals. The first is as thin as a region with a flat edge. The second
    has unit variance, which bounds the weights in a convex region (Au and Beck, 2001). The third
    is wider, for an edge that bends towards the origin.

    Attributes:
        locs: The design points, as rows.
        shares: Their weights, which are 0 for the spare rows.
    """

    locs: Array
    shares: Array

    @classmethod
    def of(cls, locs: np.ndarray, shares: np.ndarray, dtype: np.dtype) -> Self:
        """With spare rows, so that few shapes compile."""
        spare = -len(locs) % (_FEW_SLOTS if len(locs) <= 2 * _FEW_SLOTS else 4 * _FEW_SLOTS)
        padded = np.pad(locs, ((0, spare), (0, 0)), "edge"), np.pad(shares, (0, spare))
        return cls(*(jnp.asarray(it.astype(dtype)) for it in padded))

    @property
    def dim(self) -> int:
        return self.locs.shape[-1]

    @property
    def _wide(self) -> float:
        """The third layer's variance. Widening costs more as there are more directions."""
        return 1 + min(2 / math.sqrt(self.dim), 1)

    def _thin(self) -> tuple[Array, Array, Array]:
        """Each component's distance, and the first layer's offset and variance along it."""
        distances = jnp.linalg.norm(self.locs, axis=1)
        depths = 1.5 / (distances + 1.5)
        return distances, depths, depths**2

    def draw_labelled(self, noise: Noise) -> tuple[Array, Array]:
        """Columns, and the component of each."""
        edges = jnp.cumsum(self.shares[:, None] * _LAYER_SHARES.astype(noise.dtype))
        cells = jnp.searchsorted(edges, noise.uniform(1)[0] * edges[-1])
        labels, layers = jnp.divmod(cells, len(_LAYER_SHARES))
        distances, depths, variances = (it[labels] for it in self._thin())
        # The leading Sobol dimension, which is the most even, goes to the way into the region.
        along, normals, locs = noise.normal(1)[0], noise.normal(self.dim), self.locs[labels].T
        directions = divide(locs, distances)
        along = jnp.where(layers == 0, depths + jnp.sqrt(variances) * along, along)
        normals += directions * (along - jnp.sum(directions * normals, axis=0))
        scales = jnp.where(layers == 2, math.sqrt(self._wide), 1).astype(noise.dtype)
        return lax.optimization_barrier(locs + scales * normals), labels

    def log_parts(self, points: Array) -> Array:
        """Each layer's share times its density over the standard normal's, in logs.

        The rows are every component's first layer, then every second, and then every third.
        """
        distances, depths, variances = (it[:, None] for it in self._thin())
        products, squares = matmul(self.locs, points), jnp.sum(points**2, axis=0)
        unit, along = products - distances**2 / 2, products / distances
        thin = (along**2 - (along - distances - depths) ** 2 / variances - jnp.log(variances)) / 2
        wide = (unit - squares / 2) / self._wide + (squares - self.dim * math.log(self._wide)) / 2
        log_shares = jnp.log(self.shares * _LAYER_SHARES.astype(points.dtype)[:, None])
        return jnp.concatenate([thin, unit, wide]) + log_shares.reshape(-1, 1)
