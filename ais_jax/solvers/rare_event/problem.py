"""What ``probability`` does before its final sets."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._pytree import Partition, static
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.rare_event.budget import STEPS, EventBudget
from ais_jax.solvers.rare_event.final_sets import EventSets
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.search import Search, scatter
from ais_jax.solvers.rare_event.space import Nominal, Scored
from ais_jax.solvers.solve import Problem, phase_keys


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

    def fit(self, loop: Loop) -> EventSets:
        dim, dtype = self.nominal.dim, self.nominal.dtype
        plan, (first_key, final_key) = EventBudget.of(self.budget, dim), phase_keys(self.key, 2)
        found = find_proposal(first_key, self.score, self.threshold, dim, dtype, plan, loop)
        return EventSets(self, final_key, *found, plan.sets, plan.set_size)


def find_proposal(
    key: Array,
    score: Callable[..., Scored],
    threshold: Array,
    dim: int,
    dtype: Any,
    plan: EventBudget,
    loop: Loop,
) -> tuple[Search, RegionFit]:
    """Everything before the final sample, for any function of standard normal columns.

    ``score(normals, True)`` need give only the right shapes.
    """
    scout_key, search_key, learning_key = phase_keys(key, 3)
    normals = scatter(scout_key, dim, plan.scouts, dtype)
    # A saved search holds all that the scouts saw, so they need not be paid for again.
    scored = loop.once(lambda: score(normals, loop.resumes_next), normals.shape[1])
    search = loop.repeat(
        "climb",
        lambda search: search.tell(score(search.normals)),
        Search.start(search_key, threshold, normals, scored, plan),
        plan.waves * STEPS,
        plan.abreast * plan.probes,
        until=lambda search: search.is_done,
    )
    learning = loop.repeat(
        "learn",
        lambda learning: learning.tell(score(learning.normals)),
        RegionFit.start(learning_key, search),
        plan.rounds,
        plan.width,
        until=lambda learning: learning.is_done,
    )
    return search, learning
