"""Finding the modes: scout, climb from many starts, tell the summits apart, measure them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import take
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.kernels.linalg import log_det_root, root_of
from ais_jax.kernels.weights import normalize
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.posterior import scouting
from ais_jax.solvers.posterior.allocation import Allocation
from ais_jax.solvers.posterior.climbing import Climb, Climbers
from ais_jax.solvers.posterior.curvature import Survey
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.space import Space

# Two summits are distinct if the density dips this far along the way up from the lower one.
_VALLEY_POSITION, _VALLEY_DEPTH = 0.17, 0.02
_NOTABLE_SHARE = 1e-3


class Modes(NamedTuple):
    """Laplace approximations along a leading axis, best first. Empty slots have no mass."""

    points: Array
    roots: Array
    shares: Array
    finding: Finding
    num_evaluations: Array


def find_modes(
    key: Array, model: Model, given: Array, prior: Any, allocation: Allocation, loop: Loop
) -> Modes:
    """``given`` holds the user's starting points as columns, and ``prior`` may supply more."""
    dim, count = len(given), allocation.starts
    per_step = count * (dim + 1 if model.slope_width is None else 1)

    def climb(climbers: Climbers) -> Climbers:
        return loop.repeat(
            lambda it: it.tell(*model.slopes(it.trials, it.steps)),
            climbers,
            allocation.steps,
            per_step,
            until=lambda it: it.finished,
        )

    scouts = scouting.first_scouts(key, model.space, given, prior, allocation.scouts)
    values = model.values(scouts)
    first = climb(scouting.first_climbs(scouts, values, given.shape[1], count))
    more, steps = scouting.second_scouts(key, scouts, first, allocation.width)
    second = climb(
        scouting.second_climbs(scouts, values, more, model.values(more), model.values(steps), count)
    )
    climbs, between = _rank(model.space, first.climbs, second.climbs)
    survey, finding = _choose(climbs, model.values(between), allocation.slots)
    survey = loop.repeat(
        lambda it: it.tell(*model.values_and_free_slopes(it.probes)),
        survey,
        allocation.probes,
        2 * dim,
        until=lambda it: it.finished,
    )
    calls = first.num_calls, second.num_calls
    modes: Modes = _weigh(model.space, survey, finding, calls, allocation.scouting_cost, per_step)
    return modes


@compiled(once=True)
def _rank(space: Space, first: Climb, second: Climb) -> tuple[Climb, Array]:
    """Sort the climbs, and place a probe between each pair."""
    climbs = jax.tree.map(lambda *waves: jnp.concatenate(waves), first, second)
    # Of those that reach one summit, the climb with the best-trained metric should lead.
    trained = 1e-3 * jnp.minimum(climbs.updates / (2 * climbs.point.shape[1]), 1)
    climbs = take(climbs, jnp.argsort(-(climbs.value + trained)))
    points = space.nearest_copy(climbs.point.T, climbs.point[0])
    lower, higher = np.tril_indices(points.shape[1], -1)
    between = points[:, lower] + _VALLEY_POSITION * (points[:, higher] - points[:, lower])
    return climbs.replace(point=points.T), between


@compiled(static=2, once=True)
def _choose(climbs: Climb, between: Array, slots: int) -> tuple[Survey, Finding]:
    count, dim = climbs.point.shape
    lower, higher = np.tril_indices(count, -1)
    depth = _VALLEY_DEPTH + 16 * np.finfo(between.dtype).eps * jnp.abs(climbs.value)
    pair = np.zeros((count, count), int)
    pair[lower, higher] = np.arange(len(lower))
    joins = (between[pair] > (climbs.value - depth)[:, None]) & np.tri(count, k=-1, dtype=bool)
    is_summit = ~joins.any(axis=1) & (climbs.value > STANDS_FOR_ZERO)

    roots = jax.vmap(root_of)(climbs.metric)
    roots = jnp.where(
        jnp.isfinite(roots).all(axis=(1, 2), keepdims=True), roots, np.eye(dim, dtype=roots.dtype)
    )
    log_mass = climbs.value + jax.vmap(log_det_root, (0, None))(roots, dim)
    # A climb that did not converge is no evidence of a further mode.
    is_mode = is_summit & climbs.converged
    notable = is_mode & (normalize(jnp.where(is_mode, log_mass, -jnp.inf)) > _NOTABLE_SHARE)
    seen_once = notable & ~joins.any(axis=0)
    rank = jnp.cumsum(is_summit) - 1
    finding = Finding(
        (notable & (rank >= slots)).any() | (seen_once.sum() > 2),
        "The independent starts disagree: they reached {count} modes, {once} of them only once, so "
        "others were probably missed. Give starts= near the modes, or remove a symmetry.",
        count=notable.sum(),
        once=seen_once.sum(),
    )
    chosen = jnp.nonzero(is_summit, size=slots, fill_value=0)[0]
    found = jnp.minimum(is_summit.sum(), slots).astype(jnp.int32)
    return Survey.start(climbs.point[chosen], climbs.value[chosen], roots[chosen], found), finding


@compiled(static=(4, 5), once=True)
def _weigh(
    space: Space,
    survey: Survey,
    finding: Finding,
    calls: tuple[Array, ...],
    fixed_cost: int,
    per_step: int,
) -> Modes:
    slots, dim = survey.points.shape
    widths = jnp.sqrt(jnp.sum(survey.roots**2, axis=2, keepdims=True))
    roots = survey.roots * jnp.minimum(jnp.reshape(space.widest(), (-1, 1)) / widths, 1).astype(
        widths.dtype
    )
    log_mass = survey.values + jax.vmap(log_det_root, (0, None))(roots, dim)
    shares = normalize(jnp.where(jnp.arange(slots) < survey.count, log_mass, -jnp.inf))
    # With no point of the support in sight, learning starts from the user's point and widens.
    shares = jnp.where(survey.count > 0, shares, jnp.arange(slots) == 0)
    cost = fixed_cost + sum(calls) * per_step + survey.num_calls * 2 * dim
    return Modes(survey.points, roots, shares, finding, cost)
