import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj

KEY = jax.random.key(0)
METHOD = aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))
SCHEDULE = [150, 97, 200, 131]


def test_a_black_box_gives_the_traced_answer_and_sees_each_draw_once():
    seen = []

    def log_density(x, shift):
        seen.append(x.copy())
        return -np.sum((x - shift) ** 2)

    boxes = aj.BlackBox(log_density), aj.BlackBox(lambda x, shift: x**2, vectorized=True)
    result = aj.run(KEY, aj.Target(*boxes, args=(1.0,)), METHOD, SCHEDULE)
    np.testing.assert_array_equal(seen, result.draws)
    target = aj.Target(lambda x: -jnp.sum((x - 1) ** 2), lambda x: x**2)
    traced = aj.run(KEY, target, METHOD, SCHEDULE)
    np.testing.assert_allclose(result.integral().value, traced.integral().value)
    np.testing.assert_allclose(result.expect(aj.BlackBox(np.square)).value, traced.expect().value)


def test_an_exception_shows_the_point_and_keeps_the_work():
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 460:
            raise ZeroDivisionError
        return -x @ x

    with pytest.raises(aj.BlackBoxError, match="ZeroDivisionError") as caught:
        aj.run(KEY, aj.BlackBox(fragile), METHOD, SCHEDULE)
    np.testing.assert_array_equal(caught.value.point, calls[-1])
    np.testing.assert_array_equal(caught.value.result.draws, calls[:447])


def test_a_black_box_is_refused_while_tracing():
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda: aj.run(KEY, aj.BlackBox(np.sum), METHOD, SCHEDULE))()
