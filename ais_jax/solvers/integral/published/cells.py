"""A partition of the unit cube into boxes, as a proposal that is sampled by strata."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import static
from ais_jax.kernels.quantiles import categorical_quantile
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.integral.blocks import SobolBlock

MOST_SLOTS = 4096
_TICKS, _LEAST_ROUNDINGS = 2**18, 1024


class Cells(Proposal):
    """Boxes that tile the unit cube, each with a share of the draws.

    There is room for a fixed number of cells. The rows that are not in use have a share of 0.

    Attributes:
        low: The lower corners, of shape ``(room, d)``.
        high: The upper corners.
        counts: How many of a batch's ``slots`` equal parts each cell gets.
    """

    low: Array
    high: Array
    counts: Array
    slots: int = static()

    @classmethod
    def whole(cls, dim: int, dtype: Any, room: int, slots: int, *others: Any) -> Self:
        """One cell, which is the cube."""
        counts = np.where(np.arange(room) == 0, slots, 0).astype(np.int32)
        arrays: Any = np.zeros((room, dim), dtype), np.ones((room, dim), dtype), counts
        return cls(*arrays, slots, *others)  # type: ignore[call-arg]

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def shares(self) -> Array:
        """Each cell's share of the draws."""
        return self.counts.astype(self.low.dtype) / self.slots

    @property
    def is_used(self) -> Array:
        """Which rows are cells. They come first."""
        return self.counts > 0

    @property
    def volumes(self) -> Array:
        """Each cell's volume."""
        return jnp.where(self.is_used, (self.high - self.low).prod(axis=-1), 0)

    def with_slots(self, slots: int, *claims: tuple[float, Array]) -> Self:
        """Give every cell one slot, and deal the rest by a weighted sum of normalised claims."""
        used = ((weight, jnp.where(self.is_used, claim, 0)) for weight, claim in claims)
        total = jnp.stack([weight * divide(claim, claim.sum()) for weight, claim in used]).sum(0)
        # In whole numbers, so that rounding can neither lose a slot nor give one to a spare row.
        ticks = jnp.nan_to_num(total / total.sum() * _TICKS).astype(jnp.int32) + self.is_used
        ends = jnp.cumsum(ticks, dtype=jnp.int32)
        ends = ends * (slots - self.is_used.sum(dtype=jnp.int32)) // ends[-1]
        return self.replace(counts=self.is_used + jnp.diff(ends, prepend=0), slots=slots)

    def bisected(self, wanted: Array, axes: Array, cuts: Array) -> tuple[Self, Array, Array]:
        """Cut the wanted cells while there is room. The slots must then be allotted again.

        A lower part keeps its row. Also returns each row's parent, and which rows are parts.
        """
        rows = np.arange(len(self.counts), dtype=np.int32)
        places = self.is_used.sum(dtype=jnp.int32) + jnp.cumsum(wanted, dtype=jnp.int32) - 1
        places = jnp.where(wanted, places, len(rows))
        parents = jnp.asarray(rows).at[places].set(rows, mode="drop")
        is_lower, is_upper = places < len(rows), parents != rows
        on_axis, cuts = axes[parents, None] == np.arange(self.dim), cuts[parents, None]
        cells = self.replace(
            low=jnp.where(on_axis & is_upper[:, None], cuts, self.low[parents]),
            high=jnp.where(on_axis & is_lower[:, None], cuts, self.high[parents]),
            counts=self.counts[parents],
        )
        return cells, parents, is_lower | is_upper

    def stratified(self, noise: SobolBlock) -> tuple[Array, Array, Array]:
        """As ``draw``, with exact counts and a Sobol sequence for each cell, and the owners."""
        uniforms, owners = noise.in_slots(self.dim, self.counts, self.slots)
        points, log_density = self._place(owners, uniforms.reshape(self.dim, self.slots, -1))
        return points, log_density, jnp.repeat(owners, noise.size // self.slots)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        if isinstance(noise, SobolBlock) and noise.size % self.slots == 0:
            return self.stratified(noise)[:2]
        owners = categorical_quantile(self.shares, noise.uniform(1)[0])
        return self._place(owners, noise.uniform(self.dim)[:, :, None])

    def _place(self, owners: Array, uniforms: Array) -> tuple[Array, Array]:
        """Carry uniforms of shape ``(d, len(owners), run)`` into their owners."""
        low, widths = (ends[owners].T[:, :, None] for ends in (self.low, self.high - self.low))
        log_density = jnp.repeat(self.log_densities[owners], uniforms.shape[2])
        return (low + widths * uniforms).reshape(self.dim, -1), log_density

    @property
    def log_densities(self) -> Array:
        """The log-density in each cell."""
        return jnp.log(self.shares) - jnp.log(self.high - self.low).sum(axis=-1)

    def log_prob_columns(self, points: Array) -> Array:
        def visit(found: Array, cell: Self) -> tuple[Array, None]:
            is_own = cell.is_used & is_inside(points, cell.low, cell.high)
            return jnp.where(is_own, cell.log_densities, found), None

        nowhere = jnp.full(points.shape[1], -jnp.inf, self.low.dtype)
        return lax.scan(visit, nowhere, jax.tree.map(jnp.asarray, self))[0]


def is_inside(points: Array, low: Array, high: Array) -> Array:
    """Whether each column lies in the box."""
    return ((points >= low[:, None]) & (points <= high[:, None])).all(axis=0)


def is_resolved(low: Array, high: Array) -> Array:
    """Whether intervals hold enough floating-point numbers to be sampled as if continuous."""
    precision = np.finfo(low.dtype)
    is_wide: Array = high - low > _LEAST_ROUNDINGS * precision.eps * high + precision.tiny**0.25
    return is_wide
