import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from ais_jax import resampling
from ais_jax.resampling import AliasTable, SumTree
from tests.checks import assert_mean, count_compilations

KEY = jax.random.key(0)
LOG_WEIGHTS = np.array([0.3, -np.inf, 2.0, -1.0, -np.inf])
N = 5000


def alias(key, log_weights, n):
    return AliasTable(log_weights).sample(key, n)


def tree(key, log_weights, n):
    return SumTree(log_weights).sample(key, n)


SAMPLERS = [getattr(resampling, name) for name in resampling.__all__ if name.islower()]
SAMPLERS += [alias, tree]


def assert_drawn_from(indices, log_weights):
    assert_mean(np.asarray(indices)[:, None] == np.arange(5), special.softmax(log_weights))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_frequencies_without_recompiling(sampler):
    indices = sampler(KEY, LOG_WEIGHTS, N)
    assert indices.shape == (N,)
    assert_drawn_from(indices, LOG_WEIGHTS)
    with count_compilations() as compiled:
        again = sampler(KEY, list(LOG_WEIGHTS), float(N))
    assert not compiled
    np.testing.assert_array_equal(again, indices)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_bad_input_is_named(sampler):
    with pytest.raises(ValueError, match="log_weights must not be NaN"):
        sampler(KEY, [0, 0, 0, 0, np.nan], 3)
    with pytest.raises(ValueError, match="every weight is zero"):
        sampler(KEY, [-np.inf] * 5, 3)
    with pytest.raises(ValueError, match="log_weights must have shape"):
        sampler(KEY, np.zeros((2, 2)), 3)
    with pytest.raises(ValueError, match="n must be at least 1"):
        sampler(KEY, LOG_WEIGHTS, 0)
    with pytest.raises(TypeError, match="key must be a JAX random key"):
        sampler(0, LOG_WEIGHTS, 3)


def test_one_traced_nan_among_many_weights_gives_nan_draws():
    @jax.jit
    def resample(log_weights):
        return jnp.take(jnp.ones(N), resampling.systematic(KEY, log_weights, 3))

    assert np.isnan(resample(np.where(np.arange(N) == 1234, np.nan, 0))).all()


def test_a_tree_follows_its_updates_and_leaves_the_old_one():
    before = SumTree(LOG_WEIGHTS + 1e6)
    after = before.update([1, 2], [1e6 + 1, -np.inf]).update(0, 1e6)
    changed = np.array([0, 1, -np.inf, -1, -np.inf])
    for version, log_weights in ((before, LOG_WEIGHTS), (after, changed)):
        assert_drawn_from(version.sample(KEY, N), log_weights)
        np.testing.assert_allclose(version.log_total - 1e6, special.logsumexp(log_weights))


def draw_and_remove(tree, key):
    index = tree.sample(key, 1)[0]
    return tree.update(index, -np.inf), index


def test_a_compiled_loop_does_not_copy_the_tree_at_each_step():
    large = jax.eval_shape(SumTree, jax.ShapeDtypeStruct((2048,), float))
    loop = jax.jit(lambda tree: jax.lax.scan(draw_and_remove, tree, jax.random.split(KEY, 9)))
    program = loop.lower(large).compile().as_text()
    # The one copy keeps the caller's tree unchanged.
    assert len(re.findall(r"f64\[4096\]\S* copy\(", program)) == 1


def test_a_tree_draws_without_replacement_in_a_compiled_loop():
    @jax.jit
    @jax.vmap
    def order(key):
        return jax.lax.scan(draw_and_remove, SumTree(LOG_WEIGHTS), jax.random.split(key, 4))[1]

    orders = np.asarray(order(jax.random.split(KEY, N)))
    assert (np.sort(orders) == [0, 2, 3, 5]).all()
    chances = special.softmax(LOG_WEIGHTS)
    odds = chances / (1 - chances)
    assert_mean(orders[:, 1:2] == np.arange(5), chances * (odds.sum() - odds))


def test_bad_updates_are_named_or_give_nan():
    tree = SumTree(LOG_WEIGHTS)
    for indices, log_weights, words in (
        (5, 0.0, "indices must lie from 0 to 4"),
        (-1, 0.0, "indices must lie from 0 to 4"),
        ([1, 1], 0.0, "indices must be distinct"),
        ([1, 2], [0.0] * 3, "have the shape of indices"),
        (1, np.nan, "log_weights must not be NaN"),
    ):
        with pytest.raises(ValueError, match=words):
            tree.update(indices, log_weights)
    with pytest.raises(TypeError, match="indices must be whole numbers"):
        tree.update(1.5, 0.0)
    assert np.isnan(jax.jit(lambda index: tree.update(index, 0.0).log_total)(5))
