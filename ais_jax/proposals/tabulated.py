"""SciPy's distributions as proposals that compile."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._pytree import static
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.tabulating import ScalarLaw, Table, rise, tabulate

# Tables are padded to this length, or a power of two above it, so that few shapes compile.
_LEAST_KNOTS = 4096
_BISECTIONS = 12


class Tabulated(Proposal):
    """Independent coordinates, each an increasing function of one normal.

    Attributes:
        tables: One row for each coordinate.
        is_count: Whether each coordinate is discrete.
        has_density: Whether none is. Only then is there a ``log_prob``.
    """

    tables: Table
    is_count: Array
    has_density: bool = static()

    def __init__(self, laws: Sequence[tuple[str, ScalarLaw]], dtype: Any) -> None:
        rows = []
        for name, law in laws:
            try:
                rows.append(_narrowed(tabulate(law), law.is_discrete, dtype))
            except ValueError as error:
                raise ValueError(f"{name} {error}.") from None
        length = max(_LEAST_KNOTS, 1 << (max(len(row.z) for row in rows) - 1).bit_length())
        padded = np.empty((len(Table._fields), len(rows), length), dtype)
        for k, row in enumerate(rows):
            padded[:, k, : row.z.size], padded[:, k, row.z.size :] = row, np.array(row)[:, -1:]
        self.tables = Table(*(as_reals(field, "marginals", dtype) for field in padded))
        self.is_count = as_reals([law.is_discrete for _, law in laws], "marginals", dtype)
        self.has_density = not any(law.is_discrete for _, law in laws)

    @property
    def dim(self) -> int:
        return self.is_count.shape[-1]

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        points = jax.vmap(_quantile)(self.tables, self.is_count, noise.normal(self.dim))
        if self.has_density:
            return points, self.log_prob_columns(points)
        return points, jnp.full(noise.size, jnp.nan, points.dtype)

    def scores(self, points: Array) -> tuple[Array, Array]:
        """The normal score of each entry, and its log-density."""
        if not self.has_density:
            raise ValueError("log_prob needs continuous SciPy marginals, and one is discrete.")
        return jax.vmap(_score)(self.tables, points.astype(float_dtype(self, points)))

    def log_prob_columns(self, points: Array) -> Array:
        return self.scores(points)[1].sum(axis=0)

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


def _narrowed(table: Table, is_discrete: bool, dtype: Any) -> Table:
    """The table within a dtype's range. Rounding must not move its ends out of the support."""
    limits = np.finfo(dtype)
    x, least = np.clip([table.x, table.least], -float(limits.max) / 4, float(limits.max) / 4)
    if not is_discrete:
        x = np.where((x != 0) & (np.abs(x) < limits.tiny), np.sign(x) * limits.tiny, x)
        low, high = ends = x[[0, -1]].astype(dtype)
        inwards = np.nextafter(ends, ends[::-1])
        low, high = np.where([low < x[0], high > x[-1]], inwards, ends)
        x = least = np.clip(x, low, high)
    return table._replace(x=x, least=least)


def _cell(table: Table, knots: Array, values: Array) -> tuple[Table, Array, Array]:
    """The cell that holds each value, with the z and the x at which it ends."""
    index = jnp.clip(jnp.searchsorted(knots, values) - 1, 0, len(knots) - 2)
    return Table(*(field[index] for field in table)), table.z[index + 1], table.x[index + 1]


def _quantile(table: Table, is_count: Array, z: Array) -> Array:
    cell, z_end, x_end = _cell(table, table.z, z)
    t = jnp.clip((z - cell.z) / jnp.where(z_end > cell.z, z_end - cell.z, 1), 0, 1)
    step = (x_end - cell.x) * rise(t, cell.bend, cell.start, cell.end, jnp)
    return jnp.clip(cell.x + jnp.where(is_count > 0, jnp.ceil(step), step), cell.least, x_end)


def _score(table: Table, x: Array) -> tuple[Array, Array]:
    # The first knot can be drawn, and belongs to the first cell that has any width.
    second = jnp.min(table.x, where=table.x > table.x[0], initial=jnp.inf)
    cell, z_end, x_end = _cell(table, table.x, jnp.maximum(x, second))
    inside = (x >= table.x[0]) & (x <= table.x[-1]) & (z_end > cell.z)
    width, span = jnp.where(inside, x_end - cell.x, 1), jnp.where(inside, z_end - cell.z, 1)
    share = jnp.where(inside, x - cell.x, 0.5) / width

    def with_slope(t: Array) -> Any:
        return jax.jvp(lambda t: rise(t, *cell[3:], jnp), (t,), (jnp.ones_like(t),))

    def halve(k: Array, t: Array) -> Array:
        return t + jnp.where(with_slope(t)[0] < share, 0.25, -0.25) / (1 << k).astype(t.dtype)

    t = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.full_like(share, 0.5)))
    for _ in range(2):
        reached, slope = with_slope(t)
        t += jnp.clip((share - reached) / jnp.maximum(slope, 1e-6), -1e-3, 1e-3)
    z, slope = cell.z + span * t, jnp.maximum(with_slope(t)[1], 1e-6)
    log_density = jnp.log(span / slope) - jnp.log(width) - (z * z + math.log(2 * math.pi)) / 2
    return z, jnp.where(jnp.isnan(x), jnp.nan, jnp.where(inside, log_density, -jnp.inf))
