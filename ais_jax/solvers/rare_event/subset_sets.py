"""The final sets of subset simulation, each of which is an independent repeat."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import Jitted, compiled
from ais_jax._pytree import is_tracing
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import ess, log_sum
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.final_sets import LEAST_SETS_TO_STOP, Arrays, Sets
from ais_jax.solvers.rare_event.checks import Fitted
from ais_jax.solvers.rare_event.components import Balance
from ais_jax.solvers.rare_event.final_sets import EventSets, arrays_of
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.rare_event.subset import Splitting, SubsetBudget
from ais_jax.solvers.solve import phase_keys

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem

# The repeats must be worth this share of as many equal ones.
_LEAST_EVENNESS = 0.5


@dataclasses.dataclass
class SubsetSets(EventSets):
    """A set keeps some of its repeat's failing states, each with that repeat's estimate as weight.

    ``size`` is the most that a repeat spends.
    """

    pilot: Splitting
    plan: SubsetBudget
    balance: Balance | None
    is_resampled: ClassVar[bool] = True
    gains_by_refitting = False

    @classmethod
    def of(
        cls,
        problem: "EventProblem",
        key: Array,
        loop: Loop,
        fitted: Fitted,
        balance: Balance | None,
        total: int,
    ) -> Self:
        """Run the pilot. With the repeats it makes up to ``total`` evaluations."""
        plan, (pilot_key, final_key) = SubsetBudget.of(total), phase_keys(key, 2)
        blank = np.zeros((problem.nominal.dim, 1), problem.nominal.dtype)
        pilot = Splitting.pilot(pilot_key, problem.threshold, blank, problem.blank(1), plan)
        pilot = _climbed(problem, balance, pilot, plan.pilot_steps, loop)
        size = total // plan.repeats
        if not is_tracing():
            size = int(pilot.repeat(key, plan).length) * max(int(pilot.stage), 1) * plan.chains
            size = size if pilot.is_done else total // plan.repeats
        after = _after_pilot(fitted, pilot)
        return cls(problem, final_key, after, plan.repeats, size, None, pilot, plan, balance)

    @property
    def width(self) -> int:
        return self.plan.kept

    def shapes(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        return super().shapes() | {"log_nan": ((), self.problem.nominal.dtype), "spent": ((), "i4")}

    def step(self, state: Sets, loop: Loop) -> Sets:
        start = self.pilot.repeat(fold_in(self.key, state.done), self.plan)
        most = self.plan.total // self.plan.chains
        # The loop around it shows the progress of a whole repeat.
        run = _climbed(self.problem, self.balance, start, most, Loop(on_nan=loop.on_nan))
        return loop.in_place(lambda: _with_repeat(state, run, self.plan.kept))

    def suffices(self, state: Sets) -> bool:
        if (done := int(state.done)) < LEAST_SETS_TO_STOP:
            return False
        estimates = scipy.special.softmax(np.asarray(state.draws["log_weights"])[:done, 0])
        cv = np.std(estimates, ddof=1) * done**0.5
        return bool(cv * (1 + done**-0.5) <= (self.problem.rtol or 0))

    def conclude(self, state: Sets, done: int) -> RareEvent:
        result = super().conclude(state, done)
        changes = _as_repeats(
            result._without_data().replace(_findings=[]), state.resized(done).draws
        )
        return result.replace(**changes | {"_findings": [*result._findings, *changes["_findings"]]})


def _climbed(
    problem: "EventProblem", balance: Balance | None, run: Splitting, most: int, loop: Loop
) -> Splitting:
    """The run at its end. A checkpoint keeps no state of it, but keeps a black box's values."""
    if problem.evaluator.is_black_box:
        return _climb(problem, balance, run, most, loop.unsaved())
    # Only what the score needs goes in, so that a new budget compiles nothing by itself.
    bare = problem.replace(budget=0, cap=0, on_nan="warn", rtol=None, args=None)
    chains = run.states.points.size
    climb = Jitted(
        _climb, static=3, size=problem.evaluator.size(1) * chains, around=problem.evaluator
    )
    ended: Splitting = climb(bare, balance, run, most)
    if not is_tracing():
        loop.progress(int(ended.steps) * len(run.states.ranks))
        loop.check(ended.faults)
    return ended


def _climb(
    problem: "EventProblem",
    balance: Balance | None,
    run: Splitting,
    most: int,
    loop: Loop | None = None,
) -> Splitting:
    def score(normals: Array) -> tuple[Scored, Array]:
        scored = problem.score(normals)
        return scored, (scored if balance is None else balance.guide(scored)).ranked

    return (loop or Loop()).repeat(
        "subset", lambda it: it.step(score), run, most, len(run.states.ranks), lambda it: it.is_done
    )


@compiled(once=True)
def _after_pilot(fitted: Fitted, pilot: Splitting) -> Fitted:
    spent = fitted.num_evaluations + pilot.steps * len(pilot.states.ranks)
    faults = fitted.faults.followed_by(pilot.faults)
    return Fitted(None, fitted.scouts, faults, spent, audit=fitted.audit)


@compiled(static=2, donate=0)
def _with_repeat(sets: Sets, run: Splitting, kept: int) -> Sets:
    def weigh() -> tuple[Arrays, Array]:
        states = run.sample(kept)
        log_weights = jnp.full(kept, jnp.where(run.has_arrived, run.log_chance, -jnp.inf))
        arrays = arrays_of(states.points, log_weights, states.scored, run.threshold)
        figures = {"log_nan": run.log_nan, "spent": run.steps * len(run.states.ranks)}
        return arrays | figures, jnp.zeros(kept, jnp.int32)

    return sets.replace(faults=sets.faults.followed_by(run.faults)).add(weigh)


@compiled(once=True)
def _as_repeats(result: RareEvent, draws: Arrays) -> dict[str, Any]:
    """The fields that give the repeats' own cost and worth, since their states are dependent."""
    log_estimates, clues = draws["log_weights"][:, 0], result._clues
    count, worth = len(log_estimates), ess(log_estimates)
    uneven = Finding(
        (worth > 0) & (worth < _LEAST_EVENNESS * count),
        "The repeats of subset simulation disagree so widely that {count} are worth {worth:.1f}, "
        "and their spread is no error bar. Raise the budget.",
        count=count,
        worth=worth,
    )
    log_nan = jnp.maximum(clues.log_nan, log_sum(draws["log_nan"]) - float(np.log(count)))
    spent = result.num_evaluations - len(result.scores) + draws["spent"].sum()
    size, shares = jnp.minimum(result.log_z.stderr**-2, result.ess), result._shares
    if shares is not None:
        # A region that few repeats have met leaves little spread among them.
        least = jax.tree.map(lambda p: jnp.sqrt((p * (1 - p) + 1 / size) / size), shares.value)
        shares = shares.replace(stderr=jax.tree.map(jnp.fmax, shares.stderr, least))
    return {
        "ess": size,
        "_shares": shares,
        "num_evaluations": spent.astype(result.num_evaluations.dtype),
        "_clues": clues.replace(log_nan=log_nan),
        "_findings": [uneven],
    }
