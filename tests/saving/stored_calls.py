"""The calls whose checkpoints are committed.

``python -m tests.saving.stored_calls`` writes those that the current version's directory lacks. A
checkpoint knows a function by its operations or its code, so the functions here never change.
"""

import contextlib
import errno
import json
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.runtime import checkpoint, chunks, loop
from ais_jax.saving import archive

SHEAR = np.array([[1.0, 0.5], [0.0, 1.0]])
ARGS = (np.ones(2), 1.0, 2)
SCHEDULE = [200] * 4
LONG_STAGES = [6000] * 3
BUDGETS = {"sample": 2500, "probability": 2000, "integrate": 2000}


def sheared(x, centre, scale, power):
    return -jnp.sum((SHEAR @ (x - centre) / scale) ** power)


def bell(x, centre):
    return -((x[0] - centre) ** 2)


def first(x, shift):
    return x[0] + shift


def growth(x, rate):
    return 2 ** (rate * x[0])


class Simulator:
    """Counts its calls, and raises after ``limit`` of them. Neither is part of the problem."""

    def __init__(self, function, limit=None):
        self.function, self._cache = function, types.SimpleNamespace(calls=0, limit=limit)

    def __call__(self, x, *args):
        if self.calls == self._cache.limit:
            raise ConnectionError
        self._cache.calls += 1
        return self.function(x, *args)

    @property
    def calls(self):
        return self._cache.calls


def numpy_sheared(x, centre, scale, power):
    return -np.sum((SHEAR @ (x - centre) / scale) ** power)


def solve_sample(key, target, budget, **options):
    return aj.sample(key, target, np.zeros(1), budget, args=(1.0,), **options)


def solve_probability(key, target, budget, **options):
    return aj.probability(key, target, aj.Gaussian([0.0], 1.0), 5, budget, args=(1,), **options)


def solve_integrate(key, target, budget, **options):
    return aj.integrate(key, target, [(0, 1)], budget, args=(1.0,), **options)


def _method():
    return aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))


def _run(key, function, path):
    return aj.run(key, aj.Target(function, args=ARGS), _method(), LONG_STAGES, False, path)


def _replicate(key, function, path):
    return aj.replicate(
        key, aj.Target(function, args=ARGS), _method(), SCHEDULE, 3, checkpoint=path
    )


def _study(key, function, path):
    targets = {"near": aj.Target(function, args=ARGS)}
    targets["far"] = aj.Target(function, args=(2 * ARGS[0], *ARGS[1:]))
    options = {"truth": {"log_z": np.log(np.pi)}, "num_points": 1, "checkpoint": path}
    return aj.study(key, targets, _method(), SCHEDULE, 3, **options)


def _study_of_solver(key, function, path):
    truth = {"estimate": 1 / np.log(2)}
    budget = BUDGETS["integrate"]
    return aj.study(key, function, solve_integrate, budget, 3, truth=truth, checkpoint=path)


class Case(NamedTuple):
    """``call(key, function, path)``, and the right value of one of its estimates.

    Attributes:
        useful: A bound on the standard error.
        cost: The most evaluations of the whole call.
        stop: Where it was interrupted: after this many calls of a black box, or else this many
            saves. ``None`` if it finished.
    """

    call: Callable
    function: Callable
    quantity: str
    truth: float
    useful: float
    cost: int
    stop: int | None = None
    is_black_box: bool = False
    x64: bool = True

    def __call__(self, path, limit=None):
        """The result, and how often a black box was called."""
        simulator = Simulator(self.function, limit)
        function = aj.BlackBox(simulator) if self.is_black_box else self.function
        with jax.enable_x64(self.x64):
            return self.call(jax.random.key(0), function, path), simulator.calls


def processor():
    """What decides how compiled code rounds, as far as Linux tells."""
    text = info.read_text() if (info := Path("/proc/cpuinfo")).exists() else ""
    return " ".join(sorted({*re.findall(r"(?:cpu family|model)\s*: \d+|avx\w*", text)})) + "\n"


def _cases():
    def variants(name, case, saves, calls, box=None):
        boxed = case._replace(is_black_box=True, function=box or case.function)
        yield f"{name}-traced-finished", case
        yield f"{name}-traced-interrupted", case._replace(stop=saves)
        yield f"{name}-black_box-finished", boxed
        yield f"{name}-black_box-interrupted", boxed._replace(stop=calls)

    def solver(name, solve, function, *answer, saves):
        budget = BUDGETS[name]
        case = Case(
            lambda key, f, path: solve(key, f, budget, checkpoint=path), function, *answer, budget
        )
        yield from variants(name, case, saves, 1300)
        # The others stop in the final sets, and this one while it learns.
        yield f"{name}-float32-interrupted", case._replace(stop=saves // 2, x64=False)
        yield (
            f"replicate-{name}-interrupted",
            case._replace(
                call=lambda key, f, path: aj.replicate(key, f, solve, budget, 3, checkpoint=path),
                cost=3 * budget,
                stop=3,
            ),
        )

    tail, area = stats.norm.sf(4), 1 / np.log(2)
    yield from solver("sample", solve_sample, bell, "log_z", np.log(np.pi) / 2, 0.01, saves=26)
    yield from solver(
        "probability", solve_probability, first, "estimate", tail, tail / 10, saves=42
    )
    yield from solver("integrate", solve_integrate, growth, "estimate", area, 1e-3, saves=26)

    engine = sheared, "log_z", np.log(np.pi)
    yield "run-long_stages-interrupted", Case(_run, *engine, 0.02, sum(LONG_STAGES), stop=5)
    yield from variants("replicate", Case(_replicate, *engine, 0.1, 2400), 3, 1900, numpy_sheared)
    yield from variants("study", Case(_study, *engine, 0.1, 4800), 5, 3500, numpy_sheared)
    solved = Case(_study_of_solver, growth, "estimate", area, 1e-3, 6000)
    yield "study-integrate-finished", solved
    yield "study-integrate-interrupted", solved._replace(stop=3)


CASES = dict(_cases())


@contextlib.contextmanager
def at_every_save(listen):
    """Save after each step, and show ``listen`` the description before it is written."""
    write = archive.write

    def listened(path, description, arrays):
        listen(description)
        write(path, description, arrays)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "write", listened)
        patch.setattr(checkpoint, "_LEAST_SECONDS", 0)
        patch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
        patch.setattr(loop, "_CHUNK_SECONDS", 0)
        yield


def _write(case, path):
    saves = []

    def fill_disk(description):
        saves.append(description)
        if len(saves) > case.stop:
            raise OSError(errno.ENOSPC, "No space left on device")

    if case.stop is None:
        case(path)
    elif case.is_black_box:
        with pytest.raises(aj.BlackBoxError):
            case(path, case.stop)
    else:
        with at_every_save(fill_disk), pytest.MonkeyPatch.context() as patch:
            # One replicate in each round, as if they were long.
            patch.setattr(chunks, "num_cores", lambda: 1)
            patch.setattr(chunks.Chunk, "of", lambda *_: chunks.Chunk(1, 1))
            with pytest.raises(OSError, match="No space"):
                case(path)


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version_{archive.VERSION}" / "checkpoints"
    folder.mkdir(parents=True, exist_ok=True)
    listing = folder / "python.json"
    pythons = json.loads(listing.read_text()) if listing.exists() else {}
    for name, case in CASES.items():
        if not (path := folder / f"{name}.checkpoint").exists():
            _write(case, path)
            (folder / "processor.txt").write_text(processor())
            pythons[name] = sys.implementation.cache_tag
            listing.write_text(json.dumps(pythons, indent=1, sort_keys=True) + "\n")
