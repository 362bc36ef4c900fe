"""A user's function, traced into a pytree whose leaves are its data.

The function is traced afresh at every call, which is cheap. Compiled code is then reused exactly
when the trace is the same. So a new closure over new data compiles nothing, and a changed global
variable never gets the answer of the old one.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax import _data
from ais_jax._closures import Opaque, holds_users_code
from ais_jax._compiling import Jitted
from ais_jax._data import as_data
from ais_jax._device import device
from ais_jax._inputs import float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, Pytree, is_traced, keys_as_words, static
from ais_jax.functions import jaxprs
from ais_jax.functions.jaxprs import Trace, cost_of
from ais_jax.functions.widening import traced_wide
from ais_jax.proposals.base import draw, log_prob_columns
from ais_jax.proposals.noise import Noise


class NotRealError(TypeError):
    """A function returned complex numbers, or nothing."""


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
        def point() -> Any:
            return jax.ShapeDtypeStruct((layout.size,), jax.dtypes.canonicalize_dtype(dtype))

        def trace(function: Callable[..., Any], data: Partition) -> tuple[Any, Partition]:
            def flat(vector: Array, data: Partition) -> Array:
                value = as_tree(function(layout.unflatten(vector), *data.join()))
                leaves = jax.tree.leaves(value)
                if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                    raise NotRealError(f"{name} must return real numbers; got {value!r}.")
                self.output = Layout.of(value)
                return self.output.flatten(value)

            return jax.make_jaxpr(flat)(point(), data), data

        def with_integers(function: Callable[..., Any], data: Partition) -> tuple[Any, Partition]:
            if _data.AS_VERSION_1.get() and any(type(it) is int for it in data.others.content):
                with contextlib.suppress(Exception):
                    closed, more = trace(function, as_data(data.join(), integers=True))
                    if not jaxprs.multiplies_integers(closed.jaxpr):
                        return closed, more
            return trace(function, data)

        def checked() -> tuple[Any, list[Array]]:
            closed, data = _data.trace_with_data(with_integers, function, args, name)
            jaxprs.refuse_missing_entries(closed, name)
            reader = function, _data.widened(args)
            _data.refuse_changed_numbers(reader, lambda: jaxprs.constants(closed), name)
            return closed, jax.tree.leaves(data)

        with _data.full_precision():
            closed, data = traced_wide(checked, point(), (function, args))
            self.trace = jaxprs.Trace(closed)
        self.data = [*map(_data.on_device, closed.consts), *data]

    def __call__(self, point: Array) -> Array:
        value: Array = jax.core.eval_jaxpr(self.trace.jaxpr, [], point, *self.data)[0]
        return value

    def followed_by(self, step: Callable[..., Array], *more: Any) -> Self:
        """The program of ``step(result, *more)``, which is a vector."""

        def both(point: Array, data: list[Array], more: Any) -> Array:
            return step(self.replace(data=data)(point), *more)

        closed = jax.make_jaxpr(both)(self.trace.jaxpr.invars[0].aval, self.data, more)
        data, output = (
            [*closed.consts, *self.data, *jax.tree.leaves(more)],
            Layout.of(closed.out_avals[0]),
        )
        return self.replace(data=data, trace=jaxprs.Trace(closed), output=output)

    def at_columns(self, points: Array) -> Array:
        """The result at each column, as a column.

        A batch that would not fit is taken in parts, and one that could deadlock point by point.
        """
        count, batched = points.shape[1], _at_once.trace(self, points).jaxpr.jaxpr
        if device().is_cpu and jaxprs.factorises_batches(batched):
            each: Array = jax.lax.map(jax.checkpoint(lambda point: self(point)), points.T)
            return each.T
        parts = min(math.ceil(cost_of(batched).memory / device().evaluation_memory), count)
        if parts <= 1:
            whole: Array = _at_once(self, points)
            return whole
        padded = jnp.pad(points, ((0, 0), (0, -count % parts)), mode="edge")
        stacked = padded.reshape(len(points), parts, -1).swapaxes(0, 1)
        # A gradient then repeats each part, and does not keep the arrays of them all.
        values: Array = jax.lax.map(jax.checkpoint(lambda part: _at_once(self, part)), stacked)
        return values.swapaxes(0, 1).reshape(self.output.size, -1)[:, :count]


def as_tree(value: Any) -> Any:
    """A function's value, in which a list of numbers is a vector."""
    is_list = type(value) in (list, tuple) and value and all(map(jnp.isscalar, value))
    return jnp.stack(value) if is_list else value


_at_once = jax.jit(jax.vmap(Program.__call__, (None, 1), 1), inline=True)


def at_columns(program: Program, points: Array) -> Array:
    """:meth:`Program.at_columns`, compiled."""
    size = jaxprs.largest_array(program.trace) * points.shape[1]
    values: Array = Jitted(Program.at_columns, size=size, around=program)(program, points)
    return values


def forget_if_changed(proposal: Any) -> None:
    """Drop JAX's caches if a proposal of this form computed something else when last seen."""
    leaves, structure = jax.tree.flatten(proposal)
    if not holds_users_code(structure):
        return
    last = _last_seen(structure, tuple(map(jax.typeof, leaves)), jax.numpy.result_type(float))
    now = _operations(proposal)
    # A callback makes every trace differ, and is called afresh in any case.
    if last and last[0] != now and now == _operations(proposal):
        jax.clear_caches()
    last[:] = [now]


@functools.lru_cache(maxsize=256)
def _last_seen(*_form: Hashable) -> list[Hashable]:
    return []


def _operations(proposal: Any) -> Hashable:
    def use(key: jax.Array, proposal: Any) -> Any:
        points, log_density = draw(proposal, Noise(key, 2, float_dtype(proposal)))
        return points, log_density, log_prob_columns(proposal, points)

    closed = jax.make_jaxpr(use)(jax.eval_shape(jax.random.key, 0), proposal)
    consts = keys_as_words([it for it in closed.consts if not is_traced(it)])
    return Trace(closed), Opaque([np.array(it) for it in consts])
