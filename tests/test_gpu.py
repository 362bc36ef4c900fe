"""The code that a GPU gets: run on a CPU, lowered for CUDA, and planned for an H100."""

import contextlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax._device import Device, assume
from ais_jax._pytree import overwrite
from ais_jax.engine import plan
from ais_jax.engine.run import Run
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.jaxprs import _equations, cost_of
from ais_jax.kernels import linalg
from ais_jax.runtime import checkpoint
from ais_jax.saving import archive
from benchmarks.gpu import calls, compiled, studies
from tests.checks import assert_rate, assert_right

KEY, GPU = jax.random.key(0), Device.gpu(2**31)
# The published integrators take no side of their own beyond those of the default.
COMPARED = [*calls.ENGINE, "sample", "probability", "integrate, auto", "kollman"]


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPARED)
def test_a_gpus_sizes_give_the_cpus_answer(name):
    on_cpu = calls.figures(name)
    with assume(GPU):
        found = calls.figures(name)
    # An estimate without variance has a standard error that is itself only rounding.
    rounding = np.finfo(float).eps * np.abs(on_cpu["value"]).min()
    for figure, expected in on_cpu.items():
        np.testing.assert_allclose(found[figure], expected, 1e-7, rounding, err_msg=figure)
    assert calls.gap({"value": calls.CALLS[name].truth}, found) < 6


@pytest.mark.slow
def test_batches_abreast_keep_the_draws_the_tail_and_the_faults():
    def run():
        target = aj.Target(lambda x: jnp.where(x[0] > 6, jnp.nan, calls.skewed(x)), jnp.sin)
        result = aj.run(KEY, target, aj.Method(calls.student()), [30_001, 100, 9000])
        return result.draws, result.estimate.value, result._record.tails, result._record.faults

    expected = run()
    with assume(GPU):
        found = run()
    assert expected[-1].counts[0] > 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "noise"), [("float64", "independent"), ("float32", "antithetic")]
)
def test_a_draw_depends_only_on_its_key_stage_and_index(precision, noise, monkeypatch):
    proposal = aj.Mixture([calls.student(4.5), calls.student(3)])

    def draws(schedule, width):
        monkeypatch.setattr(plan, "_cheapest_width", lambda *_: width)
        plan._make_plan.cache_clear()
        state = aj.engine.init(KEY, aj.Method(proposal), schedule, noise=noise)
        ask = jax.jit(aj.engine.ask)
        questions = [ask(state.replace(batch=jnp.int32(k))) for k in range(state.num_batches)]
        plan._make_plan.cache_clear()
        return np.concatenate([it.draws[: it.count] for it in questions])

    with jax.enable_x64(precision == "float64"):
        proposal = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), precision), proposal)
        whole, cut = draws([60, 60], 60), draws([36, 90], 18)
    np.testing.assert_allclose(cut[:96], whole[np.r_[:36, 60:120]], rtol=1e-5, atol=1e-5)
    assert len(np.unique(cut[:, 0])) == len(cut)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["independent", "antithetic"])
def test_uneven_batches_share_no_draw(noise):
    def run(key):
        return aj.importance_sample(key, calls.skewed, calls.normal(), 7505, noise=noise).draws

    draws = np.asarray(run(KEY))
    assert len(np.unique(draws[:, 0])) == len(draws)
    assert stats.kstest(draws[::2, 1], "norm").pvalue > 1e-5
    assert_rate(draws[::2, 0] * draws[::2, 1] > 0, 0.5, 0.5)


@pytest.mark.parametrize("dim", [1, 3, 8, 12])
def test_the_linear_algebra_of_a_gpu(dim):
    rng = np.random.default_rng(dim)
    points, weights, loc = rng.normal(size=(dim, 50)), rng.uniform(size=50), rng.normal(size=dim)
    gram = points * weights @ points.T
    root = np.linalg.cholesky(gram)
    whitened = np.linalg.solve(root, points - loc[:, None])

    @jax.jit
    def compute(points, weights, loc):
        found = linalg.root_of(square := linalg.weighted_gram(points, weights))
        distances = linalg.squared_distances(linalg.invert_root(found), loc, points)
        return square, found, distances, linalg.root_of(-square)

    with assume(GPU):
        *found, impossible = compute(points, weights, loc)
    for array, expected in zip(found, (gram, root, np.sum(whitened**2, axis=0)), strict=True):
        np.testing.assert_allclose(array, expected, atol=1e-11)
    assert np.isnan(impossible).all()


@pytest.mark.core
@pytest.mark.parametrize("axes", [(0, 0, None), (None, 0, None), (0, None, 0)])
def test_overwriting_many_arrays_has_the_plain_values_and_gradients(axes):
    inputs = jnp.arange(12.0).reshape(2, 6), jnp.arange(4.0).reshape(2, 2), jnp.array([1, 3])
    inputs = [it if axis == 0 else it[0] for it, axis in zip(inputs, axes, strict=True)]

    def outcome(context):
        write = jax.vmap(lambda *given: overwrite(*given, 0), axes)
        with context:
            return write(*inputs), jax.grad(lambda *x: jnp.sum(write(*x) ** 3), (0, 1))(*inputs)

    jax.tree.map(
        np.testing.assert_array_equal, outcome(assume(GPU)), outcome(contextlib.nullcontext())
    )


def host_waits(method, schedule):
    options = {"keep_draws": False, "on_nan": "warn", "noise": "independent"}
    target = aj.Target(calls.skewed)
    job = Run.of(
        Evaluator.for_proposal(target, method.proposal), target, method, schedule, **options
    )
    stages = jax.make_jaxpr(Run.traced_state)(job, KEY)
    # A choice by platform is settled before compiling.
    kept = (it for it in _equations(stages.jaxpr) if not it.params.get("branches_platforms"))
    return {"cond", "while", "cholesky"} & {it.primitive.name for it in kept}


@pytest.mark.parametrize(
    ("method", "schedule"),
    [
        (lambda: aj.wais(calls.student(4.5)), [50] * 4 + [6000]),
        (lambda: aj.amis(calls.student()), [1000] * 4),
        (lambda: aj.mpmc(calls.mixture()), [1000] * 4),
    ],
)
def test_a_stage_never_waits_for_the_host(method, schedule):
    assert host_waits(method(), schedule)
    with assume(GPU):
        assert not host_waits(method(), schedule)


def test_large_data_are_planned_to_fit_before_anything_is_compiled():
    method, limit = studies.default_wais(4), 0.4 * compiled.CARD
    with assume(compiled.H100):
        target = compiled.regression(20_000)
        call = compiled.planned(lambda key: aj.replicate(key, target, method, [1000] * 2, 1000))
        assert limit / 4 < cost_of(call.traced.jaxpr.jaxpr).memory < limit
        # The logits alone, of every draw in hand.
        assert 0 < call.chunk.abreast * 1000 * 20_000 * 8 < limit


@pytest.mark.slow
@pytest.mark.parametrize("name", calls.CALLS)
def test_it_lowers_for_cuda_without_a_call_back_to_the_host(name):
    def with_verdict(key):
        return (result := calls.CALLS[name].run(key)), result.reliable

    with assume(GPU):
        assert not foreign_calls(with_verdict)


def foreign_calls(function):
    """The custom calls for CUDA that would leave the device."""
    lower = jax.export.export(
        jax.jit(lambda key: jax.tree.leaves(function(key))), platforms=["cuda"]
    )
    targets = re.findall(r"custom_call @([\w.$]+)", lower(KEY).mlir_module())
    return {target for target in targets if re.search("callback|lapack|cpu|blas_", target)}


def test_a_callback_would_be_noticed():
    def through_the_host(key):
        return jax.pure_callback(np.sin, jnp.zeros(()), jax.random.normal(key))

    with pytest.raises((ValueError, NotImplementedError), match=r"platform|[cC]allback"):
        foreign_calls(through_the_host)


@pytest.mark.slow
def test_make_gpu_runs_a_small_version_on_a_cpu(monkeypatch):
    root = Path(__file__).parents[1]
    before = (root / "docs" / "performance.md").read_text()
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    printed = subprocess.check_output(
        ["make", "gpu", f"PYTHON={sys.executable}"], cwd=root, text=True
    )
    assert "There is no GPU" in printed
    assert "Every check passed" in printed
    assert (root / "docs" / "performance.md").read_text() == before


def older_replicates(path, count):
    method = aj.Method(aj.StudentT(np.zeros(1), 1.0, 5))
    return aj.replicate(
        KEY, lambda x: -(x[0] ** 2), method, [2600, 2700], count, keep_draws=True, checkpoint=path
    )


def test_replicates_that_were_saved_in_a_gpus_wider_batches_go_on(tmp_path, monkeypatch):
    """The file is from format version 1, with JAX's backend made to read "gpu"."""
    stored = Path(__file__).parent / "saving" / "version_1" / "gpu" / "replicate.checkpoint"
    _, description, arrays = archive.read(stored)
    if description["problem"]["JAX"] != jax.__version__:
        pytest.skip("Another release of JAX refuses the file.")
    platform = checkpoint._platform() | {"device": "gpu"}
    monkeypatch.setattr(checkpoint, "_platform", lambda: platform)
    with assume(GPU):
        runs = older_replicates(shutil.copy(stored, tmp_path), 2)
        assert any(np.array_equal(runs.ess[:1], array) for array in arrays.values())
        assert_right(runs.log_z, np.log(np.pi) / 2, 0.02)
        weights = np.exp(runs.log_weights)
    np.testing.assert_allclose(np.log(weights.mean(axis=1)), runs.log_z.value)
