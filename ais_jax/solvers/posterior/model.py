"""The user's log-density on the unbounded space, with or without gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import Jitted, compiled, is_rehearsal
from ais_jax._device import device
from ais_jax._pytree import held_fixed, is_traced
from ais_jax.functions.evaluator import Evaluator, Memory
from ais_jax.functions.faults import raise_on_nan
from ais_jax.functions.target import Values
from ais_jax.solvers.posterior.space import Space


class Evaluated(NamedTuple):
    """Columns of the unbounded space, with the log-density, its gradient and the model's extras."""

    points: Any
    log_density: Any
    scores: Any
    aux: Any


@dataclasses.dataclass
class Model:
    """Evaluates columns. From Python a CPU uses one batch shape, so the function compiles once.

    Attributes:
        evaluator: The log-density in the user's coordinates.
        width: The batch shape for values.
        slope_width: The batch shape for gradients, or ``None`` to use finite differences.
        memory: For a black box, the values so far, if no point is to be paid for twice.
        raises_on_nan: Whether a NaN is an error at once, for callers that keep no record of it.
    """

    evaluator: Evaluator
    space: Space
    width: int
    slope_width: int | None
    memory: Memory | None = None
    raises_on_nan: bool = False

    def values(self, free: Array) -> Array:
        """The log-density at each column, as it came: NaN is not screened."""
        evaluate = functools.partial(self.evaluator.through, self.space, memory=self.memory)
        is_whole = self.evaluator.is_black_box
        return self._checked(
            evaluate(free) if is_whole else _in_batches(evaluate, free, self.width), free
        )

    def values_and_aux(self, free: Array) -> tuple[Array, Array | None]:
        """Values, and rows of the model's extras from the same evaluations, if it has any."""
        if (evaluator := self.evaluator).aux is None:
            return self.values(free), None
        call = Jitted(evaluate, static=3, size=evaluator.size(free.shape[1]), around=evaluator)
        found = (evaluate if evaluator.is_black_box else call)(evaluator, self.space, free, False)
        # Only the plain values are watched for a jump that would spoil a user's gradient.
        return self.values(free) if is_traced(found) else found.log_density, found.aux

    def slopes(self, free: Array, steps: Array) -> tuple[Array, Array]:
        """Values and gradients. Finite differences move each coordinate by these steps."""
        if self.slope_width is None:
            found: tuple[Array, Array] = _differences(
                self.values(_stencil(free, steps)), free, steps
            )
            return found
        values, slopes = _in_batches(self._slopes, free, self.slope_width)
        return self._checked(values, free), slopes

    @functools.cached_property
    def _slopes(self) -> Callable[[Array], Any]:
        call = Jitted(
            _slopes, size=self.evaluator.size(self.slope_width or 0), around=self.evaluator
        )
        return functools.partial(call, self.evaluator, self.space)

    def _checked(self, values: Array, free: Array) -> Array:
        if self.raises_on_nan and np.isnan(values).any():
            raise_on_nan(values, self.space.locate(free)[0])
        return values

    def values_and_free_slopes(self, free: Array) -> tuple[Array, Array | None]:
        """Values, and gradients if they cost no further evaluations."""
        return (self.values(free), None) if self.slope_width is None else self.slopes(free, free)

    def held_fixed(self) -> "Model":
        """This model as a constant to differentiation."""
        evaluator, space = held_fixed((self.evaluator, self.space))
        return dataclasses.replace(self, evaluator=evaluator, space=space)


def _in_batches(compute: Callable[[Any], Any], columns: Array, width: int) -> Any:
    count = columns.shape[1]
    is_whole = is_traced(columns) and not is_rehearsal()
    if count == width or is_whole or (count > width and not device().is_cpu):
        return compute(columns)
    numpy: Any = jnp if is_rehearsal() else np  # Cutting and joining with NumPy compiles nothing.
    padded = numpy.asarray(columns).take(np.arange(count + -count % width), axis=1, mode="clip")
    parts = [compute(padded[:, start : start + width]) for start in range(0, count, width)]
    return jax.tree.map(lambda *cut: numpy.concatenate(cut, axis=-1)[..., :count], *parts)


def _slopes(evaluator: Evaluator, space: Space, free: Array) -> tuple[Array, Array]:
    found = evaluate(evaluator.replace(with_aux=None), space, free, True)
    return found.log_density, found.scores


def evaluate(evaluator: Evaluator, space: Space, free: Array, with_scores: bool) -> Evaluated:
    """All that the model gives at these columns. Only a black box may be called from Python."""
    if evaluator.is_black_box:
        values, aux = evaluator.through(_WithAux(space), free)
        return Evaluated(free, values, None, aux)

    def values_at(free: Array) -> tuple[Array, Array | None]:
        points, log_factors = space.locate(free)
        return _WithAux(space).read(points, log_factors, evaluator.keeping_aux()(points))

    if not with_scores:
        values, aux = values_at(free)
        return Evaluated(free, values, None, aux)
    values, pull_back, aux = jax.vjp(values_at, free, has_aux=True)
    return Evaluated(free, values, pull_back(jnp.ones_like(values))[0], aux)


class _WithAux(NamedTuple):
    space: Space

    def locate(self, free: Array) -> tuple[Array, Array]:
        return self.space.locate(free)

    def read(self, points: Array, log_factors: Array, values: Values) -> tuple[Array, Array | None]:
        aux = None if values.integrand is None else values.integrand.astype(points.dtype)
        return self.space.read(points, log_factors, values), aux


def _moved(free: Array, steps: Array) -> Array:
    return free + jnp.maximum(steps, 16 * np.finfo(free.dtype).eps * jnp.abs(free))


@compiled(once=True)
def _stencil(free: Array, steps: Array) -> Array:
    is_moved = jnp.eye(len(free), len(free) + 1, 1, bool)[..., None]
    return jnp.where(is_moved, _moved(free, steps)[:, None], free[:, None]).reshape(len(free), -1)


@compiled(once=True)
def _differences(values: Array, free: Array, steps: Array) -> tuple[Array, Array]:
    values = values.reshape(len(free) + 1, -1)
    return values[0], (values[1:] - values[0]) / (_moved(free, steps) - free)
