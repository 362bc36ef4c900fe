"""The search and the learning that lead to a mixture, for any function of standard normals."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ais_jax.functions.system import System
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.rare_event.budget import STEPS, EventBudget
from ais_jax.solvers.rare_event.components import Balance
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.search import Search, scatter
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.solve import phase_keys


class Phases:
    """The phases before the final sample.

    ``score(normals, True)`` need give only the right shapes. If only so many effective draws
    are ``wanted``, learning ends once it has converged.

    Attributes:
        balance: The scale of a system's components, which the first scouts set.
    """

    def __init__(
        self,
        key: Array,
        score: Callable[..., Scored],
        loop: Loop,
        wanted: float | None = None,
        system: System | None = None,
    ) -> None:
        self.score, self.loop, self.wanted, self.system = score, loop, wanted, system
        self.scout_key, self.search_key, self.learning_key = phase_keys(key, 3)
        self.balance: Balance | None = None

    def scout(self, dim: int, dtype: Any, count: int, *, is_saved: bool) -> tuple[Array, Scored]:
        """So many scouts at each scale. A saved search holds all that they saw."""
        normals = scatter(self.scout_key, dim, count, dtype)
        is_blank = is_saved and self.system is None
        scored = self.loop.once(lambda: self.score(normals, is_blank), normals.shape[1])
        if self.system is not None and self.balance is None and scored.components is not None:
            self.balance = Balance.of(self.system, scored.components)
        return normals, self._guide(scored)

    def search(
        self, threshold: Array, dim: int, dtype: Any, plan: EventBudget, waves: int | None = None
    ) -> Search:
        """Send out the scouts, and then the climbers: all, or the first waves."""
        scouted = self.scout(dim, dtype, plan.scouts, is_saved=self.loop.saved_steps > 0)
        search = Search.start(self.search_key, threshold, *scouted, plan)
        return self.climb(search, (waves or plan.waves) * STEPS)

    def search_on(self, search: Search, plan: EventBudget) -> tuple[Search, EventBudget]:
        """Go on with the further scouts and climbers of a wider plan, which is then cut to size."""
        self.scout_key, self.learning_key = phase_keys(self.learning_key, 3)[1:]
        scouted, form = None, (len(search.normals), search.normals.dtype)
        if count := plan.scouts - search.plan.scouts:
            scouted = self.scout(*form, count, is_saved=self.loop.saved_steps > 0)
        search = self.climb(search.widened(scouted, plan), plan.waves * STEPS - int(search.step))
        return search, plan.for_centres(int(search.centres.count))

    def climb(self, search: Search, steps: int) -> Search:
        """Move the climbers, until they find nothing new."""
        return self.loop.repeat(
            "climb",
            lambda search: search.tell(self._guide(self.score(search.normals))),
            search,
            steps,
            search.normals.shape[1],
            until=lambda search: search.is_done,
        )

    def learn(
        self, search: Search, plan: EventBudget, earlier: RegionFit | None = None, spared: int = 0
    ) -> RegionFit:
        """Fit a mixture to what the search has found, with so many evaluations less."""
        return self.loop.repeat(
            "learn",
            lambda learning: learning.tell(self._guide(self.score(learning.normals)), spared),
            RegionFit.start(self.learning_key, search, plan, earlier),
            plan.rounds,
            plan.width,
            until=self._has_learnt,
        )

    def _has_learnt(self, fit: RegionFit) -> Any:
        return fit.is_done if self.wanted is None else fit.is_done or fit.has_converged(self.wanted)

    def _guide(self, scored: Scored) -> Scored:
        return scored if self.balance is None else self.balance.guide(scored)
