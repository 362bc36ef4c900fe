import jax
import numpy as np
import pytest
from scipy import special, stats

from ais_jax.kernels import resampling
from ais_jax.kernels.resampling import (
    multinomial,
    residual,
    stratified,
    systematic,
    uniform_indices,
)
from tests.checks import assert_mean

CHANCES = np.array([0, 0.02, 0.31, 0, 0, 0.004, 0.47, 0.196, 0])
LOG_WEIGHTS = np.log(CHANCES, where=CHANCES > 0, out=np.full(9, -np.inf)) + 1e4
DRAWS, REPLICATES = 12, 20_000


def alias(key, log_weights, n):
    return resampling.sample_alias(key, *resampling.build_alias(log_weights), n)


def tree(key, log_weights, n):
    return resampling.sample_tree(key, resampling.build_tree(log_weights), len(log_weights), n)


def exact_variance(scheme):
    """The variance of the number of copies of each index."""
    expected = DRAWS * CHANCES
    rest = expected % 1
    if scheme is systematic:
        return rest * (1 - rest)
    if scheme is residual:
        return rest * (1 - rest / rest.sum())
    if scheme is stratified:
        below = np.clip(np.append(0, expected.cumsum())[:, None] - np.arange(DRAWS), 0, 1)
        overlap = np.diff(below, axis=0)
        return (overlap * (1 - overlap)).sum(axis=1)
    return expected * (1 - CHANCES)


INDEPENDENT = [multinomial, alias, tree]
SORTED = [systematic, stratified, resampling.sorted_multinomial]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [*INDEPENDENT, *SORTED, residual])
def test_counts_have_the_mean_and_variance_of_the_scheme(scheme):
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    draw = jax.jit(jax.vmap(lambda key, x: scheme(key, x, DRAWS), (0, None)))
    indices = np.asarray(draw(keys, LOG_WEIGHTS))
    assert indices.dtype == np.int32
    counts = (indices[..., None] == np.arange(9)).sum(axis=1)
    assert (counts.sum(axis=1) == DRAWS).all()
    assert_mean(counts, DRAWS * CHANCES)
    varies = exact_variance(scheme) > 1e-9
    assert_mean((counts - DRAWS * CHANCES)[:, varies] ** 2, exact_variance(scheme)[varies])
    if scheme in SORTED:
        assert (np.diff(indices) >= 0).all()
    if scheme in INDEPENDENT:
        assert_mean(indices[:, :1] == np.arange(9), CHANCES)

    only_last = np.append(np.full(8, -np.inf), 0)
    assert (np.asarray(draw(keys, only_last)) == 8).all()
    for bad in (np.nan, np.inf, -np.inf):
        assert (np.asarray(draw(keys, np.where(only_last == 0, bad, only_last))) == 9).all()
    if scheme in (systematic, stratified, residual):
        twelfths = np.asarray(draw(keys, np.log([1.0, 1, 3, 1, 1, 2, 1, 1, 1])))
        assert (twelfths == [0, 1, 2, 2, 2, 3, 4, 5, 5, 6, 7, 8]).all()


def assert_frequencies(counts, chances):
    expected = counts.sum() * chances / chances.sum()
    assert stats.chisquare(counts, expected).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [
        systematic,
        multinomial,
        *(s for s in (*SORTED[1:], residual, alias, tree)),
    ],
)
def test_ten_million_weights_in_float32(scheme, float32):
    size, positive, n = 10**7, 9 * 10**6, 10**6 if scheme is multinomial else 10**7
    # Neighbours differ, so that a rounded running sum or a coarse uniform shows in the pattern.
    pattern = np.array([1, 0, 3, 0.1, 0.02, 7, 0, 0.5, 1, 2])
    trend = np.linspace(2, 1, 100)
    logs = [np.log(x, where=x > 0, out=np.full(len(x), -np.inf)) for x in (pattern, trend)]
    log_weights = np.full(size, -np.inf, np.float32)
    log_weights[:positive].reshape(100, -1, 10)[:] = logs[1][:, None, None] + logs[0]
    indices = np.asarray(jax.jit(scheme, static_argnums=2)(jax.random.key(1), log_weights, n))
    assert indices.min() >= 0
    assert indices.max() < positive
    counts = np.bincount(indices // (positive // 100) * 10 + indices % 10, minlength=1000)
    chances = np.outer(trend, pattern).ravel()
    assert not counts[chances == 0].any()
    assert_frequencies(counts[chances > 0], chances[chances > 0])
    if scheme is systematic:
        expected = n * special.softmax(log_weights.astype(float))
        assert np.abs(np.bincount(indices, minlength=size) - expected).max() < 1 + 1e-5


def test_uniform_indices_have_no_modulo_bias_in_float32(float32):
    # One word modulo this count would put 3/4 of the draws in the lower two thirds.
    count = 3 << 29
    indices = jax.jit(uniform_indices, static_argnums=(1, 2))(jax.random.key(2), count, 30_000)
    assert_frequencies(np.bincount(np.asarray(indices) >> 29), np.ones(3))
    assert_frequencies(np.bincount(np.asarray(indices) % 8), np.ones(8))
