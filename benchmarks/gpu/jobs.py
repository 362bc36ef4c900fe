"""What one process does. `python -m benchmarks.gpu.jobs JOB` prints its answer as JSON."""

import contextlib
import json
import os
import signal
import sys
from unittest import mock

import jax
import numpy as np

from ais_jax._device import Device, assume
from ais_jax.runtime.checkpoint import Checkpoint
from benchmarks.gpu import calls, studies


def hardware():
    first = jax.devices()[0]
    return {"platform": first.platform, "name": first.device_kind, "jax": jax.__version__}


def figures(name):
    return calls.figures(name)


def check(name, checkpoint=None):
    """A call's figures, and whether a second call gives the same bits."""
    found = calls.figures(name, **({"checkpoint": checkpoint} if checkpoint else {}))
    again = calls.figures(name)
    return found | {"repeats": all(np.array_equal(found[k], again[k]) for k in found)}


def die(name, checkpoint):
    """Begin a call, and be killed as soon as some of its work is in the checkpoint."""
    after_step = Checkpoint.after_step

    def save_and_die(self, *arguments):
        after_step(self, *arguments)
        self._save()
        os.kill(os.getpid(), signal.SIGKILL)

    with mock.patch.object(Checkpoint, "after_step", save_and_die):
        calls.figures(name, checkpoint=checkpoint)


def time(names, share, repeats):
    """Compile the studies, say so, and time them once a line says that the machine is quiet."""
    firsts = {name: studies.measure(name, share, 0)["seconds"] for name in names}
    print("ready", flush=True)
    sys.stdin.readline()
    found = {}
    for name in names:
        trials = [studies.measure(name, share, seed + 1) for seed in range(repeats)]
        found[name] = {k: np.median([trial[k] for trial in trials]) for k in trials[0]}
        found[name]["first"] = firsts[name]
    return found


def floors(names, share):
    return {name: studies.floor(name, share) for name in names}


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    jax.config.update("jax_enable_x64", job["dtype"] == "float64")
    with assume(Device.gpu(2**31)) if job["pretends"] else contextlib.nullcontext():
        answer = globals()[job["function"]](*job["arguments"])
    print(json.dumps(answer, default=lambda array: array.tolist()))
