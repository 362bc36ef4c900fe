"""How ``probability`` divides its budget. It depends on shapes alone."""

import dataclasses
from typing import Self

from ais_jax.solvers.solve import power_of_two, require_budget

MOST_DIMENSIONS = 2000
STEPS = 6

_SCOUTING, _CLIMBING, _FINAL = 0.08, 0.35, 0.44
# In many dimensions the fit converges slowly, and a further round is worth more than a final set.
_MANY_DIMENSIONS, _FINAL_IN_MANY = 30, 0.28
_MOST_SCOUTS = 2048
_MOST_WAVES, _WIDEST_WAVE = 12, 8
# The covariances of all the components hold at most this many numbers.
_MOST_ENTRIES = 1 << 24
_ROUNDS, _WIDEST_ROUND = 10, 8192
_LEAST_SETS, _LARGEST_SET = 16, 4096


@dataclasses.dataclass(frozen=True)
class EventBudget:
    """Counts for each phase. What the climbers leave unspent goes to learning.

    Attributes:
        scouts: The scouts at each of four scales.
        probes: The evaluations in one step of one climber.
        abreast: The climbers in a wave.
        waves: The most waves.
        width: The draws in a round of learning.
        rounds: The most rounds.
        before_final: The most evaluations before the final sample.
        sets: The number of Sobol sets in the final sample.
        set_size: The draws in each.
    """

    scouts: int
    probes: int
    abreast: int
    waves: int
    width: int
    rounds: int
    before_final: int
    sets: int
    set_size: int

    @classmethod
    def of(cls, budget: int, dim: int) -> Self:
        """Divide a budget, for a nominal law that is made of ``dim`` normals."""
        if dim > MOST_DIMENSIONS:
            raise ValueError(
                f"nominal may have at most {MOST_DIMENSIONS} dimensions; got {dim}. "
                "Use cross_entropy with a diagonal proposal."
            )
        advice = 'For a costly score in a few dimensions, pass method="kriging".'
        require_budget(budget, 900 + 50 * (dim + 1), advice)
        scouts = min(int(_SCOUTING * budget / 4), _MOST_SCOUTS)
        probes = 2 * max(dim + 1, 6)
        climbers = min(int(_CLIMBING * budget / (probes * STEPS)), _MOST_ENTRIES // dim**2)
        abreast = min(max(climbers // 6, 1), 4 if climbers < 128 else _WIDEST_WAVE)
        waves = min(climbers // abreast, _MOST_WAVES)
        most_climbing = waves * abreast * probes * STEPS

        width = min(budget // 32, max(_WIDEST_ROUND, 16 * dim))
        final = _FINAL_IN_MANY if dim > _MANY_DIMENSIONS else _FINAL
        searching = min(int((1 - final) * budget), 4 * scouts + most_climbing + _ROUNDS * width)
        set_size = min(power_of_two((budget - searching) // _LEAST_SETS), _LARGEST_SET)
        sets = (budget - searching) // set_size
        before_final = budget - sets * set_size
        rounds = (before_final - 4 * scouts) // width
        return cls(scouts, probes, abreast, waves, width, rounds, before_final, sets, set_size)

    @property
    def slots(self) -> int:
        """The most components."""
        return self.waves * self.abreast
