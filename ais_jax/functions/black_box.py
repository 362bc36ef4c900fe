"""Functions that JAX cannot trace."""

import contextlib
import copy
from collections.abc import Callable, Generator, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_function
from ais_jax._layout import Layout
from ais_jax._pytree import is_traced
from ais_jax.functions.journal import using
from ais_jax.functions.workers import Report, Workers

# A black box, its args, and its values at the points of the batch in hand.
_KNOWN: ContextVar[tuple[Any, Any, dict[bytes, Any]]] = ContextVar("known")


class BlackBoxError(RuntimeError):
    """A black box raised an exception, which is this one's ``__cause__``, or its worker was lost.

    Attributes:
        point: What it was called on. After a loss, the first point that has no value.
        result: The result of the batches that were complete, or ``None`` if there were none.
    """

    def __init__(self, cause: BaseException, point: Any, is_lost: bool = False) -> None:
        what = f"The black box raised {cause!r} at {point!r}."
        if is_lost:
            what = (
                f"The pool gave no value at {point!r}: a worker died, there or at a later point, "
                f"or the function could not be sent to it. The pool raised {cause!r}."
            )
        super().__init__(f"{what} The work done before that is in this error's attribute `result`.")
        self.point = point
        self.result: Any = None


class BlackBox:
    """A function written with NumPy, SciPy or anything else, usable wherever a function is.

    It runs in Python between compiled steps, so it cannot be used inside ``jit``, ``vmap`` or
    ``grad``.

    Args:
        fn: Called as ``fn(x, *args)`` with NumPy arrays. ``x`` is in float64, whatever the
            precision of the run.
        vectorized: Whether ``fn`` takes many points along a leading axis, as in shape ``(n, d)``.
        pool: A number of processes, a ``concurrent.futures`` executor or a Dask client, among
            which each batch is shared. Processes last as long as this object; an executor is
            never shut down.
    """

    # A subclass that flattens further outputs says so, and what they look like.
    has_aux = False
    form: Any = None

    def __init__(self, fn: Callable[..., Any], vectorized: bool = False, pool: Any = None) -> None:
        self.fn, self.vectorized = as_function(fn, "fn"), vectorized
        self._workers = None if pool is None else Workers(pool)

    def __getstate__(self) -> dict[str, Any]:
        # A pool cannot leave its process.
        return vars(self) | {"_workers": None}

    def __call__(self, x: Any, *args: Any) -> Any:
        """The function at one point."""
        box, known_args, known = _KNOWN.get((None, (), {}))
        if box is self:
            if is_traced(x):
                raise TypeError("A BlackBox runs in Python, so JAX cannot trace a call of it.")
            point = _widened(x).tobytes()
            if point in known and list(map(id, args)) == list(map(id, known_args)):
                return known[point]
        if not self.vectorized:
            return self.fn(x, *args)
        return np.asarray(self.fn(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), *args))[0]

    @contextlib.contextmanager
    def remembering(self, rows: Any = (), args: Any = (), values: Any = ()) -> Iterator[None]:
        """Meanwhile a call at one of these points gets its value, and a traced one is refused."""
        known = {row.tobytes(): value for row, value in zip(_widened(rows), values, strict=True)}
        token = _KNOWN.set((self, args, known))
        try:
            yield
        finally:
            _KNOWN.reset(token)

    def evaluate(self, rows: np.ndarray, layout: Layout, args: Any, name: str) -> np.ndarray:
        """The function at each row, stacked. What a checkpoint knows is not asked again."""
        args = tuple(map(_in_numpy, args))
        # The function may itself call this library, and that is no part of the checkpoint.
        with using(None) as journal:
            if journal is None and self.vectorized:
                parts = dict(self._pieces(rows, np.arange(len(rows)), layout, args, name))
                return _joined([parts[first] for first in sorted(parts)], name)
            known = {}
            if journal is not None:
                known = journal.outputs(journal.meet(self, layout, args, name), rows)
            missing = np.array([row for row in range(len(rows)) if row not in known], int)
            if journal is not None and len(missing):
                journal.on_work()
            # If saving fails, closing stops the workers at once.
            with contextlib.closing(self._pieces(rows, missing, layout, args, name)) as pieces:
                for first, values in pieces:
                    places = missing[first : first + len(values)].tolist()
                    known.update(zip(places, values, strict=True))
                    if journal is not None:
                        journal.on_work()
        return _stacked([known[row] for row in range(len(rows))], name)

    def _pieces(
        self, rows: np.ndarray, chosen: np.ndarray, layout: Layout, args: Any, name: str
    ) -> Generator[tuple[int, Any]]:
        """The values at runs of the chosen rows as they come in, and where each run starts."""
        if not len(chosen):
            return
        calls: Any = chosen
        if self.vectorized:
            count = 1 if self._workers is None else min(self._workers.count, len(chosen))
            calls = np.array_split(chosen, count)
        # Copies, since the function may write to its argument.
        points = [layout.unflatten(_widened(rows[call])) for call in calls]
        call, failures = _call_here if self._workers is None else self._workers.call, []
        with contextlib.closing(call(self.fn, args, points)) as reports:
            for first, outputs, error, is_lost in reports:
                outputs = [*map(self._numbers, outputs)]
                if self.vectorized:
                    for number, output in enumerate(outputs, first):
                        start = sum(map(len, calls[:number]))
                        yield start, _per_point(output, len(calls[number]), name)
                else:
                    yield first, outputs
                if error is not None:
                    failures.append((first + len(outputs), error, is_lost))
        if failures:
            place, error, is_lost = min(failures, key=lambda failure: failure[0])
            point = layout.unflatten(_widened(rows[calls[place]]))
            raise BlackBoxError(error, point, is_lost) from error

    def _numbers(self, output: Any) -> Any:
        return output


def _widened(points: Any) -> np.ndarray:
    """A copy in float64.

    NumPy keeps float32 through arithmetic with Python's numbers, so a float32 point would lower
    the precision of a whole simulator, where no check can see it.
    """
    array: np.ndarray = np.asarray(points)
    return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)


def _in_numpy(data: Any) -> Any:
    """A worker then needs no JAX. Data without JAX arrays stay the very same object."""

    def is_array(leaf: Any) -> bool:
        return isinstance(leaf, Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    if not any(map(is_array, jax.tree.leaves(data))):
        return data
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_array(leaf) else leaf, data)


def _call_here(fn: Callable[..., Any], args: Any, points: list[Any]) -> Generator[Report]:
    for number, point in enumerate(points):
        try:
            # A copy, since the function may return the same buffer each time.
            output = copy.copy(fn(point, *args))
        except Exception as error:
            yield Report(number, [], error)
            return
        yield Report(number, [output])


def _joined(parts: list[np.ndarray], name: str) -> np.ndarray:
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"{name} must return the same shape at every point.")
    return np.concatenate(parts)


def _stacked(outputs: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(outputs)
    except ValueError:
        raise ValueError(f"{name} must return the same shape at every point.") from None


def _per_point(output: Any, count: int, name: str) -> np.ndarray:
    values = _stacked(output, name)
    if values.shape[:1] != (count,):
        raise ValueError(
            f"{name} is vectorized, so it must return one value for each of its {count} "
            f"points; got shape {values.shape}."
        )
    return values
