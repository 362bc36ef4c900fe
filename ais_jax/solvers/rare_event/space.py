"""Points and their scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ais_jax.functions.faults import Faults


class Scored(NamedTuple):
    """Columns in the user's coordinates, and their scores as they came: NaN is not screened.

    A system has a row of ``components`` for each of its own.
    """

    points: Array
    scores: Array
    components: Array | None = None

    @property
    def ranked(self) -> Array:
        """The scores, with NaN as the lowest."""
        return jnp.where(jnp.isnan(self.scores), -jnp.inf, self.scores)

    def fails(self, threshold: Array) -> Array:
        """Whether each column is in the event."""
        return self.scores >= threshold

    def noted_in(self, faults: Faults) -> Faults:
        """The record, with these NaNs."""
        return faults.record(jnp.isnan(self.scores).astype(jnp.int32), self.points)[0]
