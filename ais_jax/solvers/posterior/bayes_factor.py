"""Comparing two models by their evidence."""

import jax.numpy as jnp

from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.estimation.estimate import Estimate


@in_own_precision
def log_bayes_factor(first: Result, second: Result) -> Estimate:
    """``log(Z₁ / Z₂)`` from two independent results. The densities must keep their constants."""
    for name, result in (("first", first), ("second", second)):
        if not isinstance(result, Result):
            raise TypeError(f"{name} must be a Result; got {type(result).__name__}.")
        if result.log_z is None:
            raise ValueError(f"{name} is an integral, which has no log_z: read its estimate.")
    one, two = first.log_z, second.log_z
    variance = one.stderr**2 + two.stderr**2
    # Welch and Satterthwaite's degrees of freedom.
    doubt = sum((it.stderr**2 / variance) ** 2 / it.df for it in (one, two) if it.df is not None)
    df = None if one.df is None and two.df is None else 1 / jnp.nan_to_num(doubt, nan=1.0)
    # An error bar that the verdict has disowned is not passed on.
    stderr = jnp.where(first.reliable & second.reliable, jnp.sqrt(variance), jnp.inf)
    return Estimate(one.value - two.value, stderr, None, df)
