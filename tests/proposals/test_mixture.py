import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ais_jax import Gaussian, Mixture, StudentT
from ais_jax.proposals import Exponential, Poisson, Uniform
from tests.proposals.laws import NOISES, assert_law, drawn, each_noise, log_pdf, slow


def check(mixture, laws, weights, noise):
    x, log_prob = drawn(mixture, noise)
    x, weights = x[:, 0], np.array(weights) / sum(weights)
    assert_law(x, lambda x: weights @ [law.cdf(x) for law in laws])
    exact = special.logsumexp([log_pdf(law, x) for law in laws], axis=0, b=weights[:, None])
    assert_allclose(log_prob, exact, rtol=0, atol=1e-9)
    return x


@each_noise
def test_mixed_families_with_zero_weights(noise):
    components = [Uniform(-2e9, -1e9), Uniform(3, 4), Gaussian(-2, 4), Gaussian(0, 0.01)]
    components += [StudentT(1, 9, 3), Exponential(1e12)]
    laws = [stats.uniform(-2e9, 1e9), stats.uniform(3, 1), stats.norm(-2, 2), stats.norm(0, 0.1)]
    laws += [stats.t(3, 1, 3), stats.expon(0, 1e12)]
    weights = [0, 1, 2, 3, 4, 0]
    assert abs(check(Mixture(components, weights), laws, weights, noise)).max() < 1e6


@pytest.mark.slow
def test_a_mixture_of_counts_draws_integers():
    laws = [stats.poisson(2), stats.poisson(30)]
    assert check(Mixture([Poisson(2), Poisson(30)]), laws, [1, 1], NOISES[0]).dtype.kind == "i"


@pytest.mark.parametrize("count", [slow(3), 100])
def test_correlated_components(count):
    rng = np.random.default_rng(0)
    means, roots = rng.normal(0, 3, (count, 2)), rng.normal(size=(count, 2, 2))
    covs, weights = roots @ roots.mT + 0.1 * np.eye(2), rng.dirichlet(np.ones(count))
    x, log_prob = drawn(Mixture(list(map(Gaussian, means, covs)), weights))
    terms = [stats.multivariate_normal.logpdf(x, *law) for law in zip(means, covs, strict=True)]
    assert_allclose(log_prob, special.logsumexp(terms, 0, weights[:, None]), rtol=0, atol=1e-9)
    centres, spreads = means.sum(axis=1), np.sqrt(covs.sum(axis=(1, 2)))
    assert_law(x.sum(axis=1), lambda s: stats.norm.cdf(s[:, None], centres, spreads) @ weights)


def test_outside_every_support_the_gradient_is_finite():
    mixture = Mixture([Exponential(1), Exponential(2), Uniform(0, 1)], [1, 0, 1])
    value, gradient = jax.jit(
        jax.value_and_grad(lambda free: mixture.constrained(free).log_prob(np.array([-1.0])))
    )(jax.jit(Mixture.unconstrained)(mixture))
    assert value == -np.inf
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize(
    ("components", "weights", "error", "words"),
    [
        ([0, 1], [1, -1], ValueError, "weights must not be negative"),
        ([0, 1], [0, 0], ValueError, "weights must not all be zero"),
        ([0, 1], [1, np.nan], ValueError, "weights must be finite"),
        ([0, 1], [1, 1, 1], ValueError, "weights must have length 2"),
        ([0, [0, 0]], None, ValueError, "one dimension"),
        ([], None, ValueError, "at least one"),
    ],
)
def test_bad_input(components, weights, error, words):
    with pytest.raises(error, match=words):
        Mixture([Gaussian(mean, 1) for mean in components], weights)
