import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ais_jax.proposals import KernelDensity
from tests.proposals.laws import NOISES, assert_law, drawn, slow

RNG = np.random.default_rng(0)
DRAWS = RNG.gamma(2, size=(40, 3)) @ np.triu(np.ones((3, 3))) + 100
LOG_WEIGHTS = np.append(RNG.normal(size=39), -np.inf)
WEIGHTS = special.softmax(LOG_WEIGHTS)


@pytest.mark.parametrize(
    ("bandwidth", "noise"),
    [slow("scott", NOISES[0]), slow(0.3, NOISES[1]), ("silverman", NOISES[2])],
)
def test_against_scipy(bandwidth, noise):
    x, log_prob = drawn(KernelDensity(DRAWS, LOG_WEIGHTS + 1e4, bandwidth=bandwidth), noise)
    law = stats.gaussian_kde(DRAWS.T, bandwidth, WEIGHTS)
    assert_allclose(log_prob, np.log(law.pdf(x.T)), rtol=0, atol=1e-9)
    centres, spread = DRAWS.sum(axis=1), np.sqrt(law.covariance.sum())
    assert_law(x.sum(axis=1), lambda s: stats.norm.cdf(s[:, None], centres, spread) @ WEIGHTS)


def test_a_student_kernel_built_under_jit():
    @jax.jit
    def log_prob(draws):
        density = KernelDensity(draws, df=4)
        return density.constrained(density.unconstrained()).log_prob(draws[:5] + 1)

    shape = stats.gaussian_kde(DRAWS.T).covariance
    exact = np.mean([stats.multivariate_t.pdf(DRAWS[:5] + 1, x, shape, 4) for x in DRAWS], axis=0)
    assert_allclose(log_prob(DRAWS), np.log(exact), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"draws": DRAWS[:, 0]}, r"shape \(n, d\)"),
        ({"draws": DRAWS[:, [0, 1, 1]]}, "lie in a plane"),
        ({"log_weights": np.where(np.arange(40) < 2, 0, -np.inf)}, "too few draws carry weight"),
        ({"log_weights": LOG_WEIGHTS[1:]}, "must have length 40"),
        ({"log_weights": LOG_WEIGHTS * np.nan}, "must not be NaN"),
        ({"log_weights": LOG_WEIGHTS - np.inf}, "must not all be -inf"),
        ({"bandwidth": "wide"}, "bandwidth must be one of"),
        ({"bandwidth": 0}, "bandwidth must be positive"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        KernelDensity(**{"draws": DRAWS} | options)
