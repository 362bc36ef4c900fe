"""``sensitivity``: the derivatives of a probability, with their error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_function, as_reals
from ais_jax.estimation.estimate import Estimate
from ais_jax.solvers.rare_event.result import RareEvent


def sensitivity(
    f: Callable[[Any], RareEvent], params: Any, *, log: bool = False
) -> tuple[RareEvent, Estimate]:
    """A rare event, and the derivatives of its probability with their standard errors.

    It makes one run, and the values are those of ``jax.grad``. The errors come from the spread
    between the run's independent sets. They are infinite if the run is not reliable.

    Args:
        f: ``f(params)`` returns the result of one call of ``probability``. The parameters may
            enter the nominal law, the threshold, ``args`` and what the score closes over. For a
            ``BlackBox`` they may enter only the nominal law.
        params: A number, an array, or a pytree of them.
        log: Whether to differentiate the logarithm of the probability.

    Returns:
        ``f(params)``, and an ``Estimate`` in the shape of ``params``.
    """
    f, params = as_function(f, "f"), jax.tree.map(lambda it: as_reals(it, "params"), params)

    def by_set(params: Any) -> tuple[Array, RareEvent]:
        if not isinstance(event := f(params), RareEvent) or event.ess.ndim:
            kind = "many runs" if isinstance(event, RareEvent) else type(event).__name__
            raise TypeError(
                f"f must return the result of one call of probability; got {kind}. For many "
                "runs, put jax.vmap around sensitivity."
            )
        if event._by_set is None:
            raise ValueError(
                "The probability that f returns does not depend on params. Pass them to nominal, "
                "threshold or args, or let the score close over them."
            )
        return event._by_set, event

    slopes, event = jax.jacrev(by_set, has_aux=True)(params)
    return event, _summary(slopes, event._by_set, event.log_z, event.reliable, bool(log))


@compiled(static=4, once=True)
def _summary(slopes: Any, shares: Array, log_z: Estimate, reliable: Array, log: bool) -> Estimate:
    """The mean of each set's derivative over the probability, and its error."""
    sets, factor = len(shares), 1 if log else jnp.exp(log_z.value)
    # The probability's own error allows for more than the spread of its sets.
    allowance = jnp.maximum(log_z.stderr**2 - shares.var(ddof=1) / sets, 0)

    def error(rows: Array) -> Array:
        mean = rows.mean(axis=0)
        # The derivative of the logarithm is a ratio, whose two parts err together.
        residuals = rows - jnp.tensordot(shares, mean, 0) if log else rows
        stderr = jnp.sqrt(residuals.var(axis=0, ddof=1) / sets + allowance * mean**2)
        # A value that underflows keeps an error bar that covers it.
        scaled = jnp.maximum(factor * stderr, np.finfo(rows.dtype).tiny).astype(rows.dtype)
        return jnp.where(reliable & ~jnp.isnan(stderr), scaled, jnp.inf)

    value = jax.tree.map(lambda rows: (factor * rows.mean(axis=0)).astype(rows.dtype), slopes)
    return Estimate(value, jax.tree.map(error, slopes), None, log_z.df)
