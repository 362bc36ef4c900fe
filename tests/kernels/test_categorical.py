import jax
import numpy as np
import pytest
from scipy import special

from ais_jax.kernels import resampling

N = 1500


def awkward_log_weights():
    rng = np.random.default_rng(0)
    yield from (np.zeros(N), np.where(np.arange(N) == 7, 0, -np.inf))
    for spread in (1e-15, 1e-6, 0.1, 1, 5, 100):
        normal = spread * rng.normal(size=N)
        yield from (normal, np.sort(normal), -np.sort(normal))
        yield np.where(rng.random(N) < 0.6, -np.inf, normal)
    # Whole heights, whose deficits and surpluses end at the same points.
    for heights in ([0, 1, 2], [2, 1, 0], [1, 3, 0, 0, 1], [1, 3]):
        ordered = np.tile(heights, N // len(heights))
        with np.errstate(divide="ignore"):
            yield from (np.log(ordered), np.log(rng.permutation(ordered)))


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-10), (False, 2e-5)])
def test_the_alias_table_holds_exactly_the_weights(double, tolerance):
    build = jax.jit(resampling.build_alias)
    for log_weights in awkward_log_weights():
        log_weights = log_weights.astype(float if double else np.float32)
        with jax.enable_x64(double):
            keep, alias = map(np.asarray, build(log_weights))
        assert ((keep >= 0) & (keep <= 1)).all()
        heights = keep + np.bincount(alias, 1 - keep.astype(float), N)
        expected = N * special.softmax(log_weights.astype(float))
        np.testing.assert_allclose(heights, expected, atol=tolerance, rtol=tolerance)
        assert not heights[log_weights == -np.inf].any()


@pytest.mark.parametrize("count", [1, 8, 11])
def test_every_node_is_the_sum_of_its_children_after_updates(count):
    rng = np.random.default_rng(1)
    log_weights = rng.normal(size=count)
    nodes = jax.jit(resampling.build_tree)(log_weights)
    update = jax.jit(resampling.update_tree)
    for value in (1e4, -np.inf, 0.3, -1e4, 2.0):
        sums = np.asarray(nodes)
        half = len(sums) // 2
        np.testing.assert_array_equal(sums[half : half + count], log_weights)
        np.testing.assert_allclose(sums[1:half], np.logaddexp(sums[2::2], sums[3::2]), atol=1e-14)
        np.testing.assert_allclose(sums[1], special.logsumexp(log_weights), atol=1e-14)
        indices = rng.permutation(count)[:3]
        log_weights[indices] = value
        nodes = update(nodes, indices, log_weights[indices])
