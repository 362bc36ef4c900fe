"""Divonne's first look at the cube: a sample, and a climb from each of its hills and each hint."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.engine.faults import Faults
from ais_jax.kernels.bits import fold_in
from ais_jax.kernels.sobol import sobol
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integrals.integrand import Evaluation
from ais_jax.solvers.integrals.job import Job
from ais_jax.solvers.integrals.published.extremes import Search
from ais_jax.solvers.integrals.published.hills import hill_tops
from ais_jax.solvers.integrals.sums import Moments

_LEAST_HILLS, _MOST_HILLS, _STEPS = 2, 32, 8
# A hint may be near a peak that is far narrower than the cube, so its search starts finer.
_HINT_STEPS = 0.05


class Survey(Pytree):
    """Points where the integrand is known, from which the searches in any cell may start.

    Attributes:
        units: The size of each row, for :func:`heights_of`.
        mean: The mean height of the sample.
        moments: Those of the sample.
    """

    points: Array
    heights: Array
    units: Array
    mean: Array
    moments: Moments

    @staticmethod
    def cost(job: Job, width: int) -> int:
        """The evaluations of a survey with a sample of this size."""
        dim, hints = job.peaks.shape
        return width + hints + (_hills(dim, width) + hints) * _STEPS * (2 * dim + 1)

    @classmethod
    def of(cls, job: Job, width: int) -> tuple[Self, Faults]:
        """Make the evaluations."""
        integrand, dim = job.integrand.held_fixed(), job.integrand.dim
        points = _first_points(job.key, job.peaks, width)
        size = points.shape[1]

        def climb(state: tuple[Search, Faults]) -> tuple[Search, Faults]:
            seen = integrand(ask(state[0]), state[1])
            return tell(state[0], seen.values, survey.units), seen.faults

        values, kinds = np.zeros((integrand.rows, size), integrand.dtype), np.zeros(size, np.int32)
        blank = jax.device_put(Evaluation(values, kinds, job.no_faults()))  # type: ignore[arg-type]
        seen = job.loop.repeat(lambda last: integrand(points, last.faults), blank, 1, size)
        survey, searches = _start_climbs(points, seen.values, width)
        cost = len(searches.value) * (2 * dim + 1)
        searches, faults = job.loop.repeat(climb, (searches, seen.faults), _STEPS, cost)
        return survey._with_tops(searches), faults  # type: ignore[return-value]

    @compiled(once=True)
    def _with_tops(self, searches: Search) -> Self:
        points = jnp.hstack([self.points, searches.best.T])
        return self.replace(points=points, heights=jnp.append(self.heights, searches.value))


def _hills(dim: int, width: int) -> int:
    """As many as can be climbed for the cost of the sample."""
    return int(np.clip(width // (_STEPS * (2 * dim + 1)), _LEAST_HILLS, _MOST_HILLS))


@compiled(static=2)
def _first_points(key: Array, hints: Array, width: int) -> Array:
    return jnp.hstack([sobol(fold_in(key, 0), len(hints), width, hints.dtype), hints])


@compiled(static=2)
def _start_climbs(points: Array, values: Array, width: int) -> tuple[Survey, Search]:
    units = jnp.abs(values).max(axis=1)
    heights, count = heights_of(values, units), _hills(len(points), width)
    # Both peaks and pits stand out from the median. If that is small, so do faint tails.
    sample, level = points[:, :width], jnp.median(heights[:width])
    tops = hill_tops(sample, jnp.abs(heights[:width] - level), count)
    starts = jnp.append(tops, np.arange(width, points.shape[1], dtype=tops.dtype))
    signs = jnp.where(heights[starts] < level, -1, 1).astype(points.dtype)
    cube = jnp.zeros_like(points[:, 0]), jnp.ones_like(points[:, 0])
    searches = jax.vmap(lambda *start: Search.start(*cube, *start))(
        signs, points.T[starts], heights[starts]
    )
    # A step as long as the cube would leap from one hill to another.
    spacing = min(1, 2 * width ** (-1 / len(points)))
    factors = np.where(np.arange(len(starts)) < count, spacing, min(spacing, _HINT_STEPS))
    searches = searches.replace(steps=searches.steps * factors[:, None].astype(points.dtype))
    moments = Moments.of(values[:, :width])
    return Survey(points, heights, units, heights[:width].mean(), moments), searches


def heights_of(values: Array, units: Array) -> Array:
    """The one function whose extremes are sought: the integrand, or its rows' mean size."""
    if len(values) == 1:
        return values[0]
    sizes = divide(jnp.abs(values), units[:, None])
    return jnp.minimum(sizes.mean(axis=0), np.finfo(sizes.dtype).max)


def columns(points: Array) -> Array:
    """From points along the last axis."""
    return points.reshape(-1, points.shape[-1]).T


@compiled()
def ask(searches: Search) -> Array:
    """The next points of all the searches."""
    return columns(jax.vmap(Search.ask)(searches))


@compiled()
def tell(searches: Search, values: Array, units: Array) -> Search:
    """One step of all the searches."""
    heights = heights_of(values, units).reshape(len(searches.value), -1)
    return jax.vmap(Search.tell)(searches, heights)
