"""What ``probability`` does before its final sets."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Partition, static
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.census import Census
from ais_jax.solvers.final_sets import set_size_for
from ais_jax.solvers.rare_event import counting
from ais_jax.solvers.rare_event.budget import STEPS, USUAL_BUDGET, EventBudget
from ais_jax.solvers.rare_event.final_sets import EventSets
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.search import Search, scatter
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.solve import Problem, phase_keys

# However loose the tolerance, the verdict needs about so many effective draws.
_LEAST_WANTED = 400
# With a tolerance, the fit is planned for the usual budget, or for so much in each dimension.
_PER_DIMENSION = 400


class EventProblem(Problem):
    """Find the failure regions, and fit a mixture to them."""

    nominal: Nominal
    threshold: Array
    args: Partition
    rtol: float | None = static()

    def score(self, normals: Array, is_blank: bool = False) -> Scored:
        """Evaluate columns of standard normals, or give zeros of the right shapes."""
        if is_blank:
            points = np.zeros(
                (self.nominal.layout.size, normals.shape[1]), self.nominal.point_dtype
            )
            return Scored(*jax.device_put((points, np.zeros(normals.shape[1]))))
        scored: Scored = self.evaluator.through(self.nominal, normals)
        return scored

    def fit(self, loop: Loop, least: float = _LEAST_WANTED) -> EventSets:
        if self.rtol is None or not loop.may_grow:
            return self._fit(loop)
        wanted = max(max(self.rtol, 1e-9) ** -2, least)
        planned = max(USUAL_BUDGET, _PER_DIMENSION * self.nominal.dim, int(4 * wanted))
        sets = self.replace(budget=min(planned, self.budget))._fit(loop, wanted)
        left = max(self.budget - int(sets.fit.num_evaluations), sets.count * sets.size)
        sets.size = set_size_for(4 * wanted, sets.size)
        sets.count, sets.is_frugal = left // sets.size, True
        return sets

    def refit(self, earlier: Attempt) -> EventSets:
        return self.fit(earlier.loop, earlier.spent)

    def excess(self, result: RareEvent) -> float:
        return math.inf if self.rtol is None else (float(result.cv) / self.rtol) ** 2

    def _fit(self, loop: Loop, wanted: float | None = None) -> EventSets:
        dim, dtype = self.nominal.dim, self.nominal.dtype
        plan, (first_key, final_key) = EventBudget.of(self.budget, dim), phase_keys(self.key, 2)
        phases = Phases(first_key, self.score, loop, wanted)
        search = phases.search(self.threshold, dim, dtype, plan)
        wider = plan.wider(self.cap, dim) if loop.may_grow else []
        # Within the same budget the search goes on at once, since learning cannot be paid twice.
        while wider and wider[0].total == plan.total and not _suffices(_census_of_search(search)):
            search, plan = phases.search_on(search, wider.pop(0))
        fit = phases.learn(search, plan)
        census, discarded = counting.of_fit(search, fit), 0
        for larger in (it for it in wider if it.total > self.budget):
            learning = int(fit.num_evaluations) - int(search.num_evaluations)
            if _suffices(census) or larger.total + discarded + learning > self.cap:
                break
            search, plan = phases.search_on(search, larger)
            fit = phases.learn(search, plan, fit)
            census, discarded = counting.of_fit(search, fit), discarded + learning
        if discarded:
            fit = fit.replace(num_evaluations=fit.num_evaluations + discarded)
        return EventSets(self, final_key, search, fit, census, plan.sets, plan.set_size)


_census_of_search = compiled(once=True)(counting.of_search)


def _suffices(census: Census) -> bool:
    """Whether to search no further. One region is no sign of a second."""
    census = jax.device_get(census)
    return bool(census.is_complete or census.found <= 1)


class Phases:
    """The phases before the final sample, for any function of standard normal columns.

    ``score(normals, True)`` need give only the right shapes. If only so many effective draws
    are ``wanted``, learning ends once it has converged.
    """

    def __init__(
        self, key: Array, score: Callable[..., Scored], loop: Loop, wanted: float | None = None
    ) -> None:
        self.score, self.loop, self.wanted = score, loop, wanted
        self.scout_key, self.search_key, self.learning_key = phase_keys(key, 3)

    def search(self, threshold: Array, dim: int, dtype: Any, plan: EventBudget) -> Search:
        """Send out the scouts, and then the climbers."""
        normals = scatter(self.scout_key, dim, plan.scouts, dtype)
        search = Search.start(self.search_key, threshold, normals, self._scout(normals), plan)
        return self._climb(search, plan.waves * STEPS)

    def search_on(self, search: Search, plan: EventBudget) -> tuple[Search, EventBudget]:
        """Go on with the further scouts and climbers of a wider plan, which is then cut to size."""
        self.scout_key, self.learning_key = phase_keys(self.learning_key, 3)[1:]
        scouted = None
        if count := plan.scouts - search.plan.scouts:
            normals = scatter(self.scout_key, len(search.normals), count, search.normals.dtype)
            scouted = normals, self._scout(normals)
        search = self._climb(search.widened(scouted, plan), plan.waves * STEPS - int(search.step))
        return search, plan.for_centres(int(search.centres.count))

    def learn(
        self, search: Search, plan: EventBudget, earlier: RegionFit | None = None
    ) -> RegionFit:
        """Fit a mixture to what the search has found."""
        return self.loop.repeat(
            "learn",
            lambda learning: learning.tell(self.score(learning.normals)),
            RegionFit.start(self.learning_key, search, plan, earlier),
            plan.rounds,
            plan.width,
            until=self._has_learnt,
        )

    def _has_learnt(self, fit: RegionFit) -> Any:
        return fit.is_done if self.wanted is None else fit.is_done or fit.has_converged(self.wanted)

    def _scout(self, normals: Array) -> Scored:
        # A saved search holds all that the scouts saw, so they need not be paid for again.
        is_saved = self.loop.saved_steps > 0
        return self.loop.once(lambda: self.score(normals, is_saved), normals.shape[1])

    def _climb(self, search: Search, steps: int) -> Search:
        return self.loop.repeat(
            "climb",
            lambda search: search.tell(self.score(search.normals)),
            search,
            steps,
            search.normals.shape[1],
            until=lambda search: search.is_done,
        )
