"""Which route ``sample`` takes: a mixture while that is enough, and otherwise annealing."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._device import refuse_oversized
from ais_jax._pytree import static
from ais_jax.functions.evaluator import Memory
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.posterior.annealed.chains import MOST_MODES
from ais_jax.solvers.posterior.annealed.final_sets import AnnealedSets
from ais_jax.solvers.posterior.annealed.route import anneal, explored, least_budget
from ais_jax.solvers.posterior.checks import improper
from ais_jax.solvers.posterior.final_sets import PosteriorSets
from ais_jax.solvers.posterior.mixture import LEAST_WANTED, MixtureProblem, Search
from ais_jax.solvers.posterior.modes import summits_are_typical
from ais_jax.solvers.posterior.search import Modes, measure
from ais_jax.solvers.solve import FinalSets, random_of, require_budget

# Up to the first dimension the mixture comes first. Beyond the second, nothing is climbed.
_FEW_DIMENSIONS, _MOST_CLIMBED = 32, 300
# A mixture cannot learn from Laplace approximations whose log-weights spread more than this.
_MOST_SPREAD = 3.0
# The signs of a neck: few climbs converge, to few summits, where those weights spread this much.
_MOST_CONVERGED, _FEW_SUMMITS, _SPREAD_IN_NECK = 0.55, 5, 1.2
# A mixture is not kept if a smaller share of its draws is effective.
_LEAST_SHARE = 0.03
# By itself it turns to annealing only if this many times the least budget is left.
_ROOM = 2.5
# The most windows of explorers that have no summits to start from.
_FIRST_LOOK = 6
# Paths teach the next attempt's map if they have so many effective draws.
_MOST_ATTEMPTS, _FEWEST_TO_TEACH = 3, 300


class PosteriorProblem(MixtureProblem):
    """The checked arguments of ``sample``.

    Attributes:
        draws: The user's draws of the posterior, as columns.
    """

    method: str = static()
    draws: Array | None

    @property
    def _dim(self) -> int:
        return len(self.origin.points)

    @property
    def is_usual(self) -> bool:
        return self.method != "annealed" and self._dim <= _FEW_DIMENSIONS

    def fit(self, loop: Loop) -> FinalSets[Any]:
        is_large = _FEW_DIMENSIONS < self._dim <= _MOST_CLIMBED and self.space.periods is None
        if is_large and self.budget < self.cap and self._may_anneal(loop, 0):
            return self._explore_first(loop)
        if self.method != "annealed":
            return super().fit(loop)
        if not loop.may_grow:
            raise ValueError(
                'draws and method="annealed" choose their work as they go, so they cannot be used '
                "inside jit, vmap, grad, replicate or study. Call sample in a Python loop, or use "
                "the method ais_jax.annealed."
            )
        require_budget(self.cap, least_budget(self._dim))
        return self._search_and_learn(loop, Memory(), None)

    def _explore_first(self, loop: Loop) -> FinalSets[Any]:
        """Chains show sooner than climbs that a large model is a hierarchy."""
        nothing = np.zeros((0, self._dim))
        chains, explorers = explored(self, loop, self.space, nothing, 0, _FIRST_LOOK)
        with np.errstate(all="ignore"):
            if explorers.has_one_uneven_hill():
                return anneal(self, chains, explorers)
            leads: Any = explorers.in_other_modes()[:, :MOST_MODES].astype(chains.walk.dtype)
        points = jnp.hstack([self.origin.points, self.space.locate(leads)[0]])
        informed = self.replace(origin=self.origin.replace(points=points))
        # The search counts only its own evaluations, less those that it has saved.
        memory = Memory(saved=-chains.spent)
        return informed._search_and_learn(loop, memory, self._wanted(loop, LEAST_WANTED))

    def refit(self, earlier: Attempt) -> FinalSets[Any]:
        if isinstance(final := earlier.final, AnnealedSets):
            # The weighted paths have reached further than the chains, so they teach the next map.
            is_usable = earlier.result.ess > _FEWEST_TO_TEACH
            taught = self.replace(draws=final.resampled(earlier.state)) if is_usable else self
            return anneal(
                taught, *explored(self, earlier.loop, final.model.space, final.centres.T, 0)
            )
        assert isinstance(final, PosteriorSets)
        if not earlier.result.reliable and self._could_anneal(earlier.loop, final.fitted.modes, 0):
            return self._annealed(earlier.loop, final.fitted.modes, 0)
        return super().refit(earlier)

    def has_other_way(self, attempt: Attempt) -> bool:
        if not attempt.loop.may_grow:
            return False
        spent = attempt.spent + attempt.reserved
        if isinstance(final := attempt.final, PosteriorSets):
            has_room = self._could_anneal(attempt.loop, final.fitted.modes, spent)
        else:
            has_room = self.cap > 2 * spent and len(attempt.earlier) + 1 < _MOST_ATTEMPTS
        return has_room and attempt.result._is_misfit

    def _may_anneal(self, loop: Loop, spent: int) -> bool:
        is_free = self.method == "auto" and self.uses_gradient and loop.may_grow
        return is_free and self.cap - spent >= _ROOM * least_budget(self._dim)

    def _could_anneal(self, loop: Loop, modes: Modes, spent: int) -> bool:
        """Annealing does not mend a search that is incomplete, and holds only a few modes."""
        if not self._may_anneal(loop, spent) or jax.device_get(modes.census).was_still_finding:
            return False
        return not modes.crowding.raised and len(_summits(modes)) <= MOST_MODES

    def _annealed(self, loop: Loop, modes: Modes, spent: int) -> AnnealedSets:
        space = self.space.windowed(modes.points, modes.roots, modes.shares)
        return anneal(self, *explored(self, loop, space, _summits(modes), spent))

    def _search_and_learn(self, loop: Loop, memory: Memory, wanted: float | None) -> FinalSets[Any]:
        is_chosen = self.method == "annealed"
        if not (is_chosen or self._may_anneal(loop, 0)):
            return super()._search_and_learn(loop, memory, wanted)
        if self._dim > _MOST_CLIMBED and self.space.periods is None:
            return anneal(self, *explored(self, loop, self.space, np.zeros((0, self._dim)), 0))
        search, first = self._first_wave(loop, memory, wanted)
        # In a funnel the climbs all run down one neck, and few of them converge.
        are_lost = np.asarray(first.climbs.converged).mean() < _MOST_CONVERGED
        are_lost &= int(first.found.survey.count) <= _FEW_SUMMITS
        if are_lost or self._dim > _FEW_DIMENSIONS:
            modes = measure(first.found, search.model, search.budget, search.loop)
            spread, spent = _spread(search, modes), int(modes.num_evaluations) + search.budget.width
            is_hopeless = are_lost and _SPREAD_IN_NECK < spread < np.inf
            is_hopeless |= self._dim > _FEW_DIMENSIONS and spread > _MOST_SPREAD
            if is_hopeless and (is_chosen or self._may_anneal(loop, spent)):
                return self._annealed(loop, modes, spent - memory.saved)
            first = first._replace(found=first.found._replace(spent=np.int32(spent)))
        if not is_chosen:
            return self._go_on(loop, memory, wanted, search, first)
        modes = self._all_modes(loop, search, first)[0]
        final = self._annealed(loop, modes, int(modes.num_evaluations) - memory.saved)
        final.census = modes.census if modes.census.was_still_finding else final.census
        return final

    def _learn(self, loop: Loop, *plan: Any) -> FinalSets[Any]:
        refuse_oversized(
            float(self.budget) * (self._dim + 2),
            self.origin.points.dtype.itemsize,
            "Lower the budget.",
        )
        final = super()._learn(loop, *plan)
        assert isinstance(final, PosteriorSets)
        if not self._may_anneal(loop, 0):
            return final
        _, modes, rounds, far_values = final.fitted
        assert far_values is not None
        spent = int(modes.num_evaluations) + int(rounds.round) * rounds.width + len(far_values)
        # Around a summit that is far from the mass, as in a funnel, even weights can deceive.
        is_enough = rounds.effective_share() > _LEAST_SHARE and summits_are_typical(modes, rounds)
        if is_enough or not self._could_anneal(loop, modes, spent := spent - final.unspent):
            return final
        is_improper = improper(final.fitted.space, rounds, far_values).raised
        return final if is_improper else self._annealed(loop, modes, spent)


def _summits(modes: Modes) -> np.ndarray:
    return np.asarray(np.asarray(modes.points)[np.asarray(modes.shares) > 0])


def _spread(search: Search, modes: Modes) -> float:
    """The standard deviation of the log-weights of the heaviest Laplace approximation, robustly."""
    best = int(np.asarray(modes.shares).argmax())
    point, root = np.asarray(modes.points)[best], np.asarray(modes.roots)[best]
    normals = random_of(search.key).normal(size=(len(point), search.budget.width))
    columns: Any = (point[:, None] + root @ normals).astype(point.dtype)
    model = dataclasses.replace(search.model, raises_on_nan=False)
    values = np.asarray(search.loop.once(lambda: model.values(columns), len(columns.T)))
    log_weights = np.nan_to_num(values + (normals**2).sum(axis=0) / 2, nan=-1e30, neginf=-1e30)
    low, high = np.quantile(log_weights, [0.16, 0.84])
    return float(high - low) / 2 if low > -1e30 else np.inf
