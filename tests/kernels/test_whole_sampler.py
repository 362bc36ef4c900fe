"""The kernels from which a researcher writes a sampler, against SciPy and against the engine."""

import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax import kernels
from tests.checks import assert_rate

pytestmark = pytest.mark.core

KEY, LOC = jax.random.key(0), [1, -2, 0]
MATRIX = np.array([[4, 1, 0], [1, 2, -0.5], [0, -0.5, 1]])
SQUARES = pytest.mark.parametrize("square", [MATRIX, [4, 2, 1], 3], ids=["full", "diagonal", "one"])


def full(square):
    return square if np.ndim(square) == 2 else np.eye(3) * square


@SQUARES
def test_densities_are_scipys(square):
    draws = np.random.default_rng(0).normal(0, 5, (2, 4, 3))
    normal = stats.multivariate_normal(LOC, full(square)).logpdf(draws)
    chex.assert_trees_all_close(kernels.gaussian_log_prob(draws, LOC, square), normal, rtol=1e-12)
    for df in (0.7, 5, 1000):
        student = stats.multivariate_t(LOC, full(square), df).logpdf(draws)
        np.testing.assert_allclose(kernels.student_log_prob(draws, LOC, square, df), student, 1e-11)


@SQUARES
def test_draws_have_their_law(square):
    direction = np.array([1, 2, -1])
    centre, scale = direction @ LOC, (direction @ full(square) @ direction) ** 0.5
    for draws, law in (
        (kernels.draw_gaussian(KEY, LOC, square, 20_000), stats.norm(centre, scale)),
        (kernels.draw_student(KEY, LOC, square, 2.5, 20_000), stats.t(2.5, centre, scale)),
    ):
        assert stats.kstest(np.asarray(draws) @ direction, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: kernels.gaussian_log_prob(np.zeros((3, 5)), LOC, MATRIX), "draws"),
        (lambda: kernels.draw_student(KEY, LOC, np.eye(2), 5, 10), "covariance or shape"),
        (lambda: kernels.weighted_mean(np.zeros((3, 5)), np.zeros(5)), "values"),
        (lambda: kernels.stage_log_weights(np.zeros(5)), "log_weights"),
    ],
)
def test_a_wrong_shape_is_named(call, name):
    with pytest.raises(AssertionError, match=name):
        call()


@pytest.mark.slow
def test_estimates_and_stage_weights_are_the_engines():
    def log_density(x):
        return jnp.sum(2 * x - jnp.exp(x))

    start = aj.StudentT([-4.0, 3.0], 2.0, 5)
    result = aj.run(KEY, log_density, aj.wais(start), [500] * 8)
    own = jax.vmap(log_density)(result.draws).reshape(8, 500) - jax.vmap(
        lambda proposal, draws: proposal.log_prob(draws)
    )(result.history.proposal, result.draws.reshape(8, 500, 2))
    weighted = own + kernels.stage_log_weights(own)[:, None]
    np.testing.assert_allclose(weighted.ravel(), result.log_weights, 1e-9)
    mean = kernels.weighted_mean(result.draws, result.log_weights)
    chex.assert_trees_all_close(mean, (result.mean.value, result.mean.stderr), rtol=1e-6)


def test_draws_without_weight():
    mean, stderr = kernels.weighted_mean([1, np.nan, 3], [0, -np.inf, 0])
    assert (mean, stderr) == pytest.approx((2, 0.5**0.5))
    assert kernels.weighted_mean([1, 5], [0, -np.inf]) == (1, np.inf)
    assert np.isnan(kernels.weighted_mean([1, 5], [-np.inf] * 2)[0])
    assert kernels.log_mean_weight([-np.inf] * 2) == (-np.inf, np.inf)
    assert kernels.log_mean_weight(np.log([1, 2, 6])) == pytest.approx(
        (np.log(3), stats.sem([1, 2, 6]) / 3)
    )


@pytest.mark.slow
def test_rows_are_tempered_and_fitted_apart():
    rows = np.random.default_rng(0).normal(size=(2, 3, 500)) * np.array([0.1, 2, 30])[:, None]
    powers = kernels.temper(rows, 100)
    np.testing.assert_array_equal(powers[:, 0], 1)
    np.testing.assert_allclose(kernels.ess(powers[..., None] * rows)[:, 1:], 103, 0.03)
    assert kernels.pareto_k(rows)[1, 1] == pytest.approx(kernels.pareto_k(rows[1, 1]))


@pytest.mark.slow
def test_the_loop_in_the_manual_covers_and_compiles_once():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    exec(re.search(r"```python\n(.*?)print", page, re.DOTALL)[1], names := {})
    replicates = jax.jit(jax.vmap(chex.assert_max_traces(lambda key: names["wais"](key), n=1)))
    for keys in jax.random.split(KEY, (2, 200)):
        for (value, stderr), truth in zip(replicates(keys), (3, np.log(2 * np.pi)), strict=True):
            assert_rate((abs(value - truth) < 1.96 * stderr).ravel(), 0.94, 0.96)
            assert stderr.max() < 0.02
