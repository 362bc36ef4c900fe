"""Compiling no harder than a step deserves, and keeping a long-lived process able to compile."""

import contextlib
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import jax

from ais_jax._device import device
from ais_jax._pytree import is_tracing as is_tracing
from ais_jax.kernels.merging import merged

F = TypeVar("F", bound=Callable[..., Any])
Effort = Literal["full", "light", "least"]

_LIGHT: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK's sums over a few coordinates are slower than a plain loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# The same key gives the same bits only if no sum is atomic, and no kernel is chosen by its timing.
# Triton's products need that timing, and cuBLAS's do not.
GPU_OPTIONS = {
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
}

# Data of a new shape make a new function.
_MOST_FUNCTIONS = 16

_SECONDS_BETWEEN_LOOKS = 2.0
_last_look = time.monotonic()


def jit_with(
    function: Callable[..., Any],
    effort: Effort,
    static_argnums: Any = (),
    donate_argnums: Any = (),
    *,
    around: Any = None,
) -> Any:
    """``jax.jit``, with options for the device. JAX allows them only at the top level.

    ``"full"`` is XLA's default. ``"light"`` compiles in a third of the time, and runs faster
    unless its arrays are large. ``"least"`` compiles faster still and runs several times slower,
    which suits a step taken once. On a GPU every effort is the same.

    Code that is compiled ``around`` a user's traced function is kept only for the latest of those.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    jit = _lasting_jit if around is None else _jit_around(jax.tree.structure(around))
    return jit(function, None if is_tracing() else effort, device().is_cpu, static, donate_argnums)


@functools.lru_cache(maxsize=_MOST_FUNCTIONS)
def _jit_around(_structure: Any) -> Callable[..., Any]:
    @functools.cache
    def jit(function: Callable[..., Any], *options: Any) -> Any:
        # JAX keeps compiled code for as long as the function lives, so this one is a copy.
        return _jit(functools.wraps(function)(lambda *args: function(*args)), *options)

    return jit


def _jit(
    function: Callable[..., Any], effort: Effort | None, is_cpu: bool, static: Any, donated: Any
) -> Any:
    options = {} if effort is None else _options(effort) if is_cpu else GPU_OPTIONS
    if _OLDER_EMITTERS.keys() <= options.keys():
        function = _in_few_kernels(function, static)
    return jax.jit(
        function, static_argnums=static, donate_argnums=donated, compiler_options=options
    )


_lasting_jit = functools.cache(_jit)


def _in_few_kernels(function: Callable[..., Any], static: tuple[int, ...]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if jax.debug_key_reuse.value:  # It would take a barrier for a use of the key.
            return function(*args)

        def of_arrays(*arrays: Any) -> Any:
            return function(*(args[k] if k in static else it for k, it in enumerate(arrays)))

        return merged(of_arrays, *(None if k in static else it for k, it in enumerate(args)))

    return call


def quick_jit(effort: Effort = "light", static_argnums: Any = ()) -> Callable[[F], F]:
    """:func:`jit_with` as a decorator."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return jit_with(function, effort, static_argnums)(*args)

        return cast(F, call)

    return decorate


@functools.cache
def _options(effort: Effort) -> dict[str, Any]:
    if effort == "full":
        return {}
    if effort == "least":
        return _options("light") | {"xla_backend_optimization_level": 0}
    # The older emitters are for merged kernels, which cannot hold what devices say to each other.
    choices = [_LIGHT | _OLDER_EMITTERS] * (jax.device_count() == 1) + [_LIGHT]
    # XLA drops an option now and then.
    return next(filter(_is_accepted, choices), {})


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
