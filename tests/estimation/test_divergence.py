"""Means that do not exist, from arrays and from the engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from tests.checks import assert_rate, assert_right, warning_about

SIZE, REPLICATES = 10_000, 40


def replicates(f):
    samples = np.random.default_rng(0).normal(size=(REPLICATES, 2, SIZE))
    return [aj.estimators.monte_carlo(f(*sample)) for sample in samples]


@pytest.mark.parametrize(
    "f",
    [lambda x, y: 1 / np.abs(x), lambda x, y: 5 + x / y, lambda x, y: np.floor(1 / x**2)],
    ids=["reciprocal", "ratio", "whole numbers"],
)
def test_a_mean_that_does_not_exist_has_an_infinite_error(f):
    estimates = replicates(f)
    assert_rate([np.isinf(it.stderr) for it in estimates], 0.97)
    assert all(np.isinf(it.stderr) == ("may not exist" in repr(it)) for it in estimates)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: x**2,
        lambda x, y: np.exp(x),
        lambda x, y: x > 3,
        lambda x, y: y + 1000 * (x > 2.5),
        lambda x, y: np.maximum(x - 2.5, 0),
        lambda x, y: np.exp(-1e4 * x**2),
    ],
    ids=["square", "lognormal", "rare event", "step", "hinge", "narrow bump"],
)
def test_an_ordinary_mean_keeps_its_error(f):
    assert_rate([np.isinf(it.stderr) for it in replicates(f)], 0, 0.01)


@pytest.mark.slow
def test_each_weighted_estimator_checks_each_column():
    x = stats.t.rvs(4, size=SIZE, random_state=0)
    log_p, log_q = stats.norm.logpdf(x), stats.t.logpdf(x, 4)
    values, log_w = np.stack([1 / x**2, x**2], axis=1), log_p - log_q
    for estimate in (
        aj.estimators.importance(values, log_w),
        aj.estimators.self_normalized(values, log_w),
        aj.estimators.rejection(jax.random.key(0), log_w, 0.2).expect(values),
        aj.mis.estimate(values, log_p, log_q[:, None], shares=[1.0]),
    ):
        np.testing.assert_array_equal(np.isinf(estimate.stderr), [True, False])
        np.testing.assert_array_equal(np.isinf(np.diag(estimate.covariance)), [True, False])
        warning_about(estimate, "1 of these 2")


@pytest.mark.slow
def test_the_engine_keeps_log_z_where_the_mean_does_not_exist():
    def log_density(x):
        return jax.scipy.stats.t.logpdf(x[0], 0.7)

    proposal = aj.StudentT(np.zeros(1), 2.0, 0.7)
    result = aj.importance_sample(jax.random.key(0), log_density, proposal, SIZE)
    assert result.reliable
    assert_right(result.log_z, 0, useful=0.01)
    assert_right(result.expect(lambda x: jnp.tanh(x[0])), 0, useful=0.02)
    assert np.isinf(result.mean.stderr)
    assert np.isinf(result.integral(lambda x: x[0]).stderr)
    warning_about(result, "The mean of x[0] may not exist")

    target = aj.Target(log_density, integrand=lambda x: x[0] ** 2)
    result = aj.importance_sample(jax.random.key(0), target, proposal, SIZE, keep_draws=False)
    assert np.isinf(result.estimate.stderr)
    assert str(result).count("Pareto k") == 1


@pytest.mark.slow
def test_an_overflow_at_a_draw_without_weight_spoils_nothing():
    proposal = aj.StudentT([0.0], 1.0, 1)
    result = aj.importance_sample(jax.random.key(0), lambda x: -(x[0] ** 2) / 2, proposal, 20_000)
    assert np.abs(result.draws).max() > 100
    assert_right(result.expect(lambda x: jnp.exp(x[0] ** 2 / 8)), (4 / 3) ** 0.5, 0.01)
