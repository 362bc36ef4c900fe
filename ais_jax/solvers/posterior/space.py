"""The unbounded space in which ``sample`` works, and the map from it to the user's points."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_reals
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, is_traced
from ais_jax.functions.target import Values
from ais_jax.kernels import linalg
from ais_jax.solvers.bounds import as_bounds

# The edges of a periodic coordinate's window are this soft, in periods.
_WINDOW_EDGE = 1 / 24


class Laplace(NamedTuple):
    """The Laplace approximations of the modes, along a leading axis."""

    points: Array
    inverse_roots: Array
    log_heights: Array

    @classmethod
    @compiled(static=0, once=True)
    def of(cls, points: Array, roots: Array, shares: Array) -> Self:
        """From their Cholesky factors and their shares of the mass."""
        log_dets = jax.vmap(linalg.log_det_root, (0, None))(roots, points.shape[1])
        return cls(points, jax.vmap(linalg.invert_root)(roots), jnp.log(shares) - log_dets)


class Space(Pytree):
    """Bounds are met by exp or by the logistic function, and periods by wrapping.

    A periodic density is unrolled onto the line under a soft window of one period. The window's
    shifts by whole periods sum to one, so every integral is kept exactly. An edge would cut a mode
    in two, so each mode has a window of its own, and they are blended by periodic shares.

    Attributes:
        bounds: Columns of low and high ends, or ``None`` if nothing is bounded.
        periods: Likewise for the periodic coordinates.
        centre: Where the windows lie, or ``None`` while the modes are being sought.
    """

    bounds: Array | None
    periods: Array | None
    centre: Laplace | None = None

    @classmethod
    def of(
        cls, bounds: Any, periodic: Any, layout: Layout, dtype: Any, support: Any = None
    ) -> Self:
        """Check the user's arguments. ``support`` has a prior's ends, as rows."""
        ends, periods = as_bounds(bounds, layout, "bounds"), as_bounds(periodic, layout, "periodic")
        numpy: Any = jnp if is_traced((ends, periods)) else np
        if support is not None and (is_traced(support) or np.isfinite(support).any()):
            numpy, bounds = jnp if is_traced(support) else numpy, support
            ends = numpy.clip(ends, support[:, :1], support[:, 1:])
            if numpy is np and np.any(is_empty := ends[:, 0] == ends[:, 1]):
                name = layout.names()[is_empty.argmax()]
                raise ValueError(f"The bounds of {name} lie outside the support of its prior.")
        wraps = numpy.isfinite(periods)
        if numpy is np and np.any(wraps[:, 0] != wraps[:, 1]):
            raise ValueError("periodic must give both ends of each period.")
        if numpy is np and np.any(wraps & np.isfinite(ends) & (ends != periods)):
            raise ValueError("A periodic coordinate cannot have bounds other than its period.")
        ends = numpy.where(wraps, np.array([-np.inf, np.inf]), ends)
        return cls(
            None if bounds is None else as_reals(ends.T[..., None], "bounds", dtype),
            None if periodic is None else as_reals(periods.T[..., None], "periodic", dtype),
        )

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        assert self.bounds is not None
        has_low, has_high = jnp.isfinite(self.bounds)
        low, high = jnp.where(jnp.isfinite(self.bounds), self.bounds, 0)
        return low, high, has_low, has_high

    def _period(self) -> tuple[Array, Array, Array]:
        assert self.periods is not None
        wraps = jnp.isfinite(self.periods[0])
        length = jnp.where(wraps, self.periods[1] - self.periods[0], 1)
        return wraps, jnp.where(wraps, self.periods[0], 0), length

    def locate(self, free: Array) -> tuple[Array, Array]:
        """The user's point for each column, and the log of the factor on its density."""
        points, log_factors = free, jnp.zeros_like(free)
        if self.bounds is not None:
            low, high, has_low, has_high = self._ends()
            both, either = has_low & has_high, has_low | has_high
            width = jnp.where(both, high - low, 1)
            # Measuring from the nearer end keeps the precision there.
            from_low = jnp.where(both, free < 0, has_low)
            toward = jnp.where(both, jnp.where(from_low, free, -free), jnp.where(either, free, 0))
            share = jnp.exp(toward) / jnp.where(both, 1 + jnp.exp(toward), 1)
            moved = jnp.where(from_low, low + width * share, high - width * share)
            # A draw beyond the range of floats is outside the support, and is not evaluated.
            overflows = jnp.isinf(moved) & either
            moved = jnp.where(overflows, jnp.where(from_low, low, high), moved)
            inner_low, inner_high = _just_inside(self.bounds)
            points = jnp.where(either, jnp.clip(moved, inner_low, inner_high), free)
            log_factors = toward + jnp.where(both, jnp.log(width) - 2 * jax.nn.softplus(toward), 0)
            log_factors = jnp.where(overflows, -jnp.inf, log_factors)
        if self.periods is not None:
            wraps, start, length = self._period()
            points = jnp.where(wraps, start + jnp.mod(free - start, length), points)
            if self.centre is not None:
                return points, log_factors.sum(axis=0) + self._log_window(free, self.centre)
        return points, log_factors.sum(axis=0)

    def read(self, points: Array, log_factors: Array, values: Values) -> Array:
        """The log-density on the unbounded space."""
        # A draw beyond the range of floats is outside the support, whatever its value.
        reachable = jnp.isfinite(points).all(axis=0) & (log_factors > -jnp.inf)
        log_density = values.log_density.astype(points.dtype) + log_factors
        return jnp.where(reachable, log_density, -jnp.inf)

    def _log_window(self, free: Array, centres: Laplace) -> Array:
        wraps, _, length = self._period()

        def of_mode(point: Array, inverse_root: Array) -> tuple[Array, Array]:
            turns = (free - point[:, None]) / length
            edges = (jax.nn.log_sigmoid((0.5 + t) / _WINDOW_EDGE) for t in (turns, -turns))
            window = sum(edges) + np.log1p(-np.exp(-1 / _WINDOW_EDGE)).item()
            radii = linalg.squared_distances(inverse_root, point, self.nearest_copy(free, point))
            return jnp.where(wraps, window, 0).sum(axis=0), radii

        windows, radii = jax.vmap(of_mode)(centres.points, centres.inverse_roots)
        # Far out the radii overflow, and any shares will do.
        radii = jnp.fmin(radii, np.finfo(radii.dtype).max)
        log_shares = jax.nn.log_softmax(centres.log_heights[:, None] - radii / 2, axis=0)
        return jax.nn.logsumexp(log_shares + windows, axis=0)

    def unconstrain(self, points: Array) -> Array:
        """The inverse map. A point on a bound moves inside, and one beyond it becomes NaN."""
        if self.bounds is None:
            return points
        low, high, has_low, has_high = self._ends()
        above, below = jnp.where(has_low, points - low, 1), jnp.where(has_high, high - points, 1)
        free = jnp.where(
            has_low & has_high, jnp.log(above) - jnp.log(below), jnp.log(above) + jnp.log(below)
        )
        return jnp.where(
            has_low | has_high, jnp.where(jnp.isinf(free), jnp.sign(free), free), points
        )

    def resolution(self, points: Array) -> Array:
        """The rounding error with which the map reaches each coordinate of these columns."""
        low, high, has_low, has_high = self._ends()
        distance = jnp.minimum(
            jnp.where(has_low, points - low, jnp.inf), jnp.where(has_high, high - points, jnp.inf)
        )
        error = np.finfo(points.dtype).eps * distance * (1 + jnp.abs(self.unconstrain(points)))
        return jnp.where(has_low | has_high, error, 0)

    def touches_bounds(self, points: Array) -> Array:
        """Which coordinates are as near to a bound as floats can be."""
        assert self.bounds is not None
        inner_low, inner_high = _just_inside(self.bounds)
        return (points <= inner_low) | (points >= inner_high)

    def nearest_copy(self, free: Array, anchor: Array) -> Array:
        """Shift columns by whole periods to lie nearest to the anchor."""
        if self.periods is None:
            return free
        wraps, _, length = self._period()
        return jnp.where(wraps, free - length * jnp.round((free - anchor[:, None]) / length), free)

    def shortest(self, moves: np.ndarray) -> np.ndarray:
        """Moves, as NumPy's rows, less whole periods."""
        if self.periods is None:
            return moves
        lengths = np.diff(np.asarray(self.periods)[..., 0], axis=0)[0]
        turns = np.round(moves / lengths)
        return np.asarray(moves - turns * np.where(np.isfinite(lengths), lengths, 0))

    def in_window(self, free: np.ndarray) -> np.ndarray:
        """NumPy's columns, shifted by whole periods into the window of the nearest mode."""
        if self.centre is None:
            return free
        centres = np.asarray(self.centre.points)[np.isfinite(self.centre.log_heights)]
        moves = self.shortest(free.T[:, None] - centres)
        nearest, rows = (moves**2).sum(axis=2).argmin(axis=1), np.arange(len(moves))
        return np.asarray((centres[nearest] + moves[rows, nearest]).T)

    def across(self, uniform: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Rows that are uniform within two bounds or a period, and elsewhere are the others."""
        if self.bounds is not None:
            is_closed = np.isfinite(np.asarray(self.bounds)[..., 0]).all(axis=0)
            others = np.where(is_closed, np.log(uniform / (1 - uniform)), others)
        if self.periods is not None:
            low, high = np.asarray(self.periods)[..., 0]
            others = np.where(np.isfinite(low), uniform * (high - low), others)
        return others

    def widest(self) -> Array | float:
        """For each coordinate, the widest that a proposal need be."""
        if self.periods is None:
            return np.inf
        wraps, _, length = self._period()
        return jnp.where(wraps, length / 3, jnp.inf)[:, 0]

    def windowed(self, points: Array, roots: Array, shares: Array) -> Self:
        """This space with a window on each of these modes."""
        if self.periods is None:
            return self
        return self.replace(centre=Laplace.of(points, roots, shares))


def _just_inside(bounds: Array) -> tuple[Array, Array]:
    """The nearest floats within the bounds, so that an end point is never evaluated."""
    bounds, limits = jax.lax.stop_gradient(bounds), np.finfo(bounds.dtype)
    margin = jnp.where(
        jnp.isfinite(bounds), jnp.maximum(jnp.abs(bounds) * limits.eps, limits.tiny), 0
    )
    return bounds[0] + margin[0], bounds[1] - margin[1]
