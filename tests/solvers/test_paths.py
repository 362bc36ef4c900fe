import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from ais_jax.proposals import Binomial, Categorical, Exponential, Product, Uniform
from benchmarks.textbook_rare_events import SCORES, TOTALS, TRANSITIONS, walks
from tests.checks import assert_rate, assert_right, count_compilations, covers, warning_about

KEY = jax.random.key(0)
DOWN, UP = aj.Gaussian(-0.5, 1.0), aj.Gaussian(0.5, 1.0)
ABOVE_5 = 3.775751440e-3


def walk_to(level, **options):
    def stop(total, level):
        return total >= level

    return aj.paths.simulate(
        KEY, 0.0, lambda total, x, _: total + x, stop, DOWN, UP, args=(level,), **options
    )


@pytest.mark.core
def test_a_simulation_is_weighted_until_it_stops():
    result = walk_to(5.0)
    assert_right(result.estimate, ABOVE_5, 0.005 * ABOVE_5)
    assert "0 unfinished: reliable" in repr(result)
    assert not result.warnings
    with count_compilations() as compiled:
        further = walk_to(10.0)
    assert not compiled
    assert_right(further.estimate, 2.544076901e-5, 2e-7)
    assert walk_to(0.0).estimate.value == 1


def test_laws_that_depend_on_a_pytree_state_and_a_signed_payoff():
    # Three steps of an autoregression, whose variance is then 1 + 1/4 + 1/16.
    result = aj.paths.simulate(
        KEY,
        {"x": 0.0, "time": 0},
        lambda state, x: {"x": x[0], "time": state["time"] + 1},
        lambda state: state["time"] == 3,
        lambda state: aj.Gaussian(state["x"] / 2, 1.0),
        lambda state: aj.Gaussian(state["x"] / 2, jnp.array([1.5, 2, 3])[state["time"]]),
        payoff=lambda state: 1 - state["x"] ** 2,
    )
    assert_right(result.estimate, -5 / 16, 0.03)
    assert result.reliable
    assert result.mean_steps == 3


@pytest.mark.slow
def test_unfinished_paths_spoil_the_verdict_when_they_matter():
    results = [walk_to(level, max_steps=60) for level in (4.0, 22.0)]
    assert [bool(result.reliable) for result in results] == [True, False]
    assert warning_about(results[1], f"{results[1].num_unfinished} paths reached the step limit")
    cut = aj.paths.first_passage(KEY, DOWN, 22, max_steps=60)
    assert cut.num_unfinished > 500
    assert not cut.reliable


@pytest.mark.slow
def test_a_state_that_is_nan_is_reported():
    result = aj.paths.simulate(KEY, 1.0, lambda s, x: jnp.sqrt(s + x), lambda s: s > 1.5, UP)
    assert not result.reliable
    assert warning_about(result, "was NaN or infinite")


@pytest.mark.slow
@pytest.mark.parametrize("name", walks())
def test_siegmunds_values(name):
    walk, tilt, truth = walks()[name]
    result = aj.paths.first_passage(KEY, **walk)
    np.testing.assert_allclose(result.tilt, tilt, rtol=1e-12)
    assert_right(result.estimate, truth, (1e-12 if "chance" in name else 0.007) * truth)
    assert result.reliable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("increments", "options", "truth"),
    [
        # A walk that rises by one at most, so that the probability is exp(−θ·level).
        (Categorical([0.5, 0.3, 0.2]), {"coefficients": [-1, 0, 1]}, lambda _: 0.4**8),
        # An exponential rise overshoots by an exponential.
        (
            Product([Exponential(1.0), Uniform(1.0, 3.0)]),
            {"coefficients": [1, -1]},
            lambda theta: (1 - theta) * np.exp(-8 * theta),
        ),
    ],
    ids=["categorical", "product"],
)
def test_first_passage_in_other_families(increments, options, truth):
    result = aj.paths.first_passage(KEY, increments, 8, **options)
    truth = truth(float(result.tilt))
    assert_right(result.estimate, truth, 0.02 * truth)


@pytest.mark.usefixtures("float32")
def test_a_probability_below_float32_is_right_in_log_space():
    result = aj.paths.first_passage(KEY, Exponential([1.0, 2.0]), 300, coefficients=[1, -1])
    assert result.log_estimate.value.dtype == np.float32
    assert_right(result.log_estimate, -150 - np.log(2), 0.01)
    assert result.reliable
    assert warning_about(result, "read log_estimate")
    assert "log estimate" in repr(result)


@pytest.mark.slow
def test_a_traced_drift_that_is_not_negative_is_reported():
    runs = jax.vmap(lambda mean: aj.paths.first_passage(KEY, aj.Gaussian(mean, 1.0), 5))(
        jnp.array([-0.5, 0.5])
    )
    np.testing.assert_array_equal(runs.reliable, [True, False])
    assert warning_about(runs, "In 1 of 2 runs: The drift of the walk is 0.5")
    assert "1 of 2 runs are reliable" in repr(runs)


@pytest.mark.slow
@pytest.mark.core
def test_kollmans_error_falls_exponentially():
    runs = [aj.paths.kollman(key, TRANSITIONS, SCORES) for key in jax.random.split(KEY, 100)]
    runs = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    errors = np.abs(runs.history.value / TOTALS - 1).max(axis=2)
    assert errors[:, -1].max() < 1e-8
    assert np.all(np.diff(np.log10(np.median(errors[:, :10], axis=0))) < -0.8)
    assert_rate(runs.reliable, 0.99)
    for iteration in (0, 5):
        assert_rate(covers(runs.history, TOTALS)[:, iteration, 0], 0.93, 0.96)
    # The first iteration is plain Monte Carlo.
    variances = 200 * np.mean(runs.history.stderr[:, 0] ** 2, axis=0)
    np.testing.assert_allclose(variances, [39.753, 34.445, 22.956], rtol=0.1)


@pytest.mark.parametrize(
    ("transitions", "scores"),
    [
        (TRANSITIONS, SCORES * [1, 1, 1, 0]),
        (TRANSITIONS, SCORES * [1, 1, 1, 1e-9]),
        (TRANSITIONS, np.zeros((3, 4))),
        # State 2 cannot score.
        (np.vstack([TRANSITIONS[:2], [0, 0, 0.5, 0.5]]), SCORES * [[1], [1], [0]] * [1, 1, 1, 0]),
        # No path of the first iteration scores from state 0.
        (
            [[0, 1e-9, 1 - 1e-9, 0], [0.5, 0, 0, 0.5], [0, 0, 0, 1]],
            np.outer([0, 1, 0], [0, 0, 0, 1]),
        ),
    ],
    ids=["no end score", "tiny end score", "no score", "dead state", "rare score"],
)
def test_kollman_avoids_the_traps(transitions, scores):
    transitions, scores = np.array(transitions), np.array(scores, float)
    truth = np.linalg.solve(np.eye(3) - transitions[:, :3], (transitions * scores).sum(axis=1))
    result = aj.paths.kollman(KEY, transitions, scores)
    assert_right(result.estimate, truth, 1e-8 * truth)
    assert result.reliable, result.warnings


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_kollman_below_float32():
    # Gambler's ruin: the chance of rising to 30 before falling to 0, which is the last state.
    size, up = 30, 0.01
    transitions = up * np.eye(size, size + 1, 1) + (1 - up) * np.eye(size, size + 1, -1)
    transitions[0, -2], transitions[-2, -2:], transitions[-1] = 1 - up, (0, up), 0
    transitions[-1, -1] = 1
    scores = np.zeros_like(transitions)
    scores[-2, -1] = 1
    result = aj.paths.kollman(KEY, transitions, scores)
    log_truth = np.log((99.0 ** np.arange(1, size) - 1) / (99.0**size - 1))
    assert_right(jax.tree.map(lambda x: x[:-1], result.log_estimate), log_truth, 1e-3)
    assert result.reliable


@pytest.mark.slow
def test_kollman_reports_unfinished_paths_and_traced_faults():
    run = jax.jit(lambda chances: aj.paths.kollman(KEY, chances, SCORES, max_steps=8))
    assert not run(TRANSITIONS).reliable
    assert warning_about(run(TRANSITIONS), "reached the step limit")
    assert np.isnan(run(0.9 * TRANSITIONS).estimate.value).all()
    assert warning_about(run(0.9 * TRANSITIONS), "sum to one")


def simulate(start=0.0, update=jnp.add, stop=lambda s: s > 1, nominal=DOWN, **options):
    return aj.paths.simulate(KEY, start, update, stop, nominal, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.paths.first_passage(KEY, UP, 5), "drift of the walk is 0.5. It must be neg"),
        (lambda: aj.paths.first_passage(KEY, DOWN, 5, shift=0.5), "must be negative"),
        (lambda: aj.paths.first_passage(KEY, Binomial(1, 0.3), 5, shift=-1), "No tilt"),
        (lambda: aj.paths.first_passage(KEY, aj.StudentT(-1, 1, 3), 5), "increments must be in"),
        (lambda: aj.paths.first_passage(KEY, DOWN, 5, coefficients=[1, 2]), "coefficients must"),
        (lambda: aj.paths.kollman(KEY, TRANSITIONS * [[1], [0.9], [1]], 1), "row 1 sums to 0.9"),
        (lambda: aj.paths.kollman(KEY, TRANSITIONS, -SCORES), "scores must not be negative"),
        (lambda: aj.paths.kollman(KEY, [[0, 0.5, 0.5], [0, 1, 0]], 1), "cannot end from state 1"),
        (lambda: aj.paths.kollman(KEY, np.eye(3), 1), r"shape \(d, d \+ 1\)"),
        (lambda: simulate(start=0), "write 0.0 for 0"),
        (lambda: simulate(update=lambda s, x: (s, x)), "update must return a state like start"),
        (lambda: simulate(stop=lambda s: s), "stop must return a boolean"),
        (lambda: simulate(stop=aj.BlackBox(bool)), "stop must be a function that JAX can trace"),
        (lambda: simulate(proposal=aj.Gaussian(np.zeros(2), 1.0)), "one dimension"),
        (lambda: simulate(nominal=lambda s: s), "what nominal returns must have the methods"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
