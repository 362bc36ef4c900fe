"""How ``sample`` divides its budget. It depends on shapes alone, unless the search goes on."""

import dataclasses
from typing import Self

from ais_jax.solvers.solve import power_of_two, require_budget

_LEAST_SETS, _LARGEST_SET = 20, 8192
_LEARNING_SHARE, _MOST_ROUNDS = 0.38, 60

_MOST_FURTHER_SCOUTS, _MOST_LANES = 8192, 512
# For a tolerance, a black box is first searched as if the budget were at least this.
_FRUGAL_BUDGET, _FRUGAL_SCOUTING = 12_000, 4
# A first try at learning takes up to so many rounds, of so many draws for each dimension.
_FRUGAL_ROUNDS, _PER_DIMENSION, _NARROWEST_ROUND = 16, 32, 256
# Beyond the usual slots there are at least so many, with some to spare for missing mass.
_LEAST_SLOTS, _MOST_SLOTS, _MOST_SPARE = 32, 512, 64
# The draws that each of many components needs in a round.
_IN_ROUND = 16
# The most numbers in the metrics of a wave, and in the locations of a mixture.
_METRICS, _LOCATIONS = 1 << 21, 1 << 13


@dataclasses.dataclass(frozen=True)
class SampleBudget:
    """Counts for each phase. A search that converges early leaves its remainder unspent.

    Attributes:
        usual: The budget that is divided.
        cap: The most evaluations, if the search goes on.
        per_step: The cost of one step of one climb.
        width: The draws in each round of learning.
        starts: The number of climbs in each half of the first wave.
        steps: The most steps of each climb.
        probes: The most times, over all modes, that the curvature is measured.
        slots: The number of components that are learnt.
        most_scouts: The most scouts after the first wave.
        rounds: The number of rounds of learning.
        sets: The number of Sobol sets in the final sample.
        set_size: The draws in each.
    """

    usual: int
    cap: int
    dim: int
    per_step: int
    width: int
    starts: int
    steps: int
    probes: int
    slots: int
    most_scouts: int = _MOST_FURTHER_SCOUTS
    rounds: int = 0
    sets: int = 0
    set_size: int = 0

    @classmethod
    def of(cls, budget: int, cap: int, dim: int, num_given: int, has_gradient: bool) -> Self:
        """Divide a budget. ``num_given`` counts the user's starting points."""
        per_step = 1 if has_gradient else dim + 1
        require_budget(budget, least_budget(dim, num_given, has_gradient))
        width = min(max(power_of_two(budget // 64), 64), 1024 if budget < 400_000 else 4096)
        slots = 12 if dim <= 16 else 6 if dim <= 48 else 4

        climbing = int(budget * (0.04 if has_gradient else 0.1)) // per_step
        wanted_steps = min(100 + 8 * dim, 500) if has_gradient else 30 + 3 * dim
        starts = max(min(max(climbing // wanted_steps, 3), 24), num_given + 1)
        steps = max(min(climbing // starts, 4 * wanted_steps), 1)
        width = max(width, power_of_two(2 * starts))
        probes = min(max(budget // 25 // (2 * dim), 4), 6 * slots)
        search = cls(budget, cap, dim, per_step, width, starts, steps, probes, slots)
        return search._sampling(budget - search.search_cost - search._probing_cost)

    def frugal_search(self, wanted: float, num_given: int) -> Self:
        """For a black box of which so many effective draws are wanted. No climb is cut shorter."""
        least = max(_FRUGAL_BUDGET, 4 * least_budget(self.dim, num_given, False))
        if (budget := max(least, 4 * wanted)) >= self.usual:
            return self
        small = self.of(int(budget), self.cap, self.dim, num_given, False)
        most_scouts = min(_FRUGAL_SCOUTING * small.width, self.most_scouts)
        steps = max(small.steps, self.steps)
        return dataclasses.replace(small, usual=self.usual, steps=steps, most_scouts=most_scouts)

    def frugal_rounds(self, wanted: float) -> list[tuple[int, int]]:
        """The most rounds and their width: first narrow ones, and then the rest of the share."""
        least = max(_NARROWEST_ROUND, _PER_DIMENSION * self.dim, _IN_ROUND * self.slots)
        width = power_of_two(min(max(least, wanted / _FRUGAL_ROUNDS), self.width))
        rest = self.rounds - _FRUGAL_ROUNDS * width // self.width
        if width == self.width or rest < 1:
            return [(self.rounds, self.width)]
        return [(_FRUGAL_ROUNDS, width), (rest, self.width)]

    def without_search(self) -> Self:
        """The plan if the modes are known."""
        return self._sampling(self.usual - 2 * self.dim)

    def _sampling(self, left: int) -> Self:
        """With this many evaluations for learning and the final sample."""
        rounds = min(int(left * _LEARNING_SHARE) // self.width, _MOST_ROUNDS)
        set_size = min(power_of_two((left - rounds * self.width) // _LEAST_SETS), _LARGEST_SET)
        sets = (left - rounds * self.width) // set_size
        rounds = (left - sets * set_size) // self.width
        return dataclasses.replace(self, rounds=rounds, sets=sets, set_size=set_size)

    def after(self, spent: int, slots: int) -> Self:
        """The plan once a search has spent this much, and has asked for these slots."""
        wanted = self.rounds * self.width + self.sets * self.set_size
        if slots == self.slots and spent + self._probing_cost + wanted <= self.cap:
            return self
        probes = min(6 * slots, (self.cap - spent) // 8 // (2 * self.dim))
        plan = dataclasses.replace(self, slots=slots, probes=probes)
        # Many modes take longer to learn.
        wanted *= 1 if slots == self.slots else 2
        left = min(wanted, self.cap - spent - plan._probing_cost)
        width = min(max(self.width, _IN_ROUND * slots), max(left // 32, 32), 4096)
        return dataclasses.replace(plan, width=power_of_two(width))._sampling(left)

    def slots_for(self, num_modes: int, spent: int) -> int:
        """The usual slots if they suffice, so that nothing is compiled again."""
        if 3 * num_modes <= 2 * self.slots:
            return self.slots
        step = max(power_of_two(num_modes // 2), _LEAST_SLOTS)
        wanted = -(-(num_modes + min(num_modes, _MOST_SPARE)) // step) * step
        affordable = (self.cap - spent) // (8 * _IN_ROUND + 16 * self.dim)
        most = power_of_two(min(_MOST_SLOTS, max(_LOCATIONS // self.dim, 256), affordable))
        return max(min(wanted, most), self.slots)

    def further_scouts(self, unspent: int) -> int:
        """Whole batches, out of what the first wave has left."""
        return max(min(unspent * 7 // 8, self.most_scouts), 0) // self.width * self.width

    @property
    def lanes(self) -> int:
        """The most climbs in a later wave."""
        return max(min(power_of_two(_METRICS // self.dim**2), _MOST_LANES), self.starts)

    @property
    def scouts(self) -> int:
        """The number of scouts before the first climbs."""
        return 2 * self.width

    @property
    def scouting_cost(self) -> int:
        """Two evaluations for each scout, and one between each pair of climbs."""
        return 2 * (self.scouts + self.width) + self.starts * (2 * self.starts - 1)

    @property
    def search_cost(self) -> int:
        """The most that the first wave takes."""
        return self.scouting_cost + 2 * self.starts * self.steps * self.per_step

    @property
    def _probing_cost(self) -> int:
        return (self.probes + 1) * 2 * self.dim


def least_budget(dim: int, num_given: int, has_gradient: bool) -> int:
    """The smallest that can be divided."""
    per_step = 1 if has_gradient else dim + 1
    return 2000 + 100 * dim + num_given * (20 * per_step + 4 * num_given + 40)
