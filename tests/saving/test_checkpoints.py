"""A call that resumes gives the bits of one that was never stopped, or refuses the file."""

import contextlib
import errno
import io
import os
import shutil
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from ais_jax.runtime import checkpoint, loop
from ais_jax.saving import archive
from benchmarks import crashes
from tests.checks import assert_right, count_compilations
from tests.saving.examples import KEY, METHOD, assert_same, bell, rewrite

SCHEDULE = [200] * 6
# The most points at which a black box of two coordinates is tested, if it excludes none.
FEW = 9


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture(autouse=True)
def save_at_every_chance(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(loop, "_CHUNK_SECONDS", 0)


def run(path, key=KEY, function=bell, args=(1.0,), method=METHOD, schedule=SCHEDULE, **options):
    return aj.run(key, aj.Target(function, args=args), method, schedule, checkpoint=path, **options)


@contextlib.contextmanager
def disk_fills(after):
    """The first saves succeed, and the next fails when its contents have been written."""
    left = iter(range(after))

    def savez(file, **arrays):
        whole(file, **arrays)
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    whole = np.savez
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np, "savez", savez)
        patch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
        with pytest.raises(OSError, match=r"No space.*whole"):
            yield


class Simulator:
    """Raises once at each of these numbers of evaluations. Its tally is no part of the problem."""

    def __init__(self, function, failures=()):
        self.function, self._cache = function, types.SimpleNamespace(seen=[], left=set(failures))

    def __call__(self, x, *args):
        if (count := len(self.seen)) in self._cache.left:
            self._cache.left.remove(count)
            raise ZeroDivisionError
        self.seen.append(np.hstack(jax.tree.leaves(x)).tolist())
        return self.function(x, *args)

    @property
    def seen(self):
        return self._cache.seen


def numpy_bell(x, centre=1.0):
    return -np.sum((x - centre) ** 2)


@pytest.mark.core
def test_a_run_resumes_after_a_full_disk(path):
    expected = run(None)
    with disk_fills(after=3):
        run(path)
    assert os.listdir(path.parent) == [path.name]
    assert archive.read(path)[1]["phases"][0]["steps"] == 2
    with count_compilations() as compiled:
        assert_same(run(path), expected)
    assert not compiled
    finished = path.stat().st_mtime_ns
    assert_same(run(path, key=jax.random.PRNGKey(0)), expected)
    assert path.stat().st_mtime_ns == finished


def test_a_finished_run_still_raises_its_nan(path):
    def spoilt(x, centre):
        return jnp.where(x[0] > 2, jnp.nan, bell(x, centre))

    run(path, function=spoilt)
    with pytest.raises(FloatingPointError, match="NaN"):
        run(path, function=spoilt, on_nan="raise")


def test_a_new_key_or_new_data_compile_nothing():
    run(None)
    key = jax.random.key(1)
    with count_compilations() as compiled:
        run(None, key, args=(2.0,))
    assert not compiled


@pytest.mark.slow
def test_a_finished_run_is_extended(path):
    run(path, schedule=SCHEDULE[:3])
    longer, expected = run(path), run(None)
    for name in ("draws", "log_weights", "ess"):
        np.testing.assert_allclose(getattr(longer, name), getattr(expected, name), rtol=1e-9)
    np.testing.assert_allclose(longer._record.tails.maxima, expected._record.tails.maxima)
    assert_same(run(path), longer)
    aj.save(path, longer)
    assert_same(aj.load(path), longer)


@pytest.mark.slow
def test_a_single_batch_that_is_revisited_can_be_extended(path):
    method = aj.amis(METHOD.proposal)
    run(path, method=method, schedule=[200])
    longer, expected = (run(at, method=method, schedule=[200] * 3) for at in (path, None))
    np.testing.assert_allclose(longer.log_weights, expected.log_weights, rtol=1e-9)


@pytest.mark.slow
def test_other_stages_extend_a_run_that_revisits_its_draws(path):
    box, method = aj.BlackBox(simulator := Simulator(numpy_bell)), aj.amis(METHOD.proposal)
    first = run(path, function=box, method=method, schedule=[150, 97])
    result = run(path, function=box, method=method, schedule=[150, 97, 40, 300, 700])
    np.testing.assert_array_equal([*dict.fromkeys(map(tuple, simulator.seen))], result.draws)
    assert len(simulator.seen) <= len(result.draws) + FEW
    np.testing.assert_array_equal(first.draws, result.draws[:247])
    assert_right(result.log_z, np.log(np.pi), 0.03)
    assert_right(result.mean, 1, 0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, "a different key"),
        ({"args": (1.5,)}, "a different data"),
        ({"function": lambda x, centre: 1.01 * bell(x, centre)}, "a different function"),
        ({"function": aj.BlackBox(numpy_bell)}, "a different function"),
        ({"method": aj.ais(METHOD.proposal)}, "a different method"),
        ({"method": aj.wais(aj.StudentT(np.ones(2), np.eye(2), 5))}, "a different method"),
        ({"schedule": SCHEDULE[:-1]}, "a different schedule"),
        ({"schedule": [201, *SCHEDULE]}, "a different schedule"),
        ({"keep_draws": False}, "a different keep_draws"),
        ({"noise": "antithetic"}, "a different noise"),
    ],
)
def test_another_problem_is_refused(path, changes, message):
    run(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem, with {message}"):
        run(path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: rewrite(path, version=3), "version 3, which is newer"),
        (lambda path: rewrite(path, ('"JAX": "', '"JAX": "0.0.')), "made with JAX 0.0."),
        (lambda path: rewrite(path, ('"width": ', '"width": 99999999')), "absurd size"),
        (lambda path: rewrite(path, a1=np.ones(7)), "other shapes"),
        (lambda path: aj.save(path, METHOD.proposal), "not a checkpoint"),
    ],
)
def test_a_wrong_file_is_refused(path, spoil, message):
    run(path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(path)
    assert path.read_bytes() == before


def test_misuse(path):
    run(path)
    with pytest.raises(ValueError, match="is a checkpoint"):
        aj.load(path)
    with pytest.raises(ValueError, match="another function of ais_jax"):
        aj.integrate(KEY, bell, [(0, 1)], checkpoint=path)
    with pytest.raises(ValueError, match="made with jax_enable_x64 True"), jax.enable_x64(False):
        aj.integrate(KEY, bell, [(0, 1)], checkpoint=path, dtype=np.float32)
    with pytest.raises(TypeError, match="checkpoint must be a string"):
        run(True)
    for call in (
        lambda: run(path),
        lambda: aj.sample(KEY, bell, np.zeros(2), checkpoint=path),
        lambda: aj.probability(KEY, bell, METHOD.proposal, 0, checkpoint=path),
        lambda: aj.integrate(KEY, bell, [(0, 1)], checkpoint=path),
    ):
        with pytest.raises(ValueError, match=r"checkpoint.*inside jit"):
            jax.eval_shape(call)


def test_a_file_that_cannot_be_written_is_reported_before_any_work(path, monkeypatch):
    box = aj.BlackBox(simulator := Simulator(numpy_bell))
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        run(path / "below", function=box)
    assert not simulator.seen
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10_000))
    with pytest.raises(OSError, match="No space for the checkpoint"):
        run(path)


def assert_survives_failures(call, function, path):
    """Failures at the first, the last and random evaluations lose no value, and change no bit."""
    expected = call(aj.BlackBox(steady := Simulator(function)), None)
    count = len(steady.seen)
    failures = {0, 1, count - 1, *np.geomspace(5, count - 9, 6).astype(int).tolist()}
    box = aj.BlackBox(flaky := Simulator(function, failures))
    while flaky._cache.left:
        with pytest.raises(aj.BlackBoxError):
            call(box, path)
    for _ in range(2):
        assert_same(call(box, path), expected)
    # Each of the calls that resume asks again at a few points.
    assert list(dict.fromkeys(map(tuple, flaky.seen))) == list(map(tuple, steady.seen))
    assert len(flaky.seen) <= count + (len(failures) + 1) * FEW
    aj.save(saved := path.with_name("saved"), expected)
    assert_same(aj.load(saved), expected)


@pytest.mark.slow
def test_a_black_box_is_paid_twice_only_at_a_few_points(path):
    assert_survives_failures(lambda box, path: run(path, function=box), numpy_bell, path)


def test_a_function_that_counts_its_calls_is_still_the_same(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", np.inf)
    calls = []
    for _ in range(3):
        run(path, function=aj.BlackBox(lambda x, centre: calls.append(x) or numpy_bell(x)))
    assert 0 < len(calls) - sum(SCHEDULE) <= 2 * FEW


def test_two_black_boxes_in_one_step_keep_their_own_values(path):
    with checkpoint.Checkpoint(path, {}, {}).in_use():
        one, other = (run(None, function=aj.BlackBox(numpy_bell), args=(c,)) for c in (1.0, -1.0))
    assert_right(one.mean, 1, 0.05)
    assert_right(other.mean, -1, 0.05)


def test_a_repaired_black_box_resumes_and_a_different_one_does_not(path):
    with pytest.raises(aj.BlackBoxError):
        run(path, function=aj.BlackBox(Simulator(numpy_bell, [1100])))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="a different function as log_density"):
        run(path, function=aj.BlackBox(lambda x, centre: numpy_bell(x, centre + 1e-6)))
    with pytest.raises(ValueError, match="a different data"):
        run(path, function=aj.BlackBox(numpy_bell), args=(2.0,))
    assert path.read_bytes() == before
    repaired = Simulator(lambda x, centre: numpy_bell(x, centre))
    with pytest.warns(UserWarning, match="have changed since the checkpoint"):
        result = run(path, function=aj.BlackBox(repaired))
    assert len(repaired.seen) <= 100 + FEW
    assert_same(result, run(None, function=aj.BlackBox(numpy_bell)))


SOLVERS = {
    "sample": (
        lambda f, path: aj.sample(KEY, f, {"a": np.zeros(1)}, 2500, checkpoint=path),
        lambda point: -((point["a"][0] - 1) ** 2),
    ),
    "probability": (
        lambda f, path: aj.probability(KEY, f, aj.Gaussian([0.0], 1.0), 4, 2000, checkpoint=path),
        lambda x: x[0],
    ),
    "integrate": (
        lambda f, path: aj.integrate(KEY, f, [(0, 1)], 2000, checkpoint=path),
        lambda x: 2 ** (1j * x[0]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_resumes(name, path):
    call, function = SOLVERS[name]
    assert_survives_failures(call, function, path)
    with pytest.raises(ValueError, match="a different function"):
        call(aj.BlackBox(lambda x: 2 * function(x)), path)
    if name != "sample":  # Its gradients would be much more to compile.
        with disk_fills(after=6):
            call(function, other := path.with_name("traced"))
        assert_same(call(function, other), call(function, None))


@pytest.mark.slow
def test_a_process_that_is_killed_resumes(tmp_path):
    _, exact = crashes.survive(crashes.black_box, 2, tmp_path)
    assert exact
    assert all(exact)
    assert not list(tmp_path.glob(".run.npz.*"))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_on_a_terminal_only(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(screen, "isatty", lambda: is_terminal)
    monkeypatch.setattr(loop, "_SECONDS_UNSEEN", 0)
    value = run(None).log_z.value
    assert ("/1.20k" in screen.getvalue()) if is_terminal else not screen.getvalue()
    assert jnp.isfinite(value)


def test_the_bar_appears_while_nothing_is_evaluated(monkeypatch):
    """So it is while a first call compiles."""
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(screen, "isatty", lambda: True)
    monkeypatch.setattr(loop, "_SECONDS_UNSEEN", 0.2)
    deadline = time.monotonic() + 60
    with loop.progress_bar(1200):
        while not screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
        assert "/1.20k" in screen.getvalue()
