"""With JAX left in float32, the solvers compute in float64, and the engine owns up to rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import ais_jax as aj
from ais_jax._layout import Layout
from ais_jax._precision import in_float64
from ais_jax.functions.program import Program
from tests.checks import assert_right, count_compilations

# JAX warns whenever one of its float64 arrays is used outside ``enable_x64``.
pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error::UserWarning")]

KEY, BUDGET = jax.random.key(0), 5000
COUNTS = np.random.default_rng(0).poisson(1000, 10_000)
# With a flat prior on the log of the rate, the rate has a gamma posterior.
TOTAL, SIZE = COUNTS.sum(), len(COUNTS)
LOG_Z = special.gammaln(TOTAL) - TOTAL * np.log(SIZE) - special.gammaln(COUNTS + 1).sum()
MEAN, SPREAD = special.digamma(TOTAL) - np.log(SIZE), special.polygamma(1, TOTAL) ** 0.5


def poisson(x, y):
    """Its terms are a thousand times as large as their sum."""
    return jnp.sum(y * x[0] - jnp.exp(x[0]) - gammaln(y + 1))


def fit(key=KEY, function=poisson, budget=BUDGET, **options):
    options.setdefault("args", (COUNTS,))
    return aj.sample(key, function, jnp.array([6.0]), budget, **options)


def value_in_float64(function, *args):
    def evaluate():
        return Program(function, args, Layout.vector(1), np.float64, "f")(jnp.array([MEAN]))[0]

    return in_float64(evaluate, (function, args))


@pytest.mark.slow
@pytest.mark.core
def test_terms_that_cancel_give_the_right_evidence_and_a_result_that_works(tmp_path):
    posterior = fit(args=(jnp.asarray(COUNTS),))
    assert_right(posterior.log_z, LOG_Z, 0.005)
    assert_right(posterior.mean, MEAN, SPREAD / 50)
    assert not jax.config.jax_enable_x64
    # Float32 could not tell the ends of this interval from its middle.
    low, high = posterior.log_z.interval()
    assert 3.9 < (high - low) / posterior.log_z.stderr < 5
    assert (posterior.log_z.value + 1e-6) - posterior.log_z.value == pytest.approx(1e-6, rel=1e-3)
    assert_right(posterior.expect(lambda x: (x[0] - MEAN) * 1e6), 0, 10)
    aj.save(tmp_path / "saved", posterior)
    assert str(aj.load(tmp_path / "saved")) == str(posterior)


@pytest.mark.slow
def test_a_result_in_float64_passes_through_transformations_in_float32():
    posterior = fit()
    assert jax.jit(lambda it: it.std.value)(posterior) == pytest.approx(SPREAD, rel=0.03)
    slope = jax.grad(lambda t: posterior.expect(lambda x: jnp.sin(t * x[0])).value)(2.0)
    assert slope == pytest.approx(MEAN * np.cos(2 * MEAN), rel=1e-3)


def in_a_scan(y):
    zero = jnp.zeros(())
    return lambda x: jax.lax.scan(lambda s, row: (s + poisson(x, row), None), zero, y)[0]


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.int64])
@pytest.mark.parametrize(
    "of_data",
    [
        lambda y: lambda x: poisson(x, y),
        lambda y: jax.jit(lambda x: poisson(x, y)),
        lambda y: lambda x: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x[0])).sum(),
        lambda y: lambda x: jax.lax.cond(x[0] > 0, poisson, lambda *_: 0.0, x, y),
        lambda y: lambda x: poisson(x.astype(jnp.float32), jnp.zeros(SIZE, y.dtype).at[:].add(y)),
        lambda y: in_a_scan(y.reshape(10, -1)),
    ],
    ids=["plain", "jit", "scipy", "cond", "cast", "scan"],
)
def test_narrow_data_in_a_closure_are_computed_on_in_float64(of_data, dtype):
    data = COUNTS.copy() if dtype == np.int64 else jnp.asarray(COUNTS, dtype)
    exact = stats.poisson.logpmf(COUNTS, np.exp(MEAN)).sum()
    assert value_in_float64(of_data(data)) == pytest.approx(exact, abs=1e-5)


@pytest.mark.core
def test_a_function_with_numpy_data_serves_both_precisions_in_turn():
    data, other = np.array([1 + 1e-12, 2.0]), jax.jit(jnp.sin)
    scaled = jax.jit(lambda x: (x * data)[0])
    other(1.0)
    for _ in range(2):
        assert jax.jit(lambda x: scaled(x) + (x * data).sum())(jnp.ones(1)) == 4
        assert value_in_float64(scaled) == MEAN * data[0]
    with count_compilations() as compiled:
        other(1.0)
    assert not compiled


@pytest.mark.slow
def test_a_threshold_that_float32_cannot_hold():
    def solve(**options):
        score, nominal = (lambda x: jax.scipy.stats.norm.cdf(x[0])), aj.Gaussian([0.0], 1.0)
        return aj.probability(KEY, score, nominal, 1 - 1e-9, 4000, **options)

    assert_right(solve().estimate, 1e-9, 2e-11)
    assert not (coarse := solve(dtype=jnp.float32)).reliable
    assert "too coarse for the threshold" in " ".join(coarse.warnings)


@pytest.mark.slow
def test_an_integrand_whose_terms_cancel():
    def density(x):
        return jnp.exp(poisson(x, COUNTS) - LOG_Z)

    def solve(**options):
        bounds = jnp.array([[6.9, 6.92]])
        return aj.integrate(KEY, density, bounds, BUDGET, **options).estimate

    assert_right(solve(), 1, 0.005)
    assert_right(solve(dtype="float32"), 1, 5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "useful"), [(None, 0.005), (jnp.float32, 10)])
def test_replicates_of_a_solver_have_its_precision(dtype, useful):
    def solve(key, function, budget, y):
        return fit(key, function, budget, args=(y,), dtype=dtype)

    runs = aj.replicate(KEY, poisson, solve, BUDGET, datasets=(np.stack([COUNTS] * 2),))
    assert runs.ess.dtype == (dtype or np.float64)
    assert_right(runs.log_z, LOG_Z, useful)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("transform", [lambda run: run, jax.jit], ids=["python", "jit"])
def test_the_engine_puts_the_rounding_that_it_measures_in_the_error_bar(transform):
    proposal = aj.StudentT([MEAN], SPREAD**2, 5)
    run = transform(lambda f: aj.importance_sample(KEY, aj.Target(f), proposal, 2000))
    assert_right(run(jax.tree_util.Partial(poisson, y=COUNTS)).log_z, LOG_Z, 10)
    # The same curve, of the same size, without the terms that cancel.
    smooth = jax.tree_util.Partial(lambda x: -5e4 - ((x[0] - MEAN) / SPREAD) ** 2 / 2)
    assert_right(run(smooth).log_z, -5e4 + np.log(SPREAD * (2 * np.pi) ** 0.5), 0.02)


@pytest.mark.slow
def test_an_integral_shares_the_rounding_of_log_z():
    target = aj.Target(lambda x: poisson(x, COUNTS) - LOG_Z, lambda x: 2 + 0 * x[0])
    result = aj.importance_sample(KEY, target, aj.StudentT([MEAN], SPREAD**2, 5), 2000)
    assert result.log_z.stderr > 0.5
    share = result.estimate.stderr / result.estimate.value
    assert float(share) == pytest.approx(float(result.log_z.stderr), rel=0.01)
    assert_right(result.log_normalizer(stages="all"), 0, 10)


def test_dtype_is_checked():
    with pytest.raises(ValueError, match="float32 or float64"):
        fit(dtype=jnp.float16)
    with pytest.raises(ValueError, match="float64 needs"):
        jax.jit(lambda key: fit(key, dtype=jnp.float64))(KEY)
