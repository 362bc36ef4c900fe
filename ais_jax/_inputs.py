"""Checks and conversions at the boundary. Every error names the argument."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import is_traced


def as_key(key: Any) -> Array:
    """One typed key of two words, from either kind of JAX key."""
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        typed = key
    elif getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] == (2,):
        typed = jax.random.wrap_key_data(key, impl="threefry2x32")
    else:
        raise TypeError(
            f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}."
        )
    if typed.shape:
        raise ValueError(f"key must be one key, not an array of shape {typed.shape}: use jax.vmap.")
    if "threefry2x32" not in str(jax.random.key_impl(typed)):
        words = jax.random.bits(typed, (2,), jnp.uint32)
        typed = jax.random.wrap_key_data(words, impl="threefry2x32")
    return typed


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that is known before tracing. ``1e5`` counts as one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number and not traced; got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def as_choice(value: Any, name: str, known: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}; got {value!r}.")
    return value


def as_function(value: Any, name: str) -> Callable[..., Any]:
    """Anything that can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {type(value).__name__}.")
    function: Callable[..., Any] = value
    return function


def as_args(args: Any) -> tuple[Any, ...]:
    """The data of a user's functions."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple; got {type(args).__name__}. For one, write args=(data,)."
        )
    return tuple(args)


def refuse_mask(value: Any, name: str) -> None:
    """JAX has no masks, and would read whatever stands for the missing values."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} holds a masked array, whose mask JAX would drop. Pass data.compressed(), or "
            "pass data.filled(0) and ~data.mask and leave the masked terms out with jnp.where."
        )


def float_dtype(*values: Any) -> np.dtype[Any]:
    """The widest float among the arrays given, or JAX's default if there is none."""
    given = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(values) if not _weak(leaf)]
    floats = [kind for kind in given if kind is not None and jnp.issubdtype(kind, jnp.floating)]
    widest = np.float64 if not floats or np.dtype(np.float64) in floats else np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def _weak(value: Any) -> bool:
    return bool(getattr(value, "weak_type", False))


def as_reals(value: Any, name: str, dtype: Any = None) -> Array:
    """A strongly typed float array, so that equal shapes never recompile."""
    refuse_mask(value, name)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers; got {value!r}.") from None
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must be an array of real numbers; got {value!r}.")
    dtype = float_dtype(value) if dtype is None else dtype
    if isinstance(array, np.ndarray):
        # A put compiles nothing, and stays concrete inside a user's jit.
        with jax.ensure_compile_time_eval():
            placed: Array = jax.device_put(array.astype(dtype))
        return placed
    return jax.lax.convert_element_type(array, dtype)


def require(value: Array, holds: Any, message: str) -> Array:
    """Return ``value`` if ``holds(value)`` everywhere, and raise ``ValueError`` otherwise.

    Compiled code cannot raise, so a traced value that fails becomes NaN, which the verdict
    reports. Write ``holds`` with operators, since it is given NumPy or JAX arrays.
    """
    if is_traced(value):
        return jnp.where(jnp.all(holds(value)), value, jnp.nan)
    if not np.all(holds(np.asarray(value))):
        shown = np.array2string(np.asarray(value), threshold=12)
        raise ValueError(f"{message}; got {shown}.")
    return value


def as_finite(value: Any, name: str, dtype: Any = None) -> Array:
    """A float array without NaN or infinities."""
    return require(
        as_reals(value, name, dtype), lambda x: abs(x) < np.inf, f"{name} must be finite"
    )


def as_positive(value: Any, name: str, dtype: Any = None) -> Array:
    """A float array of finite numbers above zero."""
    message = f"{name} must be positive and finite"
    return require(as_reals(value, name, dtype), lambda x: (x > 0) & (x < np.inf), message)


def as_number(
    value: Any, name: str, dtype: Any = None, kind: Callable[..., Array] = as_finite
) -> Array:
    """One number, which passes ``kind``."""
    number = kind(value, name, dtype)
    if number.ndim:
        raise ValueError(f"{name} must be one number; got shape {number.shape}.")
    return number


def as_probabilities(value: Any, name: str, dtype: Any = None) -> Array:
    """Shares along the last axis, scaled to sum to one."""
    shares = as_finite(value, name, dtype)
    if shares.ndim == 0:
        raise ValueError(f"{name} must be a sequence; got one number.")
    shares = require(shares, lambda x: x >= 0, f"{name} must not be negative")
    shares = require(shares, lambda x: x.sum(axis=-1) > 0, f"{name} must not all be zero")
    known: Any = shares if is_traced(shares) else np.asarray(shares)
    return as_reals(known / known.sum(axis=-1, keepdims=True), name, shares.dtype)
