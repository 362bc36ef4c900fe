"""Summaries that do not exist, false alarms, and advice that fits. They share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import ais_jax as aj
from tests.checks import assert_rate, assert_right, warning_about

pytestmark = pytest.mark.slow


def student(x, df):
    return jnp.where(
        df == np.inf, stats.norm.logpdf(x[0]), stats.t.logpdf(x[0], jnp.minimum(df, 9))
    )


def fits(df, count):
    keys = jax.random.split(jax.random.key(0), count)
    return [aj.sample(key, student, np.zeros(1), 10_000, args=(df,)) for key in keys]


def is_infinite(estimate):
    return np.isinf(estimate.stderr).item()


def test_a_normal_raises_no_false_alarm():
    runs = fits(np.inf, 200)
    assert_rate([not run.reliable for run in runs], 0, 0.01)
    assert not any(is_infinite(run.mean) or is_infinite(run.std) for run in runs)


def test_the_mean_of_a_cauchy_condemns_nothing_else():
    runs = fits(1.0, 20)
    assert_rate([is_infinite(run.mean) and is_infinite(run.std) for run in runs], 0.97)
    assert_rate([run.reliable for run in runs], 0.85)
    run = next(run for run in runs if run.reliable and run.mean.diverges)
    assert_right(run.log_z, 0, useful=0.02)
    assert "quantiles" in warning_about(run, "The mean of x[0] may not exist")
    assert run.summary().count("Pareto k") == 1


def test_a_student_has_a_mean_but_no_variance():
    runs = fits(2.0, 20)
    assert_rate([is_infinite(run.std) and np.isinf(run.cov[0, 0]) for run in runs], 0.97)
    assert_rate([is_infinite(run.mean) for run in runs], 0, 0.03)
    assert_rate([run.reliable for run in runs], 0.95)
    warning_about(next(run for run in runs if run.std.diverges), "The variance of x[0] may not")


def test_a_function_of_the_draws_is_checked_in_every_way():
    def f(x):
        return {"pole": 1 / x[0] ** 2, "square": x[0] ** 2}

    (run,) = fits(np.inf, 1)
    changed = run.transform(f)
    for estimate in (run.expect(f), changed.mean, jax.jit(lambda it: it.mean)(changed)):
        assert np.isinf(estimate.stderr["pole"])
        assert estimate.stderr["square"] < 0.02
        assert estimate.diverges == {"pole": True, "square": False}
    assert changed.reliable
    warning_about(changed, "The mean of pole may not exist")

    far = run.reweight(lambda x: 12 * x[0])
    assert "call sample on it" in warning_about(far, "effective sample size")


def test_nan_in_the_data_is_blamed():
    (run,) = fits(np.nan, 1)
    assert not run.reliable
    (warning,) = run.warnings
    assert "args[0] holds NaN" in warning
