"""Keeping a long-lived process able to compile."""

import contextlib
import time
from pathlib import Path

import jax
import jax.numpy as jnp

from ais_jax._pytree import is_traced

_SECONDS_BETWEEN_LOOKS = 2.0
_last_look = time.monotonic()


def is_tracing() -> bool:
    """Whether this call is inside a user's ``jit``, even if all its arguments are constants."""
    return is_traced(jax.lax.convert_element_type(0, jnp.int32))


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
