"""Functions that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ais_jax._layout import Layout


class BlackBoxError(RuntimeError):
    """A black box raised an exception, which is this one's ``__cause__``.

    Attributes:
        point: What it was called on.
        result: The result of the batches that were complete, or ``None`` if there were none.
    """

    def __init__(self, cause: Exception, point: Any) -> None:
        super().__init__(
            f"The black box raised {cause!r} at {point!r}. "
            "The work done before that is in this error's attribute `result`."
        )
        self.point = point
        self.result: Any = None


class BlackBox:
    """A function written with NumPy, SciPy or anything else, usable wherever a function is.

    It runs in Python between compiled steps, so it cannot be used inside ``jit``, ``vmap`` or
    ``grad``.

    Args:
        fn: Called as ``fn(x, *args)`` with NumPy arrays.
        vectorized: Whether ``fn`` takes many points along a leading axis, as in shape ``(n, d)``.
    """

    def __init__(self, fn: Callable[..., Any], vectorized: bool = False) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function; got {type(fn).__name__}.")
        self.fn, self.vectorized = fn, vectorized

    def __call__(self, x: Any, *args: Any) -> Any:
        """The function at one point."""
        if not self.vectorized:
            return self.fn(x, *args)
        return np.asarray(self.fn(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), *args))[0]

    def evaluate(self, rows: np.ndarray, layout: Layout, args: Any, name: str) -> np.ndarray:
        """The function at each row, stacked along the leading axis."""
        # A copy, since the function may write to its argument.
        rows = np.array(rows)
        if self.vectorized:
            outputs = self._call(layout.unflatten(rows), args)
        else:
            outputs = [self._call(layout.unflatten(row), args) for row in rows]
        try:
            values = np.asarray(outputs)
        except ValueError:
            raise ValueError(f"{name} must return the same shape at every point.") from None
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{name} must return real numbers; got dtype {values.dtype}.")
        if values.shape[:1] != (len(rows),):
            raise ValueError(
                f"{name} is vectorized, so it must return one value for each of its {len(rows)} "
                f"points; got shape {values.shape}."
            )
        return values

    def _call(self, point: Any, args: Any) -> Any:
        try:
            return self.fn(point, *args)
        except Exception as error:
            raise BlackBoxError(error, point) from error
