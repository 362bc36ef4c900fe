"""A user's data on their way into JAX, where no number may change beyond rounding."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from ais_jax._closures import is_pandas, variables_within
from ais_jax._device import device
from ais_jax._inputs import refuse_mask
from ais_jax._pytree import Partition, fits, is_traced

T = TypeVar("T")

# Checkpoints of format 1 know a function by a trace in the caller's precision, in which Python's
# integers were traced too. While this is set, functions are traced so.
AS_VERSION_1 = contextvars.ContextVar("as_version_1", default=False)

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def as_data(args: Any, *, integers: bool, floats: bool = True) -> Partition:
    """Make the numbers in ``args`` strongly typed arrays, so that new values never recompile.

    What JAX cannot hold stays as it is.
    """
    numbers = (float, np.number, np.bool_) * floats + (int,) * integers

    def convert(leaf: Any) -> Any:
        is_weak = isinstance(leaf, Array) and getattr(leaf, "weak_type", False)
        if is_weak and is_traced(leaf):
            return jax.lax.convert_element_type(leaf, leaf.dtype)
        is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        if is_weak or ((is_numeric or isinstance(leaf, numbers)) and fits(leaf)):
            return on_device(np.array(leaf))
        return leaf

    return Partition(jax.tree.map(convert, args))


def on_device(array: Any) -> Any:
    """Copy once, rather than at every step, and in the precision that is now enabled."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def readings(args: Any, name: str = "args") -> list[Any]:
    """The data as they are and then, if they hold objects of pandas, with arrays for those."""
    arrays = jax.tree.map(lambda leaf: leaf.to_numpy() if is_pandas(leaf) else leaf, args)
    for leaf in jax.tree.leaves(arrays):
        refuse_mask(leaf, name)
        if not fits(leaf) and np.asarray(leaf).dtype.kind in "fc":
            raise ValueError(
                f"{name} holds numbers beyond the range of float32, in {leaf!r}. Rescale them, "
                'or call jax.config.update("jax_enable_x64", True).'
            )
    return [args, arrays] if any(map(is_pandas, jax.tree.leaves(args))) else [args]


def widened(args: Any) -> Any:
    """Integers that int32 would wrap around become float64, which JAX only rounds."""

    def widen(leaf: Any) -> Any:
        is_numpy = isinstance(leaf, np.ndarray | np.generic)
        return leaf.astype(np.float64) if is_numpy and not fits(leaf) else leaf

    return jax.tree.map(widen, args)


def all_fit(args: Any) -> bool:
    """Whether JAX can take every array as it is. A Python integer never wraps around."""
    return all(isinstance(leaf, int) or fits(leaf) for leaf in jax.tree.leaves(args))


def trace_with_data(
    trace: Callable[[Callable[..., Any], Partition], T],
    function: Callable[..., Any],
    args: Any,
    name: str,
) -> T:
    """``trace(function, data)``, with as much of ``args`` traced as the function allows.

    The rest are constants, so NumPy, a Python ``if`` or a boolean index may be applied to them.
    """
    for reading in readings(args):
        faults: list[Exception] = []
        for floats in (True, False) if all_fit(reading) else ():
            try:
                return trace(function, as_data(reading, integers=False, floats=floats))
            except Exception as error:
                faults.append(error)
        try:
            return trace(_folding(function, reading), Partition(()))
        except Exception as error:
            faults.append(error)
    # An error that has nothing to do with tracing is the user's to see.
    if own := [fault for fault in faults if not isinstance(fault, _UNTRACEABLE)]:
        if reading is not args:
            own[0].add_note("A Series or a DataFrame in args is given to it as an array.")
        raise own[0]
    culprit = "the point, or on args, which are traced here" if is_traced(args) else "the point"
    raise TypeError(
        f"JAX cannot trace {name}: it uses NumPy, SciPy, math or a Python `if` on {culprit}. "
        f"Write it with jax.numpy, or wrap it as ais_jax.BlackBox({name})."
    ) from faults[-1]


def _folding(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """The function of the point alone. What it computes from its data is computed at once."""
    args = widened(args)

    def folded(point: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return function(point, *args)

    return folded


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Meanwhile products of matrices are traced to use every bit, unless the user has chosen.

    By default a GPU keeps 10 bits of a float32's mantissa, and a TPU 7. A CPU keeps them all.
    """
    is_chosen = jax.default_matmul_precision.value is not None
    if is_chosen or device().is_cpu:
        return contextlib.nullcontext()
    context: contextlib.AbstractContextManager[Any] = jax.default_matmul_precision("highest")
    return context


def refuse_changed_numbers(reader: Any, constants: Callable[[], list[Any]], name: str) -> None:
    """Raise if a trace's constants show that JAX has mangled an array that the function reads."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for array in (np.asarray(it) for it in variables_within(reader) if not fits(it)):
        is_whole = array.dtype.kind in "iu"
        with np.errstate(over="ignore"):
            narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        changed = narrow != array if is_whole else (array != 0) & (np.isinf(narrow) | (narrow == 0))
        for constant in constants():
            # A lone infinity or zero is more likely to be meant.
            if not is_whole and not constant.ndim:
                continue
            # The subtraction of a float, say, converts integers after it has wrapped them.
            seen = narrow.astype(constant.dtype) if constant.dtype.kind == "f" else narrow
            if np.isin(constant, seen[changed]).any() and np.isin(constant, seen).all():
                raise ValueError(
                    f"{name} reads the number {array[changed][0]}, which JAX turns into "
                    f"{narrow[changed][0]} in {narrow.dtype}. "
                    f"{'Convert it to a float' if is_whole else 'Rescale it'}, or call "
                    'jax.config.update("jax_enable_x64", True).'
                )
