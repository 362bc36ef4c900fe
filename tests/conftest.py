import gc
import math
import os
from pathlib import Path

import jax
import pytest

from ais_jax.runtime import rehearsal

jax.config.update("jax_enable_x64", True)

MAPS = Path("/proc/self/maps")
QUICK_COMPILING = (
    "cpu_use_fusion_emitters=false",
    "backend_optimization_level=1",
    "cpu_parallel_codegen_split_count=1",
)


def pytest_configure(config):
    """The tests are nearly all compiling, so workers and their children share a cache.

    XLA's older emitters and its lighter optimisation cut the rest by nearly half. The library asks
    for them itself in most programs, and the core tests on the newest JAX have XLA's defaults.
    """
    # Tracing makes many objects that last, and Python would go through them again and again.
    gc.set_threshold(50_000, 20, 20)
    # The workers leave no core on which to compile ahead. The fixture `rehearsing` undoes this.
    rehearsal._FEWEST_CORES = math.inf
    if hasattr(config, "cache"):
        sharing = {
            "jax_compilation_cache_dir": str(config.cache.mkdir("jax")),
            "jax_persistent_cache_min_compile_time_secs": 0.05,
        }
        for name, value in sharing.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{it}" for it in QUICK_COMPILING))


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled program holds memory maps, and Linux ends a process at 65,530 of them."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 36_000:
        jax.clear_caches()


@pytest.fixture
def rehearsing(monkeypatch):
    """Let a first call compile its later steps in the background, as a user's does."""
    monkeypatch.setattr(rehearsal, "_FEWEST_CORES", 1)


@pytest.fixture
def float32():
    """Run a test with JAX's default precision."""
    with jax.enable_x64(False):
        yield
