import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from benchmarks import problems
from tests.checks import assert_mean, assert_rate, assert_right, covers

KEY = jax.random.key(0)
PROBLEM = problems.skewed(4)
PROPOSAL = aj.StudentT(PROBLEM.mean, PROBLEM.cov, 4)


@pytest.mark.slow
def test_sobol_points_cut_the_error_of_a_smooth_problem_tenfold():
    target = aj.Target(aj.Gaussian(np.zeros(4), 1.0).log_prob, lambda x: jnp.cos(x.sum() / 2))
    method = aj.Method(aj.Gaussian(np.full(4, 0.1), 1.5))

    def error(noise):
        runs = aj.replicate(KEY, target, method, [65_536], 60, noise=noise)
        return np.sqrt(np.mean((runs.estimate.value - np.exp(-0.5)) ** 2))

    assert error("independent") > 10 * error("sobol")


@pytest.mark.parametrize("noise", ["independent", "antithetic", "sobol"])
@pytest.mark.slow
def test_intervals_cover_under_every_noise(noise):
    runs = aj.replicate(KEY, PROBLEM.log_density, aj.Method(PROPOSAL), [2047], 1000, noise=noise)
    assert_mean(np.exp(runs.log_z.value), np.exp(PROBLEM.log_z))
    assert_rate(covers(runs.log_z, PROBLEM.log_z), 0.94, 0.96)
    assert_rate(covers(runs.mean, PROBLEM.mean)[:, 3], 0.94, 0.96)


@pytest.mark.slow
def test_sobol_points_in_an_adaptive_run():
    method = aj.wais(aj.StudentT(np.zeros(4), np.eye(4), 4))
    runs = aj.replicate(KEY, PROBLEM.log_density, method, [1024] * 20, 200, noise="sobol")
    assert_rate(covers(runs.log_z, PROBLEM.log_z), 0.94, 0.96)
    assert_rate(covers(runs.mean, PROBLEM.mean)[:, 0], 0.93, 0.97)


def test_discrete_draws_index_a_table():
    table = jnp.log(jnp.array([1.0, 2.0, 5.0]))
    proposal = aj.proposals.Categorical([0.5, 0.3, 0.2])
    result = aj.importance_sample(KEY, lambda x: table[x[0]], proposal, 5000)
    assert_right(result.log_z, np.log(8), useful=0.03)
    assert_right(result.mean, 1.5, useful=0.03)
    assert result.reliable
