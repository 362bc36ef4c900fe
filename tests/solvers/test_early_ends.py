"""A solver that is stopped by a NaN or by Ctrl-C, in any phase."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.solvers.final_sets import Sets
from ais_jax.solvers.posterior.final_sets import PosteriorSets
from tests.checks import assert_right, warning_about

KEY, ZERO = jax.random.key(0), np.zeros(1)

SOLVERS = {
    "sample": lambda f: aj.sample(KEY, f, ZERO, 2500, on_nan="raise"),
    "probability": lambda f: aj.probability(
        KEY, f, aj.Gaussian([0.0], 1.0), -0.01, 2000, on_nan="raise"
    ),
    "integrate": lambda f: aj.integrate(KEY, f, [(0, 1)], 2000, on_nan="raise"),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", [0, 1, 130, 200])
@pytest.mark.parametrize("name", SOLVERS)
def test_one_nan_in_the_search_is_raised_with_its_point(name, call):
    seen = []

    def function(x):
        seen.append(x)
        return np.nan if len(seen) == call + 1 else -((x[0] - 1) ** 2)

    with pytest.raises(FloatingPointError) as caught:
        SOLVERS[name](aj.BlackBox(function))
    assert f"such as {seen[call]}" in str(caught.value)
    assert len(seen) < 1000


@pytest.mark.slow
def test_a_nan_that_only_scouts_reach_is_raised():
    with pytest.raises(FloatingPointError, match="such as") as caught:
        SOLVERS["sample"](lambda x: jnp.where(x[0] > 1, jnp.nan, -1e12 * x[0] ** 2))
    assert float(str(caught.value).split("[")[1].split("]")[0]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_large_run_that_is_stopped_while_learning_has_a_result(error):
    sizes = []

    def log_density(x):
        sizes.append(len(x))
        if sum(sizes) > 60_000:
            raise error
        return -(x[:, 0] ** 2)

    try:
        result = aj.sample(KEY, aj.BlackBox(log_density, vectorized=True), ZERO, 400_000)
    except aj.BlackBoxError as caught:
        result = caught.result
    assert_right(result.log_z, np.log(np.pi) / 2, useful=0.02)
    assert result.num_evaluations == sum(sizes[:-1])
    warning_about(result, "before it had finished")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "log_z"),
    [
        ("sample", np.log(np.pi) / 2),
        ("probability", np.log(stats.norm.cdf(1.1) - stats.norm.cdf(0.9))),
    ],
)
def test_ctrl_c_just_after_a_state_gave_up_its_memory(name, log_z, monkeypatch):
    whole, calls = Sets.add, []

    def interrupted(*args):
        calls.append(updated := whole(*args))
        if len(calls) == 8:
            signal.raise_signal(signal.SIGINT)
        return updated

    monkeypatch.setattr(Sets, "add", interrupted)
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = SOLVERS[name](aj.BlackBox(lambda x: -((x[0] - 1) ** 2)))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(result.history.size) == 8
    assert_right(result.log_z, log_z, useful=0.2)
    warning_about(result, "interrupted")


@pytest.mark.slow
def test_a_run_that_is_stopped_in_its_first_set_knows_that_it_is_improper(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(PosteriorSets, "draw", interrupt)
    warning_about(aj.sample(KEY, lambda x: 0 * x[0], ZERO, 2500), "it is improper")
