"""Bounds as people type them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._layout import Layout
from ais_jax._pytree import is_traced


def as_bounds(bounds: Any, layout: Layout, name: str) -> Any:
    """As :func:`read_bounds`, where each low must be below its high."""
    if not is_traced(pairs := read_bounds(bounds, layout, name)):
        refuse_pairs(~(pairs[:, 0] < pairs[:, 1]), pairs, layout, f"{name} must have low < high")
    return pairs


def refuse_pairs(is_wrong: np.ndarray, pairs: np.ndarray, layout: Layout, rule: str) -> None:
    """Raise for the first coordinate whose bounds break a rule."""
    for wrong in np.flatnonzero(is_wrong)[:1]:
        raise ValueError(
            f"{rule}, but for {layout.names()[wrong]} (coordinate {wrong}) "
            f"they are {pairs[wrong, 0]:g} and {pairs[wrong, 1]:g}."
        )


def read_bounds(bounds: Any, layout: Layout, name: str) -> Any:
    """One row ``(low, high)`` for each coordinate, with infinities where there is no bound.

    ``bounds`` mirrors the tree. For each leaf it holds ``None``, one pair for the whole leaf, or
    one pair for each coordinate. A dictionary may leave out its free leaves.
    """
    example = layout.unflatten(np.zeros(layout.size))
    if bounds is None:
        return np.tile([-np.inf, np.inf], (layout.size, 1))
    try:
        given = layout.structure.flatten_up_to(_complete(bounds, example))
    except ValueError:
        raise ValueError(
            f"{name} must mirror the parameters, {jax.tree.map(np.shape, example)}; got {bounds!r}."
        ) from None
    rows = [_pairs(leaf, shape, name) for leaf, shape in zip(given, layout.shapes, strict=True)]
    return jnp.concatenate(rows) if is_traced(rows) else np.concatenate(rows)


def _complete(bounds: Any, example: Any) -> Any:
    """Spell out the free leaves."""
    if bounds is None:
        return jax.tree.map(lambda _: (None, None), example)
    if isinstance(bounds, dict) and isinstance(example, dict):
        return bounds | {key: _complete(bounds.get(key), value) for key, value in example.items()}
    return bounds


def _pairs(bounds: Any, shape: tuple[int, ...], name: str) -> Any:
    def fill(item: Any) -> Any:
        if item is None:
            return [-np.inf, np.inf]
        if not isinstance(item, list | tuple):
            return item
        if len(item) == 2 and all(end is None or _is_number(end) for end in item):
            return [-np.inf if item[0] is None else item[0], np.inf if item[1] is None else item[1]]
        return [fill(inner) for inner in item]

    numpy: Any = jnp if is_traced(bounds) else np
    try:
        pairs = numpy.asarray(fill(bounds), float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape not in ((2,), (*shape, 2), (int(np.prod(shape)), 2)):
        raise ValueError(
            f"{name} must hold one (low, high) for each coordinate of a parameter of shape "
            f"{shape}, or one for them all; got {bounds!r}."
        )
    return numpy.broadcast_to(pairs.reshape(-1, 2), (int(np.prod(shape)), 2))


def _is_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0
