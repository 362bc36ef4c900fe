"""Rules that take one stochastic gradient step for each stage, however small."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._inputs import as_finite, as_number, as_positive, float_dtype, require
from ais_jax._pytree import static
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.descent import (
    Names,
    as_frozen,
    check_free,
    free_parameters,
    with_parameters,
)
from ais_jax.adaptation.objectives import (
    Levels,
    Objective,
    as_objective,
    as_optimizer,
    pull_of,
    take_step,
)
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import log_weights
from ais_jax.proposals.base import log_prob_columns
from ais_jax.proposals.tilting import num_statistics, tilt


class GradientStep(Adaptation):
    """One optax step for each stage, along the score gradient of an objective.

    Weights are scaled by a running estimate of Z, so a stage may be one draw. The step needs no
    gradient of the target.

    Args:
        optimizer: Such as ``optax.adam(0.05)``. A new optimiser object recompiles.
        objective: ``"forward_kl"``, ``"reverse_kl"``, ``"variance"`` or a function, as in ``tune``.
        frozen: Names in ``proposal.unconstrained()`` that stay fixed, such as ``"scale"``.
    """

    optimizer: Any = static()
    objective: Objective = static()
    frozen: Names = static()
    online: ClassVar[bool] = True

    def __init__(
        self, optimizer: Any, objective: Objective = "forward_kl", *, frozen: Any = ()
    ) -> None:
        self.optimizer, self.objective = as_optimizer(optimizer), as_objective(objective)
        self.frozen, self.guard = as_frozen(frozen), False

    def check(self, proposal: Any) -> None:
        check_free(proposal, self.frozen, "GradientStep")

    def init(self, proposal: Any) -> Any:
        free = free_parameters(proposal, self.frozen)
        return self.optimizer.init(free), Levels.start(float_dtype(proposal))

    def update(self, state: Any, proposal: Any, lesson: Lesson) -> tuple[Any, Any]:
        (moving, levels), batch = state, lesson.statistics
        raw = log_weights(batch.log_aim, batch.log_proposal)
        levels = levels.including(raw, batch.live)
        pull = pull_of(self.objective, raw, batch.live, levels)
        free = free_parameters(proposal, self.frozen)
        gradient = _gradient(lambda free: with_parameters(proposal, free), free, batch, pull.score)
        moving, free = take_step(self.optimizer, moving, free, gradient, pull.loss)
        return (moving, levels), with_parameters(proposal, free)


class RyuBoyd(Adaptation):
    """Projected stochastic gradient on the variance in an exponential family (Ryu and Boyd, 2014).

    The proposal is the first one tilted by ``exp(θ·T(x))``, in whose natural parameter θ the
    variance is convex. From θ = 0, step k is ``θ ← clip(θ + C/√k · mean[w² (T(x) − E T)])``.

    Args:
        limits: ``(low, high)`` for θ: numbers, or vectors with one entry for each statistic.
        step_size: The constant C.
        normalize: Whether ``w²`` is divided by its running mean and centred, which frees C from
            the size of the integral. If false, this is the paper's rule.
    """

    low: Array
    high: Array
    step_size: Array
    normalize: bool = static()
    online: ClassVar[bool] = True

    def __init__(self, limits: Any, step_size: Any = 0.5, *, normalize: bool = True) -> None:
        if not hasattr(limits, "__len__") or len(limits) != 2:
            raise ValueError(f"limits must be one pair (low, high); got {limits!r}.")
        low, high = (as_finite(end, "limits") for end in limits)
        message = "limits must hold θ = 0, which is the first proposal"
        self.low = require(low, lambda x: x <= 0, message)
        self.high = require(high, lambda x: x >= 0, message)
        self.step_size = as_number(step_size, "step_size", kind=as_positive)
        self.normalize, self.guard = bool(normalize), False

    def check(self, proposal: Any) -> None:
        count = num_statistics(proposal)
        for end in (self.low, self.high):
            if end.shape not in ((), (count,)):
                raise ValueError(
                    f"limits must be numbers or have shape ({count},), one entry for each "
                    f"sufficient statistic; got {end.shape}."
                )
            try:
                tilted = tilt(proposal, jnp.broadcast_to(end, (count,)))
            except ValueError as error:
                raise ValueError(f"limits are too wide. {error}") from None
        if len({jax.tree.structure(tilted), jax.tree.structure(proposal)}) > 1:
            raise TypeError(
                "RyuBoyd needs a proposal that keeps its family when it is tilted. "
                "For Uniform(low, high), use TruncatedExponential(low, high, 0)."
            )

    def init(self, proposal: Any) -> Any:
        dtype = float_dtype(proposal)
        theta = jnp.zeros(num_statistics(proposal), dtype)
        return proposal, theta, jnp.int32(0), Levels.start(dtype)

    def update(self, state: Any, proposal: Any, lesson: Lesson) -> tuple[Any, Any]:
        (first, theta, steps, levels), batch = state, lesson.statistics
        raw = log_weights(batch.log_aim, batch.log_proposal)
        if self.normalize:
            levels = levels.including(raw, batch.live)
            factors = pull_of("variance", raw, batch.live, levels).score
        else:
            factors = jnp.exp(2 * raw) / batch.live.sum()
        gradient = _gradient(first.tilted, theta, batch, factors)
        moved = theta - self.step_size * gradient / jnp.sqrt(steps + 1)
        theta = jnp.clip(moved, self.low, self.high).astype(theta.dtype)
        return (first, theta, steps + 1, levels), first.tilted(theta)


def _gradient(build: Callable[[Any], Any], parameters: Any, batch: Batch, factors: Array) -> Any:
    """``−Σ factor · ∇log q(x)``, where q is built from the parameters."""
    points = jnp.asarray(batch.points)
    points = jnp.where(batch.live, points, points[:, jnp.argmax(batch.live), None])
    return jax.grad(lambda at: -matmul(log_prob_columns(build(at), points), factors))(parameters)
