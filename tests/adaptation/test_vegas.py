import jax
import numpy as np
import pytest
from scipy import integrate

import ais_jax as aj
from ais_jax.kernels.sobol import sobol, sobol_block
from ais_jax.proposals import VegasMap
from benchmarks import integrands
from tests.checks import assert_right

KEY = jax.random.key(0)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_map_has_the_density_of_its_draws(smooth):
    grid = VegasMap([(1, 3)], bins=4, smooth=smooth)
    grid = grid.replace(edges=np.array([[1, 1.1, 1.5, 2.7, 3]]))
    unit = (np.arange(20_000)[None] + 0.5) / 20_000
    points, log_density = jax.jit(VegasMap.forward)(grid, unit)
    np.testing.assert_allclose(grid.log_prob(points.T), log_density, atol=1e-6)
    mass = integrate.cumulative_trapezoid(np.exp(log_density), points[0])
    np.testing.assert_allclose(mass, unit[0, 1:] - unit[0, 0], atol=1e-3)


@pytest.mark.usefixtures("float32")
def test_narrow_bins_leave_no_gaps_in_float32():
    inner = 0.7 + 1e-6 * np.cumsum(np.linspace(1, 2, 15))
    grid = VegasMap([(0, 1)], bins=16, smooth=True)
    grid = grid.replace(edges=np.r_[0, inner, 1][None].astype(np.float32))
    # The pieces join in the middles of the bins, and along each the slope is linear.
    unit = np.arange(5, 28, dtype=np.float32)[None] / 32
    points, log_density = map(np.asarray, jax.jit(VegasMap.forward)(grid, unit))
    lengths = np.exp(-log_density[1::2]) / 16
    np.testing.assert_allclose(np.diff(points[0, ::2]), lengths, rtol=1e-4)


@pytest.mark.slow
def test_vegas_beats_plain_monte_carlo():
    problem = integrands.diagonal_peaks(2, 2)
    target, method = aj.Target(integrand=problem.integrand), aj.vegas(problem.bounds, strata=4)
    result = aj.run(KEY, target, method, [2000] * 16)
    # Plain Monte Carlo has an error of 0.015 from as many draws.
    assert_right(result.estimate, problem.exact, 0.011)


def test_a_block_continues_its_sobol_sequence():
    whole = jax.jit(lambda: sobol(KEY, 3, 8192))()
    block = jax.jit(lambda: sobol_block(KEY, 3, 1024, np.int32(7)))()
    np.testing.assert_array_equal(block, whole[:, -1024:])
