"""``tune``: its arguments, and its loop for one target."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import Jitted, make_room_to_compile
from ais_jax._inputs import as_count, as_function, as_key, float_dtype
from ais_jax._pytree import all_finite, put, select
from ais_jax.adaptation.descent import as_frozen, check_free, free_parameters, with_parameters
from ais_jax.adaptation.objectives import Levels, Objective, as_objective, as_optimizer, take_step
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.target import as_target
from ais_jax.kernels.noise import fold_in
from ais_jax.proposals.base import as_proposal
from ais_jax.runtime.loop import Loop
from ais_jax.tuning.amortized import tune_amortized
from ais_jax.tuning.gradient import Progress, Settings, aim_at, estimate_gradient
from ais_jax.tuning.result import Tuned


def tune(
    key: Array,
    target: Any,
    proposal: Any,
    optimizer: Any,
    objective: Objective = "forward_kl",
    num_steps: int = 500,
    batch_size: int = 256,
    *,
    frozen: Any = (),
    pathwise: bool = True,
    params: Any = None,
    datasets: Any = (),
    datasets_per_step: int = 16,
) -> Tuned:
    """Fit a proposal by stochastic gradient steps, in one compiled scan.

    Args:
        key: A JAX random key.
        target: A ``Target``, or a log-density. The aim p is its density, which need not be
            normalised, or the size of its integrand if it has no density.
        proposal: Where to start. The optimiser moves ``proposal.unconstrained()``. With
            ``params`` it is *amortised*: a function ``proposal(params, *data)`` that returns one.
        optimizer: Such as ``optax.adam(0.05)``. A new optimiser object recompiles.
        objective: ``"forward_kl"``, KL(p‖q); ``"reverse_kl"``, KL(q‖p); ``"variance"``, that of
            the weights; or a smooth function ``h`` of one normalised log-weight, to minimise
            ``E_q[h(log w)]``.
        num_steps: The number of steps.
        batch_size: The number of draws in each, for each data set.
        frozen: Names in ``proposal.unconstrained()`` that stay fixed, such as ``"scale"``.
        pathwise: Whether to use reparameterised gradients where the proposal allows, until a draw
            falls outside the support or the target is seen to jump. Pass false for a target that
            has no gradient.
        params: The first parameters of an amortised proposal, as any pytree. Its floats move.
        datasets: For an amortised proposal, a tuple of arrays with a row for each data set, or a
            function from a key to the tuple of one. They follow the target's own ``args``.
        datasets_per_step: How many of them each step draws.
    """
    key, target = as_key(key), as_target(target)
    settings = Settings(
        as_optimizer(optimizer),
        as_objective(objective),
        as_count(num_steps, "num_steps"),
        as_count(batch_size, "batch_size"),
        as_frozen(frozen),
        bool(pathwise),
    )
    make_room_to_compile()
    if params is not None:
        make = as_function(proposal, "With params, proposal")
        count = as_count(datasets_per_step, "datasets_per_step")
        return tune_amortized(key, target, make, params, datasets, count, settings)
    if (
        (callable(proposal) and not hasattr(proposal, "sample"))
        or not isinstance(datasets, tuple)
        or datasets
    ):
        raise TypeError(
            "An amortised proposal is a function proposal(params, *data), and needs params. "
            "Data that never change belong in the target's args."
        )
    evaluator = aim_at(target, proposal := as_proposal(proposal))
    check_free(proposal, settings.frozen, "tune")
    # The steps are many, and their gradients gain by all that XLA can do.
    tuned: Tuned = Jitted(_tune, static=3, size=math.inf)(key, evaluator, proposal, settings)
    return tuned


def _tune(key: Array, evaluator: Evaluator, proposal: Any, settings: Settings) -> Tuned:
    build, dtype = functools.partial(with_parameters, proposal), float_dtype(proposal)

    def step(state: Any) -> Any:
        number, (moving, free), before, history = state
        gradient, after, figures = estimate_gradient(
            fold_in(key, number), number, evaluator, build, free, before, settings
        )
        moving, free = take_step(settings.optimizer, moving, free, gradient, figures.loss)
        accepted = ~figures.skipped & all_finite((free, build(free)))
        fit, levels = select(accepted, ((moving, free), after.levels), (state[1], before.levels))
        history = put(history, number, figures.replace(skipped=~accepted))
        return number + 1, fit, after._replace(levels=levels), history

    free = free_parameters(proposal, settings.frozen)
    fit = settings.optimizer.init(free), free
    progress = Progress(Levels.start(dtype), jnp.asarray(False), jnp.asarray(settings.warms_up))
    first = jnp.int32(0), fit, progress, settings.blank_history(dtype)
    _, (_, free), _, history = Loop().repeat("tune", step, first, settings.num_steps)
    return Tuned(build(free), history)
