"""A user's data and code reach JAX as they were meant, or are refused."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax._device import Device, assume
from ais_jax._layout import Layout
from ais_jax.functions.program import Program, at_columns
from ais_jax.proposals import SplitT, laplace
from tests.checks import assert_right, count_compilations

KEY, NORMAL = jax.random.key(0), aj.Gaussian([0.0], 1.0)
MASKED = np.ma.masked_values([1.2, 0.4, -999, 1.9, 0.8, -999, 1.4], -999)
LARGE = np.array([3_000_000_000, 3_100_000_000])
Y = np.array([1.0, -4.0, 2.0])


def method():
    return aj.Method(aj.Gaussian([2.0], 9.0))


ENTRY_POINTS = {
    "run": lambda f, args: aj.run(KEY, aj.Target(f, args=args), method(), [2000]),
    "replicate": lambda f, args: aj.replicate(KEY, aj.Target(f, args=args), method(), [2000], 2),
    "sample": lambda f, args: aj.sample(KEY, f, np.zeros(1), 2500, args=args),
    "probability": lambda f, args: aj.probability(KEY, f, NORMAL, 4, 2000, args=args),
    "integrate": lambda f, args: aj.integrate(KEY, f, [(0, 1)], 2000, args=args),
    "laplace": lambda f, args: laplace(f, np.zeros(1), args=args),
}
run = ENTRY_POINTS["run"]


def traced(function, *args):
    return Program(function, args, Layout.vector(1), jax.dtypes.canonicalize_dtype(float), "f")


def value_at_one(function, *args):
    return float(traced(function, *args)(jnp.ones(1))[0])


def normal_errors(x, y):
    return -0.5 * ((y - x[0]) ** 2).sum()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_mask_is_never_dropped(name):
    with pytest.raises(ValueError, match=r"masked array.*compressed"):
        ENTRY_POINTS[name](lambda x, data: normal_errors(x, data["y"]), ({"y": MASKED},))


@pytest.mark.core
def test_pythons_booleans_and_integers_reach_the_function_as_themselves():
    assert value_at_one(lambda x, flag: x * (2 if flag is True else 0), True) == 2
    assert value_at_one(lambda x, flag: x * (2 if flag["on"] is False else 0), {"on": False}) == 2
    assert value_at_one(lambda x, n: x * (n if isinstance(n, int) else 0), 3) == 3


def test_a_mask_is_refused_in_a_parameter_unless_it_hides_nothing():
    with pytest.raises(ValueError, match="mean holds a masked array"):
        aj.Gaussian(MASKED, 1.0)
    assert value_at_one(normal_errors, np.ma.masked_values(Y, -999)) == -13


@pytest.mark.slow
def test_a_black_box_keeps_its_mask_in_the_result():
    result = run(aj.BlackBox(normal_errors), (MASKED,))
    assert_right(result.mean, MASKED.mean(), 0.05)
    assert_right(result.expect(aj.BlackBox(lambda x, y: x[0] - y.mean())), 0, 0.05)
    with pytest.raises(ValueError, match="masked array"):
        result.expect(normal_errors)


@pytest.mark.core
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("function", "data", "expected"),
    [
        (lambda x, y: jnp.mean(y / 1e9), LARGE, 3.05),
        (lambda x, y: jnp.mean(y - x), LARGE, 3.05e9),
        (lambda x, y: jnp.log(y + 1).sum(), LARGE.astype(np.uint64) * 2, np.log(6e9 * 6.2e9)),
        (lambda x, y: x[0] * ((y + 1) % 7).sum(), LARGE, ((LARGE + 1) % 7).sum()),
        (lambda x, n: x[0] * n, np.int64(3e9), 3e9),
        (lambda x, n: x[0] * (n / 1e9), 3_000_000_000, 3),
    ],
)
def test_integers_beyond_int32_keep_their_values(function, data, expected):
    assert value_at_one(function, data) == pytest.approx(expected, rel=1e-6)


@pytest.mark.usefixtures("float32")
def test_a_result_keeps_integers_beyond_int32(tmp_path):
    result = run(lambda x, y: normal_errors(x, y / 1e9), (LARGE,))
    assert_right(result.mean, 3.05, 0.05)
    aj.save(tmp_path / "result", result)
    for it in (result, aj.load(tmp_path / "result")):
        assert_right(it.expect(lambda x, y: x[0] - y[0] / 1e9), 0.05, 0.05)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("data", [1e40, 1e-50, np.array([1, -1e40]), np.array([0, 1e-50])])
def test_floats_beyond_float32_are_refused(data):
    with pytest.raises(ValueError, match="beyond the range of float32"):
        traced(lambda x, y: x * y, data)


@pytest.mark.core
@pytest.mark.usefixtures("float32")
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("data", "use"),
    [
        (LARGE, lambda x, y: x - y),
        (LARGE, lambda x, y: x - y[0]),
        (LARGE, lambda x, y: jnp.asarray(y[1:]) / 1e9),
        (LARGE, lambda x, y: jax.jit(lambda z: z - y)(x)),
        (np.array([1.0, 1e40]), lambda x, y: x / y),
        (np.array([1e-50, 1e-60]), lambda x, y: jnp.log(y)),
    ],
)
def test_numbers_that_jax_mangles_in_a_closure_are_refused(data, use):
    with pytest.raises(ValueError, match=r"f reads the number.*jax_enable_x64"):
        traced(lambda x: use(x, data))


@pytest.mark.usefixtures("float32")
def test_numbers_that_are_only_rounded_are_not_refused():
    assert value_at_one(lambda x: jnp.mean(x * (LARGE / 1e9))) == pytest.approx(3.05)
    assert value_at_one(lambda x, y: jnp.sum(x * y), np.array([2, 1e-60, 0])) == 2


@pytest.mark.core
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y, sigma: y[x[0].astype(int)] * np.log(sigma), -4 * np.log(2)),
        (lambda x, y, sigma: x[0] if sigma > 1 else y[0], 1),
        (lambda x, y, sigma: sigma * jnp.sum(x * y[y > 0]), 6),
        (lambda x, y, sigma: jnp.sum(x * y[jnp.abs(y) < sigma + 1]), 3),
        (lambda x, y, sigma: x[0] * stats.norm.logpdf(y).sum(), stats.norm.logpdf(Y).sum()),
    ],
)
def test_data_that_cannot_be_traced_are_constants(function, expected, array):
    assert value_at_one(function, array(Y), 2.0) == pytest.approx(expected)


def test_constant_data_follow_their_values_and_hide_no_mistake():
    def log_density(x, y, sigma):
        return normal_errors(x, y[y > 0]) / sigma**2 - np.log(sigma)

    for shift, sigma in ((0, 1.0), (1, 2.0)):
        result = run(log_density, (Y + shift, sigma))
        assert_right(result.mean, 1.5 + shift, 0.05)
        assert_right(result.expect(lambda x, y, sigma: x[0] - y[y > 0].mean()), 0, 0.05)
    for index in (5, -2):
        with pytest.raises(IndexError, match=f"entry {index} of 1"):
            traced(lambda x, y, index=index: x[index] * y[y > 0], Y)
    with pytest.raises(TypeError, match="on the point"):
        traced(lambda x, sigma: np.log(sigma * x), 2.0)
    with pytest.raises(TypeError, match="args, which are traced here"):
        jax.jit(lambda sigma: traced(lambda x, sigma: x * np.log(sigma), sigma))(2.0)
    with pytest.raises(TypeError, match="broadcast"):
        traced(lambda x, y: y[y > 0] * jnp.ones(3), Y)


@pytest.mark.slow
def test_laplace_takes_constant_data():
    def log_density(x, y):
        return normal_errors(x, y[y > 0])

    fitted = SplitT.fit(log_density, np.zeros(1), df=5, args=(Y,))
    np.testing.assert_allclose(fitted.student.loc, 1.5)


def test_pandas_objects_work_as_their_arrays():
    pandas = pytest.importorskip("pandas")
    series, frame = pandas.Series(Y, index=[7, 8, 9]), pandas.DataFrame({"a": Y, "b": 2 * Y})
    result = run(normal_errors, (series,))
    assert_right(result.mean, Y.mean(), 0.05)
    assert_right(result.expect(lambda x, y: x[0] - y[0]), Y.mean() - 1, 0.05)
    assert value_at_one(lambda x, table: jnp.sum(table[:, 1] * x), frame) == -2
    assert value_at_one(lambda x, table: jnp.sum(x * table["b"].to_numpy()), frame) == -2
    with pytest.raises(TypeError, match="given to it as an array"):
        traced(lambda x, table: table["b"] - x[0], frame)


@pytest.mark.slow
def test_a_complex_integrand_takes_a_series():
    series = pytest.importorskip("pandas").Series(Y)
    found = ENTRY_POINTS["integrate"](lambda x, y: 1j * (y * x[0]).sum(), (series,)).estimate
    np.testing.assert_allclose(found.value, -0.5j, atol=1e-3)


@pytest.mark.slow
def test_a_series_names_the_parameters(tmp_path):
    pandas = pytest.importorskip("pandas")
    init = pandas.Series({"slope": 1, "level": -1})
    options = {"budget": 5000, "bounds": [(-9, None), (None, 0)]}

    def log_density(x):
        return -jnp.sum((x - np.array([2.0, -5.0])) ** 2)

    # In the order of its own labels, this start would lie outside the bounds.
    starts = pandas.DataFrame({"level": [-12.0], "slope": [3.0]})
    result = aj.sample(KEY, log_density, init, starts=starts, **options)
    assert_right(result.mean, np.array([2, -5]), 0.02)
    aj.save(tmp_path / "result", result)
    assert result.names == aj.load(tmp_path / "result").names == ["slope", "level"]
    assert "level" in result.summary()
    with pytest.raises(ValueError, match="labels of init"):
        aj.sample(KEY, log_density, init, starts=[pandas.Series({"a": 1, "b": -1})], **options)


@pytest.mark.core
@pytest.mark.parametrize(
    ("platform", "chosen", "expected"),
    [("gpu", None, "HIGHEST"), ("gpu", "tensorfloat32", "HIGH"), ("cpu", None, None)],
)
def test_products_keep_every_bit_unless_the_user_has_chosen(platform, chosen, expected):
    hardware = Device.gpu(2**30) if platform == "gpu" else Device.cpu(2**30, 1)
    with assume(hardware), jax.default_matmul_precision(chosen):
        program = traced(lambda x, design: design @ x, np.ones((3, 1)))
    (product,) = (it for it in program.trace.jaxpr.eqns if it.primitive.name == "dot_general")
    assert product.params["precision"] == (expected and (jax.lax.Precision[expected],) * 2)


@pytest.mark.core
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("factor", [float, lambda number: np.full(1, number)])
def test_a_corrected_derivative_is_used(wrap, factor):
    def with_rule(slope):
        helper = jax.custom_jvp(lambda x: x**2)
        helper.defjvp(
            lambda primals, tangents: (helper(*primals), slope * primals[0] * tangents[0])
        )
        wrapped = wrap(helper)
        return traced(lambda x: wrapped(x).sum())

    gradient = jax.jit(jax.grad(lambda x, program: program(x)[0]))
    for slope in (3.0, 2.0):
        assert gradient(jnp.ones(1), with_rule(factor(slope))) == slope
    assert with_rule(factor(2.0)).trace == with_rule(factor(2.0)).trace


@pytest.mark.core
def test_a_corrected_reverse_derivative_is_used():
    def with_rule(slope):
        helper = jax.custom_vjp(lambda x: x**2)
        helper.defvjp(lambda x: (x**2, x), lambda x, cotangent: (slope * x * cotangent,))
        return traced(lambda x: helper(x).sum())

    gradient = jax.jit(jax.grad(lambda x, program: program(x)[0]))
    for slope in (3.0, 2.0):
        assert gradient(jnp.ones(1), with_rule(slope)) == slope


@pytest.mark.core
def test_the_custom_derivatives_of_jax_compile_once():
    def function(x, y):
        return jnp.logaddexp(x, y) + jax.nn.relu(x) + jax.scipy.special.xlogy(2, y * x)

    points = np.ones((1, 2))
    at_columns(traced(function, 1.0), points)
    with count_compilations() as compiled:
        at_columns(traced(function, 2.0), points)
    assert not compiled


def test_a_variable_that_was_never_assigned_is_no_obstacle():
    def function(x, is_shifted=False):
        return x[0] + shift if is_shifted else x[0]

    assert value_at_one(function) == 1
    shift = 2


@pytest.mark.core
def test_compiled_code_does_not_keep_a_closure_alive():
    def evaluate():
        data = jnp.asarray(Y)
        at_columns(traced(lambda x: jnp.sin(x * data)), np.ones((1, 2)))
        return weakref.ref(data)

    reference = evaluate()
    gc.collect()
    assert reference() is None
