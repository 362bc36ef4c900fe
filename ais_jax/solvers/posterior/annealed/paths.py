"""Annealed paths from the maps to the posterior, and the pilot that chooses their temperatures."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from ais_jax.kernels.tempering import Tempered, equalised
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.posterior.annealed.walking import WIDTH, Walk, fold_in
from ais_jax.solvers.posterior.annealed.windows import Learnt
from ais_jax.solvers.posterior.model import Evaluated
from ais_jax.solvers.solve import random_of

_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 4, 1024
_PILOT_BATCHES = 3
# The least cost of an effective draw lies at 0.37, but the weights' tail is lighter here.
_EFFICIENCY = 0.6
# All but a few of the paths that run backwards must be within this of the mean weight, as a log.
_SPARED, _EXCESS = 3, 2.5
# The fewest paths that the budget must leave room for.
_FEWEST_PATHS = 2048


class Paths(NamedTuple):
    """A batch of paths.

    Attributes:
        starts: The model's values at their first points, and ``ends`` those at their last.
        gains: For each temperature, a row with its part of each log-weight.
        chances: How likely the later moves of each path were to be accepted.
    """

    starts: Evaluated
    ends: Evaluated
    gains: np.ndarray
    chances: np.ndarray


class Ladder(NamedTuple):
    """The frozen settings of one map's paths.

    Attributes:
        retraced: The log-weights of its paths that ran backwards.
        num_draws: The draws of the chains, of which those paths began at the hardest.
    """

    walk: Walk
    temperatures: np.ndarray
    step: float
    retraced: np.ndarray
    num_draws: int

    @property
    def cost(self) -> int:
        """The evaluations of a batch."""
        return WIDTH * (1 + (len(self.temperatures) - 1) * self.walk.cost(self.step))

    def anneal(self, key: Array) -> Paths:
        """A batch of independent paths."""
        normals = random_of(key).normal(size=(len(self.walk.transport.centre), WIDTH))
        return self._along(key, self.walk.begin(key, normals), self.temperatures)

    def retrace(self, key: Array, points: np.ndarray) -> np.ndarray:
        """The log-weights that paths have when they end at these draws of the posterior."""
        walkers = self.walk.begin(key, self.walk.transport.inverse(points)[0])
        walkers = walkers._replace(temperature=walkers.temperature + 1)
        paths = self._along(key, walkers, np.append(self.temperatures[-2::-1], 0))
        return np.asarray(-paths.gains.sum(axis=0))

    def _along(self, key: Array, walkers: Tempered, temperatures: np.ndarray) -> Paths:
        walk, starts, gains, chances = self.walk, walkers.extras, [], []
        for number, temperature in enumerate(temperatures, 1):
            # A move at the last temperature would change no weight.
            given = temperature, self.step, walk.cost(self.step) * (number < len(temperatures))
            walkers, gain, chance = walk.move(key, number, walkers, *given)
            gains.append(gain)
            chances.append(chance)
        later = np.mean(chances[(len(chances) - 1) // 2 : -1], axis=0)
        return Paths(starts, walkers.extras, np.stack(gains), later)


class _Pilot(NamedTuple):
    """Its temperatures are padded with ones, so that its shapes stay the same."""

    temperatures: Any
    count: Any
    retraced: Any
    growth: Any
    spent: Any
    is_done: Any

    @classmethod
    def of(cls, temperatures: np.ndarray, *figures: Any) -> Self:
        padded = np.pad(temperatures, (0, _MOST_TEMPERATURES - len(temperatures)), "edge")
        return cls(padded, *map(np.asarray, (len(temperatures), *figures)))

    def ladder(self, walk: Walk, mode: Learnt) -> Ladder:
        temperatures = np.asarray(self.temperatures)[: int(self.count)]
        return Ladder(
            walk, temperatures, mode.step, np.asarray(self.retraced), mode.window.values.size
        )


def efficiency(log_weights: np.ndarray) -> Any:
    """The effective sample size of each row, as a share of the weights that are not zero."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    shares = weights.sum(axis=-1) ** 2 / (weights**2).sum(axis=-1) / (weights > 0).sum(axis=-1)
    return np.minimum(np.nan_to_num(shares, nan=1.0), 1)


def pilot(key: Array, walk: Walk, mode: Learnt, loop: Loop, allowance: int) -> tuple[Ladder, int]:
    """Add temperatures until the weights are even, or paths too dear. Also returns what it spent.

    Paths can miss a region and still have even weights. So some are also run backwards, from those
    of the chains' draws that the map covers worst (Grosse, Ghahramani and Adams, 2015).
    """
    points = mode.window.columns[0]
    hardest = points[:, np.argsort(-mode.log_ratios(points, mode.window.values.ravel()))[:WIDTH]]

    def trial(state: _Pilot) -> _Pilot:
        ladder, count = state.ladder(walk, mode), int(state.count)
        keys = [fold_in(fold_in(key, count), it) for it in range(_PILOT_BATCHES + 1)]
        gains = np.hstack([ladder.anneal(it).gains for it in keys[1:]]).astype(float)
        retraced, log_weights = ladder.retrace(keys[0], hardest).astype(float), gains.sum(axis=0)
        log_z = np.logaddexp.reduce(log_weights) - np.log(len(log_weights))
        loop.progress(cost := len(keys) * ladder.cost)
        spent = int(state.spent) + cost

        # Both the variance of the log-weights and their excess fall as 1 / count.
        excess = np.sort(retraced)[-_SPARED - 1] - log_z
        growth = np.fmax(np.log(efficiency(log_weights)) / np.log(_EFFICIENCY), excess / _EXCESS)
        batches = _FEWEST_PATHS // WIDTH + len(keys)
        most = min(count * (allowance - spent) // (ladder.cost * batches), _MOST_TEMPERATURES)
        wanted = int(min(count * min(1.2 * growth, 4), most))
        # Where more temperatures have not helped, the map is at fault, and the verdict will say so.
        is_futile = growth > 0.8 * state.growth and efficiency(log_weights) > _EFFICIENCY
        if wanted < 1.4 * count or is_futile:
            return _Pilot.of(ladder.temperatures, retraced, growth, spent, True)
        spaced = equalised(ladder.temperatures, np.sqrt(-np.log(efficiency(gains))), wanted, np)
        return _Pilot.of(spaced, retraced, growth, spent, False)

    temperatures = np.linspace(0, 1, _FEWEST_TEMPERATURES + 1)[1:] ** 1.5
    first = _Pilot.of(temperatures, np.zeros(WIDTH), np.inf, 0, False)
    last = loop.repeat("pilot", trial, first, 32, until=lambda it: it.is_done)
    return last.ladder(walk, mode), int(last.spent)
