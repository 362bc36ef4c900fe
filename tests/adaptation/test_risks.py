import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ais_jax as aj
from ais_jax.adaptation import Batch, GeneralizedMoments, KullbackLeibler, Lesson, Risk, Variance
from ais_jax.adaptation.descent import descend
from ais_jax.proposals import Categorical, Exponential, Gamma, Poisson, Product, Uniform
from tests.checks import assert_right

pytestmark = pytest.mark.slow

START = aj.Gaussian(0.0, 4.0)
X = np.random.default_rng(0).normal(0, 2, 400)
LOG_Q = stats.norm.logpdf(X, 0, 2)
LOG_AIM = stats.gamma.logpdf(X + 1, 3, scale=0.6) + 700


def lesson_of(x=X, log_aim=LOG_AIM, log_q=LOG_Q, tempered=False, dtype=float):
    """With three columns of padding, which lie outside most supports."""
    peak = np.max(log_aim - log_q)
    w = np.exp(log_aim - log_q - peak)
    points, weights, log_aim, log_q = (
        jnp.asarray(np.append(values, [pad] * 3), dtype)
        for values, pad in ((x, -9), (w / w.sum(), 0), (log_aim, -np.inf), (log_q, 0))
    )
    batch = Batch(points[None], weights, log_aim, log_q, jnp.arange(len(x) + 3) < len(x))
    figures = w.sum() ** 2 / (w @ w), peak + np.log(w.mean()), len(x)
    return Lesson(batch, *(jnp.asarray(v, dtype) for v in figures), jnp.asarray(tempered))


@jax.jit
def updated(rule, proposal, lesson):
    rule = rule.suited_to(proposal)
    lesson = lesson.replace(statistics=rule.observe(proposal, lesson.statistics))
    return rule.update(rule.init(proposal), proposal, lesson)[1]


W = np.asarray(lesson_of().statistics.weights[:-3])
MEAN = W @ X
SD = np.sqrt(W @ (X - MEAN) ** 2)


def argmin(risk, start):
    options = {"xatol": 1e-9, "fatol": 1e-14}
    return optimize.minimize(risk, start, method="Nelder-Mead", options=options).x


def pair(proposal):
    return [proposal.loc[0], proposal.root]


def test_kl_for_a_gaussian_is_the_weighted_moments():
    fitted = updated(KullbackLeibler(guard=False), START, lesson_of())
    np.testing.assert_allclose(pair(fitted), [MEAN, SD], rtol=1e-12)


def test_kl_for_a_student_is_the_weighted_likelihood_fit():
    best = argmin(lambda p: -W @ stats.t.logpdf(X, 4, *p), [0, 2])
    fitted = updated(KullbackLeibler(guard=False), aj.StudentT(0.0, 4.0, 4), lesson_of())
    np.testing.assert_allclose(pair(fitted), best, rtol=1e-4)


def test_kl_fits_the_shape_of_a_gamma_unless_it_is_frozen():
    x = np.abs(X)
    lesson, start = lesson_of(x, np.zeros(400), np.zeros(400)), Gamma(3.0, 1.0)
    a, _, scale = stats.gamma.fit(x, floc=0)
    fitted = updated(KullbackLeibler(guard=False), start, lesson)
    np.testing.assert_allclose([fitted.a[0], fitted.scale[0]], [a, scale], rtol=1e-4)
    fitted = updated(KullbackLeibler(guard=False, frozen="a"), start, lesson)
    np.testing.assert_allclose([fitted.a[0], fitted.scale[0]], [3, x.mean() / 3], rtol=1e-12)


@pytest.mark.parametrize(
    ("proposal", "frozen", "stores"),
    [
        (START, (), False),
        (START, "loc", True),
        (Product([Poisson(1.0), Exponential(1.0)]), (), False),
        (Product([START, Exponential(1.0)]), (), True),
        (Gamma(1.0, 1.0), "a", False),
        (Gamma(1.0, 1.0), "scale", True),
    ],
)
def test_a_closed_form_stores_no_draws(proposal, frozen, stores):
    assert aj.wais(proposal, KullbackLeibler(frozen=frozen)).needs_draws == stores


def test_the_guard_keeps_an_unseen_category_alive():
    lesson = lesson_of(np.repeat([0, 1], 200), np.zeros(400), np.zeros(400))
    rule, first = KullbackLeibler().suited_to(Categorical([1, 1, 1])), Categorical([1, 1, 1])
    lesson = lesson.replace(statistics=rule.observe(first, lesson.statistics))
    once = rule.update(first, first, lesson)[1]
    twice = rule.update(first, once, lesson)[1]
    np.testing.assert_allclose(twice.probs[0], np.array([201, 201, 1]) / 403)


def test_variance_minimises_eq_10_and_takes_a_kl_step_while_tempered():
    best = argmin(
        lambda p: np.mean(np.exp(2 * (LOG_AIM - 700) - LOG_Q) / stats.norm.pdf(X, *p)), [0, 2]
    )
    assert abs(best[1] - SD) > 0.05
    rule = Variance(guard=False)
    np.testing.assert_allclose(pair(updated(rule, START, lesson_of())), best, rtol=1e-4)
    tempered = updated(rule, START, lesson_of(tempered=True))
    np.testing.assert_allclose(pair(tempered), [MEAN, SD], rtol=1e-4)


def test_variance_in_float32_and_in_large_units():
    lesson = lesson_of(1e5 * X, LOG_AIM - 700, dtype=np.float32)
    start = aj.Gaussian(np.float32(0), np.float32(4e10))
    fitted = updated(Variance(guard=False), start, lesson)
    assert fitted.loc.dtype == np.float32
    expected = pair(updated(Variance(guard=False), START, lesson_of()))
    np.testing.assert_allclose(np.array(pair(fitted)) / 1e5, expected, rtol=0.02)


def test_a_loss_counts_the_draws_where_the_aim_is_zero():
    def squared_error(proposal, x, log_aim):
        return (jnp.exp(proposal.log_prob(x)) - jnp.exp(log_aim)) ** 2

    aim = np.exp(LOG_AIM - lesson_of().log_z)
    best = argmin(lambda p: np.exp(-LOG_Q) @ (stats.norm.pdf(X, *p) - aim) ** 2, [0, 2])
    fitted = updated(Risk(squared_error, guard=False), START, lesson_of())
    np.testing.assert_allclose(pair(fitted), best, rtol=1e-4)


def test_generalized_moments_with_an_exact_expectation():
    rule = GeneralizedMoments(lambda x: x**3, lambda q: q.loc**3 + 12 * q.loc, frozen="scale")
    best = optimize.brentq(lambda m: m**3 + 12 * m - W @ X**3, -5, 5)
    fitted = updated(rule.replace(guard=False), START, lesson_of())
    np.testing.assert_allclose(pair(fitted), [best, 2], rtol=1e-4)


def test_generalized_moments_by_simulation_take_indicators():
    rule = GeneralizedMoments(lambda x: {"low": x < 0, "high": x < 1.5}, guard=False)
    fitted = updated(rule, START, lesson_of())
    # At least 410 simulated draws are effective, so a probability is good to 0.025.
    np.testing.assert_allclose(
        stats.norm.cdf([0, 1.5], *pair(fitted)), [W @ (X < 0), W @ (X < 1.5)], atol=0.05
    )


def test_descent_never_accepts_a_worse_or_undefined_risk():
    def risk(x):
        return jnp.where(x[0] < 0.5, jnp.sum((x - 3) ** 2 + jnp.sin(9 * x)), jnp.nan)

    starts = np.random.default_rng(1).uniform(-3, 0.4, (50, 2))
    ends, before = jax.jit(jax.vmap(lambda x: descend(risk, x, 12)))(starts)
    after = jax.vmap(risk)(ends)
    assert np.all(after <= before)
    assert np.mean(after < before) > 0.9


@pytest.mark.parametrize(
    ("aim", "factor"),
    [
        ("target", lambda x: 1.0),
        ("integrand", lambda x: np.exp(x / 2)),
        ("centered", lambda x: abs(np.exp(x / 2) - np.exp(1 / 8))),
    ],
)
def test_each_aim(aim, factor):
    mass, first, second = (
        stats.norm.expect(lambda x, k=k: x**k * factor(x), lb=-12, ub=12) for k in range(3)
    )
    target = aj.Target(lambda x: -0.5 * x @ x, lambda x: jnp.exp(x[0] / 2))
    method = aj.ais(aj.Gaussian(1.0, 9.0), KullbackLeibler(), aim=aim)
    result = aj.run(jax.random.key(0), target, method, [2000] * 20, keep_draws=False)
    np.testing.assert_allclose(result.proposal.loc, first / mass, atol=0.06)
    np.testing.assert_allclose(result.proposal.root**2, second / mass - (first / mass) ** 2, 0.06)
    assert_right(result.expect(), np.exp(1 / 8), 0.01)


def test_variance_finds_a_far_correlated_target():
    mean, cov = np.array([8.0, -6.0]), np.array([[1.0, 0.9], [0.9, 1.0]])
    method = aj.wais(aj.StudentT([0.0, 0.0], np.eye(2), 5), Variance())
    target = aj.Gaussian(mean, cov).log_prob
    result = aj.run(jax.random.key(0), target, method, [500] * 20)
    assert_right(result.log_z, 0, 0.01)
    assert_right(result.mean, mean, 0.03)


@pytest.mark.parametrize(
    "method",
    [
        aj.amis(aj.StudentT(0.0, 4.0, 4), KullbackLeibler()),
        aj.mamis(aj.StudentT(0.0, 4.0, 4), GeneralizedMoments(lambda x: (x, jnp.abs(x - 6)))),
    ],
)
def test_rules_combine_with_mixture_weightings(method):
    result = aj.run(jax.random.key(0), aj.Gaussian(6.0, 0.25).log_prob, method, [500] * 12)
    assert_right(result.log_z, 0, 0.01)
    np.testing.assert_allclose(result.proposal.loc, 6, atol=0.15)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: aj.ais(Uniform(0, 1), Variance()), TypeError, "Uniform, has none"),
        (lambda: aj.ais(START, Variance(frozen="cov")), ValueError, "'loc', 'scale'"),
        (lambda: aj.ais(START, Variance(frozen=["loc", "scale"])), ValueError, "no parameter"),
        (lambda: Variance(frozen=3), TypeError, "frozen"),
        (lambda: Risk("kl"), TypeError, "loss"),
        (lambda: aj.ais(START, Risk(lambda q, x, _: jnp.ones(2))), ValueError, "one number"),
        (
            lambda: aj.ais(START, GeneralizedMoments(lambda x: (x, x), lambda q: q.loc)),
            ValueError,
            "2 numbers",
        ),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()
