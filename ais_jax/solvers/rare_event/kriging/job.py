"""The phases of ``method="kriging"``: refine a surrogate, search it, and correct it."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.loop import HostLoop, Loop
from ais_jax.solvers.rare_event.allocation import Allocation
from ais_jax.solvers.rare_event.kriging.correction import draw_set
from ais_jax.solvers.rare_event.kriging.design import ROUNDS, Design
from ais_jax.solvers.rare_event.kriging.surrogate import Surrogate
from ais_jax.solvers.rare_event.phases import Job, find_proposal
from ais_jax.solvers.rare_event.rare_event import RareEvent
from ais_jax.solvers.rare_event.score import Scored
from ais_jax.solvers.rare_event.sets import Sets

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


class Shares(NamedTuple):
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


@dataclasses.dataclass
class KrigingJob(Job):
    """One call of ``probability`` with ``method="kriging"``."""

    log_doubt: Array | float = 0.0
    is_resampled = True

    def run(self, loop: Loop) -> RareEvent:
        """Every phase."""
        nominal = self.score.nominal
        shares = Shares.of(self.budget, nominal.dim)
        design, search_key, final_key = _start(
            self.key, self.threshold, nominal.dim, nominal.dtype, shares.width
        )
        sets = Sets.blank(shares.sets, shares.set_size, self.score)
        design, faults = loop.repeat(
            lambda state: _tell(*state, self.score(_ask(state[0])), self.on_nan),
            (design, Faults.none(nominal.layout.size, nominal.dtype)),
            ROUNDS,
            shares.width,
        )
        # The surrogate's evaluations are no part of the budget, or of the progress shown.
        search, learning = find_proposal(
            search_key,
            lambda normals: _hopeful(design.surrogate, normals),
            jnp.zeros_like(self.threshold),
            nominal.dim,
            nominal.dtype,
            Allocation.of(_SURROGATE_BUDGET, nominal.dim),
            HostLoop(lambda _: None) if isinstance(loop, HostLoop) else loop,
        )
        self.log_doubt = design.log_doubt
        spent = jnp.full_like(learning.num_evaluations, ROUNDS * shares.width)
        self.found = (
            search.replace(threshold=self.threshold),
            learning.replace(faults=faults, num_evaluations=spent),
        )

        def draw(sets: Sets) -> Sets:
            normals, log_weights = draw_set(
                final_key, sets.done, design, learning.proposal, shares.set_size
            )
            return sets.with_set(normals, log_weights, self.score(normals))

        return self._sample(draw, sets, loop)

    def _conclude(self, sets: Sets, findings: list[Finding]) -> RareEvent:
        result = super()._conclude(sets, findings)
        share = result.ess / len(result.scores)
        poor = Finding(
            (share > 0) & (share < _LEAST_ESS_SHARE),
            "The surrogate fits the score poorly: the effective sample size is {share:.0%} of the "
            "final draws, so it may also have missed a region. Raise the budget, or use "
            'method="auto".',
            share=share,
        )
        doubt = jnp.exp(self.log_doubt)
        unsure = Finding(
            (share > 0) & (doubt > _MOST_DOUBT) & (self.score.nominal.dim > _MOST_SURVEYED),
            "The surrogate cannot rule out other failure regions: with wider errors it puts the "
            'probability {doubt:.2g} times higher. Raise the budget, or use method="auto".',
            doubt=doubt,
        )
        return result.replace(_findings=[*findings, poor, unsure])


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
