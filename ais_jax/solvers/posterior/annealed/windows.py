"""A window of Markov chains, and what its draws teach."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ais_jax.solvers.posterior.annealed.fit import fit_map
from ais_jax.solvers.posterior.annealed.transport import Transport
from ais_jax.solvers.posterior.annealed.walking import WIDTH, Walk, fold_in
from ais_jax.solvers.solve import random_of

# The batches of probes in a window, and how far out they lie, in the map's units.
PROBES, _PROBED = 2, (2.5, 4.5)
_MOST_WIDENING, _MOST, _SETTLED_MOVES = 30, 0.6, 8
# A mixture does better than annealing if a Gaussian's log-weights spread less than this.
_UNEVEN = 1.0
# Beyond this a score is an overflow in the making.
_STEEPEST = 1e30
# Two clusters are apart if their distance is this many times the sum of their spreads.
_FEWEST_IN_MODE, _FEWEST_CHAINS, _SEPARATED = 32, 4, 2.8

# Columns, and their scores if the model has a gradient.
Draws = tuple[np.ndarray, np.ndarray | None]


class Window(NamedTuple):
    """The draws of chains, in shape ``(d, chains, moves)``, and what is carried to the next window.

    Attributes:
        values: The model's log-density at each.
        log_ratios: That less the log-density of the map through which they moved.
        steps: The length of each chain's steps.
        drifts: How far the mean or the log-width of each coordinate was from that map's.
        memory: The longest autocorrelation time, in moves, and ``stride`` the moves between draws.
        gain: How much better the window was than the one before.
        count: The windows so far, and ``spent`` their evaluations.
        probes: Further columns and their scores, from deep in any funnel.
    """

    points: Any
    scores: Any
    values: Any
    log_ratios: Any
    steps: Any
    drifts: Any
    memory: Any = np.inf
    stride: Any = 1
    gain: Any = np.inf
    count: Any = 0
    spent: Any = 0
    probes: Any = None

    @property
    def columns(self) -> Draws:
        """The points and the scores, to fit a map to."""
        points, scores = (
            None if it is None else np.asarray(it, float).reshape(len(it), -1) for it in self[:2]
        )
        assert points is not None
        return points, scores

    def apart(self) -> "list[Window]":
        """A window for each cluster of these draws, filled up by repeating them."""
        # A chain or two may simply be stuck.
        fewest = _FEWEST_CHAINS * self.values.shape[1]
        if len(groups := clusters(self.columns[0], np.arange(self.values.size), fewest)) == 1:
            return [self]

        def of_group(group: np.ndarray) -> Window:
            chosen = np.unravel_index(np.resize(group, self.values.shape), self.values.shape)
            arrays = (None if it is None else it[(..., *chosen)] for it in self[:4])
            return self._replace(**dict(zip(self._fields, arrays, strict=False)), probes=None)

        return [*map(of_group, groups)]

    def fitted(self) -> Transport:
        """The map that these draws teach."""
        if self.probes is None:
            return fit_map(*self.columns)
        usable = self.probes[..., np.isfinite(self.probes).all(axis=(0, 1))]
        points, scores = np.concatenate([np.array(self.columns), usable], axis=2)
        return fit_map(points, scores, usable.shape[2])

    def widths(self, most: float = _MOST_WIDENING) -> np.ndarray:
        """For each coordinate and chain, as its later draws and their scores suggest.

        On a straight slope the scores suggest no end, so a width is at ``most`` so many spreads.
        """
        half = self.points.shape[2] // 2
        spreads = self.points[..., half:].std(axis=2)
        if self.scores is None:
            return np.asarray(spreads)
        suggested = np.sqrt(spreads / self.scores[..., half:].std(axis=2))
        return np.asarray(np.fmin(suggested, most * spreads))

    @property
    def log_masses(self) -> np.ndarray:
        """Roughly the mass around each chain, up to a constant."""
        heights = self.values[:, self.values.shape[1] // 2 :].mean(axis=1)
        masses = heights + np.log(self.widths(3)).sum(axis=0)
        return np.asarray(np.where(np.isfinite(masses), masses, -np.inf))

    def matter(self, heaviest: float) -> np.ndarray:
        """Whether each chain may have mass beside the heaviest. The estimates are rough."""
        return np.asarray(self.log_masses > heaviest - 12 - 1.5 * np.sqrt(len(self.points)))

    def in_other_modes(self) -> np.ndarray:
        """A column from each cluster of the chains that matter, unless there is only one."""
        points = self.points[:, self.matter(self.log_masses.max()), -_SETTLED_MOVES:]
        columns = points.reshape(len(points), -1).astype(float)
        groups = clusters(columns, np.arange(columns.shape[1]), _SETTLED_MOVES)
        return np.asarray(columns[:, [it[-1] for it in groups if len(groups) > 1]])

    def has_one_uneven_hill(self) -> bool:
        """Whether most explorers have arrived in one mode, which is far from a Gaussian."""
        chains = self.matter(self.log_masses.max())
        if (
            self.scores is None
            or not self.gain < 1
            or chains.mean() < _MOST
            or self.in_other_modes().size
        ):
            return False
        # The lighter ones may still be on their way.
        chains = self.log_masses >= np.sort(self.log_masses)[int((1 - _MOST) * WIDTH)]
        points, scores = (it[:, chains].reshape(len(it), -1).astype(float) for it in self[:2])
        # The scores of a Gaussian are linear, and its log-density follows from them.
        offsets, mean = (
            points - points.mean(axis=1, keepdims=True),
            scores.mean(axis=1, keepdims=True),
        )
        linear = offsets.T @ np.linalg.lstsq(offsets.T, (scores - mean).T)[0]
        quadratic = (offsets * (mean + linear.T / 2)).sum(axis=0)
        return bool(np.std(self.values[chains].ravel() - quadratic) > _UNEVEN)


class Learnt(NamedTuple):
    """The map of a mode, the last window of its chains, and how many explorers reached it."""

    transport: Transport
    window: Window
    reached: int = 0

    @property
    def step(self) -> float:
        """The length of a step that suits the map."""
        return float(np.median(self.window.steps))

    def log_ratios(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The model over the map, at these columns."""
        return np.asarray(values - self.transport.inverse(np.asarray(points, float))[1])

    def log_mass(self) -> tuple[float, float]:
        """A low and a high estimate. The mean log-ratio is too high by about half its variance."""
        ratios = self.log_ratios(self.window.columns[0], self.window.values.ravel())
        return float(np.nan_to_num(ratios.mean() - ratios.var(), nan=-np.inf)), float(ratios.mean())

    def excess(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the model exceeds the map at these columns, beyond what is usual, as a log."""
        own = self.log_ratios(self.window.points[..., -1], self.window.values[:, -1])
        low, high = np.quantile(own, [0.1, 0.9])
        return np.asarray(self.log_ratios(points, values) - high - 3 - 2 * (high - low))

    def explains(self, window: Window) -> np.ndarray:
        """Whether each chain of this window has ended in the mode."""
        return self.excess(window.points[..., -1], window.values[:, -1]) < 0


def probes(walk: Walk, key: Array) -> np.ndarray:
    """Points beyond the reach of the chains, where a parent makes its children narrow.

    Their scores let the next map be right there too. Without parents they are NaN.
    """
    random, dim = random_of(fold_in(key, 0)), len(walk.transport.centre)
    normals = random.normal(size=(dim, PROBES * WIDTH))
    each = (zip(it.parents[0], it.slopes[0, 0], strict=True) for it in walk.transport.layers)
    if ends := [(parent, np.sign(slope)) for layer in each for parent, slope in layer if slope]:
        parents, sides = random.choice(ends, count := len(normals.T)).T
        normals[parents.astype(int), np.arange(count)] = sides * random.uniform(*_PROBED, count)
    found = [walk.begin(key, it).extras for it in np.hsplit(normals, PROBES)]
    usable = [np.where(it.log_density > -np.inf, [it.points, it.scores], np.nan) for it in found]
    return np.concatenate(usable, axis=2, dtype=float) * (1 if ends else np.nan)


def next_window(
    walk: Walk,
    key: Array,
    last: Window,
    moves: int,
    steps: np.ndarray,
    widths: Any = None,
    *,
    stride: int = 1,
    most: int,
) -> Window:
    """Go on from the last draws, and keep one move in each ``stride``.

    Chains that are given ``widths`` each tune their own steps. Others share them.
    """
    normals = walk.transport.inverse(
        walk.model.space.in_window(last.points[..., -1].astype(float))
    )[0]
    walkers, spent, draws = walk.begin(key, normals), WIDTH, []
    for number in range(1, moves * stride + 1):
        if widths is None:
            cost = min(walk.cost(float(steps[0])), most)
            walkers, _, chances = walk.move(key, number, walkers, 1.0, steps, cost)
            change = (chances.mean() - walk.rate) * 4 / number**0.7
        else:
            walkers, _, chances = walk.move(key, number, walkers, 1.0, steps * widths, cost := most)
            change = (chances - walk.rate) * 1.5
        steps, spent = np.minimum(steps * np.exp(change), 1.5), spent + WIDTH * cost
        if number % stride == 0:
            draws.append((*walkers.extras[:3], walkers.points, walkers.target.log_density))
    points, values, scores, normals, log_targets = jax.tree.map(
        lambda *each: np.stack([np.asarray(it) for it in each], axis=-1), *draws
    )
    means, spreads = normals.mean(axis=(1, 2)), normals.std(axis=(1, 2))
    drifts = np.maximum(np.abs(means), np.abs(np.log(spreads)))
    jumps = np.mean(np.diff(normals) ** 2, axis=(1, 2)) / spreads**2
    memory = stride * np.nan_to_num(4 / jumps - 1, nan=np.inf).max()
    log_ratios = log_targets + (normals**2).sum(axis=0) / 2
    scores = None if scores is None else np.where(np.abs(scores) < _STEEPEST, scores, 0)
    figures = drifts, memory, stride, np.inf, last.count + 1, last.spent + spent
    return Window(points, scores, values, log_ratios, steps, *figures)


def clusters(
    points: np.ndarray, columns: np.ndarray, fewest: int = _FEWEST_IN_MODE
) -> list[np.ndarray]:
    """Split these columns wherever a coordinate or a leading axis has two distant clusters."""
    if (count := len(columns)) < 2 * fewest:
        return [columns]
    rows = points[:, columns] - points[:, columns].mean(axis=1, keepdims=True)
    rows /= rows.std(axis=1, keepdims=True) + 1e-300
    rows = np.vstack([rows, np.linalg.eigh(rows @ rows.T)[1][:, -3:].T @ rows])
    ranked, sizes = np.sort(rows, axis=1), np.arange(1, count)
    sums = np.cumsum([ranked, ranked**2], axis=2)
    low, high = sums[..., :-1] / sizes, (sums[..., -1:] - sums[..., :-1]) / sizes[::-1]
    spreads = sum(np.sqrt(np.maximum(squares - means**2, 1e-12)) for means, squares in (low, high))
    ratios = (high[0] - low[0]) / spreads
    ratios = np.nan_to_num(ratios) * (np.minimum(sizes, count - sizes) >= fewest)
    row, size = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios[row, size] < _SEPARATED:
        return [columns]
    is_low = rows[row] <= ranked[row, size]
    return clusters(points, columns[is_low], fewest) + clusters(points, columns[~is_low], fewest)
