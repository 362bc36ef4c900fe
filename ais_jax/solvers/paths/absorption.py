"""Adaptive importance sampling of a Markov chain (Kollman, Baggerly, Cox and Picard, 1999)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled, make_room_to_compile
from ais_jax._inputs import as_count, as_finite, as_key, float_dtype, require
from ais_jax._pytree import Pytree, all_finite, is_traced, select, take
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.noise import fold_in, uniform
from ais_jax.kernels.weights import log_sum
from ais_jax.solvers.paths.result import Mean, PathResult

# Rows that were computed in float32 pass, and rows typed to a few digits do not.
_ROW_TOLERANCE = 2e-6

_SIGMAS = 5.0
_REMEDY = "Use more paths, or more iterations."


class Chain(Pytree):
    """Matrices of shape ``(d, d + 1)``, whose last column is the move that ends the chain.

    A traced input that is invalid becomes NaN.
    """

    transitions: Array
    scores: Array

    def __init__(self, transitions: Any, scores: Any) -> None:
        dtype = float_dtype(transitions, scores)
        chances = as_finite(transitions, "transitions", dtype)
        scores = as_finite(scores, "scores", dtype)
        if chances.ndim != 2 or chances.shape[1] != len(chances) + 1 or not chances.size:
            raise ValueError(
                "transitions must have shape (d, d + 1): the last column is the chance of ending, "
                f"and the end has no row; got {chances.shape}."
            )
        if scores.shape not in ((), chances.shape, chances.shape[1:], (len(chances), 1)):
            raise ValueError(f"scores must have shape {chances.shape}; got {scores.shape}.")
        chances = require(chances, lambda x: x >= 0, "transitions must not be negative")
        self.scores = require(scores, lambda x: x >= 0, "scores must not be negative")
        if is_traced(chances):
            chances = jnp.where(_sums_to_one(chances).all(), chances, jnp.nan)
        else:
            _check_rows(np.asarray(chances, np.float64))
        self.transitions = chances

    @property
    def log_transitions(self) -> Array:
        """With each row scaled to sum to one."""
        return jnp.log(self.transitions / self.transitions.sum(axis=1, keepdims=True))

    def log_scores(self, log_shift: Any = -np.inf) -> Array:
        """With a constant added to the scores for ending, which adds it to every total."""
        logs = jnp.broadcast_to(jnp.log(self.scores), self.transitions.shape)
        return logs.at[:, -1].set(jnp.logaddexp(logs[:, -1], log_shift))

    def log_prospects(self, log_totals: Array, log_shift: Any = -np.inf) -> Array:
        """log P_ij (s_ij + μ_j), whose rows sum to μ if μ holds the expected totals."""
        later = jnp.append(jnp.logaddexp(log_totals, log_shift), -jnp.inf)
        return self.log_transitions + jnp.logaddexp(self.log_scores(log_shift), later)

    def log_floor(self) -> Array:
        """A lower bound on the totals that is zero only where they are: the first few moves'."""

        def extend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            longer = log_sum(self.log_prospects(carry[0]))
            return longer, jnp.isfinite(longer).sum() > jnp.isfinite(carry[0]).sum()

        nothing = jnp.full_like(self.transitions[:, 0], -jnp.inf)
        return lax.while_loop(lambda carry: carry[1], extend, (nothing, jnp.asarray(True)))[0]

    def log_shift(self, log_totals: Array) -> Array:
        """A score for ending that keeps the paths short.

        The ideal law ends with chance P·s / μ, which is never if only the way there scores.
        """
        log_scores, possible = self.log_scores(), self.transitions > 0
        scores_on_the_way = (possible & (log_scores > -jnp.inf))[:, :-1].any()
        least = jnp.where(possible, log_scores, jnp.inf)[:, -1].min()
        is_needed = scores_on_the_way & (least < log_totals.max() - np.log(10))
        return jnp.where(is_needed, log_totals.max(), -jnp.inf)


def _sums_to_one(chances: Any) -> Any:
    return abs(chances.sum(axis=1) - 1) <= _ROW_TOLERANCE


def _check_rows(chances: np.ndarray) -> None:
    if not (fine := _sums_to_one(chances)).all():
        row = fine.argmin()
        raise ValueError(
            f"Each row of transitions must sum to one; row {row} sums to {chances[row].sum():.8g}."
        )
    ends = newest = chances[:, -1] > 0
    while newest.any():
        newest = (chances[:, :-1][:, newest] > 0).any(axis=1) & ~ends
        ends = ends | newest
    if not ends.all():
        raise ValueError(
            f"The chain cannot end from state {ends.argmin()}: no moves in transitions lead from "
            "there to the last column."
        )


def kollman(
    key: Array,
    transitions: Any,
    scores: Any,
    *,
    num_paths: int = 200,
    num_iterations: int = 12,
    max_steps: int = 100_000,
) -> PathResult:
    """The expected total score μ_i that a chain earns from each state i until it ends.

    Each iteration runs paths from every state. The next moves with chances proportional to
    P_ij (s_ij + μ_j), which have no variance at the true μ, so the error falls exponentially.

    Args:
        key: A JAX random key.
        transitions: P, of shape ``(d, d + 1)``. The last column is the chance of ending.
        scores: s ≥ 0, the score of each move, in a shape that broadcasts to that.
        num_paths: The number of paths from each state, in each iteration.
        num_iterations: The estimate comes from the last, and ``history`` has them all.
        max_steps: Where a path is cut off. Such paths are counted and reported.
    """
    key, chain = as_key(key), Chain(transitions, scores)
    count, iterations = (
        as_count(num_paths, "num_paths", 2),
        as_count(num_iterations, "num_iterations"),
    )
    make_room_to_compile()
    return _iterate(key, chain, count, iterations, as_count(max_steps, "max_steps"))


class _Paths(NamedTuple):
    """Arrays of shape ``(d, n)``, by starting state. State d is the end."""

    states: Array
    log_weights: Array
    log_totals: Array
    steps: Array


@compiled(static=(2, 3, 4))
def _iterate(key: Array, chain: Chain, count: int, iterations: int, max_steps: int) -> PathResult:
    log_floor, log_p = chain.log_floor(), chain.log_transitions
    can_score, is_valid = log_floor > -jnp.inf, all_finite(chain)

    def iteration(log_guess: Array, number: Array) -> tuple[Array, Any]:
        log_shift = jnp.where(number > 0, chain.log_shift(log_guess), -jnp.inf)
        prospects = chain.log_prospects(log_guess, log_shift)
        log_q = jnp.where((number > 0) & can_score[:, None], prospects, log_p)
        log_q -= log_sum(log_q)[:, None]
        paths = _run(fold_in(key, number), chain, log_q, log_shift, can_score, count, max_steps)
        steps = paths.steps.astype(log_p.dtype).mean(axis=1)
        mean = jax.vmap(Mean.of, (0, None, 0))(paths.log_totals, 1, steps)
        mean = mean.replace(value=mean.value - jnp.exp(log_shift - mean.log_unit))
        # From a state that cannot score, the total is exactly zero.
        exact = jax.tree.map(jnp.zeros_like, mean).replace(ess=jnp.full_like(steps, count))
        mean = select(can_score, mean, exact)
        later = jnp.append(jnp.logaddexp(log_guess, log_shift), -jnp.inf)[paths.states]
        log_missing = log_sum(paths.log_weights + later) - np.log(count).item()
        # A guess of zero would close a state to all later paths, and bias them for good.
        log_guess = jnp.fmax(mean.log_estimate().value, log_floor)
        return log_guess, (mean, steps.mean(), jnp.sum(paths.states < len(log_p)), log_missing)

    _, outcomes = lax.scan(iteration, log_floor, jnp.arange(iterations, dtype=jnp.int32))
    mean, steps, unfinished, log_missing = take(outcomes, -1)
    findings = [
        Finding(
            ~is_valid,
            "transitions must have rows of chances that sum to one, and scores must be finite "
            "and not negative.",
        ),
        *mean.findings(count, unfinished, log_missing, _REMEDY),
        *_check_totals(chain, mean, log_floor),
    ]
    estimate = mean.estimate()
    return PathResult(
        estimate.replace(value=jnp.where(is_valid, estimate.value, jnp.nan)),
        mean.log_estimate(),
        mean.ess,
        steps,
        unfinished,
        findings,
        history=outcomes[0].estimate(),
    )


def _run(
    key: Array,
    chain: Chain,
    log_q: Array,
    log_shift: Array,
    can_score: Array,
    count: int,
    max_steps: int,
) -> _Paths:
    """Paths from every state, drawn from Q. Each score takes the weight up to its own move."""
    end, log_ratios = len(log_q), chain.log_transitions - log_q
    log_scores = chain.log_scores(log_shift)
    # A parallel cumulative sum can move by a rounding error where it adds zero.
    edges = lax.cummax(jnp.where(log_q > -jnp.inf, jnp.cumsum(jnp.exp(log_q), axis=1), 0), axis=1)
    # Once nothing is left to earn but the shift, a path earns that and ends.
    is_spent = jnp.append(~can_score, False)

    def step(carry: tuple[Array, _Paths]) -> tuple[Array, _Paths]:
        number, old = carry
        rows = jnp.minimum(old.states, end - 1)
        columns = _choose(edges, rows, uniform(fold_in(key, number), rows.shape, edges.dtype))
        log_weights = old.log_weights + log_ratios[rows, columns]
        rest = jnp.where(is_spent[columns], log_shift, -jnp.inf)
        earned = log_weights + jnp.logaddexp(log_scores[rows, columns], rest)
        states = jnp.where(is_spent[columns], end, columns)
        new = _Paths(states, log_weights, jnp.logaddexp(old.log_totals, earned), old.steps + 1)
        return number + 1, select(old.states < end, new, old)

    def is_running(carry: tuple[Array, _Paths]) -> Array:
        return (carry[0] < max_steps) & (carry[1].states < end).any()

    zeros = jnp.zeros((end, count), jnp.int32)
    states = zeros + jnp.where(can_score, jnp.arange(end, dtype=jnp.int32), end)[:, None]
    weights = zeros.astype(edges.dtype)
    first = _Paths(states, weights, weights - jnp.inf, zeros)
    return lax.while_loop(is_running, step, (jnp.int32(0), first))[1]


def _choose(edges: Array, rows: Array, u: Array) -> Array:
    """Bisect each path's own row of cumulative chances, without copying the row."""
    size, goal = edges.shape[1], u * edges[rows, -1]
    below = jnp.zeros_like(rows)
    for power in reversed(range((size - 1).bit_length())):
        trial = jnp.minimum(below + 2**power, size - 1)
        below = jnp.where(edges[rows, trial - 1] < goal, trial, below)
    return below


def _check_totals(chain: Chain, mean: Mean, log_floor: Array) -> list[Finding]:
    """The totals must be resolved, and must obey μ_i = Σ P_ij (s_ij + μ_j) within their errors."""
    log_totals = mean.log_unit + jnp.log(jnp.maximum(mean.value, 0))
    log_errors = mean.log_unit + jnp.log(mean.stderr)
    implied = jnp.exp(log_sum(chain.log_prospects(log_totals)) - mean.log_unit)
    carried = jnp.exp(log_sum(chain.log_transitions[:, :-1] + log_errors) - mean.log_unit)
    is_off = jnp.abs(implied - mean.value) > _SIGMAS * jnp.hypot(mean.stderr, carried)
    is_lost = (log_floor > -jnp.inf) & (mean.ess > 0) & (mean.value < 3 * mean.stderr)
    return [
        Finding(
            is_off.any(),
            "The total from state {state} disagrees with those of the states that it leads to, so "
            f"its paths missed something. {_REMEDY}",
            state=is_off.argmax(),
        ),
        Finding(
            is_lost.any(),
            f"The total from state {{state}} is not clearly above its error. {_REMEDY}",
            state=is_lost.argmax(),
        ),
    ]
