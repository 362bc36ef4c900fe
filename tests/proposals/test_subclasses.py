"""A subclass's own draws and density count, and not the shortcuts of its family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from tests.proposals.laws import assert_law

KEY, SHIFT = jax.random.key(0), 3.0


class ByColumns(aj.Gaussian):
    def draw(self, noise):
        points, log_prob = super().draw(noise)
        return points + SHIFT, log_prob

    def log_prob_columns(self, points):
        return super().log_prob_columns(points - SHIFT)


class ByKey(aj.Gaussian):
    def sample(self, key, n):
        return super().sample(key, n) + SHIFT

    def log_prob(self, x):
        return super().log_prob(x - SHIFT)


class ByPlacing(aj.Gaussian):
    def place(self, standard):
        return super().place(standard) + SHIFT

    def squared_radius(self, points):
        return super().squared_radius(points - SHIFT)


KINDS = [ByColumns, ByKey, ByPlacing]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_mixture_weights_divide_by_its_density(kind):
    result = aj.run(KEY, lambda x: -((x[0] - 1) ** 2), aj.amis(kind([0.0], 4.0)), [200] * 3)
    x, stages = np.asarray(result.draws), result.history.proposal
    each = stats.norm.logpdf(x, stages.loc[:, 0] + SHIFT, stages.root)
    expected = -((x[:, 0] - 1) ** 2) - special.logsumexp(each, axis=1, b=1 / 3)
    np.testing.assert_allclose(result.log_weights, expected, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mixture_has_its_law(kind):
    mixture, centres = aj.Mixture([kind([0.0], 1.0), kind([2.0], 1.0)]), np.array([3.0, 5.0])
    x = np.asarray(mixture.sample(KEY, 2000))
    assert_law(x[:, 0], lambda x: stats.norm.cdf(x[:, None], centres).mean(axis=1))
    np.testing.assert_allclose(jnp.exp(mixture.log_prob(x)), stats.norm.pdf(x, centres).mean(1))


def test_a_copula_has_it_as_a_marginal():
    correlation, x = [[1, 0.5], [0.5, 1]], np.array([[2.5, 0.3], [4.0, -1.0]])
    copula = aj.GaussianCopula([ByColumns([0.0], 1.0), aj.Gaussian([0.0], 1.0)], correlation)
    expected = stats.multivariate_normal([SHIFT, 0], correlation).logpdf(x)
    np.testing.assert_allclose(copula.log_prob(x), expected)
