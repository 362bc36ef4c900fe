"""What both estimators of a derivative start from: the final draws, and the leaves that move."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
from jax import Array

from ais_jax.kernels.weights import normalize
from ais_jax.solvers.rare_event.result import RareEvent, _log_weights

T = TypeVar("T")

# For each leaf of a tree, whether it is differentiated.
Moves = tuple[bool, ...]


class Sample(NamedTuple):
    """The final draws, with a leading axis of independent sets.

    The weights are zero outside the event, and those of a set sum to 1 on average.
    """

    normals: Array
    points: Array
    weights: Array

    @classmethod
    def of(cls, event: RareEvent) -> Self:
        """The draws of one run."""
        assert event._record.draws is not None
        sets, _, size = event._normals.shape
        points = event._record.draws.points[:, : sets * size].reshape(-1, sets, size)
        weights = sets * normalize(_log_weights(event)).reshape(sets, size)
        return cls(event._normals, points.swapaxes(0, 1), weights)


def varied(tree: T, moves: Moves) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """The leaves that move, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[Array]) -> Any:
        new = iter(values)
        pairs = zip(leaves, moves, strict=True)
        return jax.tree.unflatten(structure, [next(new) if it else leaf for leaf, it in pairs])

    return list(itertools.compress(leaves, moves)), rebuild
