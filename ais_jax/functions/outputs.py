"""Functions that return a pytree, such as a log-density with extras, as rows of numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._layout import Layout
from ais_jax._pytree import is_traced
from ais_jax.functions.black_box import BlackBox

EXTRAS = "The extras of log_density"


@dataclasses.dataclass(frozen=True)
class Form:
    """The shapes and the types of a pytree that travels as a row of floats."""

    layout: Layout
    dtypes: tuple[np.dtype[Any], ...]

    @classmethod
    def of(cls, tree: Any, name: str) -> Self:
        """Of the value at one point."""
        leaves = [it if is_traced(it) else np.asarray(it) for it in jax.tree.leaves(tree)]
        if not sum(it.size for it in leaves) or any(it.dtype.kind not in "biuf" for it in leaves):
            raise TypeError(f"{name} must be real numbers, or a pytree of them; got {tree!r}.")
        return cls(Layout.of(tree), tuple(it.dtype for it in leaves))

    def joined(self, other: "Form | None", name: str) -> Self:
        """A form for the values of both. An integer at one point may be a float at the next."""
        if other is None:
            return self
        if other.layout != self.layout:
            raise ValueError(
                f"{name} must have the same structure and shapes at every point. Fill in NaN where "
                "there is nothing to return."
            )
        return type(self)(self.layout, tuple(map(np.promote_types, self.dtypes, other.dtypes)))

    def restored(self, rows: Any) -> Any:
        """The pytree, with a leading axis for these rows."""
        leaves = jax.tree.leaves(self.layout.unflatten(rows))
        kinds = map(jax.dtypes.canonicalize_dtype, self.dtypes)
        return self.layout.structure.unflatten(map(lambda it, kind: it.astype(kind), leaves, kinds))


def as_pair(output: Any) -> tuple[Any, Any]:
    """A log-density's value and its extras."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, log_density must return a pair (value, extras); got {output!r}."
        )
    return output[0], output[1]


def with_extras(function: Callable[..., Any], forms: list[Form]) -> Callable[..., Any]:
    """A traced log-density as a vector of its value and extras, whose form it adds to the list."""

    def row(x: Any, *args: Any) -> Any:
        value, extras = as_pair(function(x, *args))
        forms.append(form := Form.of(extras, EXTRAS))
        return jnp.append(value, jax.lax.stop_gradient(form.layout.flatten(extras)).astype(float))

    return row


class TreeBox(BlackBox):
    """A black box whose values are pytrees. With ``has_aux``, each is a number and a pytree.

    Its ``form`` is known once it has been called.
    """

    def __init__(self, box: BlackBox, name: str, *, has_aux: bool) -> None:
        vars(self).update(vars(box))
        self.name, self.has_aux = name, has_aux

    def _numbers(self, output: Any) -> Any:
        *value, tree = as_pair(output) if self.has_aux else (output,)
        tree = jax.tree.map(np.asarray, tree, is_leaf=_is_vector)
        one = jax.tree.map(lambda it: it[0] if it.ndim else it, tree) if self.vectorized else tree
        self.form = Form.of(one, self.name).joined(self.form, self.name)
        leaves = [*map(np.asarray, value), *jax.tree.leaves(tree)]
        leading = leaves[0].shape[: int(self.vectorized)]
        if any(it.shape[: len(leading)] != leading for it in leaves):
            raise ValueError(f"{self.name} must have a leading axis of points, when vectorized.")
        if any(it.dtype.kind in "iu" and np.any(np.abs(it) > 2**53) for it in leaves):
            raise ValueError(f"{self.name} are kept as floats, so integers must be below 2**53.")
        rows = [it.reshape(*leading, -1) for it in leaves]
        if value and rows[0].shape[-1] != 1:
            raise ValueError("log_density must return one number for one point, and its extras.")
        return np.concatenate(rows, axis=-1, dtype=float)


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(map(np.isscalar, node))
