"""The one place that decides how hard XLA compiles.

Compiling is most of a first call, so code gets no more optimisation than its work repays.
"""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from ais_jax._device import device
from ais_jax._pytree import is_tracing

F = TypeVar("F", bound=Callable[..., Any])
Places = int | tuple[int, ...]

# From these numbers of entries on, an array repays the next level of optimisation.
_LARGE, _LARGE_FOR_ONE_CALL = 1 << 19, 1 << 22
_QUICK: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK's sums over a few coordinates are slower than a plain loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The same key gives the same bits only if no sum is atomic, and no kernel is chosen by its timing.
# Triton's products need that timing, and cuBLAS's do not.
GPU_OPTIONS = {
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
}

# Data of a new shape make a new function.
_MOST_FUNCTIONS = 16

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SECONDS_BETWEEN_LOOKS = 2.0
_last_look = time.monotonic()


def compiled(*, static: Places = (), donate: Places = (), once: bool = False) -> Callable[[F], F]:
    """:func:`jit` as a decorator, which reads the size of the work from the arguments."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            # Code that runs in a loop cannot afford to look inside its pytrees at every call.
            size = _largest(jax.tree.leaves(args) if once else args)
            return jit(function, static=static, donate=donate, once=once, size=size)(*args)

        return cast(F, call)

    return decorate


def jit(
    function: Callable[..., Any],
    *,
    static: Places = (),
    donate: Places = (),
    once: bool = False,
    size: float = 0,
    around: Any = None,
) -> Any:
    """``jax.jit``, with the options that suit the device and the work.

    Args:
        function: What to compile.
        static: The places of the arguments that are not traced.
        donate: The places of those whose memory the result may take over.
        once: Whether a user's call runs it only once.
        size: The entries of the largest array that it works on.
        around: A user's traced functions that it calls. Code is kept only for the latest of those.
    """
    level = _optimisation_level(once, size)
    # JAX allows options only on the outermost call.
    options = () if is_tracing() else _options(level, device().is_cpu)
    cached = _lasting_jit if around is None else _jit_around(jax.tree.structure(around))
    return cached(function, options, static, donate)


def _optimisation_level(once: bool, size: float) -> int:
    """2 is XLA's default. 1 compiles in a third of the time, and is as fast on small arrays.

    0 compiles sooner still, and runs several times slower.
    """
    if once:
        return int(size > _LARGE_FOR_ONE_CALL)
    return 2 if size > _LARGE else 1


def _largest(values: Iterable[Any]) -> int:
    sizes = (getattr(it, "size", 0) for it in values)
    return max((size for size in sizes if type(size) is int), default=0)


@functools.cache
def _options(level: int, is_cpu: bool) -> tuple[tuple[str, Any], ...]:
    if not is_cpu or level == 2:
        return () if is_cpu else tuple(GPU_OPTIONS.items())
    quick = _QUICK | {"xla_backend_optimization_level": level}
    # The older emitters compile sooner, where XLA still has them. It drops an option now and then.
    choices = quick | {"xla_cpu_use_fusion_emitters": False}, quick
    return tuple(next(filter(_is_accepted, choices), {}).items())


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _jit(function: Callable[..., Any], options: Any, static: Places, donate: Places) -> Any:
    return jax.jit(
        function, static_argnums=static, donate_argnums=donate, compiler_options=dict(options)
    )


_lasting_jit = functools.cache(_jit)


@functools.lru_cache(maxsize=_MOST_FUNCTIONS)
def _jit_around(_structure: Any) -> Callable[..., Any]:
    @functools.cache
    def cached(function: Callable[..., Any], *options: Any) -> Any:
        # JAX keeps compiled code for as long as the function lives, so this one is a copy.
        return _jit(functools.wraps(function)(lambda *args: function(*args)), *options)

    return cached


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
        if _MAPS.read_bytes().count(b"\n") > 0.7 * int(_MOST_MAPS.read_bytes()):
            jax.clear_caches()
            warnings.warn(
                "JAX's caches were cleared, because this process is near Linux's limit on memory "
                "maps. Calls will compile again. To avoid that, raise vm.max_map_count.",
                stacklevel=2,
            )
