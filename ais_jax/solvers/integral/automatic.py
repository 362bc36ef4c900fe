"""``method="auto"``: explore, and learn a map. If that is not enough, learn a mixture too."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, is_rehearsal
from ais_jax._pytree import is_traced, select, take
from ais_jax.estimation.verdict import Finding
from ais_jax.solvers.census import Census
from ais_jax.solvers.integral import peak_search
from ais_jax.solvers.integral.checks import ReferenceDraws, unexplained_stray
from ais_jax.solvers.integral.far_scan import FarScan
from ais_jax.solvers.integral.final_sets import IntegralSets, SetSums
from ais_jax.solvers.integral.following import FollowedSets
from ais_jax.solvers.integral.job import Job, Outcome
from ais_jax.solvers.integral.map_training import EXPLORING_BATCHES, MapTraining
from ais_jax.solvers.integral.mixture_phases import Searched, count_probes, learn_mixture
from ais_jax.solvers.integral.mixture_training import CANDIDATES, MixtureTraining, Winner
from ais_jax.solvers.integral.peak_census.search import CountedSearch
from ais_jax.solvers.integral.peak_mixture import from_scores
from ais_jax.solvers.integral.peak_search import PeakSearch
from ais_jax.solvers.integral.planning import AdaptingBudget
from ais_jax.solvers.integral.seeding import Found
from ais_jax.solvers.integral.singularities import Singularities
from ais_jax.solvers.integral.space import Box
from ais_jax.solvers.integral.sums import Moments, with_blank_stage

# A search of fixed shape takes at most so many batches. Any search leaves so many for probes and
# learning.
_MOST_SEARCHING, _LEAST_LEARNING = 8, 7
# The batches that scan an infinite range: for one axis, and for several if the call may grow.
_SCANNING, _SCANNING_SPACE = 2, 4
# The boundary is scanned if there are this many batches to share.
_LEAST_FOR_LINES = 12
# One early draw may outweigh all the final ones by chance, but hardly by this factor.
_CHANCE = 10.0
_NO_SEARCH = Census.of(np.zeros(1), np.zeros(1), 0)


def automatic(job: Job) -> IntegralSets:
    """Every phase."""
    call = _Call(job)
    mapping = call.train_map()
    if is_rehearsal():  # That of a smooth integrand, called from Python.
        call.singularities, call.may_grow = None, call.has_search
        return call.with_map(mapping, call.plan.batches)
    if is_traced(mapping) or not mapping.suffices:
        return call.with_mixture(mapping)
    return call.with_map(mapping, int(mapping.round))


class _Call:
    """Explores, and holds what the later phases share."""

    def __init__(self, job: Job) -> None:
        self.job, self.plan = job, AdaptingBudget.of(job)
        integrand, width = job.integrand, self.plan.width
        self.has_search = bool(peak_search.count_searches(integrand.dim, width))
        self.may_grow = job.loop.may_grow and self.has_search

        self.start, self.explored = self._explore()
        self.scan, batches = None, 0
        if not integrand.box.is_finite and not job.is_of_version_1:
            is_wide = self.may_grow and job.cap > job.budget and integrand.dim > 1
            batches = _SCANNING_SPACE if is_wide else _SCANNING
            self.scan = FarScan.of(job, width, batches)
        has_room = self.plan.batches - batches >= _LEAST_FOR_LINES and not job.is_of_version_1
        on_lines = Singularities.cost(job, width) if has_room else 0
        self.singularities = Singularities.of(job, on_lines) if on_lines else None
        self.has_lines, self.scanned = on_lines > 0, batches * width + on_lines
        # Learning bears half the cost of the far scan, and all that of the boundary's.
        self.lent = batches // 2 + self.has_lines
        left = self.plan.batches - batches - self.has_lines
        self.plan = dataclasses.replace(self.plan, batches=left)
        self.finals = job.budget - self.scanned - self.plan.batches * width

    @functools.cached_property
    def search(self) -> CountedSearch:
        """The search of a call that may grow."""
        free = max(self._spare(EXPLORING_BATCHES), peak_search.PATIENCE) * self.plan.width
        return CountedSearch(self.job, self.explored, self.scan, free)

    @property
    def searched(self) -> int:
        """The evaluations of that search."""
        return self.search.terrain.spent if "search" in vars(self) else 0

    def train_map(self) -> MapTraining:
        """For as long as it seems to suffice."""
        mapping, plan = self.start, self.plan
        if self.scan is not None:
            is_missed: Any = self.scan.has_trace
            if self.may_grow:
                is_missed = bool(mapping.suffices and is_missed) and self.search.follow_traces()
            mapping = mapping.replace(suffices=_unless(mapping.suffices, is_missed))
        return self.job.loop.repeat(
            "map",
            lambda state: self._train(state)[0],
            mapping,
            plan.batches - EXPLORING_BATCHES,
            plan.width,
            until=self._has_trained,
        )

    def _has_trained(self, mapping: MapTraining) -> Any:
        """Whether the map has failed, or is good enough for a tolerance."""
        if is_traced(mapping.suffices):
            return ~mapping.suffices
        if not mapping.suffices or not self.job.is_frugal:
            return not mapping.suffices
        return mapping.has_converged(self.job.tolerance, self.job.integrand.is_complex)

    def with_map(self, mapping: MapTraining, batches: int) -> IntegralSets:
        """Final sets from a map that suffices after so many batches."""
        plan = dataclasses.replace(self.plan, batches=batches)
        spent, unstaged = plan.batches * plan.width, self.scanned + self.searched
        unused = self.plan.batches - plan.batches
        self.finals += unused * plan.width
        sets = self._final_sets(mapping, self._stretched(mapping.best_map()), mapping, spent, plan)
        sets.is_frugal = unused > 0
        return sets.amended(functools.partial(_after_blank, size=unstaged))

    def with_mixture(self, mapping: MapTraining, before: int | None = None) -> IntegralSets:
        """Search, and learn a mixture. ``before`` counts the draws of an earlier attempt."""
        job, plan, growth = self.job, self.plan, 1
        if self.may_grow:
            before = before or int(mapping.round) * plan.width
            plan, growth, searched = self._search_until_complete(mapping, before)
            spent = before + (count_probes(job) + plan.batches - int(searched.first)) * plan.width
        else:
            searched, spent = self._search_in_fixed_shapes(mapping), plan.batches * plan.width
        learning = learn_mixture(job, plan, mapping, self.explored, searched)
        winner = _winner(mapping, learning, self.scan)
        winner = winner.replace(grid=self._stretched(winner.grid))
        sets = self._final_sets(mapping, winner, learning, spent, plan, growth)
        sets.amended(functools.partial(_after_blank, size=self.scanned))
        if self.scan is not None and not self.may_grow:
            count = _count_unfollowed(self.scan, job.integrand.held_fixed().box, learning)
            sets.amended(lambda outcome: outcome.replace(unfollowed=count))
        if (found := searched.found) is None:
            return sets
        reference, luck = _evidence(found, self.explored, self.scan, learning.strongest)
        findings = () if job.peaks.size else (luck,)
        sets.amended(lambda outcome: outcome.replace(findings=findings, census=found.census))
        return sets.amended(reference.applied_to)

    def _final_sets(
        self,
        mapping: MapTraining,
        proposal: Any,
        last: MapTraining | MixtureTraining,
        spent: int,
        plan: AdaptingBudget,
        growth: int = 1,
    ) -> IntegralSets:
        """``spent`` counts all that came before them but the scans and a search that may grow."""
        total = spent + self.searched + self.scanned
        job = dataclasses.replace(self.job, budget=min(total + growth * self.finals, self.job.cap))
        stages, slots = _first(last.stages, plan.batches), 1 if last is mapping else plan.slots
        sets = FollowedSets(job, proposal, total, last.faults, stages, slots)
        sets.singularities = self.singularities
        if self.may_grow:
            sets.follow = functools.partial(self._follow_up, sets, mapping, spent)
        return sets.amended(lambda it: it.replace(census=_NO_SEARCH, unfollowed=np.float32(0)))

    def _stretched(self, grid: Any) -> Any:
        return grid if self.singularities is None else self.singularities.stretched(grid)

    def _explore(self) -> tuple[MapTraining, Any]:
        integrand, width = self.job.integrand, self.plan.width

        def explore(carry: tuple[MapTraining, Any]) -> tuple[MapTraining, Any]:
            state, newest = self._train(carry[0])
            return state, (*carry[1][1:], newest)

        shapes = (integrand.dim, width), (integrand.rows, width)
        blanks = (tuple(np.zeros(shape, integrand.dtype) for shape in shapes),) * EXPLORING_BATCHES
        start: tuple[MapTraining, Any] = jax.device_put(
            (MapTraining.start(self.job, width), blanks)
        )
        return self.job.loop.repeat("explore", explore, start, EXPLORING_BATCHES, width)

    def _train(self, state: MapTraining) -> tuple[MapTraining, Any]:
        unit, points, log_density = state.ask()
        evaluation = self.job.integrand.held_fixed()(points, state.faults)
        return state.tell(unit, log_density, evaluation), (points, evaluation.values)

    def _spare(self, rounds: Any) -> Any:
        """The batches that a search can have after so many, at no cost to the later phases."""
        return self.plan.batches + self.lent - len(CANDIDATES) - _LEAST_LEARNING - rounds

    def _search_until_complete(
        self, mapping: MapTraining, before: int
    ) -> tuple[AdaptingBudget, int, Searched]:
        job, search, width = self.job, self.search, self.plan.width
        search.complete(before + self.scanned)
        spent, probes = before + self.searched, count_probes(job)
        plan, growth = self.plan.holding(search.components().count, job, spent + self.scanned)
        if job.cap > job.budget:  # There is room to make up for the scan of the boundary.
            plan = dataclasses.replace(plan, batches=plan.batches + self.has_lines)
        # Within the budget, learning gets the batches that the search has left, and a few at least.
        last = plan.batches - len(CANDIDATES)
        first = min(-(-spent // width) + probes, last - _LEAST_LEARNING + 1)
        first = max(0 if growth > 1 else first, EXPLORING_BATCHES + probes)
        figures = np.int32(first), np.int32(spent + probes * plan.width)
        return plan, growth, Searched(search.found(plan.students), mapping.faults, *figures)

    def _search_in_fixed_shapes(self, mapping: MapTraining) -> Searched:
        job, plan, rounds = self.job, self.plan, mapping.round + count_probes(self.job)
        if not self.has_search:
            return Searched(None, mapping.faults, rounds, rounds * plan.width)
        integrand, spare = job.integrand.held_fixed(), self._spare(mapping.round)

        def step(state: PeakSearch) -> PeakSearch:
            unit = state.ask()
            return state.tell(unit, integrand(unit, state.faults))

        def has_ended(state: PeakSearch) -> Array:
            return _has_ended(state.round, state.idle, spare)

        start = _start_search(integrand.box, mapping, self.explored, self.scan)
        search = job.loop.repeat(
            "search", step, start, _MOST_SEARCHING, plan.width, until=has_ended
        )
        rounds += search.round
        return Searched(search.found(plan.students), search.faults, rounds, rounds * plan.width)

    def _follow_up(
        self, sets: IntegralSets, mapping: MapTraining, spent: int, draw: np.ndarray, state: SetSums
    ) -> IntegralSets | None:
        """Climb from a stray draw. If it leads to a new peak, start again if there is room."""
        # A later call may have changed the limits of the sets.
        self.job = dataclasses.replace(self.job, cap=sets.job.cap, tolerance=sets.job.tolerance)
        before, spent = self.searched, spent + int(state.done) * sets.size
        room = self.job.cap - self.scanned - spent
        is_new = self.search.follow_draw(draw, room)
        further = self.searched - before
        sets.amended(functools.partial(_after_blank, size=further))
        sets.amended(lambda it: it.replace(num_evaluations=it.num_evaluations + further))
        if mapping.suffices and self.search.was_cut_short:
            sets.amended(unexplained_stray)
        if not is_new:
            return None
        sets.amended(self.search.found(self.plan.students).tops.applied_to)
        if room - self.searched < 2 * self.job.budget:
            return None
        mapping = mapping.replace(suffices=np.False_, faults=state.summary.faults)
        return self.with_mixture(mapping, spent)


def _after_blank(outcome: Outcome, size: int) -> Outcome:
    """With a first stage for evaluations that estimate nothing, if there are any."""
    if not size:
        return outcome
    stages = with_blank_stage(outcome.stages, size, 0)
    return outcome.replace(stages=stages, num_adapting=outcome.num_adapting + 1)


def _unless(flag: Array, other: Any) -> Any:
    if is_traced((flag, other)):
        return flag & ~other
    return jax.device_put(np.bool_(flag and not other))


@compiled(once=True)
def _has_ended(rounds: Array, idle: Array, spare: Array) -> Array:
    return (spare < peak_search.PATIENCE) | (rounds >= spare) | (idle >= peak_search.PATIENCE)


def _as_draws(explored: Any) -> ReferenceDraws:
    points, values = (jnp.hstack(parts) for parts in zip(*explored, strict=True))
    return ReferenceDraws(points, values, jnp.zeros_like(points[0]))


@compiled()
def _start_search(
    box: Box, mapping: MapTraining, explored: Any, scan: FarScan | None
) -> PeakSearch:
    traces = None if scan is None else scan.traces()
    return PeakSearch.start(box, _as_draws(explored), traces, mapping.faults, mapping.width)


@compiled(once=True)
def _winner(mapping: MapTraining, learning: MixtureTraining, scan: FarScan | None) -> Winner:
    grid = select(mapping.suffices, mapping.best_map(), learning.map.grid)
    # A far bump lies in a bin or two of the map, whose weights there fail the check of the tail.
    is_mixture = learning.trial.favours_mixture(scan is None or ~scan.has_trace) & ~mapping.suffices
    return Winner(grid, learning.peaks.mixture, is_mixture)


@compiled(once=True)
def _count_unfollowed(scan: FarScan, box: Box, learning: MixtureTraining) -> Array:
    return scan.count_unfollowed(box, from_scores(learning.peaks.mixture.locs.T))


@compiled(once=True)
def _evidence(
    found: Found, explored: Any, scan: FarScan | None, strongest: ReferenceDraws | None
) -> tuple[ReferenceDraws, Finding]:
    """The tops and the run's own early draws, none of whose mass the final sets may abandon."""
    early = _as_draws(explored), scan and scan.traces(), strongest
    draws = ReferenceDraws.joined(found.tops, *(it.allowing(_CHANCE) for it in early if it))
    return draws, peak_search.found_by_luck(found.fewest)


def _first(stages: Moments, count: int) -> Moments:
    """On the host if it can be, so that nothing is compiled for it."""
    return take(stages if is_traced(stages) else jax.device_get(stages), slice(count))
