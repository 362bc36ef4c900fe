"""Compiling no harder than a step deserves, and keeping a long-lived process able to compile."""

import contextlib
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_BETWEEN_LOOKS = 2.0
_last_look = time.monotonic()

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this call is inside a transformation, even if all its arguments are constants."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


def quick_jit(
    effort: Literal["light", "least"] = "light", static_argnums: int | tuple[int, ...] = ()
) -> Callable[[F], F]:
    """``jax.jit``, with CPU options that shorten compiling when the call is the outermost.

    ``"light"`` compiles a third faster and runs a little slower. ``"least"`` compiles four times
    as fast and runs several times slower, which suits a small step that is taken once.
    """

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def outermost() -> Any:
            options = _options(effort)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (nested if is_tracing() else outermost())(*args)

        return cast(F, call)

    return decorate


@functools.cache
def _options(effort: str) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    if effort == "least":
        return _options("light") | {"xla_backend_optimization_level": 0}
    older_emitters = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=older_emitters)()
    except jax.errors.JaxRuntimeError:
        # Newer versions of XLA have dropped them.
        return {}
    return older_emitters


def make_room_to_compile() -> None:
    """Drop JAX's caches if the process is near Linux's limit on memory maps.

    Every compiled loop holds a few maps, and a few dozen compiled runs can reach the limit, at
    which the process dies without a message.
    """
    global _last_look
    if time.monotonic() - _last_look < _SECONDS_BETWEEN_LOOKS or is_tracing():
        return
    _last_look = time.monotonic()
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * limit:
            jax.clear_caches()
