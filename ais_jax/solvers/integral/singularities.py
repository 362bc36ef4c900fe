"""Singularities on the boundary of the cube: a scan that finds them, and a map that reaches them.

A trained map flattens a singularity only as far as its draws go. Closer to the boundary the
weighted values rise again, in a sliver that the final sets seldom meet, so neither their mean nor
their spread knows of its mass. At a face the map is stretched into that sliver. No map of single
axes can do so at an edge or a corner, where the error bar allows for the mass instead.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, is_traced
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.cpu import log
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.vegas_map import VegasMap
from ais_jax.solvers.integral.checks import with_error
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.sums import ValueSummary

# A line meets the boundary, and has a point at each of these powers of the precision from it.
_DEPTHS = np.array([2, 3, 4, 5]) / 8
# Powers of 1 / distance. A logarithm has 0, and a smooth integrand −1. One above the steepest
# diverges, or is the rounding of a formula like (eˣ − 1 − x) / x², which draws must keep out of.
_MILDEST, _STEEPEST = -0.1, 1.1
# A face is stretched for a power in this range. A gentler stretch leaves skewed errors.
_LEAST_POWER, _MOST_POWER = 0.5, 0.95
_FRUGAL_WIDTH = 256


class Singularities(Pytree):
    """What lines to the boundary show of the integrand.

    Attributes:
        powers: For the lower and the upper faces, ``(2, d, 1)``, the power to allow for, or 0.
        shapes: For each row and each edge or corner, the power over the number of faces that meet.
        log_masses: There, ``n`` uniform draws miss ``exp(log_mass) * n ** (shape - 1)``.
    """

    powers: Array
    shapes: Array
    log_masses: Array

    @staticmethod
    def cost(job: Job, width: int) -> int:
        """A batch, or 0 if that cannot hold a line to every face.

        A black box that may stop early pays for fewer. A traced integrand would be compiled again.
        """
        least = 2 * job.integrand.dim * len(_DEPTHS)
        if job.is_frugal and job.integrand.evaluator.is_black_box and least <= _FRUGAL_WIDTH:
            width = min(width, _FRUGAL_WIDTH)
        return width if width >= least else 0

    @classmethod
    def of(cls, job: Job, width: int) -> "Singularities | None":
        """Evaluate a batch. Many a formula breaks down so near a bound, which is not a fault."""
        integrand = job.integrand.held_fixed()
        points, sides = _lines(integrand.dim, width, integrand.dtype)
        blank = np.zeros((integrand.rows, width), integrand.dtype)
        points, blank = jax.device_put((points, blank))
        values = job.loop.repeat(
            "boundary", lambda _: integrand(points, job.no_faults()).values, blank, 1, width
        )
        if is_traced(values):
            return _read(values, sides, jnp)
        # On the host, so that a plain integrand compiles nothing for it.
        with np.errstate(all="ignore"):
            found = _read(np.asarray(values), sides, np)
        is_plain = not found.powers.any() and not (found.log_masses > -np.inf).any()
        return None if is_plain else jax.device_put(found)

    def stretched(self, grid: VegasMap) -> Any:
        """The map from which the final sets draw."""
        is_needed = is_traced(self.powers) or np.asarray(self.powers).any()
        return _Stretched(grid, self.powers) if is_needed else grid

    @compiled(once=True)
    def allowed_for(
        self, estimate: Estimate, summary: ValueSummary
    ) -> tuple[Estimate, ValueSummary]:
        """With the mass that no draw reaches at edges and corners, and within rounding of faces."""
        moments, power, k = lax.stop_gradient(summary.moments), self.powers.max(), self.shapes
        uniform = jnp.exp(self.log_masses + k * jnp.log(moments.count))
        # A proposal that has adapted misses no more than a tail beyond its largest value holds.
        adapted = jnp.maximum(k, 0.25) / (1 - k) * summary.largest[:, None]
        missed = jnp.minimum(uniform, adapted).max(axis=1, initial=0) / moments.count

        # The steeper the power, the more lies beyond the last few roundings than within them.
        at_faces = summary.at_faces * jnp.maximum(power / (2 * (1 - power)), 1)
        # A formula that cancels gives NaN or ∞ in a sliver along the face, which counts as zero.
        void = lax.stop_gradient(summary.void[:, 0])
        is_sliver = (void < float(np.finfo(void.dtype).eps ** _DEPTHS[1])) & (power > 0)
        at_faces += moments.absolute * jnp.where(is_sliver, void, 0).sum() ** (1 - power)
        return with_error(estimate, missed), summary.replace(at_faces=at_faces)


def _meetings(dim: int) -> Iterator[np.ndarray]:
    """Edges and corners, as the side of each axis: −1, 1 or neither. The likeliest come first."""
    for count in sorted(range(2, dim + 1), key=lambda count: count not in (2, dim)):
        for axes in itertools.combinations(range(dim), count):
            for signs in itertools.product((-1, 1), repeat=count):
                yield np.bincount(axes, signs, dim)


@functools.lru_cache(maxsize=4)
def _lines(dim: int, width: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """A batch in which each run of columns is a line, and the sides to which those lead.

    The faces come first, with at least a quarter of the lines. The last few lines are not read.
    """
    room = width // len(_DEPTHS)
    meetings = [*itertools.islice(_meetings(dim), room - max(room // 4, 2 * dim))]
    each, odd = divmod(room - len(meetings), 2 * dim)
    faces = np.vstack([-np.eye(dim), np.eye(dim)])
    sides = np.vstack([np.repeat(faces, each, axis=0), *meetings, faces[:odd]]).T[..., None]
    # Uneven factors keep the points off diagonals and binary fractions.
    feet = np.random.default_rng(0).uniform(0.01, 0.99, sides.shape)
    gaps = (1 + feet) / 2 * np.finfo(dtype).eps ** _DEPTHS
    points = np.select([sides < 0, sides > 0], [gaps, 1 - gaps], feet)
    return points.reshape(dim, width).astype(dtype), sides[:, : room - odd, 0]


def _read(values: Any, sides: np.ndarray, numpy: Any) -> Singularities:
    """From the differences along each line, which show a singularity however small its share."""
    rows, (dim, count), dtype = len(values), sides.shape, values.dtype
    eps, first = float(np.finfo(dtype).eps), np.sum(np.abs(sides).sum(axis=0) == 1)
    log_depth, step = (math.log(eps) * float(it) for it in (_DEPTHS[0], _DEPTHS[0] - _DEPTHS[1]))
    lines = values.reshape(rows, -1, len(_DEPTHS))[:, :count]
    rises = numpy.abs(numpy.diff(lines))
    # Rounding grows towards a bound as a singularity does. A rise that small holds no mass.
    is_real = rises[..., :1] > eps ** float(_DEPTHS[1]) * numpy.abs(lines[..., :1])
    rises = numpy.where(is_real, rises, 0)

    def slopes(rises: Any) -> tuple[Any, Any]:
        """The power nearer to the middle and nearer to the boundary. NaN if nothing rises."""
        powers = numpy.diff(numpy.log(rises)) / step
        return powers[..., 0], powers[..., 1]

    outer, inner = slopes(rises[:, :first].reshape(rows, 2 * dim, -1, rises.shape[2]).mean(axis=2))
    power = numpy.fmax(outer, inner)
    is_singular = (outer > _MILDEST) & (power < _STEEPEST)
    powers = numpy.where(is_singular, numpy.clip(power, _LEAST_POWER, _MOST_POWER), 0)

    outer, inner = slopes(rises[:, first:])
    meets = np.vstack([sides < 0, sides > 0])[:, first:].astype(dtype)
    # The stretch takes care of what the faces explain.
    explained, faces = powers @ meets, meets.sum(axis=0)
    least = numpy.where(explained > 0, explained - _MILDEST, _MILDEST)
    is_singular = numpy.minimum(outer, inner) > least
    k = numpy.clip(numpy.where(is_singular, outer, 0) / faces, 1e-3, _MOST_POWER)
    # Within δ of where m faces meet, A δ⁻ˢ has the mass A δᵐ⁻ˢ s / (m − s) above its least value.
    log_amplitudes = numpy.log(rises[:, first:, 0] / numpy.expm1(k * faces * step))
    log_masses = log_amplitudes + k * faces * log_depth + numpy.log(k / (1 - k))
    return Singularities(
        powers.max(axis=0).reshape(2, dim, 1), k, numpy.where(is_singular, log_masses, -np.inf)
    )


class _Stretched(Proposal):
    """A map whose outermost bin at each singular face draws ever closer to that face.

    A point at ``exp(−s)`` of that bin's noise moves to ``exp(−s − c s²)``. This outruns any
    integrable power, and with ``c = a / (4 (1 − a))`` the weighted values of the power ``a`` peak
    near ``s = 2``, where draws are plenty, and then fall to 0.
    """

    grid: VegasMap
    powers: Array

    @property
    def dim(self) -> int:
        return self.grid.dim

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        unit, log_slope = self._moved(noise.uniform(self.dim), is_forward=True)
        points, log_density = self.grid.forward(unit)
        return points, log_density - log_slope

    def log_prob_columns(self, points: Array) -> Array:
        unit, log_density = self.grid.inverse(points)
        return log_density - self._moved(unit, is_forward=False)[1]

    def _moved(self, unit: Array, is_forward: bool) -> tuple[Array, Array]:
        """Where the stretch or its inverse takes the columns, and the log of its Jacobian."""

        def move() -> tuple[Array, Array]:
            is_low, bins = unit < 0.5, self.grid.bins
            power = jnp.where(is_low, self.powers[0], self.powers[1])
            c, gap = power / (4 * (1 - power)), bins * jnp.minimum(unit, 1 - unit)
            depth = -log(jnp.clip(gap, np.finfo(unit.dtype).tiny, 1))
            s = depth if is_forward else 2 * depth / (1 + jnp.sqrt(1 + 4 * c * depth))
            gap = jnp.exp(-s - is_forward * c * s * s) / bins
            moved = jnp.where(c * s > 0, jnp.where(is_low, gap, 1 - gap), unit)
            return moved, (log(1 + 2 * c * s) - c * s * s).sum(axis=0)

        found: tuple[Array, Array] = lax.cond(
            self.powers.any(), move, lambda: (unit, jnp.zeros_like(unit[0]))
        )
        return found


def unstretched(proposal: Any) -> Any:
    """The proposal as it was trained, which a result can save."""

    def is_stretched(part: Any) -> bool:
        return isinstance(part, _Stretched)

    return jax.tree.map(
        lambda part: part.grid if is_stretched(part) else part, proposal, is_leaf=is_stretched
    )
