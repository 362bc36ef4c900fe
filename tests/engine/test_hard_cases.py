"""Targets of the kinds that break importance samplers quietly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from tests.checks import assert_rate, assert_right, covers, warning_about

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
SCHEDULE = [1000] * 20


def fit(log_density, *args, start=0.0, **options):
    method = aj.wais(aj.StudentT([start], [[1.0]], 5))
    return aj.run(KEY, aj.Target(log_density, args=args), method, SCHEDULE, **options)


def cut_normal(x, edge, outside, offset):
    # The result has shape (1,), which is accepted.
    return jnp.where(x > edge, offset - x**2 / 2, outside)


@pytest.mark.core
@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_zero_density_on_part_of_the_space(outside):
    result = fit(cut_normal, 1.0, outside, -0.5 * np.log(2 * np.pi))
    assert_right(result.log_z, -1.841022, useful=0.01)
    assert_right(result.mean, 1.525135, useful=0.01)
    assert result.reliable


@pytest.mark.core
@pytest.mark.parametrize("offset", [-1e4, 1e4])
def test_an_offset_moves_only_log_z(offset):
    plain, moved = (fit(cut_normal, -np.inf, 0.0, value) for value in (0.0, offset))
    assert_right(moved.log_z, 0.918939 + offset, useful=0.01)
    np.testing.assert_allclose(moved.mean.value, plain.mean.value, atol=1e-9)
    assert moved.reliable


@pytest.mark.core
@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_support_that_is_never_met(outside):
    result = fit(cut_normal, 1e30, outside, 0.0)
    assert result.ess == 0
    assert not result.reliable
    assert result.log_z.value == -np.inf
    assert result.log_z.stderr == np.inf
    assert result.mean.stderr[0] == np.inf
    warning_about(result, "no draw met the support")


@pytest.mark.core
def test_infinite_density_is_reported_with_a_point():
    result = fit(cut_normal, -2.0, np.inf, 0.0)
    assert not result.reliable
    point = float(warning_about(result, "+inf").split("[")[1].split("]")[0])
    assert point <= -2


def gamma_without_bounds(x):
    return 2 * jnp.log(x[0]) - x[0]


def test_nan_is_counted_ignored_or_raised():
    result = fit(gamma_without_bounds, start=1.0)
    assert_right(result.log_z, np.log(2), useful=0.01)
    assert_right(result.mean, 3, useful=0.03)
    warning_about(result, f"NaN at {np.sum(result.draws < 0)} draws")
    quiet = fit(gamma_without_bounds, start=1.0, on_nan="zero")
    assert quiet.reliable
    assert not quiet.warnings
    with pytest.raises(ValueError, match="NaN at"):
        fit(gamma_without_bounds, start=1.0, on_nan="raise")


@pytest.mark.usefixtures("float32")
def test_float32_is_right_or_blames_its_precision():
    result = fit(cut_normal, -np.inf, 0.0, -1e4)
    assert result.mean.value.dtype == np.float32
    assert_right(result.log_z, 0.918939 - 1e4, useful=0.01)
    assert result.reliable
    coarse = fit(cut_normal, -np.inf, 0.0, -1e8)
    assert not coarse.reliable
    warning_about(coarse, "Enable float64")


@pytest.mark.usefixtures("float32")
def test_a_tiny_integral_in_float32_keeps_its_error_bar():
    nominal = aj.Gaussian([0.0], 1.0)
    target = aj.Target(nominal.log_prob, lambda x: x[0] > 10)
    method = aj.Method(aj.Gaussian([10.0], 1.0), aim="integrand")
    result = aj.run(KEY, target, method, [20_000])
    assert result.estimate.stderr > 0
    assert_right(result.estimate, stats.norm.sf(10), useful=0.05 * stats.norm.sf(10))
    assert result.reliable
    assert result.log_z.stderr == np.inf


@pytest.mark.parametrize("keep_draws", [True, False])
def test_a_perfect_proposal(keep_draws):
    proposal = aj.Gaussian([1.0, 2.0], [[2.0, 0.5], [0.5, 1.0]])
    result = aj.importance_sample(KEY, proposal.log_prob, proposal, 5000, keep_draws=keep_draws)
    np.testing.assert_allclose(result.ess, 5000)
    assert result.reliable
    assert not result.warnings


def test_a_light_tailed_proposal_is_caught_in_most_runs():
    target = aj.Target(aj.StudentT([0.0], 1.0, 3).log_prob, lambda x: x[0] ** 2)
    runs = aj.replicate(KEY, target, aj.Method(aj.Gaussian([0.0], 1.0)), [100_000], 40)
    assert_rate(~runs.reliable, 0.9)
    assert "of 40 runs" in warning_about(runs, "tail of the weighted integrand")


def test_an_integrand_that_is_never_met_is_not_zero_for_sure():
    target = aj.Target(integrand=lambda x: x[0] > 50)
    result = aj.importance_sample(KEY, target, aj.Gaussian([0.0], 1.0), 1000)
    assert result.estimate.stderr == np.inf
    assert not result.reliable


def test_a_mode_that_adaptation_loses_is_noticed():
    class Narrow(aj.Adaptation):
        def update(self, state, proposal, lesson):
            return state, proposal.replace(loc=jnp.array([8.0]), root=jnp.array(1.2))

    target = aj.Mixture([aj.Gaussian([-8.0], 1.0), aj.Gaussian([8.0], 1.0)]).log_prob
    result = aj.run(KEY, target, aj.wais(aj.Gaussian([0.0], 64.0), Narrow()), [2000] * 6)
    assert not result.reliable
    warning_about(result, "stage 1 found")


def test_a_bad_traced_proposal_is_reported():
    def fit_from(variance):
        return aj.importance_sample(KEY, lambda x: -x @ x, aj.Gaussian([0.0], variance), 100)

    result = jax.jit(fit_from)(-1.0)
    assert not result.reliable
    warning_about(result, "positive definite")


def test_a_collapsing_update_is_rejected_and_counted():
    method = aj.ais(aj.Gaussian([0.0, 0.0], np.eye(2)), aj.MomentMatching(guard=False))
    result = aj.run(KEY, lambda x: -1e6 * jnp.sum((x - 30) ** 2), method, [100] * 3)
    assert np.isfinite(result.proposal.cov).all()
    assert not result.reliable
    warning_about(result, "rejected")


def test_aiming_at_the_integrand_withholds_the_targets_error_bars():
    target = aj.Target(lambda x: -(x[0] ** 2) / 2, lambda x: jnp.exp(-2 * x[0] ** 2))
    method = aj.wais(aj.Gaussian([0.0], 1.0), aim="integrand")
    runs = aj.replicate(KEY, target, method, [2000] * 20, 40)
    assert_right(runs.estimate, np.sqrt(2 * np.pi / 5), useful=0.01)
    assert_rate(runs.log_z.stderr == np.inf, 0.8)


def test_many_small_stages_do_not_bias_wais():
    target = aj.Target(lambda x: x[0] - jnp.exp(x[0]), lambda x: x[0] ** 2)
    runs = aj.replicate(KEY, target, aj.wais(aj.StudentT([0.0], 1.0, 5)), [50] * 1000, 60)
    assert_rate(covers(runs.expect(), np.pi**2 / 6 + np.euler_gamma**2), 0.92)


def test_python_integers_keep_their_arithmetic():
    result = fit(lambda x, digits: -(x[0] ** 2) * 10**-digits, 1)
    assert_right(result.log_z, np.log(10 * np.pi) / 2, useful=0.01)
