import jax
import numpy as np
import pytest
from scipy import stats

from ais_jax.kernels.noise import chi_square, gamma, normal, uniform
from tests.checks import SIGMAS, assert_mean, assert_rate

pytestmark = pytest.mark.core

KEY = jax.random.key(0)


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def assert_distributed(draws, law):
    draws = np.asarray(draws, float).ravel()
    assert stats.kstest(draws[:: 1 + draws.size // 100_000], law.cdf).pvalue > 1e-6
    for chance in (1e-2, 1e-3, 1e-4, 1e-5):
        assert_rate(draws < law.ppf(chance), chance, chance)
        assert_rate(draws > law.isf(chance), chance, chance)


def assert_independent(rows, law):
    """Rows are unrelated to each other and to their own neighbours, in sign and in size."""
    levels = law.cdf(np.asarray(rows[:, :20_000], float)) - 0.5
    series = np.concatenate([levels[:, ::2], levels[:, 1::2]])
    correlations = np.corrcoef(np.concatenate([series, abs(series)]))
    above = correlations[np.triu_indices_from(correlations, 1)]
    assert abs(above).max() * np.sqrt(series.shape[1]) < SIGMAS + 1


@pytest.mark.parametrize(("noise", "law"), [(normal, stats.norm()), (uniform, stats.uniform())])
def test_normal_and_uniform(noise, law, dtype):
    draws = np.asarray(jax.jit(lambda key: noise(key, (5, 400_001), dtype))(KEY))
    assert (draws.dtype, draws.shape) == (dtype, (5, 400_001))
    low, high = law.support()
    assert low < draws.min() < draws.max() < high
    assert_distributed(draws, law)
    assert_independent(draws, law)
    # A generator that works in pairs might also pair the two halves of a row.
    assert_independent(draws[0, :400_000].reshape(2, -1), law)


def test_gamma_and_chi_square(dtype):
    shapes = np.array([0.3, 1, 2.5, 300], dtype)
    draw = jax.jit(lambda key, df: chi_square(key, df[:, None], (4, 100_000), dtype))
    draws = np.asarray(draw(KEY, 2 * shapes))
    assert draws.dtype == dtype
    for a, row in zip(shapes, draws, strict=True):
        assert_distributed(row, stats.chi2(2 * float(a)))
    assert_independent(draws / 2, stats.gamma(shapes[:, None]))

    extremes = np.asarray(draw(KEY, np.array([2e-3, 2e4, np.nan, 1], dtype)))
    assert (extremes[0] > 0).all()
    assert_distributed(extremes[1], stats.chi2(2e4))
    assert np.isnan(extremes[2]).all()


def test_gamma_has_the_slope_of_its_quantile():
    shapes = np.array([[0.4], [3.0]])

    @jax.jit
    def with_slopes(a):
        return jax.jvp(lambda a: gamma(KEY, a, (2, 4000)), (a,), (np.ones((2, 1)),))

    draws, slopes = map(np.asarray, with_slopes(shapes))
    levels = stats.gamma.cdf(draws, shapes)
    above, below = (stats.gamma.ppf(levels, shapes + step) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-4)
    assert_mean(draws.T, shapes[:, 0])
    assert_mean(slopes.T, 1)


@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 1, 5)])
def test_any_shape_and_either_dtype(shape):
    for kind in (np.float32, np.float64):
        for noise in (normal, uniform, lambda key, *rest: gamma(key, 2, *rest)):
            found = jax.eval_shape(lambda key, f=noise, kind=kind: f(key, shape, kind), KEY)
            assert (found.shape, found.dtype) == (shape, kind)
