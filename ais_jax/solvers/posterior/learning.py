"""The rounds in which ``sample`` learns its proposal, and what they leave for the verdict."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, static
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.target import Values
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, ess, log_sum, log_weights
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.posterior.cushioned import CushionedMixture
from ais_jax.solvers.posterior.refining import Fit
from ais_jax.solvers.posterior.search import Modes
from ais_jax.solvers.posterior.space import Space

# How far the shares of the draws are levelled, while learning and in the final sample.
_EVENNESS_LEARNING, _EVENNESS_FINAL = 0.5, 0.35


class Learning(Pytree):
    """The state between rounds.

    Attributes:
        proposal: What the next round, or after the last one the final sample, is drawn from.
        history: For each round, its estimate of log Z and that estimate's relative error.
        latest: The last round's points, their proposal density and the target there.
    """

    key: Array
    round: Array
    fit: Fit
    proposal: CushionedMixture
    faults: Faults
    history: Array
    latest: tuple[Array, Array, Array]
    width: int = static()

    @classmethod
    @compiled(static=(0, 3, 4), once=True)
    def start(cls, key: Array, modes: Modes, rounds: int, width: int) -> Self:
        """Begin at the modes."""
        fit = Fit.start(modes.points, modes.roots, modes.shares)
        dim, dtype = modes.points.shape[1], modes.points.dtype
        latest = jnp.zeros((dim, width), dtype), jnp.zeros(width, dtype), jnp.zeros(width, dtype)
        history = jnp.full((rounds, 2), -jnp.inf, dtype)
        proposal = fit.proposal(_EVENNESS_LEARNING)
        return cls(
            key, jnp.int32(0), fit, proposal, Faults.none(dim, dtype), history, latest, width
        )

    @compiled()
    def ask(self) -> tuple[Array, Array]:
        """The next round's points, as columns, and their density."""
        return self.proposal.draw(
            Noise(fold_in(self.key, self.round), self.width, self.history.dtype)
        )

    @compiled()
    def tell(self, space: Space, points: Array, log_proposal: Array, log_density: Array) -> Self:
        """Learn from the target's values."""
        values, kinds = screen(Values(log_density, None), log_proposal, jnp.asarray(True))
        faults, _ = self.faults.record(kinds, space.constrain(points)[0])
        drawn = jnp.isfinite(log_proposal)
        weights = log_weights(values.log_density, log_proposal)
        progress = ((self.round + 1) / len(self.history)).astype(weights.dtype)
        fit = self.fit.refine(
            self.proposal,
            jnp.where(drawn, points, 0),
            jnp.where(drawn, log_proposal, jnp.inf),
            weights,
            progress,
        )
        error = jnp.sqrt(jnp.maximum(divide(1, ess(weights)) - 1 / self.width, 0))
        figures = jnp.stack([log_sum(weights) - math.log(self.width), error])
        return self.replace(
            round=self.round + 1,
            fit=fit,
            proposal=fit.proposal(jnp.where(progress < 1, _EVENNESS_LEARNING, _EVENNESS_FINAL)),
            faults=faults,
            history=self.history.at[self.round].set(figures),
            latest=(points, log_proposal, log_density),
        )
