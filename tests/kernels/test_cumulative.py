import jax
import numpy as np
import pytest

from ais_jax.kernels.cumulative import Positions, cumulative, locate, locate_sorted

LENGTH = 50


@pytest.mark.parametrize("search", [locate, locate_sorted])
def test_searches_agree_with_numpy_also_on_ties(search):
    rng = np.random.default_rng(0)
    ends = np.append([0, 0], np.sort(rng.integers(1, 4 * LENGTH, 300)) / 4)
    ends = np.append(ends, [LENGTH] * 3)
    points = np.sort(rng.integers(0, 8 * LENGTH + 1, 2500)) / 8

    def as_positions(x):
        cell = np.ceil(x).astype(np.int32) - 1
        return Positions(cell, x - cell)

    found = jax.jit(search, static_argnums=1)(as_positions(ends), LENGTH, as_positions(points))
    np.testing.assert_array_equal(found, np.searchsorted(ends, np.maximum(points, 1e-9)))


def test_float32_keeps_weights_that_a_running_sum_would_drop(float32):
    weights = np.tile(np.array([1, 0, 1e-4], np.float32), 100_000)
    cell, offset = map(np.asarray, jax.jit(cumulative, static_argnums=1)(weights, 100_010))
    widths = np.diff(cell + offset.astype(float), prepend=0)
    np.testing.assert_allclose(widths, weights, atol=1e-6, rtol=1e-6)
    assert not widths[1::3].any()
    assert (cell[-1], offset[-1]) == (100_009, 1)
