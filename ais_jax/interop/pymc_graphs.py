"""Reading the graphs of a PyMC model, and turning them into functions of JAX."""

import os
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
from jax import Array


def as_jax(inputs: dict[str, Any], outputs: dict[str, Any]) -> Callable[[Any], dict[str, Any]]:
    """A function from a dict to a dict. It keeps the values that every ``pm.Data`` has now."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.tensor.random.type import RandomType

    # This import sets XLA_FLAGS to 100 CPU devices, for this process and for all its children.
    with mock.patch.dict(os.environ):
        from pymc.sampling.jax import get_jaxified_graph

    # PyMC's JAX backend drops the checks of parameters, so a probability of 2 would have a density.
    graph = FunctionGraph(outputs=[*outputs.values()], clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    if any(isinstance(it.type, RandomType) for it in graph.inputs):
        raise ValueError(
            "model depends on a random draw that is none of its variables, such as "
            "pm.Normal.dist(). Give it a name, as in pm.Normal('noise')."
        )
    try:
        function = get_jaxified_graph([*inputs.values()], graph.outputs)
    except NotImplementedError as error:
        raise ValueError(f"model has an operation that JAX cannot run: {error}") from error
    names, results = [*inputs], [*outputs]

    def by_name(x: Any) -> dict[str, Any]:
        values = function(*(jnp.asarray(x[name]) for name in names))
        return dict(zip(results, values, strict=True))

    return by_name


def as_log_density(inputs: dict[str, Any], logp: Any) -> Callable[[Any], Array]:
    """A log-density of PyMC's, as a function of a dict."""
    function = as_jax(inputs, {"logp": logp})

    def log_density(x: Any) -> Array:
        # Far out, LKJCholeskyCov rounds a variance to zero, which would pass for infinite mass.
        value = function(x)["logp"]
        return jnp.where(value == jnp.inf, jnp.nan, value)

    return log_density


def value_of(graph: Any) -> np.ndarray:
    """The present value of a graph that has no inputs, without compiling it."""
    return np.array(graph.eval(mode="FAST_COMPILE"))


def kind(variable: Any) -> str:
    """The operation that makes a variable, such as ``Normal`` or ``Add``."""
    return type(variable.owner.op).__name__.removeprefix("_").removesuffix("RV")


def kinds_within(variables: Iterable[Any]) -> set[str]:
    """Those of the variables, and of all that they are computed from."""
    from pytensor.graph import ancestors

    return {kind(it) for it in ancestors(variables) if it.owner}


def periods(model: Any, point: dict[str, Any]) -> dict[str, Any] | None:
    """``periodic`` for the angles in an unconstrained point, which PyMC lets go round for ever."""
    from pymc.distributions.transforms import circular

    transforms = model.rvs_to_transforms
    angles = [model.rvs_to_values[it].name for it in model.free_RVs if transforms[it] is circular]
    return {name: (-np.pi, np.pi) for name in angles if name in point} or None
