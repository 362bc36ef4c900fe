"""An angle beside a second coordinate. The cases share their compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from tests.checks import assert_right

pytestmark = pytest.mark.slow

KEY, TURN = jax.random.key(0), 2 * np.pi


def log_density(x, angles, heights, log_scales, concentration, radian):
    bumps = concentration * (jnp.cos(x[0] / radian - angles) - 1) - (x[1] - heights) ** 2 / 2
    return jax.nn.logsumexp(bumps + log_scales)


def fit(angles, heights, shares, concentration, period=(0, TURN)):
    """A normalised mixture of two von Mises laws, each times a normal."""
    radian = (period[1] - period[0]) / TURN
    log_scales = np.log(np.array(shares) / (TURN**1.5 * special.i0e(concentration) * radian))
    args = np.array(angles), np.array(heights), log_scales, concentration, radian
    first, second = np.column_stack([radian * args[0], heights])
    periodic = [period, (None, None)]
    return aj.sample(KEY, log_density, first, args=args, periodic=periodic, starts=[second])


@pytest.mark.parametrize(
    ("gap", "distance", "share"), [(np.pi, 1000.0, 0.5), (2.8, 1000.0, 0.3), (-3.0, 40.0, 0.1)]
)
def test_no_mode_is_cut_by_the_window(gap, distance, share):
    result = fit([1, 1 + gap], [0, distance], [1 - share, share], 100.0)
    assert_right(result.log_z, 0, useful=0.002)
    assert_right(result.expect(lambda x: x[1] > distance / 2), share, useful=0.002)
    assert result.reliable


@pytest.mark.parametrize(("angle", "period"), [(0.05, (0, TURN)), (3.1, (-180, 180))])
def test_summaries_are_circular(angle, period, tmp_path):
    result = fit([angle, angle], [2.0, 2.0], [0.5, 0.5], 50.0, period)
    radian, law = (period[1] - period[0]) / TURN, stats.vonmises(50, angle)
    mean = np.array([radian * angle, 2])
    std = np.array([radian * law.expect(lambda x: (x - angle) ** 2) ** 0.5, 1])
    assert_right(result.mean, mean, useful=0.003 * std)
    assert_right(result.std, std, useful=0.003 * std)
    np.testing.assert_allclose(result.cov.diagonal(), result.std.value**2)
    quantiles = result.quantile([0.05, 0.95])[:, 0] / radian
    np.testing.assert_allclose(quantiles, law.ppf([0.05, 0.95]), atol=0.005)
    assert np.all(np.abs(result.history.mean.value - mean) < 0.1 * std)
    assert period[0] <= result.draws[:, 0].min() < result.draws[:, 0].max() <= period[1]
    assert result.reliable

    aj.save(tmp_path / "angle", result)
    assert_right(aj.load(tmp_path / "angle").std, std, useful=0.003 * std)
    assert_right(result.reweight(lambda x: x[1]).mean, mean + np.array([0, 1]), useful=0.03 * std)
    assert_right(result.transform(lambda x: 10 * x[1]).mean, 20, useful=0.03)


def test_the_mean_is_the_direction_of_the_resultant():
    result = fit([0.5, -1.5], [0.0, 0.0], [0.7, 0.3], 4.0)
    direction = np.angle(0.7 * np.exp(0.5j) + 0.3 * np.exp(-1.5j)) % TURN
    assert_right(result.mean, np.array([direction, 0]), useful=0.005)


@pytest.mark.parametrize("concentration", [0.0, 100.0])
def test_a_balanced_angle_has_no_mean(concentration):
    result = fit([1, 1 + np.pi], [0.0, 0.0], [0.5, 0.5], concentration)
    assert result.mean.stderr[0] == result.std.stderr[0] == np.inf
    assert result.mean.stderr[1] < 0.005
    assert_right(result.log_z, 0, useful=0.002)
    assert result.reliable
