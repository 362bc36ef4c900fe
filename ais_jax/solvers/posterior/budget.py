"""How ``sample`` divides its budget. It depends on shapes alone, and is fixed in advance."""

import dataclasses
from typing import Self

from ais_jax.solvers.solve import power_of_two, require_budget

_LEAST_SETS, _LARGEST_SET = 20, 8192
_LEARNING_SHARE, _MOST_ROUNDS = 0.38, 60


@dataclasses.dataclass(frozen=True)
class SampleBudget:
    """Counts for each phase. A search that converges early leaves its remainder unspent.

    Attributes:
        width: The draws in each round of learning.
        starts: The number of climbs in each of two waves.
        steps: The most steps of each climb.
        probes: The most times, over all modes, that the curvature is measured.
        slots: The number of components that are learnt.
        rounds: The number of rounds of learning.
        sets: The number of Sobol sets in the final sample.
        set_size: The draws in each.
    """

    width: int
    starts: int
    steps: int
    probes: int
    slots: int
    rounds: int
    sets: int
    set_size: int

    @classmethod
    def of(cls, budget: int, dim: int, num_given: int, has_gradient: bool) -> Self:
        """Divide a budget. ``num_given`` counts the user's starting points."""
        per_step = 1 if has_gradient else dim + 1
        least = 2000 + 100 * dim + num_given * (20 * per_step + 4 * num_given + 40)
        require_budget(budget, least)
        width = min(max(power_of_two(budget // 64), 64), 1024 if budget < 400_000 else 4096)
        slots = 12 if dim <= 16 else 6 if dim <= 48 else 4

        climbing = int(budget * (0.04 if has_gradient else 0.1)) // per_step
        wanted_steps = min(100 + 8 * dim, 500) if has_gradient else 30 + 3 * dim
        starts = max(min(max(climbing // wanted_steps, 3), 24), num_given + 1)
        steps = max(min(climbing // starts, 4 * wanted_steps), 1)
        width = max(width, power_of_two(2 * starts))
        probes = min(max(budget // 25 // (2 * dim), 4), 6 * slots)
        search = cls(width, starts, steps, probes, slots, 0, 0, 0)
        left = (
            budget - search.scouting_cost - 2 * starts * steps * per_step - (probes + 1) * 2 * dim
        )

        rounds = min(int(left * _LEARNING_SHARE) // width, _MOST_ROUNDS)
        set_size = min(power_of_two((left - rounds * width) // _LEAST_SETS), _LARGEST_SET)
        sets = (left - rounds * width) // set_size
        rounds = (left - sets * set_size) // width
        return dataclasses.replace(search, rounds=rounds, sets=sets, set_size=set_size)

    @property
    def scouts(self) -> int:
        """The number of scouts before the first wave of climbs."""
        return 2 * self.width

    @property
    def scouting_cost(self) -> int:
        """Two evaluations for each scout, and one between each pair of climbs."""
        return 2 * (self.scouts + self.width) + self.starts * (2 * self.starts - 1)
