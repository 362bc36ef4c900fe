"""The user's integrand as a function on the unit cube, with real rows for values."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled, jit
from ais_jax._data import trace_with_data
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, is_traced
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import Faults
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.target import HostTarget, Programs, Target
from ais_jax.kernels.cpu import fold_rows
from ais_jax.solvers.integral.box import Box
from ais_jax.solvers.stopping import raise_on_nan


class Evaluation(NamedTuple):
    """The integrand at ``n`` columns of the cube.

    Attributes:
        values: Times the Jacobian, of shape ``(rows, n)``. They are 0 where it was not finite.
        kinds: 0 for an ordinary point, 1 for NaN, 2 for infinite, 3 for one at a face of the box.
        faults: The record that was passed in, with these points added.
    """

    values: Array
    kinds: Array
    faults: Faults


@dataclasses.dataclass(frozen=True)
class Integrand:
    """A checked problem. The integral of its values over the unit cube is the answer.

    Attributes:
        output: The layout of the value. If it is complex, the rows hold the real parts and then
            the imaginary parts.
        probes: The evaluations that were spent on finding that out.
    """

    function: Programs | HostTarget
    box: Box
    output: Layout
    is_complex: bool
    probes: int = 0

    @classmethod
    def of(cls, target: Target, box: Box, on_nan: str = "warn") -> Self:
        """Trace the integrand, or call a black box once to see what it returns."""
        function, layout, dtype = target.integrand, box.layout, box.low.dtype
        assert function is not None
        if isinstance(function, BlackBox):
            return cls._of_black_box(function, target.args, box, on_nan)
        try:
            programs = Programs(target, layout, dtype)
        except TypeError as error:
            if "must return real numbers" not in str(error):
                raise
            point = layout.unflatten(jnp.zeros(layout.size, dtype))

            def shape(function: Callable[..., Any], data: Partition) -> Any:
                return jax.eval_shape(lambda x: _as_tree(function(x, *data.join())), point)

            value = trace_with_data(shape, function, target.args, "integrand")
            if not jax.tree.leaves(value):
                raise
            parts = Target(integrand=functools.partial(_traced_parts, function), args=target.args)
            return cls(Programs(parts, layout, dtype), box, Layout.of(value), True)
        assert programs.output is not None
        return cls(programs, box, programs.output, False)

    @classmethod
    def _of_black_box(
        cls, function: BlackBox, args: tuple[Any, ...], box: Box, on_nan: str
    ) -> Self:
        # Away from the centre and the diagonal, where singularities tend to lie.
        unit = (np.arange(1, len(box.low) + 1) * (5**0.5 - 1) / 2 % 1).astype(box.low.dtype)
        rows = np.array(_points(box, unit[:, None])).T
        values = function.outputs(rows, box.layout, args, "integrand")
        if on_nan == "raise":
            raise_on_nan(values, rows.T)
        output = Layout.of(np.zeros(values.shape[1:]))
        if is_complex := np.iscomplexobj(values):
            function = _InParts(function)
        target = HostTarget(Target(integrand=function, args=args), box.layout)
        return cls(target, box, output, is_complex, probes=1)

    @property
    def dim(self) -> int:
        """The dimension of the cube."""
        return self.box.layout.size

    @property
    def rows(self) -> int:
        """The number of real values at each point."""
        return self.output.size * (1 + self.is_complex)

    @property
    def dtype(self) -> Any:
        """The dtype of points and values."""
        return self.box.low.dtype

    def __call__(self, unit: Array, faults: Faults) -> Evaluation:
        """Evaluate at the columns of a ``(d, n)`` array. Each new ``n`` compiles the integrand."""
        if isinstance(self.function, Programs):
            evaluate = jit(_evaluate, size=self.function.size(unit.shape[1]), around=self.function)
            evaluation: Evaluation = evaluate(self.function, self.box, unit, faults)
            return evaluation
        values = self.function(_points(self.box, unit), unit.shape[1]).integrand
        assert values is not None
        if len(values) != self.rows:
            raise ValueError("integrand must return the same shape at every point.")
        return _screen(self.box, unit, values, faults)

    def held_fixed(self) -> Self:
        """This integrand as a constant to differentiation, for adapting."""
        if not is_traced((self.function, self.box)):
            return self
        function, box = lax.stop_gradient((self.function, self.box))
        return dataclasses.replace(self, function=function, box=box)


def _as_tree(value: Any) -> Any:
    """A list of numbers is a vector, as it is for a real integrand."""
    is_list = type(value) in (list, tuple) and value and all(map(jnp.isscalar, value))
    return jnp.stack(value) if is_list else value


def _traced_parts(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    value = _as_tree(function(x, *args))
    return jax.tree.map(jnp.real, value), jax.tree.map(jnp.imag, value)


class _InParts(BlackBox):
    """The real and imaginary parts of a black box, which keeps its own pool."""

    def __init__(self, whole: BlackBox) -> None:
        super().__init__(whole.fn, whole.vectorized)
        self._whole = whole

    def outputs(self, rows: np.ndarray, layout: Layout, args: Any, name: str) -> np.ndarray:
        values = self._whole.outputs(rows, layout, args, name)
        return np.stack([values.real, values.imag], axis=1)


@compiled()
def _points(box: Box, unit: Any) -> Array:
    return box.from_cube(unit)[0]


def _evaluate(programs: Programs, box: Box, unit: Array, faults: Faults) -> Evaluation:
    points = box.from_cube(unit)[0]
    values = evaluate_twice(programs, points)[0].integrand
    assert values is not None
    return _screen(box, unit, refusing_jumps(values, programs.pair, points, "integrand"), faults)


@compiled()
def _screen(box: Box, unit: Array, values: Array, faults: Faults) -> Evaluation:
    points, slopes, at_face = box.from_cube(unit)
    values = values.astype(unit.dtype)
    # In two halves, since the Jacobian alone can overflow where the product does not.
    root = fold_rows(jnp.multiply, jnp.sqrt(slopes))
    scaled = jnp.where(values == 0, 0, lax.stop_gradient(values * root) * root)
    kinds = jnp.where(jnp.isnan(scaled).any(axis=0), 1, 2 * jnp.isinf(scaled).any(axis=0))
    kinds = kinds.astype(jnp.int32)
    root = jnp.where(jnp.isfinite(root), root, 0)
    values = jnp.where(kinds == 0, values, 0) * root * root
    return Evaluation(
        values, jnp.where(at_face & (kinds == 0), 3, kinds), faults.record(kinds, points)[0]
    )
