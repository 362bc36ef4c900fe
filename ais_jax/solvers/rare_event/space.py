"""Points and their scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ais_jax.functions.faults import Faults


class Scored(NamedTuple):
    """Columns in the user's coordinates, and their scores as they came: NaN is not screened.

    A system has a row of ``components`` for each of its own, and may have ``guides``: other scores
    with the same event, which a search climbs instead.
    """

    points: Array
    scores: Array
    components: Array | None = None
    guides: Array | None = None

    @property
    def ranked(self) -> Array:
        """The scores or their guides, with NaN as the lowest."""
        scores = self.scores if self.guides is None else self.guides
        return jnp.where(jnp.isnan(scores), -jnp.inf, scores)

    def fails(self, threshold: Array) -> Array:
        """Whether each column is in the event."""
        return self.scores >= threshold

    def noted_in(self, faults: Faults) -> Faults:
        """The record, with these NaNs."""
        return faults.record(jnp.isnan(self.scores).astype(jnp.int32), self.points)[0]
