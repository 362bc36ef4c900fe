"""Limits that are functions, reversed or equal. Most are in the plane, to share compiled code."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ais_jax as aj
from ais_jax._compiling import Jitted
from ais_jax.solvers.integral.limits import Limits
from ais_jax.solvers.integral.region import as_region
from tests.checks import assert_right, warning_about

KEY = jax.random.key(0)
TRIANGLE = [(0, 1), (0, lambda x: 1 - x[0])]


def wave(x):
    return jnp.cos(x[0] + 2 * x[1]) + 2


def on_plane(bounds, f=wave, **options):
    return aj.integrate(KEY, f, bounds, **options)


def by_scipy(start, stop, low, high):
    return integrate.dblquad(lambda y, x: math.cos(x + 2 * y) + 2, start, stop, low, high)[0]


@pytest.mark.parametrize(
    ("bounds", "truth"),
    [
        (TRIANGLE, by_scipy(0, 1, 0, lambda x: 1 - x)),
        ([(1, 0), (2, 0.5)], by_scipy(0, 1, 0.5, 2)),
        # These cross at 1, and the first pair is reversed.
        ([(2, 0), (lambda x: x[0] ** 2, lambda x: x[0])], by_scipy(2, 0, np.square, lambda x: x)),
    ],
)
def test_limits_count_as_in_nested_quadrature(bounds, truth):
    result = on_plane(bounds)
    assert_right(result.estimate, truth, 1e-3)
    assert result.reliable


@pytest.mark.slow
@pytest.mark.parametrize("end", [None, lambda x: np.inf, -np.inf])
def test_a_function_beside_an_infinite_end(end):
    result = on_plane([(np.inf, 0), (lambda x: x[0], end)], lambda x: jnp.exp(-x @ x))
    assert_right(result.estimate, 3 * np.pi / 8 if end == -np.inf else -np.pi / 8, 1e-3)
    assert result.reliable


def test_a_dictionary_goes_by_the_order_written():
    bounds = {"z": (0, 1), "a": (0, lambda x, top: top - x["z"])}
    result = on_plane(bounds, lambda x, top: x["z"], args=(2.0,))
    assert_right(result.estimate, 2 / 3, 1e-4)
    with pytest.raises(ValueError, match="upper limit of a reads z"):
        on_plane(dict(reversed(bounds.items())), args=(2.0,))


@pytest.mark.slow
def test_code_in_python_sees_only_points_of_the_region():
    def f(x):
        assert np.all((x > 0).all(axis=1) & (x.sum(axis=1) < 1))
        return np.cos(x[:, 0] + 2 * x[:, 1]) + 2

    bounds = [(0, 2), (0, lambda x: max(1 - x[0], 0))]
    result = on_plane(bounds, aj.BlackBox(f, vectorized=True))
    assert_right(result.estimate, by_scipy(0, 1, 0, lambda x: 1 - x), 1e-3)
    assert result.reliable


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (lambda x: 1 - x[1], r"upper limit of x\[1\] reads x\[1\]"),
        (lambda x: jnp.where(x[-1] > 1e9, 2, 1), "written before"),
        (lambda x: 1 - x.sum(), "written before"),
        (lambda x: 1 - math.sin(x[1]), "not earlier"),
        (lambda x: min(1, 2 * x[1]), "not earlier"),
        (lambda x: 1 - x, "returns 2 numbers"),
        (lambda x, y: 1 - x - y, "takes the whole point"),
        (lambda x: x[2], "out of bounds"),
    ],
)
def test_a_bad_limit_is_named(limit, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        on_plane([(0, 1), (0, limit)])


def test_earlier_coordinates_may_be_read_in_any_way():
    def unpacking(point):
        x, y, _ = point
        return x * y

    for limit in (
        unpacking,
        lambda x: jnp.linalg.norm(x[:2]),
        lambda x: x[np.array([1, 0])].prod(),
        lambda x: (x**2)[-2],
    ):
        assert [*Limits.of([(0, 1), None, (0, limit)], ()).functions] == [2]


@pytest.mark.slow
def test_a_gradient_that_would_miss_a_moving_step_in_a_limit_is_refused():
    def area(t):
        limits = Limits.of([(0, 1), (0, lambda x, t: jnp.where(x[0] < t, 1.0, 2.0))], (t,))
        return as_region(limits)[1].place(np.tile(np.linspace(0.1, 0.9, 64), (2, 1))).slopes.sum()

    with pytest.raises(Exception, match=r"refused: the upper limit of x\[1\] jumps"):
        jax.grad(area)(0.5).block_until_ready()


def test_a_limit_that_is_nan_is_reported():
    bounds = [(0, 2), (0, lambda x: jnp.sqrt(1 - x[0] ** 2))]
    assert not (result := on_plane(bounds, lambda x: 1.0)).reliable
    assert "nan]" in warning_about(result, "was NaN")


@pytest.mark.parametrize("pair", [(2, 2), (np.inf, np.inf), (lambda x: x[0], lambda x: x[0])])
def test_equal_limits_give_zero_without_an_evaluation(pair, tmp_path):
    aj.save(tmp_path / "zero.npz", on_plane([(0, 1), pair], lambda x: x * 1j))
    result = aj.load(tmp_path / "zero.npz")
    np.testing.assert_array_equal([result.estimate.value, result.estimate.stderr], np.zeros((2, 2)))
    assert (result.reliable, result.warnings, result.num_evaluations) == (True, [], 0)
    assert "reliable" in repr(result)
    assert on_plane([(0, 1), pair], aj.BlackBox(lambda _: 1 / 0)).estimate.interval() == (0, 0)


def test_a_checkpoint_knows_the_limits(tmp_path):
    def run(limit, first=(0, 1)):
        return on_plane([first, (0, limit)], checkpoint=tmp_path / "run")

    result = run(lambda x: 1 - x[0])
    assert result.proposal is None
    assert run(lambda x: 1 - x[0]).estimate.value == result.estimate.value
    for changed in (lambda x: 2 - x[0],), (lambda x: 1 - x[0], (1, 0)), (1,):
        with pytest.raises(ValueError, match="different bounds"):
            run(*changed)


@pytest.mark.slow
def test_peaks_are_given_in_the_users_coordinates():
    def needle(x):
        return 1 + jnp.exp(-jnp.sum((x - jnp.array([0.5, 0.4])) ** 2) / 2e-12) / (2e-12 * np.pi)

    assert_right(on_plane(TRIANGLE, needle, peaks=[[0.5, 0.4]]).estimate, 1.5, 0.01)
    with pytest.raises(ValueError, match="peaks must lie within"):
        on_plane(TRIANGLE, needle, peaks=[[0.5, 0.6]])


@pytest.mark.slow
def test_traced_limits_and_their_gradients():
    def value(t, slope):
        bounds = [(0, t), (0, lambda x, slope: 1 + slope * x[0])]
        result = on_plane(bounds, lambda x, _: x[1], args=(slope,), budget=10_007)
        return result.estimate.value, (result.estimate, result.reliable)

    t, a = np.array([-0.5, 0.0, 1.0]), np.ones(3)
    run = Jitted(jax.vmap(jax.grad(value, (0, 1), has_aux=True)), once=True)
    slopes, (estimate, reliable) = run(t, a)
    assert reliable.all()
    assert estimate.value[1] == estimate.stderr[1] == 0
    assert_right(estimate, ((1 + t) ** 3 - 1) / 6, 1e-3)
    np.testing.assert_allclose(slopes, [(1 + t) ** 2 / 2, t**2 / 2 + t**3 / 3], rtol=3e-3)
