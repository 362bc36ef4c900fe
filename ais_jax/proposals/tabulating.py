"""Tabulates the map from a normal score to the quantile of a SciPy law, on the host.

Many families compute ``isf(p)`` as ``ppf(1 − p)``, which is noise below 1e-16, or by a slow search.
Their densities are nearly always accurate. So the knots are placed in x, and each tail is summed
from the density, from the outside in (compare Derflinger, Hörmann and Leydold, 2010). A cell is
halved until the interpolation is right at its middle.
"""

import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ais_jax._closures import Opaque

Floats = NDArray[np.float64]

_ANCHORS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
TAILS = np.array([1e-14, 1e-9, 1e-4])
_NEGLIGIBLE = 1e-150
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_KNOTS = 2**16
_MOST_SECONDS = 60
# Nearer than this to an end, relative to its size, rounding spoils the quadrature's nodes.
_RESOLUTION = 2.0**-36


@dataclasses.dataclass(frozen=True)
class ScalarLaw:
    """One coordinate's law. Two with the same ``key`` are the same law.

    Attributes:
        log_density: The log of the density, or of the probability if the law is discrete.
        quantile: Quantiles in rising order: for a mixture, those of every component, so that a
            rare and narrow one is not passed over.
        atoms: The values of a discrete law that was given as a list of them.
        is_mixture: Whether the tails of a narrow component may lie unseen between the knots.
    """

    key: Hashable
    is_discrete: bool = dataclasses.field(compare=False)
    support: Callable[[], Any] = dataclasses.field(compare=False)
    log_density: Callable[[Any], Floats] = dataclasses.field(compare=False)
    below: Callable[[Any], Floats] = dataclasses.field(compare=False)
    above: Callable[[Any], Floats] = dataclasses.field(compare=False)
    quantile: Callable[[Any], Floats] = dataclasses.field(compare=False)
    atoms: tuple[Floats, Floats] | None = dataclasses.field(compare=False, default=None)
    is_mixture: bool = dataclasses.field(compare=False, default=False)


def is_scipy(law: Any, *names: str) -> bool:
    """Whether this is of one of SciPy's classes with these names, or of any if none is given."""
    return any(
        kind.__module__.startswith("scipy.stats") and (not names or kind.__name__ in names)
        for kind in type(law).__mro__
    )


def scalar_laws(law: Any, name: str) -> list[ScalarLaw]:
    """A law for each coordinate: one, unless the parameters are vectors."""
    if is_scipy(law, "rv_generic"):
        if not is_scipy(law, "rv_histogram", "rv_sample") and (law.numargs or is_built_in(law)):
            raise TypeError(
                f"{name} must be frozen: call it with its parameters, as in stats.{law.name}(...)."
            )
        law = law()
    if is_scipy(law, "rv_frozen"):
        return _frozen_laws(law, name)
    if not all(hasattr(law, method) for method in ("icdf", "ccdf", "support")):
        raise TypeError(
            f"{name} must be a univariate SciPy distribution or a multivariate_normal; got "
            f"{type(law).__name__}. Join dependent marginals with GaussianCopula."
        )
    if np.ndim(law.support()[0]):
        raise ValueError(f"{name} must have scalar parameters: give a list, one for each input.")
    is_discrete = is_scipy(law, "DiscreteDistribution")
    density = law.logpmf if is_discrete else law.logpdf
    key, is_mixture = Opaque((law, repr(law))), is_scipy(law, "Mixture")

    def quantile(p: Floats) -> Floats:
        parts = law.components if is_mixture else [law]
        return np.sort(np.concatenate([part.icdf(p) for part in parts]))

    functions = law.support, density, law.cdf, law.ccdf, quantile
    return [ScalarLaw(key, is_discrete, *functions, is_mixture=is_mixture)]


def is_built_in(family: Any) -> bool:
    """Whether this is the family that SciPy has under its name."""
    return type(getattr(sys.modules["scipy.stats"], str(family.name), None)) is type(family)


def _frozen_laws(frozen: Any, name: str) -> list[ScalarLaw]:
    family, count = frozen.dist, len(frozen.args)
    given = [np.asarray(value) for value in (*frozen.args, *frozen.kwds.values())]
    if (rank := np.ndim(frozen.support()[0]) if any(v.ndim for v in given) else 0) > 1:
        raise ValueError(f"{name} must have numbers or vectors as parameters, not matrices.")
    is_discrete = is_scipy(family, "rv_discrete")
    owners = [vars(kind) for kind in type(family).__mro__ if kind.__name__ != "rv_continuous"]
    if not is_discrete and not any("_pdf" in own or "_logpdf" in own for own in owners):
        raise TypeError(f"{name} must define _pdf: differences of a cdf are noise in the tails.")
    # Freezing copies the family, so a built-in one is known by its name and its ends.
    identity = (family.name, family.a, family.b) if is_built_in(family) else Opaque(family)

    def one(row: tuple[Any, ...]) -> ScalarLaw:
        args, kwds = row[:count], dict(zip(frozen.kwds, row[count:], strict=True))

        def bound(method: str) -> Any:
            return lambda *x: getattr(family, method)(*x, *args, **kwds)

        atoms = None
        if is_scipy(family, "rv_sample"):
            atoms = family.xk + float(sum(row)), np.asarray(family.pk, float)
        methods = "support", "logpmf" if is_discrete else "logpdf", "cdf", "sf", "ppf"
        support, density, below, above, quantile = map(bound, methods)
        key = identity, args, tuple(kwds.items())
        return ScalarLaw(key, is_discrete, support, density, below, above, quantile, atoms)

    if rank == 0:
        # A vector here is one law's own parameter, as in `poisson_binom`.
        return [one(tuple(tuple(v.tolist()) if v.ndim else v.item() for v in given))]
    return [
        one(row) for row in zip(*(v.tolist() for v in np.broadcast_arrays(*given)), strict=True)
    ]


class Table(NamedTuple):
    """Knots, and what is needed of the cell that begins at each.

    Attributes:
        z: The normal score of the mass up to and including ``x``.
        x: The knots, in rising order.
        least: The least value in the cell.
        bend: The arguments of :func:`rise`, as are ``start`` and ``end``.
    """

    z: Any
    x: Any
    least: Any
    bend: Any
    start: Any
    end: Any


def rise(t: Any, bend: Any, start: Any, end: Any, xp: Any = np) -> Any:
    """The share of a cell's width in x, at a share ``t`` of its width in z.

    It is a monotone cubic (Fritsch and Carlson, 1980) inside an exponential, which follows a
    tail's growth or its approach to an end.
    """
    cubic = t * (t + (1 - t) * (start * (1 - t) + (2 - end) * t))
    return xp.expm1(bend * cubic) / xp.expm1(bend)


@functools.lru_cache(maxsize=1024)
def tabulate(law: ScalarLaw) -> Table:
    """Raises ``ValueError``, with the rest of a sentence about the law, unless it checks out."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if law.atoms is not None:
            x, masses = (column[law.atoms[1] > 0] for column in law.atoms)
            z = _scores(np.r_[0, masses, 0])
            x = np.r_[x[0], x]
            return _table(z, x, x[1:], np.ones(len(x)))
        ends, anchors = np.array(law.support(), float), np.asarray(law.quantile(_ANCHORS), float)
        if np.isnan(ends).any() or not np.isfinite(anchors).all():
            raise ValueError("has invalid parameters: SciPy gives NaN for its quantiles")
        table = _refine(law, ends, anchors)
        from scipy.special import ndtr

        if law.is_mixture:
            tails = np.where(table.z < 0, law.below(table.x), law.above(table.x))
            if not np.allclose(ndtr(-np.abs(table.z)), tails, rtol=1e-4, atol=1e-14):
                table = _refine(law, ends, law.quantile(np.r_[TAILS, _ANCHORS, 1 - TAILS]))
        at = np.clip(np.searchsorted(table.x, anchors), 0, len(table.x) - 1)
        if not np.all(np.abs(ndtr(table.z[at]) - law.below(table.x[at])) < 1e-5):
            raise ValueError("has a density that does not integrate to its cdf")
        return table


def _density(law: ScalarLaw, x: Floats) -> Floats:
    # A formula that overflows far out gives NaN. The check against the cdf catches any other.
    return np.nan_to_num(np.exp(law.log_density(x)), nan=0, posinf=0)


def _masses(law: ScalarLaw, left: Floats, right: Floats) -> Floats:
    """The probability of each interval ``(left, right]``."""
    width = right - left
    steps = width[:, None] * (_NODES + 1) / 2
    if not law.is_discrete:
        return _density(law, left[:, None] + steps) @ _WEIGHTS * width / 2
    masses, few = np.empty(len(left)), width <= 16
    counts = np.arange(1, 17)
    listed = _density(law, left[few, None] + counts)
    masses[few] = np.where(counts <= width[few, None], listed, 0).sum(axis=1)
    # A parabola around each count, whose integral over the count is its probability.
    nearest = np.ceil(steps[~few])
    s = steps[~few] + 0.5 - nearest
    before, at, after = (_density(law, left[~few, None] + nearest + k) for k in (-1, 0, 1))
    smooth = at + s * (after - before) / 2 + (s * s / 2 - 1 / 24) * (after - 2 * at + before)
    masses[~few] = np.maximum(smooth @ _WEIGHTS, 0) * width[~few] / 2
    return masses


def _outwards(law: ScalarLaw, start: float, end: float, scale: float) -> tuple[Floats, Floats]:
    """Knots from an anchor towards an end, and the masses of any cells beyond their reach."""
    sign, powers = np.sign(end - start), 2.0 ** np.arange(1, 1000)
    x = start + sign * scale * (powers / 2 - 0.5)
    x = x[(np.abs(x - start) < abs(end - start) / 2) & (np.abs(x) < 1e300)]
    if np.isfinite(end):
        gaps = (end - start) / powers
        x = np.r_[x, end - gaps[np.abs(gaps) > max(abs(end) * _RESOLUTION, 1e-300)]]
    if law.is_discrete:
        x = np.r_[start + np.round(x - start), end if np.isfinite(end) else []]
    x = np.r_[start, x]
    x = x[np.r_[True, np.diff(x) != 0]]
    masses = np.empty(0)
    while len(masses) < len(x) - 1 and (not len(masses) or masses[-16:].max() > _NEGLIGIBLE):
        block = x[len(masses) : len(masses) + 33]
        pair = np.minimum(block[:-1], block[1:]), np.maximum(block[:-1], block[1:])
        # The knots count too, since the nodes can all miss a tail that falls steeply.
        edge = _density(law, block[:-1]) * (pair[1] - pair[0])
        masses = np.r_[masses, np.maximum(_masses(law, *pair), edge)]
    last = np.flatnonzero(masses > _NEGLIGIBLE).max(initial=-1)
    if last < len(x) - 2 or law.is_discrete or len(x) < 3:
        return x[: last + 2], np.zeros(1)
    # The floats ran out before the mass did. What is left is taken to be a power law.
    gaps = np.abs(x[-2:] - end) if np.isfinite(end) else 1 / np.abs(x[-2:] - start)
    heights = _density(law, x[-2:]) * (gaps if np.isfinite(end) else 1 / gaps)
    power = np.log(heights[0] / heights[1]) / np.log(gaps[0] / gaps[1])
    rest = heights[1] / power if power > 0 else 0.0
    stated = float((law.above if sign > 0 else law.below)(x[-1]))
    rest = stated if stated > 1e-9 else rest
    if not np.isfinite(end) or rest == 0:
        return x, np.array([rest])
    nearer = np.unique(end - sign * gaps[1] / powers[:18])[:: int(sign)]
    nearer = nearer[(nearer != end) & (np.abs(nearer) > 1e-300)]
    tails = np.r_[rest, rest * (np.abs(nearer - end) / gaps[1]) ** power, 0]
    return np.r_[x, nearer], -np.diff(tails)


def _scores(masses: Floats) -> Floats:
    """The normal score at each boundary between these masses."""
    from scipy.special import ndtri

    masses = masses / masses.sum()
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
    z = np.where(below < above, ndtri(below), -ndtri(above))
    return np.maximum.accumulate(np.clip(z, -38.5, 38.5))


def _table(z: Floats, x: Floats, least: Floats, density: Floats) -> Table:
    log_slope = np.clip(-z * z / 2 - np.log(density * np.sqrt(2 * np.pi)), -1500, 1500)
    bend = np.clip(np.diff(log_slope), -2, 2)
    bend = np.where(np.abs(bend) < 1e-8, 1e-8, bend)
    log_unit = np.log(np.diff(z) / np.diff(x) * np.expm1(bend) / bend)
    slopes = np.exp(log_unit + np.array([log_slope[:-1], log_slope[1:] - bend]))
    start, end = np.clip(np.nan_to_num(slopes, nan=1), 0, 3)
    return Table(z, x, np.r_[least, x[-1]], np.r_[bend, 1], np.r_[start, 1], np.r_[end, 1])


def _refine(law: ScalarLaw, ends: Floats, anchors: Floats) -> Table:
    step, began = float(law.is_discrete), time.thread_time()
    lower, median, upper = np.quantile(anchors, [0.3, 0.5, 0.7], method="nearest")
    scale = max(upper - lower, step, abs(median) * _RESOLUTION)
    if not law.is_discrete:
        margin = np.maximum(np.abs(np.nan_to_num(ends, posinf=0, neginf=0)) * 2.0**-30, 1e-290)
        anchors = np.clip(anchors, ends[0] + margin[0], ends[1] - margin[1])
    (low, first), (high, last) = (
        _outwards(law, anchors[k], end, scale) for k, end in ((0, ends[0] - step), (-1, ends[1]))
    )
    # Cells that `_outwards` has weighed already are kept out of the loop.
    inner = low[: len(low) - len(first) + 1], high[: len(high) - len(last) + 1]
    outer, first = (low[len(inner[0]) :][::-1], high[len(inner[1]) :]), first[::-1]
    x = np.unique(np.r_[inner[0], anchors, inner[1]])

    def height(x: Floats) -> Floats:
        return (_density(law, x) + _density(law, x + 1)) / 2 if step else _density(law, x)

    def cells(left: Floats, right: Floats, whole: Floats) -> Floats:
        middle = left + (np.floor((right - left) / 2) if step else (right - left) / 2)
        halves = _masses(law, np.r_[left, middle], np.r_[middle, right]).reshape(2, -1)
        return np.array([left, middle, right, whole, *halves, height(left)])

    known = cells(x[:-1], x[1:], _masses(law, x[:-1], x[1:]))
    outer_heights = height(outer[0]), height(np.r_[x[-1], outer[1]])
    own = slice(len(outer[0]), -len(outer[1]) - 1)
    while known.shape[1] < _MOST_KNOTS:
        left, middle, right, whole, lower, upper, heights = known
        masses = np.r_[first, np.c_[lower, upper].ravel(), last]
        scores = _scores(masses)
        fine = scores[len(outer[0]) : len(scores) - len(outer[1])]
        knots = np.r_[outer[0], left, x[-1], outer[1]]
        z = np.r_[scores[: len(outer[0])], fine[::2], scores[len(scores) - len(outer[1]) :]]
        heights = np.r_[outer_heights[0], heights, outer_heights[1]] / masses.sum()
        table = _table(z, knots, knots[:-1] + step, heights)

        span, depth = np.diff(fine[::2]), np.minimum(np.abs(fine[:-1:2]), np.abs(fine[2::2]))
        share = rise((fine[1::2] - fine[:-1:2]) / span, *(c[own] for c in table[3:]))
        miss = np.abs(share - (middle - left) / (right - left))
        # Both errors are relative ones in the tail's probability.
        error = np.fmax(
            np.where(span > 0, miss * span * (1 + depth), 0),
            30 * np.abs(whole - lower - upper) * (1 + depth) * np.exp(depth**2 / 2),
        )
        tolerance = np.where(depth < 9, 1e-7, np.where(depth < 13, 1e-6, 1e-2))
        room = right - left > np.maximum(step, np.abs(middle) * _RESOLUTION / 16)
        split = room & (depth < 26) & ((error > tolerance) | (span > 0.5))
        if step:
            split |= room & (depth < 13) & (right - left <= 4)
        if not split.any():
            if not abs(masses.sum() - 1) < 1e-5:
                raise ValueError(f"has a density whose integral is {masses.sum():.6g}, not 1")
            return table
        if time.thread_time() - began > _MOST_SECONDS:
            raise ValueError("has a density that SciPy computes too slowly to tabulate")
        halves = np.c_[known[[0, 1, 4]][:, split], known[[1, 2, 5]][:, split]]
        known = np.c_[known[:, ~split], cells(*halves)]
        known = known[:, np.argsort(known[0])]
    raise ValueError("has a density too rough to tabulate, or one that SciPy computes with noise")
