"""What ``method="auto"`` does, and where it turns when its first way does not suit the event.

Climbers find the regions, and a mixture is learnt for them. If there are too many, or that mixture
is poor, descents look for every design point. If those do not describe the event either, subset
simulation takes over.
"""

import dataclasses
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
import scipy

from ais_jax._compiling import compiled
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.census import Census
from ais_jax.solvers.rare_event import counting, subset
from ais_jax.solvers.rare_event.budget import MANY_DIMENSIONS, STEPS, EventBudget, further_budget
from ais_jax.solvers.rare_event.checks import Fitted
from ais_jax.solvers.rare_event.design_search import DesignSearch
from ais_jax.solvers.rare_event.final_sets import EventSets
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.many_regions import fit_many_regions
from ais_jax.solvers.rare_event.phases import Phases
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.search import Scouts, Search
from ais_jax.solvers.rare_event.subset_sets import SubsetSets
from ais_jax.solvers.solve import phase_keys, power_of_two

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem

S = TypeVar("S", bound=EventSets)

# Below this effective share of its draws, a mixture is poor, and below the second, hopeless.
_POOR, _HOPELESS = 0.08, 0.025
# The climbers are judged after about so many evaluations.
_FIRST_CLIMBING = 16_000
# The shares of what is left for finding many design points, and for converging them.
_FINDING, _CONVERGING = 0.45, 0.1
# With less than this left, subset simulation could not give an error bar.
_LEAST_FOR_SUBSET = 4 * subset.LEAST_BUDGET
# One less the cosine at which a component no longer stands for a design point of this share.
_APART, _NOTABLE_SHARE = 0.3, 0.01
_AIM, _LARGEST_SET, _LEAST_SETS = 0.005, 2048, 16


class Route:
    """One fit. Compiled code, replicates and old checkpoints cannot turn, and keep to the mixture.

    Attributes:
        discarded: The evaluations of fits that were given up.
    """

    def __init__(self, problem: "EventProblem", loop: Loop, wanted: float | None = None) -> None:
        self.problem, self.loop, self.discarded = problem, loop, 0
        first_key, self.key = phase_keys(problem.key, 2)
        self.phases = Phases(first_key, problem.score, loop, wanted, problem.evaluator.system)
        self.dim, self.dtype = problem.nominal.dim, problem.nominal.dtype

    def automatic(self) -> EventSets:
        """The final sets of whichever way suits the event."""
        problem, phases, plan = (
            self.problem,
            self.phases,
            EventBudget.of(self.problem.budget, self.dim),
        )
        if not self.loop.may_grow:
            search = phases.search(problem.threshold, self.dim, self.dtype, plan)
            fit = phases.learn(search, plan, None, self._reserve(plan))
            fitted = Fitted.of(search, fit, counting.of_fit(search, fit))
            return EventSets(problem, self.key, fitted, plan.sets, plan.set_size, None)

        waves = min(max(_FIRST_CLIMBING // (plan.abreast * plan.probes * STEPS), 2), plan.waves)
        search = phases.search(problem.threshold, self.dim, self.dtype, plan, waves)
        self.descents = DesignSearch(problem, self.loop, phases.balance)
        # In few dimensions, learning also surveys for islands, and is never skipped.
        if has_tried := not plan.survey and _is_crowded(search):
            centres = np.asarray(search.centres.places)[: int(search.centres.count)]
            fitted = Fitted(None, search.scouts, search.faults, search.num_evaluations)
            if sets := self._at_design_points(fitted, centres, 0):
                return sets
            # In many dimensions, further climbers would cost too much to find them all.
            if self.dim > MANY_DIMENSIONS and (sets := self._by_subsets(fitted, centres)):
                return sets
        if waves < plan.waves:
            search = phases.climb(search, (plan.waves - waves) * STEPS)
        wider = plan.wider(problem.cap, self.dim) if not self._overdraft(plan) else []
        # Within the same budget the search goes on at once, since learning cannot be paid twice.
        while wider and wider[0].total == plan.total and not _suffices(_census(search)):
            search, plan = phases.search_on(search, wider.pop(0))
        fit = phases.learn(search, plan, None, self._reserve(plan) + self._overdraft(plan))
        fitted = Fitted.of(search, fit, counting.of_fit(search, fit))
        if (efficiency := float(fit.efficiency)) < _POOR:
            if not has_tried and (sets := self._at_design_points(fitted, _locs(fit), efficiency)):
                return sets
            if efficiency < _HOPELESS and (sets := self._by_subsets(fitted, _locs(fit))):
                return sets
        sets = self._of_mixture(search, fit, fitted, plan, wider)
        if has_tried or efficiency < _POOR or not _misses_design_points(sets):
            return sets
        fitted = _having_spent(sets.fitted, int(sets.fitted.num_evaluations) - self._aside)
        better = self._at_design_points(fitted, _locs(fit), efficiency / 2)
        return better or self._with_rest(sets, fitted)

    def subset(self) -> SubsetSets:
        """Subset simulation, after scouts that can show a region that it has missed."""
        problem, count = self.problem, subset.SubsetBudget.scouts(self.problem.budget)
        normals, scored = self.phases.scout(self.dim, self.dtype, count, is_saved=False)
        fitted = Fitted.of_scouts(normals, scored, problem.threshold)
        allowance = self._reserve(EventBudget.of(max(problem.budget, 200_000), self.dim))
        allowance = min(allowance, problem.budget // 32)
        total = problem.budget - 4 * count - allowance
        sets = SubsetSets.of(problem, self.key, self.loop, fitted, self.phases.balance, total)
        if not self.loop.may_grow:
            return sets
        self.descents = DesignSearch(problem, self.loop, self.phases.balance)
        return self._with_design_points(sets, _starts(sets, fitted.scouts), allowance)

    def _of_mixture(
        self,
        search: Search,
        fit: RegionFit,
        fitted: Fitted,
        plan: EventBudget,
        wider: list[EventBudget],
    ) -> EventSets:
        """With a wider search and a new fit for as long as regions turn up, and the cap allows."""
        cap = self.problem.cap
        for larger in (it for it in wider if it.total > self.problem.budget):
            learning = int(fit.num_evaluations) - int(search.num_evaluations)
            assert fitted.census is not None
            if _suffices(fitted.census) or larger.total + self._aside + learning > cap:
                break
            search, plan = self.phases.search_on(search, larger)
            fit = self.phases.learn(search, plan, fit, self._reserve(plan))
            fitted = Fitted.of(search, fit, counting.of_fit(search, fit))
            self.discarded += learning
        left = cap - int(fit.num_evaluations) - self._aside
        count = min(plan.sets, max(left - self._reserve(plan), 0) // plan.set_size or 1)
        sets = EventSets(self.problem, self.key, fitted, count, plan.set_size, None)
        allowance = min(plan.before_final - int(fit.num_evaluations), left - count * plan.set_size)
        return self._with_design_points(sets, _locs(fit), allowance)

    def _with_rest(self, sets: EventSets, fitted: Fitted) -> EventSets:
        """The sets that are still affordable, after another way was tried in vain."""
        spent = int(fitted.num_evaluations) + self._aside
        count = min(sets.count, (self.problem.cap - spent) // sets.size)
        return dataclasses.replace(sets, count=count, fitted=_having_spent(fitted, spent))

    def _at_design_points(
        self, fitted: Fitted, centres: np.ndarray, to_beat: float
    ) -> EventSets | None:
        """Sets from a mixture of many design points, if that is more efficient than this."""
        left = self._left(fitted, further_budget(self.dim, self.descents.is_exact))
        size = min(power_of_two(left // (2 * _LEAST_SETS)), _LARGEST_SET)
        trial, key = min(power_of_two(left // 8), _LARGEST_SET), phase_keys(self.key, 2)[1]
        many = fit_many_regions(key, self.descents, centres, int(_FINDING * left), trial)
        if many is None or many.efficiency < to_beat:
            return None
        missing = np.asarray(many.missing, self.dtype)
        fitted = Fitted(
            many.proposal, fitted.scouts, fitted.faults, fitted.num_evaluations, missing
        )
        sets = EventSets(self.problem, self.key, fitted, 0, size, None)
        sets = self._with_design_points(sets, many.places, int(_CONVERGING * left), is_many=True)
        left = self._left(fitted, further_budget(self.dim, self.descents.is_exact))
        given = self.problem.budget - int(sets.fitted.num_evaluations)
        sets.count = (
            min(max(given, int(_AIM**-2 / many.efficiency), _LEAST_SETS * size), left) // size
        )
        sets.gains_by_refitting = False
        return sets

    def _by_subsets(self, fitted: Fitted, centres: np.ndarray) -> EventSets | None:
        """Subset simulation, if enough is left for it and its pilot reaches the event."""
        if (left := self._left(fitted, further_budget(self.dim))) < _LEAST_FOR_SUBSET:
            return None
        allowance, balance = left // 32, self.phases.balance
        sets = SubsetSets.of(self.problem, self.key, self.loop, fitted, balance, left - allowance)
        if not sets.pilot.has_arrived:
            self.discarded += int(sets.fitted.num_evaluations - fitted.num_evaluations)
            return None
        starts = np.vstack([centres[:4], _starts(sets, fitted.scouts)])
        return self._with_design_points(sets, starts, allowance)

    def _with_design_points(
        self, sets: S, starts: np.ndarray, allowance: int, *, is_many: bool = False
    ) -> S:
        """With those, and with every evaluation so far."""
        design = self.descents.design_points(starts, allowance, is_many=is_many)
        fitted = _having_spent(sets.fitted, int(sets.fitted.num_evaluations) + self._aside)
        return dataclasses.replace(sets, design=design, fitted=fitted)

    @property
    def _aside(self) -> int:
        """The evaluations that the latest search and fit do not count."""
        return self.discarded + self.descents.spent

    def _left(self, fitted: Fitted, further: int) -> int:
        """What another way may spend. Without a budget, the call may grow to ``further``."""
        problem = self.problem
        total = min(max(problem.budget, further), problem.cap)
        return max(total - int(fitted.num_evaluations) - self._aside, 0)

    def _overdraft(self, plan: EventBudget) -> int:
        """What descents have spent of this plan's own evaluations."""
        return max(self._aside - (self.problem.cap - plan.total), 0)

    def _reserve(self, plan: EventBudget) -> int:
        """What learning leaves for the design points. An old checkpoint has left nothing."""
        checkpoint = self.loop.checkpoint
        return 0 if checkpoint is not None and checkpoint.began_in_version_1 else plan.for_design


def _having_spent(fitted: Fitted, count: int) -> Fitted:
    return fitted.replace(num_evaluations=jax.device_put(np.int32(count)))


def _is_crowded(search: Search) -> bool:
    """Whether the climbers have several regions, or one each, and were still finding more."""
    climbers = int(search.step) // STEPS * search.plan.abreast
    return not search.is_done and bool(_census(search).found >= np.clip(climbers, 2, 3))


def _misses_design_points(sets: EventSets) -> bool:
    """Whether a design point that matters lies in the direction of no learnt component."""
    proposal, design = sets.fitted.proposal, sets.design
    assert isinstance(proposal, LayeredMixture)
    assert design is not None
    locs = np.asarray(proposal.locs)[: int(proposal.count)]
    angles = scipy.spatial.distance.cdist(design.places, locs, "cosine")
    return design.outweigh(angles.min(axis=1) > _APART, _NOTABLE_SHARE)


def _census(search: Search) -> Census:
    census: Census = jax.device_get(_census_of_search(search))
    return census


_census_of_search = compiled(once=True)(counting.of_search)


def _suffices(census: Census) -> bool:
    """Whether to search no further. One region is no sign of a second."""
    census = jax.device_get(census)
    return bool(census.is_complete or census.found <= 1)


def _locs(fit: RegionFit) -> np.ndarray:
    """The components' means, the heaviest first."""
    locs, shares, count = jax.device_get(
        (fit.proposal.locs, fit.proposal.shares, fit.proposal.count)
    )
    return np.asarray(locs[np.argsort(-shares[:count])])


def _starts(sets: SubsetSets, scouts: Scouts) -> np.ndarray:
    """By turns a failing state of the pilot, and one of the nearest failing scouts."""
    states, (normals, fails) = (
        sets.pilot.states.points,
        jax.device_get((scouts.normals, scouts.fails)),
    )
    states = np.asarray(states).T[:: max(states.shape[1] // 12, 1)]
    failing = normals.T[fails]
    failing = failing[np.argsort(np.linalg.norm(failing, axis=1))][: 4 * len(states) : 4]
    turns = np.append(np.arange(len(states)), np.arange(len(failing)))
    return np.vstack([states, failing])[np.argsort(turns, kind="stable")]
