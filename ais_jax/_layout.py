"""Pytrees as flat vectors, and back."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, example: Any) -> Self:
        """The layout of a pytree of arrays, or of their shapes."""
        leaves, structure = jax.tree.flatten(example)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @classmethod
    def vector(cls, size: int) -> Self:
        """The layout of a plain vector."""
        return cls(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: Any) -> Array:
        """One tree as a vector."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def unflatten(self, vectors: Any) -> Any:
        """Vectors along the last axis as a tree, whose leaves keep the leading axes."""
        if self.shapes == (vectors.shape[-1:],):
            return jax.tree.unflatten(self.structure, [vectors])
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            vectors[..., end - math.prod(shape) : end].reshape(vectors.shape[:-1] + shape)
            for shape, end in zip(self.shapes, ends, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def names(self, default: str = "x") -> list[str]:
        """A name for each coordinate, such as ``theta[2]``."""
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        names = []
        for path, number in jax.tree.leaves_with_path(numbered):
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or default
            for index in np.ndindex(self.shapes[number]):
                names.append(f"{stem}[{', '.join(map(str, index))}]" if index else stem)
        return names


@dataclasses.dataclass(frozen=True)
class LabelledLayout(Layout):
    """A plain vector whose coordinates have names, as those of a Series do."""

    labels: tuple[str, ...]

    @classmethod
    def of_labels(cls, labels: Any) -> Self:
        """The layout of a vector with one coordinate for each label."""
        return cls(jax.tree.structure(0), ((len(labels),),), tuple(map(str, labels)))

    def names(self, default: str = "x") -> list[str]:
        return list(self.labels)
