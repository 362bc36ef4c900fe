"""An event that held at every draw may still fail on a share that so many draws would miss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ais_jax as aj
from tests.checks import assert_right

KEY, EDGE = jax.random.key(0), 4.5


def log_density(x):
    return -(x[0] ** 2) / 2


def events(x):
    return jnp.array([x[0] < EDGE, x[0] < 0])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_an_integrand_and_a_later_function(x64):
    with jax.enable_x64(x64):
        method = aj.Method(aj.Gaussian([0.0], 1.1))
        result = aj.run(KEY, aj.Target(log_density, events), method, [200] * 3)
        ess, percent = float(result.ess), result.expect(lambda x: 100 * events(x))
        for estimate, unit in ((result.expect(), 1), (result.expect(events), 1), (percent, 100)):
            assert_right(estimate, unit * stats.norm.cdf([EDGE, 0]), useful=unit * 0.03)
            assert_allclose(estimate.stderr[0], unit / ess, rtol=1e-3)
            assert_allclose(estimate.covariance.diagonal(), estimate.stderr**2, rtol=1e-3)
            assert_allclose(estimate.stderr[1], unit * 0.5 / ess**0.5, rtol=0.05)


def test_the_toolkit():
    values = np.column_stack([np.ones(100), np.arange(100) % 2])
    plain = aj.estimators.monte_carlo(values)
    assert_allclose(plain.stderr, [1 / 100, 0.5 / 99**0.5])
    assert_allclose(plain.covariance.diagonal(), plain.stderr**2)
    # The draws at which it fails have no weight.
    log_weights = np.where(values[:, 1], 0, -np.inf)
    assert_allclose(aj.estimators.self_normalized(values[:, 1], log_weights).stderr, 1 / 50)
