"""What the benchmarks share: precision, timing and Markdown tables."""

import os
import time

import jax

# JAX_ENABLE_X64=0 leaves JAX in float32, its default.
jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64") != "0")


def seconds(work, repeats=1):
    """The least wall time of a call, waiting for JAX to finish."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times)


def header(*names):
    """Start a table."""
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)


def row(*cells):
    """Add a row to the table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
