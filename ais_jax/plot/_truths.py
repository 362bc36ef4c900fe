"""True values, given in the form of ``init``, as one number for each coordinate."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ais_jax._closures import is_pandas
from ais_jax._layout import Layout
from ais_jax.plot._canvas import listed


def as_truths(truths: Any, layout: Layout) -> np.ndarray:
    """A vector in the order of the layout's names, with NaN for what is not known."""
    names, flat = layout.names(), np.full(layout.size, np.nan)
    # A value may be given for one coordinate or for a whole leaf.
    places = {name: np.array(k) for k, name in enumerate(names)}
    for path, indices in jax.tree.leaves_with_path(layout.unflatten(np.arange(layout.size))):
        places |= {_name(path): indices} if path else {"x": indices, "": indices} | places
    if is_pandas(truths) and truths.ndim == 1 and list(truths.index) != list(range(len(truths))):
        truths = dict(truths.items())

    for name, value in _entries(truths, "", places):
        if name not in places:
            raise ValueError(
                f"truths must have the form of init, or be a dict with names from {listed(names)}; "
                f"got {repr(name) if name else type(value).__name__}."
            )
        where = f"truths[{name!r}]" if name else "truths"
        flat[places[name]] = _numbers(value, places[name].shape, where)
    return flat


def _entries(node: Any, name: str, places: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The parts of a tree under their names, split no further than the result's leaves."""
    if isinstance(node, Mapping):
        children = [(str(key), child) for key, child in node.items()]
    elif node is None:
        return
    elif name in places or jax.tree_util.all_leaves([node]):
        yield name, node
        return
    else:
        level = jax.tree.leaves_with_path(node, is_leaf=lambda it: it is not node)
        children = [(_name(path), child) for path, child in level]
    for key, child in children:
        yield from _entries(child, f"{name}.{key}" if name else key, places)


def _numbers(value: Any, shape: tuple[int, ...], where: str) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        numbers: np.ndarray = np.ma.filled(np.ma.asarray(value, float), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{where} must hold real numbers or None; got {value!r}.") from None
    if numbers.shape != shape and not numbers.size == np.prod(shape) == 1:
        raise ValueError(
            f"{where} must have shape {shape}, with None for unknown values; got {numbers.shape}."
        )
    if np.isinf(numbers).any():
        raise ValueError(f"{where} must be finite, or NaN for what is not known; got {value!r}.")
    return np.reshape(numbers, shape)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
