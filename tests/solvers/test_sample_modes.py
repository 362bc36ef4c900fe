"""The other ways to call `sample`: named parameters, black boxes, tracing and float32."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from jax.scipy.stats import norm
from scipy import stats

import ais_jax as aj
from benchmarks import problems
from tests.checks import assert_right, warning_about

pytestmark = pytest.mark.slow

KEY, BUDGET = jax.random.key(0), 10_007
INIT = {"rate": 1.0, "shift": np.zeros((1, 1))}
BOUNDS = {"rate": (0, None)}


class Counted:
    """Gamma(3, 2) times N(4, 1), in NumPy. It can fail at a given call."""

    def __init__(self, failure=None, after=np.inf):
        self.calls, self.failure, self.after = 0, failure, after

    def __call__(self, x):
        self.calls += 1
        if self.calls > self.after:
            raise self.failure
        return 2 * np.log(x["rate"]) - 2 * x["rate"] - (x["shift"][0, 0] - 4) ** 2 / 2


def fit(function):
    return aj.sample(KEY, aj.BlackBox(function), INIT, BUDGET, BOUNDS)


LOG_Z = np.log(2 / 8 * np.sqrt(2 * np.pi))


def test_a_black_box_with_named_parameters_stays_within_an_odd_budget():
    function = Counted()
    result = fit(function)
    assert 0.8 * BUDGET < function.calls == result.num_evaluations <= BUDGET
    assert result.reliable
    assert_right(result.log_z, LOG_Z, useful=0.01)
    assert abs(result.mean.value["rate"] - 1.5) < 5 * result.mean.stderr["rate"] < 0.05
    assert result.mean.value["shift"].shape == (1, 1)
    assert result.resample(KEY, 7)["shift"].shape == (7, 1, 1)
    assert result.names == ["rate", "shift[0, 0]"]
    assert_right(result.expect(lambda x: x["rate"] * x["shift"][0, 0]), 6, useful=0.1)


def test_an_interrupt_returns_what_there_is():
    result = fit(Counted(KeyboardInterrupt, after=7000))
    assert result.num_evaluations <= 7000
    assert_right(result.log_z, LOG_Z, useful=0.02)
    warning_about(result, "interrupted")


def test_no_point_of_a_black_box_is_paid_for_twice():
    function, points = Counted(), []

    def noting(point):
        points.append(tuple(leaf.item() for leaf in jax.tree.leaves(point)))
        return function(point)

    assert fit(noting).num_evaluations == len(points) == len(set(points))


def test_ctrl_c_stops_replicates_rather_than_cutting_one_short():
    function = Counted(KeyboardInterrupt, after=2500)
    with pytest.raises(KeyboardInterrupt):
        aj.study(KEY, function, lambda key, f, budget: fit(f), BUDGET, truth={"log_z": LOG_Z})


def test_an_exception_while_learning_keeps_the_work():
    with pytest.raises(aj.BlackBoxError, match="rate") as caught:
        fit(Counted(OSError, after=2500))
    assert not caught.value.result.reliable
    assert_right(caught.value.result.log_z, LOG_Z, useful=0.2)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream, bar = io.StringIO(), tqdm.tqdm
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    fit(Counted())
    assert ("evaluations" in stream.getvalue()) == is_terminal


def conjugate(x, data):
    return norm.logpdf(x[0], 0, 2) + norm.logpdf(data, x[0], 1).sum()


def test_one_compiled_call_fits_many_data_sets_and_has_a_gradient():
    data = np.random.default_rng(0).normal([[0], [5], [-20]], 1, (3, 4))

    def evidence(data):
        result = aj.sample(KEY, conjugate, np.zeros(1), 20_000, args=(data,))
        return result.log_z.value, result

    slopes, results = jax.jit(jax.vmap(jax.grad(evidence, has_aux=True)))(data)
    cov = np.eye(4) + 4
    assert_right(results.log_z, stats.multivariate_normal(cov=cov).logpdf(data), useful=0.003)
    assert_right(results.mean, data.sum(axis=1, keepdims=True) / 4.25, useful=0.003)
    np.testing.assert_allclose(slopes, -np.linalg.solve(cov, data.T).T, atol=0.01)
    assert results.reliable.all()


def test_a_tolerance_is_refused_while_tracing():
    with pytest.raises(ValueError, match="inside jit"):
        jax.eval_shape(lambda key: aj.sample(key, jnp.sum, np.zeros(1), ess=100), KEY)


@pytest.mark.usefixtures("float32")
def test_float32_is_right_or_blames_its_precision():
    def fit_moved(offset=0.0, centre=0.0):
        def log_density(x, offset, centre):
            return problems.skewed(2).log_density(x - centre) + offset

        return aj.sample(
            KEY, log_density, np.full(2, centre), args=(offset, centre), dtype=np.float32
        )

    for offset in (0.0, -1e4):
        result = fit_moved(offset)
        assert result.reliable
        assert_right(result.log_z, problems.skewed(2).log_z + offset, useful=0.005)
        assert_right(result.mean, problems.skewed(2).mean, useful=0.005)
    for coarse in (fit_moved(offset=-1e8), fit_moved(centre=1e7)):
        assert not coarse.reliable
        assert any("float64" in warning for warning in coarse.warnings)
