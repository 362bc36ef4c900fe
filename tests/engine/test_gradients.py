"""Gradients through a run. The model is x ~ N(m, 1), y | x ~ N(x, 1), with y = 1.5."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import ais_jax as aj
from ais_jax.adaptation import Variance
from tests.checks import assert_mean

KEYS = jax.random.split(jax.random.key(0), 40)
START = aj.StudentT(0.0, 4.0, 4)
SCHEDULE = [500] * 6
Y, M = 1.5, 0.2


def joint(x, m):
    return norm.logpdf(x[0], m) + norm.logpdf(Y, x[0])


def truncated(x, m):
    # The roots make every derivative NaN outside the support.
    return jnp.where(x[0] > 0, joint(x, m) + 0 * jnp.sqrt(x[0] * m), -jnp.inf)


def exact(m):
    return norm.logpdf(Y, m, np.sqrt(2))


def exact_truncated(m):
    return exact(m) + norm.logcdf((m + Y) / np.sqrt(2))


def assert_slope(estimate, truth, useful=0.03):
    slopes = jax.jit(lambda m: jax.lax.map(lambda key: jax.grad(estimate)(m, key), KEYS))(M)
    assert_mean(slopes, truth)
    assert np.std(slopes) < useful


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "truth", "method"),
    [
        (joint, exact, aj.wais(START)),
        (truncated, exact_truncated, aj.amis(START)),
        pytest.param(
            truncated, exact_truncated, aj.wais(START, Variance()), marks=pytest.mark.slow
        ),
    ],
)
def test_log_z(density, truth, method):
    def log_z(m, key):
        return aj.run(key, aj.Target(density, args=(m,)), method, SCHEDULE).log_z.value

    assert_slope(log_z, jax.grad(truth)(M))


@pytest.mark.slow
def test_an_estimate_through_a_closure_and_grad_of_jit():
    @jax.jit
    def moment(m, key):
        target = aj.Target(lambda x: joint(x, m), lambda x: m * x[0])
        return aj.run(key, target, aj.wais(START), SCHEDULE, keep_draws=False).expect().value

    assert_slope(moment, M + Y / 2)


@pytest.mark.slow
@pytest.mark.parametrize("preset", [aj.wais, aj.amis])
def test_the_first_proposal_and_pathwise_args_against_finite_differences(preset):
    def answer(point):
        loc, shape, m = point
        method = preset(aj.StudentT(loc, shape, 4))
        result = aj.run(KEYS[0], aj.Target(joint, args=(m,)), method, SCHEDULE, pathwise=True)
        return result.log_z.value + result.mean.value[0]

    both, point = jax.jit(jax.value_and_grad(answer)), np.array([0.3, 2.0, M])
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert np.all(np.abs(differences) > 1e-4)
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_the_first_proposal_has_a_finite_gradient_at_an_edge_without_jit():
    def log_z(loc):
        method = aj.wais(aj.StudentT(loc, 4.0, 4))
        return aj.run(KEYS[0], aj.Target(truncated, args=(M,)), method, SCHEDULE).log_z.value

    difference = (log_z(0.3 + 1e-7) - log_z(0.3 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.grad(log_z)(0.3), difference, rtol=1e-4)
