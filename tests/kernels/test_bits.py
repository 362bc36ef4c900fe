import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from ais_jax.kernels.noise import fold_in, random_halves, random_words, splitmix, threefry

pytestmark = pytest.mark.core


def reference(state, count):
    """SplitMix64 in Python's integers."""
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


def assert_fair_bits(words):
    ones = np.unpackbits(words.reshape(-1, 1).view(np.uint8), axis=1).sum(axis=0, dtype=int)
    statistic = ((2 * ones - words.size) ** 2 / words.size).sum()
    assert stats.chi2.sf(statistic, len(ones)) > 1e-6


def test_splitmix_gives_the_reference_outputs():
    generate = jax.jit(lambda seed: splitmix(seed, (4, 5)))
    assert next(reference(0, 1)) == 0xE220A8397B1DCDAF
    for seed in (0, 1234567, 2**63, 2**64 - 1):
        assert np.ravel(generate(np.uint64(seed))).tolist() == list(reference(seed, 20))


def test_threefry_is_that_of_jax():
    seeds, high, low = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    expected = threefry_2x32(seeds, np.concatenate([high, low]))
    np.testing.assert_array_equal(np.concatenate(jax.jit(threefry)(seeds, high, low)), expected)


def test_halves_share_nothing_with_the_keys_that_jax_derives(float32):
    key = jax.random.key(0)
    halves = np.array(random_halves(key, (1000,)))
    children = jax.random.key_data(jax.random.split(key, 1000))
    assert not np.intersect1d(halves, children).size
    assert_fair_bits(halves[0] ^ halves[1])


def test_neighbouring_keys_and_their_folds_are_independent():
    @jax.jit
    @jax.vmap
    def family(seed):
        key = jax.random.key(seed)
        folded = jax.vmap(fold_in, (None, 0))(key, np.arange(3))
        keys = key, *folded, fold_in(folded[0], 1), fold_in(folded[1], 0)
        return jax.numpy.stack([random_words(key, (16,)) for key in keys])

    words = np.asarray(family(np.arange(1000)))
    assert np.unique(words).size == words.size
    assert_fair_bits(words)
    assert_fair_bits(words[1:] ^ words[:-1])
    assert_fair_bits(words[..., 1:] ^ words[..., :-1])
    for first, second in zip(*np.triu_indices(6, 1), strict=True):
        assert_fair_bits(words[:, first] ^ words[:, second])


def test_both_words_of_the_key_matter():
    generate = jax.jit(jax.vmap(lambda data: random_words(jax.random.wrap_key_data(data), (4,))))
    words = generate(np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.uint32))
    assert np.unique(words).size == 16


def test_without_64_bit_integers_keys_fold_as_in_jax(float32):
    key = jax.random.key(3)
    assert fold_in(key, 7) == jax.random.fold_in(key, 7)
