"""The sufficient statistics of a batch, a stage or a whole run."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ais_jax._pytree import Pytree
from ais_jax.estimation.tally import Average, Tally
from ais_jax.kernels.weights import scaled_weights

# A longer integrand gets standard errors but no covariance matrix.
MOST_COVARIED = 64


class Entry(Pytree):
    """What the estimators need of some weighted draws. The ledger holds one for each stage.

    Attributes:
        mass: The average weight, which estimates Z.
        points: The self-normalised mean of the draws.
        values: The self-normalised mean of the integrand.
        integral: The average of weight times integrand.
        heft: The average of weight times the integrand's size, for judging a stage.
    """

    mass: Average
    points: Tally
    values: Tally | None = None
    integral: Average | None = None
    heft: Average | None = None

    @classmethod
    def of(
        cls, points: Array, log_weights: Array, values: Array | None, live: Array, unit: int
    ) -> Self:
        """Summarise columns. Those that are not ``live`` have zero weight and are not counted."""
        weights, peak = scaled_weights(log_weights)
        mass = Average.of_weights(weights, peak, live, unit)
        entry = cls(mass, Tally.of(weights, points.astype(weights.dtype), unit))
        if values is None:
            return entry
        full = len(values) <= MOST_COVARIED
        heft = scaled_weights(log_weights + log_size(values))
        return entry.replace(
            values=Tally.of(weights, values, unit, full=full),
            integral=Average.of_products(log_weights, values, live, unit, full=full),
            heft=Average.of_weights(*heft, live, unit),
        )

    def combine(self, log_alpha: Array) -> Self:
        """Merge along the leading axis, counting the draws of each part α times."""
        mass, factors = self.mass.combine(log_alpha)
        return type(self)(
            mass,
            self.points.combine(factors[:, 0]),
            self.values and self.values.combine(factors[:, 0]),
            self.integral and self.integral.combine(log_alpha)[0],
            self.heft and self.heft.combine(log_alpha)[0],
        )

    def judged(self, by_integrand: bool) -> Average:
        """The weights by which the quality of the draws is judged."""
        return self.heft if by_integrand and self.heft is not None else self.mass


def log_size(values: Array) -> Array:
    """The log of the Euclidean length of each column, without overflow."""
    largest = jnp.abs(values).max(axis=0)
    safe = jnp.where(largest == 0, 1, largest)
    log_length = jnp.log(safe)
    if len(values) > 1:
        squares = jnp.sum((values / safe) ** 2, axis=0)
        log_length += jnp.log(jnp.where(largest == 0, 1, squares)) / 2
    return jnp.where(largest == 0, -jnp.inf, log_length)
