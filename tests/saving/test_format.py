"""Files outlive releases. If a test here fails, write a migration: never edit what is pinned."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import ais_jax as aj
from ais_jax.runtime import checkpoint
from ais_jax.saving.archive import VERSION, read
from ais_jax.saving.schema import KINDS, NAMES
from tests.checks import assert_right
from tests.saving.examples import EXAMPLES, SCHEDULE, figures, unfinished_run

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version_*/*.npz"))


def test_a_class_keeps_its_name_and_fields_and_gains_only_fields_with_defaults():
    pinned = json.loads((HERE / f"version_{VERSION}" / "classes.json").read_text())
    found = {name: set(kind.fields) for name, kind in KINDS.items()}
    assert found == {name: {*it.split(), *KINDS[name].optional} for name, it in pinned.items()}


def test_every_result_and_proposal_has_a_name():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    own = {k for k in family(aj.Result) | family(aj.Proposal) if k.__module__.startswith("ais_jax")}
    unnamed = {kind.__name__ for kind in own - set(NAMES)}
    assert {name for name in unnamed if name[0] != "_"} == {
        "Proposal",
        "Elliptical",
        "NormalSpaceMixture",
        "Coordinatewise",
    }


@pytest.mark.core
def test_every_committed_file_opens_and_can_be_saved_again(tmp_path):
    assert len(FILES) >= len(EXAMPLES)
    for path in FILES:
        aj.save(tmp_path / "again.npz", first := aj.load(path))
        jax.tree.map(np.testing.assert_array_equal, first, aj.load(tmp_path / "again.npz"))


@pytest.mark.filterwarnings("ignore:The code or the variables")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version_*/*.checkpoint")), ids=lambda path: path.parent.name
)
def test_a_committed_checkpoint_resumes(path, tmp_path, monkeypatch):
    platform = checkpoint._platform() | {"JAX": read(path)[1]["problem"]["JAX"]}
    monkeypatch.setattr(checkpoint, "_platform", lambda: platform)
    resumed, calls = unfinished_run(shutil.copy(path, tmp_path))
    assert resumed.num_evaluations == sum(SCHEDULE) > calls
    assert_right(resumed.log_z, np.log(np.pi), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_committed_file_gives_the_figures_that_it_was_saved_with(path):
    found = figures(loaded := aj.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-9, err_msg=name)
    assert repr(loaded)
