"""The objectives of stochastic gradient descent, for ``tune`` and for the online rules.

Each is ``E_q[h(log w)]`` for some ``h``, where ``w = aim / (Z q)``. With ``c = h′ − h``, minus its
gradient is ``E_q[c ∇log q]``, the score form. If the draws are a smooth function of the
parameters it is also ``E_q[c′ ∂log w/∂x · ∇x]``, the doubly reparameterised form (Tucker, Lawson,
Gu and Maddison, 2019), which has no variance once q is proportional to the aim.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_choice
from ais_jax._pytree import Pytree
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import divide, log_sum, normalize

Objective = str | Callable[[Array], Any]

OBJECTIVES = ("forward_kl", "reverse_kl", "variance")

# The running means forget what is older than this many batches and this many draws.
_BATCHES_KEPT, _DRAWS_KEPT = 10, 1000


def as_objective(objective: Any) -> Objective:
    """A known name, or a function from one log-weight to one number."""
    if not callable(objective):
        return as_choice(objective, "objective", OBJECTIVES)
    log_weight = jax.ShapeDtypeStruct((), jnp.result_type(float))
    if shape := jax.eval_shape(lambda x: jnp.asarray(objective(x)), log_weight).shape:
        raise ValueError(f"objective must return one number for one log-weight; got shape {shape}.")
    function: Objective = objective
    return function


def as_optimizer(optimizer: Any) -> Any:
    """Check that this is an optax optimiser."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}."
        )
    return optimizer


class Levels(Pytree):
    """Running means that put weights on scale, which one batch cannot do if it is one draw.

    Attributes:
        count: The number of draws remembered.
        log_z: The log of the mean weight.
        log_square: The log of the mean squared weight.
        mean_log: The mean log-weight inside the support.
        inside: The share of the draws that are inside the support.
    """

    count: Array
    log_z: Array
    log_square: Array
    mean_log: Array
    inside: Array

    @classmethod
    def start(cls, dtype: Any) -> Self:
        """Before any draw."""
        return cls(*[jnp.zeros((), dtype)] * 5)

    def including(self, log_weights: Array, live: Array) -> Self:
        """With one more batch, which must have some weight. Padding has none."""
        count, inside = live.sum().astype(self.count.dtype), log_weights > -jnp.inf
        kept = jnp.minimum(self.count, jnp.maximum(_BATCHES_KEPT * count, _DRAWS_KEPT))
        total, num_inside = kept + count, kept * self.inside + inside.sum()

        def log_mean(old: Array, log_terms: Array) -> Array:
            return jnp.logaddexp(old + jnp.log(kept), log_sum(log_terms)) - jnp.log(total)

        surplus = jnp.where(inside, log_weights - self.mean_log, 0).sum()
        return type(self)(
            total,
            log_mean(self.log_z, log_weights),
            log_mean(self.log_square, 2 * log_weights),
            self.mean_log + surplus / num_inside,
            num_inside / total,
        )


class Pull(NamedTuple):
    """A batch's estimate of the objective, and each draw's factor in minus its gradient.

    Attributes:
        loss: The estimate.
        score: Multiplies ``∇log q``.
        path: Multiplies ``∂log w/∂x · ∇x``.
    """

    loss: Array
    score: Array
    path: Array


def pull_of(objective: Objective, log_weights: Array, live: Array, levels: Levels) -> Pull:
    """What a batch says about the objective. ``levels`` already includes it."""
    count = live.sum().astype(log_weights.dtype)
    if callable(objective):
        loss, score, path = _pull_of_function(objective, log_weights - levels.log_z, live)
    else:
        loss, score, path = _NAMED[objective](log_weights, count, levels)
    # The score has mean zero, so the others' mean can be taken from each draw without bias.
    score = jnp.where(live, score, 0)
    score -= divide(score.sum() - score, count - 1)
    return Pull(loss, jnp.where(live, score, 0) / count, jnp.where(live, path, 0) / count)


def _forward_kl(log_weights: Array, count: Array, levels: Levels) -> Pull:
    weights, shares = jnp.exp(log_weights - levels.log_z), normalize(log_weights)
    return Pull(jax.scipy.special.xlogy(shares, count * shares).sum(), weights, weights)


def _variance(log_weights: Array, count: Array, levels: Levels) -> Pull:
    # Over their mean, the squares give the gradient of log E[w²], whose size hardly varies.
    squares, shares = jnp.exp(2 * log_weights - levels.log_square), normalize(log_weights)
    return Pull(count * matmul(shares, shares) - 1, squares, 2 * squares)


def _reverse_kl(log_weights: Array, count: Array, levels: Levels) -> Pull:
    """``KL(q given S ‖ aim) − log q(S) − log Z``, which is finite though q leaves the support S."""
    inside = log_weights > -jnp.inf
    mean_log = jnp.where(inside, log_weights, 0).sum() / inside.sum()
    score = jnp.where(inside, log_weights - levels.mean_log + 1, 0) / levels.inside
    return Pull(-mean_log - 2 * jnp.log(inside.sum() / count), score, inside.astype(count.dtype))


_NAMED = {"forward_kl": _forward_kl, "reverse_kl": _reverse_kl, "variance": _variance}


def _pull_of_function(function: Callable[[Array], Any], log_weights: Array, live: Array) -> Pull:
    def h(log_weight: Array) -> Array:
        return jnp.asarray(function(log_weight), log_weight.dtype)

    def c(log_weight: Array) -> Array:
        slope: Array = jax.grad(h)(log_weight)
        return slope - h(log_weight)

    floor = jnp.log(jnp.asarray(np.finfo(log_weights.dtype).eps, log_weights.dtype))
    log_weights = jnp.where(log_weights > -jnp.inf, log_weights, floor)
    score, path = jax.vmap(jax.value_and_grad(c))(log_weights)
    # A batch without weight is skipped, so a lone draw is measured against one without weight.
    score -= jnp.where(live.sum() == 1, c(floor), 0)
    return Pull(jnp.mean(jax.vmap(h)(log_weights), where=live), score, path)


def take_step(optimizer: Any, state: Any, free: Any, gradient: Any, loss: Array) -> tuple[Any, Any]:
    """The optimiser's next state, and the next parameters."""
    import optax

    update = optax.with_extra_args_support(optimizer).update
    changes, state = update(gradient, state, free, value=loss)
    return state, optax.apply_updates(free, changes)
