"""What a newcomer meets: the installed demo, the examples in the docs, and the notebooks."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import ais_jax as aj
from ais_jax.__main__ import EFFECTS, ERRORS, log_density
from tests.checks import assert_right

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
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


def test_the_readmes_first_figure_holds_on_eight_schools():
    """Given tau the model is normal, so one quadrature over tau gives the exact answers."""

    def weighted_moments(tau):
        cov = 25 + np.diag(tau**2 + ERRORS**2)
        density = stats.multivariate_normal(np.zeros(8), cov).pdf(EFFECTS)
        # The covariances of mu and of each z with the data.
        links = np.vstack([np.full(8, 25.0), tau * np.eye(8)])
        mean = links @ np.linalg.solve(cov, EFFECTS)
        variance = np.r_[25, np.ones(8)] - np.sum(links.T * np.linalg.solve(cov, links.T), axis=0)
        moments = np.r_[1, tau, mean, tau**2, variance + mean**2]
        return stats.halfcauchy.pdf(tau, 0, 5) * density * moments

    totals = integrate.quad_vec(weighted_moments, 0, np.inf, epsabs=0)[0]
    mean, square = np.split(totals[1:] / totals[0], 2)
    init = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}
    for key in jax.random.split(jax.random.key(0), 5):
        fit = aj.sample(key, log_density, init, bounds={"tau": (0, None)})
        found = np.hstack([fit.mean.value[name] for name in ("tau", "mu", "z")])
        assert np.abs((found - mean) / np.sqrt(square - mean**2)).max() < 0.05
        assert abs(fit.log_z.value - np.log(totals[0])) < 0.02


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, rehearsing):
    namespace = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.slow
def test_the_example_in_a_docstring_runs():
    # Nothing runs a prompt, so an example that has one could go wrong unseen.
    assert not [path for path in (ROOT / "ais_jax").rglob("*.py") if ">>>" in path.read_text()]

    # The engine's loop is a fragment. With the method of black-boxes.md it compiles little.
    names = {step: jax.jit(getattr(aj.engine, step)) for step in ("ask", "tell", "finish")}
    names |= {"jax": jax, "init": aj.engine.init, "key": jax.random.key(0)}
    names |= {"method": aj.wais(aj.StudentT([0.0], 1.0, df=5)), "schedule": [200, 200, 150]}
    names["log_density"] = aj.Gaussian([0.5], 1.0).log_prob
    exec(re.sub(r"^```.*", "", aj.engine.__doc__.partition("\n\n")[2], flags=re.MULTILINE), names)
    assert_right(names["result"].log_z, 0, useful=0.05)


@pytest.mark.parametrize("page", PAGES[:2], ids=lambda p: p.name)
def test_links_outside_the_manual_lead_somewhere(page):
    """MkDocs checks those within it."""
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert links
    assert not [link for link in links if not (ROOT / link).exists()]


def test_the_reference_has_every_public_module():
    """MkDocs then lists the ``__all__`` of each."""
    text = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    modules = {f"ais_jax.{name}" for name in aj.__all__ if type(getattr(aj, name)) is type(aj)}
    assert {"ais_jax", *modules} <= set(re.findall(r"^::: (\S+)", text, re.MULTILINE))


def wording(node, constants):
    """The text that an expression makes, with "…" for whatever is filled in later."""
    match node:
        case ast.Constant(str(text)):
            return re.sub(r"\{[^{}]*\}", "…", text)
        case ast.Name(name) if name in constants:
            return wording(constants[name], constants)
        case ast.BinOp(left, ast.Add(), right):
            return wording(left, constants) + wording(right, constants)
        case ast.JoinedStr(parts) | ast.Call(ast.Attribute(attr="join"), [ast.List(parts)]):
            return "".join(wording(part, constants) for part in parts)
    return "…"


def texts_within(node):
    if isinstance(node, ast.Constant | ast.JoinedStr):
        yield wording(node, {})
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_within(child)


def warnings_in(path):
    """Every ``Finding``, every ``warnings.warn``, and the sentences of a ``warnings`` property."""
    module = ast.parse(path.read_text())
    constants = {
        ast.unparse(it.targets[0]): it.value for it in module.body if isinstance(it, ast.Assign)
    }
    for node in ast.walk(module):
        match node:
            case ast.Call(ast.Name("Finding"), arguments, keywords):
                named = [it.value for it in keywords if it.arg == "template"]
                yield wording([*arguments, *named][1], constants)
            case ast.Call(ast.Attribute(ast.Name("warnings"), "warn"), [message, *_]):
                if ".warnings[" not in ast.unparse(message):
                    yield wording(message, constants)
            case ast.FunctionDef("warnings"):
                yield from (f"… {text}" for text in texts_within(node) if text.endswith("."))


def test_the_page_on_the_verdict_has_every_warning_and_no_other():
    page = (ROOT / "docs" / "verdict.md").read_text()
    rows = set(re.findall(r"^\| (?!the warning says)(.+?) \| .+ \| \S.* \|$", page, re.MULTILINE))
    warnings = {text for path in (ROOT / "ais_jax").rglob("*.py") for text in warnings_in(path)}
    pairs = [
        (row, text)
        for row in rows
        for text in warnings
        if re.match("(… )?" + ".*".join(map(re.escape, row.split("…"))), text)
    ]
    assert len(warnings) > 50
    assert not warnings - {text for _, text in pairs}
    assert not rows - {row for row, _ in pairs}


@pytest.mark.slow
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
