"""Derivatives as the flow of probability across the event's boundary, in standard normal space.

A ray from a random pole through a failing draw crosses the event in a chord. Given the chord, the
derivative of its probability is that of its two ends, as in directional simulation (Ditlevsen and
Bjerager, 1989). This has no bandwidth, and does not depend on the units of the score.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

from ais_jax._pytree import take
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.resampling import systematic
from ais_jax.solvers.rare_event.slopes.sample import Sample

# From the moving leaves and columns of normals to the score less the threshold.
Margin = Callable[[list[Array], Array], Array]

_LEAST_RAYS, _DRAWS_PER_RAY = 4096, 4
# The poles are normal. Rays from near the origin meet any distant face squarely, and those from
# all around meet faces that pass by the origin, such as x₁ ≥ 0. The other poles lie far out along
# normals of the faces that the last set met.
_SPREADS, _NUM_AIMED, _FAR = np.repeat([0.5, 8.0, 1.0], [8, 4, 20]), 20, 2000
_GRID, _HALVINGS = 16, 12
# A ray is followed until its density has fallen by this many powers of e.
_DEPTH = 16
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_SIDES = np.array([[-1], [1]], np.int8)


class Rays(NamedTuple):
    """Lines ``draws + t · directions``, whose poles are at ``t = −radii``.

    An array of ``t`` has the rays along its last axis.
    """

    draws: Array
    directions: Array
    radii: Array

    @classmethod
    def through(cls, draws: Array, poles: Array) -> Self:
        """The rays between these columns."""
        radii = jnp.linalg.norm(draws - poles, axis=0)
        return cls(draws, (draws - poles) / radii, radii)

    def at(self, t: Array) -> Array:
        """The points, as columns."""
        shape = len(self.draws), -1
        rows = t.reshape(-1, t.shape[-1])
        return (self.draws[:, None] + rows * self.directions[:, None]).reshape(shape)

    def density(self, t: Array) -> Array:
        """The nominal density of the distance from the pole, over that at the draw."""
        stretch = jnp.maximum(t / self.radii, np.finfo(t.dtype).eps - 1)
        return jnp.exp((len(self.draws) - 1) * jnp.log1p(stretch) - t * (self._along + t / 2))

    def mass(self, ends: Array) -> Array:
        """The integral of :meth:`density` between two rows of ends."""
        half = (ends[1] - ends[0]) / 2
        nodes = ends.mean(axis=0) + half * _NODES[:, None].astype(ends.dtype)
        return half * jnp.sum(self.density(nodes) * _NODE_WEIGHTS[:, None].astype(ends.dtype), 0)

    def extent(self) -> Array:
        """The two ends of what matters. The log-density bends at least as much as a normal's."""
        power, at_pole = len(self.draws) - 1, self._along - self.radii
        fall = _SIDES * (self._along - power / self.radii)
        mode = (jnp.sqrt(at_pole**2 + 4 * power) - at_pole) / 2 - self.radii
        reach = jnp.minimum(
            jnp.sqrt(fall**2 + 2 * _DEPTH) - fall,
            jnp.maximum(_SIDES * mode, 0) + (2 * _DEPTH) ** 0.5,
        )
        return jnp.maximum(_SIDES * reach, -self.radii)

    @property
    def _along(self) -> Array:
        return (self.draws * self.directions).sum(axis=0)


def slopes(
    key: Array, margin: Margin, values: list[Array], sample: Sample
) -> tuple[list[Array], Array]:
    """Each set's derivatives over the probability, and whether they miss a jump that moves."""
    (sets, dim, size), dtype = sample.normals.shape, sample.normals.dtype
    count = max(_LEAST_RAYS // sets, size // _DRAWS_PER_RAY, 1)
    count += -count % len(_SPREADS)

    def of_set(aims: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[list[Array], Array]]:
        keys, draws = jax.random.split(given[0], 4), take(sample, given[1])
        # In this order each face gets its due of the picks, and of each kind of pole.
        order = jnp.argsort(matmul(aims.T, draws.normals).argmax(axis=0))
        picks = order[systematic(keys[0], jnp.log(draws.weights[order]), count) % size]
        kinds = (jnp.arange(count) + jax.random.randint(keys[1], (), 0, count)) % len(_SPREADS)
        centres = jnp.pad(_FAR * aims, ((0, 0), (len(_SPREADS) - _NUM_AIMED, 0)))
        noise = jnp.asarray(_SPREADS, dtype)[kinds] * jax.random.normal(
            keys[2], (dim, count), dtype
        )
        rays = Rays.through(draws.normals[:, picks], centres[:, kinds] + noise)
        flow, weight = _flow(margin, values, rays, centres, kinds), draws.weights.sum() / count
        totals = [jnp.where(weight > 0, weight * it, 0).astype(it.dtype) for it in flow.totals]
        # Each set is unbiased whatever its aims, so the sets are still uncorrelated.
        aims = jnp.where((weight > 0) & (flow.rates.max() > 0), flow.aims(keys[3]), aims)
        return aims, (totals, flow.has_jump & (weight > 0))

    # A first pass over the last set only finds aims.
    turns = jax.random.split(key, sets + 1), jnp.arange(-1, sets) % sets
    by_set, has_jump = lax.scan(of_set, jnp.zeros((dim, _NUM_AIMED), dtype), turns)[1]
    return [it[1:] for it in by_set], has_jump[1:].any()


class Flow(NamedTuple):
    """What some rays have met.

    Attributes:
        totals: The sum over them of the derivative of each chord's log-probability.
        directions: The boundary's unit normal at each end of each chord.
        rates: What each end would add to the totals if it moved at unit speed.
        has_jump: Whether any ends at a jump that moves.
    """

    totals: list[Array]
    directions: Array
    rates: Array
    has_jump: Array

    def aims(self, key: Array) -> Array:
        """Normals of the faces, with more than their share for the minor ones."""

        def picked(key: Array, weights: Array, order: Array) -> Array:
            picks = systematic(key, jnp.log(weights[order]), _NUM_AIMED) % len(weights)
            return self.directions[:, order[picks]]

        first, second = jax.random.split(key)
        pilots = picked(first, self.rates, jnp.arange(len(self.rates)))
        crowding = (matmul(pilots.T, self.directions) ** 4).sum(axis=0)
        # The ends on one face are equally crowded, so in this order no notable face is left out.
        return picked(second, self.rates / (crowding + 0.25) ** 0.75, jnp.argsort(crowding))


def _flow(margin: Margin, values: list[Array], rays: Rays, centres: Array, kinds: Array) -> Flow:
    brackets, is_end = _brackets(lambda normals: margin(values, normals), rays)
    dim, dtype, ends = len(rays.draws), rays.draws.dtype, brackets.mean(axis=0)
    columns = rays.at(brackets)
    margins, pull_back = jax.vjp(lambda normals: margin(values, normals), columns)
    gradients = pull_back(jnp.ones_like(margins))[0].reshape(dim, 2, -1)
    columns, margins = columns.reshape(dim, 2, -1), margins.reshape(2, -1)

    # Of a maximum or a minimum in unlike units, only one side shows the branch that is crossed.
    sizes = _norms(gradients)
    distances = jnp.nan_to_num(jnp.abs(margins) / sizes, nan=jnp.inf, posinf=jnp.inf)
    distances = jnp.where(jnp.isfinite(sizes), distances, jnp.inf)
    is_inner = distances[0] <= distances[1]
    point, gradient, size = (
        jnp.where(is_inner, it[..., 0, :], it[..., 1, :]) for it in (columns, gradients, sizes)
    )
    widths = jnp.abs(brackets[1] - brackets[0]).ravel()
    rounding = max(1e-5, 3 * float(np.finfo(dtype).eps) ** 0.5)
    is_plateau = (margins[0] == 0) & (sizes[0] == 0)
    is_smooth = (distances.min(axis=0) < 4 * widths + rounding) & ~is_plateau
    counts, is_jump = is_end.ravel() & is_smooth, is_end.ravel() & ~is_smooth

    rates = (rays.density(ends) * (rays.radii + ends) / rays.mass(ends)).ravel()
    directions = jnp.where(counts, gradient / size, 0).astype(dtype)
    rates = jnp.where(counts, rates * _shares(point, directions, centres, jnp.tile(kinds, 2)), 0)
    factors = jnp.where(counts, rates / size, 0)
    # Elsewhere a derivative may be NaN, which a zero factor would let through.
    point = jnp.where(counts, point, point[:, counts.argmax(), None])
    totals = jax.grad(lambda values: (factors * margin(values, point)).sum())(values)
    has_jump = lax.cond(
        is_jump.any(),
        lambda: (is_jump & _moves(margin, values, columns, margins)).any(),
        lambda: jnp.asarray(False),
    )
    return Flow([jnp.where(counts.any(), it, 0) for it in totals], directions, rates, has_jump)


def _norms(vectors: Array) -> Array:
    """Lengths along the first axis, whose squares might be beyond the range of floats."""
    peak = jnp.abs(vectors).max(axis=0)
    return peak * jnp.sqrt(((vectors / jnp.where(peak > 0, peak, 1)) ** 2).sum(axis=0))


def _brackets(margin: Callable[[Array], Array], rays: Rays) -> tuple[Array, Array]:
    """For each side of each ray a ``t`` just inside its chord, one just outside, and if it ends."""
    extent = rays.extent()

    def step(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The walk outwards and the bisection share one loop, so the score is compiled once.
        inner, outer, is_end = carry
        is_walking = ~is_end & (number < _GRID)
        onwards = extent * ((number + 1).astype(extent.dtype) / _GRID) ** 2
        trial = jnp.where(is_walking, onwards, (inner + outer) / 2)
        fails = margin(rays.at(trial)).reshape(trial.shape) >= 0
        inner, outer = jnp.where(fails, trial, inner), jnp.where(fails, outer, trial)
        return inner, outer, is_end | (is_walking & ~fails)

    start = jnp.zeros_like(extent), extent, jnp.zeros(extent.shape, bool)
    inner, outer, is_end = lax.fori_loop(0, _GRID + _HALVINGS, step, start)
    return jnp.stack([inner, outer]), is_end


def _shares(points: Array, directions: Array, centres: Array, kinds: Array) -> Array:
    """What stands for 1 / |(point − pole) · direction|, which is huge where a ray grazes.

    Any factor whose mean over the poles is 1 leaves the estimate unbiased. So the divisor becomes
    its own mean, and the kinds of pole share each point by how squarely they meet it: by the
    power heuristic (Veach and Guibas, 1995) on the cosines.
    """
    spreads = _SPREADS[:, None].astype(points.dtype)
    offsets = ((points * directions).sum(axis=0) - matmul(centres.T, directions)) / spreads
    folded = offsets * erf(offsets / 2**0.5) + (2 / np.pi) ** 0.5 * jnp.exp(-(offsets**2) / 2)
    means = spreads * folded
    lengths = (points**2).sum(axis=0) + (centres**2).sum(axis=0)[:, None] + len(points) * spreads**2
    merits = (means**2 / (lengths - 2 * matmul(centres.T, points))) ** 3
    shares: Array = len(_SPREADS) * merits / merits.sum(axis=0) / means
    return shares[kinds, np.arange(len(kinds))]


def _moves(margin: Margin, values: list[Array], columns: Array, margins: Array) -> Array:
    """For each bracket, whether a nudge of the parameters carries a jump out of it.

    One that stands still, as between two values of a count, rightly adds nothing.
    """
    rng = np.random.default_rng(0)
    # Unequal steps, or a place such as a − b would stand still.
    factors = [rng.uniform(0.5, 1.5, it.shape).astype(it.dtype) for it in values]

    def is_carried(nudge: Array) -> Array:
        moved = [
            value + ((nudge[0] * jnp.abs(value) + nudge[1]) * factor).astype(value.dtype)
            for value, factor in zip(values, factors, strict=True)
        ]
        now = margin(moved, columns.reshape(len(columns), -1)).reshape(margins.shape)
        is_gradual = (jnp.abs(now - margins) < (margins[0] - margins[1]) / 2) & (margins[0] != 0)
        return (((now >= 0) != (margins >= 0)) & ~is_gradual).any(axis=0)

    # A parameter may be tiny or 0, so it is nudged both in proportion and outright.
    size = max(1e-4, float(np.finfo(columns.dtype).eps) ** 0.4)
    nudges = size * np.array([[1, 0], [-1, 0], [1, 1], [-1, -1]], columns.dtype)
    carried: Array = lax.map(is_carried, nudges).any(axis=0)
    return carried
