import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import poisson
from scipy import optimize, stats

import ais_jax as aj
from ais_jax.proposals import Poisson, Uniform
from tests.checks import count_compilations, warning_about

KEY = jax.random.key(0)
ADAM = optax.adam(optax.cosine_decay_schedule(0.1, 500))
MEAN, COV = np.array([3.0, -2.0]), np.array([[2.0, -0.9], [-0.9, 0.6]])
START = aj.Gaussian([0.0, 0.0], 4 * np.eye(2))


def gaussian(x):
    return 500 - 0.5 * (x - MEAN) @ np.linalg.inv(COV) @ (x - MEAN)


def hellinger(log_weight):
    return (jnp.exp(log_weight / 2) - 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["forward_kl", "reverse_kl", "variance", hellinger])
def test_recovers_a_gaussian(objective):
    tuned = aj.tune(KEY, gaussian, START, ADAM, objective)
    np.testing.assert_allclose(tuned.proposal.mean, MEAN, atol=0.01)
    np.testing.assert_allclose(tuned.proposal.cov, COV, rtol=0.01)
    assert tuned.history.ess[-1] > 255
    assert tuned.history.loss[-1] < tuned.history.loss[0]
    assert not tuned.warnings


def test_a_far_start_is_tempered_and_says_if_it_never_arrives():
    def tuned(centre):
        target = aj.Target(lambda x, centre: -0.5 * jnp.sum((x - centre) ** 2), args=(centre,))
        return aj.tune(KEY, target, aj.StudentT(np.zeros(10), np.eye(10), 5), ADAM)

    near = tuned(5.0)
    np.testing.assert_allclose(near.proposal.loc, 5, atol=0.1)
    assert near.history.tempered[0]
    assert not near.warnings
    assert "degenerate at every step" in repr(tuned(1e4))


def test_a_new_key_and_start_compile_nothing():
    aj.tune(KEY, gaussian, START, ADAM)
    key, start = jax.random.key(1), aj.Gaussian([1.0, 1.0], np.eye(2))
    with count_compilations() as compilations:
        aj.tune(key, gaussian, start, ADAM)
    assert not compilations


def test_a_discrete_family_in_float32(float32):
    tuned = aj.tune(KEY, lambda k: poisson.logpmf(k[0], 7.0), Poisson(2.0), ADAM, "reverse_kl")
    assert tuned.proposal.rate.dtype == np.float32
    np.testing.assert_allclose(tuned.proposal.rate, 7, rtol=0.02)


def test_a_mixture_with_frozen_scales():
    def mixture(left, right, weights):
        return aj.Mixture([aj.Gaussian(left, 1.0), aj.Gaussian(right, 1.0)], weights)

    target = mixture(-3.0, 2.0, [0.3, 0.7]).log_prob
    tuned = aj.tune(KEY, target, mixture(-1.0, 1.0, None), ADAM, frozen="scale").proposal
    np.testing.assert_allclose(tuned.weights, [0.3, 0.7], atol=0.01)
    np.testing.assert_allclose(tuned.groups[0].loc[:, 0], [-3, 2], atol=0.03)
    assert np.all(tuned.groups[0].root == 1)


def gamma_density(x):
    # Left of 0, the gradient of the square root is NaN.
    return jnp.where(x[0] > 0, 2 * jnp.log(jnp.sqrt(x[0])) - x[0], -jnp.inf)


def test_forward_kl_matches_moments_across_an_edge():
    tuned = aj.tune(KEY, gamma_density, aj.Gaussian(0.0, 9.0), ADAM, frozen="scale")
    np.testing.assert_allclose(tuned.proposal.loc, 2, atol=0.06)
    assert tuned.num_skipped == 0


def test_reverse_kl_has_a_finite_optimum_across_an_edge():
    def loss(loc):
        inside = stats.truncnorm(-loc, np.inf, loc)
        log_weight = inside.expect(lambda x: -x - stats.norm.logpdf(x, loc), ub=20)
        return -log_weight - 2 * stats.norm.logcdf(loc)

    best = optimize.minimize_scalar(loss, bounds=(-1, 3)).x
    target, start = lambda x: jnp.where(x[0] > 0, -x[0], -jnp.inf), aj.Gaussian(6.0, 1.0)
    tuned = aj.tune(KEY, target, start, ADAM, "reverse_kl", frozen="scale")
    np.testing.assert_allclose(tuned.proposal.loc, best, atol=0.05)


def test_steps_that_are_not_finite_are_skipped_and_counted():
    def target(x):
        # Finite everywhere, but with a NaN gradient above 3.
        return jnp.where(x[0] > 3, 0, 0 * jnp.sqrt(3 - x[0])) - (x[0] - 0.3) ** 2 / 2

    tuned = aj.tune(KEY, target, aj.Gaussian(0.0, 1.0), ADAM, frozen="scale")
    assert 100 < tuned.num_skipped < 450
    assert "steps were skipped" in repr(tuned)
    np.testing.assert_allclose(tuned.proposal.loc, 0.3, atol=0.1)


def test_a_users_pytree_and_an_integrand_under_vmap():
    class Shifted(aj.Pytree):
        centre: jax.Array

        def sample(self, key, n):
            return self.centre + jax.random.normal(key, (n, 1))

        def log_prob(self, x):
            return jax.scipy.stats.norm.logpdf(x - self.centre).sum(axis=-1)

    def tuned_centre(slope):
        target = aj.Target(integrand=lambda x, a: -jnp.exp(a * x[0] - x[0] ** 2 / 2), args=(slope,))
        return aj.tune(KEY, target, Shifted(jnp.zeros(1)), ADAM, "variance").proposal.centre[0]

    np.testing.assert_allclose(jax.vmap(tuned_centre)(jnp.array([-1.0, 2.0])), [-1, 2], atol=0.02)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"objective": "elbo"}, ValueError, "'forward_kl', 'reverse_kl', 'variance'"),
        ({"objective": lambda w: jnp.ones(2)}, ValueError, "one number"),
        ({"optimizer": 0.1}, TypeError, "optimizer"),
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"frozen": "mean"}, ValueError, "'loc', 'scale'"),
        ({"proposal": Uniform([0, 0], 1)}, TypeError, "has none"),
        ({"target": aj.BlackBox(np.sum)}, TypeError, "GradientStep"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        aj.tune(KEY, **{"target": gaussian, "proposal": START, "optimizer": ADAM} | changes)


def test_every_nan_is_counted():
    def holed(x):
        return jnp.where(x[0] > 1, jnp.nan, -(x[0] ** 2) / 2)

    tuned = aj.tune(KEY, holed, aj.Gaussian([0.0], 1.0), optax.sgd(0.0), num_steps=20)
    count = int(tuned.history.num_unusable.sum())
    assert stats.binomtest(count, 20 * 256, stats.norm.sf(1)).pvalue > 1e-5
    assert warning_about(tuned, f"at {count} draws")
    assert tuned.reliable
    stuck = tuned.history.replace(skipped=np.ones(20, bool))
    assert not tuned.replace(history=stuck).reliable
