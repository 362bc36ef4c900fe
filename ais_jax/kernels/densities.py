"""Densities of the Gaussian, the Student and mixtures, and draws from the first two.

The Poisson, binomial, gamma and beta log-densities come from Loader's (2000) saddle-point form.
The textbook formulas subtract terms of size ``k log k``, which in float32 leaves an error of 1% at
k = 10,000.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._device import device
from ais_jax.kernels import linalg, noise
from ais_jax.kernels.cpu import apart, exp_of_term, for_each, log, log1p, stored
from ais_jax.kernels.weights import check_shape, finite_or_zero

T = TypeVar("T")

_LEAST_LARGE = 20
# The most coordinates, over all components, whose distances are written out in one loop.
_MOST_FOLDED = 10


def draw_gaussian(key: Array, mean: ArrayLike, cov: ArrayLike, n: int) -> Array:
    """``n`` draws, of shape ``(n, d)``. ``cov`` is a matrix, its diagonal, or one variance."""
    mean, root = _located(mean, cov)
    return mean + linalg.apply_root(root, noise.normal(key, (len(mean), n), mean.dtype)).T


def draw_student(key: Array, loc: ArrayLike, shape: ArrayLike, df: ArrayLike, n: int) -> Array:
    """``n`` draws, of shape ``(n, d)``. ``shape`` is a matrix, its diagonal, or one number."""
    (loc, root), keys = _located(loc, shape), jax.random.split(key)
    normal = noise.normal(keys[0], (len(loc), n), loc.dtype)
    stretch = jnp.sqrt(df / noise.chi_square(keys[1], df, (n,), loc.dtype))
    return loc + linalg.apply_root(root, normal * stretch).T


def gaussian_log_prob(draws: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> Array:
    """The log-density at draws of shape ``(..., d)``. It is NaN if ``cov`` is not definite."""
    squared_radius, log_det, dim = _whitened(draws, mean, cov)
    return gaussian_log_radial(squared_radius, dim) - log_det


def student_log_prob(draws: ArrayLike, loc: ArrayLike, shape: ArrayLike, df: ArrayLike) -> Array:
    """The log-density at draws of shape ``(..., d)``. It is NaN if ``shape`` is not definite."""
    squared_radius, log_det, dim = _whitened(draws, loc, shape)
    return student_log_radial(squared_radius, dim, jnp.asarray(df, log_det.dtype)) - log_det


def gaussian_log_radial(squared_radius: Array, dim: int) -> Array:
    """The log-density of a standard normal vector, given its squared length."""
    return -0.5 * squared_radius - 0.5 * dim * math.log(2 * math.pi)


def student_log_radial(squared_radius: Array, dim: int, df: Any) -> Array:
    """The same for a Student. A Python ``int`` as ``df`` is compiled in, and must be small."""
    half_dim, half_df = dim / 2, df / 2
    constant: Array | float
    if isinstance(df, int):
        constant = math.lgamma(half_df + half_dim) - math.lgamma(half_df)
        constant -= half_dim * math.log(half_df)
        log_base = log(1 + squared_radius / df)
    else:
        constant = _log_gamma_ratio(half_df, half_dim)
        log_base = log1p(squared_radius / df)
    value: Array = constant - half_dim * math.log(2 * math.pi) - (half_df + half_dim) * log_base
    return value


def _log_gamma_ratio(a: Array, h: float) -> Array:
    """``ln Γ(a + h) − ln Γ(a) − h ln a``, by Stirling's series where the terms would cancel."""

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x

    series = (a + h - 0.5) * jnp.log1p(h / a) - h + remainder(a + h) - remainder(a)
    return jnp.where(a > 20, series, lax.lgamma(a + h) - lax.lgamma(a) - h * jnp.log(a))


def _located(loc: ArrayLike, square: ArrayLike) -> tuple[Array, Array]:
    """The location and the factor of the scale matrix, as floats of one precision."""
    loc, square = jnp.asarray(loc), jnp.asarray(square)
    check_shape("the location", loc, (None,))
    check_shape("the covariance or shape", square, loc.shape * min(square.ndim, 2))
    dtype = jnp.result_type(loc, square, 0.0)
    return loc.astype(dtype), linalg.root_of(square.astype(dtype))


def _whitened(draws: ArrayLike, loc: ArrayLike, square: ArrayLike) -> tuple[Array, Array, int]:
    """The squared Mahalanobis distances, the log of the factor's determinant, and d."""
    draws, (loc, root) = jnp.asarray(draws), _located(loc, square)
    check_shape("draws", draws, (..., dim := len(loc)))
    distances = linalg.squared_distances(linalg.invert_root(root), loc, draws.reshape(-1, dim).T)
    return distances.reshape(draws.shape[:-1]), linalg.log_det_root(root, dim), dim


def mixture_log_prob(log_probs: ArrayLike, log_weights: ArrayLike | None = None) -> Array:
    """``log Σ_k α_k q_k``, from the components' log-densities along the first axis.

    Args:
        log_probs: Shape ``(K, ...)``.
        log_weights: ``log α``, of shape ``(K,)`` and taken as given. The default is 1/K each.
    """
    log_probs = jnp.asarray(log_probs)
    count = len(log_probs)
    if log_weights is None:
        log_weights = jnp.full(count, -jnp.log(count), log_probs.dtype)
    if jnp.shape(log_weights) != (count,):
        raise ValueError(
            f"log_weights must have shape ({count},), one for each row of log_probs; "
            f"got {jnp.shape(log_weights)}."
        )
    terms = log_probs + jnp.reshape(log_weights, (count,) + (1,) * (log_probs.ndim - 1))
    peak = terms.max(axis=0)
    total = apart(jnp.exp(terms - finite_or_zero(peak))).sum(axis=0)
    # The total carries a NaN, since XLA's vectorised maximum can pass over one.
    return lax.stop_gradient(peak) + log(jnp.where(total == 0, 1, total))


def log_responsibilities(log_probs: Array, log_weights: Array) -> Array:
    """``log(α_k q_k / Σ_j α_j q_j)``, of shape ``(K, n)``; −∞ where no component has density."""
    total = mixture_log_prob(log_probs, log_weights)
    return log_probs + log_weights[:, None] - jnp.where(total == -jnp.inf, 0, total)


def by_blocks_of_draws(
    compute: Callable[[Array, Array], T], num_components: int, points: Array, terms: Array
) -> T:
    """``compute`` on blocks of columns and their terms, stacked. Padding has terms of 0."""
    count = -(-len(terms) // max(128, 8 * device().block // num_components))
    padding = -len(terms) % count
    points = jnp.pad(points, ((0, 0), (0, padding)), mode="edge").reshape(len(points), count, -1)
    blocks = points.swapaxes(0, 1), jnp.pad(terms, (0, padding)).reshape(count, -1)
    stacked: T = lax.map(lambda block: compute(*block), blocks)
    return stacked


def blocked_mixture_log_prob(
    log_prob: Callable[[Any], Array], components: Any, log_weights: Array, num_points: int
) -> Array:
    """:func:`mixture_log_prob` over stacked components, a block of them at a time."""

    def of_block(block: tuple[Any, Array]) -> Array:
        return mixture_log_prob(for_each(log_prob, block[0], len(block[1]), num_points), block[1])

    count, size = len(log_weights), max(16, device().block // max(num_points, 1))
    if count <= size:
        return of_block((components, log_weights))
    padding = -count % size

    def in_blocks(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[:padding]]).reshape(-1, size, *leaf.shape[1:])

    weights = jnp.pad(log_weights, (0, padding), constant_values=-jnp.inf).reshape(-1, size)

    def add(total: Array, block: tuple[Any, Array]) -> tuple[Array, None]:
        both = jnp.stack([total, of_block(block)])
        return mixture_log_prob(both, jnp.zeros(2, total.dtype)), None

    nothing = jnp.full(num_points, -jnp.inf, log_weights.dtype)
    return lax.scan(add, nothing, (jax.tree.map(in_blocks, components), weights))[0]


def axial_mixture_log_prob(
    log_radial: Callable[[Array], Array],
    locs: Array,
    scales: Array,
    log_heights: Array,
    points: Array,
    log_own: Array,
) -> Array:
    """The log-density of a mixture of uncorrelated components, at draws of those components.

    Its terms are measured against ``log_own``, that of each draw's own component, which saves a
    pass for the largest. By Markov's inequality another term is eᵗ times as large with a chance of
    at most e⁻ᵗ, so none overflows.

    Args:
        log_radial: A component's log-density less its height, given the squared radius.
        locs: Shape ``(K, d)``.
        scales: Shape ``(K, d)``.
        log_heights: The log of each component's weight over its volume.
        points: The draws as columns.
        log_own: Shape ``(n,)``.
    """
    fold = max(min(_MOST_FOLDED // len(points), len(locs)), 1)
    count = -(-len(locs) // (fold * max(device().block // len(log_own), 4)))
    size = -(-len(locs) // (count * fold))
    padding = count * fold * size - len(locs)
    rows = (jnp.pad(it, ((0, padding), (0, 0))) for it in (locs, 1 / scales))
    heights = jnp.pad(log_heights, (0, padding), constant_values=-jnp.inf)
    blocks = [it.reshape(count, fold, size, *it.shape[1:]) for it in (*rows, heights)]

    def sum_of_terms(blocks: Any, points: Array, log_own: Array) -> Array:
        def term(loc: Array, inverse: Array, log_height: Array) -> Array:
            squared_radius = linalg.squared_norms((points - loc[:, None]) * inverse[:, None])
            return exp_of_term(log_radial(squared_radius) + log_height - log_own)

        # A few terms are added in registers. XLA's product then vectorises over the draws, where
        # its sum down a column would not.
        def add(total: Array, block: Any) -> tuple[Array, None]:
            terms: Any = sum(jax.vmap(term)(*part) for part in zip(*block, strict=True))
            return total + linalg.matmul(jnp.ones(size, total.dtype), terms), None

        return lax.scan(add, jnp.zeros_like(log_own), blocks)[0]

    total = stored(sum_of_terms, locs[0, 0].astype(jnp.int32), blocks, points, log_own)
    return log_own + log(total)


@jax.jit
def _poisson_term(k: Array, rate: Array, log_rate: Array) -> Array:
    """``log(rateᵏ exp(−rate) / Γ(k + 1))`` for real ``k ≥ 0``."""
    direct = k * log_rate - rate - lax.lgamma(k + 1)
    large = k >= _LEAST_LARGE
    k = jnp.where(large, k, _LEAST_LARGE)
    log_k = log(k)
    gap = (k - rate) / (k + rate)
    series = jnp.zeros_like(gap)
    for power in range(17, 1, -2):
        series = (series + 1 / power) * gap * gap
    deviance = jnp.where(
        jnp.abs(gap) < 0.1, gap * (k - rate + 2 * k * series), k * (log_k - log_rate) + rate - k
    )
    small = (1 / k) ** 2
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - small / 1680) * small) * small) / k
    return jnp.where(large, -deviance - stirling - (log_k + math.log(2 * math.pi)) / 2, direct)


def log_poisson(k: Array, rate: Array) -> Array:
    """The log of the Poisson probability of ``k ≥ 0``, for ``rate ≥ 0``."""
    empty = rate == 0
    value = _poisson_term(k, rate, jnp.log(jnp.where(empty, 1, rate)))
    return jnp.where(empty & (k > 0), -jnp.inf, value)


def log_binomial(k: Array, n: Array, p: Array) -> Array:
    """The log of the binomial probability of ``0 ≤ k ≤ n``."""
    return log_poisson(k, n * p) + log_poisson(n - k, n * (1 - p)) - log_poisson(n, n)


def log_gamma(x: Array, a: Array, scale: Array) -> Array:
    """The gamma log-density at ``x > 0``."""
    log_x = log(x)
    term: Array = _poisson_term(a, x / scale, log_x - jnp.log(scale))
    return term + jnp.log(a) - log_x


def log_beta(x: Array, a: Array, b: Array) -> Array:
    """The beta log-density at ``0 < x < 1``."""
    scale = 1 / (a + b)
    constant = log_gamma(jnp.ones_like(a), a + b, scale)
    return log_gamma(x, a, scale) + log_gamma(1 - x, b, scale) - constant
