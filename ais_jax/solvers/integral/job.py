"""Where a method plugs into ``integrate``.

A method is a function from a :class:`Job` to its final sets, listed in ``api.METHODS``. It works on
the unit cube, adapts on ``job.integrand.held_fixed()`` with part of the budget, and makes every
evaluation inside ``job.loop.repeat``.

Most end with ``return SobolSets(job, proposal, spent, faults, stages)``. The proposal is any
``Proposal`` on the unit cube whose ``draw`` transforms its noise. A method with an estimate of its
own subclasses ``IntegralSets`` instead.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Pytree, is_tracing, static
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.functions.journal import draws_by_batch
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.census import Census
from ais_jax.solvers.integral.space import Integrand
from ais_jax.solvers.integral.sums import Moments, ValueSummary
from ais_jax.solvers.solve import require_budget


class Tolerance(Pytree):
    """Every row's standard error must be at most ``max(atol, rtol * |value|)``."""

    rtol: Array
    atol: Array

    def is_met(self, estimate: Estimate, is_complex: bool) -> Array:
        """Whether an estimate of the rows suffices. A complex value counts by its modulus."""
        value, stderr = jnp.abs(estimate.value), estimate.stderr
        if is_complex:
            value, stderr = (jnp.hypot(*jnp.split(rows, 2)) for rows in (value, stderr))
        return jnp.all(stderr <= jnp.maximum(self.atol, self.rtol * value))


class Outcome(Pytree):
    """What a method found.

    Attributes:
        estimate: Of the rows: ``value`` and ``stderr`` have shape ``(rows,)``. ``integrate`` adds
            the errors from rounding and from a heavy tail.
        summary: The weighted values behind the estimate.
        stages: The moments of each stage, along a leading axis, for the history and χ².
        proposal: The final proposal on the unit cube, or ``None``.
        num_evaluations: All that the method made.
        num_adapting: How many of the first stages enter no estimate.
        findings: The method's own checks.
        census: How complete its search for peaks was, if it answers for that.
        unfollowed: The far points at which it saw a bump that its proposal does not hold.
    """

    estimate: Estimate
    summary: ValueSummary
    stages: Moments
    proposal: Any
    num_evaluations: int = static()
    num_adapting: int = static(default=0)
    findings: tuple[Finding, ...] = ()
    census: Census | None = None
    unfollowed: Any = None


@dataclasses.dataclass
class Job:
    """One call of ``integrate``, with its arguments checked.

    Attributes:
        budget: The evaluations that the method may make.
        cap: The most that it may make if it finds the integrand hard, and ``loop.may_grow``.
        peaks: The user's hints, as columns of the cube. There may be none.
        tolerance: When to stop early. It is only given when the loop runs in Python.
        is_frugal: Whether adapting may end once it is good enough for the tolerance.
    """

    key: Array
    integrand: Integrand
    budget: int
    cap: int
    loop: Loop
    peaks: Array
    tolerance: Tolerance | None
    on_nan: str
    is_frugal: bool = False

    def require_budget(self, least: int) -> None:
        """Raise the error for a budget that is too small."""
        require_budget(self.budget + self.integrand.probes, least)

    @property
    def is_of_version_1(self) -> bool:
        """Whether it resumes a checkpoint of that format, whose phases it must keep to."""
        return not is_tracing() and draws_by_batch()

    def no_faults(self) -> Faults:
        """A clean record, to be threaded through the calls of the integrand."""
        dim, dtype = self.integrand.dim, self.integrand.dtype
        return Faults(np.zeros(3, dtype), np.zeros((3, dim), dtype))  # type: ignore[arg-type]
