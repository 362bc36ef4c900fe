import jax
import numpy as np
import pytest
from scipy import special, stats

from ais_jax.estimation.tails import TailFit
from ais_jax.kernels import tails
from tests.checks import assert_mean

N = 5003
NORMAL = np.random.default_rng(0).normal(size=N)
EXPONENTIAL = np.random.default_rng(1).exponential(size=N)
RANK = stats.rankdata(-NORMAL)


@jax.jit
def analyse(log_weights):
    fit = TailFit.of(log_weights, tails.usual_tail_size(len(log_weights)))
    return tails.pareto_k(log_weights), tails.smooth_weights(log_weights), fit.is_heavy


@pytest.mark.parametrize(
    "log_weights",
    [
        pytest.param(3 * NORMAL - 1e4, id="lognormal"),
        pytest.param(0.9 * EXPONENTIAL, id="pareto"),
        pytest.param(-EXPONENTIAL, id="bounded"),
        pytest.param(NORMAL.round(1), id="ties"),
        pytest.param(np.sort(NORMAL), id="sorted"),
        pytest.param(np.where(RANK <= 30, NORMAL, -np.inf), id="mostly zero"),
        pytest.param(np.where(RANK <= 3, 1.0, 0.0), id="three above a plateau"),
        pytest.param(800 * NORMAL, id="underflow"),
        pytest.param(NORMAL[:21], id="short"),
    ],
)
def test_agrees_with_arviz(log_weights):
    psislw = getattr(pytest.importorskip("arviz"), "psislw", None)
    if psislw is None:
        pytest.skip("ArviZ 1 has no psislw")
    with np.errstate(over="ignore"):
        expected, expected_k = psislw(log_weights.copy())
    k, smoothed, _ = analyse(log_weights)
    np.testing.assert_allclose(k, expected_k, atol=1e-9, rtol=0)
    # Tied weights may be smoothed in either order.
    found = np.asarray(smoothed) - special.logsumexp(smoothed)
    in_order = [x[np.lexsort((x, log_weights))] for x in (found, expected)]
    np.testing.assert_allclose(*in_order, atol=1e-9, rtol=0)


def test_recovers_a_known_shape_with_a_given_tail_size():
    log_weights = 0.8 * np.random.default_rng(2).exponential(size=(40, 2000))
    k = jax.jit(jax.vmap(lambda x: tails.pareto_k(x, tail_size=1000)))(log_weights)
    assert_mean(k, 0.8)
    # The standard error is (1 + k) / √M, which the default M = 135 would make 0.15.
    assert np.std(k) < 0.09


def test_equal_largest_weights_have_no_tail():
    rounding = 1e-15 * NORMAL
    for log_weights in (
        np.zeros(N),
        rounding,
        1e9 * (1 + 1e-16 * NORMAL),
        np.minimum(NORMAL, 0),
        np.where(RANK <= 30, rounding, -np.inf),
    ):
        k, smoothed, heavy = analyse(log_weights)
        assert k == -np.inf
        assert not heavy
        np.testing.assert_array_equal(smoothed, log_weights)


@pytest.mark.parametrize("positive", [0, 1, 4])
def test_too_few_weights_cannot_be_fitted(positive):
    log_weights = np.where(positive >= RANK, 0.0, -np.inf)
    k, smoothed, heavy = analyse(log_weights)
    assert k == np.inf
    assert not heavy
    np.testing.assert_array_equal(smoothed, log_weights)


def test_a_short_sample_cannot_be_fitted():
    k, smoothed, _ = analyse(NORMAL[:20])
    assert k == np.inf
    np.testing.assert_array_equal(smoothed, NORMAL[:20])


def test_nan_is_passed_on():
    assert np.isnan(analyse(np.where(RANK == 2000, np.nan, NORMAL))[0])


def test_a_pareto_tail_is_heavy_and_a_bounded_bump_is_not():
    levels = (np.arange(N) + 0.5) / N
    assert analyse(-0.8 * np.log(levels))[2]
    assert not analyse(-0.3 * np.log(levels))[2]
    k, _, heavy = analyse(np.log1p(np.exp(-150 * levels)))
    assert k > 0.6
    assert not heavy


def test_float32_agrees_with_float64():
    log_weights = (0.7 * EXPONENTIAL).astype(np.float32)
    single, double = analyse(log_weights), analyse(log_weights.astype(float))
    assert single[0].dtype == single[1].dtype == np.float32
    np.testing.assert_allclose(single[0], double[0], atol=1e-4)
    np.testing.assert_allclose(single[1], double[1], atol=1e-3)
