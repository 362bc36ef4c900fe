"""The answer: independent scrambled Sobol sets from a frozen proposal.

The sets grow in turn, a block at a time. They count equally, and their spread is the error bar.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, static, take
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions.faults import Faults
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.sobol import LONGEST_SEQUENCE
from ais_jax.kernels.weights import divide
from ais_jax.solvers.budget import power_of_two
from ais_jax.solvers.integral import checks
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.integrand import Evaluation
from ais_jax.solvers.integral.job import Job, Outcome, Tolerance
from ais_jax.solvers.integral.sums import Moments, Tally

# Few long sets are the most accurate. Stopping early needs more, or it favours lucky error bars.
_LEAST_SETS, _LEAST_SETS_TO_STOP = 8, 16
_WIDEST_BATCH, _WIDEST_BLOCK, _MOST_ENTRIES = 16_384, 32_768, 2**21
# A set is bent by up to about a quarter of this many strata, but its density only by this much.
_BEND_IN_STRATA, _MOST_BEND = 16, 0.03
MOST_ROWS_WITH_COVARIANCE = 256
_KEY = 2**20


@dataclasses.dataclass(frozen=True)
class SetPlan:
    """The number of sets, their size and that of a block. The sizes are powers of two."""

    sets: int
    size: int
    width: int

    @classmethod
    def of(cls, job: Job, spent: int) -> Self:
        """The longest sets that the rest of the budget allows."""
        left, least = job.budget - spent, _LEAST_SETS_TO_STOP if job.tolerance else _LEAST_SETS
        size = min(power_of_two(left // least), LONGEST_SEQUENCE)
        width = min(size, widest_batch(job, _WIDEST_BLOCK))
        if job.tolerance:
            width = min(width, max(size // 16, 256), 4096)
        return cls(left // size, size, width)


def widest_batch(job: Job, limit: int = _WIDEST_BATCH) -> int:
    """The most points to evaluate at once."""
    entries = job.integrand.dim + job.integrand.rows
    return min(limit, max(power_of_two(_MOST_ENTRIES / entries), 1024))


class Sets(Pytree):
    """The state of the final sample.

    Attributes:
        volumes: For each set, the mean Jacobian of its bending. Dividing by it keeps the integral
            of a constant exact.
    """

    tally: Tally
    moments: Moments
    volumes: Array

    @compiled()
    def tell(self, evaluation: Evaluation, weights: Array, volume: Array, sets: Array) -> Self:
        """Record a block."""
        blocks, index = jnp.divmod(self.tally.batches, sets)
        tally, batch = self.tally.add(evaluation, weights)
        change = (volume - self.volumes[index]) / (blocks + 1).astype(volume.dtype)
        return type(self)(tally, self.moments.add(index, batch), self.volumes.at[index].add(change))

    def estimate(self) -> Estimate:
        """The mean of the sets. If the run was cut short, they count by their sizes."""
        counts = self.moments.count[:, 0]
        shares, means = counts / counts.sum(), self.moments.mean / (1 + self.volumes[:, None])
        value = means[0] + matmul(shares, means - means[0])
        unit, df = self.tally.moments.absolute, (counts > 0).sum().astype(value.dtype) - 1
        gaps = divide(lax.stop_gradient(means - value), unit) * jnp.sqrt(shares / df)[:, None]
        stderr = jnp.where(df > 0, unit * jnp.sqrt((gaps * gaps).sum(axis=0)), jnp.inf)
        if len(value) > MOST_ROWS_WITH_COVARIANCE:
            return Estimate(value, stderr, None, df)
        return Estimate(value, stderr, matmul((gaps * unit).T, gaps * unit), df)


class _Source(Pytree):
    key: Array
    proposal: Any
    sets: Array
    bend: Array
    width: int = static()

    @compiled()
    def ask(self, batch: Array) -> tuple[Array, Array, Array]:
        """A block's points and weights, and by how much its mean Jacobian exceeds 1."""
        block, index = jnp.divmod(batch, self.sets)
        key = fold_in(fold_in(self.key, _KEY), index)
        noise = SobolBlock(key, block, self.width, self.bend.dtype, self.bend)
        points, log_density = self.proposal.draw(noise)
        return points, noise.jacobian * jnp.exp(-log_density), (noise.jacobian - 1).mean()


def finish_with_sobol(
    job: Job, proposal: Any, spent: int, faults: Faults, stages: Moments | None = None
) -> Outcome:
    """Spend the rest of the budget on a frozen proposal, or stop at the tolerance.

    Args:
        job: The call. Its key is used through ``fold_in(key, 2**20)``.
        proposal: A ``Proposal`` on the unit cube, whose ``draw`` transforms its noise.
        spent: The evaluations that adapting took. At least 256 must be left.
        faults: Those that adapting met.
        stages: The moments of the adapting stages, for the history and χ².
    """
    integrand, plan = job.integrand, SetPlan.of(job, spent)
    sets, dtype = np.int32(plan.sets), integrand.dtype
    bend = min(_BEND_IN_STRATA / (plan.width if job.tolerance else plan.size), _MOST_BEND)
    figures = jax.device_put((sets, dtype.type(bend)))
    source = _Source(job.key, proposal, figures[0], figures[1], plan.width)

    def step(state: Sets) -> Sets:
        points, weights, volume = source.ask(state.tally.batches)
        return state.tell(integrand(points, state.tally.faults), weights, volume, source.sets)

    def is_enough(state: Sets) -> bool:
        assert job.tolerance is not None
        blocks, partial = divmod(int(state.tally.batches), plan.sets)
        is_balanced = not partial and blocks == power_of_two(blocks)
        count = plan.sets * plan.size
        return is_balanced and bool(_is_met(state, job.tolerance, count, integrand.is_complex))

    def outcome(state: Sets, batches: int) -> Outcome:
        estimate, rows = _summarise(state, stages, min(batches, plan.sets))
        adapting = 0 if stages is None else len(stages.count)
        return Outcome(
            estimate, state.tally, rows, proposal, spent + batches * plan.width, adapting
        )

    job.so_far = lambda it: outcome(it, int(it.tally.batches)) if isinstance(it, Sets) else None
    # Room for more sets than there are lets other budgets share the compiled steps.
    room, batches = max(plan.sets, 32), plan.sets * plan.size // plan.width
    moments = Moments.empty(integrand.rows, dtype, room)
    state = jax.device_put(Sets(Tally.start(integrand, faults), moments, np.zeros(room, dtype)))  # type: ignore[arg-type]
    if job.tolerance is None:
        return outcome(job.loop.repeat(step, state, batches, plan.width), batches)
    state = job.loop.repeat(step, state, batches, plan.width, until=is_enough)
    return outcome(state, int(state.tally.batches))


@compiled(static=(2, 3), once=True)
def _is_met(state: Sets, tolerance: Tolerance, count: int, is_complex: bool) -> Array:
    tails = state.tally.fit_tails(count)
    estimate = checks.widened(state.estimate(), state.tally, tails)
    is_sound = ~checks.too_few(state.tally) & ~checks.is_heavy(state.tally, tails).any()
    return is_sound & tolerance.is_met(estimate, is_complex)


@compiled(static=2, once=True)
def _summarise(state: Sets, earlier: Moments | None, sets: int) -> tuple[Estimate, Moments]:
    stages = take(state.moments, slice(sets))
    if earlier is not None:
        stages = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, stages)
    return state.estimate(), stages
