"""Annealed importance sampling (Neal, 2001): each draw is carried to the target along a path.

A pilot first sets the temperatures and the steps. Those are then frozen, so the paths are
independent, and their weights are ordinary importance weights.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import static
from ais_jax.engine.method import Method, Setup
from ais_jax.functions.evaluator import Evaluator, has_gradient
from ais_jax.functions.faults import Faults
from ais_jax.functions.queries import Aim, CountedTarget, Usage, counted
from ais_jax.kernels import markov
from ais_jax.kernels.markov import Walkers
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.resampling import systematic
from ais_jax.kernels.tempering import Tempered, equalised, spread
from ais_jax.proposals import base
from ais_jax.proposals.noise import Noise

_PILOTS, _PILOT_RUNS = 32, 2
# The share of the moves that should be accepted, with gradients and without.
_HAMILTONIAN_RATE, _WALK_RATE = 0.8, 0.3


class Ladder(NamedTuple):
    """The temperatures, which end at 1, and for each a row with a step for every coordinate."""

    temperatures: Array
    steps: Array


class Annealed(Method):
    """A fixed proposal whose draws are annealed.

    Attributes:
        num_steps: The evaluations at each temperature.
    """

    num_temperatures: int = static()
    num_steps: int = static()

    def __init__(self, proposal: Any, num_temperatures: int, num_steps: int) -> None:
        super().__init__(proposal)
        if not jnp.issubdtype(base.draw_dtype(self.proposal), jnp.floating):
            raise TypeError("annealed moves its draws through space, so they must be continuous.")
        self.num_temperatures, self.num_steps = num_temperatures, num_steps

    def first_tuning(self, setup: Setup) -> Ladder:
        # A wide proposal needs its temperatures close together near 0.
        temperatures = np.linspace(0, 1, self.num_temperatures + 1)[1:] ** 5
        steps = jnp.zeros((self.num_temperatures, setup.dim), setup.dtype)
        return Ladder(jnp.asarray(temperatures, setup.dtype), steps)

    def evaluations_in_moves(self, setup: Setup) -> np.ndarray:
        batches = np.bincount(setup.plan.stage).cumsum()
        paths = _PILOT_RUNS * _PILOTS + batches * setup.plan.width
        return np.asarray(paths * (1 + self.num_temperatures * self.num_steps))

    def move(
        self, key: Array, ladder: Ladder, is_first: Array, draws: tuple[Array, Array], aim: Aim
    ) -> tuple[Ladder, tuple[Array, Array], Faults]:
        points, log_proposal = draws
        dim, dtype = len(points), log_proposal.dtype
        uses_gradient = isinstance(aim, Evaluator) and has_gradient(aim, dim, points.dtype)
        paths = _Paths(self.proposal, CountedTarget(dim, dtype), uses_gradient, self.num_steps)

        def both() -> tuple[Ladder, tuple[Tempered, Array]]:
            tuned = lax.cond(is_first, lambda: paths.pilot(fold_in(key, 0), ladder), lambda: ladder)
            return tuned, paths.anneal(fold_in(key, 1), tuned, points)

        (ladder, (ends, log_weights)), usage = counted(
            both, aim, points.dtype, Usage.none(dim, dtype)
        )
        # A path without weight stays at its draw, where the engine will see why it has none.
        arrives = (log_weights > -jnp.inf) & jnp.isfinite(log_proposal)
        log_denominator = jnp.where(arrives, ends.target.log_density - log_weights, log_proposal)
        return ladder, (jnp.where(arrives, ends.points, points), log_denominator), usage.faults


class _Paths(NamedTuple):
    proposal: Any
    target: CountedTarget
    uses_gradient: bool
    num_steps: int

    def anneal(self, key: Array, ladder: Ladder, points: Array) -> tuple[Tempered, Array]:
        """The ends of the paths from these columns, and their log-weights."""

        def rung(walkers: Tempered, given: tuple[Array, Ladder]) -> tuple[Tempered, Array]:
            number, (temperature, steps) = given
            walkers, gains = walkers.at(temperature)
            return self._moved(fold_in(key, number), walkers, steps)[0], gains

        numbers = jnp.arange(len(ladder.temperatures))
        ends, gains = lax.scan(rung, self._starts(points), (numbers, ladder))
        return ends, gains.sum(axis=0)

    def pilot(self, key: Array, first: Ladder) -> Ladder:
        """Each run of a few walkers tunes the steps, and spaces the temperatures of the next."""
        count, dtype = len(first.temperatures), first.steps.dtype
        dim, rate = first.steps.shape[1], _HAMILTONIAN_RATE if self.uses_gradient else _WALK_RATE

        def rung(state: Any, temperature: Array) -> tuple[Any, tuple[Array, Array]]:
            key, walkers, widths, factor = state
            walkers, gains = walkers.at(temperature)
            # Resampling keeps so few walkers where the density is.
            chosen = systematic(fold_in(key, 0), jnp.maximum(gains, np.finfo(dtype).min), _PILOTS)
            walkers = jax.tree.map(lambda it: it[..., chosen], walkers)
            widths = jnp.maximum(walkers.points.std(axis=1), widths / 2)
            forces = jnp.mean(walkers.gradient**2, axis=1) if self.uses_gradient else 0
            steps = factor * widths / jnp.sqrt(jnp.maximum(forces * widths**2, 1))
            if self.uses_gradient:  # After a quarter of a turn, a walker begins to come back.
                steps = jnp.minimum(steps, widths * np.pi / 2 / self.num_steps)
            walkers, chances = self._moved(fold_in(key, 1), walkers, steps)
            factor = jnp.minimum(factor * jnp.exp(chances.mean() - rate), 3)
            return (fold_in(key, 2), walkers, widths, factor), (steps, spread(gains))

        def run(temperatures: Array, number: Array) -> tuple[Array, Ladder]:
            own = fold_in(key, number)
            points = base.draw(self.proposal, Noise(fold_in(own, 0), _PILOTS, dtype))[0]
            factor = jnp.asarray(dim**-0.25 if self.uses_gradient else 2 * dim**-0.5, dtype)
            state = fold_in(own, 1), self._starts(points), points.std(axis=1), factor
            steps, spreads = lax.scan(rung, state, temperatures)[1]
            return equalised(temperatures, spreads, count), Ladder(temperatures, steps)

        ladders = lax.scan(run, first.temperatures, jnp.arange(_PILOT_RUNS))[1]
        return Ladder(ladders.temperatures[-1], ladders.steps[-1])

    def _moved(self, key: Array, walkers: Tempered, steps: Array) -> tuple[Tempered, Array]:
        """After the moves at one temperature, with the chances that they had."""

        def move(kernel: Callable[..., Any], old: Tempered, key: Array, *more: int) -> Any:
            def evaluate(points: Array) -> Tempered:
                return self._evaluate(points, old.temperature, old.points)

            factors = markov.jitter(fold_in(key, 0), len(old.temperature), steps.dtype)
            return kernel(fold_in(key, 1), evaluate, old, steps[:, None] * factors, *more)

        if self.uses_gradient:
            moved: tuple[Tempered, Array] = move(markov.hamiltonian, walkers, key, self.num_steps)
            return moved
        keys = jax.random.split(key, self.num_steps)
        return lax.scan(functools.partial(move, markov.random_walk), walkers, keys)

    def _starts(self, points: Array) -> Tempered:
        return self._evaluate(points, jnp.zeros_like(points[0]), points)

    def _evaluate(self, points: Array, temperature: Array, stand_ins: Array) -> Tempered:
        """The target is never asked outside the proposal's support, where no path may go."""
        log_start, pull_back = jax.vjp(lambda it: base.log_prob_columns(self.proposal, it), points)
        asked = jnp.where(log_start > -jnp.inf, points, stand_ins).T
        if not self.uses_gradient:
            target = Walkers(None, self.target.log_density(asked))
            return Tempered(Walkers(points, log_start), target, temperature)
        log_target, gradient = self.target.value_and_gradient(asked)
        start = Walkers(points, log_start, pull_back(jnp.ones_like(log_start))[0])
        return Tempered(start, Walkers(None, log_target, gradient.T), temperature)
