"""From the final sets to a ``RareEvent``, with its error bar completed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.engine.result import finish
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.tail_fit import TailFit
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.kernels.weights import finite_or_zero, log_sum, normalize
from ais_jax.solvers.rare_event import checks
from ais_jax.solvers.rare_event.climbing import Search
from ais_jax.solvers.rare_event.layered import LayeredMixture
from ais_jax.solvers.rare_event.rare_event import RareEvent
from ais_jax.solvers.rare_event.sets import Sets
from ais_jax.solvers.replay import in_sets, told


@compiled(static=(6, 7), once=True)
def conclude(
    sets: Sets,
    proposal: LayeredMixture,
    search: Search,
    faults: Faults,
    spent: Array,
    findings: list[Finding],
    on_nan: str,
    is_resampled: bool,
) -> RareEvent:
    """The result of these sets. ``faults`` and ``spent`` are from the evaluations before them.

    Resampled draws have weights in a few tight clusters, which a Pareto tail does not describe.
    Their error allows instead for one more draw of the largest weight.
    """
    count, size = sets.log_weights.shape
    scored = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), sets.scored)
    nominal = sets.log_weights.ravel()
    # A draw beyond the range of floats has no weight to speak of.
    is_finite = jnp.isfinite(scored.points).all(axis=0)
    log_weights = jnp.where(scored.fails(search.threshold) & is_finite, nominal, -jnp.inf)
    points = jnp.where(is_finite, scored.points, 0)
    setup = in_sets(len(points), nominal.dtype, count, size, on_nan)
    result = finish(told(setup, points, log_weights).replace(faults=scored.noted_in(faults)))

    record, tail = result._record, TailFit.of(log_weights, result._record.tail_size)
    unseen = 1.0 if is_resampled else tail.unseen()
    tail = tail.replace(shape=jnp.full_like(tail.shape, jnp.inf)) if is_resampled else tail
    assert record.past is not None
    # Counts go back to being integers.
    past = record.past.replace(points=record.past.points.astype(points.dtype))
    clues = checks.Clues.of(search, proposal, log_sum(log_weights))
    log_nan = log_sum(jnp.where(jnp.isnan(scored.scores), nominal, -jnp.inf))
    log_nan = jnp.maximum(clues.log_nan, log_nan - float(np.log(count * size)))
    return RareEvent(
        mean=result._plain_mean,
        log_z=_with_allowances(result.log_z, log_weights, unseen),
        ess=result.ess,
        num_evaluations=result.num_evaluations + spent,
        _proposal=proposal,
        _record=record.replace(past=past, allowed_tails=tail),
        _args=None,
        _layout=result._layout,
        scores=scored.scores,
        _threshold=search.threshold,
        _normals=sets.normals,
        _clues=clues.replace(log_nan=log_nan),
        _findings=findings,
    )


def _with_allowances(log_z: Estimate, log_weights: Array, unseen: Array | float) -> Estimate:
    """Sets can agree exactly on a step, so the error is at least a typical draw's weight."""
    weights = normalize(log_weights)
    rounding = 4 * np.finfo(weights.dtype).eps * jnp.abs(finite_or_zero(log_z.value))
    parts = log_z.stderr, jnp.vdot(weights, weights), unseen * weights.max(), rounding
    stderr = jnp.sqrt(sum(part**2 for part in parts))
    return log_z.replace(value=jnp.minimum(log_z.value, 0), stderr=stderr)
