"""Many paths in step with each other, each weighted until it stops."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ais_jax._pytree import Pytree
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import log_sum
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.paths.result import Mean, PathResult

_REMEDY = "Use more paths, or a proposal nearer to the law of the paths that matter."


class Paths(Pytree):
    """Paths as columns. One whose state or weight became NaN has ended, with a weight of NaN."""

    states: Array
    log_weights: Array
    steps: Array
    running: Array

    def summarise(self, payoffs: Array, log_prospects: Array) -> PathResult:
        """``log_prospects`` is what each path might yet earn, weighted, if it is unfinished."""
        count = len(payoffs)
        counted = ~self.running & (self.log_weights != -jnp.inf)
        log_terms = jnp.where(counted, self.log_weights + jnp.log(jnp.abs(payoffs)), -jnp.inf)
        broken = ~(log_terms < jnp.inf)
        log_terms = jnp.where(broken, -jnp.inf, log_terms)
        steps = self.steps.astype(log_terms.dtype).mean()
        mean = Mean.of(log_terms, jnp.where(payoffs < 0, -1, 1), steps)
        log_missing = log_sum(jnp.where(self.running, log_prospects, -jnp.inf)) - jnp.log(count)
        fault = Finding(
            broken.any(),
            "The state, the weight or the payoff of {count} paths was NaN or infinite, so they "
            "count as zero. One ended at {point}. Check the functions and the laws' parameters.",
            count=broken.sum(),
            point=self.states[:, broken.argmax()],
        )
        unfinished = self.running.sum()
        findings = [fault, *mean.findings(count, unfinished, log_missing, _REMEDY)]
        return PathResult(
            mean.estimate(), mean.log_estimate(), mean.ess, steps, unfinished, findings
        )


def walk(
    key: Array,
    states: Array,
    move: Callable[[Array, Array], tuple[Array, Array]],
    stops: Callable[[Array], Array],
    max_steps: int,
) -> Paths:
    """Run from these states. ``move(key, states)`` gives the next, and each log(p/q)."""

    def step(carry: tuple[Array, Paths]) -> tuple[Array, Paths]:
        number, old = carry
        moved, log_ratios = move(fold_in(key, number), old.states)
        log_weights = old.log_weights + log_ratios.astype(states.dtype)
        # A step that the nominal law cannot take is no fault, wherever it leads.
        is_lost = jnp.isnan(moved).any(axis=0) & (log_weights > -jnp.inf)
        log_weights = jnp.where(is_lost, jnp.nan, log_weights)
        new = Paths(
            jnp.where(old.running, moved.astype(states.dtype), old.states),
            jnp.where(old.running, log_weights, old.log_weights),
            old.steps + old.running,
            old.running & jnp.isfinite(log_weights) & ~stops(moved),
        )
        return number + 1, new

    def all_stopped(carry: tuple[Array, Paths]) -> Any:
        return ~carry[1].running.any()

    zeros = jnp.zeros(states.shape[1], states.dtype)
    first = Paths(states, zeros, zeros.astype(jnp.int32), ~stops(states))
    return Loop().repeat("walk", step, (jnp.int32(0), first), max_steps, until=all_stopped)[1]
