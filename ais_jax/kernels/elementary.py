"""The logarithm and the sine as polynomials.

XLA's CPU backend calls the C library once per element for both in float64. These versions
vectorise, and are accurate to rounding. Other platforms get the plain logarithm.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device

ONE_BITS = np.uint64(0x3FF << 52)
_MANTISSA = np.uint64((1 << 52) - 1)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _on_cpu(fast: Callable[[Array], Array], plain: Callable[[Array], Array], x: Array) -> Array:
    return fast(x) if x.dtype == np.float64 and device().is_cpu else plain(x)


def _series_log(x: Array) -> Array:
    # Shifting the bits splits x into a power of two and a mantissa in [√½, √2).
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (ONE_BITS - _ROOT_HALF_BITS)
    exponent = (bits >> 52).astype(jnp.int32).astype(x.dtype) - 1023
    mantissa = lax.bitcast_convert_type((bits & _MANTISSA) + _ROOT_HALF_BITS, x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)
    return jnp.where(x < np.inf, jnp.where(x > 0, value, -np.inf), x)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of ``x ≥ 0``. Infinity and NaN pass through."""
    return _on_cpu(_series_log, jnp.log, x)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """``log(1 + x)`` for ``x ≥ −1``, accurate also where ``x`` is tiny."""

    def corrected(x: Array) -> Array:
        # The maximum keeps XLA from simplifying (1 + x) - 1 to x.
        rounded = jnp.maximum(1 + x, 0)
        return _series_log(rounded) + jnp.where(jnp.abs(x) < 1, (x - (rounded - 1)) / rounded, 0)

    return _on_cpu(corrected, jnp.log1p, x)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def small_sin(x: Array) -> Array:
    """The sine of ``x`` in [−π/2, π/2]."""
    series = _SINE_SERIES if x.dtype == np.float64 else _SINE_SERIES[:7]
    return x * _polynomial(x * x, series)


small_sin.defjvps(lambda tangent, _, x: tangent * jnp.cos(x))
