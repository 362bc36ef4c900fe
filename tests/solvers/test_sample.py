"""Accuracy and honesty. Nearly all targets have two coordinates, and share their compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from benchmarks import hard_targets, problems
from tests.checks import assert_rate, assert_right, count_compilations, covers, warning_about

KEY, ZERO = jax.random.key(0), np.zeros(2)


def fit(problem, key=KEY, init=ZERO, **options):
    return aj.sample(key, problem.log_density, init, args=problem.args, **options)


def assert_solved(result, problem, useful):
    assert result.reliable, result.warnings
    assert_right(result.log_z, problem.log_z, useful)
    assert_right(result.mean, problem.mean, useful * np.sqrt(problem.cov.diagonal()))


@pytest.mark.parametrize(
    "problem",
    [
        problems.normal([0, 0], np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])),
        problems.normal([0, 0], np.diag([1e-12, 1e12])),
        problems.normal([3e3, -20], np.diag([1e-4, 1e4])),
        problems.two_modes(2),
        problems.modes([[-9, 0], [7, 7]], [1, 0.3], [0.999, 0.001]),
        problems.banana(2),
    ],
    ids=["nearly singular", "scales apart", "far", "two modes", "a minor mode", "banana"],
)
@pytest.mark.slow
def test_hard_shapes_are_solved(problem):
    result = fit(problem)
    assert_solved(result, problem, useful=0.005)
    assert_right(
        result.std, np.sqrt(problem.cov.diagonal()), 0.02 * np.sqrt(problem.cov.diagonal())
    )


@pytest.mark.slow
def test_intervals_cover_on_a_skewed_target():
    problem = problems.skewed(2)
    results = [fit(problem, key) for key in jax.random.split(KEY, 100)]
    assert_rate([covers(result.log_z, problem.log_z) for result in results], 0.94, 0.96)
    assert_rate([covers(result.mean, problem.mean)[1] for result in results], 0.94, 0.96)
    assert_rate([result.reliable for result in results], 0.97)


@pytest.mark.slow
def test_an_improper_coordinate_is_named():
    result = aj.sample(KEY, lambda x: -(x[0] ** 2), ZERO)
    assert not result.reliable
    warning_about(result, "along x[1]")


@pytest.mark.slow
def test_tails_without_a_mean_give_no_error_bar():
    """Such a fit amplifies rounding, so no one key is the same test on every processor."""
    cauchy = hard_targets.student(2, 1.0)
    results = [
        aj.sample(key, cauchy.log_density, ZERO, args=cauchy.args, method="mixture")
        for key in jax.random.split(KEY, 12)
    ]
    is_withheld = np.array([np.isinf(it.mean.stderr) for it in results])
    assert is_withheld.mean() >= 0.75
    both = results[is_withheld.all(axis=1).argmax()]
    warning_about(both, "The mean of x[0] (and of 1 more) may not exist")


@pytest.mark.slow
def test_more_modes_than_the_mixture_holds():
    result = aj.sample(KEY, lambda x: 30 * jnp.cos(3 * x).sum() - x @ x / 200, ZERO)
    assert not result.reliable
    warning_about(result, "no room")


@pytest.mark.slow
def test_further_starts_and_a_prior_find_a_far_mode():
    problem = problems.modes([[0, 0], [3000, 0]], [1, 0.5], [0.5, 0.5])
    assert_solved(fit(problem, starts=[[2999, 1]]), problem, useful=0.005)
    assert_solved(fit(problem, init=aj.Gaussian([1500, 0], 2000.0**2)), problem, useful=0.005)


def test_a_second_call_compiles_nothing_and_a_key_repeats_itself():
    first, key = fit(problems.banana(2)), jax.random.key(3)
    with count_compilations() as compiled:
        other = fit(problems.banana(2, 1.5, 0.1), key, np.ones(2))
    assert not compiled
    assert other.log_z.value != first.log_z.value
    np.testing.assert_array_equal(first.draws, fit(problems.banana(2), jax.random.PRNGKey(0)).draws)


def test_a_somewhat_larger_budget_reuses_the_search_and_the_learning():
    fit(problems.banana(2))
    with count_compilations() as compiled:
        longer = fit(problems.banana(2), budget=120_000)
    names = {it["fun_name"] for it in compiled}
    assert "jit(summed)" in names
    assert not names & {"jit(tell)", "jit(_at)", "jit(_draw)", "jit(_learn)", "jit(far_probes)"}
    assert_solved(longer, problems.banana(2), useful=0.005)


def test_summaries_against_scipy():
    result = fit(problems.skewed(2))
    levels = np.array([0.05, 0.5, 0.99])
    found = stats.loggamma(3).cdf(result.quantile(levels)[:, 0])
    assert np.all(np.abs(found - levels) < 4.5 * np.sqrt(levels * (1 - levels) / result.ess))
    np.testing.assert_allclose(result.cov, problems.skewed(2).cov, rtol=0.01)
    assert "x[1]" in result.summary()


@pytest.mark.slow
def test_reweighting_and_the_bayes_factor():
    wide = fit(problems.normal([0, 0]))
    narrow = wide.reweight(lambda x: -0.5 * jnp.sum((x - 1) ** 2))
    assert_right(narrow.mean, 0.5, useful=0.003)
    assert_right(narrow.log_z, -np.log(2) - 0.5, useful=0.003)
    assert narrow.reliable
    assert not wide.reweight(lambda x: -50 * jnp.sum((x - 8) ** 2)).reliable
    other = fit(problems.normal([0, 0], 9 * np.eye(2)), jax.random.key(1))
    assert_right(aj.log_bayes_factor(other, wide), np.log(9), useful=0.003)


@pytest.mark.slow
def test_a_tolerance_stops_early_or_says_that_it_could_not():
    problem = problems.banana(2)
    early = fit(problem, ess=20_000, stderr=0.01)
    assert early.ess >= 20_000
    assert early.num_evaluations < fit(problem).num_evaluations - 8000
    assert_solved(early, problem, useful=0.01)
    warning_about(fit(problem, stderr=1e-9), "budget ran out")


@pytest.mark.slow
def test_a_function_without_a_gradient():
    def log_density(x):
        squares = jax.lax.while_loop(lambda total: total < 0, jnp.abs, -((x[0] - 50) ** 2))
        return -squares / 2 - 1e4 * (x[1] - x[0]) ** 2 / 2

    assert_right(aj.sample(KEY, log_density, ZERO).log_z, np.log(2 * np.pi / 100), useful=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "mean", "std"),
    [(1e30, 2e30, 1e29), (-1e80, -3e80, 1e77), (1e-30, 2e-30, 1e-31), (1e-30, 1.0, 1.0)],
    ids=["huge", "negative", "tiny", "a rounded zero"],
)
def test_scales_come_from_the_start(start, mean, std):
    def log_density(x, mean, std):
        return jax.scipy.stats.norm.logpdf(x, mean, std).sum()

    mean, std = np.array([mean, 0]), np.array([std, 1])
    result = aj.sample(KEY, log_density, np.array([start, 0]), args=(mean, std))
    assert_right(result.log_z, 0, useful=0.001)
    assert_right(result.mean, mean, useful=0.002 * std)
    assert result.reliable
