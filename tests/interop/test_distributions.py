import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ais_jax import Mixture
from ais_jax.interop import Distribution
from ais_jax.interop.extras import import_optional
from tests.checks import count_compilations
from tests.proposals.laws import NOISES, assert_law, drawn

MEAN, COV = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 1.0]])


@pytest.fixture(params=["numpyro.distributions", "distrax"])
def library(request):
    return pytest.importorskip(request.param)


@pytest.mark.slow
def test_a_scalar_distribution_with_a_bounded_support(library):
    proposal, law = Distribution(library.Gamma(2.5, 2.0)), stats.gamma(2.5, scale=0.5)
    assert proposal.dim == 1
    x = np.array([[0.1], [3.0], [-1.0], [0.0], [np.nan]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(proposal.log_prob)))(x)
    assert_allclose(values, law.logpdf(x[:, 0]), rtol=0, atol=1e-9)
    assert_allclose(slopes[:4, 0], [13, -1.5, 0, 0])


def test_batch_axes_become_coordinates(library):
    loc = np.arange(6.0).reshape(2, 3)
    x, log_prob = drawn(Distribution(library.Laplace(jnp.asarray(loc), 2.0)))
    assert_law((x - loc.ravel()).ravel(), stats.laplace(0, 2).cdf)
    assert_allclose(log_prob, stats.laplace.logpdf(x, loc.ravel(), 2).sum(axis=1), atol=1e-9)


def test_a_multivariate_distribution(library):
    name = "MultivariateNormal" + "FullCovariance" * (library.__name__ == "distrax")
    x, log_prob = drawn(Distribution(getattr(library, name)(jnp.asarray(MEAN), jnp.asarray(COV))))
    assert_law(x.sum(axis=1), stats.norm(MEAN.sum(), np.sqrt(COV.sum())).cdf)
    assert_allclose(log_prob, stats.multivariate_normal.logpdf(x, MEAN, COV), rtol=0, atol=1e-9)


def test_discrete_distributions(library):
    x = np.array([-1, 0, 0.5, 1, 2, 3])
    coin = Distribution(library.Bernoulli(probs=0.3))
    assert_allclose(coin.log_prob(x[:, None]), stats.bernoulli.logpmf(x, 0.3), atol=1e-9)
    die = Distribution(library.Categorical(probs=jnp.array([0.2, 0.3, 0.5])))
    assert_allclose(np.exp(die.log_prob(x[:, None])), [0, 0.2, 0, 0.3, 0.5, 0], atol=1e-9)


def test_new_parameters_do_not_recompile(library):
    first, second = (Distribution(library.Normal(loc, 1.0)) for loc in (0.0, 1.0))
    first.log_prob(MEAN[:, None])
    with count_compilations() as compiled:
        values = second.log_prob(MEAN[:, None])
    assert not compiled
    assert_allclose(values, stats.norm.logpdf(MEAN, 1))


def test_in_a_mixture(library):
    x, _ = drawn(Mixture([Distribution(library.Normal(loc, 1.0)) for loc in (0.0, 5.0)]))
    assert_law(x[:, 0], lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x, 5)) / 2)


def test_nan_parameters_are_not_a_zero_density(library):
    log_prob = jax.jit(lambda loc: Distribution(library.Normal(loc, 1.0)).log_prob(MEAN[:1]))
    assert np.isnan(log_prob(np.nan))


def test_bad_input(library):
    for wrong in (stats.norm(), library.Normal):
        with pytest.raises(TypeError, match="dist must be a NumPyro or distrax distribution"):
            Distribution(wrong)
    with pytest.raises(ValueError, match='noise="independent"'):
        drawn(Distribution(library.Normal(0.0, 1.0)), NOISES[2])


def test_a_missing_package_says_how_to_install_it():
    assert import_optional("scipy.stats") is stats
    with pytest.raises(ImportError, match=r"needs absent_package.*pip install absent_package$"):
        import_optional("absent_package.module")
