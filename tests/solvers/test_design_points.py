"""Design points and systems, against closed forms and OpenTURNS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ais_jax as aj
from ais_jax.functions.system import System
from ais_jax.solvers.rare_event.descent import Descent
from ais_jax.solvers.rare_event.design_points import DesignPoints
from ais_jax.solvers.rare_event.nominal import Nominal
from benchmarks.reliability import MECHANISMS, STANDARD, portal_frame
from tests.checks import assert_right, warning_about

sf = stats.norm.sf
KEY, BUDGET = jax.random.key(0), 10_000


def solve(score, threshold, key=KEY, **options):
    return aj.probability(key, score, aj.Gaussian(np.zeros(2), 1.0), threshold, BUDGET, **options)


def descend(margin, start):
    """With central differences, and so without compiling."""
    descent, steps = Descent(start, 1e-4, 150), 1e-7 * np.eye(len(start))
    while descent.is_open:
        at = descent.place
        descent.tell(margin(at), np.array([margin(at + h) - margin(at - h) for h in steps]) / 2e-7)
    assert descent.has_converged
    return descent.place


@pytest.mark.parametrize("seed", range(6))
def test_a_descent_finds_the_corner_of_random_half_spaces_as_scipy_does(seed):
    rng = np.random.default_rng(seed)
    normals, offsets = rng.normal(size=(4, 6)) + 0.5, rng.uniform(2, 5, 4)
    corner = optimize.minimize(
        lambda u: u @ u,
        np.ones(6),
        constraints=optimize.LinearConstraint(normals, offsets),
        tol=1e-12,
    ).x
    found = descend(lambda u: np.min(normals @ u - offsets), corner + 0.3 * rng.normal(size=6))
    np.testing.assert_allclose(found, corner, atol=1e-3)


@pytest.mark.parametrize(
    ("margin", "point"),
    [
        # Hasofer and Lind's iteration diverges on the ball, and creeps on the parabola.
        (lambda u: 1 - np.sum((u - 2) ** 2), np.full(5, 2 - 5**-0.5)),
        (lambda u: u[0] + 0.2 * u[1] ** 2 - 5, np.array([2.5, 12.5**0.5])),
        (lambda u: np.exp(5 * u[0] + u[1]) - np.exp(20), np.array([5, 1]) * 20 / 26),
    ],
)
def test_a_descent_converges_on_curved_edges(margin, point):
    start = point + 0.3 * np.random.default_rng(0).normal(size=len(point))
    np.testing.assert_allclose(descend(margin, start), point, atol=2e-3)


@pytest.mark.core
def test_the_four_branches_have_the_same_design_points_for_every_key():
    event, lists = STANDARD["four branches"], []
    for key in jax.random.split(KEY, 5):
        lists.append((result := solve(event.score, event.threshold, key)).design_points)
    points = np.array([[3, 3], [-3, -3], [3.5, -3.5], [-3.5, 3.5]]) / np.sqrt(2)
    for found in lists:
        np.testing.assert_allclose([it.point for it in found], points, atol=1e-3)
        np.testing.assert_allclose([it.beta for it in found], [3, 3, 3.5, 3.5], atol=1e-6)
        np.testing.assert_allclose([it.importance_factors for it in found], 0.5, atol=1e-3)
    assert "3.5000" in str(result)
    assert "2.1213 (50%)" in result._repr_html_()


def test_a_circle_has_one_design_point_and_a_common_event_a_negative_index():
    (point,) = solve(lambda x: x @ x, 25).design_points
    assert point.beta == pytest.approx(5)
    (point,) = solve(lambda x: x[0], -1).design_points
    assert point.beta == pytest.approx(-1)
    np.testing.assert_allclose(point.point, [-1, 0], atol=1e-6)
    assert [it.beta for it in solve(lambda x: x[0], 0).design_points] == [0]


def test_a_likelier_region_without_a_design_point_is_pointed_out():
    result = solve(lambda x: jnp.where(x[1] > 3.5, 9, x[0]), 4)
    assert [it.beta for it in result.design_points] == pytest.approx([4])
    assert warning_about(result, "likelier than any design point")
    assert result.reliable


def test_a_design_point_midway_between_two_others_is_kept():
    def score(x):
        return jnp.max(jnp.array([x[0], x[1], (x[0] + x[1]) / 2**0.5]))

    for key in jax.random.split(KEY, 5):
        assert [it.beta for it in solve(score, 3, key).design_points] == pytest.approx([3] * 3)


@pytest.mark.parametrize("digits", [3, 4, 6])
def test_a_black_box_that_rounds_its_values_has_one_design_point(digits):
    box = aj.BlackBox(lambda x: np.round(x @ [0.6, 0.8], digits), vectorized=True)
    (point,) = solve(box, 3).design_points
    assert point.beta == pytest.approx(3, abs=0.01)
    np.testing.assert_allclose(point.point, [1.8, 2.4], atol=300 * 10.0**-digits + 2e-3)


@pytest.mark.slow
def test_the_governing_component_of_a_black_box_comes_first_however_many_there_are():
    angles, limits = np.linspace(0, 6, 80), np.append(np.linspace(5, 6, 79), 3)
    rows = np.stack([np.cos(angles), np.sin(angles)])
    box = aj.BlackBox(lambda x: x @ rows - limits, vectorized=True)
    result = solve(box, 0, system="series")
    assert result.design_points[0].beta == pytest.approx(3, abs=1e-3)
    assert result.design_points[0].components == (79,)
    assert "too small to look for more" in str(result)


def test_importance_factors_survive_float32():
    nominal = Nominal.of(aj.Gaussian(np.float32([1000, 0]), np.float32(1e-4)))
    points = DesignPoints.of(nominal, np.array([[2.5, 2.5]]), 1, np.zeros((1, 0)), False)
    np.testing.assert_allclose(points.factors[0], 0.5)


def test_a_component_that_is_nan_hides_no_other():
    def score(x):
        return jnp.array([jnp.sqrt(x[0] + 1) - 6**0.5, -x[0] - 4.5])

    result = solve(score, 0, system="series", on_nan="zero")
    assert_right(result.estimate, sf(5) + sf(4.5), 0.02 * sf(4.5))
    assert [it.beta for it in result.design_points] == pytest.approx([4.5, 5], abs=1e-3)


@pytest.mark.slow
def test_a_discrete_input_has_no_design_point_to_mislead():
    result = aj.probability(KEY, jnp.sum, [stats.poisson(3), stats.norm()], 12, BUDGET)
    assert result.design_points == []
    assert "an input is discrete" in str(result)


def loads(x):
    return {"small": 1e-4 * (x[0] - 4), "large": 1e4 * (x[1] - 4.2), "remote": -x[0] - 8}


def test_a_series_system_in_unlike_units(tmp_path):
    result, chances = solve(loads, 0, system="series"), sf([4.2, 8, 4])
    total = 1 - np.prod(1 - chances)
    assert_right(result.estimate, total, 0.02 * total)
    assert result.reliable
    shares = result.component_shares
    found = aj.Estimate(*(np.ravel(jax.tree.leaves(it)) for it in (shares.value, shares.stderr)))
    assert_right(found, chances / total, 0.02)
    np.testing.assert_allclose(result.scores, np.max(jax.tree.leaves(loads(result.draws.T)), 0))

    aj.save(tmp_path / "event", result)
    for event in result, aj.load(tmp_path / "event"):
        assert [it.components for it in event.design_points] == [
            ("small",),
            ("large",),
            ("remote",),
        ]
        np.testing.assert_allclose([it.beta for it in event.design_points], [4, 4.2, 8], 1e-6)
        assert "share of small" in str(event)


def test_a_parallel_system_in_a_black_box_counts_its_calls():
    calls = []

    def score(x):
        calls.append(x)
        return [1e-3 * (x[0] - 3), 1e3 * (x[1] - 2)]

    result = solve(aj.BlackBox(score), 0, system="parallel")
    assert_right(result.estimate, sf(3) * sf(2), 0.04 * sf(3) * sf(2))
    (point,) = result.design_points
    np.testing.assert_allclose(point.point, [3, 2], atol=2e-3)
    assert point.components == (0, 1)
    np.testing.assert_allclose(result.component_shares.value, 1)
    str(result)
    assert len(calls) == result.num_evaluations <= BUDGET


@pytest.mark.parametrize(
    ("kind", "score"), [("series", 5), ("parallel", -np.inf), (2, 4), (3, np.nan), (4, -np.inf)]
)
def test_a_component_that_is_nan_matters_only_if_it_could_decide(kind, score):
    system = System.of(kind, jnp.asarray(3.0))
    np.testing.assert_array_equal(system.score(jnp.array([[5], [4], [np.nan], [1]])), [score])


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("serial", "system must be"),
        (0, "system must be"),
        (True, "system must be"),
        (3, "returns 2"),
    ],
)
def test_a_bad_system(system, message):
    with pytest.raises(ValueError, match=message):
        solve(lambda x: x, 3, system=system)


def test_what_a_result_lacks_is_explained():
    result = solve(jnp.max, 6)
    with pytest.raises(TypeError, match="pass system="):
        result.component_shares  # noqa: B018
    with pytest.raises(TypeError, match="single call from Python"):
        result.replace(_design=None).design_points  # noqa: B018


def test_the_plot_shows_each_importance_factor():
    pytest.importorskip("matplotlib").use("agg")
    ax = aj.plot.design_points(solve(lambda x: 0.6 * x[0] + 0.8 * x[1], 4))
    assert [it.get_width() for it in ax.patches] == pytest.approx([0.64, 0.36])
    assert [it.get_text() for it in ax.get_yticklabels()] == ["x[1]", "x[0]"]
    assert ax.get_legend().get_texts()[0].get_text() == "1: β = 4.000"


@pytest.mark.slow
def test_the_portal_frame_beside_openturns():
    pytest.importorskip("openturns")
    from benchmarks.rare_events import form

    nominal = aj.GaussianCopula(*portal_frame())
    result = aj.probability(KEY, lambda x: MECHANISMS @ x, nominal, 0, system="series")
    assert len(result.design_points) == 3
    for point in result.design_points:
        beta, factors = form(MECHANISMS[point.components[0]])
        assert point.beta == pytest.approx(beta, abs=1e-3)
        np.testing.assert_allclose(point.importance_factors, factors, atol=2e-3)
