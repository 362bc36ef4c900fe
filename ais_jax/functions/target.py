"""The user's functions and their data."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_args, as_function
from ais_jax._layout import Layout
from ais_jax._opaque import is_library
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.jaxprs import largest_array
from ais_jax.functions.program import Program, at_columns
from ais_jax.proposals.base import dimension, draw_dtype


class Target(Pytree):
    """What is to be sampled or integrated. Each function is called as ``fn(x, *args)`` on a point.

    Args:
        log_density: The log of a density that need not be normalised. Without it the density is
            1, and adaptation aims at the integrand's absolute value.
        integrand: Returns a number, an array or a pytree.
        args: Data. New values of the same shape never recompile.
    """

    log_density: Callable[..., Any] | None = static()
    integrand: Callable[..., Any] | None = static()
    args: tuple[Any, ...]

    def __init__(
        self,
        log_density: Callable[..., Any] | None = None,
        integrand: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
    ) -> None:
        if log_density is None and integrand is None:
            raise ValueError("A Target needs a log_density, an integrand or both.")
        for name, function in (("log_density", log_density), ("integrand", integrand)):
            if function is not None:
                as_function(function, name)
        self.log_density, self.integrand, self.args = log_density, integrand, as_args(args)


def args_for(f: Callable[..., Any], args: tuple[Any, ...], name: str) -> tuple[Any, ...]:
    """What a further function gets of a target's ``args``: all if it asks for them, or none."""
    f = inner = f.fn if isinstance(f, BlackBox) else f
    try:
        parameters = inspect.signature(f).parameters.values() if args else []
    except (TypeError, ValueError):  # A built-in function may have no signature.
        return ()
    further = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    if any(p.default is p.empty for p in further):
        return args
    while isinstance(inner, functools.partial):
        inner = inner.func
    # The options of a function such as jnp.sum are not meant for data.
    if is_library(getattr(inner, "__module__", None) or type(inner).__module__):
        return ()
    if further:
        raise TypeError(
            f"{name} has a default for {further[0].name!r}, so it is unclear whether it wants "
            "args. Remove the default to get them, or make the parameter keyword-only, as in "
            f"`lambda x, *, {further[0].name}=...`."
        )
    return args if any(p.kind is p.VAR_POSITIONAL for p in parameters) else ()


def as_target(target: Any) -> Target:
    """A bare function is a log-density."""
    if isinstance(target, Target):
        return target
    if not callable(target):
        raise TypeError(f"target must be a Target or a log-density; got {type(target).__name__}.")
    return Target(target)


class Values(NamedTuple):
    """The target at a batch: a log-density of shape ``(n,)``, and integrand values as columns."""

    log_density: Array
    integrand: Array | None


class Programs(Pytree):
    """A target that JAX has traced."""

    log_density: Program | None
    integrand: Program | None

    def __init__(self, target: Target, layout: Layout, dtype: Any) -> None:
        self.log_density, self.integrand = (
            None if function is None else Program(function, target.args, layout, dtype, name)
            for name, function in _functions(target)
        )
        if self.log_density is not None:
            check_log_density(self.log_density.output)

    @property
    def output(self) -> Layout | None:
        """The layout of the integrand's value."""
        return None if self.integrand is None else self.integrand.output

    @property
    def pair(self) -> tuple[Program | None, Program | None]:
        """The log-density and the integrand."""
        return self.log_density, self.integrand

    def by_name(self) -> dict[str, Program | None]:
        """The two functions."""
        return {"log_density": self.log_density, "integrand": self.integrand}

    def size(self, width: int) -> int:
        """The largest array for batches of this width."""
        programs = filter(None, self.by_name().values())
        largest = max((largest_array(program.trace) for program in programs), default=0)
        return largest * width

    def __call__(self, points: Array) -> Values:
        if self.log_density is None:
            log_density = jnp.zeros(points.shape[1])
        else:
            log_density = self.log_density.at_columns(points)[0]
        integrand = None if self.integrand is None else self.integrand.at_columns(points)
        return Values(_as_float(log_density), None if integrand is None else _as_float(integrand))


def trace_target(target: Target, proposal: Any) -> Programs:
    """Trace the target on one of this proposal's draws."""
    dim, dtype = dimension(proposal), draw_dtype(proposal)
    try:
        return Programs(target, Layout.vector(dim), dtype)
    except (TypeError, ValueError, IndexError) as error:
        if not re.search("broadcast|contracting|to unpack|out of bounds|reshape", str(error)):
            raise
        raise ValueError(
            f"The target fails on a point of the proposal's dimension, {dim}. Do the dimensions "
            f"of target and proposal agree? It raised: {error}"
        ) from error


def _as_float(values: Array) -> Array:
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def _functions(target: Target) -> list[tuple[str, Callable[..., Any] | None]]:
    return [("log_density", target.log_density), ("integrand", target.integrand)]


def check_log_density(output: Layout, name: str = "log_density") -> None:
    """A log-density is one number, though it may come in shape ``(1,)``."""
    if output.size != 1:
        shape = output.shapes[0] if len(output.shapes) == 1 else output.shapes
        raise ValueError(
            f"{name} must return one number for one point; got shape {shape}. "
            "Is a sum over the coordinates missing?"
        )


def has_black_box(target: Target) -> bool:
    """Whether the target has to be evaluated from Python."""
    return any(isinstance(function, BlackBox) for _, function in _functions(target))


@dataclasses.dataclass
class HostTarget:
    """A target with a black box, evaluated from Python on the live columns of a batch."""

    target: Target
    layout: Layout
    output: Layout | None = None

    def refuse_tracers(self, points: Array) -> None:
        """Raise inside a transformation."""
        if is_traced((points, self.target.args)):
            raise TypeError(
                "A BlackBox runs in Python, so it cannot be used inside jit, vmap or grad."
            )

    def __call__(self, points: Array, count: int) -> Values:
        self.refuse_tracers(points)
        log_density, integrand = (
            None if function is None else self._evaluate(function, name, points, count)
            for name, function in _functions(self.target)
        )
        log_density = np.zeros((1, points.shape[1])) if log_density is None else log_density
        return Values(jnp.asarray(log_density[0]), jax.tree.map(jnp.asarray, integrand))

    def _evaluate(self, function: Callable[..., Any], name: str, points: Array, count: int) -> Any:
        if isinstance(function, BlackBox):
            rows = np.asarray(points).T[:count]
            values = function.evaluate(rows, self.layout, self.target.args, name)
            output = Layout.of(values[0])
            columns: Any = values.reshape(count, -1).T.astype(float)
            columns = np.pad(columns, ((0, 0), (0, points.shape[1] - count)))
        else:
            program = Program(function, self.target.args, self.layout, points.dtype, name)
            output, columns = program.output, at_columns(program, points)
        if name == "log_density":
            check_log_density(output)
        else:
            self.output = output
        return columns
