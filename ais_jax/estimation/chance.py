"""An estimate of a probability."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from ais_jax.estimation.estimate import Estimate


class Chance(Estimate):
    """An ``Estimate`` whose interval is symmetric in logs, and so stays between 0 and 1.

    Attributes:
        log: The estimate of the logarithm, which is right below the range of the dtype too.
    """

    log: Estimate | None = None

    @classmethod
    def of_log(cls, log: Estimate) -> Self:
        """A value that underflows keeps an error bar that covers it."""
        value = jnp.exp(log.value)
        stderr = jnp.maximum(value * log.stderr, np.finfo(value.dtype).tiny)
        return cls(value, jnp.where(jnp.isinf(log.stderr), jnp.inf, stderr), None, log.df, log=log)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of a confidence interval."""
        assert self.log is not None
        low, high = self.log.interval(level)
        # Where nothing is known the upper end is −∞ + ∞.
        return jnp.exp(low), jnp.exp(jnp.where(high < 0, high, 0))


def reliability_index(log_chance: Array) -> Array:
    """The β for which Φ(−β) is the chance, however small that is."""
    is_small = jnp.isfinite(log_chance) & (log_chance < -20)
    small = jnp.where(is_small, log_chance, -20)

    def refine(_: Array, index: Array) -> Array:
        return index + (log_ndtr(-index) - small) / (index + 1 / index)

    far = lax.fori_loop(0, 6, refine, jnp.sqrt(-2 * small))
    return jnp.where(is_small, far, -ndtri(jnp.exp(log_chance)))
