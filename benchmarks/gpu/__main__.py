"""Checks every method and solver on a GPU against the CPU, and times the studies on both.

Without a GPU, a CPU runs the code that a GPU would get, on a few small cases, and the manual is
left as it is. The exit status says whether every check passed.
"""

import datetime
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.gpu.calls import CALLS, gap
from benchmarks.gpu.studies import STUDIES
from benchmarks.speed.child import processor
from benchmarks.speed.page import with_block
from benchmarks.speed.tables import duration, number, table
from benchmarks.speed.timing import cores

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "performance.md"
RESUMED = "wais", "vegas", "sample", "probability", "integrate, auto"
# In standard errors. Float32's rounding can tip a choice, after which two runs are independent.
MOST_GAP, MOST_ERROR = {"float64": 0.01, "float32": 7}, 6


class Machine:
    """Starts a process for each job, since JAX chooses its device and precision once."""

    def __init__(self, folder):
        self.folder, self.has_gpu = Path(folder), True
        self.hardware = self.do("GPU", "float64", "hardware")
        self.has_gpu = self.hardware["platform"] == "gpu"

    def do(self, side, dtype, function, *arguments, cache=False, status=0):
        job = {"function": function, "arguments": arguments, "dtype": dtype}
        job["pretends"] = side == "GPU" and not self.has_gpu
        variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        variables |= {"JAX_PLATFORMS": "cpu"} if side == "CPU" else {}
        variables |= {"JAX_COMPILATION_CACHE_DIR": str(self.folder / "cache")} if cache else {}
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.gpu.jobs", json.dumps(job)],
            env=os.environ | variables,
            cwd=ROOT,
            capture_output=True,
            text=True,
        )
        if done.returncode != status:
            raise RuntimeError(f"{job} failed on the {side} in {dtype}:\n{done.stderr[-3000:]}")
        return None if status else json.loads(done.stdout.splitlines()[-1])

    def check(self, name, dtype):
        """The gap between the devices, and what went wrong."""
        path = None
        if name in RESUMED:
            path = str(self.folder / f"{name} {dtype}")
            self.do("GPU", dtype, "die", name, path, status=-signal.SIGKILL)
        gpu, cpu = self.do("GPU", dtype, "check", name, path), self.do("CPU", dtype, "check", name)
        faults = {
            "differs from the CPU": not gap(gpu, cpu) <= MOST_GAP[dtype],
            "has another verdict": dtype == "float64" and gpu["reliable"] != cpu["reliable"],
            "is wrong": not gap({"value": CALLS[name].truth}, gpu) <= MOST_ERROR,
            f"gives other bits when {'resumed' if path else 'repeated'}": not gpu["repeats"],
        }
        print(f"{name}, {dtype}: {gap(gpu, cpu):.1e} standard errors from the CPU", flush=True)
        return gap(gpu, cpu), [f"{name} {fault} in {dtype}." for fault in faults if faults[fault]]


def row(name, dtype, gpu, cpu):
    with_verdict = (cpu["seconds"] + cpu["verdict"]) / (gpu["seconds"] + gpu["verdict"])
    ratios = cpu["seconds"] / gpu["seconds"], with_verdict
    over_floor = gpu["seconds"] / gpu["evaluations"] / gpu["floor"]
    times = map(duration, (cpu["seconds"], gpu["seconds"]))
    return name, dtype, *times, *map(number, (*ratios, over_floor)), duration(gpu["compiling"])


def main(folder):
    machine = Machine(folder)
    names, studies, dtypes, share = [*CALLS][::-1], [*STUDIES], [*MOST_GAP], 1
    if not machine.has_gpu:
        print("There is no GPU, so the CPU does one check and a thousandth of one study.")
        names, studies, dtypes, share = ["wais"], studies[:1], dtypes[:1], 0.001

    # The studies compile beside the checks, and are then timed one at a time.
    with ThreadPoolExecutor(cores()) as pool:
        compiled = {
            (name, dtype): pool.submit(
                machine.do, "GPU", dtype, "time", [name], share, 0, cache=True
            )
            for name in studies[::-1]
            for dtype in dtypes
        }
        checks = {(n, d): pool.submit(machine.check, n, d) for n in names for d in dtypes}
    faults = [fault for check in checks.values() for fault in check.result()[1]]
    gaps = [np.max([checks[name, dtype].result()[0] for name in names]) for dtype in dtypes]
    rows = []
    for dtype in dtypes:
        gpu = machine.do("GPU", dtype, "time", studies, share, 3, True, cache=True)
        cpu = machine.do("CPU", dtype, "time", studies, share, 1)
        for name in studies:
            gpu[name]["compiling"] = compiled[name, dtype].result()[name]["first"]
            rows.append(row(name, dtype, gpu[name], cpu[name]))
            if abs(gpu[name]["reliable"] - cpu[name]["reliable"]) > 0.1:
                faults.append(f"{name} has other verdicts in {dtype}.")

    columns = (
        "work",
        "dtype",
        "CPU",
        "GPU",
        "ratio",
        "with verdicts",
        "times the floor",
        "first call",
    )
    largest = " and ".join(f"{g:.1g} in {dtype}" for g, dtype in zip(gaps, dtypes, strict=True))
    block = (
        f"{table(columns, rows)}\n\n`make gpu`, {datetime.date.today()}, on one "
        f"{machine.hardware['name']} beside {cores()} cores of {processor()}. Python "
        f"{platform.python_version()}, JAX {machine.hardware['jax']}. Over {len(names)} calls, the "
        f"largest gap between the devices, in standard errors, was {largest}. "
    ) + (" ".join(faults) or "Every check passed.")
    print(f"\n{block}")
    if machine.has_gpu:
        PAGE.write_text(with_block(PAGE.read_text(), "gpu", block))
    return bool(faults)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(temporary))
