"""Quantile functions that keep their relative accuracy in both tails.

Some take the normal score ``z`` in place of the level ``Φ(z)``, so that no tail is rounded away.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ais_jax.kernels.cpu import log
from ais_jax.kernels.densities import log_beta

# Wichura's numerators and denominators, highest power first.
# fmt: off
_CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
     4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
     1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
     2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
     4.2313330701600911252e1, 1.0),
)
_TAIL = (
    (7.7454501427834140764e-4, 2.2723844989269184583e-2, 2.4178072517745061177e-1,
     1.2704582524523683826, 3.6478483247632046050, 5.7694972214606914055,
     4.6303378461565452959, 1.4234371107496835773),
    (1.0507500716444168432e-9, 5.4759380849953449460e-4, 1.5198666563616457197e-2,
     1.4810397642748007459e-1, 6.8976733498510000455e-1, 1.6763848301838038494,
     2.0531916266377588219, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881327e-7, 2.7115555687434875782e-5, 1.2426609473880784386e-3,
     2.6532189526576123093e-2, 2.9656057182850489123e-1, 1.7848265399172913358,
     5.4637849111641143699, 6.6579046435011037772),
    (2.0442631033899397856e-15, 1.4215117583164458887e-7, 1.8463183175100546818e-5,
     7.8686913114561325910e-4, 1.4875361290850614853e-2, 1.3692988092273580531e-1,
     5.9983220655588793769e-1, 1.0),
)
# fmt: on
_MOST_STEPS = 40
_COUNTS_PER_TABLE = 255

_MOST_NEWTON_STEPS = 60
_MOST_TERMS = 5000


def _horner(x: Array, coefficients: Sequence[Any]) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value  # type: ignore[no-any-return]


@jax.custom_jvp
def normal_quantile(u: Array) -> Array:
    """``Φ⁻¹(u)`` for ``0 < u < 1``, by Wichura's (1988) algorithm AS 241, without branches."""
    offset = u - 0.5
    depth = jnp.sqrt(-log(jnp.minimum(u, 1 - u)))
    central = jnp.abs(offset) <= 0.425
    top, bottom = (
        jnp.where(
            central,
            _horner(0.180625 - offset * offset, centre),
            jnp.where(depth <= 5, _horner(depth - 1.6, tail), _horner(depth - 5, far_tail)),
        )
        for centre, tail, far_tail in zip(_CENTRE, _TAIL, _FAR_TAIL, strict=True)
    )
    return jnp.where(central, offset, jnp.sign(offset)) * top / bottom


normal_quantile.defjvps(lambda tangent, z, _: tangent * math.sqrt(2 * math.pi) * jnp.exp(z * z / 2))


@jax.jit
def gamma_quantile(a: Array, u: Array, above: Array | None = None) -> Array:
    """The ``x`` at which the gamma distribution of shape ``a`` and scale 1 reaches ``0 < u < 1``.

    It is differentiable in both arguments, and never below the smallest normal float.
    ``above`` is ``1 − u``, for a caller who knows it better than by subtraction.
    """
    a, u, above = jnp.broadcast_arrays(a.astype(u.dtype), u, 1 - u if above is None else above)
    upper = u > 0.5
    tail = jnp.where(upper, above, u)
    # From here on the expansion is exact to rounding, and the incomplete gamma function is not.
    least_large = 1e4 if u.dtype == np.float64 else 100.0
    large = a >= least_large
    expanded = _cornish_fisher(jnp.where(large, a, least_large), _score(tail, upper))
    return jnp.where(large, expanded, _invert_gamma(jnp.where(large, 1, a), tail, upper))


def _score(tail: Array, upper: Array) -> Array:
    z: Array = normal_quantile(tail)
    return jnp.where(upper, -z, z)


def _cornish_fisher(a: Array, z: Array) -> Array:
    """The gamma quantile as a series in ``1/√a`` (Fisher and Cornish, 1960)."""
    square = z * z
    terms = (
        -z * _horner(square, (3753, 4353, -289517, -289717)) / 146966400,
        _horner(square, (12, -243, -923, 1472)) / 204120,
        z * _horner(square, (9, 256, -433)) / 38880,
        -_horner(square, (3, 7, -16)) / 810,
        z * (square - 7) / 36,
        (square - 1) / 3,
    )
    return a + (z * jnp.sqrt(a) + _horner(lax.rsqrt(a), terms))


@jax.custom_jvp
def _invert_gamma(a: Array, nearer: Array, upper: Array) -> Array:
    """Halley's method on the log of the nearer tail, which is concave in ``log x``."""
    limits, u = np.finfo(nearer.dtype), jnp.where(upper, 1 - nearer, nearer)
    log_tail, log_gamma = log(nearer), lax.lgamma(a)
    # The first term of the series bounds x from below, and is exact where x is tiny.
    bound = jnp.exp((log(u) + lax.lgamma(a + 1)) / a)
    wilson_hilferty = a * (1 - 1 / (9 * a) + _score(nearer, upper) * lax.rsqrt(9 * a)) ** 3
    # Far out that overshoots to where the tail underflows. Chernoff's bound does not.
    ratio = 1 - log_tail / a + jnp.sqrt(-2 * log_tail / a)
    for _ in range(2):
        ratio = 1 - log_tail / a + jnp.log(ratio)
    lower_ratio = jnp.maximum(1 - jnp.sqrt(-2 * log_tail / a), 0)
    for _ in range(4):
        lower_ratio = jnp.exp(log_tail / a - 1 + lower_ratio)
    guess = jnp.clip(wilson_hilferty, jnp.maximum(bound, a * lower_ratio), a * ratio)
    is_tiny = bound < limits.eps
    tolerance = 0.1 * float(limits.eps) ** (1 / 3) * lax.rsqrt(jnp.maximum(a, 1))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, active = carry
        # Each function runs a series and a continued fraction. Masking leaves it only one.
        far = (x > 1) & (x > a)
        below = lax.igamma(a, jnp.where(far | ~active, 0, x))
        above = lax.igammac(a, jnp.where(far & active, x, 0))
        tail = jnp.where(
            far, jnp.where(upper, above, 1 - above), jnp.where(upper, 1 - below, below)
        )
        log_reached = log(jnp.maximum(tail, limits.tiny))
        slope = jnp.where(upper, -1, 1) * jnp.exp(a * log(x) - x - log_gamma - log_reached)
        newton = (log_tail - log_reached) / slope
        step = jnp.clip(newton / jnp.clip(1 + newton * (a - x - slope) / 2, 0.5, 2), -2, 2)
        moved = jnp.where(active, jnp.maximum(x * jnp.exp(step), bound), x)
        return count + 1, moved, active & (jnp.abs(step) > tolerance)

    start = jnp.int32(0), jnp.where(is_tiny, 1, guess), ~is_tiny
    _, x, _ = lax.while_loop(lambda c: (c[0] < _MOST_STEPS) & c[2].any(), improve, start)
    return jnp.maximum(jnp.where(is_tiny, bound, x), limits.tiny)


def _slope_in_tail(tangent: Array, x: Array, a: Array, _: Array, upper: Array) -> Array:
    return jnp.where(upper, -tangent, tangent) * jnp.exp(x + lax.lgamma(a) - (a - 1) * log(x))


_invert_gamma.defjvps(
    lambda tangent, x, a, *_: tangent * lax.random_gamma_grad(a, x), _slope_in_tail, None
)


def categorical_quantile(probs: Array, u: Array, above: Array | None = None) -> Array:
    """The category that each ``0 < u < 1`` falls in. One of zero probability is never chosen.

    Given ``above``, which is ``1 − u``, the upper half is counted from the last category.
    """
    if above is not None:
        from_last = len(probs) - 1 - categorical_quantile(probs[::-1], above)
        return jnp.where(u > 0.5, from_last, categorical_quantile(probs, u))
    # A parallel cumulative sum can move by a rounding error where it adds zero.
    edges = lax.cummax(jnp.where(probs > 0, jnp.cumsum(probs), 0))
    method = "compare_all" if len(probs) <= 32 else "scan"
    return jnp.searchsorted(edges, u * edges[-1], method=method).astype(int)


def count_quantile(
    log_pmf: Callable[[Array], Array], mean: Array, sd: Array, u: Array, above: Array | None = None
) -> Array:
    """The quantiles of a Poisson or a binomial count, at a vector ``u``.

    Probabilities are summed inwards from both tails, a table at a time, so the cost grows with
    ``sd``. ``log_pmf`` must accept any whole number, held as a float. ``above`` is ``1 − u``.
    """
    upper = u > 0.5
    tail = jnp.where(upper, 1 - u if above is None else above, u)
    # By Bernstein's inequality less than exp(−depth) lies further out than the reach.
    depth = jnp.fmax(40, 20 - jnp.log(tail.min(initial=1)))
    reach = jnp.ceil(jnp.sqrt(2 * depth) * sd + 2 * depth / 3)
    inwards = np.array([1, -1], u.dtype)
    ends = jnp.round(mean) - inwards * reach
    steps = np.arange(_COUNTS_PER_TABLE, dtype=u.dtype)

    def add_table(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, mass, passed = carry
        counts = ends[:, None] + inwards[:, None] * (done + steps)
        edges = mass[:, None] + jnp.cumsum(jnp.exp(log_pmf(counts)), axis=1)
        below, above = jax.vmap(jnp.searchsorted, (0, None))(edges, tail)
        return done + len(steps), edges[:, -1], passed + jnp.where(upper, above, below)

    def is_short(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < 0.5).any() & (carry[0] < 2 * reach) & (reach < np.inf)

    start = jnp.zeros((), u.dtype), jnp.zeros(2, u.dtype), jnp.zeros(u.shape, jnp.int32)
    passed = lax.while_loop(is_short, add_table, start)[2]
    return jnp.where(upper, ends[1] - passed, ends[0] + passed).astype(int)


def deepest_score(dtype: Any) -> float:
    """The largest ``|z|`` whose tail probability is comfortably above underflow."""
    return 36.0 if dtype == np.float64 else 12.5


def normal_tails(z: Array) -> tuple[Array, Array]:
    """``Φ(z)`` and ``Φ(−z)``, each with its own relative accuracy, and never zero."""
    reach = deepest_score(z.dtype)
    scaled = jnp.clip(z, -reach, reach) / math.sqrt(2)
    return lax.erfc(-scaled) / 2, lax.erfc(scaled) / 2


def log_upper_tail(z: Array) -> Array:
    """``log Φ(−z)``, with relative accuracy on both sides, and always below zero."""
    reach = deepest_score(z.dtype)
    below, above = normal_tails(z)
    far = jnp.maximum(z, reach)
    w = 1 / far**2
    mills = jnp.log1p(-w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w))))
    asymptote = mills - far**2 / 2 - jnp.log(far * math.sqrt(2 * math.pi))
    near = jnp.where(z < 0, jnp.log1p(-jnp.minimum(below, 0.5)), jnp.log(above))
    return jnp.where(z > reach, asymptote, near)


@jax.jit
def beta_logit_at_score(a: Array, b: Array, z: Array) -> Array:
    """The log-odds of the beta quantile. Its derivatives in the shapes are central differences."""
    logits: Array = _invert_beta(*jnp.broadcast_arrays(a.astype(z.dtype), b.astype(z.dtype), z))
    return logits


@jax.custom_jvp
def _invert_beta(a: Array, b: Array, z: Array) -> Array:
    """The log of either tail is concave in the log-odds, so Newton's method cannot cycle."""
    limits, upper = np.finfo(z.dtype), z > 0
    a, b = jnp.where(upper, b, a), jnp.where(upper, a, b)
    goal, end = log_upper_tail(jnp.abs(z)), -math.log(limits.tiny) - 1
    spread = jnp.sqrt(1 / a + 1 / b)
    tolerance = math.sqrt(limits.eps) * jnp.minimum(spread, 1)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, t, active = carry
        log_tail, log_density = _log_beta_tail(a, b, t)
        moved = jnp.clip(t + (goal - log_tail) * jnp.exp(log_tail - log_density), -end, end)
        return count + 1, jnp.where(active, moved, t), active & (jnp.abs(moved - t) > tolerance)

    guess = jnp.clip(jnp.log(a / b) - jnp.abs(z) * spread, -end, end)
    start = jnp.int32(0), guess, jnp.ones(z.shape, bool)
    t = lax.while_loop(lambda c: (c[0] < _MOST_NEWTON_STEPS) & c[2].any(), improve, start)[1]
    return jnp.where(upper, -t, t)


def _beta_tangent(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (a, b, z), t = primals, _invert_beta(*primals)
    step = float(np.finfo(z.dtype).eps) ** (1 / 3)

    def slope(place: int) -> Array:
        if place == 2:
            return jnp.exp(-(z * z + math.log(2 * math.pi)) / 2 - _log_odds_density(a, b, t))

        def at(factor: Array) -> Array:
            moved: Array = _invert_beta(*((a * factor, b), (a, b * factor))[place], z)
            return moved

        low, high = jax.vmap(at)(jnp.array([1 - step, 1 + step], z.dtype))
        difference: Array = (high - low) / (2 * step * primals[place])
        return difference

    terms = (slope(k) * it for k, it in enumerate(tangents) if not isinstance(it, SymbolicZero))
    return t, sum(terms, jnp.zeros_like(t))


_invert_beta.defjvp(_beta_tangent, symbolic_zeros=True)


def student_at_score(df: Array, z: Array) -> Array:
    """Student's quantile, from that of a symmetric beta (Cacoullos, 1965)."""
    large, square = df > 2e4, z * z
    series = z * (1 + ((square + 1) / 4 + (5 * square**2 + 16 * square + 3) / (96 * df)) / df)
    half = jnp.where(large, 1, df / 2)
    exact = jnp.sqrt(df) * jnp.sinh(beta_logit_at_score(half, half, z) / 2)
    return jnp.where(large, series, exact)


def _log_odds_density(a: Array, b: Array, t: Array) -> Array:
    """The log-density of a beta's log-odds."""
    small = jax.nn.sigmoid(-jnp.abs(t))
    log_density = log_beta(small, jnp.where(t < 0, a, b), jnp.where(t < 0, b, a))
    return log_density + (jnp.log(small) + jnp.log1p(-small))


def _log_beta_tail(a: Array, b: Array, t: Array) -> tuple[Array, Array]:
    """The logs of the lower tail and of the density of the log-odds ``t``."""
    log_density = _log_odds_density(a, b, t)
    # The fraction converges fast only for the tail on the near side of the mean.
    flip = t > jnp.log((a + 1) / (b + 1))
    a, b, x = jnp.where(flip, b, a), jnp.where(flip, a, b), jax.nn.sigmoid(jnp.where(flip, -t, t))
    log_near = log_density + jnp.log(_beta_fraction(a, b, x) / a)
    return jnp.where(flip, jnp.log(-jnp.expm1(log_near)), log_near), log_density


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The continued fraction of the incomplete beta function, by Lentz's (1976) recurrence."""
    eps = np.finfo(x.dtype).eps

    def two_terms(carry: Any) -> Any:
        m, c, d, value, active = carry
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        change = jnp.ones_like(x)
        for term in (even, odd):
            c, d = 1 + term / c, 1 / (1 + term * d)
            change *= c * d
        value = jnp.where(active, value * change, value)
        return m + 1, c, d, value, active & (jnp.abs(change - 1) > 4 * eps)

    first = 1 / (1 - (a + b) * x / (a + 1))
    start = jnp.ones((), x.dtype), jnp.ones_like(x), first, first, jnp.ones(x.shape, bool)
    value: Array = lax.while_loop(lambda c: (c[0] < _MOST_TERMS) & c[4].any(), two_terms, start)[3]
    return value
