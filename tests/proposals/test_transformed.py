import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ais_jax.proposals import Exponential, Gaussian, Poisson, Transformed
from tests.proposals.laws import assert_law, drawn, each_noise


def bend(z):
    return jnp.stack([jnp.exp(z[0]), 2 * z[1] + z[0] ** 2])


def unbend(x):
    return jnp.stack([jnp.log(x[0]), (x[1] - jnp.log(x[0]) ** 2) / 2])


def exact_log_prob(x):
    centre = np.log(x[:, 0]) ** 2
    return stats.lognorm.logpdf(x[:, 0], 1) + stats.norm.logpdf(x[:, 1], centre, 2)


@each_noise
def test_draws(noise):
    x, log_prob = drawn(Transformed(Gaussian([0, 0], 1), bend, unbend), noise)
    assert_law(x[:, 0], stats.lognorm(1).cdf)
    assert_law(x[:, 1] - np.log(x[:, 0]) ** 2, stats.norm(0, 2).cdf)
    assert_allclose(log_prob, exact_log_prob(x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("log_jacobian", [None, lambda z: z[0] + np.log(2)])
def test_density_and_its_gradient_inside_and_outside_the_image(log_jacobian):
    proposal = Transformed(Gaussian([0, 0], 1), bend, unbend, log_jacobian)
    x = np.array([[0.3, -1], [40, 0], [-1, 2], [0, 2]])

    def total(free, x):
        values = proposal.constrained(free).log_prob(x)
        return values[:2].sum(), values

    gradients, values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(proposal.unconstrained(), x)
    assert_allclose(values, [*exact_log_prob(x[:2]), -np.inf, -np.inf], rtol=0, atol=1e-9)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_an_inverse_that_is_finite_outside_the_image():
    x = np.array([-2, -0.01, 0.01, 2])
    log_prob = Transformed(Exponential(2), jnp.sqrt, jnp.square).log_prob(x[:, None])
    assert_allclose(log_prob, stats.rayleigh.logpdf(x), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("base", "functions", "error", "words"),
    [
        (Exponential, (jnp.exp, jnp.sqrt), ValueError, "inverse must undo forward"),
        (Exponential, (jnp.exp, jnp.log, lambda z: -z[0]), ValueError, "Jacobian of the inverse"),
        (Exponential, (jnp.exp, jnp.log, jnp.abs), ValueError, "log_jacobian must return shape"),
        (Exponential, (jnp.sum, jnp.log), ValueError, "forward must return shape"),
        (Exponential, (jnp.exp, None), TypeError, "inverse must be a function"),
        (Poisson, (jnp.exp, jnp.log), TypeError, "base must have a density"),
    ],
)
def test_bad_input(base, functions, error, words):
    with pytest.raises(error, match=words):
        Transformed(base(1), *functions)
