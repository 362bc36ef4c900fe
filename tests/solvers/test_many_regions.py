"""Events that one learnt mixture does not describe: many design points, and subset simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.rare_event import problem
from ais_jax.solvers.rare_event.shifted import ShiftedNormals
from ais_jax.solvers.rare_event.subset import LEAST_BUDGET, SubsetBudget
from benchmarks.reliability import further, out_of
from tests.checks import assert_mean, assert_rate, assert_right, covers, warning_about

sf = stats.norm.sf
KEY = jax.random.key(0)
PLANE, TEN = aj.Gaussian(np.zeros(2), 1.0), aj.Gaussian(np.zeros(10), 1.0)
PAIRS = out_of(2, 10, 3)


def by_subsets(score, threshold, key=KEY, **options):
    return aj.probability(key, score, PLANE, threshold, 40_000, method="subset", **options)


def test_the_shifted_normals_draw_from_the_density_that_they_report():
    locs, dim = np.array([[2.0, 0, 0], [0, -1, 1]]), 3
    proposal = ShiftedNormals.of(locs, np.array([0.3, 0.7]), np.dtype(float))
    points, log_probs = jax.jit(lambda q: q.draw(Noise(KEY, 50_000, np.float64)))(proposal)
    # A normal between the two has light weights under them.
    law, points = stats.multivariate_normal(locs.mean(axis=0), 0.5), np.asarray(points).T
    weights = np.exp(law.logpdf(points) - log_probs)[:, None]
    moments = np.hstack([points**0, points - law.mean, (points - law.mean) ** 2])
    assert_mean(weights * moments, np.repeat([1, 0, 0.5], dim))


def test_no_pilot_leaves_the_repeats_too_little():
    for total in np.geomspace(0.9 * LEAST_BUDGET, 1e8, 200).astype(int).tolist():
        plan = SubsetBudget.of(total)
        levels = plan.pilot_steps // 10 + 1
        assert (plan.pilot_steps + plan.repeats * levels) * plan.chains <= total


@pytest.mark.slow
def test_two_out_of_ten_has_every_design_point_and_intervals_that_cover():
    results = [aj.probability(key, PAIRS.score, TEN, 3) for key in jax.random.split(KEY, 6)]
    for result in results:
        assert_right(result.estimate, PAIRS.probability, 0.03 * PAIRS.probability)
        assert result.reliable
        assert result.num_evaluations <= 100_000
        np.testing.assert_allclose([it.beta for it in result.design_points], [18**0.5] * 45)
    assert len(result.regions) == 45


@pytest.mark.slow
def test_a_black_box_system_of_many_regions_resumes_within_its_budget(tmp_path):
    calls = []

    def score(x):
        calls.append(len(x))
        if 50_000 < sum(calls) - len(x) < 50_000 + len(x) + 1 and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            raise OSError("licence lost")
        return x

    def run():
        box, saved = aj.BlackBox(score, vectorized=True), tmp_path / "run"
        return aj.probability(KEY, box, TEN, 3, 80_000, system=2, checkpoint=saved)

    with pytest.raises(aj.BlackBoxError):
        run()
    result = run()
    assert_right(result.estimate, PAIRS.probability, 0.04 * PAIRS.probability)
    assert_right(result.component_shares, special.comb(9, 1) * sf(3) ** 2 / PAIRS.probability, 0.02)
    assert result.reliable
    assert result.num_evaluations <= 80_000
    assert sum(calls) < result.num_evaluations + 2 * max(calls)


@pytest.mark.slow
def test_a_component_that_the_climbers_miss_is_not_lost():
    def score(x):
        return jnp.stack([x[0] - 4, 4 - jnp.sum((x[1:] - 1.4) ** 2)])

    truth = 1 - (1 - sf(4)) * stats.ncx2.sf(4, 9, 9 * 1.4**2)
    for key in jax.random.split(KEY, 4):
        result = aj.probability(key, score, TEN, 0, system="series")
        assert_right(result.estimate, truth, 0.1 * truth)


@pytest.mark.slow
def test_a_count_has_no_design_points_and_is_left_to_subset_simulation():
    result = aj.probability(KEY, lambda x: jnp.sum(x > 3), TEN, 2)
    assert_right(result.estimate, PAIRS.probability, 0.3 * PAIRS.probability)
    assert (result.proposal, result.design_points, result.regions) == (None, [], [])
    assert result.num_evaluations <= 100_000


@pytest.mark.slow
def test_subset_simulation_does_not_pass_without_a_region_that_learning_had_found(monkeypatch):
    def score(x):
        return jnp.sort(x[1:])[-2] + 2 * x[0]

    nominal, shock = [stats.poisson(1e-4), *[stats.norm()] * 9], stats.poisson(1e-4)
    truth = sum(shock.pmf(k) * stats.binom.sf(1, 9, sf(3 - 2 * k)) for k in range(3))
    monkeypatch.setattr(problem, "_MOST_ATTEMPTS", 1)
    for seed in range(6):
        result = aj.probability(jax.random.key(seed), score, nominal, 3)
        assert not result.reliable or abs(np.log(result.estimate.value / truth)) < 5 * result.cv


@pytest.mark.slow
def test_subset_simulation_is_unbiased_and_its_intervals_cover():
    results = [by_subsets(jnp.max, 4, key) for key in jax.random.split(KEY, 100)]
    truth = 1 - (1 - sf(4)) ** 2
    assert_mean([it.estimate.value for it in results], truth)
    assert_rate([covers(it.estimate, truth) for it in results], 0.93, 0.98)
    assert_rate([it.reliable for it in results], 0.95)
    shortfall = stats.norm.pdf(4) / sf(4)
    assert_rate([covers(it.expect(), shortfall) for it in results], 0.9)
    assert [it.beta for it in results[0].design_points] == pytest.approx([4, 4])
    assert max(it.num_evaluations for it in results) <= 40_000


@pytest.mark.slow
def test_subset_simulation_gives_one_answer_from_python_jit_and_a_black_box(tmp_path):
    calls = []

    def score(x):
        calls.append(len(x))
        return x.max(axis=1)

    plain, boxed = by_subsets(jnp.max, 4), by_subsets(aj.BlackBox(score, vectorized=True), 4)
    compiled = jax.jit(lambda key: by_subsets(jnp.max, 4, key).estimate.value)(KEY)
    np.testing.assert_allclose([boxed.estimate.value, compiled], plain.estimate.value, 1e-6)
    assert sum(calls) == boxed.num_evaluations
    aj.save(tmp_path / "event", plain)
    assert str(aj.load(tmp_path / "event")) == str(plain)


@pytest.mark.slow
def test_the_shares_of_subset_simulation_allow_for_a_region_that_few_repeats_meet():
    def run(key):
        def score(x):
            return jnp.array([x[0] - 3, 100 * (-x[1] - 3.2)])

        result = aj.probability(key, score, PLANE, 0, 10_000, system="series", method="subset")
        return result.component_shares, result.reliable

    shares, reliable = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, 200))
    truth = sf(3) / (1 - (1 - sf(3)) * (1 - sf(3.2)))
    misses = np.abs(shares.value[:, 0] - truth) / shares.stderr[:, 0]
    assert misses[reliable].max() < 5
    assert_rate(misses < stats.t.isf(0.025, 9), 0.93)


@pytest.mark.slow
def test_subset_simulation_goes_on_with_a_little_more(tmp_path):
    def run(budget):
        options = {"method": "subset", "checkpoint": tmp_path / "run"}
        return aj.probability(KEY, lambda x: 1.0 * (x[0] > 6), PLANE, 1, budget, **options)

    assert run(5000).num_evaluations < run(7000).num_evaluations <= 7000


@pytest.mark.slow
def test_subset_simulation_that_is_led_astray_or_gets_nowhere_says_so():
    deceptive = further()["deceptive"]

    def lured(x):
        """The likelier region shows no slope until it is near."""
        return jnp.maximum(x[1] - 5.5, jnp.where(x[0] > 3.9, x[0] - 4, -9))

    for score, truth in (deceptive.score, deceptive.probability), (lured, sf(4)):
        for key in jax.random.split(KEY, 10):
            result = by_subsets(score, 0, key)
            assert not result.reliable or abs(np.log(result.estimate.value / truth)) < 5 * result.cv
    assert warning_about(by_subsets(lambda x: -(x[0] ** 2), 1), "No event was found")
    assert warning_about(by_subsets(jnp.max, 9), "repeats of subset simulation disagree")
