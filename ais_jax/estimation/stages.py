"""The quality of each stage, and from which stage on the proposal had settled."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Pytree
from ais_jax.estimation.tally import Average
from ais_jax.kernels.stages import SETTLED_EFFICIENCY, relative_variance
from ais_jax.kernels.weights import divide, finite_or_zero


class Stages(Pytree):
    """What a weighting knows of each stage. Every attribute has one entry for each.

    A few draws say little about a proposal, and weighting them by their own luck is biased. So
    very small stages report the ``log_z`` and ``efficiency`` of a group of neighbours.

    Attributes:
        size: The number of draws; 0 for a stage that is yet to come.
        log_z: The log of the mean weight.
        efficiency: The effective sample size over the number of draws.
    """

    size: Array
    log_z: Array
    efficiency: Array

    @classmethod
    def of(cls, weights: Average, groups: np.ndarray | None = None) -> Self:
        """The figures of each stage's weights. ``groups`` numbers the group of each stage."""
        size = count = weights.count
        total, squares = weights.absolute[:, 0], weights.squares[:, 0]
        log_scale = jnp.where(size > 0, weights.log_scale[:, 0], -jnp.inf)
        if groups is not None:
            shared = jax.ops.segment_max(log_scale, groups, int(groups[-1]) + 1)[groups]
            factor = jnp.exp(log_scale - finite_or_zero(shared))
            parts = jnp.stack([size, factor * total, factor * factor * squares], axis=1)
            count, total, squares = jax.ops.segment_sum(parts, groups, int(groups[-1]) + 1)[
                groups
            ].T
            log_scale = shared
        log_z = log_scale + jnp.log(jnp.where(total == 0, 1, divide(total, count)))
        return cls(size, log_z, divide(total * total, squares * count))

    @property
    def number(self) -> Array:
        """1, 2, …, T."""
        return jnp.arange(1, len(self.size) + 1, dtype=self.size.dtype)

    @property
    def relative_variance(self) -> Array:
        """The variance of the weights over their squared mean."""
        return relative_variance(self.efficiency)


def first_settled(stages: Stages, sizes: np.ndarray, groups: np.ndarray | None) -> Array:
    """The index of the first stage that counts towards log Z and integrals.

    It follows the first stage that is about as efficient as the last quarter of the run. So no
    stage is chosen by its own weights, and the last quarter always counts.
    """
    latest = int(np.searchsorted(np.cumsum(sizes), 0.75 * sizes.sum(), side="right"))
    late = np.where(np.arange(len(sizes)) >= latest, sizes, 0)
    level = jnp.vdot((late / late.sum()).astype(stages.size.dtype), stages.efficiency)
    good = stages.efficiency >= SETTLED_EFFICIENCY * level
    groups = np.arange(len(sizes)) if groups is None else groups
    following = np.searchsorted(groups, groups, side="right").astype(np.int32)
    return jnp.where(good, following, latest).min(initial=latest)
