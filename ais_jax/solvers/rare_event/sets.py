"""The final sample: independent sets of weighted draws, from a proposal that no longer changes."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, put, static
from ais_jax.kernels.noise import fold_in
from ais_jax.proposals.noise import SobolNoise
from ais_jax.solvers.rare_event.layered import LayeredMixture
from ais_jax.solvers.rare_event.score import Score, Scored, point_dtype
from ais_jax.solvers.stopping import LEAST_SETS_TO_STOP

_LEAST_ESS_TO_STOP = 200


class Sets(Pytree):
    """Each array has a leading axis of sets, of which the first ``done`` are filled.

    In every set, the mean of weight times any function of a draw is unbiased for its nominal mean.

    Attributes:
        normals: The draws in standard normal space, as columns.
        log_weights: The nominal density over the proposal's, whether or not a draw is in the event.
        scored: The draws in the user's coordinates, and their scores.
    """

    normals: Array
    log_weights: Array
    scored: Scored
    done: Array
    count: int = static()

    @classmethod
    def blank(cls, count: int, size: int, score: Score) -> Self:
        """Room for the sets."""

        def room(rows: tuple[int, ...], dtype: Any) -> Array:
            return jnp.asarray(np.zeros((count, *rows, size), dtype))

        law, done = score.nominal, jnp.asarray(np.int32(0))
        scored = Scored(room((law.layout.size,), point_dtype(law)), room((), float))
        return cls(room((law.dim,), law.dtype), room((), law.dtype), scored, done, count)

    def with_set(self, normals: Array, log_weights: Array, scored: Scored) -> Self:
        """Add a set. From Python this reuses the memory of these sets, which are then void."""
        added: Self = _with_set(self, normals, log_weights, scored)
        return added

    def so_far(self) -> Self:
        """Only the sets that are filled."""
        done = int(self.done)
        if done == self.count:
            return self
        arrays = self.normals, self.log_weights, self.scored
        normals, log_weights, scored = jax.tree.map(
            lambda x: jnp.asarray(np.asarray(x)[:done]), arrays
        )
        return type(self)(normals, log_weights, scored, self.done, done)

    def reach(self, rtol: float, threshold: Array) -> bool:
        """Whether the sets so far give this coefficient of variation."""
        if (done := int(self.done)) < LEAST_SETS_TO_STOP:
            return False
        fails = np.asarray(self.scored.scores)[:done] >= np.asarray(threshold)
        log_weights = np.where(fails, np.asarray(self.log_weights)[:done], -np.inf)
        if not fails.any():
            return False
        weights = np.exp(log_weights.astype(float) - log_weights.max())
        means, ess = weights.mean(axis=1), weights.sum() ** 2 / np.sum(weights**2)
        # The margin is for the error of the error, and for what is added to it at the end.
        spread = np.hypot(means.std(ddof=1) / means.mean() / done**0.5, 1 / ess)
        return bool(ess >= _LEAST_ESS_TO_STOP and spread * (1 + 1 / done**0.5) <= rtol)


def _add(sets: Sets, normals: Array, log_weights: Array, scored: Scored) -> Sets:
    arrays = sets.normals, sets.log_weights, sets.scored
    return Sets(*put(arrays, sets.done, (normals, log_weights, scored)), sets.done + 1, sets.count)


_with_set = jax.jit(_add, donate_argnums=0)


@compiled(static=3)
def draw_set(key: Array, number: Array, proposal: LayeredMixture, size: int) -> tuple[Array, Array]:
    """One scrambled Sobol set, and its log-weights."""
    noise = SobolNoise(fold_in(key, number), size, proposal.locs.dtype)
    normals = proposal.draw_labelled(noise)[0]
    return normals, proposal.log_weights(proposal.log_parts(normals))
