"""Chooses the estimator for each parameter, and refuses those that neither would get right."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import Jitted, compiled
from ais_jax._pytree import is_traced
from ais_jax.kernels.noise import fold_in
from ais_jax.solvers.rare_event.problem import EventProblem
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.slopes import boundary, likelihood_ratio
from ais_jax.solvers.rare_event.slopes.sample import Moves, Sample, varied

# The nominal law, and the problem without it. That of a black box has no score either.
Inputs = tuple[Any, EventProblem]

# The solver folds in only the small numbers of its phases.
_STREAM = 1 << 20

_EDGE = (
    "The gradient is refused: a parameter of nominal moves an end of its support or a jump of its "
    "density. That needs a score that JAX can differentiate. Take finite differences with one key."
)
_NO_SLOPE = (
    "The gradient is refused: a derivative in the threshold, the score's data, a constant input or "
    "a law without log_prob needs a score that JAX can differentiate. Take finite differences with "
    "one key."
)
_JUMP = (
    "The gradient is refused: the score jumps or is flat at the event's boundary, and that place "
    "moves with what is differentiated. Write the score so that it crosses the threshold with a "
    "slope, or take finite differences with one key."
)


def slopes_of(inputs: Inputs, event: RareEvent, moves: Moves) -> list[Array]:
    """For each leaf that moves, each set's estimate of the derivative over the probability.

    They are NaN if no draw fails. Compiled code cannot raise, so there a refusal that depends on
    values is NaN too.
    """
    (law, rest), sample = inputs, _sample(event._without_data())
    in_law, values = moves[: len(jax.tree.leaves(law))], varied(inputs, moves)[0]
    weighed = likelihood_ratio.with_density(law, in_law, sample.points.dtype)
    places = tuple(k for k, it in enumerate(itertools.compress(weighed, in_law)) if it)
    by_ratio, on_boundary = Jitted(_by_ratio, static=(0, 1), around=law)(
        weighed, places, rest.key, law, values, sample, event.log_z.value
    )
    # From Python, the costlier estimator is not even compiled unless it is needed.
    if not is_traced(on_boundary) and not np.any(on_boundary):
        return _joined(sample, on_boundary, False, by_ratio, by_ratio)
    if _has_slope(moves, inputs, on_boundary, sample):
        by_flow, is_refused = Jitted(_by_flow, static=0, around=inputs)(
            moves, inputs, on_boundary, sample, by_ratio
        )
        message = _JUMP
    elif len(places) < len(values):
        raise TypeError(_NO_SLOPE)
    else:
        by_flow, is_refused, message = by_ratio, on_boundary.any(), _EDGE
    if not is_traced(is_refused) and is_refused:
        raise ValueError(message)
    return _joined(sample, on_boundary, is_refused, by_flow, by_ratio)


_sample = compiled(once=True)(Sample.of)


def _by_ratio(
    weighed: Moves,
    places: tuple[int, ...],
    key: Array,
    law: Any,
    values: list[Array],
    sample: Sample,
    log_z: Array,
) -> tuple[list[Array], Array]:
    """The slopes of the values in these places, and which values need the other estimator."""
    slopes = [jnp.zeros((len(sample.weights), *it.shape), it.dtype) for it in values]
    on_boundary = jnp.ones(len(values), bool)
    if not places:
        return slopes, on_boundary
    for place, rows in zip(places, likelihood_ratio.slopes(law, weighed, sample), strict=True):
        slopes[place] = rows
    edges = likelihood_ratio.moves_an_edge(fold_in(key, _STREAM), law, weighed, sample, log_z)
    return slopes, on_boundary.at[np.array(places)].set(edges & (log_z > -jnp.inf))


def _by_flow(
    moves: Moves, inputs: Inputs, on_boundary: Array, sample: Sample, unneeded: list[Array]
) -> tuple[list[Array], Array]:
    margin = functools.partial(_margin, moves, inputs, on_boundary)
    key, values = fold_in(inputs[1].key, _STREAM + 1), varied(inputs, moves)[0]
    found: tuple[list[Array], Array] = lax.cond(
        on_boundary.any(),
        lambda: boundary.slopes(key, margin, values, sample),
        lambda: (unneeded, jnp.asarray(False)),
    )
    return found


def _margin(
    moves: Moves, inputs: Inputs, on_boundary: Array, moved: list[Array], normals: Array
) -> Array:
    """The score less the threshold, with those of the moved values that are on the boundary."""
    values, rebuild = varied(inputs, moves)
    law, rest = rebuild([jnp.where(*it) for it in zip(on_boundary, moved, values, strict=True)])
    problem = rest.replace(nominal=rest.nominal.replace(law=law))
    return problem.score(normals).ranked - problem.threshold


def _has_slope(moves: Moves, inputs: Inputs, on_boundary: Array, sample: Sample) -> bool:
    """Whether JAX can differentiate the score. A ``while_loop`` or a callback prevents it."""
    if not inputs[1].evaluator.functions:
        return False
    try:
        slopes = functools.partial(Jitted(_margin_slopes, static=0, around=inputs), moves)
        jax.eval_shape(slopes, inputs, on_boundary, sample)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _margin_slopes(moves: Moves, inputs: Inputs, on_boundary: Array, sample: Sample) -> Any:
    slope = jax.grad(lambda *given: _margin(moves, inputs, on_boundary, *given).sum(), (0, 1))
    return slope(varied(inputs, moves)[0], sample.normals[0, :, :2])


@compiled(once=True)
def _joined(
    sample: Sample, on_boundary: Array, is_refused: Any, by_flow: list[Array], by_ratio: list[Array]
) -> list[Array]:
    has_draws = sample.weights.max() > 0
    return [
        jnp.where(has_draws & ~(flag & is_refused), jnp.where(flag, flow, ratio), jnp.nan)
        for flag, flow, ratio in zip(on_boundary, by_flow, by_ratio, strict=True)
    ]
