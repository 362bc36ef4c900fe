"""The limits of an integral as people type them: numbers, or functions of earlier coordinates."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, is_traced, is_tracing, static
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.evaluator import Boxed, Evaluator
from ais_jax.functions.fingerprint import fingerprint
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.journal import using
from ais_jax.functions.program import Program
from ais_jax.functions.reads import highest_read
from ais_jax.functions.target import args_for
from ais_jax.solvers.bounds import read_bounds, refuse_pairs

_FORM = (
    "A limit takes the whole point, as the integrand does, and returns one number, as in "
    "`lambda x: 1 - x[0] - x[1]`."
)
_ORDER = "A limit may read only the coordinates that are written before its own in bounds."


class Limit(Pytree):
    """A function that gives one end of one coordinate's range."""

    function: Program | Boxed
    name: str = static()

    @classmethod
    def of(
        cls, given: Callable[..., Any], args: Any, layout: Layout, dtype: Any, name: str
    ) -> Self:
        """Trace it if JAX can, and otherwise call it from Python."""
        args = args_for(given, args, name)
        if not isinstance(given, BlackBox):
            try:
                program = Program(given, args, layout, dtype, name)
            except Exception as error:
                # The error for code that JAX cannot trace has JAX's own as its cause.
                if not isinstance(error, TypeError) or error.__cause__ is None:
                    error.add_note(f"This came from {name}. {_FORM}")
                    raise
                given = BlackBox(given)
            else:
                _require_one_number(program.output.size, name)
                return cls(program, name)
        if is_tracing():
            raise TypeError(
                f"JAX cannot trace {name}, so it cannot be used inside jit, vmap or grad. Write "
                "it with jax.numpy."
            )
        return cls(Boxed(given, layout, args), name)

    @property
    def is_in_python(self) -> bool:
        """Whether JAX cannot trace it."""
        return isinstance(self.function, Boxed)

    def __call__(self, points: Array, is_wanted: Any, is_placed: np.ndarray) -> Array:
        """At each column, of which only the placed coordinates are known yet.

        Python is asked only where it is wanted, and sees NaN for the other coordinates.
        """
        if isinstance(self.function, Boxed):
            hidden = np.where(is_placed[:, None], np.asarray(points), np.nan)
            return jnp.asarray(self._from_python(hidden, np.asarray(is_wanted)))
        values = evaluate_twice(Evaluator(integrand=self.function), points)[0].integrand
        assert values is not None
        watched = refusing_jumps(values, (None, self.function), points, self.name)
        return watched[0].astype(points.dtype)

    def confirm(self, points: Array, is_wanted: Any, values: Array) -> None:
        """What Python reads cannot be seen, so it must give the same at the finished points."""
        if not self.is_in_python:
            return
        again = self._from_python(np.asarray(points), np.asarray(is_wanted))
        if not np.array_equal(again, values, equal_nan=True):
            raise ValueError(
                f"The value of {self.name} changes with a coordinate that is not earlier, or from "
                f"call to call. {_ORDER}"
            )

    def _from_python(self, points: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        assert isinstance(self.function, Boxed)
        box, layout, args = self.function
        values = np.full(points.shape[1], np.nan, points.dtype)
        if is_wanted.any():
            # A checkpoint knows a limit by its code, and keeps none of its values.
            with using(None):
                answers = box.evaluate(points.T[is_wanted], layout, args, self.name)
            if answers.dtype.kind not in "biuf":
                raise TypeError(f"{self.name} must return a real number; got {answers[0]!r}.")
            _require_one_number(answers[0].size, self.name)
            values[is_wanted] = answers.ravel()
        return values


class Limits(NamedTuple):
    """The user's ``bounds``.

    Attributes:
        pairs: A row for each coordinate, as it was written, with 0 in the place of a function.
        functions: For each coordinate that has any, in the order written, those of its two ends.
        order: Every coordinate, in the order written.
    """

    pairs: Any
    functions: dict[int, list[Limit | None]]
    order: tuple[int, ...]
    layout: Layout
    dtype: Any

    @classmethod
    def of(cls, bounds: Any, args: Any) -> Self:
        """A dictionary of bounds makes each point a dictionary."""
        numbers = _each_end(lambda it: _Blank() if callable(it) else it, bounds)
        example, dtype = _example(numbers), float_dtype(numbers)
        layout = Layout.of(example if isinstance(example, dict) else np.ravel(example))
        if not layout.size:
            raise ValueError(f"bounds must hold one (low, high) for each coordinate; got {bounds}.")
        pairs, functions = read_bounds(numbers, layout, "bounds"), dict[int, list[Limit | None]]()
        order = _order(example)
        for axis, side, function in _functions(bounds, layout, order):
            name = f"the {('lower', 'upper')[side]} limit of {layout.names()[axis]}"
            limit = Limit.of(function, args, layout, dtype, name)
            if (value := _constant(limit, layout, dtype, order, axis)) is None:
                functions.setdefault(axis, [None, None])[side] = limit
            elif is_traced((pairs, value)):
                pairs = jnp.asarray(pairs).at[axis, side].set(value)
            else:
                pairs[axis, side] = value
        if not is_traced(pairs):
            refuse_pairs(np.isnan(pairs).any(axis=1), pairs, layout, "bounds must not be NaN")
        functions = {axis: ends for axis, ends in functions.items() if not _are_same(*ends)}
        return cls(pairs, functions, order, layout, dtype)


def _constant(limit: Limit, layout: Layout, dtype: Any, order: tuple[int, ...], axis: int) -> Any:
    """The value of a limit that reads no coordinate, such as ``lambda x: np.inf``."""
    if not isinstance(program := limit.function, Program):
        return None
    if (highest := highest_read(program, np.argsort(order))) >= order.index(axis):
        read = layout.names()[order[highest]]
        raise ValueError(
            f"In bounds, {limit.name} reads {read}. {_ORDER} Pick those out before combining "
            "them, as in x[:2].sum()."
        )
    if highest >= 0:
        return None
    # Inside jit too, a value that can be known now decides which ends are open.
    with contextlib.nullcontext() if is_traced(program) else jax.ensure_compile_time_eval():
        return program(jnp.zeros(layout.size, dtype))[0]


def _are_same(low: Limit | None, high: Limit | None) -> bool:
    """One traced function at both ends is a pair of equal limits."""
    if low is None or high is None or low.is_in_python or is_traced((low, high)):
        return False
    return fingerprint(low.function) == fingerprint(high.function)


class _Blank(int):
    """The 0 that stands for a function, which an error about the form of bounds may quote."""

    def __repr__(self) -> str:
        return "<function>"


def _order(example: Any) -> tuple[int, ...]:
    """The coordinates in the order written. A layout has a dictionary's keys sorted."""
    counter = itertools.count()
    ranks = _each_end(lambda leaf: np.fromiter(counter, int, leaf.size), example)
    return tuple(np.argsort(np.concatenate(jax.tree.leaves(ranks))).tolist())


def _functions(bounds: Any, layout: Layout, order: tuple[int, ...]) -> list[tuple[int, int, Any]]:
    """Each function with its coordinate and side. They are numbered, and read as bounds are."""
    found: dict[int, Any] = {}

    def number(item: Any) -> Any:
        if not callable(item):
            return None if item is None else np.zeros(np.shape(item))
        found[len(found) + 1] = item
        return len(found)

    rows = read_bounds(_each_end(number, bounds), layout, "bounds")
    return [(k, side, found[it]) for k in order for side, it in enumerate(rows[k]) if it in found]


def _each_end(change: Callable[[Any], Any], bounds: Any) -> Any:
    """As ``jax.tree.map``, in the order written, and with ``None`` as a leaf."""
    if isinstance(bounds, dict):
        return {name: _each_end(change, item) for name, item in bounds.items()}
    if isinstance(bounds, list | tuple):
        items = [_each_end(change, item) for item in bounds]
        return items if isinstance(bounds, list) else tuple(items)
    return change(bounds)


def _require_one_number(size: int, name: str) -> None:
    if size != 1:
        raise ValueError(f"In bounds, {name} returns {size} numbers. {_FORM}")


def _example(bounds: Any) -> Any:
    """A point of the shape that the bounds imply."""
    if isinstance(bounds, dict):
        return {name: _example(leaf) for name, leaf in bounds.items()}
    if isinstance(bounds, list | tuple) and bounds:
        return np.zeros((len(bounds), *_shape(bounds[0]))[:-1])
    if not _shape(bounds):
        raise TypeError(f"bounds must hold one (low, high) for each coordinate; got {bounds!r}.")
    return np.zeros(_shape(bounds)[:-1] if len(bounds) else 0)


def _shape(item: Any) -> tuple[int, ...]:
    if isinstance(item, list | tuple) and item:
        return (len(item), *_shape(item[0]))
    return tuple(np.shape(item))
