"""The answer: independent scrambled Sobol sets from a frozen proposal.

The sets grow in turn, a block at a time. They count equally, and their spread is the error bar.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, held_fixed, is_traced, select, static, take
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.evaluator import Coordinates
from ais_jax.functions.faults import Faults
from ais_jax.functions.program import Program
from ais_jax.functions.rounding import candidates, is_rounded, relative_rounding, widened_by
from ais_jax.kernels.cpu import log
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.sobol import LONGEST_SEQUENCE
from ais_jax.kernels.weights import divide
from ais_jax.proposals.bounded import Uniform
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.integral import checks
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.empty import zero_where_empty
from ais_jax.solvers.integral.job import Job, Outcome, Tolerance
from ais_jax.solvers.integral.result import Integral, conclude
from ais_jax.solvers.integral.space import Box, Evaluation, Integrand
from ais_jax.solvers.integral.sums import Moments, ValueSummary
from ais_jax.solvers.solve import FinalSets, power_of_two, short_of_tolerance

# Few long sets are the most accurate. Stopping early needs more, or it favours lucky error bars.
_LEAST_SETS, _LEAST_SETS_TO_STOP = 8, 16
_WIDEST_BATCH, _WIDEST_BLOCK, _MOST_ENTRIES = 16_384, 32_768, 2**21
# `SobolBlock` bends each axis. That moves a point by up to a quarter of this many strata, and
# changes the density by at most this share.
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
    def of(cls, job: Job, spent: int, slots: int = 1) -> Self:
        """The longest sets that the rest of the budget allows, in blocks of at least ``slots``."""
        left, least = job.budget - spent, _LEAST_SETS_TO_STOP if job.tolerance else _LEAST_SETS
        size = min(power_of_two(left // least), LONGEST_SEQUENCE)
        width = min(size, widest_batch(job, _WIDEST_BLOCK))
        if job.tolerance:
            width = min(width, max(size // 16, 256), 4096)
        return cls(left // size, size, max(width, slots))


def widest_batch(job: Job, limit: int = _WIDEST_BATCH) -> int:
    """The most points to evaluate at once."""
    entries = job.integrand.dim + job.integrand.rows
    return min(limit, max(power_of_two(_MOST_ENTRIES / entries), 1024))


class SetSums(Pytree):
    """The state of the final sample.

    Attributes:
        volumes: For each set, the mean Jacobian of its bending. Dividing by it keeps the integral
            of a constant exact.
        strongest: The size of the largest weighted value, and its point, if they are wanted.
    """

    summary: ValueSummary
    moments: Moments
    volumes: Array
    strongest: tuple[Array, Array] | None = None

    @property
    def done(self) -> Array:
        """The number of blocks so far."""
        return self.summary.batches

    def next_block(self, sets: Array, width: int) -> tuple[Array, Array]:
        """The blocks that the shortest of these sets has, and its number."""
        counts = self.moments.count[:, 0]
        index = jnp.where(np.arange(len(counts)) < sets, counts, jnp.inf).argmin()
        return (counts[index] / width).astype(jnp.int32), index.astype(jnp.int32)

    @compiled()
    def tell(
        self, points: Array, evaluation: Evaluation, weights: Array, volume: Array, sets: Array
    ) -> Self:
        """Record a block."""
        blocks, index = self.next_block(sets, len(weights))
        summary, batch = self.summary.add(evaluation, weights)
        change = (volume - self.volumes[index]) / (blocks + 1).astype(volume.dtype)
        moments, volumes = self.moments.add(index, batch), self.volumes.at[index].add(change)
        if (strongest := self.strongest) is not None:
            sizes = divide(jnp.abs(evaluation.values * weights), batch.absolute[:, None]).max(
                axis=0
            )
            # Only this block's own mean is at hand, and a stray value raises it.
            sizes /= jnp.maximum(1 - sizes / len(sizes), 1 / len(sizes))
            newest = sizes.max(), points[:, sizes.argmax()]
            strongest = select(newest[0] > strongest[0], newest, strongest)
        return type(self)(summary, moments, volumes, strongest)

    def estimate(self) -> Estimate:
        """The mean of the sets. If the run was cut short, they count by their sizes."""
        counts = self.moments.count[:, 0]
        shares, means = counts / counts.sum(), self.moments.mean / (1 + self.volumes[:, None])
        value = means[0] + matmul(shares, means - means[0])
        unit, df = self.summary.moments.absolute, (counts > 0).sum().astype(value.dtype) - 1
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
    def ask(self, state: SetSums) -> tuple[Array, Array, Array]:
        """The next block's points and weights, and by how much its mean Jacobian exceeds 1."""
        block, index = state.next_block(self.sets, self.width)
        key = fold_in(fold_in(self.key, _KEY), index)
        noise = SobolBlock(key, block, self.width, self.bend.dtype, self.bend)
        points, log_density = self.proposal.draw(noise)
        return points, noise.jacobian * jnp.exp(-log_density), (noise.jacobian - 1).mean()


class IntegralSets(FinalSets[Any]):
    """The last phase of a method. Its state has a ``summary`` and an ``estimate()``."""

    def __init__(self, job: Job, count: int, size: int) -> None:
        self.job, self.count, self.size = job, count, size
        self.has_tolerance = job.tolerance is not None
        self._amendments: list[Callable[[Outcome], Outcome]] = []

    @abc.abstractmethod
    def outcome(self, state: Any, done: int) -> Outcome:
        """What this many steps have found."""

    def amended(self, change: Callable[[Outcome], Outcome]) -> Self:
        """These sets, whose outcome will pass through a further check."""
        self._amendments.append(change)
        return self

    def go_on(self, problem: Any, state: Any, count: int) -> Any:
        cap = problem.cap - self.job.integrand.probes
        self.job = dataclasses.replace(self.job, cap=cap, tolerance=problem.tolerance)
        self.has_tolerance, self.count = self.job.tolerance is not None, count
        return state

    def conclude(self, state: Any, done: int) -> Integral:
        outcome, integrand = self.outcome(state, done), self.job.integrand
        for change in self._amendments:
            outcome = change(outcome)
        if is_rounded(integrand.evaluator.integrand):
            error = _rounding(
                integrand.held_fixed(), *held_fixed((outcome.proposal, outcome.estimate))
            )
            outcome = outcome.replace(estimate=widened_by(outcome.estimate, error))
        on_nan, region = self.job.on_nan, integrand.region
        result = conclude(outcome, integrand.box, integrand.output, on_nan, integrand.probes)
        if region is None:
            return result
        # A proposal can be saved and passed on, which the user's functions cannot.
        result = result.replace(_proposal=None) if region.functions else result
        return zero_where_empty(result, region, outcome.summary) if is_traced(region) else result

    def shortfall(self, state: Any, result: Integral) -> Finding:
        missed = _misses(self.job.tolerance, result._rows, self.job.integrand.is_complex)
        return short_of_tolerance(
            missed, "rtol or atol", ", or give atol if the integral may be zero"
        )

    def meets_tolerance(self, state: Any, num_draws: int) -> bool:
        """Whether the error is small enough, and can be trusted, of about this many draws."""
        assert self.job.tolerance is not None
        return bool(_is_met(state, self.job.tolerance, num_draws, self.job.integrand.is_complex))


class SobolSets(IntegralSets):
    """Spends the rest of the budget on a frozen proposal, or stops at the tolerance.

    Args:
        job: The call. Its key is used through ``fold_in(key, 2**20)``.
        proposal: A ``Proposal`` on the unit cube, whose ``draw`` transforms its noise.
        spent: The evaluations that adapting took. At least 256 must be left.
        faults: Those that adapting met.
        stages: The moments of the adapting stages, for the history and χ².
        slots: The fewest points that the proposal can draw at once.
    """

    def __init__(
        self, job: Job, proposal: Any, spent: int, faults: Faults, stages: Moments, slots: int = 1
    ) -> None:
        self._plan = plan = SetPlan.of(job, spent, slots)
        super().__init__(job, plan.sets * plan.size // plan.width, plan.width)
        self._least_sets = plan.sets
        self._spent, self._faults, self._stages = spent, faults, stages
        bend = min(_BEND_IN_STRATA / (plan.width if job.tolerance else plan.size), _MOST_BEND)
        figures = jax.device_put((np.int32(plan.sets), job.integrand.dtype.type(bend)))
        self._source = _Source(job.key, proposal, figures[0], figures[1], plan.width)

    def start(self) -> SetSums:
        # Room for more sets than there are lets other budgets share the compiled steps.
        integrand, room = self.job.integrand, max(self._plan.sets, 32)
        summary = ValueSummary.start(integrand, self._faults)
        moments: Moments = Moments.empty(integrand.rows, integrand.dtype, room)
        volumes: Any = np.zeros(room, integrand.dtype)
        state: SetSums = jax.device_put(SetSums(summary, moments, volumes))
        return state

    def step(self, state: SetSums, loop: Loop) -> SetSums:
        points, weights, volume = self._source.ask(state)
        evaluation = self.job.integrand(points, state.summary.faults)
        return state.tell(points, evaluation, weights, volume, self._source.sets)

    def go_on(self, problem: Any, state: SetSums, count: int) -> SetSums:
        """The sets double in length as often as they can, and the rest goes on further sets."""
        super().go_on(problem, state, count)
        old = self._plan
        if (draws := count * self.size) <= old.sets * old.size:
            return state
        size = min(power_of_two(draws // old.sets), LONGEST_SEQUENCE)
        self._plan = plan = SetPlan(draws // size, size, old.width)
        self.count = plan.sets * plan.size // plan.width
        self._source = self._source.replace(sets=jax.device_put(np.int32(plan.sets)))
        room = max(plan.sets - len(state.volumes), 0)
        moments, volumes = jax.tree.map(
            lambda it: jnp.pad(it, [(0, room)] + [(0, 0)] * (it.ndim - 1)),
            (state.moments, state.volumes),
        )
        return state.replace(moments=moments, volumes=volumes)

    def suffices(self, state: SetSums) -> bool:
        sizes = _sizes(state)
        is_balanced = len(sizes) >= self._least_sets and (sizes == power_of_two(sizes[0])).all()
        return bool(is_balanced) and self.meets_tolerance(state, self._plan.sets * self._plan.size)

    def num_sets(self, done: int) -> int:
        return min(done, self._plan.sets)

    def outcome(self, state: SetSums, done: int) -> Outcome:
        sets = self.num_sets(done) if is_traced(state) else len(_sizes(state))
        estimate, stages = _summarise(state, self._stages, sets)
        counts = self._spent + done * self.size, len(self._stages.count)
        return Outcome(estimate, state.summary, stages, self._source.proposal, *counts)


def _sizes(state: SetSums) -> np.ndarray:
    """Of the sets that have been begun."""
    counts = np.asarray(state.moments.count)[:, 0]
    return np.asarray(counts[counts > 0])


def _rounding(integrand: Integrand, proposal: Any, estimate: Estimate) -> Array:
    """How far the integrand's own rounding may have moved each row of the estimate."""
    program, box, region = integrand.evaluator.integrand, integrand.box, integrand.region
    assert isinstance(program, Program)
    unit, log_density = _candidates(box, proposal)
    space = box if region is None else region.place(unit)
    return _measured(program, space, unit, log_density, estimate)


@compiled(once=True)
def _candidates(box: Box, proposal: Any) -> tuple[Array, Array]:
    if proposal is None:
        proposal = Uniform(jnp.zeros_like(box.low), jnp.ones_like(box.low))
    return candidates(proposal, box.low.dtype)


@compiled(once=True)
def _measured(
    program: Program, space: Coordinates, unit: Array, log_density: Array, estimate: Estimate
) -> Array:
    points, (slopes, _) = space.locate(unit)
    shares = relative_rounding(program, points, log_density - log(slopes).sum(axis=0))
    return shares * jnp.abs(estimate.value)


@compiled(static=2, once=True)
def _misses(tolerance: Any, rows: Estimate, is_complex: bool) -> Array:
    missed: Array = ~tolerance.is_met(rows, is_complex)
    return missed


@compiled(static=(2, 3), once=True)
def _is_met(state: Any, tolerance: Tolerance, count: int, is_complex: bool) -> Array:
    tails = state.summary.fit_tails(count)
    estimate = checks.widened(state.estimate(), state.summary, tails)
    is_sound = ~checks.too_few(state.summary) & ~checks.is_heavy(state.summary, tails).any()
    return is_sound & tolerance.is_met(estimate, is_complex)


@compiled(static=2, once=True)
def _summarise(state: SetSums, earlier: Moments, sets: int) -> tuple[Estimate, Moments]:
    stages = take(state.moments, slice(sets))
    stages = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, stages)
    return state.estimate(), stages
