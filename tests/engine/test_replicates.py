import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ais_jax as aj
from ais_jax._device import Device
from ais_jax.engine import plan, result
from ais_jax.runtime import chunks, loop
from tests.checks import assert_right, count_compilations

KEY, SCHEDULE = jax.random.key(5), [40] * 5


def skewed(x):
    return jnp.sum(3 * x - jnp.exp(x))


def method():
    return aj.wais(aj.StudentT(np.ones(2), 1.0, 5), aj.MomentMatching(scale=False, guard=False))


def replicate(count=14, target=skewed, key=KEY, **options):
    return aj.replicate(key, target, method(), SCHEDULE, count, **options)


@pytest.fixture(scope="module")
def runs():
    return replicate()


@pytest.mark.core
def test_chunks_shrink_to_fit_the_memory_and_change_no_answer(runs, monkeypatch):
    sizes, choose = [], chunks.Chunk.of
    monkeypatch.setattr(
        chunks.Chunk, "of", lambda *a, **k: sizes.append(choose(*a, **k)) or sizes[-1]
    )
    replicate()
    monkeypatch.setattr(Device, "working_memory", 4000)
    one_at_a_time = replicate()
    assert sizes[1].abreast == 1 < sizes[0].abreast
    np.testing.assert_allclose(one_at_a_time.mean.value, runs.mean.value, rtol=1e-10)


def test_diagnostics_of_many_runs_take_turns(runs, monkeypatch):
    monkeypatch.setattr(result, "_MOST_IN_CPU_CACHE", 4)
    np.testing.assert_allclose(runs[:13].history.ess, jax.vmap(lambda r: r.history.ess)(runs)[:13])


def test_finished_replicates_are_read_and_not_run_again(runs, tmp_path, monkeypatch):
    path = tmp_path / "runs.npz"
    replicate(checkpoint=path)
    monkeypatch.setattr(chunks.Mapped, "worker", None)
    resumed = replicate(checkpoint=path)
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(resumed), jax.tree.leaves(runs))

    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem, with a different key"):
        replicate(checkpoint=path, key=jax.random.key(6))
    with pytest.raises(ValueError, match="holds 14 replicates"):
        replicate(13, checkpoint=path)
    assert path.read_bytes() == before


class Simulator:
    points, limit = None, None

    def __call__(self, x):
        if len(self.points) == self.limit:
            raise ConnectionError
        self.points.append(tuple(x))
        return np.sum(3 * x - np.exp(x))


@pytest.mark.filterwarnings("ignore:The code or the variables")
def test_replicates_of_a_black_box_resume_and_grow_without_paying_twice(runs, tmp_path):
    Simulator.points, Simulator.limit = [], 450
    box, path = aj.BlackBox(Simulator()), tmp_path / "runs.npz"
    with pytest.raises(aj.BlackBoxError):
        replicate(3, box, checkpoint=path)
    Simulator.limit = None
    replicate(3, box, checkpoint=path)
    more = replicate(4, box, checkpoint=path)
    # Both calls that resume ask again at a few old points.
    assert len(set(Simulator.points)) == 4 * sum(SCHEDULE) >= len(Simulator.points) - 2 * 9
    np.testing.assert_allclose(more.log_z.value, runs.log_z.value[:4], rtol=1e-10)


def test_new_numbers_compile_nothing(runs):
    with count_compilations() as compiled:
        replicate(key=jax.random.key(1))
    assert not compiled


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: replicate(10**9), ValueError, "num_replicates must be at most"),
        (lambda: replicate(10**8), ValueError, "GiB of memory.*Use study"),
        (lambda: aj.replicate(KEY, skewed, aj.wais, SCHEDULE), TypeError, "must be a Method"),
        (lambda: aj.replicate(KEY, skewed, lambda *_: 1.0, 100), TypeError, "must return"),
        (lambda: jax.jit(lambda: replicate(checkpoint="x"))(), ValueError, "inside jit"),
        (
            lambda: aj.run(KEY, aj.BlackBox(skewed), method(), SCHEDULE, shard=True),
            ValueError,
            "Give the BlackBox a pool",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_in_a_terminal_and_not_in_a_log(runs, monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(loop, "_SECONDS_UNSEEN", 0)
    replicate()
    assert ("/2.80k" in stream.getvalue()) if is_terminal else not stream.getvalue()


@pytest.mark.slow
def test_a_long_stage_does_not_drift_in_float32(float32, monkeypatch):
    """With tiny batches, this run merges as often as a billion draws do."""
    monkeypatch.setattr(plan, "_cheapest_width", lambda *_: 4)
    proposal, stages = aj.StudentT(np.full(1, 101.0), 0.6, 5), [1_600_003, 10]
    run = aj.run(KEY, lambda x: skewed(x - 100), aj.Method(proposal), stages, keep_draws=False)
    assert_right(run.mean, 100 + special.digamma(3), 6e-4)
    assert_right(run.log_z, np.log(2), 4e-4)
    np.testing.assert_allclose(run.history.ess / np.array(stages), run.ess / sum(stages), atol=0.4)
