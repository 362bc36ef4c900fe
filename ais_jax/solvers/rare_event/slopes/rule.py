"""Gives a probability its derivative. The solver itself is never differentiated."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ais_jax._compiling import jit
from ais_jax._pytree import is_traced, is_tracing
from ais_jax.functions.evaluator import Evaluator
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.refusals import unknown_tangent, without_derivative
from ais_jax.solvers.rare_event.problem import EventProblem
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.slopes import boundary, likelihood_ratio
from ais_jax.solvers.rare_event.slopes.closures import with_closures_as_leaves
from ais_jax.solvers.rare_event.slopes.sample import Moves, Sample, varied

T = TypeVar("T")

# The solver folds in only the small numbers of its phases.
_STREAM = 1 << 20

_BLACK_BOX = (
    "The gradient is refused: a BlackBox has derivatives only in the parameters of nominal, and "
    "not in the threshold or args. Make the design variable the location or scale of an input, "
    "or take finite differences with one key."
)
_NO_RATIO = (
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
_SECOND = "The gradient is refused: a probability has only first derivatives."
_OTHER = (
    "The gradient is refused: of a rare event only the values of estimate, log_estimate and "
    "reliability_index can be differentiated. Put jax.lax.stop_gradient around anything else."
)


def with_slopes(run: Callable[[EventProblem], RareEvent], problem: EventProblem) -> RareEvent:
    """``run(problem)``, whose probability can be differentiated in the problem's leaves."""
    if not is_tracing():
        return run(problem)
    problem = problem.replace(nominal=with_closures_as_leaves(problem.nominal))
    if not is_traced(problem):
        return run(problem)
    rest = problem.replace(nominal=problem.nominal.replace(law=None), args=None)
    if problem.evaluator.is_black_box:
        without_derivative(rest.replace(key=None), _BLACK_BOX)
        rest = rest.replace(evaluator=Evaluator())
    held = jax.tree.map(
        lambda leaf: jnp.asarray(lax.stop_gradient(leaf)) if is_traced(leaf) else leaf, problem
    )
    event = run(held) if is_traced(held) else _beneath_grad(lambda: run(held))
    shares = Sample.of(event).weights.sum(axis=1)
    attached: RareEvent = _attach((problem.nominal.law, rest), event.replace(_by_set=shares))
    return attached


def _beneath_grad(call: Callable[[], T]) -> T:
    """Call on plain values as from the top level, where Python loops and black boxes work.

    Differentiation passes on a custom function that has no tangent, and stands aside meanwhile.
    """
    function = jax.custom_jvp(lambda _: call())
    function.defjvp(lambda *given: jax.jvp(lambda _: call(), *given))
    return function(0.0)


@jax.custom_jvp
def _attach(inputs: tuple[Any, EventProblem], event: RareEvent) -> RareEvent:
    return event


def _tangent(primals: Any, tangents: Any) -> tuple[RareEvent, RareEvent]:
    inputs, event = without_derivative(primals, _SECOND)
    given = jax.tree.leaves(tangents[0])
    moves = tuple(not isinstance(it, SymbolicZero) for it in given)
    if not any(moves):
        return event, zero_from_primal(event, symbolic_zeros=True)

    def find() -> tuple[list[Array], Array, Array]:
        found: tuple[list[Array], Array, Array] = jit(_slopes, static=2, around=inputs)(
            inputs, event.replace(_args=None), moves
        )
        return found

    slopes, has_jump, has_edge = find() if is_traced(primals) else _beneath_grad(find)
    for is_refused, message in (has_jump, _JUMP), (has_edge, _NO_RATIO):
        if not is_traced(is_refused) and is_refused:
            raise ValueError(message)
    by_set, unknown = _push(slopes, list(itertools.compress(given, moves)))

    def refused(leaf: Any) -> Any:
        if not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact):
            return zero_from_primal(leaf, symbolic_zeros=True)
        return jnp.broadcast_to(unknown.astype(leaf.dtype), leaf.shape)

    others = jax.tree.map(refused, event)
    log_z = others.log_z.replace(value=by_set.mean().astype(event.log_z.value.dtype))
    return event, others.replace(log_z=log_z, _by_set=by_set.astype(event._by_set.dtype))


_attach.defjvp(_tangent, symbolic_zeros=True)


@jax.jit
def _push(slopes: list[Array], tangents: list[Array]) -> tuple[Array, Array]:
    """Each set's change, and the tangent of whatever has no derivative."""
    pairs = zip(slopes, tangents, strict=True)
    by_set = jnp.stack([(rows * it).reshape(len(rows), -1).sum(axis=1) for rows, it in pairs])
    return by_set.sum(axis=0), unknown_tangent(
        jnp.stack([it.sum() for it in tangents]).sum(), _OTHER
    )


def _slopes(
    inputs: tuple[Any, EventProblem], event: RareEvent, moves: Moves
) -> tuple[list[Array], Array, Array]:
    """Each set's derivatives over the probability, and whether a jump or an edge spoils some.

    Those are NaN, as are all of a run without a failing draw.
    """
    (law, rest), sample = inputs, Sample.of(event)
    key, in_law = fold_in(rest.key, _STREAM), moves[: len(jax.tree.leaves(law))]
    values, rebuild = varied(inputs, moves)
    by_ratio = [jnp.zeros((len(sample.weights), *it.shape), it.dtype) for it in values]
    on_boundary = jnp.ones(len(values), bool)
    weighed = likelihood_ratio.with_density(law, in_law, sample.points.dtype)
    if len(places := np.flatnonzero([*itertools.compress(weighed, in_law)])):
        for place, rows in zip(places, likelihood_ratio.slopes(law, weighed, sample), strict=True):
            by_ratio[place] = rows
        edges = likelihood_ratio.moves_an_edge(
            fold_in(key, 0), law, weighed, sample, event.log_z.value
        )
        on_boundary = on_boundary.at[places].set(edges)

    def margin(moved: list[Array], normals: Array) -> Array:
        chosen = [jnp.where(*it) for it in zip(on_boundary, moved, values, strict=True)]
        law, rest = rebuild(chosen)
        problem = rest.replace(nominal=rest.nominal.replace(law=law))
        return problem.score(normals).ranked - problem.threshold

    has_draws, no = sample.weights.max() > 0, jnp.asarray(False)
    is_needed = on_boundary.any() & has_draws
    if _has_slope(margin, values, sample, rest):
        by_flow, has_jump = lax.cond(
            is_needed,
            lambda: boundary.slopes(fold_in(key, 1), margin, values, sample),
            lambda: (by_ratio, no),
        )
        has_edge = no
    elif len(places) < len(values):
        raise TypeError(_NO_SLOPE)
    else:
        by_flow, has_jump, has_edge = by_ratio, no, is_needed
    slopes = [
        jnp.where(has_draws & ~(flag & (has_jump | has_edge)), jnp.where(flag, *both), jnp.nan)
        for flag, *both in zip(on_boundary, by_flow, by_ratio, strict=True)
    ]
    return slopes, has_jump, has_edge


def _has_slope(
    margin: boundary.Margin, values: list[Array], sample: Sample, problem: EventProblem
) -> bool:
    """Whether JAX can differentiate the score. A ``while_loop`` or a callback prevents it."""
    if not problem.evaluator.functions:
        return False
    try:
        slope = jax.grad(lambda *given: margin(*given).sum(), (0, 1))
        jax.eval_shape(slope, values, sample.normals[0])
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
