import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ais_jax.proposals import Gaussian, SplitT, StudentT, laplace
from tests.proposals.laws import assert_law, drawn, each_noise

MIXING = np.array([[1.0, 0.5], [0.0, 2.0]])
INIT = np.array([9.0, 4.0])
SHAPES = np.array([3.0, 8.0])


def log_gammas(x, shapes, mixing):
    """Skewed, correlated, and NaN outside its support."""
    y = mixing @ x
    return jnp.sum((shapes - 1) * jnp.log(y) - y)


def family(x, quadratic, quartic, slope, logistic):
    """One function for many targets, so that it compiles once."""
    return -x @ quadratic @ x / 2 - quartic * x[0] ** 4 + slope @ x - logistic * jnp.exp(-x[0])


def member(quadratic, quartic=0, slope=(0, 0), logistic=0):
    return tuple(np.array(value, float) for value in (quadratic, quartic, slope, logistic))


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e6)])
def test_laplace_finds_the_mode_and_its_curvature(units):
    args = SHAPES, MIXING / units
    unmix = np.linalg.inv(MIXING) * np.array(units)[:, None]
    gaussian = laplace(log_gammas, INIT * units, args=args)
    assert isinstance(gaussian, Gaussian)
    assert_allclose(gaussian.mean, unmix @ (SHAPES - 1), rtol=1e-9)
    assert_allclose(gaussian.cov, unmix * (SHAPES - 1) @ unmix.T, rtol=1e-9)
    student = laplace(log_gammas, INIT * units, df=4, args=args)
    assert isinstance(student, StudentT)
    assert_allclose(student.shape, gaussian.cov)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_laplace_in_float32_is_differentiable_in_the_data():
    def mode(a):
        return laplace(lambda x, a: (a - 1) * jnp.log(x) - 2 * x + 1e4, 30, args=(a,)).mean[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mode)))(np.array([3, 0.5], np.float32))
    assert_allclose([values[0], slopes[0]], [1, 0.5], rtol=1e-4)
    # The second target has no mode.
    assert np.isnan(values[1])


@pytest.mark.parametrize(
    ("args", "init"),
    [
        (member([[1, 0], [0, 0]]), (1, 2)),
        (member([[1, 3], [3, 9]]), (1, 2)),
        (member([[1, 0], [0, -1]]), (1, 0)),
        (member([[0, 0], [0, 1]], quartic=1), (1.3, 2)),
        (member([[0, 0], [0, 1]], logistic=1), (1, 2)),
        (member([[0, 0], [0, 1]], slope=(1, 0)), (1, 2)),
    ],
    ids=["flat", "ridge", "saddle", "flat peak", "peak at infinity", "unbounded"],
)
def test_a_hessian_that_is_not_positive_definite_is_an_error(args, init):
    with pytest.raises(ValueError, match=r"Hessian.* is not positive definite"):
        laplace(family, init, args=args)


def test_laplace_names_other_faults():
    with pytest.raises(ValueError, match="must be finite at init"):
        laplace(log_gammas, -INIT, args=(SHAPES, MIXING))
    with pytest.raises(ValueError, match="edge of the support"):
        laplace(lambda x: jnp.where(x > 1, -(x**2), -jnp.inf), 3.0)
    with pytest.raises(ValueError, match="Is a sum missing"):
        laplace(lambda x: -(x**2), INIT)
    with pytest.raises(ValueError, match="init must be a vector"):
        laplace(log_gammas, MIXING)
    with pytest.raises(TypeError, match="args must be a tuple"):
        laplace(log_gammas, INIT, args=SHAPES)


@each_noise
def test_split_t_is_a_student_stretched_on_each_side(noise):
    left, right, shape = np.array([0.5, 2]), np.array([3, 1]), MIXING @ MIXING.T
    split = SplitT(INIT, shape, 5, left, right)
    x, log_prob = drawn(split, noise)
    root = np.linalg.cholesky(shape)
    stretched = np.linalg.solve(root, (x - INIT).T).T
    stretch = np.where(stretched > 0, right, left)
    for z in (stretched / stretch).T:
        assert_law(z, stats.t(5).cdf)
    exact = stats.multivariate_t.logpdf(stretched / stretch, np.zeros(2), df=5)
    exact -= np.log(stretch.prod(axis=1) * np.linalg.det(root))
    assert_allclose(log_prob, exact, rtol=0, atol=1e-9)
    again = jax.jit(lambda q: q.constrained(q.unconstrained()).log_prob(x[:9]))(split)
    assert_allclose(again, exact[:9], rtol=0, atol=1e-9)


def test_a_fitted_split_t_just_covers_the_target_along_each_half_axis():
    split = SplitT.fit(log_gammas, INIT, df=5, args=(SHAPES, MIXING))
    mode, axes = np.asarray(split.student.loc), np.asarray(split.student.root).T
    for axis in np.concatenate([axes, -axes]):
        # The first point is the mode, approached within the orthant of the others.
        x = mode + np.append(1e-9, np.arange(1, 13) / 2)[:, None] * axis + 1e-11 * axes.sum(axis=0)
        log_weights = stats.gamma.logpdf(x @ MIXING.T, SHAPES).sum(axis=1)
        log_weights -= np.asarray(split.log_prob(x))
        assert_allclose(log_weights[1:].max(), log_weights[0], atol=1e-7)


def test_bad_stretches():
    with pytest.raises(ValueError, match="left must be positive"):
        SplitT(INIT, 1, 5, 0, 1)
    with pytest.raises(ValueError, match="loc and right must have one length"):
        SplitT(INIT, 1, 5, 1, [1, 2, 3])
    with pytest.raises(ValueError, match="nearer to the highest mode"):
        SplitT.fit(family, [-1, 0], df=5, args=member([[-1, 0], [0, 1]], 0.25, (0.2, 0)))
