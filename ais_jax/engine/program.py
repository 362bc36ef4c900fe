"""A user's function, traced into a pytree whose leaves are its data.

The function is traced afresh at every call, which is cheap. Compiled code is then reused exactly
when the trace is the same. So a new closure over new data compiles nothing, and a changed global
variable never gets the answer of the old one.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._device import device
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, Pytree, is_traced, static
from ais_jax.engine import jaxprs
from ais_jax.engine.compiling import quick_jit
from ais_jax.engine.cost import cost_of

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Program(Pytree):
    """``function(point, *args)`` for one flat point, with a flat result.

    Attributes:
        data: The arrays in ``args``, and those that the function closes over.
        output: The layout of what the function returns.
    """

    data: list[Array]
    trace: jaxprs.Trace = static()
    output: Layout = static()

    def __init__(
        self, function: Callable[..., Any], args: Any, layout: Layout, dtype: Any, name: str
    ) -> None:
        point = jax.ShapeDtypeStruct((layout.size,), dtype)
        has_integers = any(isinstance(leaf, int) for leaf in jax.tree.leaves(args))
        # A Python integer is traced if it can be. It may also be a size, a switch or an exponent.
        if has_integers:
            with contextlib.suppress(TypeError, IndexError, ValueError, OverflowError):
                self._record(function, as_data(args, integers=True), layout, point, name)
                if not jaxprs.multiplies_integers(self.trace.jaxpr):
                    return
        try:
            self._record(function, as_data(args, integers=False), layout, point, name)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace {name}: it uses NumPy, SciPy, math or a Python `if` on the "
                f"point. Write it with jax.numpy, or wrap it as ais_jax.BlackBox({name})."
            ) from error

    def _record(
        self, function: Callable[..., Any], args: Partition, layout: Layout, point: Any, name: str
    ) -> None:
        def flat(vector: Array, args: Partition) -> Array:
            value = function(layout.unflatten(vector), *args.join())
            if type(value) in (list, tuple) and value and all(map(jnp.isscalar, value)):
                value = jnp.stack(value)
            leaves = jax.tree.leaves(value)
            if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError(f"{name} must return real numbers; got {value!r}.")
            self.output = Layout.of(value)
            return self.output.flatten(value)

        closed = jax.make_jaxpr(flat)(point, args)
        jaxprs.refuse_missing_entries(closed.jaxpr, name)
        self.trace = jaxprs.Trace(closed.jaxpr, function)
        self.data = [*map(_on_device, closed.consts), *jax.tree.leaves(args)]

    def __call__(self, point: Array) -> Array:
        num_consts = len(self.trace.jaxpr.constvars)
        consts, arrays = self.data[:num_consts], self.data[num_consts:]
        value: Array = jax.core.eval_jaxpr(self.trace.jaxpr, consts, point, *arrays)[0]
        return value

    def at_columns(self, points: Array) -> Array:
        """The result at each column, as a column. A batch that would not fit is taken in parts."""
        count = points.shape[1]
        memory = cost_of(_at_once.trace(self, points).jaxpr.jaxpr).memory
        parts = min(math.ceil(memory / device().evaluation_memory), count)
        if parts <= 1:
            whole: Array = _at_once(self, points)
            return whole
        padded = jnp.pad(points, ((0, 0), (0, -count % parts)), mode="edge")
        stacked = padded.reshape(len(points), parts, -1).swapaxes(0, 1)
        # A gradient then repeats each part, and does not keep the arrays of them all.
        values: Array = jax.lax.map(jax.checkpoint(lambda part: _at_once(self, part)), stacked)
        return values.swapaxes(0, 1).reshape(self.output.size, -1)[:, :count]


_at_once = jax.jit(jax.vmap(Program.__call__, (None, 1), 1), inline=True)
at_columns = quick_jit("full")(Program.at_columns)


def as_data(args: Any, *, integers: bool) -> Partition:
    """Make the numbers in ``args`` strongly typed arrays, so that new values never recompile."""
    numbers = (float, np.number, np.bool_) + ((int,) if integers else ())

    def convert(leaf: Any) -> Any:
        is_weak = isinstance(leaf, Array) and getattr(leaf, "weak_type", False)
        if is_weak and is_traced(leaf):
            return jax.lax.convert_element_type(leaf, leaf.dtype)
        is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        if is_weak or is_numeric or isinstance(leaf, numbers):
            return _on_device(np.array(leaf))
        return leaf

    return Partition(jax.tree.map(convert, args))


def _on_device(array: Any) -> Any:
    """Copy once, rather than at every step, and in the precision that is now enabled."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))
