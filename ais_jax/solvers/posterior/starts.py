"""The user's starting points and draws, as people hold them."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._closures import is_pandas
from ais_jax._inputs import as_finite, as_reals, float_dtype
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.proposals.base import as_proposal, dimension
from ais_jax.solvers.posterior.space import Space

_MOST_STARTS, _FEW_STARTS, _FEWEST_DRAWS = 64, 12, 100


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

    def like_these(self, draws: Any) -> np.ndarray:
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
        return np.hstack([np.reshape(it, (count, -1)) for it in leaves]).T

    def checked_draws(self, points: np.ndarray, space: Space) -> Array:
        """Such columns, if there are enough, and they vary within the bounds."""
        layout, count = self.layout, points.shape[1]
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
