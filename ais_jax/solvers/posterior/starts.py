"""Starting points as people give them."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, as_reals, float_dtype
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._opaque import is_pandas
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.proposals.base import as_proposal, dimension
from ais_jax.solvers.posterior.space import Space

_MOST_STARTS = 64


class Starts(Pytree):
    """The user's points as columns, the proposal if ``init`` was one, and a point's layout."""

    points: Array
    prior: Any
    layout: Layout = static()

    @classmethod
    def of(cls, init: Any, starts: Any) -> Self:
        """Check ``init`` and ``starts``."""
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
        prior = None
        if hasattr(init, "sample") and not is_pandas(init):
            prior = as_proposal(init, "init")
            layout, dtype = Layout.vector(dimension(prior)), float_dtype(prior)
        else:
            init = _as_tree(init)
            layout, dtype = Layout.of(init), float_dtype(init)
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

    def check_inside(self, space: Space) -> None:
        """Raise if a point lies beyond its bounds. One on a bound is moved inside later."""
        if space.bounds is None or is_traced((self.points, space)):
            return
        points, (low, high) = np.asarray(self.points), np.asarray(space.bounds)
        for coordinate, column in np.argwhere((points < low) | (points > high))[:1]:
            raise ValueError(
                f"{'init' if column == 0 and self.prior is None else 'starts'} has "
                f"{self.layout.names()[coordinate]} = {points[coordinate, column]:g}, outside its "
                f"bounds ({low[coordinate, 0]:g}, {high[coordinate, 0]:g})."
            )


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
        raise ValueError(f"{name} must have the structure and shapes of init; got {point!r}.")
    leaves = [as_finite(leaf, name, dtype) for leaf in jax.tree.leaves(point)]
    numpy: Any = jnp if is_traced(leaves) else np
    return numpy.concatenate([numpy.asarray(leaf).ravel() for leaf in leaves])
