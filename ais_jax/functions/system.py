"""A system of components, which fails when enough of them reach the threshold."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import Pytree, static


class System(Pytree):
    """Makes one score of the components' scores.

    Attributes:
        kind: ``"series"``, ``"parallel"``, or how many components must fail.
    """

    threshold: Array
    kind: str | int = static()

    @classmethod
    def of(cls, kind: Any, threshold: Array) -> Self:
        """Check the user's argument."""
        is_count = isinstance(kind, int | np.integer) and not isinstance(kind, bool) and kind > 0
        if not (is_count or (isinstance(kind, str) and kind in ("series", "parallel"))):
            raise ValueError(
                'system must be "series", "parallel", or the whole number of components that '
                f"must fail; got {kind!r}."
            )
        return cls(threshold, int(kind) if is_count else kind)

    def needed(self, count: int) -> int:
        """How many of this many components must fail."""
        if isinstance(self.kind, str):
            return 1 if self.kind == "series" else count
        if self.kind > count:
            raise ValueError(
                f"system={self.kind} needs at least {self.kind} components, but score returns "
                f"{count}."
            )
        return self.kind

    def deciding(self, rows: Array) -> Array:
        """In each column, the value that decides: the k-th largest. NaN is the lowest."""
        needed, rows = self.needed(len(rows)), jnp.where(jnp.isnan(rows), -jnp.inf, rows)
        if needed in (1, len(rows)):
            return rows.max(axis=0) if needed == 1 else rows.min(axis=0)
        return jnp.sort(rows, axis=0)[-needed]

    def score(self, rows: Array) -> Array:
        """That value, or NaN if the components that are NaN could decide."""
        is_open = jnp.sum(~(rows < self.threshold), axis=0) >= self.needed(len(rows))
        value = self.deciding(rows)
        return jnp.where(is_open & (value < self.threshold), jnp.nan, value)
