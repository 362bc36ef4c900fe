"""The user's log-density on the unbounded space, with or without gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, jit
from ais_jax._device import device
from ais_jax._layout import Layout
from ais_jax._pytree import is_traced
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.target import HostTarget, Programs
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.stopping import raise_on_nan


@dataclasses.dataclass
class Model:
    """Evaluates columns. From Python a CPU uses one batch shape, so the function compiles once.

    Attributes:
        function: The log-density in the user's coordinates.
        width: The batch shape for values.
        slope_width: The batch shape for gradients, or ``None`` to use finite differences.
        memory: For a black box, the values so far, if no point is to be paid for twice.
        raises_on_nan: Whether a NaN is an error at once, for callers that keep no record of it.
    """

    function: Programs | HostTarget
    space: Space
    width: int
    slope_width: int | None
    memory: "Memory | None" = None
    raises_on_nan: bool = False

    def values(self, free: Array) -> Array:
        """The log-density at each column, as it came: NaN is not screened."""
        if isinstance(self.function, HostTarget):
            points, log_factors = _constrain(self.space, free)
            if self.memory is None:
                log_density = self.function(points, free.shape[1]).log_density
            else:
                log_density = self.memory.values(self.function, points)
            values: Array = _add_factors(log_density, points, log_factors)
            return self._checked(values, free)
        compute = jit(_values, size=self.function.size(self.width), around=self.function)
        batched: Array = _in_batches(
            functools.partial(compute, self.function, self.space), free, self.width
        )
        return self._checked(batched, free)

    def slopes(self, free: Array, steps: Array) -> tuple[Array, Array]:
        """Values and gradients. Finite differences move each coordinate by these steps."""
        if self.slope_width is None:
            found: tuple[Array, Array] = _differences(
                self.values(_stencil(free, steps)), free, steps
            )
            return found
        assert isinstance(self.function, Programs)
        compute = functools.partial(
            jit(_slopes, size=self.function.size(self.slope_width), around=self.function),
            self.function,
            self.space,
        )
        values, slopes = _in_batches(compute, free, self.slope_width)
        return self._checked(values, free), slopes

    def _checked(self, values: Array, free: Array) -> Array:
        if self.raises_on_nan and np.isnan(values).any():
            raise_on_nan(values, _constrain(self.space, free)[0])
        return values

    def values_and_free_slopes(self, free: Array) -> tuple[Array, Array | None]:
        """Values, and gradients if they cost no further evaluations."""
        return (self.values(free), None) if self.slope_width is None else self.slopes(free, free)

    def held_fixed(self) -> "Model":
        """This model as a constant to differentiation."""
        if not is_traced((self.function, self.space)):
            return self
        function, space = jax.lax.stop_gradient((self.function, self.space))
        return dataclasses.replace(self, function=function, space=space)


@dataclasses.dataclass
class Memory:
    """A black box's values, since climbs start at scouts and rest at summits.

    ``saved`` counts the calls that were not needed.
    """

    known: dict[bytes, Any] = dataclasses.field(default_factory=dict)
    saved: int = 0

    def values(self, function: HostTarget, points: Array) -> Array:
        """The log-density at each column."""
        rows = np.asarray(points).T
        names = [row.tobytes() for row in rows]
        new = {name: number for number, name in enumerate(names) if name not in self.known}
        self.saved += len(names) - len(new)
        if new:
            columns: Any = rows[[*new.values()]].T
            found = np.asarray(function(columns, len(new)).log_density)
            self.known.update(zip(new, found, strict=True))
        return jnp.asarray(np.array([self.known[name] for name in names]))


def has_gradient(programs: Programs, layout: Layout, dtype: Any) -> bool:
    """Whether JAX can differentiate the log-density. A ``while_loop`` or a callback prevents it."""
    leaves, structure = jax.tree.flatten(programs)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    return _has_gradient(structure, shapes, layout.size, dtype)


@functools.lru_cache(maxsize=64)
def _has_gradient(structure: Any, shapes: tuple[Any, ...], dim: int, dtype: Any) -> bool:
    def slope(programs: Programs, point: Array) -> Any:
        return jax.grad(lambda x: programs(x[:, None]).log_density[0])(point)

    try:
        jax.eval_shape(slope, structure.unflatten(shapes), jax.ShapeDtypeStruct((dim,), dtype))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _in_batches(compute: Callable[[Any], Any], columns: Array, width: int) -> Any:
    count = columns.shape[1]
    if count == width or is_traced(columns) or (count > width and not device().is_cpu):
        return compute(columns)
    # Cutting and joining with NumPy compiles nothing.
    padded = np.asarray(columns).take(np.arange(count + -count % width), axis=1, mode="clip")
    parts = [compute(padded[:, start : start + width]) for start in range(0, count, width)]
    return jax.tree.map(lambda *cut: np.concatenate(cut, axis=-1)[..., :count], *parts)


_constrain = compiled()(Space.constrain)


@compiled(once=True)
def _add_factors(log_density: Array, points: Array, log_factors: Array) -> Array:
    # A draw beyond the range of floats is outside the support, whatever the function made of it.
    reachable = jnp.isfinite(points).all(axis=0) & (log_factors > -jnp.inf)
    return jnp.where(reachable, log_density.astype(points.dtype) + log_factors, -jnp.inf)


def _values(programs: Programs, space: Space, free: Array) -> Array:
    points, log_factors = space.constrain(free)
    log_density = evaluate_twice(programs, points)[0].log_density
    log_density = refusing_jumps(log_density, programs.pair, points, "log_density")
    values: Array = _add_factors(log_density, points, log_factors)
    return values


def _slopes(programs: Programs, space: Space, free: Array) -> tuple[Array, Array]:
    def values_at(free: Array) -> Array:
        points, log_factors = space.constrain(free)
        values: Array = _add_factors(programs(points).log_density, points, log_factors)
        return values

    values, pull_back = jax.vjp(values_at, free)
    return values, pull_back(jnp.ones_like(values))[0]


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
