import jax
import numpy as np
import pytest
from scipy import special

from ais_jax.kernels import ess, log_sum, log_weights, normalize

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)
BASE = np.where(RNG.random(5000) < 0.2, -np.inf, 3 * RNG.normal(size=5000))
ROWS = BASE + np.array([[0], [1e6], [-1e6]])


@jax.jit
@jax.vmap
def summarise(x):
    return normalize(x), jax.value_and_grad(log_sum)(x), jax.value_and_grad(ess)(x)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_values_and_gradients_with_zeros_and_huge_offsets(dtype, tolerance):
    rows = ROWS.astype(dtype)
    found = jax.tree.leaves(summarise(rows))
    shares = special.softmax(rows.astype(float), axis=1)
    size = 1 / (shares**2).sum(axis=1)
    slopes = 2 * size[:, None] * shares * (1 - size[:, None] * shares)
    expected = shares, special.logsumexp(rows.astype(float), axis=1), shares, size, slopes
    for ours, exact in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, exact, rtol=tolerance, atol=tolerance)


def test_all_zero_weights_give_no_nan_and_a_nan_is_never_hidden():
    rows = np.array([np.full(5000, -np.inf), np.full(5000, -np.inf), BASE])
    rows[1:, 1234] = np.nan
    shares, (total, total_slopes), (size, size_slopes) = summarise(rows)
    np.testing.assert_array_equal(total, [-np.inf, np.nan, np.nan])
    np.testing.assert_array_equal(size, [0, np.nan, np.nan])
    assert np.isnan(np.asarray(shares)[1:]).all()
    assert not np.asarray([shares, total_slopes, size_slopes])[:, 0].any()


def test_a_weight_is_zero_wherever_the_target_is():
    target = np.array([1, -np.inf, -np.inf, -np.inf, np.nan, 0])
    proposal = np.array([3, 0, -np.inf, np.nan, 0, -np.inf])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_weights, (0, 1))))(target, proposal)
    np.testing.assert_array_equal(values, [-2, -np.inf, -np.inf, -np.inf, np.nan, np.inf])
    np.testing.assert_array_equal(np.asarray(slopes)[:, :4], [[1, 0, 0, 0], [-1, 0, 0, 0]])
