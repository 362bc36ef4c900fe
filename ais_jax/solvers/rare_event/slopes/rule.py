"""Gives a probability its derivative. The solver itself is never differentiated."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ais_jax._pytree import is_traced, is_tracing
from ais_jax.functions.evaluator import Evaluator
from ais_jax.kernels.refusals import unknown_tangent, without_derivative
from ais_jax.solvers.rare_event.problem import EventProblem
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.slopes.choice import Inputs, slopes_of
from ais_jax.solvers.rare_event.slopes.closures import with_closures_as_leaves
from ais_jax.solvers.rare_event.slopes.sample import Sample

T = TypeVar("T")

_BLACK_BOX = (
    "The gradient is refused: a BlackBox has derivatives only in the parameters of nominal, and "
    "not in the threshold or args. Make the design variable the location or scale of an input, "
    "or take finite differences with one key."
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
def _attach(inputs: Inputs, event: RareEvent) -> RareEvent:
    return event


def _tangent(primals: Any, tangents: Any) -> tuple[RareEvent, RareEvent]:
    inputs, event = without_derivative(primals, _SECOND)
    given = jax.tree.leaves(tangents[0])
    moves = tuple(not isinstance(it, SymbolicZero) for it in given)
    if not any(moves):
        return event, zero_from_primal(event, symbolic_zeros=True)

    find = functools.partial(slopes_of, inputs, event, moves)
    slopes = find() if is_traced(primals) else _beneath_grad(find)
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
