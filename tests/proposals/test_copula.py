import jax
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax import proposals
from ais_jax.solvers.rare_event.nominal import Nominal
from tests.checks import assert_mean

R = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
LAWS = [stats.lognorm(0.5), stats.gumbel_r(1, 2), stats.expon(0, 2)]


def copula():
    return aj.GaussianCopula([*LAWS[:2], proposals.Exponential(2.0)], R)


def quantiles(z):
    pairs = zip(LAWS, z, strict=True)
    return np.array(
        [np.where(s < 0, q.ppf(special.ndtr(s)), q.isf(special.ndtr(-s))) for q, s in pairs]
    )


def test_density_matches_scipy_far_out():
    z = np.random.default_rng(0).uniform(-10, 10, (3, 200))
    x = quantiles(z)
    expected = stats.multivariate_normal(cov=R).logpdf(z.T) - stats.norm.logpdf(z).sum(axis=0)
    expected += sum(law.logpdf(row) for law, row in zip(LAWS, x, strict=True))
    x[0, 0], x[2, 1], expected[:2] = -1, -1, -np.inf
    np.testing.assert_allclose(copula().log_prob(x.T), expected, atol=3e-4)


def test_the_correlation_is_that_of_the_normal_scores():
    x = np.asarray(copula().sample(jax.random.key(0), 20_000))
    z = special.ndtri([law.cdf(row) for law, row in zip(LAWS, x.T, strict=True)]).T
    assert_mean(z, 0)
    assert_mean(z[:, :, None] * z[:, None], R)


def test_as_a_nominal_law():
    normals = np.random.default_rng(0).uniform(-7, 7, (3, 50))
    points = jax.jit(Nominal.place)(Nominal.of(copula()), normals)
    np.testing.assert_allclose(points, quantiles(np.linalg.cholesky(R) @ normals), rtol=1e-5)


@pytest.mark.slow
def test_gradient_and_the_density_of_draws():
    q = copula()
    points, log_prob = jax.jit(lambda key: q.draw(proposals.Noise(key, 6, np.float64)))(
        jax.random.key(1)
    )
    np.testing.assert_allclose(q.log_prob(points.T), log_prob, atol=1e-8)
    x, h = np.array([1.2, 0.7, 3.0]), 1e-3 * np.eye(3)
    slopes = np.subtract(*q.log_prob(np.array([x + h, x - h]))) / 2e-3
    np.testing.assert_allclose(jax.grad(q.log_prob)(x), slopes, atol=2e-3)


def test_bad_input():
    for correlation, words in [
        (np.eye(2), r"shape \(3, 3\)"),
        (2 * R, "ones on its diagonal"),
        (-0.9, "correlation must be positive definite"),
    ]:
        with pytest.raises(ValueError, match=words):
            aj.GaussianCopula(LAWS, correlation)
    with pytest.raises(ValueError, match="independent coordinates"):
        aj.GaussianCopula([aj.StudentT(np.zeros(2), 1.0, 3)], 0.5)
    with pytest.raises(ValueError, match="discrete marginal"):
        aj.GaussianCopula([stats.poisson(2), stats.norm()], 0.5).log_prob(np.ones(2))
