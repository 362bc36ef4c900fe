import jax
import numpy as np
import pytest
from scipy import stats

from ais_jax.kernels.sobol import sobol
from tests.checks import assert_mean


def scramblings(count, rows, size, **options):
    def make():
        keys = jax.random.split(jax.random.key(0), count)
        return jax.vmap(lambda key: sobol(key, rows, size, **options))(keys)

    return np.asarray(jax.jit(make)())


@pytest.mark.parametrize("x64", [True, False])
def test_scrambling_keeps_one_point_in_every_elementary_box(x64):
    with jax.enable_x64(x64):
        sets = scramblings(3, 2, 1024)
    assert sets.dtype == (np.float64 if x64 else np.float32)
    assert np.all((sets > 0) & (sets < 1))
    for x, y in sets:
        for k in range(11):
            boxes = np.floor(x * 2**k) * 2 ** (10 - k) + np.floor(y * 2 ** (10 - k))
            assert len(set(boxes)) == 1024


def test_each_point_is_uniform_down_to_its_last_digits():
    sets = scramblings(20_000, 2, 3)
    for u in (sets[:, 0, 0], sets[:, 1, 2], sets[:, 0, 1] * 2**32 % 1):
        assert stats.kstest(u, "uniform").pvalue > 1e-6
    assert_mean(sets[:, 0] * sets[:, 1], 0.25)


def test_a_shorter_set_is_a_prefix():
    assert np.array_equal(scramblings(1, 3, 37, first=2), scramblings(1, 3, 64, first=2)[..., :37])


def test_the_variance_is_that_of_nested_scrambling():
    # Nested scrambling in one dimension is stratified sampling, with variance 1 / (12 n³) for
    # the mean. A random shift has n times as much.
    errors = scramblings(4000, 1, 256)[:, 0].mean(axis=1) - 0.5
    assert_mean(errors**2, 1 / (12 * 256**3))


def test_a_smooth_integral_in_four_dimensions_gains_a_hundredfold():
    values = np.exp(scramblings(16, 4, 65_536).sum(axis=1))
    assert_mean(values.mean(axis=1), (np.e - 1) ** 4)
    assert values.mean(axis=1).std() < values.std() / np.sqrt(65_536) / 100


def test_too_many_dimensions():
    with pytest.raises(ValueError, match="at most 21201 dimensions"):
        sobol(jax.random.key(0), 2, 4, first=21_200)
