"""The problems that ``probability`` solves, one for each ``method``."""

import math
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from ais_jax._pytree import Partition, static
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.final_sets import set_size_for
from ais_jax.solvers.rare_event.budget import USUAL_BUDGET, further_budget
from ais_jax.solvers.rare_event.final_sets import EventSets
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.route import Route
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.rare_event.subset import LEAST_BUDGET
from ais_jax.solvers.rare_event.subset_sets import SubsetSets
from ais_jax.solvers.solve import Problem

# However loose the tolerance, the verdict needs about so many effective draws.
_LEAST_WANTED = 400
# With a tolerance, the fit is planned for the usual budget, or for so much in each dimension.
_PER_DIMENSION, _LEAST_PER_DIMENSION = 400, 60
# A failed attempt is blamed on its sampling if less than this share of its draws was effective,
_POOR_SHARE = 0.15
# and below this a first mixture is too rough, even if it is reliable.
_ROUGH_SHARE = 0.025
# From this share on, it gets a second chance with more learning.
_PROMISING_SHARE = 0.005
_MOST_ATTEMPTS = 3


class EventProblem(Problem):
    """Find the failure regions, and sample them in whichever way suits them."""

    nominal: Nominal
    threshold: Array
    args: Partition
    rtol: float | None = static()
    joins_version_1: bool = static()

    @staticmethod
    def usual_budget(dim: int) -> int:
        """What a plain problem is given, unless its score is a black box."""
        return max(USUAL_BUDGET, _LEAST_PER_DIMENSION * dim)

    @property
    def is_usual(self) -> bool:
        return type(self) is EventProblem

    def score(self, normals: Array, is_blank: bool = False) -> Scored:
        """Evaluate columns of standard normals, or give zeros of the right shapes."""
        if is_blank:
            return self.blank(normals.shape[1])
        scored: Scored = self.evaluator.through(self.nominal, normals)
        return scored

    def blank(self, count: int) -> Scored:
        """Zeros in the shapes of so many scores."""
        points = np.zeros((self.nominal.layout.size, count), self.nominal.point_dtype)
        parts = self.evaluator.components
        components = None if parts is None else np.zeros((parts.size, count))
        return Scored(*jax.device_put((points, np.zeros(count), components)))

    def fit(self, loop: Loop, least: float = _LEAST_WANTED) -> EventSets:
        if self.rtol is None or not loop.may_grow:
            return Route(self, loop).automatic()
        wanted = max(max(self.rtol, 1e-9) ** -2, least)
        planned = max(USUAL_BUDGET, _PER_DIMENSION * self.nominal.dim, int(4 * wanted))
        sets = Route(self.replace(budget=min(planned, self.budget)), loop, wanted).automatic()
        left = max(self.budget - int(sets.fitted.num_evaluations), sets.count * sets.size)
        if not isinstance(sets, SubsetSets):
            sets.size = set_size_for(4 * wanted, sets.size)
        sets.count, sets.is_frugal = left // sets.size, True
        return sets

    def has_other_way(self, attempt: Attempt) -> bool:
        """Without a budget, a run whose draws were too poor to be trusted is made again."""
        if not attempt.loop.may_grow or len(attempt.earlier) + 1 >= _MOST_ATTEMPTS:
            return False
        if self.cap == self.budget or self.cap < 1.5 * attempt.spent:
            return False
        result, share = attempt.result, _effective_share(attempt)
        if not share > 0:
            return False
        is_first = attempt.final.gains_by_refitting and not attempt.earlier
        if is_first and share < _ROUGH_SHARE and self.rtol is None:
            return True
        tail = jax.device_get(result._record.allowed_tails)
        return bool((share < _POOR_SHARE or tail.is_beyond_allowance) and not result.reliable)

    def refit(self, earlier: Attempt) -> EventSets:
        if self.budget >= min(earlier.planned, 2 * earlier.spent):
            return self.fit(earlier.loop, earlier.spent)
        further, result = further_budget(self.nominal.dim), earlier.result
        if isinstance(earlier.final, SubsetSets) and result._clues.is_uncovered(result.log_z):
            route = Route(self.replace(budget=min(further, self.cap)), earlier.loop)
            route.may_use_subsets = False
            return route.automatic()
        is_first = not earlier.earlier and 3 * earlier.spent < further
        if is_first and _effective_share(earlier) > _PROMISING_SHARE:
            budget = min(further - earlier.spent, self.cap)
            return self.replace(budget=budget, cap=budget).fit(earlier.loop, earlier.spent)
        budget = further - earlier.spent if 1.5 * earlier.spent < further else further
        budget = self.cap if earlier.earlier else min(budget, self.cap)
        assert isinstance(earlier.final, EventSets)
        return Route(self.replace(budget=budget), earlier.loop).subset(earlier.final.fitted.learnt)

    def excess(self, result: RareEvent) -> float:
        return math.inf if self.rtol is None else (float(result.cv) / self.rtol) ** 2


class SubsetProblem(EventProblem):
    """Subset simulation alone."""

    least_budget: ClassVar[int] = LEAST_BUDGET

    @staticmethod
    def usual_budget(dim: int) -> int:
        return further_budget(dim)

    def fit(self, loop: Loop, least: float = 0) -> EventSets:
        sets = Route(self, loop).subset()
        if self.rtol is not None and loop.may_grow:
            sets.count = max(
                (self.budget - int(sets.fitted.num_evaluations)) // sets.size, sets.count
            )
        return sets


def _effective_share(attempt: Attempt) -> float:
    return float(attempt.result.ess) / (int(attempt.state.done) * attempt.final.size)
