"""Compiling a call's later steps in the background, while Python traces the next.

XLA compiles without Python's lock, but a call learns which program it needs next only once the last
has run. So the call is first traced as if inside ``jit``, which runs nothing, and each program
that it meets is handed to a pool of threads. JAX keeps both the trace and the compiled code, and
the real call finds them there. If that call takes another route, it compiles what it lacks.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from ais_jax._compiling import Jitted, listening
from ais_jax._device import assume, assumed, device
from ais_jax._precision import has_x64

_FEWEST_CORES: float = 2


def rehearse(script: Callable[..., Any], *args: Any, around: Any) -> None:
    """Begin to compile what ``script(*args)`` calls, unless it has met such arguments before.

    ``around`` holds the user's traced functions among them.
    """
    if device().cores >= _FEWEST_CORES:
        with _unless_untraceable():
            Jitted(_rehearse, static=0, around=around).for_arguments(args).eval_shape(script, *args)


def _unless_untraceable() -> contextlib.suppress:
    """Not all that runs from Python can be traced, and a real fault is the real call's to raise."""
    return contextlib.suppress(Exception)


def _rehearse(script: Callable[..., Any], *args: Any) -> None:
    pool = ThreadPoolExecutor(device().cores, "ais_jax compiling")
    x64, hardware, description = has_x64(), jax.default_device.value, assumed()

    def compile_as_here(lowered: Any) -> None:
        # JAX looks up compiled code by these settings, which belong to a thread.
        with jax.enable_x64(x64), jax.default_device(hardware), assume(description):
            lowered.compile()

    def compile_soon(jitted: Any, args: tuple[Any, ...]) -> None:
        pool.submit(compile_as_here, jitted.trace(*args).lower())

    try:
        # JAX remembers only a trace that has ended, so one that fails must not be tried again.
        with listening(compile_soon), _unless_untraceable():
            script(*args)
    except KeyboardInterrupt:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    finally:
        pool.shutdown(wait=False)
