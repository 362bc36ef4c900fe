"""A population whose centres are chains of Hamiltonian Monte Carlo."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ais_jax._pytree import static
from ais_jax.adaptation import Lesson
from ais_jax.kernels import markov
from ais_jax.moves.base import Move
from ais_jax.proposals import Population


class Hamiltonian(Move):
    """Each centre takes one move of Hamiltonian Monte Carlo on the target.

    Attributes:
        step: The length of a leapfrog step, or one for each coordinate.
        num_steps: The leapfrog steps in a move.
    """

    step: Any
    num_steps: int = static(default=5)
    uses_target: ClassVar[bool] = True

    def update(self, state: None, proposal: Population, lesson: Lesson) -> tuple[None, Population]:
        def evaluate(points: Array) -> markov.Walkers:
            values, gradients = lesson.target.value_and_gradient(points.T)
            return markov.Walkers(points, values, gradients.T)

        old = evaluate(proposal.loc.T)
        steps = jnp.reshape(jnp.asarray(self.step, old.points.dtype), (-1, 1))
        new, _ = markov.hamiltonian(lesson.key, evaluate, old, steps, self.num_steps)
        return state, proposal.replace(loc=new.points.T)
