"""Results as ArviZ data."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_count, as_function, refuse_mask
from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.functions.evaluator import at_draws
from ais_jax.functions.target import args_for
from ais_jax.interop.extras import import_optional
from ais_jax.interop.numpyro_models import numpyro_observations
from ais_jax.interop.observations import Observations, recall
from ais_jax.interop.pymc_models import is_pymc_model, pymc_observations

Group = dict[str, np.ndarray]

# More pointwise values than this, which fill 800 MB, are computed only if they are asked for.
_MOST_UNASKED = 10**8


def to_arviz(
    key: Array,
    result: Result,
    num_draws: int = 4000,
    *,
    model: Any = None,
    log_likelihood: Callable[..., Any] | bool | None = None,
    observed_data: Any = None,
) -> Any:
    """Resampled draws as one chain: an ``InferenceData``, or from ArviZ 1 on a ``DataTree``.

    What ``sample_numpyro`` or ``sample_pymc`` returned brings its model's pointwise log-likelihoods
    and observed data, so that ``az.loo`` and ``az.compare`` work.

    ArviZ knows nothing of weights, so its ESS and R̂ describe the resampling and not the run. The
    run's own figures and verdict are in ``posterior.attrs``, and an unreliable run warns.

    Args:
        key: A JAX random key.
        result: One run that kept its draws. Its parameters keep their names; an array is ``x``.
        num_draws: How many draws to resample.
        model: The NumPyro or PyMC model, for a result that was loaded, reweighted or picked from
            many. A NumPyro model gets the positional arguments that the result keeps. Bind its
            keywords with ``functools.partial``.
        log_likelihood: A function of one point, and of the target's ``args`` if it requires further
            parameters. It returns an array with a value for each observation, or a dict of such.
            ``True`` takes the model's and ``False`` none. The default takes the model's, unless
            they are over 10⁸ numbers.
        observed_data: An array or a dict of arrays, in place of the model's.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result; got {type(result).__name__}.")
    if result.ess.ndim:
        raise ValueError("result holds many runs. Convert one of them, such as result[0].")
    if not isinstance(log_likelihood, bool | None):
        as_function(log_likelihood, "log_likelihood")
    arviz = import_optional("arviz")
    draws = result.resample(key, num_draws := as_count(num_draws, "num_draws"))
    known = _observations(result, model)

    pointwise: Any = {}
    observed = known.data if known else {}
    if log_likelihood is None:
        size = num_draws * sum(it.size for it in observed.values())
        log_likelihood = 0 < size <= _MOST_UNASKED
    if log_likelihood is True:
        pointwise, observed = _from_model(result, draws, known)
    elif log_likelihood:
        pointwise = _from_function(result, draws, log_likelihood)
    if observed_data is not None:
        observed = _as_observed(observed_data)
    groups = {
        "posterior": _one_chain(_named(draws, "x")),
        "log_likelihood": _one_chain(_named(pointwise, _only_name(observed))),
        "observed_data": _named(observed, _only_name(pointwise)),
    }
    groups = {name: group for name, group in groups.items() if group}
    if not result.reliable:
        warnings.warn(" ".join(["This result is not reliable.", *result.warnings]), stacklevel=2)

    labels = {"dims": known.dims, "coords": known.coords} if known else {}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
    # Only numbers and strings, since netCDF stores no Boolean.
    data.posterior.attrs.update(
        inference_library="ais_jax",
        log_z=float(result.log_z.value),
        log_z_stderr=float(result.log_z.stderr),
        ess=float(result.ess),
        pareto_k=float(result.pareto_k),
        num_evaluations=int(result.num_evaluations),
        reliable=int(result.reliable),
        warnings="\n".join(result.warnings),
    )
    return data


@in_own_precision
def _observations(result: Result, model: Any) -> Observations | None:
    if (known := recall(result, model)) or model is None:
        return known
    if is_pymc_model(model):
        known = pymc_observations(model)
    elif callable(model):
        known = numpyro_observations(model, _args(result))
    else:
        raise TypeError(f"model must be a NumPyro or PyMC model; got {type(model).__name__}.")
    own = _named(result._layout.unflatten(np.zeros(result._layout.size)), "x")
    for name, shape in known.latent.items():
        if name not in own or own[name].shape != shape:
            raise ValueError(f"result is not of this model: it has no {name!r} of shape {shape}.")
    return known


def _from_model(result: Result, draws: Any, known: Observations | None) -> tuple[Group, Group]:
    """The pointwise log-likelihoods and the data, without the points that a mask hides."""
    if known is None or not known.data:
        raise ValueError(
            "log_likelihood=True needs a model with observed data. Pass it as model, or give "
            "log_likelihood a function."
        )
    pointwise, observed = _at(result, draws, known.log_likelihood, ()), dict(known.data)
    # ArviZ would count a hidden point as an observation that is predicted with certainty.
    for name in known.masked:
        if not (is_seen := pointwise[name].any(axis=0)).all():
            pointwise[name] = pointwise[name][:, is_seen]
            if observed[name].shape[: is_seen.ndim] == is_seen.shape:
                observed[name] = observed[name][is_seen]
    return pointwise, observed


def _from_function(result: Result, draws: Any, function: Callable[..., Any]) -> Any:
    values = _at(result, draws, function, args_for(function, _args(result), "log_likelihood"))
    if isinstance(values, np.ndarray) and values.ndim == 1:
        raise ValueError(
            "log_likelihood returns one number. It must return one for each observation: leave "
            "out the sum."
        )
    return values


@in_own_precision
def _at(result: Result, draws: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """The function at every draw, as NumPy's arrays."""
    points = jax.vmap(result._layout.flatten, out_axes=1)(draws)
    log_weights = jnp.zeros(points.shape[1])
    values, output = at_draws(function, args, result._layout, points, log_weights, "log_likelihood")
    return output.unflatten(np.asarray(values).T)


def _args(result: Result) -> tuple[Any, ...]:
    return () if result._args is None else tuple(result._args.join())


def _as_observed(given: Any) -> Any:
    """A list is one array, and a DataFrame is one for each column."""
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return {str(name): _as_observed(values) for name, values in given.items()}
    refuse_mask(given, "observed_data")
    if not (array := np.asarray(given)).ndim and array.dtype.kind not in "biuf":
        raise TypeError(
            f"observed_data must be an array or a dict of arrays; got {type(given).__name__}."
        )
    return array


def _named(tree: Any, default: str) -> Group:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or default: np.array(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _only_name(tree: Any) -> str:
    """The name for a bare array, since ArviZ pairs data and log-likelihoods by name."""
    return next(iter(tree)) if isinstance(tree, dict) and len(tree) == 1 else "y"


def _one_chain(group: Group) -> Group:
    return {name: values[None] for name, values in group.items()}
