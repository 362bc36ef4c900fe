"""Checkpoints outlive releases. If a test here fails, write a migration: never edit the files."""

import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from ais_jax import _compiling
from ais_jax.saving import archive, version_1
from tests.checks import SIGMAS, assert_right
from tests.saving.stored_calls import BUDGETS, CASES, at_every_save, processor

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version_*/checkpoints/*.checkpoint"))


def read(path):
    version, description, arrays = archive.read(path)
    return version_1.checkpoint(description) if version == 1 else description, arrays


def steps_of(description):
    return [phase["steps"] for phase in description["phases"]]


def leaves_of(path):
    description, arrays = read(path)
    return [[arrays[it["array"]] for it in p["arrays"].values()] for p in description["phases"]]


def test_every_call_has_a_file():
    assert {path.stem for path in FILES} == set(CASES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The code or the variables")
@pytest.mark.parametrize("stored", FILES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_committed_checkpoint_resumes_and_its_work_is_used(stored, tmp_path, monkeypatch):
    case, (entry, kind, _) = CASES[stored.stem], stored.stem.split("-")
    description, arrays = read(stored)
    if description["problem"]["JAX"] != jax.__version__:
        pytest.skip("Another release of JAX refuses the file.")
    python = json.loads(stored.with_name("python.json").read_text())[stored.stem]
    if python != sys.implementation.cache_tag and (case.is_black_box or kind in BUDGETS):
        pytest.skip("The file knows a function by its bytecode.")
    path = Path(shutil.copy(stored, tmp_path))

    if case.is_black_box:
        # Where the library leaves the emitters to XLA, users get the newer ones.
        options, newer = _compiling._options, (("xla_cpu_use_fusion_emitters", True),)
        monkeypatch.setattr(_compiling, "_options", lambda *given: options(*given) or newer)
        result, calls = case(path)
        assert calls < case.cost
        # Values outside a saved state are found by their exact points, which depend on rounding.
        if stored.with_name("processor.txt").read_text() == processor():
            # Beyond what is missing, only the stored test points are evaluated.
            tests = sum(len(arrays[it[0]]) for it in description["journal"]["spot_checks"].values())
            missing = calls - tests
            assert missing == 0 if case.stop is None else 0 < missing <= case.cost - case.stop
    else:
        # A loop that began afresh would save a state of fewer steps than the file had.
        before, saves = steps_of(description), []
        with at_every_save(lambda saved: saves.append(steps_of(saved))):
            result, _ = case(path)
        for steps in saves:
            assert np.all(np.array(steps[: len(before)]) >= before)
        assert (sum(steps_of(read(path)[0])) > sum(before)) == (case.stop is not None)

    if entry in ("replicate", "study"):
        for old, new in zip(leaves_of(stored), leaves_of(path), strict=False):
            for rows in old:
                assert any(np.array_equal(it[: len(rows)], rows, equal_nan=True) for it in new)
    if entry == "study":
        for record in result:
            assert record["num_replicates"] == 3
            assert record["mse"] <= (SIGMAS * case.useful) ** 2
        return
    assert_right(getattr(result, case.quantity), case.truth, case.useful)
    if entry == "replicate":
        (done,), (leaves,) = steps_of(description), leaves_of(stored)
        assert done > 0
        assert any(np.array_equal(result.ess[:done], rows) for rows in leaves)
