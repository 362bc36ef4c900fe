"""What makes XLA's CPU code quick to compile and to run. Other devices get the plain forms.

Sums: in float32, XLA splits each sum of more than 32 terms into two or three loops, and compiles
every loop apart. A reduction with several operands stays one loop. It adds in sequence, which
suits a batch but not millions of terms.

The logarithm and the sine: XLA calls the C library once for each element in float64. The
polynomials here vectorise, and are accurate to rounding. XLA's exponential divides, and so takes
half as long again as a polynomial.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import select, when

T = TypeVar("T")

_FEWEST_IN_TURN = 128

_SHORTEST_SPLIT, _LONGEST_IN_SEQUENCE = 33, 4096

ONE_BITS = np.uint64(0x3FF << 52)
_MANTISSA = np.uint64((1 << 52) - 1)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def stored(compute: Callable[..., T], unknown: Array, *operands: Any) -> T:
    """``compute(*operands)``, written to memory once rather than redone by each loop that reads it.

    On a CPU, XLA otherwise repeats cheap-looking work, such as a long polynomial, in every
    consumer, and fails to vectorise the result. JAX 0.10 drops ``optimization_barrier`` too early
    to prevent that, but nothing fuses across a branch. ``unknown`` is any integer that the
    compiler cannot know; the branch is always taken.
    """
    if not device().is_cpu:
        return compute(*operands)
    traced = jax.jit(compute)
    like = traced.eval_shape(*operands)
    result: T = lax.cond(
        (unknown | 1) != 0, traced, lambda *_: jax.tree.map(jnp.zeros_like, like), *operands
    )
    return result


def apart(terms: Array) -> Array:
    """Terms that are about to be summed down their columns, computed in a loop of their own.

    Inside that sum, XLA would not vectorise them over the draws. JAX 0.10 ignores the barrier.
    """
    return jnp.asarray(lax.optimization_barrier(terms)) if device().is_tuned_cpu else terms


def seldom(condition: Array | bool, change: Callable[[T], T], value: T) -> T:
    """``change(value)`` if the condition holds. Only a CPU gains by a branch around the work."""
    if device().is_cpu or isinstance(condition, bool):
        return when(condition, change, value)
    return select(condition, change(value), value)


def for_each(compute: Callable[[Any], T], stacked: Any, count: int, num_points: int) -> T:
    """``jax.vmap(compute)`` over ``count`` things, each of which works on ``num_points`` draws.

    A CPU takes them in turn: the draws fill its lanes, and they then stay in its cache.
    """
    if not device().is_cpu or num_points < _FEWEST_IN_TURN or count == 1:
        return jax.vmap(compute, axis_size=count)(stacked)
    result: T = lax.scan(lambda _, one: (None, compute(one)), None, stacked, count)[1]
    return result


def sums(*terms: Array, axis: int = -1) -> tuple[Array, ...]:
    """The sum of each array along an axis. The arrays have one shape and dtype."""
    is_split = device().is_cpu and (terms[0].dtype == np.float32 or not device().is_tuned_cpu)
    if not is_split or not _SHORTEST_SPLIT <= terms[0].shape[axis] <= _LONGEST_IN_SEQUENCE:
        return tuple(term.sum(axis) for term in terms)
    totals: tuple[Array, ...] = sums_in_sequence(axis % terms[0].ndim, *terms)
    return totals


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sums_in_sequence(axis: int, *terms: Array) -> tuple[Array, ...]:
    """:func:`sums` in one loop, however long."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    totals: Any = lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))
    return tuple(totals)


@sums_in_sequence.defjvp
def _sums_slope(axis: int, terms: Any, slopes: Any) -> tuple[Any, Any]:
    return sums_in_sequence(axis, *terms), tuple(slope.sum(axis) for slope in slopes)


def count_true(mask: Array, dtype: Any) -> Array:
    """The number of true entries, as a float."""
    if isinstance(mask, np.ndarray):
        return jnp.asarray(mask.sum(), dtype)
    return sums(mask.astype(dtype), (~mask).astype(dtype))[0]


def short_sum(vector: Array) -> Array:
    """The sum over a point's coordinates. Written out, it needs no kernel of its own on a GPU."""
    return vector.sum() if device().is_cpu else fold_rows(jnp.add, vector)


def fold_rows(combine: Any, rows: Array) -> Array:
    """Reduce the leading axis by a ufunc, such as ``jnp.multiply``.

    Written out for a few rows, it fuses with its neighbours and vectorises over the columns.
    """
    if len(rows) >= _SHORTEST_SPLIT:
        return jnp.asarray(combine.reduce(rows, axis=0))
    folded: Array = functools.reduce(combine, jnp.unstack(rows))
    return folded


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


def _series_exp(x: Array) -> Array:
    x = jnp.maximum(x, -700)
    power = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2⁵² leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.uint64) << 52
    return _polynomial(x - power * math.log(2), _EXP_SERIES) * lax.bitcast_convert_type(
        bits, x.dtype
    )


@jax.custom_jvp
def exp_of_term(x: Array) -> Array:
    """The exponential of ``x ≤ 700``, as a term of a sum: it may give 10⁻³⁰⁴ for anything less."""
    return _on_cpu(_series_exp, jnp.exp, x)


exp_of_term.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
def small_sin(x: Array) -> Array:
    """The sine of ``x`` in [−π/2, π/2]."""
    series = _SINE_SERIES if x.dtype == np.float64 else _SINE_SERIES[:7]
    return x * _polynomial(x * x, series)


small_sin.defjvps(lambda tangent, _, x: tangent * jnp.cos(x))
