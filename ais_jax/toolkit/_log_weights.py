"""The check on log-weights that the diagnostics and the resamplers share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._pytree import is_traced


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
