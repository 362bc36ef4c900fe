"""``method="split_vegas"``: a VEGAS map in each cell, cut where a marginal has two modes.

One map gives two peaks 2ᵈ modes, and a cut between them removes the ghosts (Zhou, 1998).
"""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, select, static, take
from ais_jax.adaptation.vegas import Vegas, smoothed
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import stored
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.quantiles import categorical_quantile
from ais_jax.kernels.weights import divide
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.vegas_map import VegasMap
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.final_sets import IntegralSets, SobolSets
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.published import planning
from ais_jax.solvers.integral.published.auditing import audited
from ais_jax.solvers.integral.published.cells import Cells, is_inside, is_resolved
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments, sizes_of

T = TypeVar("T")
_MOST_COPIES = 1024

_LEAST_ROUNDS, _MOST_ROUNDS, _SETTLING_ROUNDS = 12, 32, 4
_MOST_CELLS, _DRAWS_PER_CELL, _MOST_SLOTS = 16, 128, 256
# Both modes must be this many times as high as the valley, with this mass and effective size.
_LEAST_DEPTH, _LEAST_MASS, _LEAST_DRAWS = 2.0, 0.01, 3.0
# The shares of the draws that the cells get equally, while they learn and at the end.
_EVEN_LEARNING, _EVEN_AT_END = 0.6, 0.2
# One draw in so many is uniform. A new map keeps this share of its bins beyond the cut.
_UNIFORM_LEARNING, _UNIFORM_AT_END, _BEYOND = 4, 32, 0.05


class MappedCells(Cells):
    """Each map starts in its cell, but spans the cube, and draws are weighted against them all.

    A cut leaves the tail of each peak in the other's cell. A map that ended at the cut would leave
    that tail to its neighbour, which never draws there, and the answer would be low with no sign.

    Attributes:
        maps: A ``VegasMap`` with a leading axis of cells.
        spare: The further slots, which go to the uniform.
    """

    maps: VegasMap
    spare: int = static()

    def each(self, used: Callable[..., T], unused: Callable[[Self], T], *rows: Array) -> T:
        """``used(cell, *row)`` for every cell, and ``unused(cell)`` for the spare rows."""

        def visit(row: tuple[Any, ...]) -> Any:
            return lax.cond(row[0].is_used, used, lambda cell, *_: unused(cell), *row)

        results: T = lax.map(visit, (self, *rows))
        return results

    def log_parts(self, points: Array) -> Array:
        """The log of each map's density times its share."""
        return self.each(
            lambda cell: jnp.log(cell.shares) + cell.maps.inverse(points)[1],
            lambda _: jnp.full_like(points[0], -jnp.inf),
        )

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        counts, total = jnp.append(self.counts, np.int32(self.spare)), self.slots + self.spare
        if isinstance(noise, SobolBlock) and noise.size % total == 0:
            uniforms, owners = noise.in_slots(self.dim, counts, total)
        else:
            owners = categorical_quantile(counts.astype(noise.dtype) / total, noise.uniform(1)[0])
            uniforms = noise.uniform(self.dim)

        def carry(run: tuple[Array, Array]) -> Array:
            mapped = take(self.maps, jnp.minimum(run[0], len(self.counts) - 1)).forward(run[1])[0]
            return jnp.where(run[0] < len(self.counts), mapped, run[1])

        def place(owners: Array, uniforms: Array) -> Array:
            runs = owners, uniforms.reshape(self.dim, len(owners), -1).swapaxes(0, 1)
            points: Array = lax.map(carry, runs, batch_size=min(len(owners), _MOST_COPIES))
            return points.swapaxes(0, 1).reshape(self.dim, -1)

        points = stored(place, counts[0], owners, uniforms)
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points: Array) -> Array:
        even = self.spare / (self.slots + self.spare)
        mapped = logsumexp(self.log_parts(points), axis=0) + math.log1p(-even)
        is_inside = ((points >= 0) & (points <= 1)).all(axis=0)
        return jnp.where(is_inside, jnp.logaddexp(mapped, math.log(even)), -jnp.inf)


class _Training(Pytree):
    """``needs`` is the root of each map's second moment."""

    key: Array
    round: Array
    cells: MappedCells
    needs: Array
    stages: Moments
    faults: Faults

    @compiled(static=1)
    def ask(self, width: int) -> tuple[Array, Array]:
        key = fold_in(self.key, self.round)
        return self.cells.draw(SobolBlock(key, jnp.int32(0), width, self.needs.dtype))

    @compiled()
    def tell(self, points: Array, log_density: Array, evaluation: Evaluation) -> Self:
        weighted = evaluation.values * jnp.exp(-log_density)
        sizes, cells = sizes_of(weighted), self.cells
        claims = jax.nn.softmax(cells.log_parts(points), axis=0)

        def inspect(cell: MappedCells, claim: Array) -> tuple[Array, Array, Array]:
            return _valley(cell, points, sizes * claim)

        def train(cell: MappedCells, claim: Array, is_part: Array) -> tuple[VegasMap, Array]:
            grid = select(is_part, _restricted(cell), cell.maps)
            claim = jnp.where(is_part & ~is_inside(points, cell.low, cell.high), 0, claim)
            # The squares of these estimate the second moment under this map alone.
            own = sizes * jnp.sqrt(claim)
            need = jnp.sqrt((own * own).sum() * claim.mean())
            return select(need > 0, Vegas().refine(grid, points, own), grid), need

        blank = jnp.asarray(False), jnp.int32(0), sizes[0]
        wanted, axes, cuts = cells.each(inspect, lambda _: blank, claims)
        wanted &= self.round + _SETTLING_ROUNDS < len(self.stages.count)
        cells, parents, is_part = cells.bisected(wanted, axes, cuts)
        cells = cells.replace(maps=take(cells.maps, parents))
        maps, needs = cells.each(train, lambda it: (it.maps, sizes[0]), claims[parents], is_part)
        state = self.replace(
            round=self.round + 1,
            cells=cells.replace(maps=maps),
            needs=(needs + jnp.where(is_part, needs, self.needs)) / 2,
            stages=self.stages.add(self.round, Moments.of(weighted)),
            faults=evaluation.faults,
        )
        return state.replace(cells=state.with_slots(cells.slots, cells.spare, _EVEN_LEARNING))

    @compiled(static=(1, 2, 3), once=True)
    def with_slots(self, slots: int, spare: int, even: float) -> MappedCells:
        claims = (1 - even, self.needs), (even, jnp.ones_like(self.needs))
        return self.cells.with_slots(slots, *claims).replace(spare=spare)


def _valley(cell: MappedCells, points: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Whether a marginal is bimodal, and the axis and place of the deepest valley.

    The map and the batch must agree. The map alone still shows the modes of the cell's parent, and
    the batch alone shows noise.
    """
    grid = cell.maps
    sizes = divide(sizes, sizes.sum())
    sums = grid.bin_sums(grid.inverse(points)[0], jnp.stack([sizes, sizes**2], axis=1))
    widths = smoothed(jnp.diff(grid.edges))

    def depth(density: Array) -> Array:
        modes = jnp.minimum(lax.cummax(density, 1), lax.cummax(density, 1, reverse=True))
        return modes / (density + float(np.finfo(density.dtype).eps) * modes)

    def is_mode(side: Array) -> Array:
        return (side[..., 0] > _LEAST_MASS) & (side[..., 0] ** 2 > _LEAST_DRAWS * side[..., 1])

    seen, learnt = depth(smoothed(sums[..., 0]) / widths), depth(1 / widths)
    middles = (grid.edges[:, 1:] + grid.edges[:, :-1]) / 2
    is_valley = jnp.minimum(seen, learnt) > _LEAST_DEPTH
    is_valley &= is_mode(lax.cumsum(sums, 1) - sums) & is_mode(lax.cumsum(sums, 1, True) - sums)
    is_valley &= is_resolved(cell.low[:, None], middles) & is_resolved(middles, cell.high[:, None])
    best = jnp.where(is_valley, learnt, 0).argmax().astype(jnp.int32)
    return is_valley.any(), best // grid.bins, middles.ravel()[best]


def _restricted(cell: MappedCells) -> VegasMap:
    """The parent's map, with nearly all its bins moved into the cell."""
    edges = cell.maps.edges
    is_within = (edges[:, 1:] > cell.low[:, None]) & (edges[:, :-1] < cell.high[:, None])
    return cell.maps.rebinned(jnp.where(is_within, 1, _BEYOND).astype(edges.dtype))


@audited
def split_vegas(job: Job) -> IntegralSets:
    """Train and split on up to a third of the budget, and sample the cells afresh."""
    integrand = job.integrand.held_fixed()
    dim, dtype = integrand.dim, integrand.dtype
    width, rounds = planning.batches(job, _LEAST_ROUNDS, _MOST_ROUNDS)
    slots = min(planning.final_slots(job, width * rounds), width, _MOST_SLOTS)
    room = int(np.clip(width // _DRAWS_PER_CELL, 2, _MOST_CELLS))

    def step(state: _Training) -> _Training:
        points, log_density = state.ask(width)
        return state.tell(points, log_density, integrand(points, state.faults))

    cube = np.tile(np.array([0, 1], dtype), (dim, 1))
    grid = VegasMap(cube, bins=int(np.clip(width // 48, 8, 128)), smooth=True)
    maps = grid.replace(edges=jnp.tile(grid.edges, (room, 1, 1)))
    spare = slots // _UNIFORM_LEARNING
    cells = MappedCells.whole(dim, dtype, room, slots - spare, maps, spare)
    stages = Moments.empty(integrand.rows, dtype, rounds)
    needs = np.zeros(room, dtype)
    start = _Training(job.key, np.int32(0), cells, needs, stages, job.no_faults())  # type: ignore[arg-type]
    state = job.loop.repeat("maps", step, jax.device_put(start), rounds, width)
    spare = max(slots // _UNIFORM_AT_END, 1)
    cells = state.with_slots(slots - spare, spare, _EVEN_AT_END)
    return SobolSets(job, cells, width * rounds, state.faults, state.stages)
