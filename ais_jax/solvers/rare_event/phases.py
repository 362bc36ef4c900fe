"""The phases of ``probability``, in order: scout, climb, learn, draw the final sample."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from ais_jax.estimation.verdict import Finding
from ais_jax.runtime.loop import Loop, phase_keys
from ais_jax.solvers.rare_event.allocation import STEPS, Allocation
from ais_jax.solvers.rare_event.climbing import Search
from ais_jax.solvers.rare_event.concluding import conclude
from ais_jax.solvers.rare_event.learning import Learning
from ais_jax.solvers.rare_event.rare_event import RareEvent
from ais_jax.solvers.rare_event.score import Score, Scored
from ais_jax.solvers.rare_event.scouting import scatter
from ais_jax.solvers.rare_event.sets import Sets, draw_set
from ais_jax.solvers.stopping import short_of_tolerance, stopped_early


def find_proposal(
    key: Array,
    score: Callable[[Array], Scored],
    threshold: Array,
    dim: int,
    dtype: Any,
    plan: Allocation,
    loop: Loop,
) -> tuple[Search, Learning]:
    """Everything before the final sample, for any function of standard normal columns."""
    scout_key, search_key, learning_key = phase_keys(key, 3)
    normals = scatter(scout_key, dim, plan.scouts, dtype)
    scored = loop.once(lambda: score(normals), normals.shape[1])
    search = loop.repeat(
        lambda search: search.tell(score(search.normals)),
        Search.start(search_key, threshold, normals, scored, plan),
        plan.waves * STEPS,
        plan.abreast * plan.probes,
        until=lambda search: search.is_done,
    )
    learning = loop.repeat(
        lambda learning: learning.tell(score(learning.normals)),
        Learning.start(learning_key, search),
        plan.rounds,
        plan.width,
        until=lambda learning: learning.is_done,
    )
    return search, learning


@dataclasses.dataclass
class Job:
    """One call of ``probability``. It remembers its phases, for the sake of an interrupted call."""

    key: Array
    score: Score
    threshold: Array
    budget: int
    rtol: float | None
    on_nan: str
    found: tuple[Search, Learning] | None = None
    is_resampled: ClassVar[bool] = False

    def run(self, loop: Loop) -> RareEvent:
        """Every phase."""
        dim, dtype = self.score.nominal.dim, self.score.nominal.dtype
        plan, (first_key, final_key) = Allocation.of(self.budget, dim), phase_keys(self.key, 2)
        self.found = find_proposal(first_key, self.score, self.threshold, dim, dtype, plan, loop)
        proposal = self.found[1].proposal

        def draw(sets: Sets) -> Sets:
            normals, log_weights = draw_set(final_key, sets.done, proposal, plan.set_size)
            scored = self.score(normals)
            return loop.in_place(lambda: sets.with_set(normals, log_weights, scored))

        return self._sample(draw, Sets.blank(plan.sets, plan.set_size, self.score), loop)

    def _sample(self, draw: Callable[[Sets], Sets], sets: Sets, loop: Loop) -> RareEvent:
        count, size = sets.log_weights.shape
        if (rtol := self.rtol) is None:
            return self._conclude(loop.repeat(draw, sets, count, size), [])
        sets = loop.repeat(draw, sets, count, size, until=lambda it: it.reach(rtol, self.threshold))
        result = self._conclude(sets.so_far(), [])
        note = short_of_tolerance(result.cv > rtol, "rtol", ran_out=int(sets.done) == count)
        return result.replace(_findings=[*result._findings, note])

    def so_far(self, latest: Any, cause: str) -> RareEvent | None:
        """The result of a call that was stopped, if it had reached the final sample."""
        if not isinstance(latest, Sets):
            return None
        note = stopped_early(cause, int(latest.done))
        return self._conclude(latest.so_far(), [note])

    def _conclude(self, sets: Sets, findings: list[Finding]) -> RareEvent:
        assert self.found is not None
        search, learning = self.found
        earlier = search, learning.faults, learning.num_evaluations
        options = self.on_nan, self.is_resampled
        event = conclude(sets, learning.proposal, *earlier, findings, *options)
        return event.replace(_args=self.score.data)
