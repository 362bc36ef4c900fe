"""Float64 for the solvers and their results, whatever precision JAX has been left in.

They work inside ``jax.enable_x64``. Outside it JAX warns of every float64 array of its own, so a
caller who has not enabled float64 is handed NumPy's.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._closures import variables_within
from ais_jax._pytree import Pytree, is_traced, is_tracing

P = ParamSpec("P")
T = TypeVar("T")

# Whether the float32 operations of a user's function are to be redone in float64.
WIDENS = contextvars.ContextVar("widens", default=False)

_SHOWING = ("__getitem__", "__repr__", "_repr_html_")


def has_x64() -> bool:
    """Whether float64 is enabled now."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def with_bits(dtype: Any, bits: int) -> Any:
    """The real or complex type of this precision. Any other type stays as it is."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(f"complex{2 * bits}")
    return np.dtype(f"float{bits}") if jnp.issubdtype(dtype, jnp.floating) else dtype


def cast(tree: Any, bits: int, kind: type = object) -> Any:
    """The tree with its float arrays, or those of one kind, in this precision."""

    def convert(leaf: Any) -> Any:
        dtype = getattr(leaf, "dtype", None) if isinstance(leaf, kind) else None
        is_other = isinstance(dtype, np.dtype) and with_bits(dtype, bits) != dtype
        return leaf.astype(with_bits(dtype, bits)) if is_other else leaf

    if type(tree) is dict:  # JAX would sort it.
        return {name: cast(item, bits, kind) for name, item in tree.items()}
    leaves, structure = jax.tree.flatten(tree)
    converted = list(map(convert, leaves))
    is_same = all(new is old for new, old in zip(converted, leaves, strict=True))
    return tree if is_same else jax.tree.unflatten(structure, converted)


@contextlib.contextmanager
def precision(bits: int, code: Any = ()) -> Iterator[None]:
    """Meanwhile JAX computes in this precision, and so can the user's ``code``."""
    if has_x64() == (bits == 64):
        yield
        return
    try:
        with jax.enable_x64(bits == 64):
            _forget_conversions(code)
            yield
    finally:
        _forget_conversions(code)


def _forget_conversions(code: Any) -> None:
    """JAX converts a NumPy array once, and reuses that in either precision while a trace has it."""
    variables = variables_within(code)
    arrays = [it for it in variables if type(it) is np.ndarray and it.dtype.kind in "iufc"]

    def is_stale(array: np.ndarray) -> bool:
        (converted,) = jax.make_jaxpr(lambda: array)().out_avals
        return bool(converted.dtype != jax.dtypes.canonicalize_dtype(array.dtype))

    def forget_jitted() -> None:
        for function in variables:
            if isinstance(function, jax.stages.Wrapped) and hasattr(function, "clear_cache"):
                function.clear_cache()

    # The last would have everything compiled again.
    for forget in (forget_jitted, gc.collect, jax.clear_caches, gc.collect):
        if not (arrays := [it for it in arrays if it.dtype.isnative and is_stale(it)]):
            return
        forget()


def in_float64(call: Callable[[], T], code: Any = ()) -> T:
    """Make a call wholly in float64, and hand back arrays that the caller can work with."""
    is_native, widens = has_x64(), WIDENS.set(True)
    try:
        with precision(64, code):
            result = call()
            return result if is_native else for_float32(result)
    finally:
        WIDENS.reset(widens)


def for_float32(value: Any) -> Any:
    """The value with NumPy's 64-bit arrays for JAX's, except in a result's private fields."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is dict:  # JAX would sort it.
            return {name: for_float32(item) for name, item in leaf.items()}
        if _has_private_arrays(leaf):
            public = {name: it for name, it in vars(leaf).items() if not name.startswith("_")}
            return leaf.replace(**for_float32(public))
        return np.asarray(leaf)[()] if isinstance(leaf, Array) and _is_wide(leaf) else leaf

    return jax.tree.map(
        convert, value, is_leaf=lambda it: type(it) is dict or _has_private_arrays(it)
    )


def _has_private_arrays(node: Any) -> bool:
    return isinstance(node, KeepsPrecision) and any(name[0] == "_" for name in vars(node))


def _is_wide(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) in (np.float64, np.complex128, np.int64, np.uint64)


def _narrowed(value: Any) -> Any:
    """A result as if it had been computed in 32 bits."""
    if isinstance(value, Pytree):
        fields = {name: it for name, it in vars(value).items() if name != "_cache"}
        changed = {name: new for name, it in fields.items() if (new := _narrowed(it)) is not it}
        return value.replace(**changed) if changed else value
    if type(value) in (list, tuple):
        items = list(map(_narrowed, value))
        return value if all(map(operator.is_, items, value)) else type(value)(items)
    if not _is_wide(value):
        return value
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    if is_traced(value):
        return jax.lax.convert_element_type(value, dtype)
    if isinstance(value, Array | np.ndarray | np.generic):
        return jnp.asarray(np.asarray(value).astype(dtype))
    # A run's setup records its dtype.
    is_setup = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return dataclasses.replace(value, dtype=dtype) if is_setup else value


def in_own_precision(function: Callable[P, T]) -> Callable[P, T]:
    """A function of results computes in float64 if they did."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_x64():
            return function(*args, **kwargs)
        if is_tracing():
            # JAX goes on transforming after the call, in the caller's precision.
            narrowed: Any = [_narrowed(x) if isinstance(x, KeepsPrecision) else x for x in args]
            return function(*narrowed, **kwargs)
        given = jax.tree.leaves((args, kwargs), lambda it: isinstance(it, KeepsPrecision))
        own = [it for it in given if isinstance(it, KeepsPrecision)]
        if not any(getattr(it, "dtype", None) == np.float64 for it in jax.tree.leaves(own)):
            return function(*args, **kwargs)
        return in_float64(lambda: function(*args, **kwargs), [it for it in given if callable(it)])

    return wrapped


class KeepsPrecision(Pytree):
    """An object whose public methods compute in the precision of its own arrays."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in _SHOWING:
                continue
            if isinstance(member, property) and member.fget is not None:
                setattr(cls, name, property(in_own_precision(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, in_own_precision(member))
