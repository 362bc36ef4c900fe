"""The components of a system: putting them on one scale, and their shares of the failures."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions.system import System
from ais_jax.kernels.weights import divide, normalize
from ais_jax.solvers.rare_event.space import Scored

_NORMAL_SCORES = np.linspace(-3, 3, 13)


class Balance(Pytree):
    """Measures each component by its rank among the scouts, as a normal score.

    In their own units, the component with the smallest would hide the way to all the others.

    Attributes:
        knots: For each component, a row with its value at each of those scores.
    """

    system: System
    knots: Array

    @classmethod
    @compiled(static=0, once=True)
    def of(cls, system: System, components: Array) -> Self:
        """From a row of the scouts' values for each component."""
        finite = jnp.where(jnp.isfinite(components), components, jnp.nan)
        knots = jnp.nanquantile(finite, scipy.special.ndtr(_NORMAL_SCORES), axis=1)
        return cls(system, jnp.nan_to_num(knots.T))

    def margins(self, components: Array) -> Array:
        """How far each component is beyond the threshold. It is negative until it fails."""
        threshold, scores = self.system.threshold, _NORMAL_SCORES.astype(components.dtype)

        def on_scale(values: Array, knots: Array) -> Array:
            inside = jnp.clip(values, knots[0], knots[-1])
            last = jnp.where(values > inside, knots[-1] - knots[-2], knots[1] - knots[0])
            beyond = (values - inside) / jnp.where(last > 0, 2 * last, 1)
            return jnp.interp(inside, knots, scores) + beyond

        def of_component(values: Array, knots: Array) -> Array:
            # Units of the knots' range, since interp takes a tiny interval for an empty one.
            unit = jnp.where(knots[-1] > knots[0], knots[-1] - knots[0], 1)
            knots = (knots - threshold) / unit
            return on_scale((values - threshold) / unit, knots) - on_scale(0 * unit, knots)

        margins, tiny = jax.vmap(of_component)(components, self.knots), np.finfo(scores.dtype).tiny
        fails = components >= threshold
        return jnp.where(fails == (margins >= 0), margins, jnp.where(fails, 0, -tiny))

    @compiled()
    def guide(self, scored: Scored) -> Scored:
        """With guides that rise towards every component alike, even where another is NaN."""
        assert scored.components is not None
        threshold, margins = self.system.threshold, self.margins(scored.components)
        guides = threshold + (1 + jnp.abs(threshold)) * self.system.deciding(margins)
        # Rounding must not move a point across the threshold.
        below = jnp.fmin(guides, threshold - jnp.abs(threshold) * np.finfo(guides.dtype).eps)
        guides = jnp.where(scored.fails(threshold), jnp.fmax(guides, threshold), below)
        return Scored(scored.points, scored.scores, None, guides)


def shares_of(fails: Array, log_weights: Array) -> Estimate:
    """For each component, the share of the system's failures in which it fails.

    ``fails`` has the shape ``(sets, components, draws)``, and ``log_weights`` ``(sets, draws)``.
    """
    sets, weights = len(fails), normalize(log_weights.ravel()).reshape(log_weights.shape)
    parts = jnp.sum(fails * weights[:, None], axis=-1)
    shares = divide(parts.sum(axis=0), weights.sum())
    misses = parts - shares * weights.sum(axis=1, keepdims=True)
    # A share of 0 or 1 has no spread, and may still be off by a draw.
    variances = jnp.sum(misses**2, axis=0) * sets / max(sets - 1, 1) + jnp.sum(weights**2) ** 2
    stderr = jnp.where((weights.sum() > 0) & (sets > 1), jnp.sqrt(variances), jnp.inf)
    return Estimate(jnp.minimum(shares, 1), stderr, None, jnp.asarray(sets - 1, shares.dtype))
