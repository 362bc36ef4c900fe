"""A value with its error bar."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, betaln, erfc, log_ndtr, ndtri
from jax.typing import ArrayLike

from ais_jax._inputs import as_reals, require
from ais_jax._layout import Layout
from ais_jax._precision import KeepsPrecision
from ais_jax._tables import MOST_ROWS, as_html, has_values


class Estimate(KeepsPrecision):
    """A Monte Carlo estimate.

    Attributes:
        value: An array, or a pytree of arrays.
        stderr: Its standard error, in the same shape. It is infinite when nothing is known.
        covariance: Between the components of the flattened value, where it was computed.
        df: The degrees of freedom of ``stderr`` when it comes from a few independent sets.
        diverges: Whether the tail shows that a component may not exist, in the shape of
            ``value``. Its ``stderr`` is then infinite. It is ``None`` for log Z and the like.
    """

    value: Any
    stderr: Any
    covariance: Array | None = None
    df: Array | None = None
    diverges: Any = None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of a confidence interval."""
        chance = require(
            as_reals(level, "level"), lambda p: (p > 0) & (p < 1), "level must lie between 0 and 1"
        )
        ends: tuple[Any, Any] = _interval(self.value, self.stderr, self.df, chance)
        return ends

    @property
    def warnings(self) -> list[str]:
        """Why the error is infinite, if that is because the estimate may not exist."""
        flags = [np.ravel(leaf) for leaf in jax.tree.leaves(self.diverges)]
        if not (count := sum(map(np.count_nonzero, flags))):
            return []
        size = sum(map(len, flags))
        subject = "This quantity" if size == 1 else f"{count} of these {size} quantities"
        return [
            f"{subject} may not exist: the sum is still growing at the most extreme draws, so the "
            "error is infinite. Use quantiles, or a function that is bounded or on a log scale."
        ]

    def __repr__(self) -> str:
        if not has_values((self.value, self.stderr, self.diverges)):
            return super().__repr__()
        text = f"Estimate({jax.tree.map(_describe, self.value, self.stderr)})".replace("'", "")
        return "\n".join([text, *self.warnings])

    def _repr_html_(self) -> str | None:
        """A table, unless the text says it better: for long, complex or doubtful values."""
        if not has_values((self.value, self.stderr, self.diverges)) or self.warnings:
            return None
        values, errors = (
            [number for leaf in jax.tree.leaves(tree) for number in np.ravel(leaf)[: MOST_ROWS + 1]]
            for tree in (self.value, self.stderr)
        )
        if len(values) > MOST_ROWS or len(values) != len(errors) or np.iscomplexobj(values):
            return None
        named = zip(Layout.of(self.value).names("estimate"), values, errors, strict=True)
        rows = [[name, *format_pair(value, error)] for name, value, error in named]
        return as_html([["", "value", "stderr"], *rows], 1)


@jax.jit
def _interval(value: Any, stderr: Any, df: Array | None, level: Array) -> tuple[Any, Any]:
    normal = ndtri((1 + level) / 2)
    quantile = normal if df is None else student_quantile(normal, df)

    def half_width(error: Array) -> Array:
        per_run = quantile.reshape(quantile.shape + (1,) * (error.ndim - quantile.ndim))
        return per_run.astype(error.dtype) * error

    half = jax.tree.map(half_width, stderr)
    return jax.tree.map(jnp.subtract, value, half), jax.tree.map(jnp.add, value, half)


def allow_for_unseen(estimate: Estimate, is_constant: Array, ess: ArrayLike) -> Estimate:
    """A function that was the same at every draw may be zero on about one part in ``ess``."""
    size = lax.stop_gradient(jnp.abs(estimate.value) / jnp.maximum(ess, 1))
    unseen, covariance = jnp.where(is_constant, size, 0), estimate.covariance
    if covariance is not None:
        covariance = jnp.where(jnp.diag(unseen) > 0, unseen**2, covariance)
    stderr = jnp.where(is_constant, jnp.maximum(estimate.stderr, unseen), estimate.stderr)
    return estimate.replace(stderr=stderr, covariance=covariance)


def is_constant(values: Array, counts: ArrayLike) -> Array:
    """Whether the values that count are all equal, along the last axis."""
    high = values.max(axis=-1, where=counts, initial=-jnp.inf)
    return high == values.min(axis=-1, where=counts, initial=jnp.inf)


def student_quantile(z: ArrayLike, df: Array) -> Array:
    """Student's quantile at the level of the normal quantile ``z``.

    Fisher's expansion is too short with few degrees of freedom, so Newton's method finishes it.
    """
    z, df = jnp.asarray(z), lax.stop_gradient(jnp.maximum(df, 1))
    is_few = df < 8 * (1 + z * z)
    few = jnp.where(is_few, df, 1)

    def refine(_: Array, t: Array) -> Array:
        # The log of the two tails' chance is concave in log t, and nearly straight.
        inside = few / (few + t * t)
        log_tails = jnp.log(betainc(few / 2, 0.5, inside))
        log_density = (few + 1) / 2 * jnp.log(inside) - betaln(few / 2, 0.5) - jnp.log(few) / 2
        miss = log_tails - jnp.log(erfc(z / 2**0.5))
        return t * jnp.exp(miss * jnp.exp(log_tails - log_density) / (2 * t))

    start = _fisher_expansion(z, df)
    return jnp.where(is_few & (z > 0.01), lax.fori_loop(0, 4, refine, start), start)


def _fisher_expansion(z: Array, df: Array) -> Array:
    s, inverse = z * z, 1 / df
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * (1 + sum(term * inverse ** (k + 1) for k, term in enumerate(terms)))


def format_pair(value: float, stderr: float) -> tuple[str, str]:
    """A value and its error, rounded to two digits of the error."""
    if not (np.isfinite(value) and 0 < stderr < np.inf):
        return f"{value:.6g}", f"{stderr:.2g}"
    place = int(np.floor(np.log10(stderr))) - 1
    if -9 <= place <= 0 and abs(value) < 1e9:
        return f"{value:.{-place}f}", f"{stderr:.{-place}f}"
    magnitude = int(np.floor(np.log10(max(abs(value), stderr))))
    return f"{value:.{min(magnitude - place, 15)}e}", f"{stderr:.1e}"


def _describe(value: Array, stderr: Array) -> str:
    if value.size > 6 or jnp.iscomplexobj(value):
        value_text, stderr_text = (
            np.array2string(np.asarray(x), precision=4, threshold=6) for x in (value, stderr)
        )
        return f"{value_text} ± {stderr_text}"
    pairs = zip(np.ravel(np.asarray(value)), np.ravel(np.asarray(stderr)), strict=True)
    text = ", ".join(" ± ".join(format_pair(*pair)) for pair in pairs)
    return f"[{text}]" if value.ndim else text


def shaped(estimate: Estimate, layout: Layout) -> Estimate:
    """An estimate of a flat vector, in the shape that the user knows."""
    is_scalar = layout.shapes == ((),)
    return estimate.replace(
        value=layout.unflatten(estimate.value),
        stderr=layout.unflatten(estimate.stderr),
        diverges=jax.tree.map(layout.unflatten, estimate.diverges),
        covariance=None if is_scalar else estimate.covariance,
    )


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
