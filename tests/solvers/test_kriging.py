import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.solvers.rare_event.kriging.design import MULTIPLE, Candidates
from ais_jax.solvers.rare_event.kriging.phases import KrigingBudget
from ais_jax.solvers.rare_event.kriging.surrogate import Surrogate
from benchmarks.reliability import STANDARD
from tests.checks import assert_mean, assert_right, warning_about

KEY, PLANE = jax.random.key(0), aj.Gaussian(np.zeros(2), 1.0)
sf = stats.norm.sf


def solve(function, threshold, **options):
    """Through a black box, so that every test shares the compiled steps and counts its calls."""
    calls = []

    def score(x):
        calls.append(x)
        return float(function(x))

    result = aj.probability(
        KEY, aj.BlackBox(score), PLANE, threshold, 500, method="kriging", **options
    )
    assert len(calls) == result.num_evaluations <= 500
    return result


def test_the_surrogate_tames_a_score_of_many_orders():
    points, tests = np.random.default_rng(0).uniform(-4, 4, (2, 2, 60))

    def exponent(u):
        return 2 * u[0] + np.sin(u[1])

    fit = jax.jit(Surrogate.fitted)
    surrogate = Surrogate.start(jnp.asarray(points))
    # The last ten scores are not yet known, and must be ignored.
    scores = np.r_[np.exp(exponent(points))[:50], np.full(10, np.nan)]
    for _ in range(8):
        surrogate = fit(surrogate, points, scores, np.int32(50), np.exp(2.0))
    certainty = np.asarray(jax.jit(Surrogate.certainty)(surrogate, tests))
    clear = np.abs(exponent(tests) - 2) > 0.5
    assert np.all((certainty * np.sign(exponent(tests) - 2))[clear] > 2)


def test_the_candidates_have_the_density_that_they_state():
    candidates = Candidates(np.random.default_rng(0).normal(2, 1, (3, 64)), np.float64(3.5))

    @jax.jit
    def draw(key):
        points = candidates.draw(key, 32 * MULTIPLE)
        return points, jnp.exp(candidates.log_weights(points))

    u, weights = map(np.asarray, draw(KEY))
    events = np.array([u[0] < np.inf, u[0] > 3, (u**2).sum(axis=0) > 20])
    assert_mean((weights * events).T, [1, sf(3), stats.chi2.sf(20, 3)])


@pytest.mark.core
def test_limits():
    for budget, dim in [(140, 2), (499, 3), (500, 20), (1777, 5), (3000, 1)]:
        shares = KrigingBudget.of(budget, dim)
        assert 0.93 * budget < 20 * shares.width + shares.sets * shares.set_size <= budget
    for dim, budget, words in [
        (21, 900, "20 dim"),
        (2, 139, "least 140"),
        (2, 20_000, "most 3000"),
    ]:
        nominal = aj.Gaussian(np.zeros(dim), 1.0)
        with pytest.raises(ValueError, match=words):
            aj.probability(KEY, jnp.sum, nominal, 3, budget, method="kriging")


@pytest.mark.slow
def test_four_branches():
    def score(x):
        along, across = (x[0] + x[1]) / 2**0.5, x[0] - x[1]
        return -min(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))

    result = solve(score, 0)
    truth = STANDARD["four branches"].probability
    assert_right(result.estimate, truth, 0.03 * truth)
    assert result.reliable
    assert len(result.regions) == 4


@pytest.mark.slow
def test_plateaus():
    assert_right(solve(lambda x: np.floor(x[0]), 3).estimate, sf(3), 0.08 * sf(3))


@pytest.mark.slow
def test_a_surrogate_that_is_confidently_wrong_is_corrected():
    """The score gains a second region once the surrogate has been fitted."""
    calls = []

    def score(x):
        calls.append(x)
        return x[0] if len(calls) <= 240 else np.abs(x).max()

    result = solve(score, 3)
    truth = 1 - (1 - 2 * sf(3)) ** 2
    assert_right(result.estimate, truth, truth)
    assert not result.reliable
    warning_about(result, "surrogate fits the score poorly")


@pytest.mark.slow
def test_an_impossible_event():
    result = solve(lambda x: -(x[0] ** 2), 1)
    assert not result.reliable
    warning_about(result, "No event was found")


@pytest.mark.slow
def test_nan_that_matters_is_fatal():
    result = solve(lambda x: np.nan if x[0] > 3.2 else x[0], 3)
    assert not result.reliable
    warning_about(result, "NaN")
