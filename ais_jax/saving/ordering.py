"""An order for the parts of a pytree that is the same in every process.

JAX's own need not be: NumPyro flattens a distribution in the order of a set of strings.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ais_jax._pytree import Partition, Pytree


def one_level(node: Any) -> tuple[dict[Any, Any], Any]:
    """A node's children in JAX's order, and its structure. A leaf has no children.

    The keys are the names of the attributes that hold them if there are such, or else numbers.
    """
    is_root = iter([True])
    structure: Any
    children, structure = jax.tree.flatten(node, is_leaf=lambda _: not next(is_root, False))
    if structure == jax.tree.structure(0):
        return {}, structure
    keys: Any = range(len(children))
    if hasattr(node, "__dict__") and not isinstance(node, Pytree):
        marks = [object() for _ in children]
        try:
            names = {
                id(it): name for name, it in vars(jax.tree.unflatten(structure, marks)).items()
            }
            keys = [names[id(mark)] for mark in marks]
        except Exception:  # The class keeps them elsewhere, or checks what it is given.
            pass
    return dict(zip(keys, children, strict=True)), structure


@functools.lru_cache(maxsize=64)
def stable_order(structure: Any) -> list[int]:
    """The numbers of a structure's leaves, in that order."""
    marks = [np.zeros(()) for _ in range(structure.num_leaves)]
    numbers = {id(mark): number for number, mark in enumerate(marks)}

    def walk(node: Any) -> Iterator[int]:
        if id(node) in numbers:
            yield numbers[id(node)]
        elif isinstance(node, Partition):
            yield from walk(node.join())
        else:
            children = one_level(node)[0]
            for key in sorted(children):
                yield from walk(children[key])

    order, usual = list(walk(structure.unflatten(marks))), list(range(len(marks)))
    return order if sorted(order) == usual else usual
