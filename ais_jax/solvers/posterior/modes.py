"""The modes of a posterior: which draws belong to each, and their summaries."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, take
from ais_jax._tables import Rows
from ais_jax.engine.record import Record
from ais_jax.estimation.estimate import Estimate, format_pair
from ais_jax.kernels.linalg import squared_distances
from ais_jax.kernels.weights import normalize
from ais_jax.solvers.posterior import circular
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.search import Modes
from ais_jax.solvers.posterior.space import Laplace, Space

_LEAST_SHARE = 1e-6
# A peak has stayed within its component up to this squared radius, times 4 plus the dimension.
_FARTHEST = 3.0
_AT_ONCE, _MOST_SHOWN = 12, 6


class Mode(NamedTuple):
    """A hill of the posterior.

    Attributes:
        share: Its share of the mass.
        mean: The mean of the parameters on it, in the form of ``init``.
        peak: Its summit, in the same form.
    """

    share: Estimate
    mean: Any
    peak: Any


class Hills(Pytree):
    """What it takes to assign draws to modes: a Laplace approximation for each slot of the mixture.

    Attributes:
        peaks: The summits, in the result's coordinates.
        centres: The same in the unbounded space, where the approximations live.
        log_heights: The approximations at their centres.
        is_mode: Whether a slot holds a mode.
        bounds: Those of the map to that space.
        labels: The mode of each draw, once a transformation has replaced the draws.
    """

    peaks: Array
    centres: Array
    inverse_roots: Array
    log_heights: Array
    is_mode: Array
    bounds: Array | None
    labels: Array | None = None

    @classmethod
    def of(cls, space: Space, modes: Modes, rounds: Rounds) -> Self:
        """From the search, and from what learning made of its summits."""
        # A climb that stalled in a funnel's neck leaves a component that then moves to the mass.
        is_mode = modes.is_mode & rounds.fit.at_mode & _has_stayed(modes, rounds, jnp)
        is_mode |= ~is_mode.any() & (jnp.arange(len(is_mode)) == modes.shares.argmax())
        laplace = Laplace.of(modes.points, modes.roots, modes.shares)
        peaks = space.locate(modes.points.T)[0].T
        return cls(*lax.stop_gradient((peaks, *laplace, is_mode, space.bounds)))

    def label(self, points: Array, periods: Array | None) -> Array:
        """For each column, the mode whose approximation is highest there."""
        if self.labels is not None:
            return self.labels
        space = Space(self.bounds, periods)
        free = space.unconstrain(points)

        def compare(best: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            nearest = space.nearest_copy(free, self.centres[k])
            radii = squared_distances(self.inverse_roots[k], self.centres[k], nearest)
            value = jnp.where(self.is_mode[k], self.log_heights[k] - radii / 2, -jnp.inf)
            return (jnp.fmax(value, best[0]), jnp.where(value > best[0], k, best[1])), None

        first = self.is_mode.argmax().astype(jnp.int32)
        start = jnp.full_like(free[0], -jnp.inf), jnp.full(free.shape[1], first)
        return lax.scan(compare, start, jnp.arange(len(self.is_mode), dtype=jnp.int32))[0][1]


def _has_stayed(modes: Modes, rounds: Rounds, numpy: Any) -> Any:
    """Whether each summit still lies within the component that began at it."""
    given = modes.points, rounds.fit.locs, rounds.proposal.inverse_roots
    points, locs, inverse_roots = map(numpy.asarray, given)
    radii = numpy.sum(numpy.sum(inverse_roots[:-1] * (points - locs)[:, None], axis=2) ** 2, axis=1)
    return radii < _FARTHEST * (4 + points.shape[1])


def summits_are_typical(modes: Modes, rounds: Rounds) -> bool:
    """Whether the search found any summit at which learning then found mass."""
    is_kept = np.asarray(modes.is_mode) & np.asarray(rounds.fit.at_mode)
    return bool(np.any(is_kept & _has_stayed(modes, rounds, np)))


def modes_of(hills: Hills, record: Record, periods: Array | None, layout: Layout) -> list[Mode]:
    """The modes of one run, heaviest first."""
    assert record.draws is not None
    peaks, points = np.asarray(hills.peaks), np.asarray(record.draws.points)
    if len(slots := np.flatnonzero(np.asarray(hills.is_mode))) == 1:
        whole = Estimate(np.ones((), peaks.dtype), np.zeros((), peaks.dtype))
        mean = np.asarray(record.weighted.points.mean)
        return [Mode(whole, layout.unflatten(mean), layout.unflatten(peaks[slots[0]]))]

    labels, weights, offsets = map(np.asarray, _assign(hills, record, periods))
    masses = np.bincount(labels, weights, len(peaks))
    slots = np.argsort(-masses, kind="stable")[: np.count_nonzero(masses > _LEAST_SHARE)]
    totals = np.stack([np.bincount(labels, weights * row, len(peaks)) for row in offsets], axis=1)
    means = circular.wrapped(peaks[slots] + totals[slots] / masses[slots, None], periods)
    shares = [
        take(some, k)
        for start in range(0, len(slots), _AT_ONCE)
        for some in [jax.device_get(_shares(record, labels, np.resize(slots[start:], _AT_ONCE)))]
        for k in range(_AT_ONCE)
    ]
    return [
        Mode(share, layout.unflatten(mean.astype(points.dtype)), layout.unflatten(peak))
        for share, mean, peak in zip(shares, means, peaks[slots], strict=False)
    ]


@compiled()
def _assign(hills: Hills, record: Record, periods: Array | None) -> tuple[Array, Array, Array]:
    """Each draw's mode, its weight, and its offset from that mode's peak."""
    assert record.draws is not None
    labels, weights = hills.label(record.draws.points, periods), record.draws.log_weights
    offsets = record.draws.points - hills.peaks[labels].T
    offsets = circular.unrolled(offsets, jnp.zeros_like(offsets[:, 0]), periods)
    return labels, normalize(weights), jnp.where(weights > -jnp.inf, offsets, 0)


@compiled()
def _shares(record: Record, labels: Any, slots: Any) -> Estimate:
    shares = record.estimate_of((labels == slots[:, None]).astype(record.setup.dtype), "expect")
    df = None if shares.df is None else jnp.broadcast_to(shares.df, slots.shape)
    return Estimate(shares.value, shares.stderr, None, df)


def table(modes: list[Mode]) -> Rows:
    """The heaviest modes, for printing."""

    def shown(point: Any) -> str:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)])
        numbers = [f"{x:.4g}" for x in flat[:4]] + ["..."] * (len(flat) > 4)
        return f"({', '.join(numbers)})"

    rows = [["", "share", "stderr", "mean", "peak"]]
    for number, (share, mean, peak) in enumerate(modes[:_MOST_SHOWN], 1):
        figures = format_pair(float(share.value), float(share.stderr))
        rows.append([f"mode {number}", *figures, shown(mean), shown(peak)])
    return rows + [[f"({len(modes) - _MOST_SHOWN} more)"]] * (len(modes) > _MOST_SHOWN)
