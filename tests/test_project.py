"""What a newcomer meets: the installed demo, the examples in the docs, and the notebooks."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.slow


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "site"]
    subprocess.run([*install, ROOT], cwd=tmp_path, check=True)
    assert (tmp_path / "site" / "ais_jax" / "py.typed").exists()
    printed = subprocess.check_output(
        [sys.executable, "-m", "ais_jax"], cwd=tmp_path / "site", text=True
    )
    value, stderr = map(float, re.search(r"^log Z +(\S+) +(\S+)", printed, re.MULTILINE).groups())
    # The evidence by quadrature.
    assert abs(value + 31.311349) < 6 * stderr < 0.02
    assert ": reliable" in printed


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page):
    namespace = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_draws_the_figures_that_it_is_committed_with(path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")

    def count_figures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    committed = count_figures(notebook)
    monkeypatch.setenv("REPLICATES", "4")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    where = {"metadata": {"path": path.parent}}
    nbclient.NotebookClient(notebook, timeout=900, resources=where).execute()
    assert count_figures(notebook) == committed > 0
