"""Solves Nataf's equation: the correlation of normal scores that gives a Pearson correlation.

If two standardised inputs have the coefficients aₖ and bₖ in the orthonormal Hermite polynomials of
their scores, Mehler's formula makes their correlation Σ aₖ bₖ ρᵏ. So each input takes one
quadrature, and each pair only the root of a polynomial. The quadrature is the trapezoidal rule,
which converges as fast as Gauss's under a normal weight and can be checked on half its nodes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._pytree import is_traced, take
from ais_jax.kernels.quantiles import deepest_score
from ais_jax.proposals.base import dimension, draw_dtype, from_normals
from ais_jax.proposals.elliptical import Gaussian
from ais_jax.proposals.located import Located
from ais_jax.proposals.tabulated import Tabulated

_TERMS = 200
# Quantiles are right out to this score, and while their density does not underflow.
_REACH, _LARGEST = 25.0, 1e100
# The finer grid is for steps, such as those of a count.
_CELLS, _FINE_CELLS = 2**12, 2**19
# The most of a variance that may lie in the last unit of the grid, or change with half its nodes.
_NEGLIGIBLE = 1e-6
# The most by which the terms that are left out may change a correlation.
_TOLERANCE = 1e-4

_place = jax.jit(from_normals)


def normal_correlation(pearson: Array, marginals: list[Any], names: list[str]) -> Array:
    """The matrix for these random marginals. What is traced and has no answer becomes NaN."""
    rows = [_series(_standardised(q)) for q in marginals]
    xp: Any = jnp if is_traced((rows, pearson)) else np
    series, matrix = xp.concatenate(rows), xp.asarray(pearson, float)
    if not is_traced(pearson):
        known = np.asarray(pearson)
        i, j = np.nonzero(np.triu(known, 1))
        # A matrix that is not symmetric is left so, to be refused.
        if not np.allclose(known, known.T, rtol=0, atol=1e-6) or not len(i):
            return pearson
    else:
        i, j = np.triu_indices(len(matrix), 1)
    if xp is jnp:
        roots = _traced_roots(series[i], series[j], matrix[i, j].astype(series.dtype))
        upper = jnp.zeros_like(pearson).at[i, j].set(roots.astype(pearson.dtype))
        whole = upper + upper.T + jnp.eye(len(upper), dtype=upper.dtype)
        return jnp.where(abs(pearson - pearson.T).max() <= 1e-6, whole, jnp.nan)
    # Pairs that are alike are solved once.
    kinds = np.unique(series.round(12), axis=0, return_inverse=True)[1].ravel()
    alike = np.c_[kinds[i], kinds[j], matrix[i, j]]
    _, first, which = np.unique(alike, axis=0, return_index=True, return_inverse=True)
    roots = _checked_roots(series, i[first], j[first], matrix, names)[which.ravel()]
    matrix = np.eye(len(matrix))
    matrix[i, j] = matrix[j, i] = roots
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 0 < np.linalg.eigvalsh(known)[0]:
        raise ValueError(
            "Each pair in pearson can be attained, but no Gaussian copula has them all: the "
            f"converted matrix is not positive definite, with an eigenvalue of {least:.3g}. Weaken "
            "the strongest correlations."
        )
    return as_reals(matrix, "pearson", pearson.dtype)


def _standardised(q: Any) -> Any:
    """The marginal without its location and scale, on which no correlation depends."""
    if type(q) is Gaussian:
        return Gaussian(np.zeros(q.dim, q.loc.dtype), 1.0)
    if not isinstance(q, Located):
        return q
    zeros = np.zeros(q.dim, q.loc.dtype)
    return q.standard if q.power is None else q.replace(loc=zeros, scale=zeros + 1)


def _series(q: Any) -> Any:
    """A row of coefficients for each coordinate. It is NaN if there is no variance."""
    dtype = float_dtype(q)
    # A table reaches as far in either precision.
    reach = _REACH if isinstance(q, Tabulated) else min(_REACH, deepest_score(dtype))

    def on_grid(q: Any, cells: int) -> tuple[Any, Any]:
        z = np.linspace(-reach, reach, cells + 1)
        with jax.ensure_compile_time_eval():
            x = _place(q, np.tile(z.astype(dtype), (dimension(q), 1)))
        return x.astype(dtype) if is_traced(x) else np.asarray(x, float), z

    most = min(float(np.finfo(dtype).max) / 8, _LARGEST)
    if is_traced(q):
        is_count = isinstance(q, Tabulated) and not q.has_density
        if is_count or not jnp.issubdtype(draw_dtype(q), jnp.floating):
            raise TypeError(
                "pearson cannot be converted for a discrete marginal with traced parameters. "
                "Give correlation, that of the normal scores."
            )
        return _coefficients(*on_grid(q, _CELLS), most, jnp)
    with np.errstate(all="ignore"):
        x, z = on_grid(q, _CELLS)
        series, rough = (_coefficients(x[:, ::k], z[::k], most, np) for k in (1, 2))
        done: dict[bytes, Any] = {}
        for k in np.flatnonzero(np.abs(series - rough)[:, :8].max(axis=1) > 10 * _NEGLIGIBLE):
            if (key := x[k].tobytes()) not in done:
                with jax.ensure_compile_time_eval():
                    alone = take(q, slice(k, k + 1)) if len(x) > 1 else q
                done[key] = _coefficients(*on_grid(alone, _FINE_CELLS), most, np)[0]
            series[k] = done[key]
    return series


def _coefficients(x: Any, z: np.ndarray, most: float, xp: Any) -> Any:
    """Everything is multiplied by the root of the weights, which keeps it within range."""
    root = np.exp(-z * z / 4)
    root /= np.linalg.norm(root)
    unit, middle = round(1 / (z[1] - z[0])), len(z) // 2
    # Beyond the range of the floats a quantile is cut off, which would hide a heavy tail.
    is_valid = abs(x) < most
    y = xp.where(is_valid, x - x[:, middle, None], 0) * root.astype(x.dtype)
    y = y / abs(y).max(axis=1, keepdims=True)
    y = y - (y * root.astype(x.dtype)).sum(axis=1, keepdims=True) * root.astype(x.dtype)
    y = y / xp.sqrt((y * y).sum(axis=1, keepdims=True))
    padded = xp.pad(is_valid, ((0, 0), (unit, unit)))
    is_edge = ~(padded[:, : -2 * unit] & padded[:, 2 * unit :])
    exists = xp.where(is_edge, y * y, 0).sum(axis=1, keepdims=True) < _NEGLIGIBLE

    def hermite_functions() -> Any:
        before, now = 0 * root, root
        for k in range(1, _TERMS + 1):
            before, now = now, (z * now - np.sqrt(k - 1) * before) / np.sqrt(k)
            yield now

    if xp is np:
        return np.where(exists, np.transpose([y @ it for it in hermite_functions()]), np.nan)
    series = jnp.matmul(y, np.array([*hermite_functions()], x.dtype).T, precision="highest")
    return jnp.where(exists, series, np.nan)


def _pearson(terms: Any, rho: Any) -> Any:
    if isinstance(terms, Array):
        return rho * jnp.polyval(terms.T[::-1], rho, unroll=1)
    return rho * np.polynomial.polynomial.polyval(rho, terms.T, tensor=False)


def _halved(terms: Any, wanted: Any, rho: Any, step: Any) -> Any:
    """A step of bisection. The curve falls if one marginal falls as its normal rises."""
    return rho + step * (2 * ((_pearson(terms, rho) - wanted) * terms[:, 0] < 0) - 1)


def _doubt(a: Any, b: Any, rho: Any) -> Any:
    """A bound on the terms that are left out, which matter only if both inputs have steps."""
    rests = [abs(1 - (it * it).sum(axis=1)) for it in (a, b)]
    return (rests[0] * rests[1]) ** 0.5 * abs(rho) ** _TERMS


def _checked_roots(series: Any, i: Any, j: Any, matrix: Any, names: list[str]) -> Any:
    for k in np.r_[i, j][np.isnan(series[np.r_[i, j], 0])][:1]:
        raise ValueError(
            f"{names[k]} has no Pearson correlation: its variance is infinite or zero, or "
            "lies too far in its tail to be computed. Give correlation, that of the normal scores."
        )
    a, b, wanted = series[i], series[j], matrix[i, j]
    terms, rho, ones = np.asfortranarray(a * b), np.zeros(len(i)), np.ones(len(i))
    low, high = np.sort([_pearson(terms, -ones), _pearson(terms, ones)], axis=0)
    for power in range(1, 45):
        rho = _halved(terms, wanted, rho, 0.5**power)
    is_beyond, slack = (wanted <= low) | (wanted >= high) | (abs(wanted) >= 1), _doubt(a, b, 1)
    for k in np.flatnonzero(is_beyond | (_doubt(a, b, rho) > _TOLERANCE))[:1]:
        is_sure = slack[k] < _TOLERANCE or not low[k] - slack[k] < wanted[k] < high[k] + slack[k]
        what = "cannot be attained" if is_sure else "is too near its limit to be converted"
        within = f", to within {slack[k]:.1g}" * bool(slack[k] >= _TOLERANCE)
        raise ValueError(
            f"The Pearson correlation {wanted[k]:.6g} of {names[i[k]]} and {names[j[k]]} {what}: "
            f"with their marginals it must lie between {low[k]:.4g} and {high[k]:.4g}{within}."
        )
    return rho


def _traced_roots(a: Array, b: Array, wanted: Array) -> Array:
    # A pair that is not correlated needs no variance.
    is_idle = (wanted == 0) & jnp.isnan(a[:, 0] + b[:, 0])
    a, b = (jnp.where(is_idle[:, None], np.eye(1, _TERMS, dtype=a.dtype), it) for it in (a, b))
    terms, goal = lax.stop_gradient((a * b, wanted))

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _halved(terms, goal, *carry), carry[1] / 2

    start = jnp.zeros_like(goal), jnp.asarray(0.5, goal.dtype)
    rho = lax.fori_loop(0, np.finfo(goal.dtype).nmant, halve, start)[0]
    # Bisection has no derivative, and a step of Newton's has that of the implicit function.
    slope = jax.jvp(lambda rho: _pearson(terms, rho), (rho,), (jnp.ones_like(rho),))[1]
    miss = _pearson(a * b, rho) - wanted
    is_met = (abs(miss) < _TOLERANCE / 10) & (_doubt(a, b, rho) <= _TOLERANCE)
    root: Array = (rho - miss / slope) * jnp.where(is_met, 1, jnp.nan)
    return root
