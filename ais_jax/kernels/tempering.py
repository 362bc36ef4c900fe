"""The densities start^(1 − β) · target^β, along which annealing goes from β = 0 to β = 1."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ais_jax.kernels.markov import Walkers
from ais_jax.kernels.weights import ess

# Every stretch of the way keeps a little of its length, even where the weights did not change.
_LEAST_SPREAD = 1e-3


class Tempered(NamedTuple):
    """Walkers that know both densities, so that a new temperature costs no evaluation.

    Attributes:
        temperature: β, repeated for each walker.
        extras: Whatever else should follow the accepted points.
    """

    start: Walkers
    target: Walkers
    temperature: Array
    extras: Any = None

    @property
    def points(self) -> Array:
        """As columns."""
        points: Array = self.start.points
        return points

    @property
    def log_ratio(self) -> Array:
        """The log of target over start, or −∞ where either is zero."""
        ratio = self.target.log_density - self.start.log_density
        return jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf)

    @property
    def log_density(self) -> Array:
        """At the temperature, which must be above 0."""
        mixed = self._mixed(self.start.log_density, self.target.log_density)
        return jnp.where(jnp.isfinite(mixed), mixed, -jnp.inf)

    @property
    def gradient(self) -> Array:
        """Of that, or 0 where it is not finite. A leapfrog step is valid under any force."""
        mixed = self._mixed(self.start.gradient, self.target.gradient)
        return jnp.where(jnp.isfinite(mixed), mixed, 0)

    def _mixed(self, start: Array, target: Array) -> Array:
        return (1 - self.temperature) * start + self.temperature * target

    def at(self, temperature: Array) -> tuple[Self, Array]:
        """The walkers at a higher temperature, and the factor on each one's weight, as a log."""
        now = jnp.full_like(self.temperature, temperature)
        ratio = self.log_ratio
        gain = jnp.where(ratio > -jnp.inf, (now - self.temperature) * ratio, ratio)
        return self._replace(temperature=now), gain


def spread(gains: Array) -> Array:
    """The standard deviation of Gaussian log-weights with the effective sample size of these."""
    count = jnp.sum(gains > -jnp.inf, axis=-1, dtype=gains.dtype)
    variance = jnp.log(jnp.maximum(count, 1) / jnp.maximum(ess(gains), 1))
    return jnp.sqrt(jnp.maximum(variance, 0))


def equalised(temperatures: Any, spreads: Any, count: int, numpy: Any = jnp) -> Any:
    """``count`` temperatures, each step to which spreads the weights as much as any other.

    ``spreads`` are those of the steps up to the given temperatures, from 0 on (Syed,
    Bouchard-Côté, Chern and Doucet, 2024).
    """
    way = numpy.pad(numpy.cumsum(spreads + _LEAST_SPREAD), (1, 0))
    marks = way[-1] * numpy.arange(1, count, dtype=way.dtype) / count
    inner = numpy.interp(marks, way, numpy.pad(temperatures, (1, 0)))
    return numpy.pad(inner, (0, 1), constant_values=1)
