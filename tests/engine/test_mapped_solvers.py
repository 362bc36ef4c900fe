"""Solvers and data sets through ``replicate``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.engine import replicate
from ais_jax.runtime import chunks
from benchmarks import large_jobs
from tests.checks import assert_right, count_compilations

pytestmark = pytest.mark.slow

KEY = jax.random.key(2)
DATA = np.random.default_rng(0).normal(np.arange(5)[:, None], size=(5, 6))


def log_density(x, spread, y):
    return jax.scipy.stats.norm.logpdf(x[0], 0, spread) + jax.scipy.stats.norm.logpdf(y, x[0]).sum()


def evidence(spread, rows=DATA):
    return stats.multivariate_normal(cov=np.eye(6) + spread**2).logpdf(rows)


def fit(datasets, function=log_density, **options):
    target, method = aj.Target(function, args=(3.0,)), aj.Method(aj.StudentT([2.0], 4.0, 5))
    return aj.replicate(KEY, target, method, [2000], datasets=datasets, **options)


@pytest.fixture
def only_mapped(monkeypatch):
    monkeypatch.setattr(replicate, "_one_by_one", None)


@pytest.mark.usefixtures("only_mapped")
def test_a_method_fits_each_data_set_however_it_is_held():
    pandas, runs = pytest.importorskip("pandas"), fit((DATA,))
    assert_right(runs.log_z, evidence(3), 0.1)
    forms = DATA.tolist(), list(DATA), pandas.DataFrame(DATA), jnp.asarray(DATA)
    with count_compilations() as compiled:
        for held in forms:
            np.testing.assert_array_equal(fit((held,)).log_z.value, runs.log_z.value)
    assert not compiled


def test_a_black_box_fits_each_data_set():
    def in_numpy(x, spread, y):
        return stats.norm.logpdf(x[:, 0], 0, spread) + stats.norm.logpdf(y, x).sum(axis=1)

    runs = fit((DATA,), aj.BlackBox(in_numpy, vectorized=True))
    np.testing.assert_allclose(runs.log_z.value, fit((DATA,)).log_z.value, rtol=1e-10)


@pytest.mark.core
def test_a_checkpoint_knows_its_data_sets(tmp_path):
    path = tmp_path / "fits.npz"
    first = fit((DATA,), checkpoint=path)
    np.testing.assert_array_equal(fit((DATA,), checkpoint=path).ess, first.ess)
    with pytest.raises(ValueError, match="different datasets"):
        fit((DATA[::-1],), checkpoint=path)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        (DATA, {}, r"datasets=\(array,\)"),
        ((DATA, DATA[:2]), {}, "one row for each data set"),
        (([[1, 2], [3]],), {}, "must have one shape"),
        ((3.0,), {}, "a row for each data set"),
        ((["a", "b"],), {}, "arrays of numbers"),
        ((np.ma.masked_less(DATA, 0),), {}, "mask"),
        ((DATA,), {"num_replicates": 7}, "there are 5 data sets"),
    ],
)
def test_bad_data_sets(datasets, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(datasets, **options)


@pytest.mark.usefixtures("float32")
def test_no_number_of_a_data_set_changes_in_float32():
    times = np.array([[3_000_000_000] * 6, [1_000_000_000] * 6])
    runs = fit((times,), lambda x, spread, y: log_density(x, spread, y / 1e9))
    assert_right(runs.log_z, evidence(3, times / 1e9), 0.1)
    with pytest.raises(ValueError, match="range of float32"):
        fit((DATA * 1e40,))


def test_a_function_that_differs_at_each_call_is_called_for_each_run():
    rng = np.random.default_rng(0)

    def solve(key, target, budget):
        return aj.importance_sample(key, target, aj.StudentT(rng.normal(size=1), 4.0, 5), budget)

    runs = aj.replicate(KEY, aj.Target(log_density, args=(3.0, DATA[0])), solve, 2000, 3)
    assert len(np.unique(runs.proposal.loc)) == 3


def test_a_custom_derivative_is_read_only_for_a_gradient_and_never_goes_stale():
    slopes, read = [1.0], []
    shift = jax.custom_jvp(lambda centre: centre)
    shift.defjvp(lambda at, by: (read.append(True) or at[0], slopes[-1] * by[0]))

    def mean(centre):
        def solve(key, _, budget, row):
            target = aj.Target(lambda x, c: -((x[0] - c) ** 2) / 2, args=(shift(row),))
            return aj.importance_sample(key, target, aj.Gaussian([0.0], 4.0), budget)

        return aj.replicate(KEY, None, solve, 2000, datasets=(centre,)).mean.value.sum()

    mean(centres := jnp.zeros(2))
    assert not read
    first = jax.grad(mean)(centres)
    slopes.append(3.0)
    np.testing.assert_allclose(first, 1, atol=0.15)
    np.testing.assert_allclose(jax.grad(mean)(centres), 3 * first)


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    expected, tried, call = fit((DATA,)), [], chunks.Call.__call__

    def cramped(self, runs):
        tried.append(self.chunk.size)
        if self.chunk.size > 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, runs)

    monkeypatch.setattr(chunks.Call, "__call__", cramped)
    np.testing.assert_allclose(fit((DATA,)).log_z.value, expected.log_z.value, rtol=1e-12)
    assert tried[0] > tried[-1] == 1


@pytest.mark.core
def test_a_batch_that_would_not_fit_is_evaluated_in_parts():
    x, y = large_jobs.data(40_000)
    proposal = large_jobs.near()

    def fit(x):
        target = aj.Target(large_jobs.log_likelihood, args=(x, y))
        return aj.importance_sample(KEY, target, proposal, 2001)

    def memory(function, argument):
        return jax.jit(function).lower(argument).compile().memory_analysis().temp_size_in_bytes

    # All the logits at once would take 640 MB.
    assert memory(fit, x) < 2**28
    result = fit(x)
    assert memory(lambda result: result.expect(large_jobs.log_likelihood), result) < 2**28
    draws = np.asarray(result.draws)[::100]
    exact = stats.bernoulli.logpmf(y, special.expit(draws @ x.T)).sum(axis=1)
    np.testing.assert_allclose(result.log_weights[::100], exact - proposal.log_prob(draws), 1e-12)


def posterior(key, function, budget, y):
    return aj.sample(key, function, [0.0], budget, args=(3.0, y))


def rare_event(key, function, budget, y):
    return aj.probability(
        key, lambda x, y: x.sum() - y[0], [stats.norm()] * 2, 3, budget, args=(y,)
    )


def integral(key, function, budget, y):
    return aj.integrate(key, lambda x, y: jnp.exp(y[0] * x.sum()), [(0, 1)] * 2, budget, args=(y,))


@pytest.mark.usefixtures("only_mapped")
@pytest.mark.parametrize(
    ("solve", "quantity", "truth"),
    [
        (posterior, "log_z", evidence(3)),
        (rare_event, "estimate", stats.norm.sf((3 + DATA[:, 0]) / np.sqrt(2))),
        (integral, "estimate", (np.expm1(DATA[:, 0]) / DATA[:, 0]) ** 2),
    ],
)
def test_a_solver_is_mapped_over_data_sets_and_gives_the_answer_of_each_call(
    solve, quantity, truth
):
    runs = aj.replicate(KEY, log_density, solve, 5000, datasets=(DATA,))
    assert_right(getattr(runs, quantity), truth, 0.05 * np.abs(truth))
    alone = getattr(solve(jax.random.split(KEY, 5)[3], log_density, 5000, DATA[3]), quantity)
    np.testing.assert_allclose(getattr(runs[3], quantity).value, alone.value, rtol=1e-7)
