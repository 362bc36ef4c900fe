"""Evaluating the target so that a run can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ais_jax.engine.target import Programs, Values


@jax.custom_jvp
def evaluate_twice(programs: Programs, points: Array) -> tuple[Values, Values]:
    """The target's values, and the same values as constants in the target's data.

    Adapting on the second copy holds the draws fixed when ``args`` change, while they still
    follow the first proposal. The target is evaluated once.
    """
    values = programs(points)
    return values, values


def _slopes(primals: Any, tangents: Any) -> tuple[Any, Any]:
    programs, points = primals
    values = programs(points)
    usable = jnp.isfinite(values.log_density)
    if values.integrand is not None:
        usable &= jnp.isfinite(values.integrand).all(axis=0)
    # Outside the support a derivative may be NaN, and masking the output alone would let it
    # through. So those columns are differentiated at a usable point instead.
    safe = jnp.where(usable, points, points[:, jnp.argmax(usable), None])
    leaves, structure = jax.tree.flatten((programs, safe))
    directions = jax.tree.leaves(tangents)

    def slope_along(moving: list[int]) -> Any:
        moving = [k for k in moving if not isinstance(directions[k], SymbolicZero)]
        if not moving:
            return zero_from_primal(values, symbolic_zeros=True)

        def evaluate(*moved: Array) -> Values:
            changed = dict(zip(moving, moved, strict=True))
            function, at = jax.tree.unflatten(
                structure, [changed.get(*it) for it in enumerate(leaves)]
            )
            result: Values = function(at)
            return result

        _, slope = jax.jvp(evaluate, [leaves[k] for k in moving], [directions[k] for k in moving])
        return jax.tree.map(lambda part: jnp.where(usable, part, 0), slope)

    everything = list(range(len(leaves)))
    return (values, values), (slope_along(everything), slope_along(everything[-1:]))


evaluate_twice.defjvp(_slopes, symbolic_zeros=True)
