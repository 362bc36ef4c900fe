"""``method="vegas"``: one map, trained by Lepage's rule on its own draws, and then frozen."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, select
from ais_jax.adaptation.vegas import Vegas
from ais_jax.functions.faults import Faults
from ais_jax.kernels.noise import fold_in
from ais_jax.proposals.vegas_map import VegasMap
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.final_sets import IntegralSets, SobolSets, widest_batch
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments, sizes_of
from ais_jax.solvers.solve import power_of_two

_LEAST_BUDGET, _LEAST_ROUNDS, _MOST_ROUNDS = 1000, 8, 32


class _Vegas(Pytree):
    key: Array
    round: Array
    grid: VegasMap
    stages: Moments
    faults: Faults

    @compiled(static=1)
    def ask(self, width: int) -> tuple[Array, Array]:
        key = fold_in(self.key, self.round)
        return self.grid.draw(SobolBlock(key, jnp.int32(0), width, self.grid.edges.dtype))

    @compiled()
    def tell(self, points: Array, log_density: Array, evaluation: Evaluation) -> Self:
        weighted = evaluation.values * jnp.exp(-log_density)
        sizes = sizes_of(weighted)
        return self.replace(
            round=self.round + 1,
            grid=select(sizes.max() > 0, Vegas().refine(self.grid, points, sizes), self.grid),
            stages=self.stages.add(self.round, Moments.of(weighted)),
            faults=evaluation.faults,
        )


def classic_vegas(job: Job) -> IntegralSets:
    """Train on up to a third of the budget, and finish with Sobol sets."""
    job.require_budget(_LEAST_BUDGET)
    if job.peaks.size:
        raise ValueError('peaks are not used by method="vegas", which has only one map.')
    integrand = job.integrand.held_fixed()
    width = min(power_of_two(job.budget / (3 * _LEAST_ROUNDS)), widest_batch(job))
    rounds = min(job.budget // (3 * width), _MOST_ROUNDS)

    def step(state: _Vegas) -> _Vegas:
        points, log_density = state.ask(width)
        return state.tell(points, log_density, integrand(points, state.faults))

    cube = np.tile(np.array([0, 1], integrand.dtype), (integrand.dim, 1))
    grid = VegasMap(cube, bins=int(np.clip(width // 32, 8, 256)), smooth=True)
    stages = Moments.empty(integrand.rows, integrand.dtype, rounds)
    state = jax.device_put(_Vegas(job.key, np.int32(0), grid, stages, job.no_faults()))  # type: ignore[arg-type]
    state = job.loop.repeat("map", step, state, rounds, width)
    return SobolSets(job, state.grid, rounds * width, state.faults, state.stages)
