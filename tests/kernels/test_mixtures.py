import jax
import numpy as np
import pytest
from scipy import special

from ais_jax.kernels.densities import blocked_mixture_log_prob, mixture_log_prob

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)


def test_values_and_gradients_with_zeros_and_huge_offsets():
    log_probs = 5 * RNG.normal(size=(4, 6)) + [0, 0, 1e6, -1e6, 0, 0]
    log_probs[0, 1] = log_probs[:3, 4] = -np.inf
    log_weights = np.array([-1, -np.inf, 0.5, -3])
    terms = log_probs + log_weights[:, None]
    by_point = jax.vmap(jax.value_and_grad(mixture_log_prob, (0, 1)), (1, None))
    values, slopes = jax.jit(by_point)(log_probs, log_weights)
    np.testing.assert_allclose(values, special.logsumexp(terms, axis=0), rtol=1e-13)
    for slope in slopes:
        np.testing.assert_allclose(slope, special.softmax(terms, axis=0).T, atol=1e-13)

    log_probs[:] = -np.inf
    values, slopes = jax.jit(by_point)(log_probs, log_weights)
    assert np.isneginf(values).all()
    assert not np.any(slopes)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_the_default_weights_are_equal(dtype, tolerance):
    log_probs = RNG.normal(size=(3, 2, 5)).astype(dtype)
    found = jax.jit(mixture_log_prob)(log_probs)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, special.logsumexp(log_probs, 0, 1 / 3), atol=tolerance)


@pytest.mark.parametrize("shape", [(3, 4), (64, 5000), (5000, 4)])
def test_a_nan_is_never_hidden(shape):
    log_probs = np.full(shape, -np.inf)
    log_probs[0, 1] = 0
    log_probs[1, :3] = np.nan
    log_probs[2, 2:] = np.inf
    found = jax.jit(mixture_log_prob)(log_probs)
    np.testing.assert_array_equal(np.asarray(found)[:4], [np.nan, np.nan, np.nan, np.inf])


def test_weights_of_the_wrong_length_are_named():
    with pytest.raises(ValueError, match=r"log_weights must have shape \(3,\)"):
        mixture_log_prob(np.zeros((3, 2)), np.zeros(2))


@pytest.mark.parametrize("count", [5, 37])
def test_blocks_change_neither_value_nor_gradient(count):
    points, means = np.linspace(-50, 50, 2048), RNG.normal(size=count)
    # With 37 components the first block has no weight, and the last is partly padding.
    log_weights = np.where(np.arange(count) < count // 2, -np.inf, RNG.normal(size=count))

    def total(means):
        values = blocked_mixture_log_prob(
            lambda mean: -((points - mean) ** 2) / 2, means, log_weights, len(points)
        )
        return values.sum(), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(means)
    gaps = points - means[:, None]
    terms = log_weights[:, None] - gaps**2 / 2
    np.testing.assert_allclose(values, special.logsumexp(terms, axis=0), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(slopes, (special.softmax(terms, 0) * gaps).sum(axis=1), atol=1e-8)
