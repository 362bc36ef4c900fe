"""The user's functions and their data."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ais_jax._closures import is_library
from ais_jax._inputs import as_args, as_function
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static
from ais_jax.functions.black_box import BlackBox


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
    """The user's functions at ``n`` draws. ``integrand`` has a column for each."""

    log_density: Array
    integrand: Array | None = None
    scores: Array | None = None


def require_one_number(output: Layout, name: str) -> None:
    """A log-density or a score is one number, though it may come in shape ``(1,)``."""
    if output.size != 1:
        shape = output.shapes[0] if len(output.shapes) == 1 else output.shapes
        hint = ' For several limit states, pass system="series".' * (name == "score")
        raise ValueError(
            f"{name} must return one number for one point; got shape {shape}. "
            f"Is a sum over the coordinates missing?{hint}"
        )
