import jax
import numpy as np
import pytest
from scipy import stats

from ais_jax.estimation.estimate import Estimate

pytestmark = pytest.mark.core


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_interval_is_normal_without_degrees_of_freedom(level):
    value, stderr = np.array([1.0, -2, 3]), np.array([0.1, 4, np.inf])
    found = Estimate(value, stderr).interval(level)
    np.testing.assert_allclose(found, stats.norm.interval(level, value, stderr), rtol=1e-12)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 0.99, 0.9999])
def test_the_interval_is_students_with_degrees_of_freedom(level):
    df = np.array([1, 1.5, 2, 3, 4.5, 7, 30, 1e3, 1e9, np.inf])
    found = Estimate(np.ones(10), np.full(10, 2.0), df=df).interval(level)
    np.testing.assert_allclose(np.subtract(found, 1), stats.t.interval(level, df, 0, 2), rtol=1e-5)


def test_students_interval_in_float32(float32):
    df = np.array([1, 3, 15, 200], np.float32)
    _, high = Estimate(0 * df, df / df, df=df).interval()
    np.testing.assert_allclose(high, stats.t.ppf(0.975, df), rtol=1e-4)


def test_each_run_of_a_pytree_has_its_own_degrees_of_freedom():
    df = np.array([4.0, 40.0])
    value = {"a": np.zeros(2, np.float32), "b": np.zeros((2, 2), np.float32)}
    _, high = Estimate(value, jax.tree.map(np.ones_like, value), df=df).interval()
    assert high["b"].dtype == np.float32
    for found in (high["a"], *np.asarray(high["b"]).T):
        np.testing.assert_allclose(found, stats.t.ppf(0.975, df), rtol=1e-5)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan])
def test_a_bad_level_is_named_or_gives_nan(level):
    estimate = Estimate(np.zeros(()), np.ones(()))
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        estimate.interval(level)
    assert np.isnan(jax.jit(Estimate.interval)(estimate, float(level))).all()


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (3.2118e-15, 3.6e-17, "3.212e-15 ± 3.6e-17"),
        (2.0, np.inf, "2 ± inf"),
        ([1.0, 20.0], [0.5, 0.0], "[1.00 ± 0.50, 20 ± 0]"),
    ],
)
def test_the_value_is_shown_to_two_digits_of_its_error(value, stderr, text):
    assert repr(Estimate(np.array(value), np.array(stderr))) == f"Estimate({text})"
