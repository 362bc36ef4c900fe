"""Drawing a solver's final sets, and going on when a later call asks for more.

A checkpoint keeps the budget and the tolerance of every call that was made with it. A call replays
them in turn, which evaluates nothing, and so arrives where the last one ended. It then draws more
sets from the same proposal, or makes a new attempt if a better fit is worth more than the old sets.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.evaluator import Boxed
from ais_jax.functions.journal import most_spot_checks
from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.loop import Loop

if TYPE_CHECKING:
    from ais_jax.solvers.solve import FinalSets, Problem

# A reliable attempt is given up for a better fit if its sets would need this many times its cost,
_WORTH_REFITTING = 8
# or as much again if it was frugal, or if less than this share of their draws is effective.
_POOR_SHARE = 0.1
_SIGMAS = 5.0
_KEY = 2**21


def answer(requests: "list[Problem]", loop: Loop) -> Any:
    """The result of the last of these calls, which differ in their budgets and tolerances."""
    attempt = None
    for problem in requests:
        is_past = problem is not requests[-1]
        attempt = Attempt.first(problem, loop) if attempt is None else attempt.continued(problem)
        attempt.draw(is_past)
        while attempt.was_too_frugal() or (attempt.is_finished and problem.has_other_way(attempt)):
            attempt = attempt.refitted(problem)
            attempt.draw(is_past)
    assert attempt is not None
    return attempt.result


@dataclasses.dataclass
class Attempt:
    """One fit, and the final sets that have been drawn from it.

    Attributes:
        problem: The latest call.
        planned: The budget for which the fit was made.
        earlier: The results of the attempts that were given up.
        reserved: The part of the budget that later calls have taken to recognise a black box.
        is_finished: Whether the sets ended by themselves, and not by an interruption.
    """

    problem: "Problem"
    loop: Loop
    final: "FinalSets[Any]"
    planned: int
    earlier: tuple[Any, ...] = ()
    reserved: int = 0
    state: Any = None
    result: Any = None
    is_finished: bool = False

    @classmethod
    def first(cls, problem: "Problem", loop: Loop) -> Self:
        """Search and fit."""
        return cls(problem, loop, problem.fit(loop), problem.budget)

    @property
    def spent(self) -> int:
        """The evaluations so far, with those of earlier attempts."""
        return int(self.result.num_evaluations)

    def draw(self, is_past: bool) -> None:
        """Draw the sets and conclude. A past call leaves any that it lacks to the next."""
        final, loop = self.final, self.loop
        done = 0 if self.state is None else int(self.state.done)
        steps = final.count - done
        if is_past:  # A result needs one step.
            steps = min(steps, max(loop.saved_steps, 1 - done))
        self.state = state = loop.repeat(
            "final sets",
            lambda state: final.step(state, loop),
            final.start() if self.state is None else self.state,
            steps,
            final.size,
            until=final.suffices if final.has_tolerance else None,
            result_at=final.stopped,
        )
        loop.check(state)
        done = int(state.done) if is_past or final.has_tolerance else final.count
        self.is_finished = done == final.count or (final.has_tolerance and final.suffices(state))
        if self.is_finished and (revised := final.revised(state)) is not None:
            self.final, self.state = revised, None
            return self.draw(is_past)
        result = final.conclude(state, done)
        if final.has_tolerance:
            result = noting(result, final.shortfall(state, result))
        self.result = loop.amend(result)
        return None

    def was_too_frugal(self) -> bool:
        """Whether a fit that was cut short for a tolerance has failed, with room for another."""
        final = self.final
        if not (final.is_frugal and self.is_finished and self._can_refit(self.problem)):
            return False
        return not self.result.reliable or (final.has_tolerance and not final.suffices(self.state))

    def continued(self, problem: "Problem") -> Self:
        """This attempt with room for more sets, or a new one."""
        boxes = [it for it in problem.evaluator.functions.values() if isinstance(it, Boxed)]
        self.reserved += sum(most_spot_checks(it.layout.size) for it in boxes)
        if self.is_finished and self._can_refit(problem) and self._should_refit(problem):
            return self.refitted(problem)
        final, done = self.final, int(self.state.done)
        by_budget = done + max(problem.budget - self.spent - self.reserved, 0) // final.size
        by_cap = done + max(problem.cap - self.spent, 0) // final.size
        count = min(max(final.count, by_budget), by_cap)
        # To the sets, the budget is what earlier attempts have left of it.
        own = _less(problem, int(self.earlier[-1].num_evaluations) if self.earlier else 0)
        self.problem, self.state = problem, final.go_on(own, self.state, count)
        return self

    def refitted(self, problem: "Problem") -> Self:
        """A new attempt, with what is left of the budget and a key of its own."""
        earlier = (*self.earlier, self.result)
        own = _less(problem, self.spent + self.reserved)
        own = own.replace(key=fold_in(problem.key, _KEY + len(earlier)))
        self.loop.amend = functools.partial(_after, problem, earlier)
        return type(self)(problem, self.loop, own.refit(self), own.budget, earlier, self.reserved)

    def _can_refit(self, problem: "Problem") -> bool:
        """Whether enough is left for a better fit than this one."""
        needed = max(min(self.planned, 2 * self.spent), problem.least_budget)
        return problem.budget - self.spent - self.reserved >= needed

    def _should_refit(self, problem: "Problem") -> bool:
        result, drawn = self.result, int(self.state.done) * self.final.size
        if problem.budget > self.problem.budget and not result.reliable:
            return True
        if not self.final.gains_by_refitting:
            return False
        wanted = np.fmin(drawn * (problem.excess(result) - 1), problem.budget - self.spent)
        is_poor = self.final.is_frugal or result.ess < _POOR_SHARE * drawn
        return bool(wanted >= (1 if is_poor else _WORTH_REFITTING) * self.spent)


def noting(result: Any, finding: Finding) -> Any:
    """A solver's result with one more finding."""
    return result.replace(_findings=[*result._findings, finding])


def _less(problem: "Problem", spent: int) -> "Problem":
    return problem.replace(budget=problem.budget - spent, cap=problem.cap - spent)


def _after(problem: "Problem", earlier: tuple[Any, ...], result: Any) -> Any:
    """With the evaluations of earlier attempts, none of whose mass it may have lost."""

    def exceeds(old: Estimate, new: Estimate) -> bool:
        with np.errstate(invalid="ignore"):
            gaps = np.asarray(old.value) - np.asarray(new.value)
            return bool(np.any(gaps > _SIGMAS * np.hypot(old.stderr, new.stderr)))

    lost = Finding(
        any(exceeds(problem.mass(it), problem.mass(result)) for it in earlier),
        "The run began again with a new fit, and found clearly less than it had before, so some "
        "mass has been lost. Raise the budget.",
    )
    spent = result.num_evaluations + earlier[-1].num_evaluations
    return noting(result.replace(num_evaluations=spent), lost)
