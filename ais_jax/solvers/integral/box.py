"""The region of integration, as an image of the unit cube."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.kernels.cpu import fold_rows, log
from ais_jax.proposals import base
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.bounded import off_the_ends
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.bounds import as_bounds

# A point within this many roundings of a face shows what is lost between it and the face.
_ROUNDINGS_AT_FACE = 4


class Box(Pytree):
    """A box whose ends may be infinite.

    A half-line is reached by ``u / (1 − u)`` and the whole line by ``(u − ½) / (u (1 − u))``, so
    that a tail like ``1 / x²`` stays bounded on the cube.
    """

    low: Array
    high: Array
    is_finite: bool = static()
    layout: Layout = static()

    @classmethod
    def of(cls, bounds: Any) -> Self:
        """From bounds as people type them. A dictionary of bounds makes each point a dictionary."""
        example = _example(bounds)
        layout = Layout.of(example if isinstance(example, dict) else np.ravel(example))
        if not layout.size:
            raise ValueError(f"bounds must hold one (low, high) for each coordinate; got {bounds}.")
        pairs, dtype = as_bounds(bounds, layout, "bounds"), float_dtype(bounds)
        if is_traced(pairs):
            pairs = jnp.where(pairs[:, :1] < pairs[:, 1:], pairs, jnp.nan)
        low, high = (as_reals(ends, "bounds", dtype) for ends in pairs.T)
        return cls(low, high, not is_traced(pairs) and bool(np.isfinite(pairs).all()), layout)

    def from_cube(self, unit: Array) -> tuple[Array, Array, Array]:
        """Columns of the cube in the box, never on a face.

        Also returns the slope along each axis, and whether a point is within rounding of a face.
        """
        origin, scale, is_bounded, is_free = self._axes()
        eps = np.finfo(unit.dtype).eps
        below = jnp.where(is_free, eps, eps * jnp.abs(origin / scale) + eps**2)
        above = jnp.where(is_bounded, eps * jnp.maximum(jnp.abs(origin / scale + 1), 1), eps)
        is_near = (unit < _ROUNDINGS_AT_FACE * below) | (1 - unit < _ROUNDINGS_AT_FACE * above)
        at_face = fold_rows(jnp.logical_or, is_near)
        u = jnp.clip(unit, below, 1 - above)
        if self.is_finite:
            points = off_the_ends(origin + scale * u, self.low, self.high)
            return points, scale, at_face
        right, left = 1 / (1 - u), 1 / u
        offsets = jnp.where(is_bounded, u, jnp.where(is_free, (u - 0.5) * left, u) * right)
        slopes = jnp.where(is_bounded, 1, jnp.where(is_free, (right**2 + left**2) / 2, right**2))
        largest = np.finfo(u.dtype).max
        ends = (jnp.clip(end, -largest, largest) for end in (self.low, self.high))
        points = off_the_ends(origin + scale * offsets, *ends)
        return points, jnp.abs(scale) * slopes, at_face

    def to_cube(self, points: Array) -> Array:
        """The inverse of :meth:`from_cube`."""
        origin, scale, is_bounded, is_free = self._axes()
        t = (points - origin) / scale
        on_line = 0.5 + t / (2 + 2 * jnp.hypot(1, t))
        return jnp.where(is_bounded, t, jnp.where(is_free, on_line, t / (1 + jnp.abs(t))))

    def standard(self) -> Self:
        """The box that the cube maps to in the same way, with every end at 0, 1 or ±∞."""
        origin, _, is_bounded, is_free = (column[:, 0] for column in self._axes())
        low, high = jnp.where(is_free, -jnp.inf, 0), jnp.where(is_bounded, 1, jnp.inf)
        return self.replace(low=low.astype(origin.dtype), high=high.astype(origin.dtype))

    def _axes(self) -> tuple[Array, Array, Array, Array]:
        """As columns: origin and scale, and whether both ends are finite, or neither."""
        low, high = self.low[:, None], self.high[:, None]
        has_low, has_high = low != -jnp.inf, high != jnp.inf
        low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
        origin = jnp.where(has_low, low, high)
        reach = jnp.maximum(jnp.abs(origin), 1) * jnp.where(has_high, -1, 1)
        is_bounded = has_low & has_high
        return origin, jnp.where(is_bounded, high - low, reach), is_bounded, ~has_low & ~has_high


def _example(bounds: Any) -> Any:
    """A point of the shape that the bounds imply."""
    if isinstance(bounds, dict):
        return {name: _example(leaf) for name, leaf in bounds.items()}
    if isinstance(bounds, list | tuple) and bounds:
        return np.zeros((len(bounds), *_shape(bounds[0]))[:-1])
    if not _shape(bounds):
        raise TypeError(f"bounds must hold one (low, high) for each coordinate; got {bounds!r}.")
    return np.zeros(_shape(bounds)[:-1] if len(bounds) else 0)


def _shape(item: Any) -> tuple[int, ...]:
    if isinstance(item, list | tuple) and item:
        return (len(item), *_shape(item[0]))
    return tuple(np.shape(item))


class OnBox(Proposal):
    """A proposal on the unit cube, carried to the region of integration. Points are flat."""

    on_cube: Any
    box: Box

    @property
    def dim(self) -> int:
        return self.box.layout.size

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        unit, log_density = base.draw(self.on_cube, noise)
        points, slopes, _ = self.box.from_cube(unit)
        return points, log_density - log(slopes).sum(axis=0)

    def log_prob_columns(self, points: Array) -> Array:
        unit = self.box.to_cube(points)
        log_density = base.log_prob_columns(self.on_cube, unit)
        outside = (points < self.box.low[:, None]) | (points > self.box.high[:, None])
        log_slopes = log(self.box.from_cube(unit)[1]).sum(axis=0)
        return jnp.where(outside.any(axis=0), -jnp.inf, log_density - log_slopes)
