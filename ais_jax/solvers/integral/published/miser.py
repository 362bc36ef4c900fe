"""``method="miser"``: recursive stratified sampling (Press and Farrar, 1990).

The recursion runs breadth first. One batch holds the pilot samples of all the cells, each in
proportion to the draws that the cell has been allotted.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.functions.faults import Faults
from ais_jax.kernels import noise
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.final_sets import IntegralSets
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.published import planning
from ais_jax.solvers.integral.published.auditing import audited
from ais_jax.solvers.integral.published.cells import Cells, is_resolved
from ais_jax.solvers.integral.published.faces import sets_across_faces
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments

_LEAST_LEVELS, _MOST_LEVELS = 12, 32
_LEAST_PILOT, _SLOTS_PER_CELL = 32, 8
# A cut falls in this share of the cell about its middle.
_DITHER = 0.2
# A part will be bisected in turn, so its variance is taken to fall as 1 / n². Then n ∝ (v σ)^⅔.
_POWER = 2 / 3
# These shares of a parent's draws, and of the final ones, go by volume: a pilot can miss a peak.
_EVEN_IN_PARENT, _EVEN_AT_END = 0.25, 0.1


class _Recursion(Pytree):
    key: Array
    level: Array
    cells: Cells
    allotted: Array
    stages: Moments
    faults: Faults

    @compiled(static=1)
    def ask(self, width: int) -> tuple[Array, Array, Array]:
        key = fold_in(self.key, 2 * self.level)
        return self.cells.stratified(SobolBlock(key, jnp.int32(0), width, self.allotted.dtype))

    @compiled()
    def tell(self, batch: tuple[Array, Array, Array], evaluation: Evaluation) -> Self:
        (points, log_density, owners), cells = batch, self.cells
        jitter = noise.uniform(fold_in(self.key, 2 * self.level + 1), cells.low.shape, points.dtype)
        fractions = 0.5 + _DITHER * (jitter - 0.5)
        cuts = cells.low + fractions * (cells.high - cells.low)
        weighted = evaluation.values * jnp.exp(-log_density)
        moments = Moments.of(weighted)

        is_upper = points > cuts[owners].T
        values = divide(weighted, moments.absolute[:, None])
        deviations = _deviations(values, owners, is_upper, len(cuts))
        parts = jnp.stack([fractions, 1 - fractions], axis=-1)
        needs = (parts * deviations) ** _POWER
        costs = jnp.where(is_resolved(cells.low, cells.high), needs.sum(axis=-1), jnp.inf)
        axes = costs.argmin(axis=1)
        chosen = np.arange(len(axes)), axes

        has_pilot = cells.counts * (len(owners) // cells.slots) >= _LEAST_PILOT
        wanted = has_pilot & jnp.isfinite(costs[chosen]) & (deviations.max(axis=(1, 2)) > 0)
        lower = jnp.where(costs[chosen] > 0, needs[chosen][:, 0] / costs[chosen], fractions[chosen])
        lower += _EVEN_IN_PARENT * (fractions[chosen] - lower)
        cells, parents, is_part = cells.bisected(wanted, axes, cuts[chosen])
        own = jnp.where(parents == chosen[0], lower, 1 - lower[parents])
        allotted = self.allotted[parents] * jnp.where(is_part, own, 1)
        return self.replace(
            level=self.level + 1,
            cells=cells.with_slots(cells.slots, (1, allotted)),
            allotted=allotted,
            stages=self.stages.add(self.level, moments),
            faults=evaluation.faults,
        )

    @compiled(static=1, once=True)
    def finish(self, slots: int) -> Cells:
        claims = (1 - _EVEN_AT_END, self.allotted), (_EVEN_AT_END, self.cells.volumes)
        return self.cells.with_slots(slots, *claims)


def _deviations(values: Array, owners: Array, is_upper: Array, room: int) -> Array:
    """The standard deviation on both sides of each cut, of shape ``(room, d, 2)``.

    The rows' variances add up. A side with too few draws to tell has an infinite one.
    """

    def along(is_upper: Array) -> Array:
        sides = 2 * owners + is_upper

        def total(terms: Array) -> Array:
            return jax.ops.segment_sum(terms, sides, 2 * room)

        counts = total(jnp.ones_like(values[0]))
        # About one of the side's own values first, so that a constant gives exactly 0.
        gaps = values.T - jax.ops.segment_max(values.T, sides, 2 * room)[sides]
        gaps -= divide(total(gaps), counts[:, None])[sides]
        variances = total((gaps * gaps).sum(axis=1)) / (counts - 1)
        return jnp.where(counts > 1, jnp.sqrt(variances), jnp.inf).reshape(room, 2)

    deviations: Array = lax.map(along, is_upper)
    return deviations.swapaxes(0, 1)


@audited
def miser(job: Job) -> IntegralSets:
    """Bisect on up to a third of the budget, and sample the cells afresh with the rest."""
    integrand = job.integrand.held_fixed()
    width, levels = planning.batches(job, _LEAST_LEVELS, _MOST_LEVELS)
    slots, levels = planning.final_slots(job, width * levels), levels - 1
    room = min(width, slots) // _SLOTS_PER_CELL

    def step(state: _Recursion) -> _Recursion:
        batch = state.ask(width)
        return state.tell(batch, integrand(batch[0], state.faults))

    cells = Cells.whole(integrand.dim, integrand.dtype, room, min(width, slots))
    stages = Moments.empty(integrand.rows, integrand.dtype, levels)
    start = _Recursion(job.key, np.int32(0), cells, cells.shares, stages, job.no_faults())  # type: ignore[arg-type]
    state = job.loop.repeat("bisect", step, jax.device_put(start), levels, width)
    cells = state.finish(slots)
    return sets_across_faces(job, cells, width * levels, width, state.faults, state.stages)
