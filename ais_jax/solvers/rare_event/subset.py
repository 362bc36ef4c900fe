"""Subset simulation (Au and Beck, 2001): Markov chains that climb through rising levels.

At each level, chains start from the states that reached it, and move by Crank–Nicolson steps that
may not fall below it. The probability is the product of the shares that reach each next level. A
pilot chooses the levels and the steps. They are then frozen, so each repeat is unbiased (Dau and
Chopin, 2022), and the spread of the repeats is the error bar.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, put, select, static, when
from ais_jax.functions.faults import Faults
from ais_jax.kernels.markov import crank_nicolson, jitter
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.resampling import systematic
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.solve import require_budget

LEAST_BUDGET = 5000
# The pilot makes so many moves at each level, and one state in as many reaches the next.
_MOVES, _MOST_MOVES = 10, 24
# It spends up to so many further stages on plateaus.
_PATIENCE = 6
_ACCEPTANCE, _FIRST_ANGLE = 0.4, 0.8
_SCOUTING, _PILOT = 0.04, 0.25
_FEWEST_REPEATS, _USUAL_REPEATS, _SHORTEST_REPEAT, _LONGEST_REPEAT = 10, 16, 3000, 20_000
# The chains are as many as suit five levels.
_USUAL_STEPS, _MOST_CHAINS = 55, 256


@dataclasses.dataclass(frozen=True)
class SubsetBudget:
    """Counts that depend on shapes alone.

    Attributes:
        total: The evaluations of the pilot and the repeats.
        chains: The chains of each.
        pilot_steps: The most moves of the pilot's chains.
    """

    total: int
    repeats: int
    chains: int
    pilot_steps: int

    @classmethod
    def of(cls, total: int) -> Self:
        """Divide so many evaluations."""
        repeats = np.clip(total // _SHORTEST_REPEAT, _FEWEST_REPEATS, _USUAL_REPEATS)
        repeats = max(int(repeats), total // _LONGEST_REPEAT)
        chains = min(max(total // ((repeats + 1) * _USUAL_STEPS * 8), 1) * 8, _MOST_CHAINS)
        # Every repeat must be able to make one move at each of the pilot's levels.
        share = min(_PILOT, 0.7 * _MOVES / repeats)
        return cls(total, repeats, chains, int(share * total / chains))

    @staticmethod
    def scouts(budget: int) -> int:
        """How many go out at each of four scales."""
        require_budget(budget, LEAST_BUDGET, 'With less to spend, use method="auto".')
        return min(int(_SCOUTING * budget / 4), 2048)

    @property
    def kept(self) -> int:
        """The failing states that a repeat keeps."""
        return 4 * self.chains


class States(NamedTuple):
    """Walkers in standard normal space. ``ranks`` are the scores by which they climb."""

    points: Array
    log_density: Array
    ranks: Array
    scored: Scored
    gradient: None = None


Score = Callable[[Array], tuple[Scored, Array]]


class Splitting(Pytree):
    """One climb from the nominal law to the threshold.

    Attributes:
        levels: The score that the chains keep to at each stage. The last is the threshold.
        angles: The size of their steps at each.
        length: Their moves at each.
        history: Their states after each move of this stage, along a leading axis.
        log_chance: The log of the probability of reaching this stage.
        log_nan: A lower bound on that of a NaN score.
    """

    key: Array
    threshold: Array
    levels: Array
    angles: Array
    length: Array
    stage: Array
    steps: Array
    states: States
    history: States
    log_chance: Array
    log_nan: Array
    faults: Faults
    is_done: Array
    is_pilot: bool = static()

    @classmethod
    @compiled(static=(0, 5), once=True)
    def pilot(
        cls, key: Array, threshold: Array, normals: Any, scored: Scored, plan: SubsetBudget
    ) -> Self:
        """Before the pilot's first move. The scouts show the shapes of what it will see."""

        def blank(like: Array) -> Array:
            return jnp.zeros((*like.shape[:-1], plan.chains), like.dtype)

        zero, stages = jnp.zeros((), normals.dtype), plan.pilot_steps // _MOVES + 2
        states = jax.tree.map(blank, States(normals, normals[0], scored.scores, scored))
        history = jax.tree.map(lambda it: jnp.zeros((_MOST_MOVES, *it.shape), it.dtype), states)
        # The first stage draws from the nominal law, which takes a quarter turn.
        levels = jnp.full(stages, threshold).at[0].set(-jnp.inf)
        angles = jnp.full(stages, zero + _FIRST_ANGLE).at[0].set(jnp.inf)
        counts = jnp.int32(_MOVES), jnp.int32(0), jnp.int32(0)
        figures = zero, zero - jnp.inf, Faults.none(len(scored.points), zero.dtype)
        states = states._replace(log_density=states.log_density - jnp.inf)
        return cls(
            key, threshold, levels, angles, *counts, states, history, *figures, zero > 0, True
        )

    @compiled(static=2, once=True)
    def repeat(self, key: Array, plan: SubsetBudget) -> Self:
        """The start of a repeat with this pilot's levels, and its share of what is left."""
        stages = jnp.argmax(self.levels >= self.threshold)
        steps = (plan.total // plan.chains - self.steps) // plan.repeats
        zeros = jax.tree.map(jnp.zeros_like, (self.stage, self.log_chance, self.faults))
        return self.replace(
            key=key,
            length=jnp.clip(steps // jnp.maximum(stages, 1), 1, _MOST_MOVES).astype(jnp.int32),
            stage=zeros[0],
            steps=zeros[0],
            states=self.states._replace(log_density=jnp.full_like(self.states.points[0], -jnp.inf)),
            log_chance=zeros[1],
            log_nan=zeros[1] - jnp.inf,
            faults=zeros[2],
            is_done=jnp.asarray(False),
            is_pilot=False,
        )

    @property
    def has_arrived(self) -> Array:
        """Whether it has ended with states in the event."""
        return self.is_done & (self.log_chance > -jnp.inf)

    def step(self, score: Score) -> Self:
        """Move every chain once. ``score`` gives the scores of columns, and their ranks."""
        tried: list[States] = []

        def evaluate(normals: Array) -> States:
            tried.append(self._states_at(normals, *score(normals)))
            return tried[-1]

        key, angles = self._next_move()
        states, chances = crank_nicolson(key, evaluate, self.states, angles)
        return self._after(states, chances, tried[0].scored)

    def sample(self, size: int) -> States:
        """So many of its last states that are in the event, evenly chosen."""
        return self._reaching(self.threshold, size)[0]

    @compiled()
    def _next_move(self) -> tuple[Array, Array]:
        key, chains = fold_in(self.key, self.steps), self.states.log_density
        return key, self.angles[self.stage] * jitter(fold_in(key, 1), len(chains), chains.dtype)

    @compiled()
    def _states_at(self, normals: Array, scored: Scored, ranks: Array) -> States:
        is_inside = ranks >= self.levels[self.stage]
        log_density = jnp.where(is_inside, -jnp.sum(normals**2, axis=0) / 2, -jnp.inf)
        return States(normals, log_density, ranks, scored)

    @compiled()
    def _after(self, states: States, chances: Array, tried: Scored) -> Self:
        share_nan = jnp.isnan(tried.scores).mean(dtype=chances.dtype)
        run = self.replace(
            steps=self.steps + 1,
            states=states,
            history=put(self.history, self.steps % self.length, states),
            log_nan=jnp.logaddexp(self.log_nan, self.log_chance + jnp.log(share_nan / self.length)),
            faults=tried.noted_in(self.faults),
        )
        if self.is_pilot:
            angle = self.angles[self.stage] * jnp.exp(chances.mean() - _ACCEPTANCE)
            is_later = (np.arange(len(self.angles)) >= self.stage) & (self.stage > 0)
            run = run.replace(angles=jnp.where(is_later, jnp.minimum(angle, 2), self.angles))
        return when(run.steps % self.length == 0, Splitting._raised, run)

    def _raised(self) -> Any:
        """At the next level."""
        stage = self.stage + 1
        levels = put(self.levels, stage, self._next_level()) if self.is_pilot else self.levels
        states, share = self._reaching(levels[stage], len(self.states.ranks))
        raised = self.replace(
            levels=levels,
            stage=stage,
            states=states,
            log_chance=self.log_chance + jnp.log(share),
            is_done=(levels[stage] >= self.threshold) | (share == 0),
        )
        # The way off a plateau may be too rare for one stage of the pilot, and not for the repeats.
        waits = self.is_pilot and (share == 0) & (self.steps < _MOVES * (stage + _PATIENCE))
        return select(waits, self, raised)

    def _next_level(self) -> Array:
        ranks = self.history.ranks[:_MOVES].ravel()
        level = jnp.sort(ranks)[-len(self.states.ranks)]
        # A level on a plateau would never rise, so the plateau itself is left out.
        above = ranks.min(where=ranks > level, initial=jnp.inf)
        level = jnp.where(2 * jnp.sum(ranks >= level) > len(ranks), above, level)
        return jnp.minimum(level, self.threshold)

    def _reaching(self, level: Array, size: int) -> tuple[States, Array]:
        """So many of this stage's states that reach a level, and the share that do."""
        is_made = (np.arange(_MOST_MOVES) < self.length)[:, None]
        reaches, dtype = (is_made & (self.history.ranks >= level)).T, self.log_chance.dtype
        log_weights = jnp.where(reaches.ravel(), 0, -jnp.inf).astype(dtype)
        picks = systematic(fold_in(fold_in(self.key, self.steps), 2), log_weights, size)
        chains, moves = jnp.divmod(jnp.minimum(picks, reaches.size - 1), _MOST_MOVES)
        chosen = jax.tree.map(lambda it: jnp.moveaxis(it[moves, ..., chains], 0, -1), self.history)
        return chosen, reaches.sum(dtype=dtype) / (self.length * len(reaches))
