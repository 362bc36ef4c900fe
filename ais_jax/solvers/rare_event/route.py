"""What ``method="auto"`` does, and where it turns when its first way does not suit the event.

Climbers find the regions, and a mixture is learnt for them. If there are too many, or that mixture
is poor, descents look for every design point. If those do not describe the event either, subset
simulation takes over.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._compiling import compiled
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.census import Census
from ais_jax.solvers.rare_event import counting, subset
from ais_jax.solvers.rare_event.budget import MANY_DIMENSIONS, STEPS, EventBudget, further_budget
from ais_jax.solvers.rare_event.checks import Audit, Fitted
from ais_jax.solvers.rare_event.design_points import DesignPoints
from ais_jax.solvers.rare_event.design_search import DesignSearch
from ais_jax.solvers.rare_event.final_sets import EventSets, sobol_set
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.gaps import MANY_POINTS, lacks, means_of, shares_components
from ais_jax.solvers.rare_event.many_regions import ManyRegions, fit_many_regions
from ais_jax.solvers.rare_event.phases import Phases
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.search import Search
from ais_jax.solvers.rare_event.subset_sets import SubsetSets
from ais_jax.solvers.solve import phase_keys, power_of_two

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem


# Below this effective share of its draws, a mixture is poor, and below the second, hopeless.
_POOR, _HOPELESS = 0.08, 0.025
# At curved edges, a trial overrates the mixture of design points by about this factor.
_CAUTION = 4
# After about so many evaluations, climbers that have so many regions and go on are a crowd.
_FIRST_CLIMBING, _CROWD = 16_000, 8
# The shares of what is left for finding many design points, and for converging them.
_FINDING, _CONVERGING = 0.45, 0.15
# With less than this left, subset simulation could not give an error bar.
_LEAST_FOR_SUBSET = 4 * subset.LEAST_BUDGET
# One in so many of its evaluations goes to design points.
_FOR_SUBSET_DESIGN = 40
# Without a budget, the sets from many design points aim at this coefficient of variation.
_AIM, _LARGEST_SET, _LEAST_SETS = 0.008, 2048, 16


class Route:
    """One fit. Compiled code, replicates and old checkpoints cannot turn, and keep to the mixture.

    Attributes:
        discarded: The evaluations of fits that were given up.
    """

    descents: DesignSearch
    may_use_subsets = True

    def __init__(self, problem: "EventProblem", loop: Loop, wanted: float | None = None) -> None:
        self.problem, self.loop, self.discarded = problem, loop, 0
        self.tried: list[ManyRegions | None] = []
        first_key, self.key = phase_keys(problem.key, 2)
        self.phases = Phases(first_key, problem.score, loop, wanted, problem.evaluator.system)
        self.dim, self.dtype = problem.nominal.dim, np.dtype(problem.nominal.dtype)

    def automatic(self) -> EventSets:
        """The final sets of whichever way suits the event."""
        problem, plan = self.problem, EventBudget.of(self.problem.budget, self.dim)
        if self.loop.may_grow:
            return self._counted(self._from_climbers(plan))
        search = self.phases.search(problem.threshold, self.dim, self.dtype, plan)
        fitted = _fitted(search, self.phases.learn(search, plan))
        return EventSets(problem, self.key, fitted, self._sets(plan), plan.set_size, None)

    def subset(self, learnt: LayeredMixture | None = None) -> EventSets:
        """Subset simulation, after scouts that can show a region that it has missed."""
        problem, count = self.problem, subset.SubsetBudget.scouts(self.problem.budget)
        normals, scored = self.phases.scout(self.dim, self.dtype, count, is_saved=False)
        fitted = Fitted.of_scouts(normals, scored, problem.threshold)
        self.descents = DesignSearch(problem, self.loop, self.phases.balance)
        return self._counted(self._by_subsets(fitted, learnt, problem.budget - 4 * count))

    def _from_climbers(self, plan: EventBudget) -> EventSets:
        problem, phases = self.problem, self.phases
        waves = min(max(_FIRST_CLIMBING // (plan.abreast * plan.probes * STEPS), 2), plan.waves)
        search = phases.search(problem.threshold, self.dim, self.dtype, plan, waves)
        self.descents = DesignSearch(problem, self.loop, phases.balance)
        # In few dimensions, learning also surveys for islands, and is never skipped.
        if not plan.survey and _is_crowded(search):
            centres = np.asarray(search.centres.places)[: int(search.centres.count)]
            fitted = Fitted(None, search.scouts, search.faults, search.num_evaluations)
            many = self._many_regions(fitted, centres)
            # One curved edge looks like a crowd too, and learning suits it better.
            is_crowd = self.descents.most_found >= MANY_POINTS
            if many and not many.is_curved and (is_crowd or many.efficiency > 2 * _POOR):
                return self._at_design_points(fitted, many)
            # In many dimensions, further climbers would cost too much to find them all.
            if is_crowd and self.dim > MANY_DIMENSIONS and (sets := self._try_subsets(fitted)):
                return sets
        if waves < plan.waves:
            search = phases.climb(search, (plan.waves - waves) * STEPS)
        wider = [] if self._overdraft(plan) else plan.wider(problem.cap, self.dim)
        # Within the same budget the search goes on at once, since learning cannot be paid twice.
        while wider and wider[0].total == plan.total and not _suffices(_census(search)):
            search, plan = phases.search_on(search, wider.pop(0))
        return self._from_learning(search, plan, wider)

    def _from_learning(
        self, search: Search, plan: EventBudget, wider: list[EventBudget]
    ) -> EventSets:
        fit = self.phases.learn(search, plan, None, self._overdraft(plan))
        fitted, design = _fitted(search, fit), self._design_points(fit, plan)
        # Within a given budget, looking for another way is paid for by the final sets.
        has_room = self.problem.cap > plan.total
        is_poor = fit.efficiency < (_POOR if has_room else _POOR / 2) or lacks(fit, design.places)
        is_crowded = has_room and shares_components(fit, design.places)
        centres = np.vstack([design.places, means_of(fit)])
        if (is_poor or is_crowded) and (many := self._many_regions(fitted, centres)):
            rival = fit.efficiency * (_CAUTION if many.is_curved else 1)
            if many.efficiency > rival or lacks(fit, many.places):
                return self._at_design_points(fitted, many)
            design = self._list(fitted, many) if is_crowded else design
        # A poor mixture that also lacks regions gains less from a longer search than chains do.
        is_lacking = not plan.survey and not _suffices(fitted.census)
        if fit.efficiency < (_POOR if is_lacking and has_room else _HOPELESS) and (
            sets := self._try_subsets(fitted)
        ):
            return sets

        # The search and the fit are made again, larger, for as long as regions turn up.
        for larger in (it for it in wider if it.total > self.problem.budget):
            if _suffices(fitted.census):
                break
            learning = int(fit.num_evaluations) - int(search.num_evaluations)
            if larger.total + self._aside + learning > self.problem.cap:
                break
            search, plan = self.phases.search_on(search, larger)
            fit = self.phases.learn(search, plan, fit)
            self.discarded += learning
            fitted, design = _fitted(search, fit), self._design_points(fit, plan)
        count = min(self._sets(plan), self._left(fitted, self.problem.cap) // plan.set_size)
        return EventSets(self.problem, self.key, fitted, count, plan.set_size, design)

    def _many_regions(self, fitted: Fitted, centres: np.ndarray) -> ManyRegions | None:
        """The mixture of many design points, which is tried only once."""
        if not self.tried:
            left, key = self._left(fitted, self._further), phase_keys(self.key, 2)[1]
            sizes = int(_FINDING * left), min(power_of_two(left // 8), _LARGEST_SET)
            self.tried.append(fit_many_regions(key, self.descents, centres, *sizes))
        return self.tried[0]

    def _list(self, fitted: Fitted, many: ManyRegions) -> DesignPoints:
        allowance = int(_CONVERGING * self._left(fitted, self._further))
        return self.descents.design_points(many.places, allowance, is_many=True)

    def _at_design_points(self, fitted: Fitted, many: ManyRegions) -> EventSets:
        design, left = self._list(fitted, many), self._left(fitted, self._further)
        size = min(power_of_two(left // _LEAST_SETS), _LARGEST_SET)
        wanted = max(self._left(fitted, 0), int(_AIM**-2 / many.efficiency), _LEAST_SETS * size)
        count, missing = min(wanted, left) // size, self.dtype.type(many.missing)
        fitted = Fitted(
            many.proposal, fitted.scouts, fitted.faults, fitted.num_evaluations, missing
        )
        sets = EventSets(self.problem, self.key, fitted, count, size, design)
        sets.gains_by_refitting = False
        return sets

    def _try_subsets(self, fitted: Fitted) -> EventSets | None:
        """Subset simulation, if enough is left for it and its pilot reaches the event."""
        left = self._left(fitted, further_budget(self.dim))
        if left < _LEAST_FOR_SUBSET or not self.may_use_subsets:
            return None
        if (sets := self._by_subsets(fitted, fitted.learnt, left)).pilot.has_arrived:
            return sets
        self.discarded += int(sets.fitted.num_evaluations) - int(fitted.num_evaluations)
        return None

    def _by_subsets(self, fitted: Fitted, learnt: LayeredMixture | None, total: int) -> SubsetSets:
        if learnt is not None:
            size, problem = min(power_of_two(total // 16), 2 * _LARGEST_SET), self.problem
            normals, log_weights = sobol_set(phase_keys(self.key, 3)[2], jnp.int32(0), learnt, size)
            fails = self.loop.once(lambda: problem.score(normals), size).fails(problem.threshold)
            audit = Audit(learnt, normals, jnp.where(fails, log_weights, -jnp.inf))
            fitted, total = fitted.replace(audit=audit), total - size
            self.discarded += size
        allowance, balance = total // _FOR_SUBSET_DESIGN, self.phases.balance
        sets = SubsetSets.of(self.problem, self.key, self.loop, fitted, balance, total - allowance)
        if self.loop.may_grow:
            sets.design = self.descents.design_points(_starts(sets), allowance)
        return sets

    def _design_points(self, fit: RegionFit, plan: EventBudget) -> DesignPoints:
        """With what learning and the final sets leave."""
        spent = int(fit.num_evaluations) + self._overdraft(plan) + self._sets(plan) * plan.set_size
        return self.descents.design_points(means_of(fit), plan.total - spent)

    def _counted(self, sets: EventSets) -> EventSets:
        """With every evaluation so far."""
        if self._aside:
            spent = np.int32(int(sets.fitted.num_evaluations) + self._aside)
            sets.fitted = sets.fitted.replace(num_evaluations=jax.device_put(spent))
        return sets

    @property
    def _further(self) -> int:
        return further_budget(self.dim, self.descents.is_exact)

    @property
    def _aside(self) -> int:
        """The evaluations that the latest search and fit do not count."""
        return self.discarded + self.descents.spent

    def _left(self, fitted: Fitted, further: int) -> int:
        """What is left of the budget. Without one, the call may grow to ``further``."""
        total = min(max(self.problem.budget, further), self.problem.cap)
        return max(total - int(fitted.num_evaluations) - self._aside, 0)

    def _overdraft(self, plan: EventBudget) -> int:
        """What descents have spent of this plan's own evaluations."""
        return max(self._aside - (self.problem.cap - plan.total), 0)

    def _sets(self, plan: EventBudget) -> int:
        """The final sets that the design points leave. An old checkpoint has left them nothing."""
        checkpoint = self.loop.checkpoint
        if self.problem.joins_version_1 or (checkpoint and checkpoint.began_in_version_1):
            return plan.sets
        return plan.sets - (2 if self.dim > MANY_DIMENSIONS else 1)


def _fitted(search: Search, fit: RegionFit) -> Fitted:
    return Fitted.of(search, fit, counting.of_fit(search, fit))


def _is_crowded(search: Search) -> bool:
    """Whether most climbers end at a place of their own, and those make many regions."""
    climbers = int(search.step) // STEPS * search.plan.abreast
    if search.is_done or search.centres.count < 0.7 * climbers:
        return False
    return bool(_census(search).found >= min(climbers, _CROWD))


def _census(search: Search) -> Census:
    census: Census = jax.device_get(_census_of_search(search))
    return census


_census_of_search = compiled(once=True)(counting.of_search)


def _suffices(census: Census | None) -> bool:
    """Whether to search no further. One region is no sign of a second."""
    census = jax.device_get(census)
    return census is None or bool(census.is_complete or census.found <= 1)


def _starts(sets: SubsetSets) -> np.ndarray:
    """By turns a failing state of the pilot, and one of the nearest failing scouts."""
    normals, fails = jax.device_get((sets.fitted.scouts.normals, sets.fitted.scouts.fails))
    states = np.asarray(sets.pilot.states.points).T[:: max(sets.plan.chains // 12, 1)]
    failing = normals.T[fails]
    failing = failing[np.argsort(np.linalg.norm(failing, axis=1))][: 4 * len(states) : 4]
    turns = np.append(np.arange(len(states)), np.arange(len(failing)))
    return np.vstack([states, failing])[np.argsort(turns, kind="stable")]
