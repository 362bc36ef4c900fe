"""A gradient is right or refused: one that would miss a jump is an error, and a kink is none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import stats

import ais_jax as aj
from ais_jax._compiling import Jitted
from ais_jax.adaptation import GradientStep, RyuBoyd, Variance
from tests.checks import assert_mean

KEY = jax.random.key(0)
START = aj.StudentT(0.0, 4.0, 4)
DATA = np.linspace(-2, 2, 9)


def bell(x):
    return -(x @ x) / 2


def above(x, t):
    return jnp.where(x[0] > t, bell(x), -jnp.inf)


def huber(r):
    return jnp.where(abs(r) < 1, r * r / 2, abs(r) - 0.5).sum()


def slope(function, at):
    return Jitted(jax.grad(function), once=True)(at).block_until_ready()


def assert_refused(function, at, message):
    # JAX chooses the type of an error that is raised by compiled code.
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"refused: .*{message}"):
        slope(function, at)


@pytest.mark.slow
def test_an_edge_that_moves_is_refused():
    def evidence(t):
        return aj.importance_sample(KEY, aj.Target(above, args=(t,)), START, 200).log_z.value

    assert_refused(evidence, 0.0, "a place that moves")


@pytest.mark.slow
def test_draws_that_move_across_a_fixed_edge_are_refused():
    def evidence(m):
        target = aj.Target(lambda x: above(x, 0) + m * x[0])
        return aj.run(KEY, target, aj.wais(START), [200] * 2, False, pathwise=True).log_z.value

    assert_refused(evidence, 0.2, "leave out pathwise")


@pytest.mark.slow
def test_a_step_in_an_integrand_is_refused():
    def area(t):
        result = aj.integrate(KEY, lambda x: t * (x[0] < t), [(0, 1)], 2000, method="vegas")
        return result.estimate.value

    assert_refused(area, 0.5, r"near x = \[0.5\]")


@pytest.fixture(scope="module")
def normal():
    return aj.importance_sample(KEY, bell, aj.StudentT(np.zeros(2), np.eye(2), 5), 2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        pytest.param(lambda x, t: x[0] > t, marks=pytest.mark.core),
        lambda x, t: huber(DATA - x[0] * t) + jnp.floor(x[1] + t),
        lambda x, t: abs(x[0] - t) ** -0.3,
        pytest.param(
            lambda x, t: lax.scan(lambda c, y: (c * (y < t), c), 1.0, x)[0], marks=pytest.mark.core
        ),
    ],
    ids=["indicator", "floor among kinks", "pole", "barrier in a loop"],
)
def test_an_expectation_with_a_moving_jump_is_refused(normal, f):
    assert_refused(lambda t: normal.expect(lambda x: f(x, t)).value, 0.5, "a place that moves")


@pytest.mark.slow
def test_kinks_and_fixed_jumps_keep_their_gradients(normal):
    def continuous(x, t):
        return (
            huber((DATA - x[0]) / t)
            + jax.nn.softplus(t * x[0])
            + jnp.exp(stats.gamma.logpdf(x[0], 2, scale=t))
            + jnp.where(x[1] / t > 0, abs(x[1] - (t - 1)), 0)
            + lax.cond(x[0] > t, lambda: x[0] - t, lambda: 0.0)
        )

    # Each draw's own derivative is right, since nothing crosses a jump.
    each = jax.jit(jax.vmap(jax.grad(continuous, 1), (0, None)))(normal.draws, 1.0)
    found = slope(lambda t: normal.expect(lambda x: continuous(x, t)).value, 1.0)
    np.testing.assert_allclose(found, np.average(each, weights=np.exp(normal.log_weights)))


def test_what_chooses_among_the_draws_is_refused_only_if_it_is_read():
    def summaries(m):
        result = aj.importance_sample(KEY, lambda x: bell(x - m), START, 100)
        return result.mean.value[0], result.resample(KEY, 10).mean()

    jax.eval_shape(jax.grad(summaries, has_aux=True), 0.0)
    with pytest.raises(TypeError, match="refused: resample"):
        jax.eval_shape(jax.grad(lambda m: summaries(m)[1]), 0.0)


def error_of(rule, loc=0.0):
    method = aj.wais(aj.Gaussian(loc, 2.0), rule)
    return jnp.log(aj.run(KEY, lambda x: above(x - 2, -1), method, [100] * 4, False).log_z.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", [lambda size: GradientStep(optax.sgd(size)), lambda size: RyuBoyd((-3, 3), size)]
)
def test_the_slope_of_the_error_in_a_step_size(rule):
    both = Jitted(jax.value_and_grad(lambda size: error_of(rule(size))), once=True)
    difference = (both(0.3 + 1e-7)[0] - both(0.3 - 1e-7)[0]) / 2e-7
    np.testing.assert_allclose(both(0.3)[1], difference, rtol=1e-4)


def test_a_slope_through_lbfgs_is_refused():
    with pytest.raises(TypeError, match="refused: Variance"):
        jax.eval_shape(jax.grad(lambda loc: error_of(Variance(), loc)), 0.0)


@pytest.mark.slow
def test_tune_sees_a_step_between_finite_values():
    def mean(key):
        def stepped(x):
            return bell(x) + jnp.log(4) * (x[0] > 0)

        adam = optax.adam(optax.cosine_decay_schedule(0.05, 400))
        return aj.tune(key, stepped, aj.Gaussian([0.0], 1.0), adam, num_steps=400).proposal.mean[0]

    means = Jitted(lambda keys: lax.map(mean, keys))(jax.random.split(KEY, 10))
    assert_mean(means, 0.6 * np.sqrt(2 / np.pi))
    assert np.std(means) < 0.02
