"""PyMC models as targets of ``sample``."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._inputs import as_key
from ais_jax._precision import has_x64
from ais_jax._pytree import Partition
from ais_jax.interop.extras import import_optional
from ais_jax.interop.models import Unconstrained, Values
from ais_jax.interop.observations import Observations, remember
from ais_jax.interop.pymc_graphs import (
    as_jax,
    as_log_density,
    kind,
    kinds_within,
    periods,
    value_of,
)
from ais_jax.interop.pymc_priors import log_prior_mass
from ais_jax.runtime.entry_points import in_dtype
from ais_jax.solvers.posterior.result import Posterior


@in_dtype()
def sample_pymc(
    key: Array,
    model: Any = None,
    *,
    budget: int | None = None,
    starts: Sequence[Mapping[str, Any]] = (),
    method: str | None = None,
    draws: Any = None,
    stderr: float | None = None,
    ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
) -> Posterior:
    """The posterior and the evidence of a PyMC model, by :func:`ais_jax.sample`.

    It samples in PyMC's unconstrained space, from the model's initial point. The result is a dict
    of the free variables and the deterministics, in their own supports. Only ``proposal``, and a
    point that a warning quotes, stay in the unconstrained space.

    ``log_z`` is that of the normalised prior, also where PyMC's is not, as with an ordered
    transform or an LKJ prior. If the prior cannot be normalised, its error is infinite.

    Args:
        key: A JAX random key.
        model: A ``pm.Model`` whose free variables are continuous. The default is the model of the
            enclosing ``with`` block.
        budget: As for ``sample``, and so are ``method``, ``stderr``, ``ess``, ``checkpoint``,
            ``on_nan`` and ``dtype``.
        starts: Further starting points, each a dict with a value for every free variable.
        draws: Posterior draws of every free variable: what ``pm.sample`` returns, or a dict of
            arrays with one leading axis.
    """
    pm = import_optional("pymc")
    key = as_key(key)
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not is_pymc_model(model):
        raise TypeError(
            f"model must be a pm.Model, unless the call is inside `with model:`; got "
            f"{type(model).__name__}."
        )
    _check(model)

    init, observations = _initial_point(model), pymc_observations(model)
    logp = as_log_density(_by_name(model.value_vars), model.logp())
    log_mass = log_prior_mass(jax.random.fold_in(key, 1), model, init, dtype)

    target = Unconstrained(
        log_density=lambda free, log_mass: logp(free) - log_mass,
        constrain=_constraining(model),
        unconstrain=_unconstraining(model),
        init=init,
        shapes=observations.latent,
        args=(log_mass.value,),
    )
    posterior = target.sample(
        key,
        starts,
        _joined_chains(draws),
        method,
        budget=budget,
        periodic=periods(model, init),
        stderr=stderr,
        ess=ess,
        checkpoint=checkpoint,
        on_nan=on_nan,
        dtype=dtype,
    )
    posterior = log_mass.allowed_for(posterior).replace(_args=Partition(()))
    remember(posterior, model, lambda: observations)
    return posterior


def is_pymc_model(model: Any) -> bool:
    """``isinstance``, without importing PyMC."""
    return "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model)


def pymc_observations(model: Any) -> Observations:
    """Those of the model, with the data that it holds now."""
    from pymc.logprob import conditional_logp

    inputs = {it: it.type(it.name) for it in model.free_RVs}
    data = {it: model.rvs_to_values[it] for it in model.observed_RVs}
    terms = conditional_logp(inputs | data)
    pointwise = as_jax(_by_name(inputs.values()), {it.name: terms[data[it]] for it in data})
    shapes = jax.tree.map(np.shape, jax.eval_shape(_constraining(model), _initial_point(model)))
    return Observations(
        log_likelihood=pointwise,
        data={it.name: value_of(value) for it, value in data.items()},
        latent={it.name: shapes[it.name] for it in inputs},
        dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
        coords={name: _labels(it) for name, it in model.coords.items() if it is not None},
    )


def _check(model: Any) -> None:
    """Refuse a model that has no exact density on a continuous space."""
    if not model.free_RVs:
        raise ValueError(
            "model has no free variable. Its log evidence is exactly model.compile_logp()({})."
        )
    for variable in model.free_RVs:
        if kind(variable) in ("Censored", "DiracDelta", "Hurdle") or not variable.dtype.startswith(
            "float"
        ):
            raise ValueError(
                f"The free variable {variable.name!r} of model is discrete, or has a point mass. "
                "If it is data, pass it as observed, without missing values. Otherwise sum it "
                "out, as pm.Mixture does."
            )
        if kind(variable) == "ZeroSumNormal" and not has_x64():
            raise ValueError(
                f"{variable.name!r} is a ZeroSumNormal, whose sum PyMC checks too closely for "
                "float32. Use float64."
            )
    terms = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    if any("Minibatch" in name or "Simulator" in name for name in kinds_within(terms)):
        raise ValueError(
            "model has a pm.Minibatch, a total_size or a pm.Simulator, but importance weights need "
            "the exact density of all the data."
        )


def _initial_point(model: Any) -> Values:
    import pytensor

    # It is evaluated once, so compiling it to C would be a loss.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = model.initial_point(random_seed=0)
    # An ordered variable whose entries share a prior starts with ties, which are at −∞.
    return {name: np.where(np.isfinite(it), it, 0) for name, it in point.items()}


def _constraining(model: Any) -> Callable[[Values], Values]:
    """From an unconstrained point to the free variables and the deterministics."""
    variables = _by_name([*model.free_RVs, *model.deterministics])
    graphs = model.replace_rvs_by_values([*variables.values()])
    return as_jax(_by_name(model.value_vars), dict(zip(variables, graphs, strict=True)))


def _unconstraining(model: Any) -> Callable[[Values], Values]:
    """From the free variables to an unconstrained point. A bound may depend on other variables."""
    from pytensor.graph import clone_replace

    def forward(variable: Any) -> Any:
        transform = model.rvs_to_transforms[variable]
        return transform.forward(variable, *variable.owner.inputs) if transform else variable

    def unconstrain(values: Values) -> Values:
        inputs = {it: it.type(it.name) for it in model.free_RVs}
        data = {it: model.rvs_to_values[it] for it in model.observed_RVs}
        graphs = clone_replace([*map(forward, inputs)], inputs | data, rebuild_strict=False)
        names = [model.rvs_to_values[it].name for it in inputs]
        return as_jax(_by_name(inputs.values()), dict(zip(names, graphs, strict=True)))(values)

    return unconstrain


def _joined_chains(draws: Any) -> Any:
    """ArviZ's data, or their posterior group, as a dict with one axis of draws."""
    group = getattr(draws, "posterior", draws)
    if not {"chain", "draw"} <= set(getattr(group, "dims", ())):
        return draws
    arrays = {name: it.transpose("chain", "draw", ...).values for name, it in group.items()}
    return {name: np.concatenate(chains) for name, chains in arrays.items()}


def _by_name(variables: Any) -> dict[str, Any]:
    return {it.name: it for it in variables}


def _labels(coordinate: Sequence[Any]) -> list[Any]:
    """The tuples of a MultiIndex become text, since xarray would take them for an axis."""
    return [str(it) if isinstance(it, tuple) else it for it in coordinate]
