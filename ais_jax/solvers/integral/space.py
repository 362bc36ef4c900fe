"""The region of integration as an image of the unit cube, and the integrand on that cube."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._inputs import as_reals
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, held_fixed, is_traced, static
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import Faults, raise_on_nan
from ais_jax.functions.target import Values
from ais_jax.kernels.cpu import fold_rows, log
from ais_jax.proposals import base
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.bounded import off_the_ends
from ais_jax.proposals.noise import Noise

if TYPE_CHECKING:
    from ais_jax.solvers.integral.region import Region

# A point within this many roundings of a face shows what is lost between it and the face.
_ROUNDINGS_AT_FACE = 4
# A region may be empty in parts, so a black box's first point is sought among so many.
_TRIES = 1024


class Evaluation(NamedTuple):
    """The integrand at ``n`` columns of the cube.

    Attributes:
        values: Times the Jacobian, of shape ``(rows, n)``. They are 0 where it was not finite.
        kinds: 0 for an ordinary point, 1 for NaN, 2 for infinite, 3 for one at a face of the box.
        faults: The record that was passed in, with these points added.
    """

    values: Array
    kinds: Array
    faults: Faults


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
    def of(cls, pairs: Any, layout: Layout, dtype: Any) -> Self:
        """From a row ``(low, high)`` for each coordinate."""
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

    def locate(self, unit: Array) -> tuple[Array, tuple[Array, Array]]:
        """:meth:`from_cube`, for an evaluator."""
        points, slopes, at_face = self.from_cube(unit)
        return points, (slopes, at_face)

    @staticmethod
    def read(points: Array, note: Any, seen: Values, faults: Faults) -> Evaluation:
        """The integrand on the cube, with zero where it was not finite."""
        assert seen.integrand is not None
        (slopes, at_face), values = note, seen.integrand.astype(points.dtype)
        # In two halves, since the Jacobian alone can overflow where the product does not.
        root = fold_rows(jnp.multiply, jnp.sqrt(slopes))
        scaled = jnp.where(values == 0, 0, lax.stop_gradient(values * root) * root)
        kinds = jnp.where(jnp.isnan(scaled).any(axis=0), 1, 2 * jnp.isinf(scaled).any(axis=0))
        kinds = kinds.astype(jnp.int32)
        root = jnp.where(jnp.isfinite(root), root, 0)
        values = jnp.where(kinds == 0, values, 0) * root * root
        marked = jnp.where(at_face & (kinds == 0), 3, kinds)
        return Evaluation(values, marked, faults.record(kinds, points)[0])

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


@dataclasses.dataclass(frozen=True)
class Integrand:
    """The user's function with real rows for values. Its integral over the unit cube is the answer.

    Attributes:
        region: Places the points instead of the box, if the limits are more than a box can hold.
        probe: The point inside the region at which a black box was first called.
        probes: The evaluations that were spent before the method began.
    """

    evaluator: Evaluator
    box: Box
    region: "Region | None" = None
    probe: Array | None = None
    probes: int = 0

    def probed(self, on_nan: str) -> Self:
        """Call a black box once, to see what it returns."""
        # Away from the centre and the diagonal, where singularities tend to lie.
        steps = np.arange(1, self.dim + 1)[:, None] * (5**0.5 - 1) / 2
        unit: Any = (steps * np.arange(1, _TRIES + 1) % 1).astype(self.dtype)
        if self.region is None:
            point = _points(self.box, unit[:, :1])
        else:
            placed = self.region.place(unit)
            point = placed.points[:, placed.is_inside.argmax(), None]
        evaluator, values = self.evaluator.probe(point, may_be_complex=True)
        if on_nan == "raise":
            raise_on_nan(values.integrand, point)
        return dataclasses.replace(self, evaluator=evaluator, probe=point, probes=1)

    @property
    def output(self) -> Layout:
        """The layout of the value."""
        assert self.evaluator.output is not None
        return self.evaluator.output

    @property
    def is_complex(self) -> bool:
        """Whether the rows hold the real parts and then the imaginary parts."""
        return self.evaluator.is_complex

    @property
    def dim(self) -> int:
        """The dimension of the cube."""
        return self.box.layout.size

    @property
    def rows(self) -> int:
        """The number of real values at each point."""
        return self.output.size * (1 + self.is_complex)

    @property
    def dtype(self) -> Any:
        """The dtype of points and values."""
        return self.box.low.dtype

    def __call__(self, unit: Array, faults: Faults) -> Evaluation:
        """Evaluate at the columns of a ``(d, n)`` array. Each new ``n`` compiles the integrand."""
        region = self.region
        space: Any = self.box if region is None else region.place(unit).replace(spare=self.probe)
        evaluation: Evaluation = self.evaluator.through(space, unit, faults)
        return evaluation

    def held_fixed(self) -> Self:
        """This integrand as a constant to differentiation, for adapting."""
        evaluator, box, region = held_fixed((self.evaluator, self.box, self.region))
        return dataclasses.replace(self, evaluator=evaluator, box=box, region=region)


@compiled()
def _points(box: Box, unit: Any) -> Array:
    return box.from_cube(unit)[0]
