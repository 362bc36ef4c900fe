"""Exponential tilting in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, float_dtype
from ais_jax._pytree import is_traced


def tilt(proposal: Any, theta: Any) -> Any:
    """The proposal with density proportional to ``q(x) exp(θ·T(x))`` (Siegmund, 1976).

    ``T`` is ``proposal.sufficient``. It is the point itself, except for ``Beta``, where it is
    ``log x`` and then ``log(1 − x)``, and ``Categorical``, where it indicates the category.

    Args:
        proposal: A member of an exponential family, or a ``Product`` of them.
        theta: One entry for each statistic. Where ``T(x) = x``, one number serves for all.
    """
    count = num_statistics(proposal)
    theta = as_finite(theta, "theta", float_dtype(proposal))
    if theta.shape != (count,) and (theta.ndim or count != proposal.dim):
        raise ValueError(
            f"theta must have shape ({count},), one entry for each sufficient statistic of this "
            f"{type(proposal).__name__}; got {theta.shape}."
        )
    tilted = _tilt(proposal, theta, count)
    if not is_traced(tilted) and not all(np.isfinite(x).all() for x in jax.tree.leaves(tilted)):
        raise ValueError(
            f"theta is too far from zero: the tilted {type(proposal).__name__} cannot be "
            f"normalised; got {np.asarray(theta)}."
        )
    return tilted


@jax.jit(static_argnums=2)
def _tilt(proposal: Any, theta: Array, count: int) -> Any:
    return proposal.tilted(jnp.broadcast_to(theta, (count,)))


def num_statistics(proposal: Any) -> int:
    """The number of sufficient statistics of a member of an exponential family."""
    if not (hasattr(proposal, "sufficient") and hasattr(proposal, "tilted")):
        raise TypeError(
            "proposal must be in an exponential family, with the methods sufficient and tilted; "
            f"got {type(proposal).__name__}."
        )
    point = jax.ShapeDtypeStruct((proposal.dim, 1), float_dtype(proposal))
    return int(jax.eval_shape(lambda x: proposal.sufficient(x), point).shape[0])
