"""The VEGAS map (Lepage, 1978): along each axis, bins that hold equal shares of the draws."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_count, as_finite, require
from ais_jax._pytree import is_traced, static
from ais_jax.kernels.cpu import fold_rows, for_each, log, stored
from ais_jax.kernels.quantiles import categorical_quantile
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.bounded import Uniform, off_the_ends
from ais_jax.proposals.noise import Noise

_MOST_CELLS = 2**20
_LEAST_SLOPE = 1e-3
_MOST_GROUPED = 32


class VegasMap(Proposal):
    """A product density on a box, which is the image of the unit cube under one map for each axis.

    It starts uniform, and ``adaptation.Vegas`` trains it.

    Args:
        bounds: One finite ``(low, high)`` for each coordinate.
        bins: The number of bins along each axis.
        strata: Cuts the unit cube into this many parts along each axis. The ``strata ** d`` cells
            get their own shares of the draws, which can favour a diagonal (Lepage, 2021).
        smooth: Whether the map is a quadratic spline. The density is then continuous, which suits
            Sobol points; otherwise it is constant in each bin.

    Attributes:
        edges: The ends of the bins, of shape ``(d, bins + 1)``.
        shares: The share of each cell, or ``None`` without strata.
    """

    edges: Array
    shares: Array | None
    strata: int = static()
    smooth: bool = static()

    def __init__(
        self, bounds: Any, *, bins: int = 64, strata: int = 1, smooth: bool = False
    ) -> None:
        pairs = as_finite(bounds, "bounds")
        if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
            raise ValueError(f"bounds must hold one (low, high) for each coordinate; got {bounds}.")
        numpy: Any = jnp if is_traced(pairs) else np
        box = Uniform(*numpy.asarray(pairs).reshape(-1, 2).T)
        edges = numpy.linspace(box.low, box.high, as_count(bins, "bins", least=2) + 1, axis=1)
        self.edges = require(
            as_finite(edges, "bounds", pairs.dtype),
            lambda edges: edges[:, 1:] > edges[:, :-1],
            f"bounds are too close for {bins} bins in {pairs.dtype}",
        )
        self.strata, self.smooth, self.shares = as_count(strata, "strata"), bool(smooth), None
        if (cells := self.strata**self.dim) > _MOST_CELLS:
            raise ValueError(f"strata ** d must be at most {_MOST_CELLS}; got {cells}.")
        if cells > 1:
            self.shares = as_finite(np.full(cells, 1 / cells), "strata", pairs.dtype)

    @property
    def dim(self) -> int:
        return self.edges.shape[-2]

    @property
    def bins(self) -> int:
        """The number of bins along each axis."""
        return self.edges.shape[-1] - 1

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        if self.shares is None:
            return self.forward(noise.uniform(self.dim))
        cells = categorical_quantile(self.shares, noise.uniform(1)[0])
        corners = jnp.stack(jnp.unravel_index(cells, (self.strata,) * self.dim))
        points, log_density = self.forward((corners + noise.uniform(self.dim)) / self.strata)
        return points, log_density + log(self.shares[cells] * len(self.shares))

    def log_prob_columns(self, points: Array) -> Array:
        unit, log_density = self.inverse(points)
        if self.shares is not None:
            log_density += log(self.shares[self.cell_of(unit)] * len(self.shares))
        outside = (points < self.edges[:, :1]) | (points > self.edges[:, -1:])
        return jnp.where(outside.any(axis=0), -jnp.inf, log_density)

    def forward(self, unit: Array) -> tuple[Array, Array]:
        """The images of columns in the unit cube, and the log-density that the map alone gives."""
        pieces = self._pieces()

        def find(unit: Array) -> tuple[Array, Array]:
            last = pieces[0].shape[1] - 1
            index = jnp.minimum(jnp.floor(unit * self.bins + self.smooth / 2), last)
            return index.astype(jnp.int32), unit * self.bins - jnp.maximum(
                index - self.smooth / 2, 0
            )

        def along_axis(axis: tuple[Array, Any]) -> tuple[Array, Array]:
            # A CPU does not vectorise a loop with look-ups, so those get a loop of their own.
            index, along = stored(find, axis[1][0][0].astype(jnp.int32), axis[0])
            start, slope, bend = (jnp.take(table, index, mode="clip") for table in axis[1])
            return start + along * (slope + along * bend / 2), slope + along * bend

        points, slopes = for_each(along_axis, (unit, pieces), *unit.shape)
        return off_the_ends(points, self.edges[:, 0], self.edges[:, -1]), self._log_density(slopes)

    def inverse(self, points: Array) -> tuple[Array, Array]:
        """The columns of the unit cube that map to these, and the log-density as in ``forward``."""
        pieces = self._pieces()
        index = _search(pieces[0], points)
        start, slope, bend = (_look_up(table, index) for table in pieces)
        straight = (points - start) / slope
        growth = jnp.sqrt(jnp.maximum(1 + 2 * straight * bend / slope, np.finfo(slope.dtype).eps))
        place = jnp.maximum(index.astype(slope.dtype) - self.smooth / 2, 0)
        return (place + 2 * straight / (1 + growth)) / self.bins, self._log_density(slope * growth)

    def cell_of(self, unit: Array) -> Array:
        """The number of the stratum of each column of the unit cube."""
        corners = tuple((unit * self.strata).astype(jnp.int32))
        return jnp.ravel_multi_index(corners, (self.strata,) * self.dim, mode="clip")

    def bin_sums(self, unit: Array, terms: Array) -> Array:
        """For each axis and bin, the sum of the terms of the columns that fall in it."""
        index = jnp.clip((unit * self.bins).astype(jnp.int32), 0, self.bins - 1)
        return jax.vmap(lambda row: jax.ops.segment_sum(terms, row, self.bins))(index)

    def rebinned(self, masses: Array) -> Self:
        """With edges that cut these positive masses, one for each present bin, into equal parts."""
        totals = jnp.pad(jnp.cumsum(masses, axis=1), ((0, 0), (1, 0)))
        levels = totals[:, -1:] * np.linspace(0, 1, self.bins + 1, dtype=masses.dtype)[1:-1]
        index = _search(totals[:, :-1], levels)
        along = jnp.clip((levels - _look_up(totals, index)) / _look_up(masses, index), 0, 1)
        inner = _look_up(self.edges, index) + along * _look_up(jnp.diff(self.edges), index)
        edges = self.edges.at[:, 1:-1].set(inner)
        # An axis stops moving before a bin gets too narrow for the precision.
        eps = np.finfo(edges.dtype).eps
        least = 4 * eps * jnp.abs(edges[:, 1:]) + eps**2 * (edges[:, -1:] - edges[:, :1])
        is_resolved = (jnp.diff(edges) > least).all(axis=1, keepdims=True)
        return self.replace(edges=jnp.where(is_resolved, edges, self.edges))

    def _pieces(self) -> tuple[Array, Array, Array]:
        """Where each piece of the map starts, and its first two derivatives there, per bin."""

        def tabulate(edges: Array) -> tuple[Array, Array, Array]:
            widths = jnp.diff(edges)
            if not self.smooth:
                return edges[:, :-1], widths, jnp.zeros_like(widths)
            # The pieces join in the middles of the bins. Where the bins shrink towards a face, the
            # slope falls to nearly 0 there, which flattens a singularity like 1 / √x.
            outer = jnp.hstack([widths[:, :1], widths[:, -1:]])
            inner = jnp.hstack([widths[:, 1:2], widths[:, -2:-1]])
            at_faces = outer * jnp.clip(3 - 2 * inner / outer, _LEAST_SLOPE, 1)
            middles = widths + _at_ends((outer - at_faces) / 3, self.bins)
            slopes = jnp.hstack([at_faces[:, :1], middles, at_faces[:, 1:]])
            lean = (outer - at_faces) / 6 * np.array([-1, 1], edges.dtype)
            starts = edges[:, :-1] + widths / 2 + _at_ends(lean, self.bins)
            spans = np.r_[0.5, np.ones(self.bins - 1), 0.5].astype(edges.dtype)
            bends = jnp.diff(slopes) / spans
            starts = jnp.hstack([edges[:, :1], starts, edges[:, -1:]])
            # The starts are rounded. A gap or an overlap between the pieces would be a bias.
            fit = jnp.diff(starts) / (spans * (slopes[:, :-1] + slopes[:, 1:]) / 2)
            return starts[:, :-1], fit * slopes[:, :-1], fit * bends

        return stored(tabulate, self.edges[0, 0].astype(jnp.int32), self.edges)

    def _log_density(self, slopes: Array) -> Array:
        # One logarithm serves as many axes as cannot underflow together.
        spans, group = (
            self.edges[:, -1:] - self.edges[:, :1],
            8 if slopes.dtype == np.float64 else 2,
        )
        ratios = slopes * (self.bins / spans)
        if self.dim > _MOST_GROUPED:
            return -log(ratios).sum(axis=0) - jnp.log(spans).sum()
        parts = (fold_rows(jnp.multiply, ratios[k : k + group]) for k in range(0, self.dim, group))
        return -sum(map(log, parts), jnp.log(spans).sum())


def _look_up(table: Array, index: Array) -> Array:
    """``table[j, index[j]]`` for each axis ``j``."""
    rows = np.arange(len(table), dtype=np.int32)[:, None] * table.shape[1]
    return jnp.take(table.ravel(), index + rows, mode="clip")


def _at_ends(pairs: Array, bins: int) -> Array:
    """Rows of zeros, with these first and last entries."""
    places = np.arange(bins)
    return jnp.where(places == 0, pairs[:, :1], jnp.where(places == bins - 1, pairs[:, 1:], 0))


def _search(starts: Array, values: Array) -> Array:
    """For each axis, the last of the rising ``starts`` that is not above each value."""
    last = starts.shape[1] - 1

    def halve(level: Array, index: Array) -> Array:
        trial = jnp.minimum(index + (np.int32(1 << last.bit_length()) >> (level + 1)), last)
        return jnp.where(_look_up(starts, trial) <= values, trial, index)

    found: Array = lax.fori_loop(
        np.int32(0), np.int32(last.bit_length()), halve, jnp.zeros(values.shape, jnp.int32)
    )
    return found
