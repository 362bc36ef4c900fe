"""How ``probability`` divides its budget. It depends on shapes alone."""

import dataclasses
from typing import Self

from ais_jax.solvers.solve import power_of_two, require_budget

USUAL_BUDGET, MOST_DIMENSIONS = 20_000, 2000
_FURTHER_BUDGET = 100_000
STEPS = 6

_SCOUTING, _CLIMBING, _FINAL = 0.08, 0.35, 0.44
# In many dimensions the fit converges slowly, and a further round is worth more than a final set.
MANY_DIMENSIONS, _FINAL_IN_MANY = 30, 0.28
_MOST_SCOUTS = 2048
_MOST_WAVES, _WIDEST_WAVE = 12, 8
# A search that is not complete goes on with these multiples of those limits, and of the budget.
_GROWTH, _MOST_CLIMBERS = (4, 16), 1024
_SPARE_SLOTS = 32
# In more dimensions than this, no affordable survey would hit an island.
_MOST_SURVEYED, _SURVEY = 6, 2 / 3
# The covariances of all the components hold at most this many numbers.
_MOST_ENTRIES = 1 << 24
_ROUNDS, _WIDEST_ROUND = 10, 8192
_LEAST_SETS, _LARGEST_SET = 16, 4096


def further_budget(dim: int, has_gradients: bool = False) -> int:
    """What an event gets by default if the mixture does not suit it."""
    return _FURTHER_BUDGET * (2 if dim > MANY_DIMENSIONS and not has_gradients else 1)


@dataclasses.dataclass(frozen=True)
class EventBudget:
    """Counts for each phase. What the climbers leave unspent goes to learning.

    Attributes:
        scouts: The scouts at each of four scales.
        probes: The evaluations in one step of one climber.
        abreast: The climbers in a wave.
        waves: The most waves.
        slots: The most components.
        width: The draws in a round of learning.
        survey: How many of those may look for islands.
        rounds: The most rounds.
        before_final: The most evaluations before the final sample.
        sets: The number of Sobol sets in the final sample.
        set_size: The draws in each.
    """

    scouts: int
    probes: int
    abreast: int
    waves: int
    slots: int
    width: int
    survey: int
    rounds: int
    before_final: int
    sets: int
    set_size: int

    @classmethod
    def of(cls, budget: int, dim: int, growth: int = 1, abreast: int | None = None) -> Self:
        """Divide a budget, for a nominal law that is made of ``dim`` normals.

        A search that goes on has ``growth`` times the usual limits, and keeps its ``abreast``.
        """
        if dim > MOST_DIMENSIONS:
            raise ValueError(
                f"nominal may have at most {MOST_DIMENSIONS} dimensions; got {dim}. "
                "Use cross_entropy with a diagonal proposal."
            )
        advice = 'For a costly score in a few dimensions, pass method="kriging".'
        require_budget(budget, 900 + 50 * (dim + 1), advice)
        scouts = min(int(_SCOUTING * budget / 4), int(growth**0.5 * _MOST_SCOUTS))
        probes = 2 * max(dim + 1, 6)
        climbers = min(int(_CLIMBING * budget / (probes * STEPS)), _MOST_ENTRIES // dim**2)
        abreast = abreast or min(max(climbers // 6, 1), 4 if climbers < 128 else _WIDEST_WAVE)
        most_waves = _MOST_WAVES if growth == 1 else growth * _MOST_WAVES * _WIDEST_WAVE // abreast
        waves = min(min(climbers, _MOST_CLIMBERS) // abreast, most_waves)
        most_climbing = waves * abreast * probes * STEPS

        width = min(budget // 32, max(_WIDEST_ROUND, 16 * dim))
        final = _FINAL_IN_MANY if dim > MANY_DIMENSIONS else _FINAL
        searching = min(int((1 - final) * budget), 4 * scouts + most_climbing + _ROUNDS * width)
        set_size = min(power_of_two((budget - searching) // _LEAST_SETS), _LARGEST_SET)
        sets = (budget - searching) // set_size
        before_final = budget - sets * set_size
        rounds = (before_final - 4 * scouts) // width
        search = scouts, probes, abreast, waves, waves * abreast
        survey = int(_SURVEY * width) if dim <= _MOST_SURVEYED else 0
        return cls(*search, width, survey, rounds, before_final, sets, set_size)

    @property
    def total(self) -> int:
        """The budget that was divided."""
        return self.before_final + self.sets * self.set_size

    def wider(self, cap: int, dim: int) -> list[Self]:
        """The plans by which this search may go on, each with more starts than the last."""
        plans = [self]
        for growth in _GROWTH:
            plan = self.of(min(growth * self.total, cap), dim, growth, self.abreast)
            if plan.waves > 1.2 * plans[-1].waves:
                plans.append(plan)
        return plans[1:]

    def for_centres(self, count: int) -> Self:
        """With few more slots than these centres need, since learning pays for every slot."""
        slots = power_of_two(2 * (count + _SPARE_SLOTS))
        return dataclasses.replace(self, slots=min(slots, self.slots))
