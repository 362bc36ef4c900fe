"""The rounding error of a user's function in float32, which no number of draws averages away.

The size of the value says little, since large terms may cancel. So the result of each operation is
scaled by a factor of its own, and the derivative in those factors says how far their roundings
move the value. A whole array shares its factor, because the roundings of like terms can add up.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import Jitted
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions import jaxprs
from ais_jax.functions.program import Program
from ais_jax.kernels.weights import divide, finite_or_zero
from ais_jax.proposals import base
from ais_jax.proposals.noise import Noise

# Of this many draws the best few are probed, each with several patterns of factors.
CANDIDATES, _POINTS, _PATTERNS = 16, 4, 4
# A typical rounding is half of the largest.
_UNIT = float(np.finfo(np.float32).eps) / 4
_EXACT = frozenset(
    """abs broadcast_in_dim concatenate copy dynamic_slice gather max min neg reduce_max reduce_min
    reshape select_n slice squeeze stop_gradient transpose""".split()  # noqa: SIM905
)


def is_rounded(program: Any) -> bool:
    """Whether this is a traced function that computes anything in float32."""
    return isinstance(program, Program) and jaxprs.has_float32(program.trace.jaxpr)


def candidates(proposal: Any, dtype: Any) -> tuple[Array, Array]:
    """Draws at which to measure, as columns, and their log-density."""
    return base.draw(proposal, Noise(jax.random.key(0), CANDIDATES, dtype))


def log_density_rounding(program: Program, source: Any, dtype: Any) -> Array:
    """The rounding of a log-density at some columns, or at draws of a proposal."""
    source = source[:, :CANDIDATES] if isinstance(source, Array) else source
    measure = Jitted(_of_log_density, static=2, once=True, around=program)
    error: Array = measure(*lax.stop_gradient((program, source)), dtype)
    return error


def widened_by(estimate: Estimate, error: Array) -> Estimate:
    """An estimate with a further, independent error."""
    return estimate.replace(stderr=jnp.hypot(estimate.stderr, error.astype(estimate.stderr.dtype)))


def _of_log_density(program: Program, source: Any, dtype: Any) -> Array:
    points = source if isinstance(source, Array) else candidates(source, dtype)[0]
    return _measure(program, points, lambda values: values[:, 0])[1][0]


def relative_rounding(program: Program, points: Array, log_proposal: Array) -> Array:
    """For each entry of an integrand, its rounding as a share of its size."""
    size, error = _measure(program, points, lambda it: jnp.log(abs(it).max(axis=1)) - log_proposal)
    return divide(error, size)


def _measure(program: Program, points: Array, merit: Any) -> tuple[Array, Array]:
    """The size and the rounding of each entry of the value, at the columns of most merit."""
    values = lax.map(program, points.T).astype(float)
    merits = jnp.nan_to_num(merit(values), nan=-jnp.inf).astype(jnp.float32)
    best = jnp.repeat(lax.top_k(merits, min(_POINTS, len(values)))[1], _PATTERNS)
    angles = np.random.default_rng(0).uniform(0, np.pi, len(best)).astype(np.float32)
    try:
        errors = lax.map(lambda it: _change(program, *it), (points.T[best], angles))
    except (NotImplementedError, TypeError, ValueError):  # It has no forward derivative.
        errors = values[best]
    counts = jnp.isfinite(values[best])
    return tuple(  # type: ignore[return-value]
        _root_mean_square(jnp.where(counts, finite_or_zero(it), 0))
        for it in (values[best], _UNIT * errors)
    )


def _root_mean_square(rows: Array) -> Array:
    largest = jnp.abs(rows).max(axis=0)
    return largest * jnp.sqrt(jnp.mean(divide(rows, largest) ** 2, axis=0))


def _change(program: Program, point: Array, angle: Array) -> Array:
    """The derivative of the value as each float32 result moves by a share of itself."""

    def evaluate(step: Array) -> Array:
        numbers = itertools.count(1)

        def perturbed(equation: Any, operands: list[Any]) -> list[Any]:
            if equation.primitive.name == "jit":
                body = equation.params["jaxpr"]
                return jaxprs.interpret(body.jaxpr, [*body.consts, *operands], perturbed)
            outputs = jaxprs.apply(equation, operands)
            if equation.primitive.name in _EXACT:
                return outputs
            # Sines of different frequencies stand for independent signs.
            share = step * 2**0.5 * jnp.sin(angle * next(numbers))
            return [_moved(it, share) if it.dtype == np.float32 else it for it in outputs]

        inputs = [point, *program.data]
        (value,) = jaxprs.interpret(program.trace.jaxpr, inputs, perturbed)
        return jnp.asarray(value, float)

    change: Array = jax.jvp(evaluate, (np.float32(0),), (np.float32(1),))[1]
    return change


def _moved(value: Array, share: Array) -> Array:
    return value + share * finite_or_zero(lax.stop_gradient(value))
