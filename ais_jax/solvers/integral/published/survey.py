"""Divonne's first look at the cube: a sample, and a climb from each of its hills and each hint."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.functions.faults import Faults
from ais_jax.kernels.linalg import matmul, squared_norms
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.sobol import sobol
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments

# A search keeps this share of the width from the faces, where an integrand may be singular.
_MARGIN = 1e-3
_FIRST_STEP, _REACH = 0.2, 4.0

_LEAST_HILLS, _MOST_HILLS, _STEPS = 2, 32, 8
# A hint may be near a peak that is far narrower than the cube, so its search starts finer.
_HINT_STEPS = 0.05

_MOST_CANDIDATES = 512


class LocalSearch(Pytree):
    """One search for the greatest ``sign * f`` in a box. Use ``vmap`` for many.

    Each step evaluates a centre and two more points along each axis, and moves to the top of the
    parabolas through them. That is Newton's step with a diagonal Hessian.

    Attributes:
        best: The best point so far.
        value: ``f`` there.
        steps: The spacing of the points along each axis.
    """

    low: Array
    high: Array
    sign: Array
    best: Array
    value: Array
    centre: Array
    steps: Array

    @classmethod
    def start(cls, low: Array, high: Array, sign: Array, point: Array, value: Array) -> Self:
        """From a point where ``f`` is known."""
        low, high = inset(low, high)
        steps = _FIRST_STEP * (high - low)
        return cls(low, high, sign, point, value, jnp.clip(point, low, high), steps)

    def _offsets(self) -> tuple[Array, Array]:
        """One step to each side, or two to the same side if a face is in the way."""
        down = jnp.where(self.centre - self.steps < self.low, 2, -1)
        up = jnp.where(self.centre + self.steps > self.high, -2, 1)
        return down.astype(self.steps.dtype), up.astype(self.steps.dtype)

    def ask(self) -> Array:
        """The ``2d + 1`` points of the next step, as rows."""
        moves = (jnp.diag(offset * self.steps) for offset in self._offsets())
        return self.centre + jnp.vstack([jnp.zeros_like(self.centre), *moves])

    def tell(self, values: Array) -> Self:
        """Move, given ``f`` at those points."""
        heights, (s, t) = self.sign * values, self._offsets()
        top = heights.argmax()
        is_better = heights[top] > self.sign * self.value
        best = jnp.where(is_better, self.ask()[top], self.best)

        # A peak is far more like a parabola in logs, where there are logs to take.
        nodes = jnp.vstack([jnp.broadcast_to(heights[0], s.shape), heights[1:].reshape(2, -1)])
        signs = jnp.sign(nodes)
        has_logs = jnp.abs(signs.sum(axis=0)) == len(nodes)
        nodes = jnp.where(has_logs, signs * jnp.log(jnp.abs(nodes)), nodes)
        first, second = (nodes[1] - nodes[0]) / s, (nodes[2] - nodes[0]) / t
        bend = (second - first) / (t - s)
        slope = first - bend * s
        moves = jnp.where(bend < 0, -slope / (2 * bend), _REACH * jnp.sign(slope))
        moves = jnp.clip(jnp.nan_to_num(moves), -_REACH, _REACH)

        # The last move failed if the centre is below an earlier point and nothing here is above it.
        has_failed = ~is_better & (heights[0] < self.sign * self.value)
        centre = jnp.where(has_failed, best, self.centre + moves * self.steps)
        steps = self.steps * jnp.where(has_failed, 0.25, jnp.clip(jnp.abs(moves), 0.25, 2))
        return self.replace(
            best=best,
            value=jnp.where(is_better, values[top], self.value),
            centre=jnp.clip(centre, self.low, self.high),
            steps=jnp.minimum(steps, _FIRST_STEP * (self.high - self.low)),
        )


def inset(low: Array, high: Array) -> tuple[Array, Array]:
    """The part of a box that is searched. The margins differ, so no corner is on a diagonal."""
    dim = low.shape[-1]
    margin = _MARGIN * (1 + np.arange(dim, dtype=low.dtype) / dim) * (high - low)
    return low + margin, high - margin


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

        def climb(state: tuple[LocalSearch, Faults]) -> tuple[LocalSearch, Faults]:
            seen = integrand(ask(state[0]), state[1])
            return tell(state[0], seen.values, survey.units), seen.faults

        values, kinds = np.zeros((integrand.rows, size), integrand.dtype), np.zeros(size, np.int32)
        blank = jax.device_put(Evaluation(values, kinds, job.no_faults()))  # type: ignore[arg-type]
        seen = job.loop.repeat(
            "survey", lambda last: integrand(points, last.faults), blank, 1, size
        )
        survey, searches = _start_climbs(points, seen.values, width)
        cost = len(searches.value) * (2 * dim + 1)
        searches, faults = job.loop.repeat("climb", climb, (searches, seen.faults), _STEPS, cost)
        return survey._with_tops(searches), faults  # type: ignore[return-value]

    @compiled(once=True)
    def _with_tops(self, searches: LocalSearch) -> Self:
        points = jnp.hstack([self.points, searches.best.T])
        return self.replace(points=points, heights=jnp.append(self.heights, searches.value))


def _hills(dim: int, width: int) -> int:
    """As many as can be climbed for the cost of the sample."""
    return int(np.clip(width // (_STEPS * (2 * dim + 1)), _LEAST_HILLS, _MOST_HILLS))


@compiled(static=2)
def _first_points(key: Array, hints: Array, width: int) -> Array:
    return jnp.hstack([sobol(fold_in(key, 0), len(hints), width, hints.dtype), hints])


@compiled(static=2)
def _start_climbs(points: Array, values: Array, width: int) -> tuple[Survey, LocalSearch]:
    units = jnp.abs(values).max(axis=1)
    heights, count = heights_of(values, units), _hills(len(points), width)
    # Both peaks and pits stand out from the median. If that is small, so do faint tails.
    sample, level = points[:, :width], jnp.median(heights[:width])
    tops = hill_tops(sample, jnp.abs(heights[:width] - level), count)
    starts = jnp.append(tops, np.arange(width, points.shape[1], dtype=tops.dtype))
    signs = jnp.where(heights[starts] < level, -1, 1).astype(points.dtype)
    cube = jnp.zeros_like(points[:, 0]), jnp.ones_like(points[:, 0])
    searches = jax.vmap(lambda *start: LocalSearch.start(*cube, *start))(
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
def ask(searches: LocalSearch) -> Array:
    """The next points of all the searches."""
    return columns(jax.vmap(LocalSearch.ask)(searches))


@compiled()
def tell(searches: LocalSearch, values: Array, units: Array) -> LocalSearch:
    """One step of all the searches."""
    heights = heights_of(values, units).reshape(len(searches.value), -1)
    return jax.vmap(LocalSearch.tell)(searches, heights)


def hill_tops(points: Array, sizes: Array, count: int) -> Array:
    """The indices of good points that are far from any better one, and have worse ones near."""
    dim, total = points.shape
    kept = max(min(_MOST_CANDIDATES, total // 4), count)
    heights, best = lax.top_k(jnp.log(sizes).astype(jnp.float32), kept)
    elite, is_hit = points[:, best], heights > -jnp.inf
    norms = squared_norms(elite)
    squares = norms[:, None] + norms - 2 * matmul(elite.T, elite)
    gaps = jnp.where(jnp.tri(kept, k=-1, dtype=bool), squares, dim).min(axis=1)
    followers = ((squares < gaps[:, None]) & is_hit).sum(axis=1).astype(points.dtype)
    merit = jnp.where(is_hit, gaps * (1 + followers) ** (2 / dim), -1)
    return best[lax.top_k(merit.astype(jnp.float32), count)[1]]
