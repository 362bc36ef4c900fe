"""The usual route of ``sample``: search for the modes, and learn a mixture from them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Partition, held_fixed, static
from ais_jax.functions.evaluator import Memory
from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.final_sets import set_size_for
from ais_jax.solvers.posterior.budget import SampleBudget, least_budget
from ais_jax.solvers.posterior.checks import far_probes
from ais_jax.solvers.posterior.final_sets import Fitted, PosteriorSets, weigh
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.posterior.search import FirstWave, Modes, first_wave, measure
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.posterior.starts import Starts
from ais_jax.solvers.posterior.waves import Waves
from ais_jax.solvers.solve import FinalSets, Problem, phase_keys

# However loose the tolerance, the verdict needs about so many effective draws.
LEAST_WANTED = 600
# A fit from fewer draws may lack a thin, curved tail. Sobol sets would all agree without it, and
# their small error bar would not cover it.
_BRIEF = 8192
# If so many of its sets miss the tolerance, a larger fit follows, given this multiple of its cost.
_MOST_BRIEF_SETS, _ROOM_TO_REFIT = 64, 5
# A later attempt searches again if it is this many times as large, from up to so many old summits.
_WORTH_SEARCHING, _MOST_RECALLED = 4, 24


class Search(NamedTuple):
    """The arguments of a wave of climbs."""

    key: Array
    model: Model
    given: Array
    prior: Any
    budget: SampleBudget
    loop: Loop


class MixtureProblem(Problem):
    """Find the modes, and learn a mixture that begins at them."""

    space: Space
    origin: Starts
    args: Partition
    uses_gradient: bool = static()
    stderr: float | None = static()
    ess: float | None = static()

    def fit(self, loop: Loop) -> FinalSets[Any]:
        return self._search_and_learn(loop, Memory(), self._wanted(loop, LEAST_WANTED))

    def refit(self, earlier: Attempt) -> FinalSets[Any]:
        """Learn on from the earlier fit, unless it is the search that should be done better."""
        assert isinstance(earlier.final, PosteriorSets)
        loop, (_, modes, rounds, _) = earlier.loop, earlier.final.fitted
        memory, wanted = Memory(earlier.final.memory.known), self._wanted(loop, earlier.spent / 2)
        is_larger = min(self.budget, wanted or math.inf) >= _WORTH_SEARCHING * earlier.spent
        if is_larger or modes.census.was_still_finding or modes.crowding.raised:
            return self._starting_at(earlier.result)._search_and_learn(loop, memory, wanted)
        modes = modes._replace(num_evaluations=jnp.zeros_like(modes.num_evaluations))
        shares = dataclasses.replace(self._shares(), slots=len(modes.points)).without_search()
        return self._learn(loop, memory, wanted, modes, shares, rounds.further)

    def excess(self, result: Posterior) -> float:
        if self.stderr is None and self.ess is None:
            return math.inf
        flatten = self.origin.layout.flatten
        errors = flatten(result.mean.stderr) / flatten(result.std.value)
        worst = jnp.max(errors, where=jnp.isfinite(errors), initial=result.log_z.stderr)
        by_error = (float(worst) / (self.stderr or math.inf)) ** 2
        return max(by_error, (self.ess or 0) / max(float(result.ess), 1))

    def _wanted(self, loop: Loop, least: float) -> float | None:
        """About the effective draws that the tolerance takes, if the fit can be sized for that."""
        if not loop.may_grow or (self.stderr is None and self.ess is None):
            return None
        return max(max(self.stderr or 1, 1e-9) ** -2, self.ess or 0, least)

    def _shares(self) -> SampleBudget:
        dim, num_given = self.origin.points.shape
        return SampleBudget.of(self.budget, self.cap, dim, num_given, self.uses_gradient)

    def _starting_at(self, result: Posterior) -> Self:
        """With the summits of a result as further starts, as far as the budget allows."""
        (dim, given), origin = self.origin.points.shape, self.origin
        peaks = [origin.layout.flatten(it.peak)[:, None] for it in result.modes[:_MOST_RECALLED]]
        while peaks and 2 * least_budget(dim, given + len(peaks), self.uses_gradient) > self.budget:
            peaks.pop()
        points = jnp.hstack([origin.points, *peaks], dtype=origin.points.dtype)
        return self.replace(origin=origin.replace(points=points))

    def _model(self, space: Space, shares: SampleBudget) -> Model:
        slope_width = shares.starts if self.uses_gradient else None
        return Model(self.evaluator, space, shares.width, slope_width)

    def _probing(self, model: Model, memory: Memory) -> Model:
        """The model for points that are chosen, and not drawn."""
        raises = self.on_nan == "raise"
        return dataclasses.replace(model.held_fixed(), memory=memory, raises_on_nan=raises)

    def _search_and_learn(self, loop: Loop, memory: Memory, wanted: float | None) -> FinalSets[Any]:
        return self._go_on(loop, memory, wanted, *self._first_wave(loop, memory, wanted))

    def _first_wave(
        self, loop: Loop, memory: Memory, wanted: float | None
    ) -> tuple[Search, FirstWave]:
        shares = plan = self._shares()
        if wanted and self.evaluator.is_black_box:
            plan = shares.frugal_search(wanted, self.origin.points.shape[1])
        # A resumed call replays a black box's search, so that it remembers as much.
        search_loop = loop.unsaved() if self.evaluator.is_black_box else loop
        model = self._probing(self._model(self.space, shares), memory)
        given, prior = held_fixed((self.origin.points, self.origin.prior))
        search = Search(phase_keys(self.key, 3)[0], model, given, prior, plan, search_loop)
        return search, first_wave(*search)

    def _all_modes(
        self, loop: Loop, search: Search, first: FirstWave
    ) -> tuple[Modes, SampleBudget]:
        """The modes once the search has gone on, and the plan for what is left."""
        found, shares = first.found, self._shares()
        if loop.may_grow:
            with np.errstate(all="ignore"):  # Far from the mass, a density may be anything.
                found = Waves(*search).go_on(first)
            shares = shares.after(int(found.spent), len(found.is_mode))
        return measure(found, search.model, shares, search.loop), shares

    def _go_on(
        self, loop: Loop, memory: Memory, wanted: float | None, search: Search, first: FirstWave
    ) -> FinalSets[Any]:
        modes, shares = self._all_modes(loop, search, first)

        def start(key: Array, rounds: int, width: int) -> Rounds:
            return Rounds.start(key, modes, rounds, width)

        return self._learn(loop, memory, wanted, modes, shares, start)

    def _learn(
        self,
        loop: Loop,
        memory: Memory,
        wanted: float | None,
        modes: Modes,
        shares: SampleBudget,
        start: Callable[[Array, int, int], Rounds],
    ) -> FinalSets[Any]:
        """``start`` takes a key, the most rounds and their width."""
        _, learning_key, final_key = phase_keys(self.key, 3)
        space = self.space.windowed(modes.points, modes.roots, modes.shares)
        # Only the final sample is differentiated, and its draws are held fixed.
        fixed = (model := self._model(space, shares)).held_fixed()
        far_values: Array | None = None  # Until those probes have been made.
        narrow = 0  # The evaluations of any narrower rounds before the last ones.

        def sets(rounds: Rounds, unspent: int = 0, **sizes: Any) -> PosteriorSets:
            fitted = Fitted(space, modes, rounds, far_values)
            parts = final_key, model, fitted, self.args, self.origin.layout, self.on_nan, memory
            return PosteriorSets(*parts, unspent=unspent + memory.saved - narrow, **sizes)

        def from_last_round(rounds: Rounds, cause: str) -> Any:
            last = sets(rounds, rounds.width, count=1, size=rounds.width, noise="independent")
            # Learning keeps no extras.
            (state := last.start()).draws.pop("aux", None)
            return last.stopped(state.add(weigh, space, rounds.proposal, *rounds.latest), cause)

        def step(rounds: Rounds) -> Rounds:
            points, log_proposal = rounds.ask()
            return rounds.tell(fixed.space, points, log_proposal, fixed.values(points))

        def has_converged(rounds: Rounds) -> bool:
            return wanted is not None and rounds.has_converged(wanted)

        def learn(rounds: Rounds) -> Rounds:
            limits = len(rounds.history), rounds.width, has_converged if wanted else None
            return loop.repeat("learn", step, rounds, *limits, result_at=from_last_round)

        first, *wider = shares.frugal_rounds(wanted) if wanted else [(shares.rounds, shares.width)]
        rounds = learn(start(learning_key, *first))
        if wider and not has_converged(rounds):
            narrow = math.prod(first)
            rounds = learn(rounds.further(fold_in(learning_key, first[0]), *wider[0]))
        far_values = self._probing(model, memory).values(far_probes(rounds.proposal, rounds.latest))
        tolerance: dict[str, Any] = {"stderr": self.stderr, "ess": self.ess}
        if not wanted:
            return sets(rounds, count=shares.sets, size=shares.set_size, **tolerance)
        learnt = narrow + int(rounds.round) * rounds.width
        spent = int(modes.num_evaluations) + learnt + len(far_values) - memory.saved
        size = set_size_for(wanted / rounds.effective_share(), shares.set_size)
        count = max(self.budget - spent, shares.sets * shares.set_size) // size
        is_brief = learnt < _BRIEF and has_converged(rounds)
        if is_brief and self.budget > _ROOM_TO_REFIT * (spent + _MOST_BRIEF_SETS * size):
            count = _MOST_BRIEF_SETS
        rounds, noise = (
            (rounds.with_heavy_tails(), "independent") if is_brief else (rounds, "sobol")
        )
        return sets(rounds, count=count, size=size, noise=noise, is_frugal=True, **tolerance)
