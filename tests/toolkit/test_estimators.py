import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ais_jax as aj
from ais_jax import estimators, what_if
from ais_jax.proposals import Exponential
from benchmarks import pert
from tests.checks import assert_mean, assert_right, count_compilations

N = 1000
WEIGHTED = [estimators.importance, estimators.self_normalized, estimators.weight_control]


def gamma_sample(n=N, seed=0):
    """Draws from an exponential of mean 4, weighted to Gamma(3), whose mean is 3."""
    x = np.random.default_rng(seed).exponential(4, n)
    return x, stats.gamma.logpdf(x, 3) - stats.expon.logpdf(x, scale=4)


def test_monte_carlo_agrees_with_scipy():
    x, _ = gamma_sample()
    estimate = estimators.monte_carlo(x)
    assert_allclose([estimate.value, estimate.stderr], [x.mean(), stats.sem(x)])
    assert estimators.monte_carlo([True, False, False, True]).value == 0.5


# 20,011 is prime and long enough to be split into blocks. Sorting makes the blocks differ.
@pytest.mark.slow
@pytest.mark.parametrize("n", [N, 20_011])
def test_vector_estimates_and_their_covariance(n):
    x, log_w = gamma_sample(n)
    x, log_w = np.sort(x), log_w[np.argsort(x)]
    log_w[: n // 2] = -np.inf
    f, w = np.stack([x, np.sin(x) + 1e3, x > 9], axis=1), np.exp(log_w)[:, None]
    given = np.where(w == 0, np.nan, f)

    basic = estimators.importance(given, log_w)
    assert_allclose(basic.value, (f * w).mean(axis=0))
    assert_allclose(basic.covariance, np.cov((f * w).T) / n)
    assert_allclose(basic.stderr, stats.sem(f * w))

    ratio, mean = estimators.self_normalized(given, log_w), np.average(f, 0, w[:, 0])
    errors = w / w.sum() * (f - mean)
    assert_allclose(ratio.value, mean)
    assert_allclose(ratio.covariance, errors.T @ errors)


def test_pert():
    assert_allclose(pert.exact_chance_late(), 3.211525e-5, rtol=2e-7)
    nominal, proposal = Exponential(pert.MEANS), Exponential(pert.stretched_means())
    times = proposal.sample(jax.random.key(0), 200_000)
    log_w = nominal.log_prob(times) - proposal.log_prob(times)
    late = jax.jit(jax.vmap(pert.duration))(times) > pert.DEADLINE
    assert_right(estimators.importance(late, log_w), pert.CHANCE_LATE, useful=3e-6)
    second_moment = estimators.importance(jnp.ones_like(log_w), 2 * log_w)
    # E w⁴ is (256/13)⁴, so the exact standard error is 0.87.
    assert_right(second_moment, 1 / 0.036636, useful=1.1)


@pytest.mark.parametrize("dim", [1, 10])
def test_variance_of_the_weights_in_the_gaussian_example(dim):
    radii = 1.44 * np.random.default_rng(1).chisquare(dim, 200_000)
    log_w = dim * np.log(1.2) - radii / 2 * (1 - 1 / 1.44)
    truth = (1.2**4 / (2 * 1.2**2 - 1)) ** (dim / 2) - 1
    variance = what_if.variance(
        np.ones_like(log_w), log_w, 0 * log_w, 0 * log_w, self_normalized=False
    )
    assert_right(variance, truth, useful=truth / 50)
    reported = len(log_w) * estimators.importance(np.ones_like(log_w), log_w).stderr ** 2
    assert abs(reported - truth) < 4.5 * variance.stderr


@pytest.mark.slow
def test_the_asymptotic_bias_is_the_bias():
    # For a standard normal target, a shifted proposal and f = x, it is +δ·exp(δ²)/n.
    shift, n = 0.5, 100
    rng = np.random.default_rng(2)
    x = rng.normal(shift, size=(40_000, n))
    log_w = -shift * x
    truth = shift * np.exp(shift**2)
    assert_mean(n * jax.vmap(estimators.self_normalized)(x, log_w).value, truth)
    bias = estimators.self_normalized_bias(x[:2000].ravel(), log_w[:2000].ravel())
    assert_right(bias, truth / 200_000, useful=truth / 200_000 / 20)


@pytest.mark.parametrize("offset", [-1e4, 1e4])
def test_huge_offsets(offset):
    x, log_w = gamma_sample()
    plain, moved = (estimators.self_normalized(x, log_w + c) for c in (0, offset))
    assert_allclose([moved.value, moved.stderr], [plain.value, plain.stderr], rtol=1e-9)
    assert_right(estimators.log_z(log_w + offset), offset, useful=0.03)
    out_of_range = estimators.importance(x, log_w + offset)
    assert out_of_range.value == (np.inf if offset > 0 else 0)
    assert out_of_range.stderr > 0


@pytest.mark.parametrize("estimator", WEIGHTED)
def test_tiny_and_huge_integrals_in_float32(estimator):
    x, log_w = gamma_sample()
    exact = estimator(x, log_w)
    for scale in (1e-21, 1e30):
        estimate = estimator((scale * x).astype("f4"), log_w.astype("f4"))
        assert estimate.value.dtype == estimate.stderr.dtype == np.float32
        assert_allclose(estimate.value, scale * exact.value, rtol=1e-5)
        assert_allclose(estimate.stderr, scale * exact.stderr, rtol=1e-4)


def test_a_rare_event_in_float32_beside_huge_weights(float32):
    x = np.random.default_rng(3).normal(9.5, size=N).astype("f4")
    log_w = np.where(x > 8, 9.5**2 / 2 - 9.5 * x, 80).astype("f4")
    truth = stats.norm.sf(9.5)
    assert_right(estimators.importance(x > 9.5, log_w), truth, useful=truth / 5)


@pytest.mark.parametrize("estimator", WEIGHTED)
def test_a_sample_that_says_nothing_has_an_infinite_error(estimator):
    x, log_w = gamma_sample()
    for sample in [(x * np.nan, np.full(N, -np.inf)), (0 * x, log_w), ([2.0], [0.0])]:
        estimate = estimator(*sample)
        assert np.isfinite(estimate.value)
        assert estimate.stderr == np.inf


def test_one_dominant_weight_gives_an_infinite_error():
    x, log_w = gamma_sample()
    log_w[0] = 40
    assert estimators.self_normalized(x, log_w).stderr == np.inf
    assert estimators.log_z(log_w).stderr == np.inf
    nothing = estimators.log_z(np.full(N, -np.inf))
    assert (nothing.value, nothing.stderr) == (-np.inf, np.inf)


@pytest.mark.parametrize("estimator", WEIGHTED)
def test_bad_contents_raise_on_the_host_and_are_nan_when_traced(estimator):
    traced = jax.jit(estimator)
    cases = [(1, np.nan, "log_weights is NaN"), (1, np.inf, r"log_weights is \+inf")]
    for which, bad, words in [*cases, (0, np.nan, "values is NaN"), (0, np.inf, "values is NaN")]:
        sample = gamma_sample()
        sample[0][7] = 0
        sample[which][7] = bad
        with pytest.raises(ValueError, match=f"{words}.* first at 7"):
            estimator(*sample)
        estimate = traced(*sample)
        assert np.isnan([estimate.value, estimate.stderr]).all()


def test_one_nan_among_many_blocks_is_found():
    x, log_w = gamma_sample(200_000)
    log_w[123_456] = np.nan
    for estimator in (estimators.importance, estimators.self_normalized):
        with pytest.raises(ValueError, match="first at 123456"):
            estimator(x, log_w)
    with pytest.raises(ValueError, match="first at 123456"):
        estimators.log_z(log_w)


def test_bad_shapes_and_types():
    with pytest.raises(ValueError, match="log_weights must have 3 rows"):
        estimators.importance(np.ones(3), np.zeros(4))
    with pytest.raises(ValueError, match=r"log_weights must have shape \(n,\)"):
        estimators.importance(np.ones(3), np.zeros((3, 1)))
    with pytest.raises(ValueError, match="not be empty"):
        estimators.monte_carlo([])
    with pytest.raises(TypeError, match="values must be an array of real numbers"):
        estimators.monte_carlo(np.ones(3, complex))


def test_new_data_does_not_recompile():
    estimators.importance(*gamma_sample())
    with count_compilations() as compilations:
        estimators.importance(*gamma_sample(seed=1))
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("estimator", WEIGHTED)
def test_gradients_ignore_nan_beside_zero_weights(estimator):
    x, log_w = gamma_sample()
    f, log_w = np.where(x < 0.05, np.nan, x), np.where(x < 0.05, -np.inf, log_w)

    def value(theta):
        return estimator(f + theta, log_w + theta * x).value

    slope = (value(np.float64(1e-6)) - value(np.float64(-1e-6))) / 2e-6
    assert_allclose(jax.jit(jax.grad(value))(0.0), slope, rtol=1e-6)


def test_positivisation_attains_zero_variance():
    # Under Exponential(1), the parts of f = x about 1 are proportional to densities.
    above, below = np.linspace(1.1, 9, N), np.linspace(0, 0.9, N)

    def sample(x):
        return x, -x - np.log(np.abs(x - 1) * np.exp(1 - x))

    estimate = estimators.positivized(sample(above), sample(below), baseline=1)
    assert_allclose(estimate.value, 1)
    assert estimate.stderr < 1e-15


def test_positivisation_about_a_function_or_a_lower_bound():
    (x, log_w), (y, log_v) = gamma_sample(), gamma_sample(seed=1)
    about = estimators.positivized((x**2, log_w, 4 * x), (y**2, log_v, 4 * y), baseline=12)
    assert_right(about, 12, useful=0.3)
    assert_right(estimators.positivized((x - 5, log_w), baseline=-5), -2, useful=0.1)
    with pytest.raises(ValueError, match="in both or in neither"):
        estimators.positivized((x, log_w, x), (y, log_v))
    with pytest.raises(ValueError, match=r"above\[0\] is NaN"):
        estimators.positivized((x - np.inf, log_w, x), (y, log_v, y))
    with pytest.raises(TypeError, match="above must be"):
        estimators.positivized(x)


def test_rejection_gives_exact_draws_at_the_known_rate():
    x = np.random.default_rng(4).normal(0, 1.2, (20_000, 5))
    log_w = aj.Gaussian(np.zeros(5), 1).log_prob(x) - aj.Gaussian(np.zeros(5), 1.44).log_prob(x)
    result = estimators.rejection(jax.random.key(0), log_w, 5 * np.log(1.2))
    assert result.reliable
    assert not result.warnings
    assert_right(result.acceptance_rate, 1.2**-5, useful=0.004)
    radii = (x**2).sum(axis=1)
    assert stats.kstest(radii[np.asarray(result.accepted)], stats.chi2(5).cdf).pvalue > 1e-5
    assert_right(result.expect(radii), 5, useful=0.04)


def test_rejection_reports_a_bound_that_is_exceeded_or_never_met():
    x, log_w = gamma_sample()
    key, count = jax.random.key(0), (log_w > 0).sum()
    with pytest.warns(RuntimeWarning, match=f"{count} of {N} draws exceed log_bound"):
        result = estimators.rejection(key, log_w, 0)
    assert not result.reliable
    assert result.expect(x).stderr == np.inf
    assert jax.jit(estimators.rejection)(key, log_w, 0.0).warnings == result.warnings

    empty = estimators.rejection(key, log_w, 100)
    assert not empty.reliable
    assert "No draw was accepted" in empty.warnings[0]
    assert empty.acceptance_rate.stderr == empty.expect(x).stderr == np.inf
    with pytest.raises(ValueError, match="log_weights is NaN"):
        estimators.rejection(key, log_w * np.nan, 0)
