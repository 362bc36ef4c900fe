"""Names for the leaves of a pytree, in an order that is the same in every process.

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


def named_leaves(tree: Any) -> dict[str, Any]:
    """Each leaf under its name, such as ``ledger.draws.points``."""
    leaves, structure = jax.tree.flatten(tree)
    return {name: leaves[number] for name, number in leaf_numbers(structure).items()}


def leaf_names(structure: Any) -> list[str]:
    """The name of each leaf, in JAX's order."""
    numbers = leaf_numbers(structure)
    return sorted(numbers, key=numbers.__getitem__)


@functools.lru_cache(maxsize=64)
def leaf_numbers(structure: Any) -> dict[str, int]:
    """For each name, JAX's number of that leaf."""
    marks = [np.zeros(()) for _ in range(structure.num_leaves)]
    numbers = {id(mark): number for number, mark in enumerate(marks)}

    def walk(node: Any, place: tuple[Any, ...]) -> Iterator[tuple[str, int]]:
        if id(node) in numbers:
            yield ".".join(map(str, place)), numbers[id(node)]
        elif isinstance(node, Partition):
            yield from walk(node.join(), place)
        else:
            children, words = one_level(node)[0], _words(node)
            for key in sorted(children):
                yield from walk(children[key], (*place, words.get(key, key)))

    found = dict(walk(structure.unflatten(marks), ()))
    is_whole = sorted(found.values()) == list(range(len(marks)))
    return found if is_whole else {str(number): number for number in range(len(marks))}


def _words(node: Any) -> dict[int, str]:
    """The names that JAX has for a node's children, by their numbers."""
    is_root = iter([True])
    paths = jax.tree.leaves_with_path(node, is_leaf=lambda _: not next(is_root, False))
    words = (jax.tree_util.keystr(path, simple=True) for path, _ in paths)
    return {number: word for number, word in enumerate(words) if word.isidentifier()}
