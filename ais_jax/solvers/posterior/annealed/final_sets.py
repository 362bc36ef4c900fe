"""The final sample of the annealed route: independent paths, and the checks that are its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Partition
from ais_jax.engine.result import Result
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import screen
from ais_jax.functions.rounding import widened_by
from ais_jax.functions.target import Values
from ais_jax.solvers.census import Census
from ais_jax.solvers.final_sets import Arrays, Sets, StoredSets
from ais_jax.solvers.posterior import checks
from ais_jax.solvers.posterior.annealed.paths import Ladder
from ais_jax.solvers.posterior.annealed.transport import TransportMixture
from ais_jax.solvers.posterior.annealed.walking import WIDTH, fold_in
from ais_jax.solvers.posterior.final_sets import empty_sets, finished, summed, weighted_draws
from ais_jax.solvers.posterior.modes import Hills
from ais_jax.solvers.posterior.result import OTHER_FORM, Posterior, as_posterior
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.solve import power_of_two, short_of_tolerance

# With neither a budget nor a tolerance, this many effective draws are a good answer.
_GOOD_ESS = 2500
# There is room for this many times the effective draws that are wanted, within so many numbers.
_ROOM, _MOST_NUMBERS = 10, 1 << 24
_LEAST_SETS = 16
# More of the posterior than this must not lie beyond the reach of the paths.
_MOST_MISSED = 0.01
# One path in so many is at each end of a coordinate. Its moves must succeed this share as often.
_OUTERMOST, _FEWEST_OUTERMOST, _LEAST_RATE = 200, 16, 0.4


@dataclasses.dataclass
class AnnealedSets(StoredSets):
    """Each set has one batch of paths from each mode's map.

    Attributes:
        ladders: One for each mode.
        spent: The evaluations before the first set.
        findings: Those of the phases before.
    """

    key: Array
    ladders: list[Ladder]
    spent: int
    findings: list[Finding]
    census: Census
    args: Partition
    layout: Layout
    on_nan: str
    count: int = 0
    gains_by_refitting = False

    def __post_init__(self) -> None:
        self.size, self.has_tolerance = sum(it.cost for it in self.ladders), True
        self.model, self.dtype = self.ladders[0].walk.model, self.ladders[0].walk.dtype
        self.weighted = jax.tree_util.Partial(weighted_draws)
        self._latest: tuple[int, Posterior] | None = None

    def aim_at(self, problem: Any) -> None:
        """A budget that is given with no tolerance is spent, as far as the draws fit in memory."""
        self.stderr, self.ess = problem.stderr, problem.ess
        self.is_asked = self.stderr is not None or self.ess is not None
        if not self.is_asked:
            self.ess = np.inf if problem.budget == problem.cap else _GOOD_ESS
        wanted = max((self.stderr or 1) ** -2, self.ess or 0, _GOOD_ESS)
        most = max(_MOST_NUMBERS / self.layout.size, 2 * _GOOD_ESS, 2 * wanted * self.is_asked)
        sets = np.ceil(min(_ROOM * wanted, most / len(self.ladders)) / WIDTH)
        self.count = max(int(min(sets, (problem.cap - self.spent) // self.size)), 1)

    def go_on(self, problem: Any, state: Sets, count: int) -> Sets:
        self.aim_at(problem)
        self.count = max(min(self.count, count) if problem.budget == problem.cap else self.count, 1)
        self.count = max(self.count, int(state.done))
        return state.resized(self.room)

    @property
    def room(self) -> int:
        return max(power_of_two(2 * self.count - 1), 64)

    def start(self) -> Sets:
        size = WIDTH * len(self.ladders)
        return empty_sets(self.room, self.model, self.layout, size, self.dtype, chances=(size,))

    def draw(self, number: Array) -> tuple[Any, ...]:
        key = fold_in(self.key, number)
        each = [it.anneal(fold_in(key, k)) for k, it in enumerate(self.ladders)]
        # A mode's paths weigh its own part of the density, and the estimates take their mean.
        weights = np.hstack([it.gains.sum(axis=0) for it in each]) + np.log(len(each))
        rest = [(it.starts[:2], it.ends.points, it.ends.aux, it.chances) for it in each]
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *rest)
        return _weigh, self.model.space, weights.astype(self.dtype), *joined

    def suffices(self, state: Sets) -> bool:
        # Each number of sets compiles the summaries again, so few are tried.
        if (done := int(state.done)) < _LEAST_SETS or done % (power_of_two(done) // 2):
            return False
        if not self._is_precise(state):
            return False
        # More paths can mend a heavy tail of the weights, but not a neck that none can enter.
        return not self.conclude(state, done)._is_misfit or bool(self._stuck(state, done).fatal)

    def _is_precise(self, state: Sets) -> bool:
        """Whether the tolerance is met. Where no path has weight, more of them will not help."""
        points, weights = _columns(state, "points", done := int(state.done)), _weights(state, done)
        squares = (points - points @ weights[:, None]) ** 2
        with np.errstate(all="ignore"):
            variance = max((squares @ weights**2 / (squares @ weights)).max(), weights @ weights)
        is_wide = variance**0.5 > (self.stderr or np.inf)
        return not (is_wide or 1 / (weights @ weights) < (self.ess or 0))

    def shortfall(self, state: Sets, result: Any) -> Finding:
        missed = self.is_asked and not self._is_precise(state)
        return short_of_tolerance(missed, "stderr or ess")

    def conclude(self, state: Sets, done: int) -> Posterior:
        if self._latest is None or self._latest[0] != done:
            self._latest = done, self._conclude(state.resized(done), done)
        return self._latest[1]

    def _conclude(self, state: Sets, done: int) -> Posterior:
        # With several modes the draws of a set are stratified, so the sets give the error bars.
        noise = "independent" if len(self.ladders) == 1 else "sobol"
        result, nan_share = summed(state, None, self.on_nan, noise)
        missed = self._missed(state, done)
        findings = [*self.findings, _too_much_missed(missed), self._stuck(state, done)]
        posterior: Posterior = _named(result, self.model.space, findings, nan_share, self.layout)
        maps = jax.tree.map(lambda *it: np.stack(it), *(it.walk.transport for it in self.ladders))
        posterior = posterior.replace(
            log_z=widened_by(posterior.log_z, jnp.asarray(missed)),
            num_evaluations=jnp.asarray(self.spent + done * self.size),
            _proposal=TransportMixture(jax.tree.map(self.ladders[0].walk.on_device, maps)),
            _hills=self._hills(result._record.setup.plan.capacity),
            _census=self.census,
        )
        return finished(posterior, result, state, self.model, self.args)

    def _missed(self, state: Sets, done: int) -> float:
        """The share of the chains' draws whose paths would outweigh all that have been made."""
        weights = np.asarray(state.draws["log_weights"])[:done].reshape(done, -1, WIDTH)
        largest = weights.max(axis=(0, 2)) - np.log(len(self.ladders))
        shares = _weights(state, done).reshape(weights.shape).sum(axis=(0, 2))
        beyond = [
            np.sum(it.retraced > top + 1e-6) / it.num_draws
            for it, top in zip(self.ladders, largest, strict=True)
        ]
        return float(np.nan_to_num(shares @ beyond))

    def _stuck(self, state: Sets, done: int) -> Finding:
        """Whether rejected moves cluster at one end of a coordinate, as they do in a neck."""
        weights = _weights(state, done)
        counts = ~(weights < 0.05 / len(weights))
        order = np.argsort(_columns(state, "points", done)[:, counts], axis=1)
        chances = _columns(state, "chances", done)[counts]
        size = max(len(chances) // _OUTERMOST, _FEWEST_OUTERMOST)
        ends = np.stack([chances[order[:, :size]], chances[order[:, -size:]]])
        rates = (ends.mean(axis=2).min(axis=0) + 1e-9) / (chances.mean() + 1e-9)
        return Finding(
            # A random walk is rejected too often everywhere for this to tell anything.
            self.ladders[0].walk.has_gradient and bool(rates.min() < _LEAST_RATE),
            "Most moves are rejected at one end of {coordinate}, as in the neck of a funnel, so "
            "the paths may not reach all of the mass there. " + OTHER_FORM,
            coordinate=rates.argmin(),
        )

    def resampled(self, state: Sets) -> Array:
        """The ends of the paths, as columns of equal weight."""
        weights = np.nan_to_num(_weights(state, done := int(state.done)))
        places = np.searchsorted(weights.cumsum(), (np.arange(len(weights)) + 0.5) / len(weights))
        return jnp.asarray(_columns(state, "points", done).take(places, 1, mode="clip"), self.dtype)

    @property
    def centres(self) -> np.ndarray:
        """The middle of each map, as a column."""
        origin = np.zeros((self.layout.size, 1))
        return np.hstack([it.walk.transport.forward(origin)[0] for it in self.ladders])

    def _hills(self, capacity: int) -> Hills:
        count = len(self.ladders)
        peaks = _located(self.model.space, self.centres.astype(self.dtype))
        labels: Any = np.arange(capacity, dtype=np.int32) // WIDTH % count
        unused: Any = np.zeros((count, 0), self.dtype)
        is_mode: Any = np.ones(count, bool)
        hills: Hills = jax.device_put(Hills(peaks, unused, unused, unused, is_mode, None, labels))
        return hills


def _columns(state: Sets, name: str, done: int) -> np.ndarray:
    return np.concatenate(np.asarray(state.draws[name])[:done], axis=-1, dtype=float)


def _weights(state: Sets, done: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        weights = np.exp((logs := _columns(state, "log_weights", done)) - logs.max())
        return np.asarray(weights / weights.sum())


def _too_much_missed(share: float) -> Finding:
    return Finding(
        share > _MOST_MISSED,
        "The chains found {percent:.1f}% or more of the posterior where the annealed paths do not "
        "reach. " + OTHER_FORM,
        percent=100 * share,
    )


def _weigh(
    space: Space, weights: Array, starts: tuple[Array, Array], ends: Array, aux: Any, chances: Array
) -> tuple[Arrays, Array]:
    """A set's arrays, and the faults at its starts. A path without weight stays at its start."""
    kinds = screen(Values(starts[1]), jnp.zeros_like(weights), jnp.asarray(True))[1]
    points = space.locate(jnp.where(weights > -jnp.inf, ends, starts[0]))[0]
    arrays = {
        "points": jnp.where(jnp.isfinite(points), points, 0),
        "log_weights": weights,
        "nan_mass": jnp.mean(kinds == 1, dtype=weights.dtype),
        "chances": chances,
    }
    if aux is not None:
        arrays["aux"] = jnp.where(weights > -jnp.inf, aux, jnp.nan)
    return arrays, kinds


@compiled(once=True)
def _located(space: Space, free: Any) -> Array:
    return space.locate(free)[0].T


@compiled(static=4, once=True)
def _named(
    result: Result, space: Space, findings: list[Finding], nan_share: Array, layout: Layout
) -> Posterior:
    bounds = [] if space.bounds is None else [checks.coarse_near_bounds(space, result)]
    posterior = as_posterior(result, layout, findings + bounds, nan_share, space.periods)
    return posterior._with_draws(None)
