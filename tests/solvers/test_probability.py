"""`probability` on known answers. Most share one shape, and so one compiled solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.estimation.estimate import reliability_index
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.rare_event.budget import STEPS, EventBudget
from ais_jax.solvers.rare_event.phases import Phases
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.survey import log_survey_weights, survey
from benchmarks.reliability import STANDARD, further, islands
from tests.checks import (
    assert_mean,
    assert_rate,
    assert_right,
    count_compilations,
    covers,
    warning_about,
)

sf = stats.norm.sf
KEY, BUDGET = jax.random.key(0), 10_000


def solve(score, threshold, key=KEY, **options):
    return aj.probability(key, score, aj.Gaussian(np.zeros(2), 1.0), threshold, BUDGET, **options)


def first(x):
    return x[0]


@pytest.mark.core
def test_both_regions_of_the_maximum_are_found():
    result = solve(jnp.max, 6)
    assert_right(result.estimate, STANDARD["max > 6"].probability, 1e-10)
    assert result.reliable
    assert not result.warnings
    assert len(result.regions) == 2
    for region in result.regions:
        assert_right(region.share, 0.5, 0.02)
        np.testing.assert_allclose(np.sort(region.mean), [0, 6.158], atol=0.2)
        np.testing.assert_allclose(np.sort(region.likeliest), [0, 6], atol=0.5)
        assert np.ptp(np.argmax(result.draws[region.members], axis=1)) == 0
    assert "share of region 2 of 2" in str(result)


@pytest.mark.slow
def test_what_follows_from_the_event():
    result, shortfall = solve(first, 5), stats.norm.pdf(5) / sf(5)
    assert_right(result.log_estimate, np.log(sf(5)), 0.03)
    np.testing.assert_allclose(result.cv, result.estimate.stderr / result.estimate.value, 1e-6)
    np.testing.assert_allclose(
        result.reliability_index, stats.norm.isf(result.estimate.value), 1e-6
    )
    assert result.history.num_evaluations[-1] == result.num_evaluations
    assert result.log_normalizer(stages="all").stderr == result.log_z.stderr
    assert_right(result.expect(), shortfall, 0.01)
    assert_right(result.mean, [shortfall, 0], 0.05)
    assert_right(result.expect(lambda x: x[1] ** 2), 1, 0.08)
    assert_right(result.integral(first), stats.norm.pdf(5), 0.03 * stats.norm.pdf(5))
    assert np.all(result.resample(KEY, 50)[:, 0] >= 5)
    np.testing.assert_array_equal(result.scores, result.draws[:, 0])


def test_the_exceedance_curve_and_its_inverse():
    result, levels = solve(first, 5), np.array([5, 5.3, 6])
    assert_right(result.exceedance(levels), sf(levels), 0.15 * sf(levels))
    np.testing.assert_allclose(result.exceedance(5).value, result.estimate.value, 1e-6)
    assert_right(result.level(sf(levels[1:])), levels[1:], 0.03)
    assert result.exceedance(40).stderr == result.level(1e-200).stderr == np.inf
    assert np.isnan(result.level(0.1).value)
    with pytest.raises(ValueError, match="at least the threshold"):
        result.exceedance(4)


@pytest.mark.parametrize("name", ["min > 6", "RP28", "RP111", "deceptive", "island and coast"])
def test_corners_curves_and_deceptive_slopes(name):
    event = (STANDARD | further())[name]
    assert_right(
        solve(event.score, event.threshold).estimate, event.probability, 0.07 * event.probability
    )


@pytest.mark.slow
def test_a_small_region_that_the_score_does_not_lead_to_is_found():
    event = further()["hidden box"]
    results = [solve(event.score, event.threshold, key) for key in jax.random.split(KEY, 30)]
    errors = np.array([result.estimate.value for result in results]) / event.probability - 1
    assert_rate(np.abs(errors) < 0.06, 0.98)


def test_an_island_that_the_mixture_has_abandoned_is_reported(monkeypatch):
    learn = Phases.learn

    def forgetful(*args):
        """Drops the components that were founded on islands, whose founders stay as strays."""
        fit, count = learn(*args), args[1].centres.count
        is_founded = fit.strays.visits > 0
        strays = fit.strays.joined_by(fit.components.guess.T, is_founded, fit.log_masses[:-1])
        shares = fit.proposal.shares * np.append(~is_founded, 1e-9)
        proposal = fit.proposal.replace(count=count, shares=shares / shares.sum())
        return fit.replace(proposal=proposal, strays=strays.heaviest(strays.log_weights(proposal)))

    monkeypatch.setattr(Phases, "learn", forgetful)
    event = further()["hidden box"]
    result = solve(event.score, event.threshold)
    assert not result.reliable
    assert warning_about(result, "the final sample hardly reaches")


def test_the_survey_is_even_over_its_ball():
    plan, log_total = EventBudget.of(BUDGET, 2), jnp.asarray(-10.5)
    draw = jax.jit(lambda number: survey(KEY, number, log_total, 2, plan))
    points = np.hstack([draw(number) for number in range(8)])
    inside = np.all(np.abs(points - np.array([[-3], [2]])) < 1, axis=0)
    # The radius is 5, so the square is 4 / 25π of the ball.
    np.testing.assert_allclose(inside.mean(), 4 / (25 * np.pi), rtol=0.2)
    weights = np.exp(log_survey_weights(points, log_total))
    np.testing.assert_allclose(weights, 25 * np.pi * stats.norm.pdf(points).prod(axis=0))


def test_the_census_counts_each_region_with_the_scouts_that_reach_it():
    one, two, four = (
        solve(score, threshold)._census
        for score, threshold in [(first, 5), (jnp.max, 6), (STANDARD["RP111"].score, 12.5)]
    )
    for census, regions in [(one, 1), (two, 2), (four, 4)]:
        assert (census.found, census.once, census.is_complete) == (regions, 0, True)


def test_plateaus():
    assert_right(solve(lambda x: jnp.floor(x[0]), 3).estimate, sf(3), 0.03 * sf(3))


def test_a_certain_event():
    result = solve(lambda x: x[0] ** 2, -1)
    low, high = result.estimate.interval()
    assert result.estimate.value == high == 1
    assert 0.99 < low < 1
    assert result.reliable


def test_an_impossible_event():
    result = solve(lambda x: -(x[0] ** 2), 1)
    assert (result.estimate.value, result.estimate.stderr) == (0, np.inf)
    assert result.estimate.interval() == (0, 1)
    assert not result.reliable
    assert result.num_evaluations <= BUDGET
    assert result.regions == []
    assert warning_about(result, "No event was found")[:20] in str(result)


def test_nan_matters_as_far_as_it_is_likely():
    def score(x, edge):
        return jnp.where(x[1] < edge, jnp.nan, x[0])

    likely, remote = solve(score, 5, args=(-2.0,)), solve(score, 5, args=(-8.0,))
    assert warning_about(likely, "score was NaN")
    assert warning_about(remote, "score was NaN")
    assert (likely.reliable, remote.reliable) == (False, True)
    with pytest.raises(ValueError, match="NaN at"):
        solve(score, 5, args=(-2.0,), on_nan="raise")


def test_a_black_box_gets_each_point_once_and_gives_the_same_answer():
    seen = []

    def score(x, scale):
        seen.extend(map(bytes, x))
        return scale * x[:, 0]

    result = solve(aj.BlackBox(score, vectorized=True), 10, args=(2.0,))
    assert len(seen) == len(set(seen)) == result.num_evaluations <= BUDGET
    np.testing.assert_allclose(result.estimate.value, solve(first, 5).estimate.value, 1e-6)


@pytest.mark.slow
def test_a_black_box_that_raises_keeps_the_work_done():
    calls = []

    def score(x):
        calls.append(len(x))
        if sum(calls) > 9_000:
            raise OSError("licence lost")
        return x[:, 0]

    with pytest.raises(aj.BlackBoxError, match="licence lost") as caught:
        solve(aj.BlackBox(score, vectorized=True), 5)
    assert_right(caught.value.result.estimate, sf(5), 0.05 * sf(5))
    assert warning_about(caught.value.result, "stopped by an exception")


@pytest.mark.slow
def test_it_stops_at_a_coefficient_of_variation():
    early, late = solve(first, 5, rtol=0.05), solve(first, 5, rtol=1e-4)
    assert early.cv <= 0.05
    assert early.num_evaluations < late.num_evaluations
    assert not early.warnings
    assert warning_about(late, "budget ran out before the requested rtol")


def test_new_numbers_compile_nothing_and_keys_repeat():
    def run(key, shift, threshold):
        nominal = aj.Gaussian(np.full(2, shift), 1.0)
        result = aj.probability(
            key, jnp.dot, nominal, threshold, BUDGET, args=(np.array([1, shift]),)
        )
        return result.estimate.value, result.reliable

    answer = run(jax.random.key(1), 0.5, 6)
    with count_compilations() as compiled:
        assert run(jax.random.key(2), 0.25, 5.5) != answer
    assert not compiled
    assert run(jax.random.PRNGKey(1), 0.5, 6) == answer


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"score": lambda x: x[0] > 3}, TypeError, "booleans"),
        ({"score": aj.BlackBox(lambda x: x[0] > 3)}, TypeError, "booleans"),
        ({"score": lambda x: x}, ValueError, "one number"),
        ({"score": lambda x: np.sum(np.asarray(x))}, TypeError, "BlackBox"),
        ({"score": 3}, TypeError, "score must be a function"),
        ({"threshold": np.nan}, ValueError, "threshold must not be NaN"),
        ({"threshold": [1, 2]}, ValueError, "threshold must be one number"),
        ({"budget": 50}, ValueError, "at least 1050"),
        ({"budget": 1e15}, ValueError, "Lower the budget"),
        ({"nominal": aj.Gaussian(np.zeros(2001), 1.0)}, ValueError, "at most 2000"),
        ({"rtol": [0.1, 0.2]}, ValueError, "rtol must be one number"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"args": 1.0}, TypeError, "args must be a tuple"),
    ],
)
def test_bad_input(changes, error, message):
    usual = {"score": first, "nominal": aj.Gaussian(np.zeros(2), 1.0), "threshold": 3}
    with pytest.raises(error, match=message):
        aj.probability(KEY, **(usual | {"budget": BUDGET} | changes))


@pytest.mark.parametrize("dim", [1, 2, 7, 10, 100, 1000, 2000])
def test_no_allocation_can_exceed_its_budget(dim):
    least = 900 + 50 * (dim + 1)
    for budget in [least, least + 1, *np.geomspace(least, 1e8, 200).astype(int).tolist()]:
        usual = EventBudget.of(budget := max(budget, least), dim)
        assert usual.total == budget
        for cap in budget, 20 * budget:
            for plan in usual, *usual.wider(cap, dim):
                climbing = plan.waves * plan.abreast * plan.probes * STEPS
                assert plan.waves >= 1
                assert plan.scouts >= usual.scouts
                assert 4 * plan.scouts + climbing + 3 * plan.width <= plan.before_final
                assert plan.total <= cap


@pytest.mark.slow
def test_the_mixture_draws_from_the_density_that_it_reports():
    dim, rank, rng = 5, 3, np.random.default_rng(0)
    axes = np.stack([stats.ortho_group.rvs(dim, random_state=rng)[:rank] for _ in range(3)])
    proposal = LayeredMixture(
        locs=jnp.asarray(1.5 * axes[:, 0] + 0.2 * axes[:, 1]),
        axes=jnp.asarray(axes),
        variances=jnp.array([[0.5, 3, 0.6, 2], [1, 0.3, 2, 0.7], [1, 1, 1, 1]]),
        shares=jnp.array([0.4, 0.3, 0, 0.3]),
        shell=jnp.array([0.6, 0.2]),
        count=jnp.int32(2),
        is_nominal=jnp.asarray(False),
    )
    points, log_probs = jax.jit(lambda q: q.draw(Noise(KEY, 200_000, np.float64)))(proposal)
    points = np.asarray(points).T
    weights = np.exp(stats.norm.logpdf(points).sum(axis=1) - log_probs)[:, None]
    assert_mean(weights * np.hstack([points**0, points, points**2]), np.repeat([1, 0, 1], dim))


def test_the_reliability_index_reaches_below_the_range_of_floats():
    indices = np.array([-2, 0, 3, 6.2, 10, 50, 300])
    np.testing.assert_allclose(reliability_index(stats.norm.logsf(indices)), indices, atol=1e-8)


@pytest.mark.slow
def test_a_probability_below_the_range_of_float32(float32):
    result = aj.probability(KEY, first, aj.Gaussian(np.zeros(1), 1.0), 15, 4000, dtype=np.float32)
    assert result.log_estimate.value.dtype == np.float32
    assert_right(result.log_estimate, stats.norm.logsf(15), 0.05)
    assert result.reliability_index == pytest.approx(15, abs=0.02)
    assert result.reliable
    assert warning_about(result, "read log_estimate")


@pytest.mark.slow
def test_thresholds_under_vmap():
    thresholds = jnp.array([2.0, 4.0, 9.26])
    results = jax.vmap(lambda threshold: solve(first, threshold))(thresholds)
    assert_right(results.estimate, sf(thresholds), 0.03 * sf(thresholds))
    np.testing.assert_allclose(results.estimate.value[1], solve(first, 4).estimate.value, 1e-6)
    with pytest.raises(ValueError, match="loop in Python"):
        jax.jit(lambda key: solve(first, 3, key, rtol=0.1))(KEY)


@pytest.mark.slow
def test_more_regions_than_the_search_can_find_are_reported():
    def run(key):
        nominal = aj.Gaussian(np.zeros(10), 1.0)
        result = aj.probability(key, lambda x: jnp.abs(x).max(), nominal, 5, BUDGET)
        return result.estimate, result.reliable

    for estimate, reliable in map(run, jax.random.split(KEY, 10)):
        assert not reliable or abs(estimate.value - 20 * sf(5)) < 6 * estimate.stderr


@pytest.mark.slow
def test_by_default_the_search_goes_on_until_it_has_every_region(tmp_path):
    nominal = aj.Gaussian(np.zeros(10), 1.0)

    def run(tails, budget=None, **options):
        def score(x, tails):
            return jnp.max(jnp.append(x, -x) - 100 * (np.arange(20) >= tails))

        return aj.probability(KEY, score, nominal, 5, budget, args=(float(tails),), **options)

    result = run(20, checkpoint=tmp_path / "run")
    assert_right(result.estimate, 20 * sf(5), 0.01 * 20 * sf(5))
    assert result.reliable
    assert len(result.regions) == 20
    assert 20_000 < result.num_evaluations <= 400_000
    again = run(20, checkpoint=tmp_path / "run")
    assert (again.log_z.value, again.num_evaluations) == (
        result.log_z.value,
        result.num_evaluations,
    )
    assert run(20, 20_000).num_evaluations <= 20_000
    assert run(1).num_evaluations <= 20_000


@pytest.mark.slow
def test_a_search_that_is_still_finding_islands_is_not_reliable():
    angles = np.linspace(1, 2 * np.pi - 1, 8)
    event = islands(3.6 * np.stack([np.cos(angles), np.sin(angles)], axis=1), 0.17)
    results = [solve(event.score, event.threshold, key) for key in jax.random.split(KEY, 20)]
    assert_rate([result.reliable for result in results], 0, 0.05)
    assert_rate(["still finding new failure regions" in str(it.warnings) for it in results], 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["max > 6", "min > 6", "four branches", "RP53", "PERT", "ten regions", "unlike units", "RP63"],
)
def test_accuracy_and_coverage(name):
    event = (STANDARD | further())[name]
    keys, nominal = jax.random.split(KEY, 50 if event.dim <= 10 else 4), event.nominal
    results = [aj.probability(k, event.score, nominal, event.threshold, event.budget) for k in keys]
    errors = np.array([result.estimate.value for result in results]) / event.probability - 1
    assert_mean(errors, 0)
    assert_rate(np.abs(errors) < (0.07 if event.dim <= 10 else 0.15), 0.9)
    assert_rate([covers(result.estimate, event.probability) for result in results], 0.92)
