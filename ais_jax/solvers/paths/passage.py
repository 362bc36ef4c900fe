"""The chance that a random walk reaches a threshold, by exponential tilting (Siegmund, 1976)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled, make_room_to_compile
from ais_jax._inputs import as_count, as_finite, as_key, float_dtype
from ais_jax._pytree import Pytree, is_traced
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.linalg import matmul
from ais_jax.proposals import base
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.tilting import num_statistics
from ais_jax.solvers.paths.result import PathResult
from ais_jax.solvers.paths.simulation import walk

_OCTAVES = 60
_NOT_NEGATIVE = (
    "The drift of the walk is {drift:.3g}. It must be negative, by more than rounding: otherwise "
    "every threshold is reached for certain."
)
_NO_TILT = (
    "No tilt gives E[exp(θ·step)] = 1. If no step can be positive, no threshold above 0 is reached."
)


def first_passage(
    key: Array,
    increments: Any,
    threshold: Any,
    *,
    coefficients: Any = None,
    shift: Any = 0.0,
    num_paths: int = 10_000,
    max_steps: int = 100_000,
) -> PathResult:
    """The probability that a walk from 0 with a negative drift is ever at or above a threshold.

    A step is ``coefficients · x + shift``, with x drawn from ``increments``. Paths are drawn with
    steps tilted by the θ > 0 at which E[exp(θ·step)] = 1, so every path reaches the threshold, and
    the relative error does not grow with it.

    Args:
        key: A JAX random key.
        increments: A member of an exponential family, or a ``Product`` of them.
        threshold: One number.
        coefficients: One for each entry of ``increments.sufficient``, which for a ``Categorical``
            makes them the values of its categories. The default sums the coordinates.
        shift: A constant part of each step.
        num_paths: The number of paths.
        max_steps: Where a path is cut off. Such paths are counted and reported.
    """
    key, law = as_key(key), base.as_proposal(increments, "increments")
    sizes = as_count(num_paths, "num_paths", least=2), as_count(max_steps, "max_steps")
    try:
        count, dtype = num_statistics(law), float_dtype(law)
    except TypeError as error:
        raise TypeError(str(error).replace("proposal", "increments", 1)) from None
    weights = as_finite(1.0 if coefficients is None else coefficients, "coefficients", dtype)
    if weights.shape != (count,) and (weights.ndim or count != law.dim):
        raise ValueError(
            f"coefficients must have shape ({count},), one for each sufficient statistic of this "
            f"{type(law).__name__}; got {weights.shape}."
        )
    threshold, shift = as_finite(threshold, "threshold", dtype), as_finite(shift, "shift", dtype)
    if threshold.ndim or shift.ndim:
        raise ValueError("threshold and shift must each be one number. For many, use jax.vmap.")
    make_room_to_compile()
    steps = _Steps(law, jnp.broadcast_to(weights, (count,)), shift)
    tilt, findings = _find_tilt(steps)
    for finding in [] if is_traced(findings) else findings:
        if finding.raised:
            raise ValueError(finding.sentence([]))
    result = _cross(key, steps, tilt, threshold, *sizes)
    return result.replace(_findings=findings + result._findings)


class _Steps(Pytree):
    law: Any
    coefficients: Array
    shift: Array

    def at(self, points: Array) -> Array:
        """The step that each column makes."""
        statistics = self.law.sufficient(points).astype(self.shift.dtype)
        return matmul(self.coefficients, statistics) + self.shift

    def tilted(self, theta: Array) -> Any:
        """The law of x when that of the step is multiplied by exp(θ·step)."""
        return self.law.tilted(theta * self.coefficients)


@compiled(once=True)
def _find_tilt(steps: _Steps) -> tuple[Array, list[Finding]]:
    """The positive root of ψ(θ) = log E[exp(θ·step)], or NaN and the reason."""
    dtype = steps.shift.dtype
    x, log_p = base.draw(steps.law, Noise(jax.random.key(0), 1, dtype))

    def psi(theta: Array) -> tuple[Array, Array]:
        """ψ and its rounding error. At any x, it is the constant that normalises the tilt."""
        gain, log_q = theta * steps.at(x)[0], base.log_prob_columns(steps.tilted(theta), x)[0]
        size = 1 + jnp.abs(gain) + jnp.abs(log_p[0]) + jnp.abs(theta * steps.shift)
        return gain + log_p[0] - log_q, 8 * np.finfo(dtype).eps * size

    # ψ is convex, so it is negative exactly between 0 and the root. Beyond a pole it is NaN.
    grid = jnp.asarray(2.0 ** np.arange(-_OCTAVES, _OCTAVES), dtype)
    values, rounding = jax.vmap(psi)(grid)
    negative = values < -rounding
    last = (negative & ~jnp.append(negative[1:], False)).argmax()

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = psi(middle)[0] < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    root = lax.fori_loop(0, np.finfo(dtype).nmant + 3, bisect, (grid[last], 4 * grid[last]))[0]
    falls = negative.any()
    # Where the tilted law only overflows, ψ jumps instead of passing through zero.
    returns = psi(root)[0] > 0.1 * jnp.where(grid <= root, values, 0).min() - rounding[last]
    zero = jnp.zeros((), dtype)
    drift = jax.jvp(lambda theta: psi(theta)[0], (zero,), (zero + 1,))[1]
    findings = [Finding(~falls, _NOT_NEGATIVE, drift=drift), Finding(falls & ~returns, _NO_TILT)]
    return jnp.where(falls & returns, root, jnp.nan), findings


@compiled(static=(4, 5))
def _cross(
    key: Array, steps: _Steps, tilt: Array, threshold: Array, count: int, max_steps: int
) -> PathResult:
    proposal = steps.tilted(tilt)

    def move(key: Array, positions: Array) -> tuple[Array, Array]:
        x, log_q = base.draw(proposal, Noise(key, count, threshold.dtype))
        # The densities keep the estimate unbiased even though the tilt is rounded.
        return positions + steps.at(x), base.log_prob_columns(steps.law, x) - log_q + 0 * tilt

    paths = walk(
        key, jnp.zeros((1, count), threshold.dtype), move, lambda s: s[0] >= threshold, max_steps
    )
    # By Lundberg's inequality no path ends with a weight above exp(−θ·threshold).
    return paths.summarise(jnp.ones(count, threshold.dtype), -tilt * threshold).replace(tilt=tilt)
