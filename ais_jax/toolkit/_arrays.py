"""The toolkit's boundary: shapes are checked before a calculation, and contents only after a NaN.

A pass over ten million weights costs as much as the estimate, so the compiled cores let bad
input through as NaN, and the host looks for the cause only then.
"""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._pytree import is_traced


def as_draws(
    value: Any, name: str, dtype: Any, ranks: tuple[int, ...] = (1,), length: int | None = None
) -> Array:
    """A float array with one row for each draw, which is not copied if it already is one."""
    if isinstance(value, Array) and value.dtype == dtype and not value.weak_type:
        array = value
    elif type(value) is np.ndarray and value.dtype == dtype:
        array = cast(Array, value)
    else:
        array = as_reals(value, name, dtype)
    if array.ndim not in ranks or array.size == 0:
        shapes = " or ".join("(n,)" if rank == 1 else "(n, k)" for rank in ranks)
        raise ValueError(f"{name} must have shape {shapes}, and not be empty; got {array.shape}.")
    if length is not None and len(array) != length:
        raise ValueError(
            f"{name} must have {length} rows, one for each draw; got shape {array.shape}."
        )
    return array


def as_weighted(values: Any, log_weights: Any, dtype: Any) -> tuple[Array, Array]:
    """Values of shape ``(n,)`` or ``(n, k)``, and as many log-weights."""
    values = as_draws(values, "values", dtype, (1, 2))
    return values, as_draws(log_weights, "log_weights", dtype, length=len(values))


def has_nan(result: Any) -> bool:
    """Whether a result is known on the host, and holds NaN."""
    return not is_traced(result) and bool(np.isnan(np.asarray(result)).any())


def refuse(wrong: Any, message: str) -> None:
    """Raise if any draw is wrong, and say which."""
    rows = np.flatnonzero(np.reshape(wrong, (len(wrong), -1)).any(axis=1))
    if rows.size:
        raise ValueError(f"{message} at {rows.size} of {len(wrong)} draws, first at {rows[0]}.")


def check_logs(**logs: Any) -> None:
    """Raise if the log of a weight or of a density is NaN or +∞."""
    for name, array in logs.items():
        refuse(np.isnan(np.asarray(array)), f"{name} is NaN (use -inf for zero)")
        refuse(np.isposinf(np.asarray(array)), f"{name} is +inf")


def check_values(log_weights: Any = 0.0, **values: Any) -> None:
    """Raise if a value is not finite, unless its weight is zero."""
    counts = ~np.isneginf(np.asarray(log_weights)).reshape(-1, 1)
    for name, array in values.items():
        wrong = ~np.isfinite(np.asarray(array)).reshape(len(array), -1)
        refuse(wrong & counts, f"{name} is NaN or infinite")


def check_weighted(result: Any, values: Array, log_weights: Array) -> None:
    """Raise with the cause if a result of these values and log-weights is NaN."""
    if has_nan(result):
        check_logs(log_weights=log_weights)
        check_values(log_weights, values=values)


def as_log_weights(value: Any, *, to_draw_from: bool = False) -> Array:
    """One vector without NaN or +∞. Traced values are left to the kernels, which pass NaN on."""
    ready = isinstance(value, Array) and value.dtype == float_dtype(value) and not value.weak_type
    log_weights = value if ready else as_reals(value, "log_weights")
    if log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(
            f"log_weights must have shape (n,) with n ≥ 1; got {jnp.shape(log_weights)}. "
            "Use jax.vmap for a batch."
        )
    if is_traced(log_weights):
        return log_weights
    known = np.asarray(log_weights)
    peak = known.max()
    if not peak < np.inf:
        cause, bad = ("NaN", np.isnan(known)) if np.isnan(peak) else ("+inf", known == np.inf)
        raise ValueError(
            f"log_weights must not be {cause}, but {bad.sum()} of {bad.size} are, "
            f"first at index {bad.argmax()}."
        )
    if to_draw_from and peak == -np.inf:
        raise ValueError("log_weights are all -inf: every weight is zero, so none can be drawn.")
    return log_weights
