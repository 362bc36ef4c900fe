"""Awkward inputs, by the ways into the engine that `tests/engine/test_hard_cases.py` leaves out."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from ais_jax.proposals import Uniform
from tests.cases.targets import LINE, PLANE, RIDGE_LOG_Z, TRUTHS, shown_point
from tests.checks import assert_right, warning_about

pytestmark = pytest.mark.slow

KEY, SCHEDULE = jax.random.key(0), [1000] * 20


def replicate(target, key=KEY, dim=1, **options):
    method = aj.wais(aj.StudentT(np.zeros(dim), np.eye(dim), 5))
    return aj.replicate(key, target, method, SCHEDULE, 2, **options)


def importance_sample(target, key=KEY, dim=1, **options):
    proposal = aj.StudentT(np.ones(dim), 4.0, 3)
    return aj.importance_sample(key, target, proposal, 10_007, **options)


either = pytest.mark.parametrize("fit", [replicate, importance_sample])


@either
@pytest.mark.parametrize("name", ["cut", "stand_in", "raised", "lowered"])
def test_edges_and_offsets(fit, name):
    result, (log_z, mean) = fit(LINE[name]), TRUTHS[name]
    assert_right(result.log_z, log_z, useful=0.03)
    assert_right(result.mean, mean, useful=0.02)
    assert np.all(result.reliable)


@either
def test_nan_is_counted(fit):
    result, (log_z, mean) = fit(LINE["nan"]), TRUTHS["nan"]
    assert_right(result.log_z, log_z, useful=0.02)
    assert_right(result.mean, mean, useful=0.04)
    assert int(warning_about(result, "NaN at").split("NaN at ")[1].split()[0]) > 0


@either
def test_infinite_density_is_reported_with_a_point(fit):
    result = fit(LINE["infinite"])
    assert not np.any(result.reliable)
    assert shown_point(warning_about(result, "+inf")) > 2


@either
@pytest.mark.parametrize("name", ["nowhere", "stand_in_everywhere"])
def test_a_support_that_is_never_met(fit, name):
    result = fit(LINE[name])
    assert not np.any(result.ess)
    assert not np.any(result.reliable)
    assert np.all(result.log_z.value == -np.inf)
    warning_about(result, "no draw met the support")


@either
def test_a_key_of_either_kind_repeats_its_result(fit):
    keys = KEY, jax.random.PRNGKey(0), jax.random.key(1)
    new, old, other = (fit(LINE["normal"], key).log_z.value for key in keys)
    assert np.all((new == old) & (new != other))


@either
@pytest.mark.parametrize(
    ("function", "message"), [(lambda x: np.exp(x).sum(), "BlackBox"), (lambda x: -(x**2), "sum")]
)
def test_a_wrong_function_gets_its_remedy(fit, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(function, dim=2)


@pytest.mark.usefixtures("float32")
def test_replicates_blame_float32():
    runs = replicate(lambda x: -1e8 - x[0] ** 2 / 2)
    assert not np.any(runs.reliable)
    warning_about(runs, "Enable float64")


def test_an_odd_number_of_draws_is_kept_to():
    result = importance_sample(LINE["normal"])
    assert result.num_evaluations == len(result.draws) == 10_007


def test_a_perfect_proposal_has_no_tail_in_any_replicate():
    proposal = aj.StudentT(np.ones(1), 4.0, 3)
    runs = aj.replicate(KEY, proposal.log_prob, aj.Method(proposal), [1000], 2)
    np.testing.assert_allclose(runs.ess, 1000)
    assert np.all(runs.reliable)
    assert not runs.warnings


def test_adaptation_finds_mass_at_a_bound():
    runs, (log_z, mean) = replicate(LINE["steep"]), TRUTHS["steep"]
    assert_right(runs.log_z, log_z, useful=0.02)
    assert_right(runs.mean, mean, useful=0.02 * mean)


def test_a_fixed_proposal_finds_both_ends_of_an_angle():
    result = aj.importance_sample(KEY, LINE["angle"], aj.StudentT([np.pi], 9.0, 3), 10_007)
    assert_right(result.log_z, TRUTHS["angle"][0], useful=0.06)
    assert_right(result.mean, np.pi, useful=0.2)


def on_the_plane(name):
    method = aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))
    return aj.run(KEY, PLANE[name], method, [1000] * 60)


def test_a_nearly_singular_target():
    result = on_the_plane("ridge")
    assert_right(result.log_z, RIDGE_LOG_Z, useful=0.01)
    assert result.reliable


def test_scales_far_apart():
    result = on_the_plane("scales")
    variances = np.array([1e-12, 1e12])
    assert_right(result.expect(jnp.square), variances, useful=0.02 * variances)
    assert result.reliable


def test_an_improper_target_is_not_reliable():
    result = on_the_plane("improper")
    assert not result.reliable
    warning_about(result, "times as far along x[1]")


def several(x):
    (x,) = x
    return jnp.array([1e30 * x, 1e-30 * x * x, 0, 1, jnp.sin(2 * np.pi * x)])


def test_a_vector_integrand_with_unlike_constant_and_zero_parts():
    target = aj.Target(integrand=several)
    estimate = aj.importance_sample(KEY, target, Uniform(0, 1), 10_007).estimate
    truth = np.array([5e29, 1e-30 / 3, 0, 1, 0])
    # The engine claims to know nothing of a component that was zero at every draw.
    assert_right(estimate, truth, useful=np.array([5e27, 5e-33, np.inf, 1e-12, 0.01]))
    assert estimate.value[2] == 0


def vegas(integrand, bounds):
    return aj.run(KEY, aj.Target(integrand=integrand), aj.vegas(bounds), [5000] * 10)


def test_vegas_never_evaluates_a_singular_end():
    result = vegas(lambda x: (x[0] * (1 - x[0])) ** -0.5, (0, 1))
    assert 0 < result.draws.min() < result.draws.max() < 1
    assert_right(result.estimate, np.pi, useful=0.01)


def test_vegas_on_an_integrand_that_is_zero_nearly_everywhere():
    result, truth = vegas(lambda x: x.sum() < 1, [(0, 1)] * 8), 1 / math.factorial(8)
    assert result.estimate.stderr > 0
    if result.reliable:
        assert_right(result.estimate, truth, useful=0.1 * truth)


def test_vegas_takes_bounds_as_people_type_them():
    expected = aj.vegas(np.array([[0.0, 2.0]])).proposal.edges
    for bounds in (0, 2), [0, 2], [[0, 2]], ((0, 2),):
        edges = aj.vegas(bounds).proposal.edges
        np.testing.assert_array_equal(edges, expected, strict=True)
    with pytest.raises(ValueError, match=r"coordinate 1|x\[1\]"):
        aj.vegas([(0, 1), (2, 1)])
    with pytest.raises(ValueError, match="bounds must be finite"):
        aj.vegas((0, np.inf))
