"""The one place that decides how hard XLA compiles.

Compiling is most of a first call, so code gets no more optimisation than its work repays.
"""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

from ais_jax._device import device
from ais_jax._precision import WIDENS, has_x64
from ais_jax._pytree import is_tracing

F = TypeVar("F", bound=Callable[..., Any])
Places = int | tuple[int, ...]

# From these numbers of entries on, an array repays the next level of optimisation.
_LARGE, _LARGE_FOR_ONE_CALL = 1 << 19, 1 << 17
_QUICK: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK's sums over a few coordinates are slower than a plain loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# XLA cuts a long sum into a tree of up to four loops, to limit its rounding. As one loop it takes
# a third of the time, both to compile and to run. Only a long float32 array needs the tree.
_WHOLE_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_LONG = 1024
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

Listener = Callable[[Any, tuple[Any, ...]], None]
_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def compiled(*, static: Places = (), donate: Places = (), once: bool = False) -> Callable[[F], F]:
    """:class:`Jitted` as a decorator, which reads the size of the work from the arguments."""

    def decorate(function: F) -> F:
        jitted = Jitted(function, static=static, donate=donate, once=once, size=None)
        return cast(F, functools.wraps(function)(lambda *args: jitted(*args)))

    return decorate


@dataclasses.dataclass
class Jitted:
    """``jax.jit``, with the options that suit the device and the work.

    Attributes:
        function: What to compile.
        static: The places of the arguments that are not traced.
        donate: The places of those whose memory the result may take over.
        once: Whether a user's call runs it only once.
        size: The entries of the largest array that it works on, or ``None`` for an argument's.
        around: A user's traced functions that it calls. Code is kept only for the latest of those.
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    static: Places = ()
    donate: Places = ()
    once: bool = False
    size: float | None = 0
    around: dataclasses.InitVar[Any] = None

    def __post_init__(self, around: Any) -> None:
        self._jit = _lasting_jit if around is None else _jit_around(jax.tree.structure(around))

    def __call__(self, *args: Any) -> Any:
        if not is_tracing():
            return self.for_arguments(args)(*args)
        # JAX allows options only on the outermost call.
        inner = self._jit(self.function, (), self.static, self.donate)
        if (listener := _LISTENER.get()) is None:
            return inner(*args)
        with listening(None):
            listener(self.for_arguments(args), args)
            return inner(*args)

    def for_arguments(self, args: tuple[Any, ...]) -> Any:
        """JAX's own function, for a call from Python with arguments like these."""
        if (size := self.size) is None:
            # Code that runs in a loop cannot afford to look inside its pytrees at every call.
            size = _largest(jax.tree.leaves(args) if self.once else args)
        level, description = _optimisation_level(self.once, size), device()
        whole_sums = description.is_tuned_cpu and (WIDENS.get() or _sums_in_float64(args))
        options = _options(level, description.is_cpu, whole_sums)
        return self._jit(self.function, options, self.static, self.donate)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Meanwhile the listener gets each outermost :class:`Jitted` call that is traced."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def is_rehearsal() -> bool:
    """Whether this code is traced only to find out which programs a call from Python will need."""
    return _LISTENER.get() is not None


def _optimisation_level(once: bool, size: float) -> int:
    """2 is XLA's default. 1 compiles in a third of the time, and is as fast on small arrays.

    0 compiles a third sooner still, and runs up to fifty times slower.
    """
    if once:
        return int(size > _LARGE_FOR_ONE_CALL)
    return 2 if size > _LARGE else 1


def _sums_in_float64(args: tuple[Any, ...]) -> bool:
    singles = (it for it in jax.tree.leaves(args) if getattr(it, "dtype", None) == np.float32)
    return has_x64() and _largest(singles) <= _LONG


def _largest(values: Iterable[Any]) -> int:
    return max([size for it in values if type(size := getattr(it, "size", 0)) is int], default=0)


@functools.cache
def _options(level: int, is_cpu: bool, whole_sums: bool) -> tuple[tuple[str, Any], ...]:
    if not is_cpu:
        return tuple(GPU_OPTIONS.items())
    sums = _WHOLE_SUMS if whole_sums else {}
    if level == 2:
        return tuple(sums.items())
    quick = _QUICK | sums | {"xla_backend_optimization_level": level}
    # The older emitters compile sooner, where XLA still has them. It drops an option now and then.
    choices = quick | {"xla_cpu_use_fusion_emitters": False}, quick
    return tuple(next(filter(_is_accepted, choices), {}).items())


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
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
