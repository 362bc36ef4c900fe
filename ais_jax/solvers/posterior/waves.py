"""The search goes on from Python, for as long as it keeps finding summits.

First it looks once more for a hill that the first wave passed by, and for interchangeable
parameters. If there is neither, and the census is complete, that is all. Otherwise it climbs in
waves from stratified starts until the census is complete, or its share of the cap is spent. Scouts,
which cost far less than climbs, then sweep for basins that were too small for the starts.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.census import SEARCH_SHARE, Census
from ais_jax.solvers.posterior import scouting
from ais_jax.solvers.posterior.budget import SampleBudget
from ais_jax.solvers.posterior.climbing import Climbers
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.search import NOTABLE_SHARE, FirstWave, Found, first_scouts
from ais_jax.solvers.posterior.summits import COST_OF_END, Ends, Summits
from ais_jax.solvers.posterior.symmetry import Symmetry, find_symmetries, tie_probes
from ais_jax.solvers.solve import random_of

_LEAST_WAVE, _WIDE_BATCH, _MANY_SUMMITS = 64, 128, 32
_SCOUTS_PER_START, _MOST_SCOUTS = 24, 32_768
# Climbs from suspects get this many steps to show promise, and one more for each coordinate.
_FIRST_LOOK, _LATER_LOOK = 4, 20
_LEAST_GAIN = 1e-5
# With no budget given, a search that expects to need this many times the cap is given up.
_HOPELESS = 3
# So is any that has found this many summits, since each new one is compared with them all.
_MOST_SUMMITS = 10_000


class _Wave(NamedTuple):
    climbers: Climbers
    spent: Any


@dataclasses.dataclass
class Waves:
    """A search from Python.

    Attributes:
        given: The user's points, as columns.
        spent: The evaluations of the whole search so far.
        climbed: Those of them that went on climbs.
    """

    key: Array
    model: Model
    given: Array
    prior: Any
    budget: SampleBudget
    loop: Loop
    spent: int = 0
    climbed: int = 0

    def __post_init__(self) -> None:
        self.random = random_of(self.key)
        self.dtype = self.given.dtype

    @property
    def left(self) -> int:
        """The evaluations that it may still make."""
        return max(int(SEARCH_SHARE * self.budget.cap) - self.spent, 0)

    def evaluate(self, columns: np.ndarray) -> np.ndarray:
        """The log-density, with −∞ for NaN."""
        placed: Any = columns.astype(self.dtype)
        self.spent += (count := columns.shape[1])
        values = np.asarray(self.loop.once(lambda: self.model.values(placed), count))
        return np.where(np.isnan(values), -np.inf, values)

    def go_on(self, wave: FirstWave) -> Found:
        """The summits, which are those of the first wave if it has found them all."""
        first = jax.tree.map(np.asarray, wave)
        self.spent, self.climbed = int(first.found.spent), int(first.found.census.spent)
        ends = Ends.of(first.climbs, first.counts, first.is_mode)
        if not len(ends.values) or self.left < 8 * self.budget.dim + COST_OF_END * len(ends.values):
            return wave.found
        suspects, symmetries = self._look_around(first.start, ends)
        summits = Summits(self.model.space, symmetries, self.evaluate, ends)
        is_settled = first.found.census.is_complete and not first.found.crowding.raised
        is_settled &= not summits.has_copies(ends)
        if not is_settled:
            summits.known = ends.take(np.arange(0))
            summits.add(ends)
        before = summits.log_mass()
        self._climb(summits, suspects[: self.budget.starts], _FIRST_LOOK)
        if is_settled and summits.log_mass() - before < _LEAST_GAIN:
            return wave.found._replace(spent=np.int32(self.spent))
        while size := self._next_size(summits.census(self.climbed)):
            spent = self.spent
            self._climb(summits, self._starts(summits.known, first.start, size))
            if (census := summits.census(self.climbed)).is_complete and census.found > 2:
                self._sweep(summits, first.start, _SCOUTS_PER_START * int(census.starts))
            if self.spent == spent:
                break
        return self._found(summits)

    def _look_around(self, start: np.ndarray, known: Ends) -> tuple[np.ndarray, list[Symmetry]]:
        """Points that seem to lie on unknown hills, and the density's symmetries."""
        dim = self.budget.dim
        count = self.budget.further_scouts(self.budget.search_cost - self.spent - 8 * dim)
        scouts = scouting.as_far_again(self.random, start, known, max(count - dim, 0))
        ties, values = np.split(self.evaluate(np.hstack([tie_probes(dim), scouts.T])), [dim])
        beside = known.points[0] + known.roots[0] @ self.random.normal(size=dim)
        suspects = scouting.suspects(scouts, values, known, self.model.space, self.evaluate)
        return suspects, find_symmetries(ties, beside, self.evaluate)

    def _next_size(self, census: Census) -> int:
        """The starts of the next wave, which doubles them until it is as wide as it can be."""
        budget, starts = self.budget, max(int(census.starts), 1)
        is_hopeless = census.budget_needed > _HOPELESS * budget.cap and self.spent > budget.usual
        is_hopeless = (is_hopeless and budget.cap > budget.usual) or census.found > _MOST_SUMMITS
        if census.is_complete or is_hopeless:
            return 0
        each = 1.5 * self.climbed / starts + COST_OF_END + budget.per_step
        # A wave of the first one's width compiles nothing.
        wanted = budget.starts if starts < 2 * budget.starts else max(starts, _LEAST_WAVE)
        size = min(wanted, budget.lanes, int(self.left / each))
        return size if size >= 3 else 0

    def _starts(self, known: Ends, start: np.ndarray, count: int) -> np.ndarray:
        """Up to half lie among the summits, and the others around them or in the prior."""
        size = min(count // 2, count * (len(known.high().values) - 1) // _MANY_SUMMITS)
        near, count = scouting.among(self.random, known, size), count - size
        if self.prior is None:
            wide = scouting.around(self.random, self.model.space, start, known, count)
            return np.vstack([near, wide])
        size, given = self.budget.scouts, self.given.shape[1]
        keys = (jax.random.fold_in(self.key, self.spent + k) for k in range(0, count, size - given))
        drawn = (first_scouts(key, self.model.space, self.given, self.prior, size) for key in keys)
        return np.vstack([near, np.hstack([np.asarray(it)[:, given:] for it in drawn]).T[:count]])

    def _sweep(self, summits: Summits, start: np.ndarray, count: int) -> None:
        """A notable summit that only a scout finds counts as reached once. The search goes on."""
        if (count := min(count, _MOST_SCOUTS, self.left // 4)) < scouting.SCOUTS_PER_SUSPECT:
            return
        known, scouts = summits.known, summits.sorted(self._starts(summits.known, start, count))
        values, before = self.evaluate(scouts.T), summits.log_mass()
        suspects = scouting.suspects(scouts, values, known, self.model.space, self.evaluate)
        self._climb(summits, suspects[: self.budget.lanes], _LATER_LOOK)
        if summits.log_mass() - before > NOTABLE_SHARE:
            counts = np.maximum(summits.known.counts, summits.shares()[0] > NOTABLE_SHARE)
            summits.known = summits.known._replace(counts=counts)

    def _climb(self, summits: Summits, starts: np.ndarray, trial: int | None = None) -> None:
        """Climb from these rows, and count their summits. Only unfinished climbs are evaluated.

        Suspects are not independent starts, and go on beyond their ``trial`` only if one promises
        a new mode.
        """
        budget, count, independent = self.budget, len(starts), trial is None
        lanes = budget.starts if count <= budget.starts else budget.lanes
        allowed = self.left - count * COST_OF_END
        if not 0 < count * budget.per_step <= allowed:
            return

        def step(wave: _Wave) -> _Wave:
            live = np.flatnonzero(~np.asarray(wave.climbers.climbs.done))
            found: Any = np.zeros((1 + budget.dim, lanes), self.dtype)
            found[0, live], found[1:, live] = self._slopes(wave.climbers, live)
            self.loop.progress(cost := len(live) * budget.per_step)
            return _Wave(wave.climbers.tell(found[0], found[1:]), wave.spent + cost)

        def is_over(wave: _Wave) -> bool:
            climbs = wave.climbers.climbs
            live = ~np.asarray(climbs.done)
            if not live.any() or wave.spent + live.sum() * budget.per_step > allowed:
                return True
            if trial is None or int(wave.climbers.num_calls) <= trial + budget.dim:
                return False
            points, values = (np.asarray(it)[live] for it in (climbs.point, climbs.value))
            return not summits.are_promising(points, values).any()

        # First steps of a summit's width keep a climb in the basin where it starts.
        scales = np.median(summits.known.high().widths, axis=0).astype(self.dtype)
        padded = np.resize(starts, (lanes, budget.dim)).T.astype(self.dtype)
        wave = _Wave(_begin(padded, scales, count), np.zeros((), np.int32))
        wave = self.loop.repeat("wave", step, wave, budget.steps, until=is_over)
        before, self.spent = self.spent, self.spent + int(wave.spent)
        summits.add_climbs(wave.climbers.climbs, independent=independent)
        self.climbed += independent * (self.spent - before)

    def _slopes(self, climbers: Climbers, live: np.ndarray) -> tuple[Any, Any]:
        model = self.model
        if model.slope_width is not None and len(live) > 2 * model.slope_width:
            model = dataclasses.replace(model, slope_width=_WIDE_BATCH)
        given: Any = (np.asarray(it)[:, live] for it in (climbers.trials, climbers.steps))
        return model.slopes(*given)

    def _found(self, summits: Summits) -> Found:
        """The heaviest summits with their permutations, as far as there are slots."""
        (shares, copies), order = summits.shares(), summits.that_matter()
        slots = self.budget.slots_for(int(min(copies[order].sum(), 2**31)), self.spent)
        every = ((row, copy) for row in order for copy in summits.copies(row))
        rows, chosen = zip(*itertools.islice(every, slots), strict=True)
        ends = Ends(*map(np.concatenate, zip(*chosen, strict=True)))
        ends = ends.take(np.arange(slots) * (np.arange(slots) < len(rows)))
        left = copies[order].sum() - len(rows), 1 - (shares / copies)[[*rows]].sum()
        arrays = [
            np.asarray(it, self.dtype) for it in (ends.points, ends.values, ends.roots, *left)
        ]
        found = _as_found(arrays, np.int32(len(rows)), summits.census(self.climbed))
        return found._replace(spent=np.int32(self.spent))


@compiled(once=True)
def _as_found(arrays: list[Any], count: Any, census: Census) -> Found:
    points, values, roots, left, share = arrays
    figures = {"left": left, "left_share": share, "census": census, "spent": 0}
    return Found.of(points, values, roots, count, is_mode=jnp.ones(len(points), bool), **figures)


@compiled(once=True)
def _begin(points: Any, scales: Any, count: Any) -> Climbers:
    """Climbs from these columns. Those beyond the count are done."""
    climbers = Climbers.start(points, scales)
    return climbers.replace(climbs=climbers.climbs.replace(done=jnp.arange(len(points.T)) >= count))
