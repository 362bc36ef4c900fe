"""The exponential and gamma distributions."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_positive, float_dtype
from ais_jax.kernels.densities import log_gamma
from ais_jax.proposals.coordinatewise import Coordinatewise, as_vectors
from ais_jax.proposals.noise import Noise


class _Scaled(Coordinatewise):
    """A density on the positive numbers that falls like ``exp(−x / scale)``."""

    scale: Array

    @property
    def dim(self) -> int:
        return self.scale.shape[-1]

    def _stretch(self, standard: Array) -> Array:
        return jnp.maximum(self.scale[:, None] * standard, np.finfo(standard.dtype).tiny)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _inner_point(self) -> float:
        return 1.0

    def sufficient(self, points: Array) -> Array:
        """The sufficient statistics for the scale: the points themselves."""
        return points

    def tilted(self, theta: Array) -> Self:
        """The density times ``exp(θ·x)``, normalised. NaN unless ``θ < 1 / scale``."""
        remaining = 1 - theta * self.scale
        return self.replace(scale=self.scale / jnp.where(remaining > 0, remaining, jnp.nan))


class Exponential(_Scaled):
    """Independent exponentials, with density ``exp(−x / scale) / scale`` on ``x ≥ 0``.

    Args:
        scale: The mean: a number, or a vector with one entry for each coordinate.
    """

    def __init__(self, scale: Any) -> None:
        (self.scale,) = as_vectors(scale=as_positive(scale, "scale"))

    def _points(self, noise: Noise) -> Array:
        return self._stretch(noise.exponential(self.dim))

    def _outside(self, x: Array) -> Array:
        return (x < 0) | (x == jnp.inf)

    def _log_terms(self, x: Array) -> Array:
        return -x / self.scale[:, None] - jnp.log(self.scale)[:, None]

    def with_mean(self, mean: Array) -> Self:
        """The maximum likelihood fit to statistics with this mean."""
        return self.replace(scale=mean)

    def unconstrained(self) -> dict[str, Array]:
        return {"scale": jnp.log(self.scale)}

    def constrained(self, parameters: Any) -> Self:
        return self.replace(scale=jnp.exp(parameters["scale"]))


class Gamma(_Scaled):
    """Independent gammas, with density proportional to ``xᵃ⁻¹ exp(−x / scale)`` on ``x > 0``.

    Args:
        a: The shape: a number, or a vector with one entry for each coordinate.
        scale: Likewise. The mean is ``a · scale``.
    """

    a: Array

    def __init__(self, a: Any, scale: Any) -> None:
        dtype = float_dtype(a, scale)
        self.a, self.scale = as_vectors(
            a=as_positive(a, "a", dtype), scale=as_positive(scale, "scale", dtype)
        )

    def _points(self, noise: Noise) -> Array:
        return self._stretch(noise.gamma(self.a))

    def _outside(self, x: Array) -> Array:
        return (x <= 0) | (x == jnp.inf)

    def _log_terms(self, x: Array) -> Array:
        return log_gamma(x, self.a[:, None], self.scale[:, None])

    def with_mean(self, mean: Array) -> Self:
        """The maximum likelihood fit to statistics with this mean. The shape is kept."""
        return self.replace(scale=mean / self.a)

    def unconstrained(self) -> dict[str, Array]:
        return {"a": jnp.log(self.a), "scale": jnp.log(self.scale)}

    def constrained(self, parameters: Any) -> Self:
        return self.replace(a=jnp.exp(parameters["a"]), scale=jnp.exp(parameters["scale"]))
