"""Reads a correlation: one number, a matrix, a DataFrame, or a dict of pairs."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._closures import is_pandas
from ais_jax._inputs import as_finite, as_number, as_reals, require
from ais_jax._pytree import is_traced


class Coordinates(NamedTuple):
    """The inputs, in the order in which the user wrote them."""

    names: list[str]
    is_random: np.ndarray
    are_named: bool

    def pair(self, i: int, j: int) -> str:
        """Two inputs, for a message."""
        return f"{self.names[i]} and {self.names[j]}"

    def called(self, label: Any, name: str) -> list[int]:
        """The coordinate with this name or number, or all those of an entry."""
        word = str(label) if self.are_named else f"marginals[{label}]"
        if word in self.names:
            return [self.names.index(word)]
        if found := [
            k for k, it in enumerate(self.names) if it.startswith((f"{word}[", f"{word}."))
        ]:
            return found
        known = ", ".join(self.names) if self.are_named else f"0 to {len(self.names) - 1}"
        raise ValueError(f"{name} names {label!r}, which is not among the inputs: {known}.")


def as_correlation(given: Any, name: str, inputs: Coordinates, dtype: Any) -> Array:
    """The matrix of the random inputs, in their order. It may not be positive definite."""
    random, size = np.flatnonzero(inputs.is_random), len(inputs.names)
    if isinstance(given, Mapping):
        given = _of_pairs(given, name, inputs, dtype)
    elif is_pandas(given) and given.ndim == 2 and inputs.are_named:
        given = _by_label(given, name, inputs)
    matrix, dim = as_reals(given, name, dtype), len(random)
    if matrix.ndim == 0:
        matrix = jnp.where(np.eye(dim, dtype=bool), 1, as_finite(matrix, name, dtype))
    elif dim < size and matrix.shape == (size, size):
        matrix = _without_constants(matrix, name, inputs)
    if matrix.shape != (dim, dim):
        alone = f", or ({dim}, {dim}) without the constants" * (dim < size)
        raise ValueError(
            f"{name} must be a number or have shape ({size}, {size}), since the marginals "
            f"have {size} coordinates{alone}; got {matrix.shape}."
        )
    return require(
        as_finite(matrix, name, dtype),
        lambda x: abs(x.diagonal() - 1) < 1e-6,
        f"{name} must have ones on its diagonal",
    )


def _without_constants(matrix: Array, name: str, inputs: Coordinates) -> Array:
    """Their entries must be 0, or NaN, which is what a sample's correlation holds there."""
    is_idle = ~np.outer(inputs.is_random, inputs.is_random) & ~np.eye(len(matrix), dtype=bool)
    is_wrong = is_idle & (abs(matrix) > 0)
    if not is_traced(matrix) and is_wrong.any():
        raise _with_constant(name, inputs, *np.argwhere(is_wrong)[0])
    return jnp.where(is_wrong.any(), jnp.nan, matrix[np.ix_(inputs.is_random, inputs.is_random)])


def _with_constant(name: str, inputs: Coordinates, i: int, j: int) -> ValueError:
    return ValueError(f"{name} of {inputs.pair(i, j)} must be 0, since one of them is a constant.")


def _of_pairs(pairs: Mapping[Any, Any], name: str, inputs: Coordinates, dtype: Any) -> Any:
    values, size = [0.0, 1.0], len(inputs.names)
    which = np.eye(size, dtype=int)
    for pair, given in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f'{name} must have pairs such as ("a", "b") as keys; got {pair!r}.')
        value: Any = as_number(given, f"{name}[{pair!r}]", dtype)
        cells = [*itertools.product(*(inputs.called(label, name) for label in pair))]
        if len(cells) == 1 and cells[0][0] == cells[0][1] and (is_traced(value) or value != 1):
            raise ValueError(f"{name} of {pair[0]!r} with itself must be 1.")
        for i, j in ((i, j) for i, j in cells if i != j):
            if not inputs.is_random[[i, j]].all() and (is_traced(value) or value != 0):
                raise _with_constant(name, inputs, i, j)
            if 0 < which[i, j] < len(values):
                earlier = values[which[i, j]]
                if is_traced((earlier, value)) or earlier != value:
                    raise ValueError(f"{name} gives {inputs.pair(i, j)} two values.")
            which[i, j] = which[j, i] = len(values)
        values.append(value)
    numpy: Any = jnp if is_traced(values) else np
    return numpy.array(values, dtype)[which]


def _by_label(frame: Any, name: str, inputs: Coordinates) -> Any:
    rows, columns = ([*map(str, labels)] for labels in (frame.index, frame.columns))
    numbers = [*map(str, range(len(rows)))]
    if rows == columns == numbers and not set(rows) <= set(inputs.names):
        return frame
    rows = columns if rows == numbers and set(rows) != set(columns) else rows
    needed = {it for it, is_random in zip(inputs.names, inputs.is_random, strict=True) if is_random}
    is_square = sorted(rows) == sorted(columns) and len(set(rows)) == len(rows) == len(frame)
    if not is_square or not needed <= set(rows) <= set(inputs.names):
        raise ValueError(
            f"{name} must have a row and a column for each of {', '.join(sorted(needed))}; got "
            f"the rows {rows} and the columns {columns}."
        )
    matrix = np.eye(len(inputs.names))
    places = ([*map(inputs.names.index, labels)] for labels in (rows, columns))
    matrix[np.ix_(*places)] = frame.to_numpy(float)
    return matrix
