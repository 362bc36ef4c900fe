"""Which functions get a target's ``args``, and what ``args`` may hold."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.functions.target import args_for
from ais_jax.runtime.devices import at_home

KEY, NORMAL = jax.random.key(0), aj.Gaussian([0.0], 1.0)


def scaled(x, a=1.0):
    return a * x[0]


@pytest.mark.parametrize(
    "f",
    [lambda x, a: x, lambda x, a, b=1: x, jax.jit(lambda *all: 0), jnp.dot, aj.BlackBox(np.isin)],
)
def test_a_function_that_asks_for_args_gets_them(f):
    assert args_for(f, (5.0,), "f") == (5.0,)


@pytest.mark.parametrize(
    "f",
    [
        *(lambda x: x, lambda x, *, a=1: x, functools.partial(scaled, a=2), max),
        *(jnp.sum, functools.partial(jnp.linalg.norm), special.expit, stats.norm.pdf),
    ],
)
def test_any_other_gets_none(f):
    assert args_for(f, (5.0,), "f") == ()


def test_a_default_is_never_guessed_at():
    assert args_for(scaled, (), "f") == ()
    target = aj.Target(lambda x, a: -a * x[0] ** 2, args=(5.0,))
    with pytest.raises(TypeError, match="score has a default for 'a'"):
        aj.run(KEY, target, aj.cross_entropy(NORMAL, scaled, 3.0), [100])


def test_a_lambda_is_held_to_the_same_rule():
    target = aj.Target(lambda x, c=0.0: -((x[0] - c) ** 2), args=(2.0,))
    result = aj.run(KEY, target, aj.Method(NORMAL), [50])
    with pytest.raises(TypeError, match="f has a default for 'c'"):
        result.expect(lambda x, c=0.0: x[0] - c)


def test_finish_takes_args_and_raises_for_nan():
    @jax.jit(static_argnums=0)
    def told(on_nan):
        state = aj.engine.init(KEY, aj.Method(NORMAL), [50], on_nan=on_nan)
        question = aj.engine.ask(state)
        return aj.engine.tell(state, question, jnp.where(question.draws[:, 0] > 0, np.nan, 0))

    result = jax.jit(lambda state: aj.engine.finish(state, args=(5.0,)))(told("zero"))
    np.testing.assert_allclose(result.expect(lambda x, a: a * x).value, 5 * result.mean.value)
    with pytest.raises(TypeError, match="f has a default for 'a'"):
        result.expect(scaled)
    with pytest.raises(ValueError, match="was NaN at"):
        aj.engine.finish(told("raise"))


def test_advance_does_not_adapt_to_a_missing_density():
    state = aj.engine.init(KEY, aj.ais(NORMAL), [200] * 2, integrand_shape=())
    with pytest.raises(ValueError, match='aim="integrand"'):
        aj.engine.advance(state, aj.Target(integrand=jnp.sum))


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(aj.BlackBox, marks=pytest.mark.slow)])
def test_replicates_keep_a_key_in_args(wrap):
    target = aj.Target(wrap(lambda x, key: -(x[0] ** 2)), args=(jax.random.key(7),))
    runs = aj.replicate(KEY, target, aj.Method(NORMAL), [50], 2, keep_draws=True)
    found = runs.expect(lambda x, key: jax.random.uniform(key)).value
    np.testing.assert_allclose(found, [jax.random.uniform(jax.random.key(7))] * 2)


def test_a_key_comes_home_from_a_sharded_run():
    assert at_home({"key": KEY})["key"] == KEY
