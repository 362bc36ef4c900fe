"""``method="kriging"``: refine a surrogate, search it, and correct it with the true score.

The surrogate only shapes the proposal (Dubourg, Sudret and Deheeger, 2013). Each term of the
estimate holds the true score, so a poor surrogate costs variance and adds no bias.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp

from ais_jax._compiling import compiled
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.quantiles import log_upper_tail
from ais_jax.kernels.resampling import systematic
from ais_jax.proposals.noise import SobolNoise
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.final_sets import Sets
from ais_jax.solvers.rare_event.budget import EventBudget
from ais_jax.solvers.rare_event.checks import Fitted
from ais_jax.solvers.rare_event.final_sets import EventSets
from ais_jax.solvers.rare_event.kriging.design import ROUNDS, TRUST, Design
from ais_jax.solvers.rare_event.kriging.surrogate import Surrogate
from ais_jax.solvers.rare_event.phases import Phases
from ais_jax.solvers.rare_event.problem import EventProblem
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.space import Scored

_MOST_DIMENSIONS, _MOST_BUDGET = 20, 3000
_WIDEST_ROUND = 30
_LEAST_SETS, _SET_SIZE = 10, 40
_SURROGATE_BUDGET = 20_000
# The search covers the surrogate's event and this many standard deviations around it.
_MARGIN = 1.0
# An exact surrogate gives about 0.87.
_LEAST_ESS_SHARE = 0.4
# In more dimensions than this the final draws in the shell would not meet a region that was missed.
_MOST_SURVEYED, _MOST_DOUBT = 3, 5.0

_FROM_MIXTURE, _FROM_KERNELS = 4096, 1024
# The surrogate's event at each level of trust. Then the floor: the mixture, which reaches past a
# misplaced boundary, the shell, and the nominal law.
_SHARES = (0.25, 0.35, 0.1, 0.16, 0.12, 0.02)


class KrigingBudget(NamedTuple):
    """The points in a round of refinement, the number of final sets, and the points in each."""

    width: int
    sets: int
    set_size: int

    @classmethod
    def of(cls, budget: int, dim: int) -> Self:
        """Divide a budget about equally between the surrogate and its correction."""
        if dim > _MOST_DIMENSIONS:
            raise ValueError(
                f'method="kriging" takes a nominal of at most {_MOST_DIMENSIONS} dimensions; got '
                f'{dim}. Use method="auto".'
            )
        if not (least := 100 + 20 * dim) <= budget <= _MOST_BUDGET:
            raise ValueError(
                f'budget must be at least {least} and at most {_MOST_BUDGET} for method="kriging" '
                f'on this problem; got {budget}. With more to spend, use method="auto".'
            )
        width = min(budget // (2 * ROUNDS), _WIDEST_ROUND)
        rest = budget - ROUNDS * width
        sets = max(_LEAST_SETS, rest // _SET_SIZE)
        return cls(width, sets, rest // sets)


class KrigingProblem(EventProblem):
    """Refine a surrogate of the score, and fit the mixture to the surrogate's event."""

    def fit(self, loop: Loop, least: float = 0) -> "CorrectingSets":
        nominal, threshold = self.nominal, self.threshold
        shares = KrigingBudget.of(self.budget, nominal.dim)
        design, search_key, final_key = _start(
            self.key, threshold, nominal.dim, nominal.dtype, shares.width
        )
        design, faults = loop.repeat(
            "design",
            lambda state: _tell(*state, self.score(_ask(state[0])), self.on_nan),
            (design, Faults.none(nominal.layout.size, nominal.dtype)),
            ROUNDS,
            shares.width,
        )
        # The surrogate's evaluations are no part of the budget, or of the progress shown.
        phases = Phases(search_key, lambda normals, *_: _hopeful(design.surrogate, normals), Loop())
        # A survey of the surrogate would find no island that the design has missed.
        plan = dataclasses.replace(EventBudget.of(_SURROGATE_BUDGET, nominal.dim), survey=0)
        search = phases.search(jnp.zeros_like(threshold), nominal.dim, nominal.dtype, plan)
        fit = phases.learn(search, plan)
        spent = jnp.full_like(fit.num_evaluations, ROUNDS * shares.width)
        fitted = Fitted.of(search, fit.replace(faults=faults, num_evaluations=spent), None)
        return CorrectingSets(self, final_key, fitted, shares.sets, shares.set_size, None, design)

    def has_other_way(self, attempt: Attempt) -> bool:
        return False

    def refit(self, earlier: Attempt) -> "CorrectingSets":
        """What a surrogate cannot use goes to the final sets."""
        sets = self.replace(budget=min(self.budget, _MOST_BUDGET)).fit(earlier.loop)
        sets.count += max(self.budget - _MOST_BUDGET, 0) // sets.size
        return sets


@dataclasses.dataclass
class CorrectingSets(EventSets):
    """Sets that the surrogate picks from many candidates, and the true score judges."""

    training: Design
    is_resampled: ClassVar[bool] = True

    def normals(self, number: Array) -> tuple[Array, Array]:
        return _resampled_set(self.key, number, self.training, self.fitted.proposal, self.size)

    def conclude(self, state: Sets, done: int) -> RareEvent:
        result = super().conclude(state, done)
        share = result.ess / len(result.scores)
        poor = Finding(
            (share > 0) & (share < _LEAST_ESS_SHARE),
            "The surrogate fits the score poorly: the effective sample size is {share:.0%} of the "
            "final draws, so it may also have missed a region. Raise the budget, or use "
            'method="auto".',
            share=share,
        )
        doubt = jnp.exp(self.training.log_doubt)
        unsure = Finding(
            (share > 0) & (doubt > _MOST_DOUBT) & (self.problem.nominal.dim > _MOST_SURVEYED),
            "The surrogate cannot rule out other failure regions: with wider errors it puts the "
            'probability {doubt:.2g} times higher. Raise the budget, or use method="auto".',
            doubt=doubt,
        )
        return result.replace(_findings=[poor, unsure])


@compiled(static=(2, 3, 4), once=True)
def _start(
    key: Array, threshold: Array, dim: int, dtype: object, width: int
) -> tuple[Design, Array, Array]:
    design = Design.start(fold_in(key, 0), dim, dtype, threshold, width)
    return design, fold_in(key, 1), fold_in(key, 2)


_ask = compiled(once=True)(Design.ask)


@compiled(static=3)
def _tell(design: Design, faults: Faults, scored: Scored, on_nan: str) -> tuple[Design, Faults]:
    # Unless NaN is meant as no event, the final sample goes there too, to tell how much it matters.
    unknown = -jnp.inf if on_nan == "zero" else jnp.inf
    scores = jnp.where(jnp.isnan(scored.scores), unknown, scored.scores)
    return design.tell(scores), scored.noted_in(faults)


@compiled()
def _hopeful(surrogate: Surrogate, normals: Array) -> Scored:
    mean, sd = surrogate.predict(normals)
    return Scored(normals, (mean + _MARGIN * sd).astype(float))


@compiled(static=4)
def _resampled_set(
    key: Array, number: Array, design: Design, mixture: Any, size: int
) -> tuple[Array, Array]:
    """Columns, and log-weights under which the mean of any function is unbiased.

    They are resampled from many candidates, and each weight is its candidate's over the chance of
    being picked. The floor keeps that chance up where the surrogate is sure of no event.
    """
    key, kernels = fold_in(key, number), design.candidates
    noise = SobolNoise(fold_in(key, 0), _FROM_MIXTURE, design.points.dtype)
    columns = jnp.hstack(
        [mixture.draw_labelled(noise)[0], kernels.draw(fold_in(key, 1), _FROM_KERNELS)]
    )
    log_mixture = -mixture.log_weights(mixture.log_parts(columns))
    log_weights = -jnp.logaddexp(
        math.log(_FROM_MIXTURE) + log_mixture,
        math.log(_FROM_KERNELS) - kernels.log_weights(columns),
    )
    certainty = design.surrogate.certainty(columns)
    shapes = [log_upper_tail(-trust * certainty) for trust in TRUST]
    shapes += [log_mixture, kernels.log_in_shell(columns), jnp.zeros_like(certainty)]
    parts = log_softmax(log_weights + jnp.stack(shapes), axis=1)
    log_chances = logsumexp(parts + np.log(_SHARES).astype(parts.dtype)[:, None], axis=0)
    # In this order each set gets its due of the sure points and of the doubtful ones.
    order = jnp.argsort(certainty)
    picks = order[systematic(fold_in(key, 2), log_chances[order], size)]
    return columns[:, picks], (log_weights - log_chances)[picks]
