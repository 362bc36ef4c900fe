"""The user's starting points, and the map to them from the unbounded space of ``sample``."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._closures import is_pandas
from ais_jax._compiling import compiled
from ais_jax._inputs import as_finite, as_reals, float_dtype
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.functions.target import Values
from ais_jax.kernels import linalg
from ais_jax.proposals.base import as_proposal, dimension
from ais_jax.solvers.bounds import as_bounds

# The edges of a periodic coordinate's window are this soft, in periods.
_WINDOW_EDGE = 1 / 24

_MOST_STARTS, _FEW_STARTS, _FEWEST_DRAWS = 64, 12, 100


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


class Starts(Pytree):
    """The user's points as columns, the proposal if ``init`` was one, and a point's layout."""

    points: Array
    prior: Any
    layout: Layout = static()

    @classmethod
    def of(cls, init: Any, starts: Any, law: Any = None, layout: Layout | None = None) -> Self:
        """Check ``init`` and ``starts``. A prior brings its law and the layout of its points."""
        labels = _labels(init)
        if starts is None:
            starts = ()
        if is_pandas(starts) and starts.ndim == 2:
            starts = [row for _, row in starts.iterrows()]
        if isinstance(starts, dict) or not isinstance(starts, Iterable):
            raise TypeError("starts must be a list of points, each like init.")
        named = [
            (f"starts[{k}]", _as_tree(_in_order(point, labels))) for k, point in enumerate(starts)
        ]
        if len(named) > _MOST_STARTS:
            raise ValueError(f"starts must hold at most {_MOST_STARTS} points; got {len(named)}.")
        prior = law
        if hasattr(init, "sample") and not is_pandas(init):
            prior = as_proposal(init, "init")
            layout, dtype = layout or Layout.vector(dimension(prior)), float_dtype(prior)
            if dimension(prior) != layout.size:
                raise ValueError(f"init must have the prior's dimension, {layout.size}.")
        elif init is None and layout is not None:
            dtype = float_dtype(prior)
        else:
            init = _as_tree(init)
            layout, dtype = layout or Layout.of(init), float_dtype(init)
            named.insert(0, ("init", init))
        if layout.size == 0:
            raise ValueError(
                f"init must be a point with at least one number, or a proposal; got {init!r}."
            )
        rows = [_as_vector(point, layout, name, dtype) for name, point in named]
        numpy: Any = jnp if is_traced(rows) else np
        points = numpy.stack(rows, axis=1) if rows else np.zeros((layout.size, 0))
        if labels:
            layout = LabelledLayout.of_labels(labels)
        return cls(as_reals(points, "init", dtype), prior, layout)

    def among(self, draws: Array) -> Self:
        """With a few of these columns as further starts."""
        chosen = np.linspace(0, draws.shape[1] - 1, _FEW_STARTS).astype(int)
        return self.replace(points=jnp.hstack([self.points, draws[:, chosen]]))

    def like_these(self, draws: Any, space: Space) -> Array:
        """The user's draws, each like ``init``, as columns."""
        layout = self.layout
        if is_pandas(draws) and draws.ndim == 2:
            draws = _by_name(draws.rename(columns=str), layout)
        try:
            leaves = [as_finite(it, "draws") for it in layout.structure.flatten_up_to(draws)]
        except ValueError as error:
            raise ValueError(f"draws must be like init, with a leading axis. {error}") from None
        leaves = [
            it[:, None] if it.ndim == 1 and shape == (1,) else it
            for it, shape in zip(leaves, layout.shapes, strict=True)
        ]
        count, shapes = (*leaves[0].shape, 0)[0], [it.shape for it in leaves]
        if shapes != [(count, *it) for it in layout.shapes]:
            raise ValueError(
                f"draws must have one leading axis before the shapes {[*layout.shapes]}; got "
                f"{shapes}. Join any chains into one."
            )
        points = np.hstack([np.reshape(it, (count, -1)) for it in leaves]).T
        if count < _FEWEST_DRAWS or np.any(is_fixed := np.ptp(points, axis=1) == 0):
            fault = (
                f"there are {count}. Join any chains into one"
                if count < _FEWEST_DRAWS
                else f"{layout.names()[is_fixed.argmax()]} is constant"
            )
            raise ValueError(f"draws must be at least {_FEWEST_DRAWS} that vary, but {fault}.")
        columns = as_reals(points, "draws", self.points.dtype)
        self.replace(points=columns).check_inside(space, "draws")
        return columns

    def check_inside(self, space: Space, name: str | None = None) -> None:
        """Raise if a point lies beyond its bounds. One on a bound is moved inside later."""
        if space.bounds is None or is_traced((self.points, space)):
            return
        points, (low, high) = np.asarray(self.points), np.asarray(space.bounds)
        for coordinate, column in np.argwhere((points < low) | (points > high))[:1]:
            name = name or ("init" if column == 0 and self.prior is None else "starts")
            raise ValueError(
                f"{name} has "
                f"{self.layout.names()[coordinate]} = {points[coordinate, column]:g}, outside its "
                f"bounds ({low[coordinate, 0]:g}, {high[coordinate, 0]:g})."
            )


def _by_name(frame: Any, layout: Layout) -> Any:
    """The columns of a DataFrame that a point has names for, or all if it has none."""
    example = layout.unflatten(np.zeros(layout.size))
    names = [*example] if isinstance(example, dict) else [*getattr(layout, "labels", ())]
    if absent := [name for name in names if name not in frame]:
        raise ValueError(f"draws needs a column for each parameter, and lacks {absent[0]!r}.")
    if isinstance(example, dict):
        return {name: frame[name] for name in names}
    return frame[names] if names else frame


def first_of(draws: Any) -> Any:
    """The first of the user's draws, to stand for ``init``."""
    if is_pandas(draws):
        return draws.iloc[0]
    is_leaf = lambda it: isinstance(it, list) or is_pandas(it)  # noqa: E731
    try:
        return jax.tree.map(lambda it: as_finite(it, "draws")[0], draws, is_leaf=is_leaf)
    except IndexError:
        raise ValueError("draws must have a leading axis, with an entry for each draw.") from None


def _labels(point: Any) -> list[Any]:
    """The index of a Series, unless it only counts."""
    labels = list(point.index) if is_pandas(point) and point.ndim == 1 else []
    return [] if labels == list(range(len(labels))) else labels


def _in_order(point: Any, labels: list[Any]) -> Any:
    """A Series goes by its labels, and not by their order."""
    if not labels or (own := _labels(point)) in ([], labels):
        return point
    if set(own) != set(labels):
        raise ValueError(f"starts must have the labels of init, {labels}; got {own}.")
    return point.loc[labels]


def _as_tree(point: Any) -> Any:
    """A list of numbers is a vector, not a tree of scalars, and so is a bare tuple of them."""

    def is_vector(node: Any) -> bool:
        if is_pandas(node):
            return True
        is_sequence = isinstance(node, list) or (type(node) is tuple and node is point)
        return is_sequence and bool(node) and all(is_vector(x) or jnp.isscalar(x) for x in node)

    return jax.tree.map(
        lambda x: as_reals(x, "init") if is_vector(x) else x, point, is_leaf=is_vector
    )


def _as_vector(point: Any, layout: Layout, name: str, dtype: Any) -> Any:
    if Layout.of(point) != layout:
        like = "the prior's points" if name == "init" else "init"
        raise ValueError(f"{name} must have the structure and shapes of {like}; got {point!r}.")
    leaves = [as_finite(leaf, name, dtype) for leaf in jax.tree.leaves(point)]
    numpy: Any = jnp if is_traced(leaves) else np
    return numpy.concatenate([numpy.asarray(leaf).ravel() for leaf in leaves])
