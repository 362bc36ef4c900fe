"""The exceedance curve beyond the threshold, and its inverse."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax._pytree import Pytree, static
from ais_jax.estimation.estimate import Chance, Estimate
from ais_jax.kernels.weights import divide, normalize

_LEAST_ESS = 10


class Curve(Pytree):
    """The final draws, one set after another, and the log of the event's probability."""

    scores: Array
    log_weights: Array
    log_total: Estimate
    sets: int = static()

    @jax.jit
    def exceedance(self, levels: Array) -> Estimate:
        """P(score ≥ level) for each level."""
        shares, errors = self._beyond(levels)
        value = jnp.where(jnp.isnan(levels), jnp.nan, self.log_total.value + jnp.log(shares))
        return Chance.of_log(Estimate(value, errors, None, self.log_total.df))

    @jax.jit
    def level(self, chances: Array) -> Estimate:
        """The score for each probability, with Woodruff's (1952) error."""
        weights = normalize(self.log_weights)
        ranks = jnp.where(weights > 0, -self.scores, jnp.inf)
        falling, shares = lax.sort((ranks, weights), num_keys=1)
        totals, last = jnp.cumsum(shares), jnp.sum(weights > 0) - 1

        def at(log_shares: Array) -> Array:
            return -falling[jnp.minimum(jnp.searchsorted(totals, jnp.exp(log_shares)), last)]

        wanted = jnp.log(chances) - self.log_total.value
        levels = at(wanted)
        reach = 2 * self._beyond(levels)[1]
        # Near the threshold the curve is known on one side only.
        outer = jnp.minimum(wanted + reach, 0)
        stderr = (at(wanted - reach) - at(outer)) * reach / (outer - wanted + reach) / 2
        is_known = wanted <= 1e-6
        stderr = jnp.where(is_known & jnp.isfinite(reach), stderr, jnp.inf)
        return Estimate(jnp.where(is_known, levels, jnp.nan), stderr, None, self.log_total.df)

    def _beyond(self, levels: Array) -> tuple[Array, Array]:
        """The share of the event beyond each level, and the relative error of that probability."""
        weights = normalize(self.log_weights)

        def of_level(level: Array) -> tuple[Array, Array]:
            terms = jnp.where(self.scores >= level, weights, 0)
            share = terms.sum()
            by_set = divide(terms, share).reshape(self.sets, -1)
            grain = jnp.sum(by_set**2)
            error = jnp.sqrt(self.sets * by_set.sum(axis=1).var(ddof=1) + grain**2)
            error = jnp.maximum(error, self.log_total.stderr)
            return share, jnp.where((share > 0) & (grain * _LEAST_ESS < 1), error, jnp.inf)

        shares, errors = lax.map(of_level, levels.ravel())
        return shares.reshape(levels.shape), errors.reshape(levels.shape)
