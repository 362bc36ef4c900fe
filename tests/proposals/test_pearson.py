import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax import proposals


def converted(laws, pearson):
    return aj.GaussianCopula(laws, pearson=pearson).correlation[0, 1]


def of_lognormals(s, t, pearson, xp=np):
    return xp.log1p(pearson * xp.sqrt(xp.expm1(s * s) * xp.expm1(t * t))) / (s * t)


@pytest.mark.parametrize(
    ("s", "t", "pearson"), [(0.5, 0.3, 0.575821), (1, 1, -0.36), (3, 2.5, 0.4), (5, 5, 0.01)]
)
def test_lognormals(s, t, pearson):
    found = converted([stats.lognorm(s, 7), stats.lognorm(t, scale=6)], pearson)
    np.testing.assert_allclose(found, of_lognormals(s, t, pearson), atol=1e-6)


def test_other_closed_forms():
    found = converted([stats.uniform(), stats.uniform(3, 2)], -0.9)
    np.testing.assert_allclose(found, 2 * np.sin(-0.9 * np.pi / 6), atol=1e-6)
    found = converted([stats.bernoulli(0.5)] * 2, 0.7)
    np.testing.assert_allclose(found, np.sin(0.7 * np.pi / 2), atol=1e-4)
    found = converted([stats.norm(), stats.bernoulli(0.1)], 0.5)
    np.testing.assert_allclose(found, 0.5 * 0.3 / stats.norm.pdf(stats.norm.ppf(0.1)), atol=1e-4)


def test_pairs_keep_their_marginals_in_a_dict():
    laws = {"z": stats.lognorm(1), "c": 2, "b": stats.cauchy(), "a": stats.lognorm(0.3)}
    expected = np.eye(3)
    expected[0, 2] = expected[2, 0] = of_lognormals(1, 0.3, 0.5)
    found = aj.GaussianCopula(laws, pearson={("a", "z"): 0.5}).correlation
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("laws", "pearson", "words"),
    [
        ([stats.lognorm(1)] * 2, -0.5, "of a and b cannot be attained.*between -0.3679 and 1"),
        ([stats.norm()] * 2, 1.2, "cannot be attained"),
        ([stats.bernoulli(0.5)] * 2, 0.99, "too near its limit"),
        ([stats.norm(), stats.t(2)], 0.1, "b has no Pearson correlation"),
        ([stats.cauchy(), stats.norm()], 0.1, "a has no Pearson correlation"),
        ([stats.lognorm(1)] * 3, -0.3, "converted matrix is not positive definite"),
        ([stats.norm()] * 3, -0.6, "pearson must be positive definite"),
        ([stats.norm()] * 2, [[1, 0.2], [0.3, 1]], "pearson must be symmetric"),
    ],
)
def test_what_cannot_be_converted(laws, pearson, words):
    with pytest.raises(ValueError, match=words):
        aj.GaussianCopula(dict(zip("abc", laws, strict=False)), pearson=pearson)


@pytest.mark.slow
def test_float32_hides_no_infinite_variance():
    with jax.enable_x64(False):
        found = converted([stats.lognorm(3), stats.lognorm(2.5)], 0.4)
        np.testing.assert_allclose(found, of_lognormals(3, 2.5, 0.4), atol=1e-5)
        with pytest.raises(ValueError, match="no Pearson correlation"):
            converted([stats.cauchy(), stats.norm()], 0.1)


@pytest.mark.slow
def test_derivatives_are_those_of_the_closed_form():
    def found(p):
        return converted([stats.lognorm(p[0], p[1]), stats.lognorm(0.3, scale=p[2])], p[3])

    point, both = jnp.array([0.5, 1.0, 6.0, 0.575821]), jax.jit(jax.value_and_grad(found))
    expected = jax.value_and_grad(lambda p: of_lognormals(p[0], 0.3, p[3], jnp))(point)
    np.testing.assert_allclose(np.hstack(both(point)), np.hstack(expected), atol=1e-6)
    assert np.isnan(both(point.at[3].set(-0.99))[0])
    with pytest.raises(TypeError, match="discrete marginal with traced"):
        jax.grad(lambda rate: converted([proposals.Poisson(rate), stats.norm()], 0.5))(3.0)
