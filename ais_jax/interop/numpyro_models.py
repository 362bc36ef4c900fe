"""NumPyro models as targets of ``sample``."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._data import AS_VERSION_1, all_fit, as_data, readings, widened
from ais_jax._inputs import as_key
from ais_jax._pytree import Partition, is_traced
from ais_jax.interop.extras import import_optional
from ais_jax.interop.models import Unconstrained
from ais_jax.interop.observations import Observations, remember
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.solvers.posterior.result import Posterior

# Calls one of NumPyro's ``function(model, args, kwargs, ...)`` with the model and its data.
_Caller = Callable[..., Any]

_HOW_TO_CALL = (
    "Give its data as in sample_numpyro(key, model, x, y=y). Every keyword but budget, starts, "
    "method, draws, stderr, ess, checkpoint, on_nan and dtype goes to the model."
)


class _Site(NamedTuple):
    """The shapes of a latent site: in its support, unconstrained, and of its independent parts."""

    value: Any
    free: Any
    batch: Any


class _NotGiven:
    """The default of an option that may be meant for the model, to which ``None`` is a value."""

    def __repr__(self) -> str:
        return "<not given>"


_NOT_GIVEN: Any = _NotGiven()


@resumable
@in_dtype()
def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    /,
    *model_args: Any,
    budget: int | None = None,
    starts: Sequence[Mapping[str, Any]] = (),
    method: str | None = _NOT_GIVEN,
    draws: Mapping[str, Any] | None = _NOT_GIVEN,
    stderr: float | None = None,
    ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
    **model_kwargs: Any,
) -> Posterior:
    """The posterior and the evidence of a NumPyro model, by :func:`ais_jax.sample`.

    It samples in NumPyro's unconstrained space, from its origin. The result is a dict of the
    latent and the deterministic sites, in their own supports. Only ``proposal``, and a point that
    a warning quotes, stay in the unconstrained space.

    Args:
        key: A JAX random key.
        model: A NumPyro model whose latent sites are continuous.
        model_args: Passed to the model, as are ``model_kwargs``. Bind an argument that has the
            name of an option below with ``functools.partial``.
        budget: As for ``sample``, and so are ``stderr``, ``ess``, ``checkpoint``, ``on_nan`` and
            ``dtype``.
        starts: Further starting points, each a dict with a value for every latent site.
        method: As for ``sample``. It goes to the model instead if that has a parameter of this
            name, and so does ``draws``.
        draws: Posterior draws of every latent site, as ``mcmc.get_samples()`` returns them.
    """
    util = import_optional("numpyro.infer.util")
    key = as_key(key)
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model; got {type(model).__name__}.")
    shared = {"method": method, "draws": draws}
    given = {name: it for name, it in shared.items() if it is not _NOT_GIVEN}
    model_kwargs |= {
        name: given.pop(name) for name in shared if name in given and _takes(model, name)
    }
    arguments = _arguments(model, model_args, model_kwargs, _HOW_TO_CALL)
    call, data, (sites, observed) = _bind(model, (model_args, model_kwargs))
    if not sites:
        raise ValueError(
            "model has no latent site: every numpyro.sample in it is observed. Its log evidence "
            "is exactly numpyro.infer.util.log_density(model, args, kwargs, {})[0]."
        )
    if not observed and (absent := [name for name, it in arguments.items() if it is None]):
        warnings.warn(
            f"model has no observed site, and its argument {absent[0]!r} is None. The result is "
            "the prior, whose log Z is 0. For a posterior, pass the data.",
            stacklevel=2,
        )

    missing = _missing(functools.partial(call, util.constrain_fn, data), sites, observed)

    def filled(free: dict[str, Array]) -> dict[str, Array]:
        return free | {
            name: jnp.zeros(sites[name].free.shape, free[name].dtype).at[places].set(free[name])
            for name, places in missing.items()
        }

    def packed(free: dict[str, Any]) -> dict[str, Any]:
        return free | {name: free[name][places] for name, places in missing.items()}

    def log_density(free: dict[str, Array], data: Partition) -> Any:
        return -call(util.potential_energy, data, filled(free))

    def constrain(free: dict[str, Array], data: Partition) -> Any:
        values = call(util.constrain_fn, data, filled(free), return_deterministic=True)
        return {name: value for name, value in values.items() if name not in missing}

    def unconstrain(values: dict[str, Array]) -> dict[str, Array]:
        free = call(util.unconstrain_fn, data, values)
        return packed({name: free[name] for name in sites})

    init = packed({name: np.zeros(site.free.shape) for name, site in sites.items()})
    shapes = {name: site.value.shape for name, site in sites.items()}
    posterior = Unconstrained(log_density, constrain, unconstrain, init, shapes, (data,)).sample(
        key,
        starts,
        given.get("draws"),
        given.get("method"),
        budget=budget,
        stderr=stderr,
        ess=ess,
        checkpoint=checkpoint,
        on_nan=on_nan,
        dtype=dtype,
    )
    # NaN in the data is fine under a mask, so it is blamed only when no draw has weight.
    is_empty = not is_traced(posterior.ess) and posterior.ess == 0
    if is_empty and (spoilt := [name for name, it in arguments.items() if _has_nan(it)]):
        warnings.warn(
            f"No draw has weight, and model's argument {spoilt[0]!r} holds NaN. Drop the missing "
            "values, or mask them.",
            stacklevel=2,
        )
    # A function that is given to ``expect`` later may take the model's own arguments.
    posterior = posterior.replace(_args=as_data(model_args, integers=False))
    remember(posterior, model, functools.partial(_observations, call, data, sites, observed))
    return posterior


def numpyro_observations(model: Callable[..., Any], args: tuple[Any, ...]) -> Observations:
    """Those of a model that is called with these positional arguments."""
    import_optional("numpyro")
    advice = (
        "A result keeps the model's positional arguments. Bind its keywords, as in "
        "model=functools.partial(model, y=y)."
    )
    _arguments(model, args, {}, advice)
    call, data, (sites, observed) = _bind(model, (args, {}))
    if not (known := _observations(call, data, sites, observed)).data:
        raise ValueError(f"model has no observed site. {advice}")
    return known


def _observations(
    call: _Caller, data: Partition, sites: dict[str, _Site], observed: Any
) -> Observations:
    from numpyro.distributions import MaskedDistribution

    # A result has a site with an obs_mask whole, in place of its latent half.
    stems = _stems(sites, observed)
    latent = {name: site.value.shape for name, site in sites.items() if name not in stems}

    def log_likelihood(values: dict[str, Array]) -> dict[str, Array]:
        known = {name: values[name] for name in (*latent, *stems.values())}
        found = call(_observed_sites, data, known)
        return {name: site["fn"].log_prob(site["value"]) for name, site in found.items()}

    def is_masked(law: Any) -> bool:
        inner = getattr(law, "base_dist", None)
        return isinstance(law, MaskedDistribution) or (inner is not None and is_masked(inner))

    found = call(_observed_sites, data, {})
    values = {name: np.array(site["value"]) for name, site in found.items()}
    masked = frozenset(name for name, site in found.items() if is_masked(site["fn"]))
    return Observations(log_likelihood, values, latent, masked)


def _observed_sites(model: Callable[..., Any], args: Any, kwargs: Any, values: Any) -> Any:
    """The sites that hold data, given some latent values. A ``numpyro.factor`` holds none."""
    from numpyro import handlers

    trace = _trace(handlers.substitute(model, values), args, kwargs)
    return {
        name: site
        for name, site in trace.items()
        if site.get("is_observed") and not site["infer"].get("is_auxiliary")
    }


def _takes(model: Callable[..., Any], name: str) -> bool:
    """Whether the model, or the function that it wraps, has a parameter of this name."""
    try:
        signatures = [inspect.signature(model, follow_wrapped=it) for it in (False, True)]
    except ValueError:  # It has no signature.
        return False
    return any(name in signature.parameters for signature in signatures)


def _arguments(model: Callable[..., Any], args: Any, kwargs: Any, advice: str) -> Mapping[str, Any]:
    """The model's arguments by name, with their defaults."""
    try:
        bound = inspect.signature(model, follow_wrapped=False).bind(*args, **kwargs)
    except ValueError:  # It has no signature.
        return {}
    except TypeError as error:
        raise TypeError(f"model cannot take these arguments: {error}. {advice}") from None
    bound.apply_defaults()
    return bound.arguments


def _has_nan(data: Any) -> bool:
    def is_real(leaf: Any) -> bool:
        return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"

    leaves = (leaf for leaf in jax.tree.leaves(data) if is_real(leaf) and not is_traced(leaf))
    return any(np.isnan(np.asarray(leaf)).any() for leaf in leaves)


def _bind(model: Callable[..., Any], given: Any) -> tuple[_Caller, Partition, Any]:
    """Trace as much of the data as the model allows, so that new values compile nothing."""
    *earlier, last = readings(given, "The data of model")
    for reading in earlier:
        with contextlib.suppress(Exception):
            return _bind_reading(model, reading)
    return _bind_reading(model, last)


def _bind_reading(model: Callable[..., Any], given: Any) -> tuple[_Caller, Partition, Any]:
    constants = widened(given)

    def traced(function: Callable[..., Any], data: Partition, *more: Any, **options: Any) -> Any:
        return function(model, *data.join(), *more, **options)

    def fixed(function: Callable[..., Any], _: Partition, *more: Any, **options: Any) -> Any:
        return function(model, *constants, *more, **options)

    # NumPy may be applied to an array. An error that has another cause comes again from the last
    # attempt.
    for integers in (AS_VERSION_1.get(), False) if all_fit(given) else ():
        with contextlib.suppress(Exception):
            data = as_data(given, integers=integers)
            return traced, data, jax.eval_shape(functools.partial(traced, _sites), data)
    data = Partition(())
    return fixed, data, jax.eval_shape(functools.partial(fixed, _sites), data)


def _stems(sites: dict[str, _Site], observed: Any) -> dict[str, str]:
    """For the latent half of each site with an ``obs_mask``, the name of the whole."""
    stems = {name: name.removesuffix("_unobserved") for name in sites}
    return {n: stem for n, stem in stems.items() if n != stem and f"{stem}_observed" in observed}


def _missing(
    constrain: Callable[..., Any], sites: dict[str, _Site], observed: Any
) -> dict[str, np.ndarray]:
    """For each site with an ``obs_mask``, the places in its latent half that have no observation.

    NumPyro gives that half an entry for every point. Those of observed points enter no density, so
    the posterior is improper along them, and they must not be sampled.
    """
    if not (stems := _stems(sites, observed)):
        return {}
    # A missing point takes the latent value, which here is one that no datum will have.
    with jax.ensure_compile_time_eval():
        free = {name: jnp.full(site.free.shape, 1 / np.pi) for name, site in sites.items()}
        values = constrain(free, return_deterministic=True)
    missing = {}
    for name, stem in stems.items():
        if is_traced(values[stem]):
            raise ValueError(
                f"The site {stem!r} of model has an obs_mask, which sets the number of unknowns, "
                "so the data cannot be traced by jit, vmap or grad."
            )
        merged, shape = np.asarray(values[stem]), sites[name].batch.shape
        is_latent = merged == np.asarray(values[name])
        is_latent = is_latent.all(axis=tuple(range(len(shape) - sites[name].value.ndim, 0)))
        # The data may have more axes than the mask.
        numbers = np.broadcast_to(
            np.arange(np.prod(shape, dtype=int)).reshape(shape), is_latent.shape
        )
        missing[name] = np.isin(np.arange(numbers.max() + 1), numbers[is_latent]).reshape(shape)
    return missing


def _trace(model: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """The model's sites, with a feasible value for each that has none."""
    from numpyro import handlers
    from numpyro.infer import init_to_feasible

    def feasible(site: dict[str, Any]) -> Any:
        return init_to_feasible(site) if site["value"] is None else None

    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=feasible)
    return handlers.trace(started).get_trace(*args, **kwargs)


def _sites(model: Callable[..., Any], args: Any, kwargs: Any) -> tuple[dict[str, Any], ...]:
    """Each latent site's value, in its support and unconstrained; and the observed sites."""
    from numpyro.distributions import biject_to

    sites: dict[str, Any] = {}
    observed: dict[str, Any] = {}
    for name, site in _trace(model, args, kwargs).items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} of model takes a subsample, but importance weights need the "
                "exact density. Remove its subsample_size."
            )
        if site["type"] == "param":
            raise ValueError(
                f"The site {name!r} of model is a numpyro.param, which would stay at its first "
                "value. Give it a prior with numpyro.sample, or make it a plain constant."
            )
        if site["type"] != "sample":
            continue
        if site["is_observed"]:
            # Data that a distribution cannot take fail only here.
            observed[name] = site["fn"].log_prob(site["value"])
            continue
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"The latent site {name!r} of model is discrete. If it is data, pass it as obs. "
                "Otherwise sum it out, as numpyro.distributions.MixtureSameFamily does."
            )
        value, support = site["value"], site["fn"].support
        batch = jnp.zeros(jnp.shape(value)[: jnp.ndim(value) - site["fn"].event_dim])
        sites[name] = _Site(value, biject_to(support).inv(value), batch)
    return sites, observed
