"""Markov chains that find the posterior's mass, and learn a map of each mode.

*Explorers* start far apart, each with its own steps. The best is then copied, and the copies learn
a map in windows: they move through the map of the last window's draws, which makes the next draws
better. An explorer that this map does not explain is in another mode, and gets a map of its own.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.posterior.annealed.fit import fit_map, identity
from ais_jax.solvers.posterior.annealed.transport import Transport
from ais_jax.solvers.posterior.annealed.walking import WIDTH, Walk, random_of

_EXPLORING_MOVES, _EXPLORING_COST = 16, 8
_LEAST_EXPLORATIONS, _MOST_EXPLORATIONS = 3, 16
_LEAST_MOVES, _MOST_WINDOWS, _MOST_MODES = 24, 24, 8
# Chains have settled once no mean or log-width is this far from the map's, in its own units.
_SETTLED = 0.3
_MOST_WIDENING, _MOST_LATE = 30, 4
# The batches of probes in a window, and how far out they lie, in the map's units.
_PROBES, _PROBED = 2, (2.5, 4.5)
# Draws are thinned until their autocorrelation time is about this.
_MEMORY, _LONGEST_STRIDE = 2.0, 8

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

    def explains(self, window: Window) -> np.ndarray:
        """Whether each chain of this window has ended in the mode."""
        own = self.log_ratios(self.window.points[..., -1], self.window.values[:, -1])
        low, high = np.quantile(own, [0.1, 0.9])
        theirs = self.log_ratios(window.points[..., -1], window.values[:, -1])
        return np.asarray(theirs < high + 3 + 2 * (high - low))


@dataclasses.dataclass
class Chains:
    """Learns maps within an allowance of evaluations.

    Attributes:
        spent: The evaluations so far.
        unexplained: The explorers in modes that may have mass, and got no map.
        astray: All those that no map explains, however low they lie.
    """

    key: Array
    walk: Walk
    loop: Loop
    allowance: int
    spent: int = 0
    unexplained: int = 0
    astray: int = 0

    def __post_init__(self) -> None:
        self._numbers = itertools.count()

    def learn(self, starts: np.ndarray, groups: list[Draws]) -> list[Learnt]:
        """A map for each of the user's groups of draws, and for each mode that explorers find."""
        explorers, modes = self._explore(starts), list[Learnt]()
        masses, late = explorers.log_masses, 0
        is_open = np.isfinite(masses)
        # The estimate of a mass is rough, and rougher in many dimensions.
        matters = masses > masses.max() - 12 - 1.5 * np.sqrt(len(starts))
        while groups or (is_open & matters).any():
            if modes and (len(modes) == _MOST_MODES or not self._affords(modes[0].window)):
                self.unexplained = len(groups) + int((is_open & matters).sum())
                break
            is_in = np.zeros(WIDTH, bool)
            if groups:
                new, groups = self._from_draws(groups[0], modes), groups[1:]
            else:
                is_in[best := int(np.where(is_open, masses, -np.inf).argmax())] = True
                new = self._from_explorer(explorers, best, modes)
            if new is not None:
                is_in |= is_open & new.explains(explorers)
                modes.append(new._replace(reached=int(is_in.sum())))
            elif not groups and (late := late + 1) == _MOST_LATE:
                # Probably the others are only late too. They soon arrive with a map to help them.
                is_in |= modes[0].explains(self._through(modes[0], explorers))
            is_open &= ~is_in
        self.astray = int(is_open.sum())
        return modes or [Learnt(self.walk.transport, explorers)]

    def _affords(self, like: Window) -> bool:
        return bool(self.spent + like.spent / max(like.count, 1) * 4 < self.allowance)

    def _explore(self, starts: np.ndarray) -> Window:
        walk = self.walk.through(identity(len(starts)), is_fitted=False)

        def step(last: Window, key: Array) -> Window:
            widths = np.full(starts.shape, 0.1) if last.count == 0 else last.widths()
            steps = last.steps
            if last.count:
                # A chain that has not moved knows nothing of its widths.
                is_stuck = ~(widths > 0).all(axis=0)
                widths = np.where(is_stuck, 1e-3**last.count, widths)
                steps = np.full(WIDTH, 0.3)
            new = _window(walk, key, last, _EXPLORING_MOVES, steps, widths)
            return new._replace(gain=_best(new) - _best(last) if last.count else np.inf)

        def is_over(window: Window) -> bool:
            return bool(window.count >= _LEAST_EXPLORATIONS and window.gain < 1)

        first = self._blank(starts, _EXPLORING_MOVES, 1.0)
        each = WIDTH * (_EXPLORING_MOVES * _EXPLORING_COST + 1)
        count = min(_MOST_EXPLORATIONS, max(self.allowance // 3 // each, 1))
        return self._repeat("explore", step, first, count, is_over)

    def _through(self, mode: Learnt, explorers: Window) -> Window:
        walk = self.walk.through(mode.transport)

        def step(last: Window, key: Array) -> Window:
            return _window(walk, key, last, _EXPLORING_MOVES, last.steps, 1.0)

        if self.spent + WIDTH * (_EXPLORING_MOVES * _EXPLORING_COST + 1) > self.allowance:
            return explorers
        first = self._blank(explorers.points[..., -1], _EXPLORING_MOVES, mode.step)
        return self._repeat("arrive", step, first, 1, lambda _: False)

    def _from_explorer(self, explorers: Window, chain: int, known: list[Learnt]) -> Learnt | None:
        """The map of its mode, unless its copies go on to a known one."""
        start, widths = explorers.points[:, chain, -1:], explorers.widths(3)[:, chain, None]
        first = identity(len(start))._replace(centre=start, units=widths)

        window = self._windows(first, np.repeat(start, WIDTH, axis=1), known, is_fitted=False)
        return None if _is_known(window, known) else Learnt(window.fitted(), window)

    def _from_draws(self, draws: Draws, known: list[Learnt]) -> Learnt | None:
        first = fit_map(*draws)
        starts = draws[0][:, np.linspace(0, draws[0].shape[1] - 1, WIDTH).astype(int)]
        window = self._windows(first, starts, known, is_fitted=True)
        # Without gradients, chains this short cannot improve on the user's.
        is_kept = window.count == 1 and not self.walk.has_gradient
        transport = first if is_kept else window.fitted()
        return None if _is_known(window, known) else Learnt(transport, window)

    def _windows(
        self, first: Transport, starts: np.ndarray, known: list[Learnt], *, is_fitted: bool
    ) -> Window:
        moves = max(_LEAST_MOVES, -(-3 * len(starts) // WIDTH))
        left = self.allowance - self.spent

        def step(last: Window, key: Array) -> Window:
            transport = last.fitted() if last.count else first
            walk = self.walk.through(transport, is_fitted=is_fitted or last.count > 0)
            most = max((left - int(last.spent)) // (WIDTH * moves) - 1, 1)
            # Once the map has stopped improving, slow chains are given the time that they need.
            stride = np.ceil(last.memory / _MEMORY) if last.gain < 1 and last.count else 1
            affordable = most // (2 * walk.cost(float(last.steps[0])))
            stride = int(np.clip(stride, 1, np.clip(affordable, 1, _LONGEST_STRIDE)))
            new = _window(walk, key, last, moves, last.steps, stride=stride, most=most)
            gain = (last.log_ratios.mean() - new.log_ratios.mean()) / (1 + new.log_ratios.std())
            if walk.has_gradient:
                new = new._replace(probes=_probes(walk, key), spent=new.spent + _PROBES * WIDTH)
            return new._replace(gain=gain if last.count else 0.0 if is_fitted else np.inf)

        def is_over(window: Window) -> bool:
            if window.count == 0:
                return False
            is_long = window.stride >= min(window.memory / _MEMORY / 1.5, _LONGEST_STRIDE)
            is_settled = window.drifts.max() < _SETTLED and abs(window.gain) < 0.15 and is_long
            is_spent = window.spent + 4 * WIDTH * moves > left
            return bool(is_settled or is_spent or _is_known(window, known))

        blank = self._blank(starts, moves, 0.3)
        if self.walk.has_gradient:
            blank = blank._replace(probes=np.zeros((2, len(starts), _PROBES * WIDTH)))
        return self._repeat("chains", step, blank, _MOST_WINDOWS, is_over)

    def _blank(self, starts: np.ndarray, moves: int, step: float) -> Window:
        points = np.repeat(starts[..., None], moves, axis=2).astype(self.walk.dtype)
        scores = np.zeros_like(points) if self.walk.has_gradient else None
        return Window(
            points, scores, points[0] * 0, points[0] * 0, np.full(WIDTH, step), starts[:, 0] * 0
        )

    def _repeat(self, phase: str, step: Any, first: Window, count: int, is_over: Any) -> Window:
        key = fold_in(self.key, next(self._numbers))

        def take(last: Window) -> Window:
            new: Window = step(_in_numpy(last), fold_in(key, int(last.count)))
            self.loop.progress(int(new.spent - last.spent))
            return _in_numpy(new)

        last = self.loop.repeat(
            phase, take, _in_numpy(first), count, until=lambda it: is_over(_in_numpy(it))
        )
        self.spent += int(last.spent)
        return _in_numpy(last)


def _is_known(window: Window, known: list[Learnt]) -> bool:
    return any(it.explains(window).mean() > 0.5 for it in known)


def _in_numpy(window: Window) -> Window:
    arrays: Window = jax.tree.map(np.asarray, window)
    return arrays


def _probes(walk: Walk, key: Array) -> np.ndarray:
    """Points beyond the reach of the chains, where a parent makes its children narrow.

    Their scores let the next map be right there too. Without parents they are NaN.
    """
    random, dim = random_of(fold_in(key, 0)), len(walk.transport.centre)
    normals = random.normal(size=(dim, _PROBES * WIDTH))
    each = (zip(it.parents[0], it.slopes[0, 0], strict=True) for it in walk.transport.layers)
    if ends := [(parent, np.sign(slope)) for layer in each for parent, slope in layer if slope]:
        parents, sides = random.choice(ends, count := len(normals.T)).T
        normals[parents.astype(int), np.arange(count)] = sides * random.uniform(*_PROBED, count)
    found = [walk.begin(key, it).extras for it in np.hsplit(normals, _PROBES)]
    usable = [np.where(it.log_density > -np.inf, [it.points, it.scores], np.nan) for it in found]
    return np.concatenate(usable, axis=2, dtype=float) * (1 if ends else np.nan)


def _best(explorers: Window) -> float:
    """The mass around the better explorers, which rises until they have arrived."""
    return float(np.sort(explorers.log_masses)[-WIDTH // 4 :].mean())


def _window(
    walk: Walk,
    key: Array,
    last: Window,
    moves: int,
    steps: np.ndarray,
    widths: Any = None,
    *,
    stride: int = 1,
    most: int = _EXPLORING_COST,
) -> Window:
    """Go on from the last draws, and keep one move in each ``stride``.

    Chains that are given ``widths`` each tune their own steps. Others share them.
    """
    normals = walk.transport.inverse(np.asarray(last.points[..., -1], float))[0]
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
    scores = None if scores is None else np.nan_to_num(scores, posinf=0, neginf=0)
    figures = drifts, memory, stride, np.inf, last.count + 1, last.spent + spent
    return Window(points, scores, values, log_ratios, steps, *figures)
