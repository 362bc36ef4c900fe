"""A larger budget or a tighter tolerance goes on from a checkpoint, and a tolerance saves work."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.functions.journal import most_spot_checks
from benchmarks.going_on import PROBLEMS, Counted
from tests.checks import assert_right, warning_about
from tests.saving.examples import assert_same

KEY = jax.random.key(0)
BUMP = np.pi / 9 * (stats.norm.cdf(0.6 * 18**0.5) - stats.norm.cdf(-0.4 * 18**0.5)) ** 2


def bump(x):
    return np.exp(-9 * np.sum((x - 0.4) ** 2, axis=1))


def integrate(function, path, budget, **options):
    box = aj.BlackBox(function, vectorized=True)
    return aj.integrate(KEY, box, [(0, 1)] * 2, budget, checkpoint=path, **options)


def assert_paid_once(function, result, budget, dim, continuations):
    assert result.num_evaluations == len(set(function.points))
    assert len(function.points) <= budget
    assert len(function.points) - result.num_evaluations <= continuations * most_spot_checks(dim)


def test_larger_budgets_go_on(tmp_path):
    function, errors = Counted(bump), []
    # The last is so large that the run fits again.
    for number, budget in enumerate([4000, 12_000, 16_000, 200_000]):
        result = integrate(function, tmp_path / "run", budget)
        assert_paid_once(function, result, budget, 2, number)
        assert result.num_evaluations > 0.85 * budget
        assert result.reliable
        assert_right(result.estimate, BUMP, useful=1e-3)
        errors.append(result.estimate.stderr)
    assert errors[3] < errors[1] / 10 < errors[0] / 20


@pytest.mark.parametrize("budget", [12_000, 200_000])
def test_an_interrupted_continuation_resumes(tmp_path, budget):
    def run(path, stops):
        calls = itertools.count()

        def failing(x):
            if next(calls) in stops:
                raise ConnectionError
            return bump(x)

        function = Counted(failing)
        for limit in (4000, budget):
            while True:
                try:
                    result = integrate(function, path, limit)
                    break
                except aj.BlackBoxError:
                    stopped.append(limit)
        assert result.num_evaluations == len(set(function.points))
        return result

    stopped = []
    assert_same(run(tmp_path / "stopped", (37, 45)), run(tmp_path / "whole", ()))
    assert stopped == [budget, budget]


def test_a_tolerance_can_be_changed(tmp_path):
    function, path = Counted(bump), tmp_path / "run"
    loose = integrate(function, path, 50_000, rtol=1e-2)
    assert loose.num_evaluations < 12_000
    tight = integrate(function, path, 50_000, rtol=1e-4)
    assert loose.num_evaluations < tight.num_evaluations < 45_000
    assert_right(tight.estimate, BUMP, useful=1e-4 * BUMP)
    assert_same(integrate(function, path, 50_000, rtol=1e-2).estimate, tight.estimate)
    whole = integrate(function, path, 50_000)
    assert whole.num_evaluations > 45_000
    assert_paid_once(function, whole, 50_000 + 3 * most_spot_checks(2), 2, 3)


def test_a_tolerance_that_is_added_ends_an_interrupted_run(tmp_path):
    def interrupted(x):
        if len(function.points) > 3000 and next(tries) == 0:
            raise KeyboardInterrupt
        return bump(x)

    function, tries = Counted(interrupted), itertools.count()
    warning_about(integrate(function, tmp_path / "run", 4000), "interrupted")
    result = integrate(function, tmp_path / "run", 200_000, rtol=1e-2)
    assert result.warnings == []
    assert_paid_once(function, result, 4100, 2, 1)


def test_a_smaller_budget_is_refused(tmp_path):
    integrate(bump, path := tmp_path / "run", 4000)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="4000, which can be raised but not lowered to 3000"):
        integrate(bump, path, 3000)
    assert path.read_bytes() == before


def test_a_new_fit_that_loses_mass_is_not_reliable(tmp_path):
    heights = {}

    def fading(x):
        height = 1 if len(heights) < 4000 else 0.9
        return bump(x) * [heights.setdefault(row.tobytes(), height) for row in x]

    assert integrate(fading, tmp_path / "run", 4000).reliable
    result = integrate(fading, tmp_path / "run", 200_000)
    warning_about(result, "found clearly less")
    assert not result.reliable


@pytest.mark.slow
def test_a_posterior_stops_early_and_goes_on(tmp_path):
    problem = PROBLEMS["Gaussian in an 8-cube, σ 0.05, ρ 0.5"]()
    function, path = Counted(problem.log_density), tmp_path / "run"
    early = problem.sample(KEY, function, budget=10_000, stderr=0.05, checkpoint=path)
    assert_paid_once(function, early, 8000, 8, 0)
    later = problem.sample(KEY, function, budget=30_000, checkpoint=path)
    assert_paid_once(function, later, 30_000, 8, 1)
    for result, useful in ((early, 0.05), (later, 0.003)):
        assert result.reliable
        assert_right(result.log_z, problem.log_z, useful=useful)


@pytest.mark.slow
def test_a_probability_stops_early_and_goes_on(tmp_path):
    function = Counted(lambda x: x.sum(axis=1) / 8**0.5)
    box, nominal = aj.BlackBox(function, vectorized=True), aj.Gaussian(np.zeros(8), 1.0)
    for number, (rtol, most) in enumerate([(0.1, 8000), (0.006, 20_000)]):
        result = aj.probability(KEY, box, nominal, 4, 10**5, rtol=rtol, checkpoint=tmp_path / "run")
        assert_paid_once(function, result, most, 8, number)
        assert result.reliable
        assert_right(result.estimate, stats.norm.sf(4), useful=rtol * stats.norm.sf(4))
