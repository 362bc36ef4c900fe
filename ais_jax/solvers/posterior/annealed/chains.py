"""Markov chains that find the posterior's mass, and learn a map of each mode.

*Explorers* start far apart, each with its own steps. The best is then copied, and the copies learn
a map in windows: they move through the map of the last window's draws, which makes the next draws
better. An explorer that this map does not explain is in another mode, and gets a map of its own.
Last, *scouts* are thrown far from the maps, and further explorers start from any that they miss.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax.runtime.loop import Loop
from ais_jax.solvers.posterior.annealed.fit import fit_map, identity
from ais_jax.solvers.posterior.annealed.transport import Transport
from ais_jax.solvers.posterior.annealed.walking import WIDTH, Walk, fold_in
from ais_jax.solvers.posterior.annealed.windows import (
    PROBES,
    Draws,
    Learnt,
    Window,
    next_window,
    probes,
)
from ais_jax.solvers.solve import random_of

_EXPLORING_MOVES, _EXPLORING_COST = 16, 8
_LEAST_EXPLORATIONS, _MOST_EXPLORATIONS = 3, 16
_LEAST_MOVES, _MOST_WINDOWS, MOST_MODES = 24, 24, 8
# Chains have settled once no mean or log-width is this far from the map's, in its own units.
_SETTLED = 0.3
# Draws are thinned until their autocorrelation time is about this.
_MEMORY, _LONGEST_STRIDE = 2.0, 8
# After so many explorers that led to no new mode, the others are given help. After twice that
# many, they are left.
_MOST_LATE, _MOST_SWEEPS = 3, 3
# A mode is dropped if its mass is surely this far below the largest, as a log.
_NEGLIGIBLE = 11
# Scouts are thrown between these numbers of widths. One that lies deeper than this is no lead.
_THROWS, _DEEPEST = (3, 60), 600
_SCOUTS_PER_COORDINATE, _FEWEST_SCOUTS, _MOST_SCOUTS = 32, 1024, 16_384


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
        self._numbers, self._heaviest = itertools.count(), -np.inf
        self._modes: list[Learnt] = []

    def learn(self, explorers: Window, groups: list[Draws]) -> list[Learnt]:
        """A map for each of the user's groups of draws, and for each mode that explorers find."""
        for group in groups:
            if self._has_room():
                self._from_draws(group)
            else:
                self.unexplained += 1
        self.astray = self._account_for(explorers)
        for _ in range(_MOST_SWEEPS):
            count = len(self._modes)
            if count and self._has_room() and (leads := self._sweep()).size:
                self._account_for(self.explore(leads))
            if len(self._modes) == count:
                break
        return self._modes or [Learnt(self.walk.transport, explorers)]

    def _has_room(self) -> bool:
        if not self._modes:
            return True
        like = self._modes[0].window
        cost = 4 * like.spent / max(like.count, 1)
        return len(self._modes) < MOST_MODES and bool(self.spent + cost < self.allowance)

    def _account_for(self, explorers: Window) -> int:
        """Learn maps until the explorers that may have mass are explained. Counts the others."""
        masses, late = explorers.log_masses, 0
        self._heaviest, is_open = max(self._heaviest, masses.max()), np.isfinite(masses)
        matters = explorers.matter(self._heaviest)
        while True:
            for number, mode in enumerate(self._modes):
                is_in = is_open & mode.explains(explorers)
                self._modes[number] = mode._replace(reached=mode.reached + int(is_in.sum()))
                is_open &= ~is_in
            if late == 2 * _MOST_LATE or not (is_open & matters).any():
                return int(is_open.sum())
            if not self._has_room():
                self.unexplained += int((is_open & matters).sum())
                return int(is_open.sum())
            is_open[best := int(np.where(is_open, masses, -np.inf).argmax())] = False
            before = [it.window for it in self._modes]
            self._from_explorer(explorers, best)
            is_new = not before or self._modes[-1].window is not before[-1]
            if not is_new and (late := late + 1) == _MOST_LATE:
                # Probably the others are only late too. They soon arrive with a map to help them.
                is_open &= ~self._modes[0].explains(self._through(self._modes[0], explorers))

    def _sweep(self) -> np.ndarray:
        """Starts for further explorers: any scouts that the maps do not explain, worst first."""
        key, dim = fold_in(self.key, next(self._numbers)), len(self.walk.transport.centre)
        count = np.clip(_SCOUTS_PER_COORDINATE * dim, _FEWEST_SCOUTS, _MOST_SCOUTS)
        batches = max(min(count, (self.allowance - self.spent) // 4) // WIDTH, 1)
        random, leads, excesses = random_of(key), [], []
        draws = [
            (it.window.points[..., -1], it.window.columns[0].std(axis=1)) for it in self._modes
        ]
        lowest = min(np.median(it.window.values) for it in self._modes) - _DEEPEST
        for batch in range(batches):
            points, widths = draws[batch // 4 % len(draws)]
            # Most are thrown along one coordinate, some along a few, and some along all.
            is_moved = np.arange(dim)[:, None] == (batch * WIDTH + np.arange(WIDTH)) % dim
            is_moved |= random.random((dim, WIDTH)) < (0, 0, 2 / dim, 1)[batch % 4]
            throws = np.geomspace(*_THROWS, WIDTH)[random.permutation(WIDTH)] * random.normal(
                size=points.shape
            )
            scouts = self.walk.model.space.in_window(points + is_moved * throws * widths[:, None])
            values = np.asarray(self.walk.begin(key, scouts).extras.log_density)
            excess = np.min([it.excess(scouts, values) for it in self._modes], axis=0)
            is_lead = (excess > 0) & (values > lowest)
            leads.append(scouts[:, is_lead])
            excesses.append(excess[is_lead])
        self.spent += self.loop.once(lambda: int(batches * WIDTH), batches * WIDTH)
        order = np.argsort(-np.hstack(excesses))
        return np.hstack(leads)[:, np.resize(order, WIDTH if len(order) else 0)]

    def explore(self, starts: np.ndarray, most: int = _MOST_EXPLORATIONS) -> Window:
        """Independent chains from these columns, until the better ones have arrived."""
        walk = self.walk.through(identity(len(starts)), is_fitted=False)

        def step(last: Window, key: Array) -> Window:
            widths = np.full(starts.shape, 0.1) if last.count == 0 else last.widths()
            steps = last.steps
            if last.count:
                # A chain that has not moved knows nothing of its widths.
                is_stuck = ~(widths > 0).all(axis=0)
                widths = np.where(is_stuck, 1e-3**last.count, widths)
                steps = np.full(WIDTH, 0.3)
            new = next_window(
                walk, key, last, _EXPLORING_MOVES, steps, widths, most=_EXPLORING_COST
            )
            return new._replace(gain=_best(new) - _best(last) if last.count else np.inf)

        def is_over(window: Window) -> bool:
            is_known = np.any([it.explains(window) for it in self._modes], axis=0)
            has_arrived = window.count >= _LEAST_EXPLORATIONS and window.gain < 1
            return bool(has_arrived or (window.count and is_known.all()))

        first = self._blank(starts, _EXPLORING_MOVES, 1.0)
        each = WIDTH * (_EXPLORING_MOVES * _EXPLORING_COST + 1)
        count = min(most, max((self.allowance - self.spent) // 3 // each, 1))
        return self._repeat("explore", step, first, count, is_over)

    def _through(self, mode: Learnt, explorers: Window) -> Window:
        walk = self.walk.through(mode.transport)

        def step(last: Window, key: Array) -> Window:
            return next_window(
                walk, key, last, _EXPLORING_MOVES, last.steps, 1.0, most=_EXPLORING_COST
            )

        if self.spent + WIDTH * (_EXPLORING_MOVES * _EXPLORING_COST + 1) > self.allowance:
            return explorers
        first = self._blank(explorers.points[..., -1], _EXPLORING_MOVES, mode.step)
        return self._repeat("arrive", step, first, 1, lambda _: False)

    def _from_explorer(self, explorers: Window, chain: int) -> None:
        start, widths = explorers.points[:, chain, -1:], explorers.widths(3)[:, chain, None]
        first = identity(len(start))._replace(centre=start, units=widths)
        self._keep(
            self._windows(first, np.repeat(start, WIDTH, axis=1), is_fitted=False), reached=1
        )

    def _from_draws(self, draws: Draws, *, may_split: bool = True) -> None:
        first = fit_map(*draws)
        starts = draws[0][:, np.linspace(0, draws[0].shape[1] - 1, WIDTH).astype(int)]
        window = self._windows(first, starts, is_fitted=True)
        # Without gradients, chains this short cannot improve on the user's.
        is_kept = window.count == 1 and not self.walk.has_gradient
        self._keep(window, first if is_kept else None, may_split=may_split)

    def _keep(
        self,
        window: Window,
        transport: Transport | None = None,
        reached: int = 0,
        *,
        may_split: bool = True,
    ) -> None:
        """Add the mode of these chains, unless it is known. They may have spread over several."""
        for part in (parts := [] if _is_known(window, self._modes) else window.apart()):
            if _is_known(part, self._modes) or len(self._modes) == MOST_MODES:
                self.unexplained += not _is_known(part, self._modes)
            elif len(parts) > 1 and may_split and self._has_room():
                self._from_draws(part.columns, may_split=False)
            else:
                own = part.fitted() if transport is None or len(parts) > 1 else transport
                self._modes = _that_matter([*self._modes, Learnt(own, part, reached)])

    def _windows(self, first: Transport, starts: np.ndarray, *, is_fitted: bool) -> Window:
        moves = max(_LEAST_MOVES, -(-3 * len(starts) // WIDTH))
        left = self.allowance - self.spent

        def step(last: Window, key: Array) -> Window:
            transport = last.fitted() if last.count else first
            walk = self.walk.through(transport, is_fitted=is_fitted or last.count > 0)
            most = max((left - int(last.spent)) // (WIDTH * moves) - 1, 1)
            # Once the map has stopped improving, slow chains are given the time that they need.
            stride = np.ceil(last.memory / _MEMORY) if _is_near(last) else 1
            affordable = most // (2 * walk.cost(float(last.steps[0])))
            stride = int(np.clip(stride, 1, np.clip(affordable, 1, _LONGEST_STRIDE)))
            new = next_window(walk, key, last, moves, last.steps, stride=stride, most=most)
            gain = (last.log_ratios.mean() - new.log_ratios.mean()) / (1 + new.log_ratios.std())
            if walk.has_gradient:
                new = new._replace(probes=probes(walk, key), spent=new.spent + PROBES * WIDTH)
            return new._replace(gain=gain if last.count else 0.0 if is_fitted else np.inf)

        def is_over(window: Window) -> bool:
            if window.count == 0:
                return False
            is_long = window.stride >= min(window.memory / _MEMORY / 1.5, _LONGEST_STRIDE)
            is_settled = window.drifts.max() < _SETTLED and abs(window.gain) < 0.15 and is_long
            is_spent = window.spent + 4 * WIDTH * moves > left
            return bool(is_settled or is_spent or _is_known(window, self._modes))

        blank = self._blank(starts, moves, 0.3)
        if self.walk.has_gradient:
            blank = blank._replace(probes=np.zeros((2, len(starts), PROBES * WIDTH)))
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


def _that_matter(modes: list[Learnt]) -> list[Learnt]:
    lows, highs = zip(*(it.log_mass() for it in modes), strict=True)
    return [it for it, high in zip(modes, highs, strict=True) if not high < max(lows) - _NEGLIGIBLE]


def _is_known(window: Window, known: list[Learnt]) -> bool:
    return any(it.explains(window).mean() > 0.5 for it in known)


def _in_numpy(window: Window) -> Window:
    arrays: Window = jax.tree.map(np.asarray, window)
    return arrays


def _is_near(window: Window) -> bool:
    return bool(window.count and window.gain < 1 and window.drifts.max() < 1)


def _best(explorers: Window) -> float:
    """The mass around the better explorers, which rises until they have arrived."""
    return float(np.sort(explorers.log_masses)[-WIDTH // 4 :].mean())
