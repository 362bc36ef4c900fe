"""The move of layered adaptive importance sampling (Martino, Elvira, Luengo and Corander, 2017)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax.adaptation import Lesson
from ais_jax.kernels.markov import Walkers, metropolis
from ais_jax.moves.base import Move
from ais_jax.proposals import Population

# In units of a component's own scale.
_LONGEST_STEP = 16


class Metropolis(Move):
    """Each centre takes one step of a random-walk Metropolis chain on the target.

    Attributes:
        step: The standard deviation of the walk, or one for each coordinate. By default each step
            has its component's scale, times a factor that is log-uniform between 1/√d and 16.
    """

    step: Any = None
    uses_target: ClassVar[bool] = True

    def init(self, proposal: Population) -> Array:
        return jnp.zeros_like(proposal.loc[:, 0])

    def update(self, state: Array, proposal: Population, lesson: Lesson) -> tuple[Any, Population]:
        target, old = lesson.target, proposal.loc
        at_old = lax.cond(lesson.number == 1, lambda: target.log_density(old), lambda: state)
        direction, length, choice = jax.random.split(lesson.key, 3)
        walk = jax.random.normal(direction, old.shape, old.dtype)
        if self.step is None:
            ends = -math.log(proposal.dim) / 2, math.log(_LONGEST_STEP)
            factors = jnp.exp(jax.random.uniform(length, (len(old), 1), old.dtype, *ends))
            new = proposal.place(factors * walk)
        else:
            new = old + self.step * walk
        trials = Walkers(new.T, target.log_density(new))
        chosen, _ = metropolis(choice, Walkers(old.T, at_old), trials)
        return chosen.log_density, proposal.replace(loc=chosen.points.T)
