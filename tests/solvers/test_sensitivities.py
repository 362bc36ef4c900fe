"""The derivatives of `probability`, against closed forms. Most share one compiled solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.kernels.quantiles import beta_logit_at_score
from ais_jax.proposals import Exponential, Transformed
from tests.checks import assert_mean, assert_rate, assert_right, covers

sf, pdf = stats.norm.sf, stats.norm.pdf
KEY, BUDGET = jax.random.key(0), 10_000


def normal(mean=(0.0, 0.0)):
    return aj.Gaussian(jnp.asarray(mean), 1.0)


def solve(score, threshold, nominal=None, key=KEY, **options):
    return aj.probability(key, score, nominal or normal(), threshold, BUDGET, **options)


def first(x):
    return x[0]


def half_space(p, key=KEY):
    """The mean, the threshold, an argument and a closure."""
    return solve(lambda x, a: a * x[0] + p[3], p[1], normal([p[0], 0]), key, args=(p[2],))


START = np.array([0, 4.0, 1, 0])
SLOPES = pdf(4) * np.array([1, -1, 4, 1])


@pytest.mark.core
def test_every_kind_of_parameter():
    event, slopes = aj.sensitivity(half_space, START)
    assert_right(event.estimate, sf(4), 0.01 * sf(4))
    assert_right(slopes, SLOPES, 0.015 * abs(SLOPES))
    logs = aj.sensitivity(half_space, START, log=True)[1]
    assert_right(logs, SLOPES / sf(4), 0.01 * abs(SLOPES) / sf(4))

    def index(p):
        event = half_space(p)
        return event.reliability_index, (event, event.reliable)

    gradient, (again, reliable) = jax.grad(index, has_aux=True)(START)
    assert reliable
    np.testing.assert_array_equal(again.scores, event.scores)
    np.testing.assert_allclose(gradient, -slopes.value / pdf(event.reliability_index), 1e-9)
    along = jax.jvp(lambda p: half_space(p).estimate.value, (START,), (np.ones(4),))[1]
    np.testing.assert_allclose(along, slopes.value.sum(), 1e-9)


@pytest.mark.slow
def test_what_has_no_derivative_is_refused():
    for read in (lambda it: it.scores.sum(), lambda it: it.mean.value[0]):
        with pytest.raises(jax.errors.JaxRuntimeError, match="only the values of estimate"):
            jax.grad(lambda p, read=read: read(half_space(p)))(START).block_until_ready()
    assert np.isnan(jax.jvp(lambda p: half_space(p).draws, (START,), (np.ones(4),))[1]).all()
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.grad(lambda p: jax.grad(lambda p: half_space(p).estimate.value)(p).sum())(START)
    with pytest.raises(TypeError, match="f must return the result"):
        aj.sensitivity(lambda p: p, START)


@pytest.mark.slow
def test_a_run_that_is_not_reliable_gives_no_confident_slope():
    event, slopes = aj.sensitivity(half_space, np.array([0, 4.0, 0, 0]))
    assert not event.reliable
    assert np.isnan(slopes.value).all()
    assert np.isinf(slopes.stderr).all()


@pytest.mark.slow
def test_the_error_bars_cover():
    runs = [
        aj.sensitivity(lambda p, key=key: half_space(p, key), START)[1]
        for key in jax.random.split(KEY, 40)
    ]
    assert_mean([it.value for it in runs], SLOPES)
    for hits in np.transpose([covers(it, SLOPES) for it in runs]):
        assert_rate(hits, 0.93)


@pytest.mark.slow
def test_a_black_box_is_called_no_more():
    calls = []
    box = aj.BlackBox(lambda x: calls.append(len(x)) or x[:, 0], vectorized=True)
    event, slopes = aj.sensitivity(lambda mean: solve(box, 4, normal(mean)), np.zeros(2))
    assert_right(slopes, [pdf(4), 0], 0.02 * pdf(4))
    assert sum(calls) == event.num_evaluations
    with pytest.raises(TypeError, match="only in the parameters of nominal"):
        aj.sensitivity(lambda threshold: solve(box, threshold), 4)
    assert sum(calls) == event.num_evaluations
    # The end is far out, but the event lies against it.
    with pytest.raises(ValueError, match="moves an end of its support"):
        aj.sensitivity(lambda at: solve(box, 5.5, [stats.truncnorm(-6, 6, at), stats.norm()]), 0)


@pytest.mark.slow
def test_faces_in_unlike_units():
    def event(p):
        def score(x):
            margins = jnp.array([1e-3, 1e3]) * (x - p)
            return jnp.maximum(margins.min(), 1e3 * (-x[0] - p[0]))

        return solve(score, 0)

    exact = -np.array([1.5 * pdf(4), sf(4) * pdf(0)])
    assert_right(aj.sensitivity(event, np.array([4.0, 0]))[1], exact, 0.06 * abs(exact))


@pytest.mark.slow
def test_a_jump_is_refused_only_if_it_moves():
    def score(x, edge):
        return jnp.where(x[1] > edge, x[0], jnp.nan)

    def slope(event, at):
        return aj.sensitivity(lambda it: solve(score, **event(it), on_nan="zero"), at)[1]

    still = slope(lambda it: {"threshold": it, "args": (0.0,)}, 4)
    assert_right(still, -pdf(4) / 2, 0.02 * pdf(4))
    with pytest.raises(ValueError, match="the score jumps"):
        slope(lambda it: {"threshold": 4, "args": (it,)}, 0)
    with pytest.raises(ValueError, match="the score jumps"):
        aj.sensitivity(lambda it: solve(lambda x: jnp.floor(x[0]), it), 4)


@pytest.mark.slow
def test_a_moving_end_in_a_closure_beside_a_likelihood_ratio():
    def event(p):
        # The likelihood ratio would see only this copy of the shift, and count it again.
        shift, back = p[0], -p[0]
        law = Transformed(Exponential(p[1] * np.ones(2)), lambda z: z + shift, lambda x: x + back)
        return solve(first, 11, law)

    exact = np.exp(-10) * np.array([1, 10])
    assert_right(aj.sensitivity(event, np.ones(2))[1], exact, 0.02 * exact)


@pytest.mark.slow
def test_named_inputs_with_a_constant_and_a_copula():
    def event(p):
        inputs = {"load": stats.norm(p[0], 1), "factor": p[1], "strength": stats.norm(3, 1)}
        law = aj.GaussianCopula(inputs, {("load", "strength"): p[2]})
        return solve(lambda x: x["load"] - x["factor"] * x["strength"], 0, law)

    def chance(p):
        spread = jnp.sqrt(1 + p[1] ** 2 - 2 * p[1] * p[2])
        return jax.scipy.stats.norm.sf((3 * p[1] - p[0]) / spread)

    exact = jax.grad(chance)(start := np.array([-2, 2, 0.3]))
    assert_right(aj.sensitivity(event, start)[1], exact, 0.03 * abs(exact))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_inside_jit_in_float32():
    def slopes(threshold, edge):
        def event(p):
            return solve(lambda x: x[0] + 3 * (x[0] > p[2]), p[1], normal([p[0], 0]))

        return aj.sensitivity(event, (0.0, threshold, edge))[1]

    smooth, jumping = map(jax.jit(slopes), (4.0, 5.0), (-9.0, 4.0))
    smooth, jumping = (
        it.replace(value=np.array(it.value), stderr=np.array(it.stderr)) for it in (smooth, jumping)
    )
    assert_right(smooth, pdf(1) * np.array([1, -1, 0]), 0.02 * pdf(1))
    assert abs(jumping.value[0] / pdf(4) - 1) < 0.05
    assert np.isnan(jumping.value[1:]).all()
    assert np.isinf(jumping.stderr[1:]).all()


@pytest.mark.slow
def test_the_derivatives_of_the_beta_quantile():
    def exact(p):
        quantile = stats.beta.ppf(stats.norm.cdf(p[2]), p[0], p[1])
        return np.log(quantile / (1 - quantile))

    slope = jax.jit(jax.grad(lambda p: beta_logit_at_score(*p)))
    for point in np.array([[2, 5, 0], [0.5, 3, -4], [7, 1.5, 3]]):
        differences = [(exact(point + it) - exact(point - it)) / 2e-5 for it in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(slope(point), differences, 1e-5)
