"""How ``sample`` divides its budget. It depends on shapes alone, so it is fixed before compiling."""

import dataclasses
from typing import Self

_LEAST_SETS, _LARGEST_SET = 12, 8192
_LEARNING_SHARE, _MOST_ROUNDS = 0.38, 60


@dataclasses.dataclass(frozen=True)
class Allocation:
    """Counts for each phase. A search that converges early leaves its remainder unspent.

    Attributes:
        width: The draws in the scouting batch and in each round of learning.
        starts: The number of climbs.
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
        least = 2000 + 100 * dim + 20 * num_given * per_step
        if budget < least:
            raise ValueError(f"budget must be at least {least} for this problem; got {budget}.")
        width = min(max(_power_of_two(budget // 64), 64), 1024 if budget < 400_000 else 4096)
        slots = 12 if dim <= 16 else 6 if dim <= 48 else 4

        climbing = int(budget * (0.07 if has_gradient else 0.2)) // per_step
        wanted_steps = min(100 + 8 * dim, 500) if has_gradient else 30 + 3 * dim
        starts = max(min(max(climbing // wanted_steps, 4), 32), num_given + 1)
        steps = max(min(climbing // starts, 4 * wanted_steps), 1)
        probes = min(max(budget // 25 // (2 * dim), 6), 6 * slots)
        searching = width + starts * steps * per_step + starts * (starts - 1) // 2
        left = budget - searching - (probes + 1) * 2 * dim

        rounds = min(int(left * _LEARNING_SHARE) // width, _MOST_ROUNDS)
        set_size = min(_power_of_two((left - rounds * width) // _LEAST_SETS), _LARGEST_SET)
        sets = (left - rounds * width) // set_size
        rounds = (left - sets * set_size) // width
        return cls(width, starts, steps, probes, slots, rounds, sets, set_size)


def _power_of_two(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1
