"""The final sample: scrambled Sobol sets from the frozen proposal, recorded by the engine."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, jit
from ais_jax._inputs import as_number, as_positive
from ais_jax._pytree import Pytree
from ais_jax.engine import steps
from ais_jax.engine.method import Method
from ais_jax.engine.steps import Question, State
from ais_jax.estimation.sums import Entry
from ais_jax.functions.target import Values
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, log_sum, normalize
from ais_jax.solvers.posterior.cushioned import CushionedMixture
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.stopping import LEAST_SETS_TO_STOP

# A tolerance is tested after each set, so it must not read all the draws each time.
_SETS_FOR_SPREAD = 64


class FinalSample(Pytree):
    """The engine's state, with one stage for each set, and the NaNs that matter.

    Attributes:
        nan_mass: Summed over the sets, the share of the cores on which the target was NaN. A NaN
            that only a far cushion reaches is an overflow where the posterior has no mass.
    """

    state: State
    nan_mass: Array

    @classmethod
    def start(
        cls,
        key: Array,
        proposal: CushionedMixture,
        sets: int,
        size: int,
        on_nan: str,
        noise: str = "sobol",
    ) -> Self:
        """Before the first set."""
        state = steps.init(key, Method(proposal), [size] * sets, on_nan=on_nan, noise=noise)
        return cls(state, jnp.asarray(np.zeros((), state.setup.dtype)))

    @compiled()
    def ask(self) -> Question:
        """The next set, in the unbounded space."""
        return steps.ask(self.state)

    def tell(self, space: Space, question: Question, log_density: Array) -> Self:
        """Record a set under the user's coordinates. It takes over this sample's memory."""
        step = jit(FinalSample._with_set, donate=0)
        told: Self = step(self, space, question, log_density)
        return told

    def _with_set(self, space: Space, question: Question, log_density: Array) -> Self:
        points = space.constrain(question.points)[0]
        shown = question._replace(points=jnp.where(jnp.isfinite(points), points, 0))
        proposal: CushionedMixture = self.state.proposal
        is_nan = jnp.isnan(log_density)

        def share_of_cores() -> Array:
            cores = proposal.log_parts(proposal.squared_radii(question.points))[0][:-1]
            log_cores = log_sum((cores + jnp.log(proposal.weights[:-1, None])).T)
            return matmul(normalize(log_cores - question.log_proposal), is_nan.astype(cores.dtype))

        share = jax.lax.cond(is_nan.any(), share_of_cores, lambda: jnp.zeros_like(self.nan_mass))
        return type(self)(
            steps.record(self.state, shown, Values(log_density, None)), self.nan_mass + share
        )


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """When the final sample may stop early. Every figure that is given must be reached."""

    stderr: float | None
    ess: float | None

    @classmethod
    def of(cls, stderr: Any, ess: Any) -> Self | None:
        """Check the user's arguments."""
        if stderr is None and ess is None:
            return None
        return cls(
            None if stderr is None else float(as_number(stderr, "stderr", kind=as_positive)),
            None if ess is None else float(as_number(ess, "ess", kind=as_positive)),
        )

    def is_met(self, sample: FinalSample) -> bool:
        """Whether the sets so far suffice."""
        if int(sample.state.batch) < LEAST_SETS_TO_STOP:
            return False
        stderr, ess = map(float, _quality(sample.state))
        return stderr <= (self.stderr or np.inf) and ess >= (self.ess or 0)


@compiled()
def _quality(state: State) -> tuple[Array, Array]:
    """The largest error, of log Z or of a mean in standard deviations, and the sample size."""
    assert state.past is not None
    entries: Entry = state.ledger.get()[0]
    entry = entries.combine(jnp.zeros_like(entries.mass.count))
    mean = entry.points.estimate(few_units=True)
    first = slice(_SETS_FOR_SPREAD * state.setup.plan.width)
    variances = matmul(
        (state.past.points[:, first] - mean.value[:, None]) ** 2,
        normalize(state.past.log_weights[first]),
    )
    worst = divide(mean.stderr, jnp.sqrt(variances)).max()
    return jnp.maximum(worst, entry.mass.log_estimate(few_units=True).stderr), entry.mass.ess[0]
