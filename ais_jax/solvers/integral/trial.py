"""Choosing between proposals by how they do with Sobol points.

The least variance per draw is not the test. A smooth integrand can lose more by being bent than it
gains by being flattened.
"""

import copy
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree, select
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.vegas_map import VegasMap
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.peak_mixture import PeakMixture

MAP, MIXTURE = CANDIDATES = range(2)
# A batch is read as this many short Sobol sets.
PARTS = 8
# Sobol points gain more in the long final sets than in the short ones of the trial.
_GROWTH = 1.4
# The mixture is several times slower, so it has to be better by this factor in variance.
_HANDICAP = 1.5


def expected_error(variance: Array, sobol: Array) -> Array:
    """A measure of the squared error of long sets, from the two variances of :class:`Trial`."""
    gain: Array = jnp.minimum(divide(sobol, variance), 1) ** _GROWTH
    return variance * gain


class Trial(Pytree):
    """Each candidate draws one batch. Arrays have a first axis of candidates and a last of rows.

    Attributes:
        own: The variance of a candidate's own weighted values.
        sobol: What that variance would have to be to explain the spread of its short Sobol sets.
        pooled: Three sums over all the batches, which give its variance also where it drew nothing.
    """

    own: Array
    sobol: Array
    pooled: Array

    @classmethod
    def start(cls, rows: int, dtype: Any) -> Self:
        """Before the first candidate."""
        return cls(*(jnp.zeros((len(CANDIDATES), *shape, rows), dtype) for shape in ((), (), (3,))))

    def add(self, candidate: Array, values: Array, log_densities: Array, sets: Any) -> Self:
        """Take in a candidate's values, with the log-density of every candidate at its draws.

        ``sets`` is the shape ``(slots, parts, run)`` of the columns. Each part is a short set.
        """
        peak = jnp.maximum(*log_densities)
        densities = jnp.exp(log_densities - peak)
        weighted = values * jnp.exp(-log_densities[candidate])
        means = weighted.reshape(-1, *sets).mean(axis=(1, 3))
        shares = (densities / densities.sum(axis=0))[:, None]
        mixed = values * jnp.exp(-peak) / densities.sum(axis=0)
        terms = divide(mixed**2, shares), mixed, shares
        sums = [jnp.broadcast_to(term.mean(axis=-1), self.own.shape) for term in terms]
        return type(self)(
            self.own.at[candidate].set(weighted.var(axis=1)),
            self.sobol.at[candidate].set(means.var(axis=1, ddof=1) * sets[0] * sets[2]),
            self.pooled + jnp.stack(sums, axis=1),
        )

    def favours_mixture(self) -> Array:
        """Whether the mixture has the smaller expected error."""
        squares, total, mass = jnp.unstack(self.pooled, axis=1)
        variance = squares * (1 - 256 * np.finfo(mass.dtype).eps) - total**2 / mass
        # Sobol points are not known to help with what a candidate's own draws did not meet.
        unmet = jnp.maximum(variance - 2 * self.own, 0)
        met = jnp.maximum(variance - unmet, self.own / 2)
        errors = (expected_error(met, self.sobol * divide(met, self.own)) + unmet).sum(axis=1)
        return jnp.isnan(errors[MAP]) | (_HANDICAP * errors[MIXTURE] < errors[MAP])


class Winner(Proposal):
    """A map or a mixture on the unit cube. Both are held, since compiled code makes the choice."""

    grid: VegasMap
    mixture: PeakMixture
    is_mixture: Array

    @property
    def dim(self) -> int:
        return self.grid.dim

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        if not isinstance(noise, SobolBlock):
            mixed, mapped = self.mixture.draw(noise), self.grid.draw(noise)
            return select(self.is_mixture, mixed, mapped)

        def draw_from(proposal: Proposal) -> tuple[Array, Array, Array]:
            branch = copy.copy(noise)
            return *proposal.draw(branch), branch.jacobian

        points, log_density, noise.jacobian = lax.cond(
            self.is_mixture, lambda: draw_from(self.mixture), lambda: draw_from(self.grid)
        )
        return points, log_density

    def log_prob_columns(self, points: Array) -> Array:
        mixed, mapped = self.mixture.log_prob_columns(points), self.grid.log_prob_columns(points)
        return jnp.where(self.is_mixture, mixed, mapped)
