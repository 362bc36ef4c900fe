"""``method="auto"``: explore, and learn a map. If that is not enough, learn a mixture too."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import is_traced, select, take
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.noise import fold_in
from ais_jax.solvers.integral import peak_search, seeding
from ais_jax.solvers.integral.checks import ReferenceDraws
from ais_jax.solvers.integral.final_sets import IntegralSets, SobolSets, widest_batch
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.map_training import EXPLORING_BATCHES, MOST_BATCHES, MapTraining
from ais_jax.solvers.integral.mixture_training import (
    CANDIDATES,
    MixtureTraining,
    Trial,
    Winner,
    with_slots,
)
from ais_jax.solvers.integral.peak_fitting import PeakFit
from ais_jax.solvers.integral.peak_search import PeakSearch
from ais_jax.solvers.integral.space import Box
from ais_jax.solvers.integral.sums import Moments, sizes_of
from ais_jax.solvers.solve import power_of_two

_LEAST_BUDGET, _BUDGET_PER_HINT, _MOST_HINTS = 1000, 2000, 32
# Up to the usual budget this share goes to adapting, and beyond it the square root of the rest.
_SHARE, _USUAL_BUDGET = 0.34, 100_000
_LEAST_BATCHES = 16
_MOST_STUDENTS = 12
# The search for peaks takes at most so many batches, and leaves so many for probes and learning.
_MOST_SEARCHING, _LEAST_LEARNING = 8, 7


@dataclasses.dataclass(frozen=True)
class AdaptingBudget:
    """The size and number of the batches before the final sets, and the size of the mixture."""

    width: int
    batches: int
    students: int
    slots: int

    @classmethod
    def of(cls, job: Job) -> Self:
        """Share out the budget."""
        if (hints := job.peaks.shape[1]) > _MOST_HINTS:
            raise ValueError(f"peaks must hold at most {_MOST_HINTS} points; got {hints}.")
        job.require_budget(_LEAST_BUDGET + _BUDGET_PER_HINT * hints)
        # With a tolerance the budget is only a limit, and may be far more than is needed.
        budget = (
            min(job.budget, max(job.budget // 10, _USUAL_BUDGET)) if job.tolerance else job.budget
        )
        total = _SHARE * min(budget, math.sqrt(budget * _USUAL_BUDGET))
        width = int(np.clip(power_of_two(total / _LEAST_BATCHES), 32, widest_batch(job)))
        slots = int(np.clip(width // 8, 8, 64))
        students = min(_MOST_STUDENTS, slots // 4)
        # Up to half of them give way to hints, so that a few hints compile little that is new.
        students = max(students - hints, students // 2)
        while slots < 2.5 * (students + hints):
            slots *= 2
        return cls(width, min(int(total) // width, MOST_BATCHES), students, slots)


def automatic(job: Job) -> IntegralSets:
    """Every phase."""
    plan, integrand = AdaptingBudget.of(job), job.integrand.held_fixed()

    def train(carry: tuple[MapTraining, Any]) -> tuple[MapTraining, Any]:
        unit, points, log_density = carry[0].ask()
        evaluation = integrand(points, carry[0].faults)
        return carry[0].tell(unit, log_density, evaluation), (points, evaluation.values)

    def explore(carry: tuple[MapTraining, Any]) -> tuple[MapTraining, Any]:
        state, newest = train(carry)
        return state, (*carry[1][1:], newest)

    shapes = (integrand.dim, plan.width), (integrand.rows, plan.width)
    blank = tuple(np.zeros(shape, integrand.dtype) for shape in shapes)
    start = jax.device_put((MapTraining.start(job, plan.width), (blank,) * EXPLORING_BATCHES))
    mapping, explored = job.loop.repeat("explore", explore, start, EXPLORING_BATCHES, plan.width)
    mapping = job.loop.repeat(
        "map",
        lambda state: train((state, None))[0],
        mapping,
        plan.batches - EXPLORING_BATCHES,
        plan.width,
        until=lambda state: _is_false(state.suffices),
    )

    def finish(proposal: Any, last: MapTraining | MixtureTraining) -> IntegralSets:
        stages = _first(last.stages, plan.batches)
        return SobolSets(job, proposal, plan.batches * plan.width, last.faults, stages)

    if not is_traced(mapping) and mapping.suffices:
        return finish(mapping.best_map(), mapping)
    search = _search_for_peaks(job, plan, mapping, explored)
    learning = _learn_mixture(job, plan, mapping, explored, search)
    sets = finish(_winner(mapping, learning), learning)
    if search is None:
        return sets
    reference, luck = _evidence(search)
    if not job.peaks.size:
        sets = sets.amended(lambda outcome: outcome.replace(findings=(luck,)))
    return sets.amended(reference.applied_to)


def _is_false(flag: Array) -> Any:
    return ~flag if is_traced(flag) else not flag


def _search_for_peaks(
    job: Job, plan: AdaptingBudget, mapping: MapTraining, explored: Any
) -> PeakSearch | None:
    """Search for peaks, if a batch has room for that."""
    integrand = job.integrand.held_fixed()
    if not peak_search.count_searches(integrand.dim, plan.width):
        return None
    spare = plan.batches - len(CANDIDATES) - _LEAST_LEARNING - mapping.round

    def step(state: PeakSearch) -> PeakSearch:
        unit = state.ask()
        return state.tell(unit, integrand(unit, state.faults))

    def has_ended(state: PeakSearch) -> Array:
        return _has_ended(state.round, state.idle, spare)

    start = _start_search(integrand.box, mapping, explored)
    return job.loop.repeat("search", step, start, _MOST_SEARCHING, plan.width, until=has_ended)


@compiled(once=True)
def _has_ended(rounds: Array, idle: Array, spare: Array) -> Array:
    return (spare < peak_search.PATIENCE) | (rounds >= spare) | (idle >= peak_search.PATIENCE)


@compiled()
def _start_search(box: Box, mapping: MapTraining, explored: Any) -> PeakSearch:
    points, values = (jnp.hstack(parts) for parts in zip(*explored, strict=True))
    return PeakSearch.start(box, points, values, mapping.faults, mapping.width)


def _learn_mixture(
    job: Job, plan: AdaptingBudget, mapping: MapTraining, explored: Any, search: PeakSearch | None
) -> MixtureTraining:
    """In compiled code this runs even if the map suffices, but then no loop takes a step."""
    integrand, last = job.integrand.held_fixed(), plan.batches - len(CANDIDATES)
    hills, probes = _plan_probes(mapping, explored, job.peaks, plan.students)

    def probe(carry: Any) -> Any:
        faults, values = carry[0], []
        for points in probes:
            found, _, faults = integrand(points, faults)
            values.append(found)
        return faults, values

    def learn(state: MixtureTraining) -> MixtureTraining:
        batch = state.ask()
        return state.learn(batch, integrand(batch.points, state.faults))

    def try_out(state: MixtureTraining) -> MixtureTraining:
        batch = state.ask()
        return state.try_out(batch, integrand(batch.points, state.faults))

    def reached(end: int) -> Any:
        return lambda state: (state.round if is_traced(state.round) else int(state.round)) >= end

    blank, cost = (
        ((search or mapping).faults, [explored[0][1]] * len(probes)),
        len(probes) * plan.width,
    )
    probed = job.loop.repeat("probe", probe, blank, 1, cost, until=lambda _: mapping.suffices)
    seeds = hills, job.peaks, probed, search
    state = _start(mapping, *seeds, np.int32(last), plan.students, plan.slots)
    state = job.loop.repeat("mixture", learn, state, last, plan.width, until=reached(last))
    return job.loop.repeat(
        "trial", try_out, state, len(CANDIDATES), plan.width, until=reached(plan.batches)
    )


@compiled(static=3)
def _plan_probes(
    mapping: MapTraining, explored: Any, hints: Array, students: int
) -> tuple[seeding.Hills, list[Array]]:
    """One batch that looks for valleys, and one around the hints if there are any."""
    points, values = (jnp.hstack(parts) for parts in zip(*explored, strict=True))
    hills, between = seeding.Hills.of(points, values, mapping.width, students)
    if not hints.size:
        return hills, [between]
    return hills, [between, seeding.around_hints(fold_in(mapping.key, 1), hints, mapping.width)]


@compiled(static=(6, 7), once=True)
def _start(
    mapping: MapTraining,
    hills: seeding.Hills,
    hints: Array,
    probed: Any,
    search: PeakSearch | None,
    last: Any,
    students: int,
    slots: int,
) -> MixtureTraining:
    (faults, values), stages = probed, mapping.stages
    locs, widths = hills.tops(values[0], students)
    if hints.size:
        hinted = seeding.hinted_peaks(hints, sizes_of(values[1]))
        locs, widths = jnp.vstack([hinted[0], locs]), jnp.append(hinted[1], widths)
    peaks, first = PeakFit.start(locs, widths, last, slots), mapping.round + len(values)
    if search is not None:
        peaks, first = peaks.with_last(*search.students(students)), first + search.round
    # Searches and probes estimate nothing, so their stages have only a size.
    is_probe = (np.arange(MOST_BATCHES) >= mapping.round) & (np.arange(MOST_BATCHES) < first)
    sizes = jnp.where(is_probe[:, None] & ~mapping.suffices, mapping.width, stages.count)
    return MixtureTraining(
        key=mapping.key,
        round=first,
        last=last,
        peaks=with_slots(peaks, False),
        map=mapping.fit,
        trial=Trial.start(len(values[0]), locs.dtype),
        stages=stages.replace(count=sizes),
        faults=faults,
        width=mapping.width,
    )


@compiled(once=True)
def _winner(mapping: MapTraining, learning: MixtureTraining) -> Winner:
    grid = select(mapping.suffices, mapping.best_map(), learning.map.grid)
    is_mixture = learning.trial.favours_mixture() & ~mapping.suffices
    return Winner(grid, learning.peaks.mixture, is_mixture)


@compiled(once=True)
def _evidence(search: PeakSearch) -> tuple[ReferenceDraws, Finding]:
    return search.reference_draws(), search.luck()


@compiled(static=1, once=True)
def _first(stages: Moments, count: int) -> Moments:
    return take(stages, slice(count))
