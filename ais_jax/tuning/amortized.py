"""Training a function from data to a proposal, on a few data sets at each step."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import Jitted
from ais_jax._inputs import float_dtype
from ais_jax._pytree import Partition, all_finite, put, select, take
from ais_jax.adaptation.descent import filled, free_parameters, names_along, with_parameters
from ais_jax.adaptation.objectives import Levels, take_step
from ais_jax.engine.replicate import as_datasets
from ais_jax.functions.jaxprs import Trace
from ais_jax.functions.target import Target
from ais_jax.kernels.noise import fold_in
from ais_jax.proposals.base import as_proposal
from ais_jax.runtime.loop import Loop
from ais_jax.tuning.gradient import Progress, Settings, aim_at, estimate_gradient
from ais_jax.tuning.result import Amortized, Tuned, TuningHistory


def tune_amortized(
    key: Array,
    target: Target,
    make: Callable[..., Any],
    params: Any,
    datasets: Any,
    count: int,
    settings: Settings,
) -> Tuned:
    """Train ``make(params, *data)``, on ``count`` data sets at each step."""
    start = free_parameters(params, settings.frozen)
    if not jax.tree.leaves(start):
        raise TypeError("params must hold floats that are not frozen, for tune to move.")
    known = {name for path, _ in jax.tree.leaves_with_path(params) for name in names_along(path)}
    if unknown := set(settings.frozen) - known:
        raise ValueError(f"frozen names {unknown.pop()!r}, which is not in params.")
    choose, dtype = _chooser(datasets), float_dtype(params)

    def proposal_of(free: Any, data: tuple[Any, ...]) -> Any:
        return as_proposal(make(with_parameters(params, free), *data), "What proposal returns")

    def of_one(key: Array, proposal: Any, data: Any, number: Array, met_edge: Array) -> Any:
        evaluator = aim_at(target.replace(args=(*target.args, *data)), proposal)
        # Each data set has a Z of its own, so its weights are scaled by their own mean.
        levels = Levels.start(float_dtype(proposal))
        progress = Progress(levels, met_edge, jnp.asarray(settings.warms_up))
        build = functools.partial(filled, whole=proposal)
        return estimate_gradient(
            key, number, evaluator, build, _floats(proposal), progress, settings
        )

    def step(key: Array, state: Any) -> Any:
        number, (moving, free), met_edge, history = state
        for_data, for_draws = jax.random.split(fold_in(key, number), (2, count))
        data = jax.vmap(choose)(for_data)

        make_each, each = jax.vmap(proposal_of, (None, 0)), jax.vmap(of_one, (0, 0, 0, None, None))
        gradients, progress, figures = each(
            for_draws, make_each(free, data), data, number, met_edge
        )
        counts = ~figures.skipped
        # A data set that failed would spread NaN through the function, even with no weight.
        usable = take(data, jnp.where(counts, jnp.arange(count), counts.argmax()))
        _, backward = jax.vjp(lambda free: _floats(make_each(free, usable)), free)
        (gradient,) = backward(jax.tree.map(functools.partial(_share, counts), gradients))
        loss, ess, log_z = (
            jnp.mean(it, where=counts) for it in (figures.loss, figures.ess, figures.log_z)
        )
        moved = take_step(settings.optimizer, moving, free, gradient, loss)
        accepted = all_finite((gradient, moved[1]))
        tempered, unusable = (
            figures.tempered.mean() > 0.5,
            jnp.where(counts, figures.num_unusable, settings.batch_size).sum(),
        )
        history = put(
            history, number, TuningHistory(loss, ess, log_z, tempered, ~accepted, unusable)
        )
        return number + 1, select(accepted, moved, state[1]), progress.met_edge.any(), history

    def train(key: Array) -> tuple[Any, TuningHistory]:
        free = jax.tree.map(lambda it: jnp.asarray(it, float_dtype(it)), start)
        fit = settings.optimizer.init(free), free
        first = jnp.int32(0), fit, jnp.asarray(False), settings.blank_history(dtype)
        last = Loop().repeat("tune", lambda it: step(key, it), first, settings.num_steps)
        return last[1][1], last[3]

    # It is traced afresh, like a target, and the data and parameters become arguments.
    closed, shapes = jax.make_jaxpr(train, return_shape=True)(key)
    leaves = Jitted(_evaluate, static=0, size=math.inf)(Trace(closed), key, closed.consts)
    free, history = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
    return Tuned(Amortized(Partition((make, with_parameters(params, free)))), history)


def _share(counts: Array, rows: Array) -> Array:
    """Each row's part in the mean of those that count."""
    return (jnp.where(counts, rows.T, 0) / counts.sum()).T.astype(rows.dtype)


def _evaluate(trace: Trace, key: Array, constants: list[Any]) -> Any:
    return jax.core.eval_jaxpr(trace.jaxpr, [], key, *constants)


def _chooser(datasets: Any) -> Callable[[Array], tuple[Any, ...]]:
    """A function from a key to one data set."""

    def simulated(key: Array) -> tuple[Any, ...]:
        if not isinstance(data := datasets(key), tuple):
            raise TypeError(
                f"datasets must return a tuple, like args; got {type(data).__name__}. For one "
                "array, return (array,)."
            )
        return data

    if callable(datasets):
        return simulated
    rows, count = as_datasets(datasets, None)
    if not rows:
        raise TypeError("An amortised proposal needs datasets: a tuple of arrays, or a simulator.")
    return lambda key: take(jax.tree.map(jnp.asarray, rows), jax.random.randint(key, (), 0, count))


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda it: it if jnp.issubdtype(it.dtype, jnp.floating) else None, tree)
