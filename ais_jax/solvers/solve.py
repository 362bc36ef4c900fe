"""The skeleton of every solver: fit a proposal, freeze it, draw the final sets, and conclude.

The draws that find and fit the proposal enter no estimate, so the final sets are independent and
their spread is an honest error bar. A solver supplies a :class:`Problem` and its
:class:`FinalSets`. Transformations, checkpoints and partial results are here, and ``attempts.py``
draws the sets.
"""

import abc
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax._inputs import as_count, as_number, as_positive
from ais_jax._pytree import Pytree, is_traced, is_tracing, static
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.evaluator import Evaluator
from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.checkpoint import open_checkpoint, refuse_while_tracing
from ais_jax.runtime.loop import Loop, is_one_of_many
from ais_jax.runtime.rehearsal import rehearse
from ais_jax.solvers.attempts import Attempt, answer, noting

S = TypeVar("S")

# The spread of fewer sets is no error bar.
_LEAST_SETS = 4


class Problem(Pytree):
    """A solver's checked arguments. Each tolerance is a static field under the user's name for it.

    Attributes:
        budget: What a plain problem is given.
        cap: The most that one whose search goes on may spend. A given budget is its own cap.
        least_budget: With less than this left, a call that goes on makes no new fit.
    """

    key: Array
    evaluator: Evaluator
    budget: int = static()
    cap: int = static()
    on_nan: str = static()
    least_budget: ClassVar[int] = 0

    @property
    def is_usual(self) -> bool:
        """Whether a call from Python is likely to take the route of its rehearsal."""
        return False

    def fit(self, loop: Loop) -> "FinalSets[Any]":
        """Search, and fit the proposal. Every evaluation is made through the loop."""
        raise NotImplementedError

    def refit(self, earlier: Attempt) -> "FinalSets[Any]":
        """Fit again, with more effort than an attempt that is given up."""
        raise NotImplementedError

    def has_other_way(self, attempt: Attempt) -> bool:
        """Whether a finished attempt has failed in a way that :meth:`refit` can mend at once."""
        return False

    def excess(self, result: Any) -> float:
        """How many times its final draws a result needs for the tolerance. Without one it is ∞."""
        raise NotImplementedError

    def mass(self, result: Any) -> Estimate:
        """The figure that is too low if a result has missed something."""
        log_z: Estimate = result.log_z
        return log_z


class FinalSets(abc.ABC, Generic[S]):
    """How to sample from a frozen proposal. The state ``S`` counts its steps in ``done``.

    Attributes:
        count: The most steps.
        size: The evaluations in each.
        has_tolerance: Whether the user has given one, so that the steps may end early.
        is_frugal: Whether the fit was cut short for that tolerance. If the result is then not
            reliable, or misses it, another attempt follows.
        gains_by_refitting: Whether a larger budget would give a better fit than a reliable one.
    """

    count: int
    size: int
    has_tolerance: bool
    is_frugal = False
    gains_by_refitting = True

    @abc.abstractmethod
    def start(self) -> S:
        """The state before any set."""

    @abc.abstractmethod
    def step(self, state: S, loop: Loop) -> S:
        """Draw a set, or a block of one, evaluate it, and record it."""

    @abc.abstractmethod
    def suffices(self, state: S) -> bool:
        """Whether the tolerance is met."""

    @abc.abstractmethod
    def conclude(self, state: S, done: int) -> Any:
        """The result after this many steps, with the solver's own findings."""

    @abc.abstractmethod
    def shortfall(self, state: S, result: Any) -> Finding:
        """Whether the result misses the tolerance."""

    @abc.abstractmethod
    def go_on(self, problem: Any, state: S, count: int) -> S:
        """Adopt a later call's tolerance, and up to this count. Returns the state with room."""

    def revised(self, state: S) -> "FinalSets[Any] | None":
        """Sets to draw instead, if these have shown that the fit missed something."""
        return None

    def num_sets(self, done: int) -> int:
        """How many independent sets this many steps have begun."""
        return done

    def stopped(self, state: Any, cause: str) -> Any:
        """The result of a call that was stopped at this state, if there can be one."""
        if (sets := self.num_sets(done := int(state.done))) < 1:
            return None
        note = Finding(
            True, f"The run was {cause} before it had finished.", fatal=sets < _LEAST_SETS
        )
        return noting(self.conclude(state, done), note)


def solve(
    problem: Problem, checkpoint: Any, arguments: dict[str, Any], tolerances: dict[str, Any]
) -> Any:
    """Run a solver. From Python neither Ctrl-C nor a black box's exception loses its work.

    Args:
        problem: What to solve.
        checkpoint: The path that the user gave, if any.
        arguments: What a checkpoint must match, beside the key and the function.
        tolerances: The user's tolerances by name, each of which may be ``None``.
    """
    has_tolerance = any(value is not None for value in tolerances.values())
    if is_tracing() or is_traced(problem):
        refuse_while_tracing(checkpoint)
        if problem.evaluator.is_black_box or problem.on_nan == "raise" or has_tolerance:
            raise ValueError(
                f'A BlackBox, {", ".join(tolerances)} and on_nan="raise" need a loop in Python, so '
                "they cannot be used inside jit, vmap or grad."
            )
        return _traced(problem)
    request = {"budget": problem.budget, "cap": problem.cap} | tolerances
    arguments = {"key": problem.key} | arguments
    saved = open_checkpoint(checkpoint, problem.evaluator.functions, arguments, request=request)
    requests = [problem] if saved is None else [problem.replace(**it) for it in saved.requests]
    loop = Loop(saved, problem.on_nan)
    try:
        with loop.running(problem.budget):
            if problem.is_usual and not (has_tolerance or problem.evaluator.is_black_box):
                rehearse(_read, problem, around=problem.evaluator)
            result = answer(requests, loop)
    except KeyboardInterrupt:
        if is_one_of_many() or (result := loop.partial_result("interrupted")) is None:
            raise
    loop.check(result)
    return result


@jax.jit
def _traced(problem: Problem) -> Any:
    return answer([problem], Loop())


def _read(problem: Problem) -> None:
    """A call, and what is always read of its result."""
    answer([problem], Loop())._rehearse()


def short_of_tolerance(
    missed: ArrayLike, names: str, advice: str = "", *, ran_out: bool = True
) -> Finding:
    """The note on a tolerance that the answer does not meet."""
    if ran_out:
        return Finding(
            missed,
            f"The budget ran out before the requested {names} was reached. "
            f"Raise the budget{advice}.",
            fatal=False,
        )
    return Finding(
        missed,
        f"The run stopped at {names}, but its final error bar is wider. Ask for less error.",
        fatal=False,
    )


def as_budgets(given: Any, usual: int, cap: int, evaluator: Evaluator) -> tuple[int, int]:
    """The budget and the cap of a :class:`Problem`. A black box's calls are too dear for a cap."""
    if given is not None:
        return (as_count(given, "budget"),) * 2
    return usual, usual if evaluator.is_black_box else cap


def as_tolerance(value: Any, name: str) -> Any:
    """A positive number or ``None``. One that is traced is left for :func:`solve` to refuse."""
    if value is None or is_traced(value):
        return value
    return float(as_number(value, name, kind=as_positive))


@compiled(static=1, once=True)
def phase_keys(key: Array, count: int) -> tuple[Array, ...]:
    """A key for each phase of a solver."""
    return tuple(fold_in(key, phase) for phase in range(count))


def random_of(key: Array) -> np.random.Generator:
    """NumPy's generator for this key, whose draws compile nothing."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def power_of_two(limit: float) -> int:
    """The largest that is not above the limit, and at least 1."""
    return 1 << max(int(limit), 1).bit_length() - 1


def require_budget(budget: int, least: int, advice: str = "") -> None:
    """Raise the error for a budget that is too small."""
    if budget < least:
        raise ValueError(
            f"budget must be at least {least} for this problem; got {budget}. {advice}".strip()
        )
