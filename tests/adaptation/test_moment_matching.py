import jax
import numpy as np
import pytest

import ais_jax as aj
from benchmarks import problems, robustness
from tests.checks import assert_rate, assert_right, covers

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("name", "method"),
    [("far10", "ais"), ("halffar", "amis"), ("cond1e8long", "wais"), ("d16", "mamis")],
)
@pytest.mark.slow
def test_the_guard_recovers_from_a_poor_start(name, method):
    assert_rate(robustness.succeeded(*robustness.study(name, robustness.METHODS[method], 20)), 0.99)


@pytest.mark.parametrize("method", [aj.wais, aj.amis])
@pytest.mark.slow
def test_intervals_cover_after_a_poor_start(method):
    problem, runs = robustness.study("mid8", method, 400)
    assert_rate(covers(runs.mean, problem.mean)[:, 0], 0.94, 0.96)
    assert_rate(covers(runs.log_z, problem.log_z), 0.94, 0.96)
    assert_rate(runs.reliable, 0.97)


@pytest.mark.slow
def test_a_single_student_on_a_long_banana_is_seldom_trusted():
    _, runs = robustness.study("banana", aj.wais, 100)
    assert_rate(runs.reliable, 0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "df"), [(np.ones(3), 1), (1.0, 7.5)])
def test_the_form_of_the_scale_is_kept(scale, df):
    variances = np.array([0.5, 2.0, 6.5])
    problem = problems.normal([4, -4, 0], np.diag(variances))
    method = aj.wais(aj.StudentT(np.zeros(3), scale, df))
    result = aj.run(KEY, aj.Target(problem.log_density, args=problem.args), method, [1000] * 40)
    # Without a covariance of its own, the proposal takes the target's as its shape.
    expected = variances if df == 1 else np.full(3, variances.mean() * (df - 2) / df)
    np.testing.assert_allclose(result.proposal.shape, np.diag(expected), rtol=0.08)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32_learns_a_covariance_that_it_cannot_hold():
    problem, runs = robustness.study("cond1e8long", aj.wais, 2)
    assert_right(runs.log_z, problem.log_z, useful=0.02)
    assert_right(runs.mean, problem.mean, useful=0.02)
