"""Checks every method and solver on a GPU against the CPU, and times the studies on both.

Without a GPU, a CPU runs the code that a GPU would get, on a few small cases, and the manual is
left as it is. The exit status says whether every check passed.
"""

import datetime
import itertools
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
DTYPES = "float64", "float32"
# In standard errors: the gap between the devices in float64, and the error of any answer.
MOST_GAP, MOST_ERROR = 0.01, 6
# The CPU makes this share of a study's runs, which divides evenly among 16 cores.
CPU_SHARE = 0.32


class Machine:
    """Starts a process for each job, since JAX chooses its device and precision once."""

    def __init__(self, folder):
        self.folder, self.has_gpu = Path(folder), True
        self.hardware = self.do("GPU", "float64", "hardware")
        self.has_gpu = self.hardware["platform"] == "gpu"

    def start(self, side, dtype, function, *arguments):
        job = {"function": function, "arguments": arguments, "dtype": dtype}
        job["pretends"] = side == "GPU" and not self.has_gpu
        variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        variables |= {"JAX_PLATFORMS": "cpu"} if side == "CPU" else {}
        return subprocess.Popen(
            [sys.executable, "-m", "benchmarks.gpu.jobs", json.dumps(job)],
            env=os.environ | variables,
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def do(self, *job):
        return answer(self.start(*job))

    def check(self, name, dtype):
        """The gap between the devices, and what went wrong."""
        path = str(self.folder / f"{name} {dtype}") if name in RESUMED else None
        try:
            if path:
                answer(self.start("GPU", dtype, "die", name, path), -signal.SIGKILL)
            gpu = self.do("GPU", dtype, "check", name, path)
            # Float32's rounding can tip a choice, after which two runs are as good as independent.
            cpu = self.do("CPU", dtype, "figures", name) if dtype == "float64" else gpu
        except subprocess.CalledProcessError:
            return 0, [f"`{name}` fails in {dtype}."]
        faults = {
            "differs from the CPU": not gap(gpu, cpu) <= MOST_GAP,
            "has another verdict than on the CPU": gpu["reliable"] != cpu["reliable"],
            "is wrong": not gap({"value": CALLS[name].truth}, gpu) <= MOST_ERROR,
            f"gives other bits when {'resumed' if path else 'repeated'}": not gpu["repeats"],
        }
        found = [f"`{name}` {fault} in {dtype}." for fault in faults if faults[fault]]
        print(f"{name}, {dtype}: gap {gap(gpu, cpu):.0e}.", *found, flush=True)
        return gap(gpu, cpu), found


def answer(process, status=0):
    printed = process.communicate("go\n")[0]
    if process.returncode != status:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return None if status else json.loads(printed.splitlines()[-1])


def row(name, dtype, gpu, cpu, floor):
    scale = gpu["evaluations"] / cpu["evaluations"]
    times = scale * cpu["seconds"], gpu["seconds"]
    judged = scale * (cpu["seconds"] + cpu["verdicts"]) / (gpu["seconds"] + gpu["verdicts"])
    ratios = times[0] / times[1], judged, gpu["seconds"] / gpu["evaluations"] / floor
    return name, dtype, *map(duration, times), *map(number, ratios), duration(gpu["first"])


def main(folder):
    machine = Machine(folder)
    names, studies, dtypes, share = [*CALLS][::-1], [*STUDIES], DTYPES, 1
    if not machine.has_gpu:
        print("There is no GPU, so the CPU does one check and a thousandth of one study.")
        names, studies, dtypes, share = ["wais"], studies[:1], dtypes[:1], 0.001

    # The studies compile beside the checks, and are then timed one at a time.
    timers = {
        (side, dtype): machine.start(side, dtype, "time", studies, part * share, repeats)
        for side, part, repeats in (("GPU", 1, 3), ("CPU", CPU_SHARE, 1))
        for dtype in dtypes
    }
    with ThreadPoolExecutor(cores()) as pool:
        checks = list(pool.map(lambda it: machine.check(*it), itertools.product(names, dtypes)))
    for timer in timers.values():
        timer.stdout.readline()
    times = {which: answer(timer) for which, timer in timers.items()}
    rows, faults = [], [fault for _, found in checks for fault in found]
    for dtype in dtypes:
        floors = machine.do("GPU", dtype, "floors", studies, share)
        for name in studies:
            gpu, cpu = times["GPU", dtype][name], times["CPU", dtype][name]
            rows.append(row(name, dtype, gpu, cpu, floors[name]))
            print(f"{name}, {dtype}: {gpu['reliable']:.1%} reliable, CPU {cpu['reliable']:.1%}.")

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
    block = (
        f"{table(columns, rows)}\n\n`make gpu`, {datetime.date.today()}, on one "
        f"{machine.hardware['name']} beside {cores()} cores of {processor()}. Python "
        f"{platform.python_version()}, JAX {machine.hardware['jax']}. Over {len(names)} calls, the "
        f"devices differed by at most {np.max([gap for gap, _ in checks]):.0e} standard errors. "
    ) + (" ".join(faults) or "Every check passed.")
    print(f"\n{block}")
    if machine.has_gpu:
        PAGE.write_text(with_block(PAGE.read_text(), "gpu", block))
    return bool(faults)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(temporary))
