"""The map from the unit cube for limits that are reversed, equal, traced or functions.

Each coordinate is placed between its limits as a :class:`Box` would place it, in the order written.
The integrand is not changed, so it and the warnings see the user's own points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import Jitted, compiled
from ais_jax._inputs import as_reals
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, held_fixed, is_traced, static
from ais_jax.functions.faults import Faults
from ais_jax.functions.target import Values
from ais_jax.kernels.cpu import fold_rows
from ais_jax.solvers.integral.limits import Limit, Limits
from ais_jax.solvers.integral.space import Box, Evaluation

_LINE = Layout.vector(1)
# A peak may lie this far outside the cube, since its limits are rounded.
_SLACK = 1e-6


class Placed(Pytree):
    """Columns of the cube in the region, as coordinates for an evaluator.

    Attributes:
        points: Where the integrand is called.
        slopes: Along each axis, without their signs. Between equal limits they are 1.
        at_face: Whether a point is within rounding of a limit.
        factors: The rest of the Jacobian: its sign, or 0 where a function meets the other limit.
        is_void: The coordinates whose limits are NaN.
        spare: A column at which to call the integrand instead of those that are not inside.
    """

    points: Array
    slopes: Array
    at_face: Array
    factors: Array
    is_void: Array
    spare: Array | None = None

    @property
    def is_inside(self) -> Array:
        """Whether every range of a point is known, and not empty."""
        return (self.factors != 0) & ~self.is_void.any(axis=0)

    def locate(self, _: Array) -> tuple[Array, tuple[Array, Array]]:
        """As :meth:`Box.locate`."""
        spare = self.spare
        points = self.points if spare is None else jnp.where(self.is_inside, self.points, spare)
        return points, (self.slopes, self.at_face)

    def read(self, points: Array, note: Any, seen: Values, faults: Faults) -> Evaluation:
        """As :meth:`Box.read`. A limit that is NaN counts as a value that is."""
        assert seen.integrand is not None
        values = seen.integrand.astype(points.dtype)
        values = jnp.where(self.factors == 0, _finite(values), values) * self.factors
        values = jnp.where(self.is_void.any(axis=0), jnp.nan, values)
        shown = jnp.where(self.is_void, jnp.nan, self.points)
        return Box.read(shown, note, seen._replace(integrand=values), faults)


class Region(Pytree):
    """Limits as they were written.

    Where two constant limits are equal, the cube gives the mean of the integrand on that face.
    ``empty.py`` multiplies that by their difference, which keeps the derivatives.

    Attributes:
        pairs: A row for each coordinate, with 0 in the place of a function.
        functions: Those of the two ends of each of the ``axes``.
        axes: The coordinates that have any, in the order written.
        order: Every coordinate, in that order.
    """

    pairs: Array
    functions: list[list[Limit | None]]
    axes: tuple[int, ...] = static()
    order: tuple[int, ...] = static()

    @property
    def is_constant(self) -> np.ndarray:
        """Whether a coordinate's limits are both numbers."""
        return ~np.isin(np.arange(len(self.order)), self.axes)

    @property
    def is_empty(self) -> bool:
        """Whether two limits are known to be equal."""
        if is_traced(self.pairs):
            return False
        return bool(np.any(np.equal(*np.asarray(self.pairs).T) & self.is_constant))

    def place(self, unit: Array) -> Placed:
        """Carry the columns of the cube to the region."""
        if any(it is not None and it.is_in_python for ends in self.functions for it in ends):
            return self._place(unit)
        placed: Placed = Jitted(Region._place, size=unit.size, around=self)(self, unit)
        return placed

    def _place(self, unit: Array) -> Placed:
        steps = _each_axis(*self.pairs.T, unit)
        # The rows that functions will set start from a value at which most are harmless.
        is_constant, asked = self.is_constant[:, None], []
        steps = steps._replace(
            point=jnp.where(is_constant, steps.point, 0.5),
            factor=jnp.where(steps.factor == 0, 1, lax.stop_gradient(steps.factor)),
            is_void=steps.is_void & is_constant,
        )
        for axis, functions in zip(self.axes, self.functions, strict=True):
            is_wanted = ~steps.is_void.any(axis=0)
            ends = self._ends(axis, functions, steps.point, is_wanted)
            asked += [(it, is_wanted, end) for it, end in zip(functions, ends, strict=True) if it]
            row = _each_column(*ends, unit[axis])
            steps = _with_row(steps, axis, row._replace(is_void=row.is_void & is_wanted))
        for limit, is_wanted, values in asked:
            limit.confirm(steps.point, is_wanted, values)
        return _joined(steps)

    def _ends(self, axis: int, functions: list[Any], points: Array, is_wanted: Any) -> list[Array]:
        is_placed = np.argsort(self.order) < self.order.index(axis)
        return [
            jnp.full_like(points[0], self.pairs[axis, side])
            if limit is None
            else limit(points, is_wanted, is_placed)
            for side, limit in enumerate(functions)
        ]

    def to_cube(self, peaks: Array) -> Array:
        """The columns of the cube that :meth:`place` carries to these."""
        region, peaks = held_fixed((self, peaks))
        ends = jnp.broadcast_to(region.pairs.T[..., None], (2, *peaks.shape))
        for axis, functions in zip(region.axes, region.functions, strict=True):
            found = region._ends(axis, functions, peaks, np.ones(peaks.shape[1], bool))
            ends = ends.at[:, axis].set(jnp.stack(found))
        unit = _to_cube(ends[0], ends[1], peaks)
        if not is_traced(unit) and not (inside := (abs(unit - 0.5) <= 0.5 + _SLACK).all(0)).all():
            raise ValueError(f"peaks must lie within the bounds; got {peaks[:, inside.argmin()]}.")
        return jnp.clip(jnp.nan_to_num(unit, nan=0.5), 0, 1)


def as_region(limits: Limits) -> tuple[Box, Region | None]:
    """The box by which the methods know the open ends, and a region if that box is not all."""
    pairs, functions, order, layout, dtype = limits
    numpy: Any = jnp if is_traced(pairs) else np
    if numpy is np and not functions and np.all(pairs[:, 0] < pairs[:, 1]):
        return Box.of(pairs, layout, dtype), None
    region = Region(as_reals(pairs, "bounds", dtype), [*functions.values()], (*functions,), order)
    is_kept = (pairs[:, :1] != pairs[:, 1:]) & (region.is_constant[:, None] | numpy.isinf(pairs))
    ends = numpy.where(is_kept, pairs, np.array([0, 1]))
    ends = numpy.where(ends[:, :1] < ends[:, 1:], ends, ends[:, ::-1])
    return Box.of(ends, layout, dtype), region


def gaps(starts: Array, stops: Array) -> Array:
    """The differences of equal limits: 0, with its derivatives, even at infinity."""
    return _finite(stops) - _finite(starts)


class _Step(NamedTuple):
    """One coordinate of one point. The fields are those of :class:`Placed`."""

    point: Array
    slope: Array
    at_face: Array
    factor: Array
    is_void: Array


def _line(start: Array, stop: Array) -> tuple[Box, Array]:
    """The box between two limits, and whether there is one. If not, it is from 0 to 1."""
    rises, falls = start < stop, stop < start
    low = jnp.where(rises, start, jnp.where(falls, stop, 0))
    high = jnp.where(rises, stop, jnp.where(falls, start, 1))
    return Box(low[None], high[None], False, _LINE), rises | falls


def _step(start: Array, stop: Array, unit: Array) -> _Step:
    (line, has_room), gap = _line(start, stop), gaps(start, stop)
    point, slope, at_face = (it.reshape(()) for it in line.from_cube(unit[None, None]))
    point = jnp.where(has_room, point, _finite(start) + gap * unit)
    factor = jnp.where(start == stop, gap, jnp.where(stop < start, -1, 1))
    return _Step(point, slope, at_face, factor, ~has_room & (start != stop))


_each_axis: Any = compiled()(jax.vmap(jax.vmap(_step, (None, None, 0))))
_each_column: Any = compiled()(jax.vmap(_step))


@compiled()
def _with_row(steps: _Step, axis: Any, row: _Step) -> _Step:
    return _Step(*(rows.at[axis].set(new) for rows, new in zip(steps, row, strict=True)))


@compiled()
def _joined(steps: _Step) -> Placed:
    at_face = fold_rows(jnp.logical_or, steps.at_face)
    return Placed(
        steps.point, steps.slope, at_face, fold_rows(jnp.multiply, steps.factor), steps.is_void
    )


@compiled(once=True)
@jax.vmap
@jax.vmap
def _to_cube(start: Array, stop: Array, point: Array) -> Array:
    line, has_room = _line(start, stop)
    on_both = jnp.where(jnp.abs(point - start) <= _SLACK * (1 + jnp.abs(start)), 0.5, jnp.nan)
    return jnp.where(has_room, line.to_cube(point[None, None])[0, 0], on_both)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
