import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.functions.evaluator import Evaluator
from ais_jax.proposals import Categorical, Exponential, Product, Uniform
from benchmarks.textbook_rare_events import events
from tests.checks import (
    assert_mean,
    assert_rate,
    assert_right,
    count_compilations,
    covers,
    warning_about,
)

KEY = jax.random.key(0)
NORMAL = aj.Gaussian(np.zeros(2), 1.0)
STAGES = [1000] * 6


def first_coordinate(step=0.0, nan_above=np.inf):
    """A score with plateaus or NaN as its data, so that all its variants compile once."""
    data = np.array([step, nan_above])

    def score(x):
        step, nan_above = jnp.asarray(data)
        value = jnp.where(step > 0, jnp.maximum(jnp.floor(x[0] / step), 0), x[0])
        return jnp.where(x[1] > nan_above, jnp.nan, value)

    return score


first = first_coordinate()


def climb(score, threshold, nominal=NORMAL, **options):
    method = aj.cross_entropy(nominal, score, threshold, **options)
    return aj.run(KEY, nominal.log_prob, method, STAGES)


@pytest.mark.core
def test_each_update_is_the_weighted_mean_of_the_elite():
    result = climb(first, 5.0)
    assert_right(result.estimate, stats.norm.sf(5), 0.07 * stats.norm.sf(5))
    assert result.reliable
    assert not result.warnings
    means, levels = np.asarray(result.history.proposal.mean), np.asarray(result.history.level)
    for stage, x in enumerate(np.reshape(result.draws, (6, 1000, 2))[:-1]):
        assert levels[stage] == min(np.sort(x[:, 0])[-10], 5)
        weights = np.exp(-x @ means[stage]) * (x[:, 0] >= levels[stage])
        np.testing.assert_allclose(means[stage + 1], weights @ x / weights.sum())
    # The second level is 2.67 + 2.33 on average, so it reaches the threshold in half of all runs.
    assert levels[0] < levels[1] <= levels[2] == levels[-1] == 5


def test_a_new_threshold_or_closure_compiles_nothing():
    climb(first, 5.0)
    with count_compilations() as compiled:
        result = climb(first_coordinate(), 4, elite=0.1)
    assert not compiled
    assert_right(result.estimate, stats.norm.sf(4), 0.07 * stats.norm.sf(4))


def test_certain_and_distant_events():
    assert_right(climb(first, -100.0).estimate, 1, 0.01)
    result = climb(first, 100.0)
    assert not result.reliable
    assert warning_about(result, "short of the threshold 100")


def test_the_levels_leave_a_plateau():
    # The score is 0 with chance 0.995, so that is the elite's quantile.
    result = climb(first_coordinate(step=2.6), 2)
    np.testing.assert_array_equal(np.unique(np.maximum(result.history.level, 1)), [1, 2])
    assert_right(result.estimate, stats.norm.sf(5.2), 0.1 * stats.norm.sf(5.2))


def test_an_integrand_and_a_score_share_their_work():
    def score(x, weights):
        return jax.lax.fori_loop(0, 50, lambda _, y: jnp.tanh(y), x @ weights).sum()

    target = aj.Target(lambda x, _: -x @ x, lambda x, w: score(x, w) > 1, args=(np.ones((2, 5)),))
    evaluator = Evaluator.for_proposal(target, NORMAL, score)
    compiled = jax.jit(lambda f, x: f(x)).lower(evaluator, np.zeros((2, 100))).compile()
    assert compiled.as_text().count(" while(") == 1


@pytest.mark.slow
def test_a_black_box_is_called_once_for_each_draw():
    calls = []
    score = aj.BlackBox(lambda x: calls.append(x) or float(x[0]))
    target = aj.Target(NORMAL.log_prob, lambda x: score(x) >= 5)
    result = aj.run(KEY, target, aj.cross_entropy(NORMAL, score, 5), STAGES)
    assert len(calls) == sum(STAGES)
    assert_right(result.estimate, stats.norm.sf(5), 0.07 * stats.norm.sf(5))


def test_without_a_score_it_aims_at_the_integrand():
    target = aj.Target(NORMAL.log_prob, lambda x: jnp.exp(x[0] - x[1] ** 2))
    start = aj.Gaussian(np.zeros(2), np.eye(2))
    result = aj.run(KEY, target, aj.cross_entropy(start, scale=True), STAGES)
    assert_right(result.estimate, np.sqrt(np.e / 3), 0.005)
    np.testing.assert_allclose(result.proposal.mean, [1, 0], atol=0.16)
    np.testing.assert_allclose(result.proposal.cov, np.diag([1, 1 / 3]), atol=0.22)
    assert result.history.level is None


def test_a_uniform_law_starts_as_its_own_tilt_by_zero():
    proposal = aj.cross_entropy(Product([Uniform(0.0, 2.0)]), jnp.sum, 1.9).proposal.marginals[0]
    np.testing.assert_array_equal([proposal.low, proposal.high, proposal.theta], [[0], [2], [0]])


def test_a_score_that_is_nan_is_reported():
    result = climb(first_coordinate(nan_above=2), 4)
    assert not result.reliable
    assert warning_about(result, "The score or the target was NaN")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: climb(first, None), "threshold is missing"),
        (lambda: climb(None, 3), "score is missing"),
        (lambda: climb(3, 3), "score must be a function"),
        (lambda: climb(first, np.nan), "threshold must be finite"),
        (lambda: climb(first, [1, 2]), "threshold must be one number"),
        (lambda: climb(first, 3, elite=1), "elite must lie between"),
        (lambda: climb(lambda x: x[0] > 3, 1), "score returns booleans"),
        (lambda: climb(aj.BlackBox(lambda x: x[0] > 3), 1), "score returns booleans"),
        (lambda: climb(lambda x: x, 1), "score must return one number"),
        (lambda: climb(lambda x: float(x[0]), 1), r"BlackBox\(score\)"),
        (
            lambda: aj.run(KEY, aj.Target(None, first), aj.cross_entropy(NORMAL, first, 1), STAGES),
            "needs the nominal distribution",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_the_steps_take_a_score_in_ragged_stages():
    method, schedule = aj.cross_entropy(NORMAL, first, 3, smoothing=0.2), [300, 1000, 701]
    state = aj.engine.init(KEY, method, schedule)
    first_draws = jax.jit(aj.engine.ask)(state).draws[:300, 0]

    @jax.jit
    def step(state):
        question = aj.engine.ask(state)
        x = question.draws
        return aj.engine.tell(state, question, NORMAL.log_prob(x), score=x[:, 0])

    for _ in range(state.num_batches):
        state = step(state)
    level = min(np.sort(first_draws)[-3], 3)
    np.testing.assert_allclose(aj.engine.finish(state).history.level, [level, 3, 3])
    assert abs(state.proposal.mean[0] - stats.norm.pdf(3) / stats.norm.sf(3)) < 0.3


@pytest.mark.slow
def test_a_product_of_discrete_and_continuous_families():
    nominal = Product([Categorical([[0.9, 0.1]] * 20), Exponential(0.5)])
    counts = np.arange(21)
    truth = stats.binom.pmf(counts, 20, 0.1) @ stats.expon.sf(9 - counts, scale=0.5)
    result = climb(jnp.sum, 9, nominal)
    assert_right(result.estimate, truth, 0.15 * truth)
    # Ten elite draws leave some coordinate at 0 in all, and it must not stay there.
    assert np.all(result._record.proposals.marginals[0].probs > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quantiles", "coverage"),
    [
        ("min > 6", (0.63, 0.97, 1.42), (0.89, 0.95)),
        ("max > 6", (0.44, 0.50, 0.58), (0, 0.01)),
        ("PERT", None, (0.9, 0.96)),
    ],
)
def test_owens_examples(name, quantiles, coverage):
    nominal, score, threshold, truth = events()[name]
    if quantiles:
        sign = np.array([1.0 if score is jnp.min else -1.0])

        def score(x):
            """The minimum or the maximum, in one compiled program."""
            return (sign * jnp.min(sign * x))[0]

    target = aj.Target(nominal.log_prob, lambda x: score(x) >= threshold)
    runs = aj.replicate(KEY, target, aj.cross_entropy(nominal, score, threshold), [1000] * 10, 200)
    last = runs.integral(stages="all")
    assert_rate(covers(last, truth), *coverage)
    if name != "max > 6":
        assert_mean(last.value, truth)
    if quantiles:
        # The reference quantiles come from 400 runs and have two digits.
        shares = (0.02, 0.1), (0.4, 0.6), (0.9, 0.99)
        for quantile, share in zip(quantiles, shares, strict=True):
            assert_rate(last.value < quantile * truth, *share)
