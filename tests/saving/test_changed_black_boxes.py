"""A checkpoint is refused, and left as it is, once its black box is no longer the same."""

import types

import numpy as np
import pytest

import ais_jax as aj
from tests.saving.examples import KEY, METHOD, assert_same

SCHEDULE = [200] * 6


class FromFile:
    """A bell between two walls, as a file describes it. Its variables show no change."""

    def __init__(self, path):
        self.path, self._cache = path, types.SimpleNamespace(calls=0)
        self.write()

    def write(self, low=-1.0, high=2.5, centre=0.0, outside=-np.inf):
        np.save(self.path, [low, high, centre, outside])

    def __call__(self, x):
        self._cache.calls += len(x)
        low, high, centre, outside = np.load(self.path)
        inside = (x[:, 0] > low) & (x[:, -1] < high)
        return np.where(inside, -np.sum((x - centre) ** 2, axis=1) / 2, outside)


@pytest.fixture
def model(tmp_path):
    return FromFile(tmp_path / "model.npy")


def run(box, path):
    return aj.run(KEY, box, METHOD, SCHEDULE, checkpoint=path)


def assert_refused(call, path, message="does not give its old values"):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        call()
    assert path.read_bytes() == before


@pytest.mark.parametrize("outside", [-np.inf, np.nan, -1e10])
def test_a_file_that_the_black_box_reads_is_rewritten(model, outside, tmp_path):
    box, path = aj.BlackBox(model, vectorized=True), tmp_path / "run"
    model.write(outside=outside)
    first = run(box, path)
    for change in ({"low": -3}, {"low": -1.05}, {"low": -0.95}, {"high": 9}, {"centre": 1e-6}):
        model.write(**change, outside=outside)
        assert_refused(lambda: run(box, path), path)
    model.write(outside=outside)
    model._cache.calls = 0
    assert_same(run(box, path), first)
    assert 0 < model._cache.calls <= 4 * 2 + 8


def by_closure(bound):
    return lambda x: -(x @ x) if x[0] > bound else -np.inf


def by_global(bound):
    return eval("lambda x: -(x @ x) if x[0] > BOUND else -INF", {"BOUND": bound, "INF": np.inf})


def by_setting(bound):
    state = {"calls": 0, "limits": types.SimpleNamespace(low=np.array([bound]))}

    def log_density(x):
        state["calls"] += 1
        return -(x @ x) if x[0] > state["limits"].low[0] else -np.inf

    return log_density


@pytest.mark.parametrize(
    ("build", "name"), [(by_closure, "bound"), (by_global, "BOUND"), (by_setting, "low")]
)
def test_a_changed_variable_is_a_changed_problem_though_no_value_shows_it(build, name, tmp_path):
    first = run(aj.BlackBox(build(-1e6)), path := tmp_path / "run")
    assert_refused(lambda: run(aj.BlackBox(build(-3e6)), path), path, f"changed: .*{name}\\.")
    assert_same(run(aj.BlackBox(build(-1e6)), path), first)


def test_a_random_black_box_is_held_to_its_own_scatter(model, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "run"
    box = aj.BlackBox(lambda x: model(x) + rng.normal(0, 0.01, len(x)), vectorized=True)
    assert_same(run(box, path), run(box, path))
    model.write(centre=0.5)
    assert_refused(lambda: run(box, path), path)


def solve(key, box, budget):
    return aj.run(key, box, METHOD, SCHEDULE, keep_draws=False)


def study(box, method, path):
    return aj.study(KEY, box, method, SCHEDULE, 2, truth={"log_z": 0}, checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda box, path: aj.integrate(KEY, box, [(-2, 2)], 2000, checkpoint=path),
        lambda box, path: aj.replicate(KEY, box, solve, 1200, 2, checkpoint=path),
        lambda box, path: study(box, solve, path),
    ],
)
def test_solvers_replicates_and_studies_ask_again_too(call, model, tmp_path):
    box, path = aj.BlackBox(model, vectorized=True), tmp_path / "run"
    model.write(outside=0.0)
    for _ in range(2):
        call(box, path)
    model.write(low=-3, outside=0.0)
    assert_refused(lambda: call(box, path), path)
