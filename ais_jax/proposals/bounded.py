"""Distributions on a box: the uniform, the truncated exponential and the beta."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, as_positive, float_dtype
from ais_jax._pytree import is_traced
from ais_jax.kernels.densities import log_beta
from ais_jax.proposals.coordinatewise import Coordinatewise, as_vectors
from ais_jax.proposals.noise import Noise


def off_the_ends(x: Array, low: Array, high: Array) -> Array:
    """Columns moved strictly inside a finite box, where rounding has put them on its faces."""
    limits = np.finfo(x.dtype)
    low = low + jnp.maximum(jnp.abs(low) * limits.eps, limits.tiny)
    high = high - jnp.maximum(jnp.abs(high) * limits.eps, limits.tiny)
    return jnp.clip(x, low[:, None], high[:, None])


class _Box(Coordinatewise):
    """A density between two ends. They are never tuned: a narrower box would bias estimates."""

    low: Array
    high: Array

    def _set_ends(self, low: Array, high: Array) -> None:
        if is_traced((low, high)):
            low, high = (jnp.where((low < high).all(), end, jnp.nan) for end in (low, high))
        elif len(wrong := np.flatnonzero(np.asarray(low) >= np.asarray(high))):
            k = wrong[0]
            raise ValueError(
                f"low must be below high; coordinate {k} has low = {np.asarray(low)[k]} and "
                f"high = {np.asarray(high)[k]}."
            )
        self.low, self.high = low, high

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def _width(self) -> Array:
        return (self.high - self.low)[:, None]

    def _off_the_ends(self, x: Array) -> Array:
        return off_the_ends(x, self.low, self.high)

    def _between(self, below: Array, above: Array) -> Array:
        """The point with these shares of the width on its two sides, from the nearer end."""
        low, high = self.low[:, None], self.high[:, None]
        return self._off_the_ends(
            jnp.where(below <= above, low + self._width * below, high - self._width * above)
        )

    def _outside(self, x: Array) -> Array:
        return (x < self.low[:, None]) | (x > self.high[:, None])

    def _inner_point(self) -> Array:
        return self.low[:, None]

    def sufficient(self, points: Array) -> Array:
        """The statistics that :meth:`tilted` weights: the points themselves."""
        return points


class Uniform(_Box):
    """The uniform distribution on a box. It has no tunable parameters.

    Args:
        low: The lower end: a number, or a vector with one entry for each coordinate.
        high: The upper end.
    """

    def __init__(self, low: Any, high: Any) -> None:
        dtype = float_dtype(low, high)
        self._set_ends(
            *as_vectors(low=as_finite(low, "low", dtype), high=as_finite(high, "high", dtype))
        )

    def _points(self, noise: Noise) -> Array:
        return self._between(*noise.tails(self.dim))

    def _log_terms(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(self._width))

    def tilted(self, theta: Array) -> "TruncatedExponential":
        """The density times ``exp(θ·x)``, normalised."""
        return TruncatedExponential(self.low, self.high, theta)

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


class TruncatedExponential(_Box):
    """A tilted uniform, with density proportional to ``exp(θ·x)`` on a box.

    Args:
        low: The lower end: a number, or a vector with one entry for each coordinate.
        high: The upper end.
        theta: The slope of the log-density, of either sign or zero.
    """

    theta: Array

    def __init__(self, low: Any, high: Any, theta: Any) -> None:
        dtype = float_dtype(low, high, theta)
        low, high, self.theta = as_vectors(
            low=as_finite(low, "low", dtype),
            high=as_finite(high, "high", dtype),
            theta=as_finite(theta, "theta", dtype),
        )
        self._set_ends(low, high)

    def _steepness(self) -> tuple[Array, Array, Array]:
        """The rise of the log-density over the box, whether it is nearly flat, else its size."""
        rise = self.theta[:, None] * self._width
        is_flat = jnp.abs(rise) < float(np.finfo(rise.dtype).eps) ** (1 / 3)
        return rise, is_flat, jnp.where(is_flat, 1, jnp.abs(rise))

    def _points(self, noise: Noise) -> Array:
        u, v = noise.tails(self.dim)
        rise, is_flat, size = self._steepness()
        heavy, light = jnp.where(rise > 0, v, u), jnp.where(rise > 0, u, v)
        # The distances from the heavy end and from the light one, each precise where it is small.
        near = -jnp.log1p(jnp.minimum(heavy, 0.75) * jnp.expm1(-size))
        depth = jnp.where(heavy < 0.5, near, -jnp.log(light + heavy * jnp.exp(-size))) / size
        rest = jax.nn.softplus(jnp.log(light) + jnp.log(-jnp.expm1(-size)) + size) / size
        bend = rise * u * v * (3 + rise * (v - u)) / 6
        return self._between(
            jnp.where(is_flat, u + bend, jnp.where(rise > 0, rest, depth)),
            jnp.where(is_flat, v - bend, jnp.where(rise > 0, depth, rest)),
        )

    def _log_terms(self, x: Array) -> Array:
        rise, is_flat, size = self._steepness()
        low, high, theta = self.low[:, None], self.high[:, None], self.theta[:, None]
        steep = theta * (x - jnp.where(rise > 0, high, low)) + jnp.log(size / -jnp.expm1(-size))
        flat = theta * (x - low) - rise / 2 - rise**2 / 24
        return jnp.where(is_flat, flat, steep) - jnp.log(self._width)

    def tilted(self, theta: Array) -> Self:
        """The density times ``exp(θ·x)``, normalised."""
        return self.replace(theta=self.theta + theta)

    def unconstrained(self) -> dict[str, Array]:
        return {"theta": self.theta * (self.high - self.low)}

    def constrained(self, parameters: Any) -> Self:
        return self.replace(theta=parameters["theta"] / (self.high - self.low))


class Beta(Coordinatewise):
    """Independent betas, with density proportional to ``xᵃ⁻¹ (1 − x)ᵇ⁻¹`` on ``0 < x < 1``.

    Args:
        a: A positive number, or a vector with one entry for each coordinate.
        b: Likewise.
    """

    a: Array
    b: Array

    def __init__(self, a: Any, b: Any) -> None:
        dtype = float_dtype(a, b)
        self.a, self.b = as_vectors(a=as_positive(a, "a", dtype), b=as_positive(b, "b", dtype))

    @property
    def dim(self) -> int:
        return self.a.shape[-1]

    def _points(self, noise: Noise) -> Array:
        share = jax.nn.sigmoid(noise.beta_logit(self.a, self.b))
        limits = np.finfo(share.dtype)
        return jnp.clip(share, limits.tiny, 1 - limits.epsneg)

    def _outside(self, x: Array) -> Array:
        return (x <= 0) | (x >= 1)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _inner_point(self) -> float:
        return 0.5

    def _log_terms(self, x: Array) -> Array:
        return log_beta(x, self.a[:, None], self.b[:, None])

    def sufficient(self, points: Array) -> Array:
        """The ``2d`` sufficient statistics: ``log x``, and then ``log(1 − x)``."""
        return jnp.concatenate([jnp.log(points), jnp.log1p(-points)])

    def tilted(self, theta: Array) -> Self:
        """Add ``θ`` to ``a`` and ``b``, in that order. NaN unless both stay positive."""
        shapes = jnp.concatenate([self.a, self.b]) + theta
        a, b = jnp.split(jnp.where(shapes > 0, shapes, jnp.nan), 2)
        return self.replace(a=a, b=b)

    def unconstrained(self) -> dict[str, Array]:
        return {"a": jnp.log(self.a), "b": jnp.log(self.b)}

    def constrained(self, parameters: Any) -> Self:
        return self.replace(a=jnp.exp(parameters["a"]), b=jnp.exp(parameters["b"]))
