import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.runtime import chunks
from ais_jax.studies.truths import truths_by_target
from tests.checks import SIGMAS, count_compilations, covers

KEY, SCHEDULE = jax.random.key(3), [300, 900]


def exponential(x, rate):
    return jnp.where(x[0] > 0, -rate * x[0], -jnp.inf)


def target(rate=1.0):
    return aj.Target(exponential, args=(rate,))


def fixed(rate=0.5):
    return aj.Method(aj.proposals.Exponential(np.array([1 / rate])))


def study(targets=None, methods=None, count=400, **options):
    options = {"truth": {"log_z": 0, "mean": 1}, "num_points": 2} | options
    return aj.study(KEY, targets or target(), methods or fixed(), SCHEDULE, count, **options)


@pytest.fixture(scope="module")
def records():
    return study()


@pytest.mark.core
def test_the_error_against_evaluations_is_the_textbook_variance(records):
    """Weighting Exp(½) to Exp(1) has the variance 1/3, and 20/27 for the mean."""
    assert [(it["quantity"], it["num_evaluations"], it["final"]) for it in records] == [
        (name, count, count == 1200) for name in ("log_z", "mean") for count in (300, 1200)
    ]
    for it in records:
        variance = {"log_z": 1 / 3, "mean": 20 / 27}[it["quantity"]] / it["num_evaluations"]
        assert abs(it["mse"] - variance) < SIGMAS * it["mse_stderr"] < variance / 2
        assert (
            abs(it["median_squared_error"] - variance * stats.chi2.median(1))
            < 6 * it["median_squared_error_stderr"]
        )
        assert abs(it["coverage"] - 0.95) < SIGMAS * np.sqrt(0.95 * 0.05 / 400)
        assert (it["seconds"] > 0 and it["reliable"] > 0.9) == it["final"]
    assert "1,200" in repr(records)


def test_pandas_reads_the_records(records):
    frame = pytest.importorskip("pandas").DataFrame(records)
    assert frame.shape == (4, len(records[0]))
    assert frame["mse"].dtype == float


def test_a_sweep_of_numbers_compiles_nothing(records):
    rates = (0.8, 2.0)
    truth = {rate: {"log_z": -np.log(rate), "mean": 1 / rate} for rate in rates}
    with count_compilations() as compiled:
        swept = study({r: target(r) for r in rates}, [fixed(0.3), fixed(0.6)], truth=truth)
    assert not compiled
    assert {(it["target"], it["method"]) for it in swept} == {(r, m) for r in rates for m in (0, 1)}
    assert all(abs(it["bias"]) < 6 * it["bias_stderr"] for it in swept)


def test_a_study_resumes_after_an_interruption(tmp_path, monkeypatch):
    methods, worker, made = {"a": fixed(0.3), "b": fixed(0.6)}, chunks.Mapped.worker, []
    whole = study(methods=methods)

    def second_is_interrupted(mapped):
        made.append(mapped)
        if len(made) == 2:
            raise KeyboardInterrupt
        return worker(mapped)

    monkeypatch.setattr(chunks.Mapped, "worker", second_is_interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(methods=methods, checkpoint=tmp_path / "study")
    resumed = study(methods=methods, checkpoint=tmp_path / "study")
    assert len(made) == 3
    assert [it["mse"] for it in resumed] == [it["mse"] for it in whole]
    with pytest.raises(ValueError, match="another problem"):
        study(target(1.1), methods, checkpoint=tmp_path / "study")


def test_a_partial_truth_is_unknown_and_is_never_spread():
    (truth,) = truths_by_target({"mean": [1.0, None]}, {"a": 0})["a"]
    np.testing.assert_array_equal(truth.values, [1, np.nan])
    with pytest.raises(ValueError, match="1 components, and its estimate 2"):
        truths_by_target({"mean": [1.0]}, {"a": 0})["a"][0].check_size(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The code or the variables")
def test_black_boxes_are_told_apart_and_resume_after_a_repair(tmp_path):
    calls = []

    def simulator(x, rate):
        calls.append(rate)
        if len(calls) == 12:
            raise ConnectionError
        return -rate * x[:, 0]

    def run(function, **options):
        targets = [aj.Target(aj.BlackBox(function, True), args=(rate,)) for rate in (1.0, 2.0)]
        return [it["variance"] for it in study(targets, count=3, num_points=1, **options)]

    with pytest.raises(aj.BlackBoxError):
        run(simulator, checkpoint=tmp_path / "study")
    assert run(simulator, checkpoint=tmp_path / "study") == run(simulator)
    with pytest.raises(ValueError, match="different function as combination 1"):
        run(lambda x, rate: -3 * rate * x[:, 0], checkpoint=tmp_path / "study")


@pytest.mark.slow
def test_a_list_of_budgets_is_an_axis():
    def solve(key, target, budget):
        return aj.run(key, target, fixed(), [budget], keep_draws=False)

    records = aj.study(KEY, target(), solve, [100, 300], 2, truth={"log_z": 0})
    assert [(it["schedule"], it["num_evaluations"]) for it in records] == [(100, 100), (300, 300)]


@pytest.mark.slow
@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_point_of_the_run_is_the_run_of_a_shorter_schedule(is_black_box):
    def skewed(x):
        return (3 * x - np.e**x).sum(axis=-1)

    method, truth = aj.amis(aj.StudentT(np.zeros(1), 4.0, 5)), special.digamma(3)
    given = aj.BlackBox(skewed, vectorized=True) if is_black_box else skewed
    first, _ = aj.study(KEY, given, method, [100] * 4, 6, truth={"mean": truth}, num_points=2)
    short = aj.replicate(KEY, skewed, method, [100], 6).mean
    assert first["mse"] == pytest.approx(np.mean((np.asarray(short.value) - truth) ** 2))
    assert first["coverage"] == covers(short, truth).mean()


SOLVERS = {
    "sample": (
        lambda key, f, budget: aj.sample(key, f, jnp.zeros(2), budget),
        lambda x: jnp.sum(3 * x - jnp.exp(x)),
        20_000,
        {"log_z": np.log(4)},
    ),
    "probability": (
        lambda key, f, budget: aj.probability(key, f, aj.Gaussian(np.zeros(2), 1.0), 6, budget),
        jnp.max,
        10_000,
        {"estimate": 2 * stats.norm.sf(6)},
    ),
    "integrate": (
        lambda key, f, budget: aj.integrate(key, f, [(0, 1)] * 2, budget),
        lambda x: jnp.exp(x.sum()),
        20_000,
        {"estimate": (np.e - 1) ** 2},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_is_studied_and_replicated(name):
    solve, function, budget, truth = SOLVERS[name]
    (record,) = aj.study(KEY, function, solve, budget, 12, truth=truth)
    runs = aj.replicate(KEY, function, solve, budget, 12)
    ((quantity, exact),) = truth.items()
    values = np.asarray(getattr(runs, quantity).value)
    assert record["mse"] == pytest.approx(np.mean((values - exact) ** 2), rel=1e-6, abs=0)
    assert record["mse"] < (0.03 * exact) ** 2
    assert budget / 2 < record["num_evaluations"] <= budget


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"truth": 1.0}, TypeError, "truth must name"),
        ({"truth": {"median": 1}}, ValueError, "Each key of truth"),
        ({"truth": {"mean": [1, 2]}}, ValueError, "2 components, and its estimate 1"),
        ({"truth": {"mean": {"rate": 1}}}, ValueError, "names .*rate"),
        ({"truth": {"other": {"mean": 1}}}, ValueError, "nothing for the target 'target'"),
        ({"truth": {"mean": "one"}}, TypeError, "must hold numbers"),
        ({"truth": {"estimate": 1}}, ValueError, "no integrand"),
        ({"count": 1}, ValueError, "num_replicates must be at least 2"),
        ({"methods": {"a": fixed(), "b": 3}}, TypeError, "(?s)must be a Method.*method 'b'"),
        ({"num_points": 1000}, ValueError, "num_points must be at most"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, error, message, monkeypatch):
    monkeypatch.setattr(chunks.Mapped, "worker", None)
    with pytest.raises(error, match=message):
        study(**changes)
