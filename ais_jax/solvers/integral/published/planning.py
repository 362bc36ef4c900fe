"""What the methods share in spending a budget."""

import math

from ais_jax.solvers.integral.final_sets import SetPlan, widest_batch
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.published.cells import MOST_SLOTS
from ais_jax.solvers.solve import power_of_two

LEAST_BUDGET = 2000
_SHARE, _LEAST_SHARE, _USUAL_BUDGET = 0.34, 0.2, 100_000


def adapting_budget(job: Job) -> int:
    """What is left of a third of the budget, or less if a tolerance makes that only a limit."""
    spent = job.integrand.probes
    whole = job.budget + spent
    usual = min(whole, math.sqrt(whole * _USUAL_BUDGET)) if job.tolerance else whole
    return int(max(_SHARE * usual - spent, _LEAST_SHARE * usual))


def batches(job: Job, least: int, most: int) -> tuple[int, int]:
    """The width and the number of the adapting batches."""
    total = adapting_budget(job)
    width = min(power_of_two(total / least), widest_batch(job))
    return width, min(total // width, most)


def final_slots(job: Job, spent: int) -> int:
    """The most slots into which a block of the final sets can be cut."""
    return min(SetPlan.of(job, spent).width, MOST_SLOTS)
