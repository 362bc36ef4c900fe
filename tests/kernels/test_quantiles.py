import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ais_jax.kernels.quantiles import gamma_quantile, normal_quantile

SHAPES = np.array([1e-3, 0.05, 0.25, 1, 2.25, 30, 99, 100, 2000, 9999, 1e4, 5e5])[:, None]


def levels(dtype):
    tail = np.geomspace(np.finfo(dtype).epsneg, 0.5, 60)
    return np.concatenate([tail, np.linspace(0.02, 0.98, 40), 1 - tail]).astype(dtype)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_normal_quantile_matches_scipy(dtype, rtol):
    u = np.append(levels(dtype), dtype(1e-37))
    z = jax.jit(normal_quantile)(u)
    assert z.dtype == dtype
    assert_allclose(z, special.ndtri(u.astype(float)), rtol=rtol)


def test_normal_quantile_slope():
    assert_allclose(
        jax.jit(jax.grad(normal_quantile))(0.01), 1 / stats.norm.pdf(stats.norm.ppf(0.01))
    )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_gamma_quantile_matches_scipy(dtype, rtol):
    a, u = SHAPES.astype(dtype), levels(dtype)
    x = np.asarray(gamma_quantile(a, u))
    assert x.dtype == dtype
    a, u = a.astype(float), u.astype(float)
    exact = np.where(u < 0.5, special.gammaincinv(a, u), special.gammainccinv(a, 1 - u))
    exact = np.maximum(exact, np.finfo(dtype).tiny)
    # x grows like u^(1/a), which magnifies the rounding of u when a is small.
    assert np.all(np.abs(x / exact - 1) <= rtol / np.minimum(a, 1))


def test_gamma_quantile_slopes():
    a, u = np.array([0.3, 2.25, 2.25, 40, 2e4]), np.array([0.2, 1e-6, 0.999, 0.5, 0.9])
    in_a, in_u = jax.jit(jax.grad(lambda a, u: gamma_quantile(a, u).sum(), (0, 1)))(a, u)
    step = 1e-5 * a
    differences = special.gammaincinv(a + step, u) - special.gammaincinv(a - step, u)
    assert_allclose(in_a, differences / (2 * step), rtol=1e-6)
    assert_allclose(in_u, 1 / stats.gamma.pdf(special.gammaincinv(a, u), a), rtol=1e-8)


def test_gamma_quantile_of_a_nan_shape_is_nan():
    assert jnp.isnan(gamma_quantile(SHAPES * np.nan, levels(np.float64))).all()
