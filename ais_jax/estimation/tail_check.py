"""The one place where an estimate checks its own tail.

Judging a tail takes longer to compile than most estimates do. So from Python it is done only once
a quick look has found a term that stands out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import is_traced
from ais_jax.estimation.divergence import Divergence, divergence, stands_out
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.kernels.weights import log_sum


def checked(
    estimate: Estimate, values: Array, log_weights: Array, count: ArrayLike | None = None
) -> Estimate:
    """The estimate, with an infinite error if it may not exist, and a wider one if nearly so.

    Args:
        estimate: Of the weighted mean of each row of ``values``.
        values: One column for each draw.
        log_weights: Those of the draws.
        count: If the weighted sum was divided by the number of draws and not by that of the
            weights, that number.
    """
    found = judged(values, log_weights)
    if found is None:
        return exists(estimate)
    widened: Estimate = _applied(found, estimate, log_weights, count)
    return widened


def exists(estimate: Estimate) -> Estimate:
    """An estimate against which nothing was found."""
    flags = jax.tree.map(lambda it: jax.device_put(np.zeros(np.shape(it), bool)), estimate.value)
    return estimate.replace(diverges=flags)


def judged(values: Array, log_weights: Array) -> Divergence | None:
    """What the tails say, or ``None`` if they are plainly light. Leading axes are runs."""
    suspects = _for_each_run(stands_out, values, log_weights)
    if not is_traced(suspects) and not np.any(np.asarray(suspects)):
        return None
    found: Divergence = _for_each_run(divergence, values, log_weights)
    return found


@compiled(once=True)
def _applied(
    found: Divergence, estimate: Estimate, log_weights: Array, count: ArrayLike | None
) -> Estimate:
    if count is None:
        return found.applied_to(estimate)
    log_z = log_sum(log_weights) - jnp.log(jnp.asarray(count, log_weights.dtype))
    return found.applied_to(estimate, log_z)


@compiled(static=0)
def _for_each_run(judge: Callable[[Array, Array], Any], values: Array, log_weights: Array) -> Any:
    sample = lax.stop_gradient((values.astype(log_weights.dtype), log_weights))

    def of_runs(sample: tuple[Array, Array]) -> Any:
        return judge(*sample) if sample[1].ndim == 1 else lax.map(of_runs, sample)

    return of_runs(sample)


def with_tails(estimate: Estimate, found: Divergence | None, layout: Layout) -> Estimate:
    """A shaped estimate of one run or many, with the errors that its tails call for."""
    return exists(estimate) if found is None else _with_tails(estimate, found, layout)


@compiled(static=2, once=True)
def _with_tails(estimate: Estimate, found: Divergence, layout: Layout) -> Estimate:
    def of_run(estimate: Estimate, found: Divergence) -> Estimate:
        flat = estimate.replace(
            value=layout.flatten(estimate.value), stderr=layout.flatten(estimate.stderr)
        )
        return shaped(found.applied_to(flat), layout)

    for _ in range(found.diverges.ndim - 1):
        of_run = jax.vmap(of_run)
    return of_run(estimate, found)


@compiled(once=True)
def withheld(estimate: Estimate, diverges: Array) -> Estimate:
    """Every component of each run that diverges gets an infinite error."""

    def spread(leaf: Array) -> Array:
        return jnp.broadcast_to(
            jnp.expand_dims(diverges, range(diverges.ndim, leaf.ndim)), leaf.shape
        )

    return estimate.replace(
        stderr=jax.tree.map(lambda it: jnp.where(spread(it), jnp.inf, it), estimate.stderr),
        diverges=jax.tree.map(spread, estimate.value),
    )
