"""Derivatives through a user's function, and the refusal of those that would miss a jump.

The derivative of an average over draws leaves out whatever crosses a jump. No trace tells a jump
from a kink, so the function itself is asked: two draws on either side of a switch are brought
together by bisection, and their values compared. A function without such switches pays nothing.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ais_jax._pytree import is_traced
from ais_jax.functions.program import Program
from ais_jax.functions.switches import Reads, scrambled, switches_of
from ais_jax.functions.target import Values
from ais_jax.kernels.weights import divide, finite_or_zero

# A log-density and an integrand, each traced or missing.
Functions = tuple[Any, Any]

_FEWEST_PROBES, _MOST_PROBES, _HALVINGS = 16, 64, 40
# The function is read on both sides at these distances, in widths of the last bracket.
_DISTANCES = np.array([4, 16, 256])
# A jump is this many times what the function changes by on either side of it.
_JUMP_PER_DRIFT = 8
_DRAWS_FOR_SIZE, _LOG_RANGE_OF_LARGE = 64, 3

_MOVING_JUMP = (
    "The gradient is refused: {name} jumps or is singular near x = {point}, at a place that moves "
    "with what is differentiated, and the derivative would miss what crosses that place. Change "
    "variables so that it stays fixed (as x = t + u does for x > t), make it one of the bounds of "
    "integrate or sample, smooth the step, or take finite differences with one key. If an array "
    "holds both that place and other parameters, pass them apart."
)
_MOVING_DRAWS = (
    "The gradient is refused: {name} jumps or is singular near x = {point}, and the draws move "
    "with what is differentiated, so the derivative would miss those that cross that place. Hold "
    "them fixed: leave out pathwise=True, put jax.lax.stop_gradient around the proposal, or split "
    "the bounds at the jump. Or smooth the step, or take finite differences with one key."
)


@jax.custom_jvp
def evaluate_twice(evaluator: Any, points: Array) -> tuple[Values, Values]:
    """The target's values, and the same values as constants in the target's data.

    Adapting on the second copy holds the draws fixed when ``args`` change, while they still
    follow the first proposal. The target is evaluated once.
    """
    values = evaluator(points)
    return values, values


def _slopes(primals: Any, tangents: Any) -> tuple[Any, Any]:
    evaluator, points = primals
    values = evaluator(points)
    usable = jnp.isfinite(values.log_density)
    for rows in jax.tree.leaves((values.integrand, values.scores)):
        usable &= jnp.isfinite(jnp.atleast_2d(rows)).all(axis=0)
    # Outside the support a derivative may be NaN, and masking the output alone would let it
    # through. So those columns are differentiated at a usable point instead.
    safe = jnp.where(usable, points, points[:, jnp.argmax(usable), None])
    leaves, structure = jax.tree.flatten((evaluator, safe))
    directions = jax.tree.leaves(tangents)

    def slope_along(moving: list[int]) -> Any:
        moving = [k for k in moving if not isinstance(directions[k], SymbolicZero)]
        if not moving:
            return zero_from_primal(values, symbolic_zeros=True)

        def evaluate(*moved: Array) -> Values:
            changed = dict(zip(moving, moved, strict=True))
            function, at = jax.tree.unflatten(
                structure, [changed.get(*it) for it in enumerate(leaves)]
            )
            result: Values = function(at)
            return result

        _, slope = jax.jvp(evaluate, [leaves[k] for k in moving], [directions[k] for k in moving])
        return jax.tree.map(lambda part: jnp.where(usable, part, 0), slope)

    everything = list(range(len(leaves)))
    return (values, values), (slope_along(everything), slope_along(everything[-1:]))


evaluate_twice.defjvp(_slopes, symbolic_zeros=True)


class Jump(NamedTuple):
    """Whether one was found, and where."""

    is_found: Array
    point: Array


def refusing_jumps(
    values: Array,
    functions: Functions,
    points: Array,
    name: str,
    *,
    log_factors: Array | None = None,
    from_proposal: bool = False,
) -> Array:
    """The values, whose derivative is an error if it would miss a jump of these functions.

    Args:
        values: Anything that the estimates depend on.
        functions: A log-density and an integrand, of which one may be missing.
        points: The draws, as columns.
        name: What the error calls the functions.
        log_factors: What turns each draw's log-density into its log-weight, if that is known.
        from_proposal: Whether the draws are those of a user's proposal, and not of a region. No
            true value depends on a proposal, so while the functions stand still its draws may
            cross a jump: the derivative is that of the run at its own key.
    """
    if not is_traced((functions, points)) or not jnp.issubdtype(points.dtype, jnp.floating):
        return values
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        values = values.astype(points.dtype)
    guarded: Array = _watch_for_jumps(name, from_proposal, values, functions, points, log_factors)
    return guarded


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watch_for_jumps(name: str, from_proposal: bool, values: Array, *_: Any) -> Array:
    return values


def _watched_slope(name: str, from_proposal: bool, primals: Any, tangents: Any) -> Any:
    values, slope = _watch_for_jumps(name, from_proposal, *primals), tangents[0]
    moving = tuple(not isinstance(it, SymbolicZero) for it in jax.tree.leaves(tangents[1]))
    draws_move = not isinstance(tangents[2], SymbolicZero)
    if not any(moving) and (from_proposal or not draws_move):
        return values, slope
    functions, points, log_factors = lax.stop_gradient(primals[1:])
    if from_proposal and not draws_move:
        points = _with_outposts(points)
        padding = 0, 2 * len(points)
        log_factors = jnp.pad(log_factors, padding, constant_values=-jnp.inf)
    jump = _find(functions, points, log_factors, None if draws_move else moving, True)
    if jump is None:
        return values, slope
    message = (_MOVING_DRAWS if draws_move else _MOVING_JUMP).replace("{name}", name)
    if not is_traced(jump):
        _raiser(message)(*jump)
        return values, slope
    flag = jax.ShapeDtypeStruct((), bool)
    is_refused = lax.cond(
        jump.is_found,
        lambda: jax.pure_callback(_raiser(message), flag, *jump, vmap_method="broadcast_all"),
        lambda: jump.is_found,
    )
    # The check is kept only if the derivative reads it, though that may be 0, as for an indicator.
    causes = [it for it in jax.tree.leaves(tangents[1:3]) if not isinstance(it, SymbolicZero)]
    tie = jnp.where(is_refused, sum(it.real.sum().astype(values.dtype) for it in causes), 0)
    if isinstance(slope, SymbolicZero):
        return values, jnp.broadcast_to(tie, values.shape)
    return values, slope + tie


_watch_for_jumps.defjvp(_watched_slope, symbolic_zeros=True)


def _with_outposts(points: Array) -> Array:
    """Also a point beyond each end of each axis, since the draws may stop right at an edge."""
    reach = jnp.diag(points.max(axis=1) - points.min(axis=1)) / 10
    low, high = points[:, points.argmin(axis=1)], points[:, points.argmax(axis=1)]
    return jnp.concatenate([points, low - reach, high + reach], axis=1)


@functools.cache
def _raiser(message: str) -> Any:
    def refuse(is_found: Any, points: Any) -> Any:
        # Under vmap both sides of a branch are run.
        if (is_found := np.asarray(is_found)).any():
            point = np.asarray(points)[is_found][0]
            raise ValueError(message.format(point=np.array2string(point, precision=6)))
        return is_found

    return refuse


def has_step(functions: Functions, points: Array, is_due: Array) -> Array:
    """Whether a jump between finite values shows among these draws, if a look is due."""
    functions, points = lax.stop_gradient((functions, points))

    def look() -> Array:
        jump = _find(functions, points, None, None, False)
        return jnp.asarray(False) if jump is None else jump.is_found

    found: Array = lax.cond(is_due, look, lambda: jnp.asarray(False))
    return found


@functools.partial(jax.jit, static_argnums=(3, 4))
def _find(
    functions: Functions, points: Array, log_factors: Array | None, moves: Any, edges: bool
) -> Jump | None:
    """A jump that moves with the leaves marked in ``moves``, or any jump if that is ``None``."""
    moving = None if moves is None else jax.tree.unflatten(jax.tree.structure(functions), moves)
    needed = Reads.POINT if moving is None else Reads.POINT | Reads.PARAMETER
    switches: list[Program] = []
    for number, function in enumerate(functions):
        if function is not None:
            marks = [False] * len(function.data) if moving is None else moving[number].data
            reads = [Reads.PARAMETER if it else Reads.NOTHING for it in marks]
            switches += filter(None, [switches_of(function, reads, needed, edges=edges)])
    if not switches:
        return None

    def states_at(columns: Array) -> Array:
        return jnp.concatenate([it.at_columns(columns) for it in switches])

    states = states_at(points)
    changes = (states != states[:, :1]).any(axis=1)

    def probe() -> Jump:
        sizes = _log_sizes(functions, points)[0]
        if log_factors is None:
            large = _upper_quartile(sizes)
        else:
            sizes = jnp.where(jnp.isfinite(log_factors), sizes + log_factors, -jnp.inf)
            large = sizes.max(axis=1, keepdims=True) - _LOG_RANGE_OF_LARGE
        rows, inner, outer = _pairs(points, states, changes, sizes, large)
        # A jump matters by its weight, for which the proposal's density at the draw is near enough.
        usual = large if log_factors is None else large - log_factors[inner]
        probes = jnp.arange(len(rows))

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + (ends[1] - ends[0]) / 2
            is_inner = states_at(middle)[rows, probes] == states[rows, inner]
            return jnp.where(is_inner, middle, ends[0]), jnp.where(is_inner, ends[1], middle)

        ends = lax.fori_loop(0, _HALVINGS, halve, (points[:, inner], points[:, outer]))
        is_jump = _is_jump(functions, moving, ends, usual)
        return Jump(is_jump.any(), ends[0][:, is_jump.argmax()])

    jump: Jump = lax.cond(changes.any(), probe, lambda: Jump(changes.any(), points[:, 0]))
    return jump


def _log_sizes(functions: Functions, points: Array) -> tuple[Array, Array]:
    """The log and the sign of what is summed: the density, and its product with each value.

    What the estimates would screen counts as 0.
    """
    log_density, integrand = (
        None if it is None else it.at_columns(points).astype(points.dtype) for it in functions
    )
    values = jnp.ones_like(points[:1])
    values = values if integrand is None else jnp.concatenate([values, integrand])
    sizes = jnp.log(jnp.abs(values)) + (0 if log_density is None else log_density)
    is_usable = (sizes < jnp.inf).all(axis=0)
    return jnp.where(is_usable, sizes, -jnp.inf), jnp.where(is_usable, jnp.sign(values), 0)


def _upper_quartile(sizes: Array) -> Array:
    """The upper quartile of each row, among some of the draws at which it is not 0."""
    some = jnp.sort(sizes[:, :: max(sizes.shape[1] // _DRAWS_FOR_SIZE, 1)], axis=1)
    places = some.shape[1] - 1 - (some > -jnp.inf).sum(axis=1, keepdims=True) // 4
    return jnp.take_along_axis(some, places, axis=1)


def _pairs(
    points: Array, states: Array, changes: Array, sizes: Array, large: Array
) -> tuple[Array, ...]:
    """For each probe a switch, a draw that counts, and the nearest draw across that switch."""
    count = min(max(4 * len(states), points.shape[1] // 32, _FEWEST_PROBES), _MOST_PROBES)
    seed = lax.bitcast_convert_type(points[0, 0].astype(jnp.float32), jnp.uint32)
    probes = jnp.arange(count, dtype=jnp.uint32)
    turns = (probes // 2 + scrambled(seed) // 2) % jnp.maximum(changes.sum(dtype=jnp.uint32), 1)
    rows = (jnp.cumsum(changes, dtype=jnp.uint32) > turns[:, None]).argmax(axis=1)
    spreads = jnp.abs(points - points.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    scaled, numbers = divide(points, spreads), jnp.arange(points.shape[1], dtype=jnp.uint32)
    is_large = ((sizes >= large) & (sizes > -jnp.inf))[min(len(sizes) - 1, 1) :].any(axis=0)

    def pair(probe: tuple[Array, Array]) -> tuple[Array, Array]:
        number, row = probe
        # Every other probe starts where what is summed is large, which may be rare.
        rank = (sizes[0] > -jnp.inf).astype(jnp.uint32) + (is_large & (number % 2 == 0))
        inner = (rank << 30 | scrambled(numbers + scrambled(seed + number)) >> 2).argmax()
        distances = jnp.abs(scaled - scaled[:, inner, None]).sum(axis=0)
        return inner, jnp.where(states[row] != states[row, inner], distances, jnp.inf).argmin()

    return rows, *lax.map(pair, (probes, rows))


def _is_jump(functions: Functions, moving: Any, ends: tuple[Array, Array], usual: Array) -> Array:
    """For each bracket, whether it holds a jump that matters and, if asked, that moves."""
    first, second = ends
    offsets = (second - first)[:, None] * _DISTANCES.astype(first.dtype)[:, None]
    stencil = jnp.stack([first[:, None] - offsets, second[:, None] + offsets], axis=1)
    eps = max(
        float(jnp.finfo(dtype).eps)  # type: ignore[no-untyped-call]
        for dtype in (
            first.dtype,
            *(it.trace.jaxpr.outvars[0].aval.dtype for it in functions if it),
        )
        if jnp.issubdtype(dtype, jnp.floating)
    )

    def judge(nudge: Array) -> tuple[Array, Array, Array]:
        def nudged(leaf: Array, moves: bool) -> Array:
            if not moves:
                return leaf
            # Unequal steps, or a place such as a − b would stand still.
            factors = rng.uniform(0.5, 1.5, leaf.shape)
            step = (nudge[0] * jnp.abs(leaf) + nudge[1]) * factors
            return leaf + step.astype(leaf.dtype)

        rng = np.random.default_rng(0)
        moved = functions if moving is None else jax.tree.map(nudged, functions, moving)
        both = _log_sizes(moved, stencil.reshape(len(first), -1))
        sizes, signs = (it.reshape(-1, *stencil.shape[1:]) for it in both)
        return *_breaks(sizes, signs, eps), (sizes[0, :, 0] > -jnp.inf).any(axis=0)

    # A parameter may be tiny or 0, so it is nudged both in proportion and outright.
    nudges = eps**0.4 * np.array([[0, 0], [1, 0], [-1, 0], [1, 1], [-1, -1]])
    nudges = nudges[: 1 if moving is None else None].astype(first.dtype)
    is_broken, heights, has_mass = lax.map(judge, nudges)
    is_jump = is_broken[0] & (heights[0] > usual + np.log(_tolerance(eps)))
    if moving is not None:
        is_jump &= (~is_broken[1:] & has_mass[1:, None]).any(axis=0)
    found: Array = is_jump.any(axis=0)
    return found


def _tolerance(eps: float) -> float:
    """The share of a function by which its pieces may differ, as those of an approximation do."""
    return max(1e-5, 3 * eps**0.5)


def _breaks(sizes: Array, signs: Array, eps: float) -> tuple[Array, Array]:
    """Whether each row has a step or a pole in each bracket, and the log of its height.

    The axes are the row, the side, the distance and the bracket.
    """
    peak = finite_or_zero(sizes[:, :, 0].max(axis=1))
    values = signs * jnp.exp(sizes - peak[:, None, None])
    step = jnp.abs(values[:, 1, 0] - values[:, 0, 0])
    drift = jnp.abs(values - values[:, :, :1]).max(axis=(1, 2))
    least = _tolerance(eps) + 16 * eps * jnp.abs(peak)
    is_step = step > jnp.maximum(_JUMP_PER_DRIFT * drift, least)
    # Towards a pole a third of the log's rise is in the last stretch, and at a kink a twentieth.
    near, far = (peak - sizes[:, :, k].max(axis=1) for k in (1, 2))
    is_pole = (near > 0.01 + least) & (near > far / 6) & (far > 2 * near)
    return is_step | is_pole, peak + jnp.log(jnp.where(is_pole, 1, step))
