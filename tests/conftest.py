from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled program holds memory maps, and Linux ends a process at 65,530 of them."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()


@pytest.fixture
def float32():
    """Run a test with JAX's default precision."""
    with jax.enable_x64(False):
        yield
