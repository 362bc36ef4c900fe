import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ais_jax as aj
from ais_jax._layout import Layout
from tests.checks import assert_right

KEY = jax.random.key(0)
METHOD = aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))
SCHEDULE = [150, 97, 200, 131]


def test_a_simulator_keeps_its_precision_when_the_points_are_float32():
    box = aj.BlackBox(lambda x: ((x[0] + 1e-9) - x[0]) / 1e-9)
    rows = np.array([[1.0], [3.0]], np.float32)
    slopes = box.evaluate(rows, Layout.vector(1), (), "score")
    np.testing.assert_allclose(slopes, 1, rtol=1e-5)
    with box.remembering(rows, (), np.array([7.0, 8.0])):
        assert box(rows[1]) == box(np.array([3.0])) == 8


@pytest.mark.slow
def test_a_black_box_gives_the_traced_answer_and_sees_each_draw_once():
    seen = []

    def log_density(x, shift):
        seen.append(x.copy())
        return -np.sum((x - shift) ** 2)

    boxes = aj.BlackBox(log_density), aj.BlackBox(lambda x, shift: x**2, vectorized=True)
    result = aj.run(KEY, aj.Target(*boxes, args=(1.0,)), METHOD, SCHEDULE)
    np.testing.assert_array_equal(seen, result.draws)
    target = aj.Target(lambda x: -jnp.sum((x - 1) ** 2), lambda x: x**2)
    traced = aj.run(KEY, target, METHOD, SCHEDULE)
    np.testing.assert_allclose(result.integral().value, traced.integral().value)
    np.testing.assert_allclose(result.expect(aj.BlackBox(np.square)).value, traced.expect().value)


def test_an_exception_shows_the_point_and_keeps_the_work():
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 460:
            raise ZeroDivisionError
        return -x @ x

    with pytest.raises(aj.BlackBoxError, match="ZeroDivisionError") as caught:
        aj.run(KEY, aj.BlackBox(fragile), METHOD, SCHEDULE)
    np.testing.assert_array_equal(caught.value.point, calls[-1])
    np.testing.assert_array_equal(caught.value.result.draws, calls[:447])


def test_a_black_box_is_refused_while_tracing():
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda: aj.run(KEY, aj.BlackBox(np.sum), METHOD, SCHEDULE))()


def run(fn, args=(), **options):
    return aj.run(KEY, aj.Target(aj.BlackBox(fn, **options), args=args), METHOD, SCHEDULE)


@pytest.fixture(scope="module")
def alone():
    return run(lambda x: -np.sum((x - 1) ** 2))


@pytest.fixture(params=["number", "threads", "forks", pytest.param("dask", marks=pytest.mark.slow)])
def pool(request):
    if request.param == "number":
        yield 2
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as executor:
            yield executor
    elif request.param == "forks":
        with ProcessPoolExecutor(2, get_context("fork")) as executor:
            yield executor
    else:
        yield request.getfixturevalue("client")


@pytest.fixture(scope="module")
def client():
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.Client(n_workers=2, threads_per_worker=1, **local) as client,
    ):
        yield client


forks_after_jax = pytest.mark.filterwarnings("ignore:.*fork")


@forks_after_jax
def test_a_pool_changes_no_bit_and_evaluates_each_draw_once(pool, alone, tmp_path):
    def log_density(x, centre):
        assert isinstance(centre, np.ndarray)
        with open(tmp_path / "points", "ab", buffering=0) as file:
            file.write(x.tobytes())
        return -np.sum((x - centre) ** 2, axis=-1)

    for vectorized in (False, True):
        (tmp_path / "points").write_bytes(b"")
        result = run(log_density, (jnp.ones(2),), vectorized=vectorized, pool=pool)
        jax.tree.map(np.testing.assert_array_equal, result._record, alone._record)
        seen = np.fromfile(tmp_path / "points").reshape(-1, 2)
        assert sorted(seen.tolist()) == sorted(alone.draws.tolist())


@forks_after_jax
def test_an_exception_in_a_worker_shows_the_point_and_keeps_the_work(pool, alone):
    class PickyError(Exception):
        """Pickle cannot rebuild it."""

        def __init__(self, one, other):
            super().__init__(f"{one} {other}")

    bad = np.asarray(alone.draws[460])

    def fragile(x):
        if np.array_equal(x, bad):
            raise PickyError("no", "convergence")
        return -np.sum((x - 1) ** 2)

    with pytest.raises(aj.BlackBoxError, match="no convergence") as caught:
        run(fragile, pool=pool)
    np.testing.assert_array_equal(caught.value.point, bad)
    np.testing.assert_array_equal(caught.value.result.draws, alone.draws[:447])


@forks_after_jax
@pytest.mark.parametrize(
    "pool", ["number", "forks", pytest.param("dask", marks=pytest.mark.slow)], indirect=True
)
def test_a_worker_that_dies_is_an_error(pool, alone):
    bad = np.asarray(alone.draws[460])
    with pytest.raises(aj.BlackBoxError, match="a worker died") as caught:
        run(lambda x: os._exit(1) if np.array_equal(x, bad) else -np.sum((x - 1) ** 2), pool=pool)
    assert len(caught.value.result.draws) == 447


def test_its_own_processes_start_again_after_a_death(tmp_path, alone):
    def dies_once(x):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return -np.sum((x - 1) ** 2)

    box = aj.BlackBox(dies_once, pool=1)
    with pytest.raises(aj.BlackBoxError, match="a worker died"):
        aj.run(KEY, box, METHOD, SCHEDULE)
    assert aj.run(KEY, box, METHOD, SCHEDULE).log_z.value == alone.log_z.value


@pytest.mark.slow
def test_the_executor_of_a_dask_client_serves_too(client, alone):
    result = run(lambda x: -np.sum((x - 1) ** 2, 1), vectorized=True, pool=client.get_executor())
    assert result.log_z.value == alone.log_z.value


@forks_after_jax
@pytest.mark.core
@pytest.mark.parametrize("pool", ["forks"], indirect=True)
def test_jax_in_a_forked_worker_is_an_error_and_no_deadlock(pool):
    centre = jnp.ones(2)
    with pytest.raises(aj.BlackBoxError, match="Pass a number as pool"):
        run(lambda x: -np.sum((x - centre) ** 2), pool=pool)


def test_bad_pools():
    for pool in (0, -1, 1.5, "2", True, ThreadPoolExecutor):
        with pytest.raises((TypeError, ValueError), match="pool must"):
            aj.BlackBox(np.sum, pool=pool)
    stream = (number for number in range(3))
    with pytest.raises(aj.BlackBoxError, match=r"could not be sent.*[Pp]ickl"):
        run(lambda x: next(stream), pool=1)
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="one value for each"):
        run(np.sum, vectorized=True, pool=pool)


def test_a_differential_equation_gives_its_evidence_with_and_without_a_pool():
    def log_density(theta):
        end = integrate.solve_ivp(lambda t, y: theta, (0, 1), [0.0, 0.0]).y[:, -1]
        return 1 - end @ end / 2

    one, other = (run(log_density, pool=pool).log_z for pool in (None, 1))
    assert one.value == other.value
    assert_right(one, 1 + np.log(2 * np.pi), 0.03)


SCRIPT = """
import os, signal
import jax, numpy as np
import ais_jax as aj
from ais_jax._layout import Layout

print("started", flush=True)
box = aj.BlackBox(lambda x: os.getpid(), pool=2)
pids = box.evaluate(np.asarray(jax.numpy.ones((9, 1)) + 1), Layout.vector(1), (), "f")
print(os.getpid() not in pids, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
def test_a_script_needs_no_guard_and_its_workers_end_with_it(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    where = os.environ | {"PYTHONPATH": str(Path(aj.__file__).parents[1])}
    # The workers hold the output open as long as they live, and they idle for two minutes.
    ended = subprocess.run(
        [sys.executable, tmp_path / "script.py"], env=where, capture_output=True, timeout=110
    )
    assert ended.stdout.split() == [b"started", b"True"], ended.stderr


def test_its_own_processes_keep_jax_off_a_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    box = aj.BlackBox(lambda _: os.environ["JAX_PLATFORMS"] == "cpu", pool=1)
    assert box.evaluate(np.zeros((1, 1)), Layout.vector(1), (), "f").all()
