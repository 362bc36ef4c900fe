"""Draws from other proposals, kept to show what the final one has missed.

Where ``|f| / q`` is above the largest that the final sample met, that sample knows nothing. Other
draws estimate how much of the integral lies there.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.job import Job, Outcome
from ais_jax.solvers.integral.sums import Tally

_MOST_ERRORS = 2.0


class Witnesses(Pytree):
    """One batch: its columns, the integrand there, and the log-density that they came from."""

    points: Array
    values: Array
    log_density: Array

    @classmethod
    def called(
        cls, job: Job, points: Array, log_density: Array, faults: Faults
    ) -> tuple[Self, Faults]:
        """Evaluate the batch."""
        integrand, width = job.integrand.held_fixed(), len(log_density)

        def look(state: tuple[Array, Faults]) -> tuple[Array, Faults]:
            seen = integrand(points, state[1])
            return seen.values, seen.faults

        blank = jax.device_put(np.zeros((integrand.rows, width), integrand.dtype))
        values, faults = job.loop.repeat(look, (blank, faults), 1, width)
        return cls(points, values, log_density), faults

    def heard(self, outcome: Outcome) -> Outcome:
        """The outcome with one more check, and with what was missed added to its error."""
        estimate, finding = self._judge(outcome.proposal, outcome.estimate, outcome.tally)
        return outcome.replace(estimate=estimate, findings=(*outcome.findings, finding))

    @compiled(once=True)
    def _judge(self, proposal: Any, estimate: Estimate, tally: Tally) -> tuple[Estimate, Finding]:
        stderr, covariance, tally = estimate.stderr, estimate.covariance, lax.stop_gradient(tally)
        reached = tally.largest[:, None] * jnp.exp(proposal.log_prob_columns(self.points))
        excess = jnp.maximum(jnp.abs(self.values) - reached, 0)
        missed = (excess * jnp.exp(-self.log_density)).mean(axis=1)
        errors = divide(missed, jnp.hypot(stderr, tally.largest / tally.moments.count))
        if covariance is not None:
            covariance += jnp.diag(missed**2)
        return estimate.replace(stderr=jnp.hypot(stderr, missed), covariance=covariance), Finding(
            errors.max() > _MOST_ERRORS,
            "Other draws show that the final sample has missed {errors:.2g} standard errors of "
            "{coordinate}, such as a peak or its flank. Raise the budget, say where the peaks "
            'are with peaks=, or use method="auto".',
            errors=errors.max(),
            coordinate=errors.argmax(),
        )
