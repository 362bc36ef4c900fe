"""Choosing where to climb from.

A climb costs hundreds of evaluations, so there can only be a few. But two evaluations show whether
the density falls on the way from a point to the nearest known summit, and so whether that point
may lie on another hill. The second wave of climbs starts from such points, out of thousands.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.kernels import noise
from ais_jax.kernels.linalg import matmul, root_of
from ais_jax.kernels.noise import fold_in
from ais_jax.solvers.posterior.climbing import Climbers
from ais_jax.solvers.posterior.space import Space

# Scouts lie at these distances from the start in turn, so most are near and a few are far.
_DISTANCES = np.array([1, 2, 4, 8, 0.3, 3, 16, 1.5, 5, 50, 2.5, 10, 0.02, 6, 4, 500])
# The second scouts lie this many of its own widths from the best summit.
_WIDTHS = np.array([3, 5, 8, 12, 20, 40, 100, 6])
_STEP_TOWARDS_SUMMIT = 0.02
# Where a start sets the scale, it is taken to be off by this share of itself.
_ROUGHNESS = 0.1


@compiled(static=4)
def first_scouts(key: Array, space: Space, given: Array, prior: Any, count: int) -> Array:
    """The user's points, and then a cloud around the first of them or from the prior."""
    given, count = space.unconstrain(given), count - given.shape[1]
    if prior is None:
        distances = np.resize(_DISTANCES, count).astype(given.dtype)
        offsets = distances * noise.normal(key, (len(given), count), given.dtype)
        cloud = given[:, :1] + _scales(given[:, :1], False) * offsets
    else:
        cloud = space.unconstrain(prior.sample(key, count).T.astype(given.dtype))
        cloud = jnp.where(jnp.isnan(cloud), 0, cloud)
    return jnp.concatenate([given, cloud], axis=1)


@compiled(static=(2, 3), once=True)
def first_climbs(scouts: Array, values: Array, num_given: int, count: int) -> Climbers:
    """Climb from the user's points, from the best scout, and from the first others in the support.

    The highest scouts would all lie on one hill, so the others are taken as they come.
    """
    place = jnp.arange(len(values), dtype=jnp.float32)
    is_best = place == jnp.where(_inside(values), values, -jnp.inf).argmax()
    priority = jnp.where(is_best & (place >= num_given), num_given - 0.5, place)
    priority = jnp.where(_inside(values), priority, priority + len(values))
    return _climb_from(scouts, priority, count, _scales_of_scouts(scouts, values))


@compiled(static=3)
def second_scouts(key: Array, scouts: Array, first: Climbers, count: int) -> tuple[Array, Array]:
    """More scouts, on the scale of the best summit; and for old and new, a step to the nearest."""
    climbs, dtype = first.climbs, scouts.dtype
    best, summits = climbs.value.argmax(), climbs.point
    normal = noise.normal(fold_in(key, 1), (len(scouts), count - len(summits)), dtype)
    offsets = matmul(jnp.nan_to_num(root_of(climbs.metric[best])), normal)
    cloud = summits[best, :, None] + np.resize(_WIDTHS, normal.shape[1]).astype(dtype) * offsets
    # Many models do not tell a parameter from its negative, so mirror images are tried too.
    more = jnp.concatenate([-summits.T, cloud], axis=1)
    every = jnp.concatenate([scouts, more], axis=1)
    distances = jnp.sum(summits**2, axis=1)[:, None] - 2 * matmul(summits, every)
    nearest = summits[jnp.where(_inside(climbs.value)[:, None], distances, jnp.inf).argmin(axis=0)]
    return more, every + _STEP_TOWARDS_SUMMIT * (nearest.T - every)


@compiled(static=5, once=True)
def second_climbs(
    scouts: Array, values: Array, more: Array, more_values: Array, stepped: Array, count: int
) -> Climbers:
    """Climb from the highest scouts that seem to lie on other hills, and then from the latest."""
    scales, values = _scales_of_scouts(scouts, values), jnp.concatenate([values, more_values])
    is_elsewhere = _inside(values) & ~(stepped > values - 1e-3)
    best = jnp.where(is_elsewhere, values, -jnp.inf).max()
    # The first wave began with the earliest scouts.
    place = jnp.abs(jnp.arange(len(values)) - scouts.shape[1])
    priority = jnp.where(
        is_elsewhere, jnp.log1p(best - values), 1e3 + place + 1e6 * ~_inside(values)
    )
    return _climb_from(jnp.concatenate([scouts, more], axis=1), priority, count, scales)


def _inside(values: Array) -> Array:
    return jnp.isfinite(values) & (values > STANDS_FOR_ZERO)


def _scales(point: Array, is_tiny: Array | bool) -> Array:
    """Each coordinate's unit is 1, unless that and the point differ beyond the precision."""
    limits, size = np.finfo(point.dtype), jnp.abs(point)
    # A metric holds their squares.
    own = jnp.clip(_ROUGHNESS * size, limits.tiny**0.45, limits.max**0.45)
    return jnp.where((size * limits.eps > 1) | (is_tiny & (size > 0)), own, 1)


def _scales_of_scouts(scouts: Array, values: Array) -> Array:
    """A start near zero may be a rounded zero. Only if every live scout is, is the scale tiny."""
    inside = _inside(values)
    reach = jnp.abs(scouts).max(axis=1, where=inside, initial=0)
    best = scouts[:, jnp.where(inside, values, -jnp.inf).argmax()]
    return _scales(best, inside.any() & (reach < np.finfo(scouts.dtype).eps))


def _climb_from(scouts: Array, priority: Array, count: int, scales: Array) -> Climbers:
    chosen = jax.lax.top_k(-priority.astype(jnp.float32), count)[1]
    return Climbers.start(scouts[:, chosen], scales)
