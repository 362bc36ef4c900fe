import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.integral.published import divonne
from ais_jax.solvers.integral.published.beta_mixture import BetaFit, BetaMixture, Data
from ais_jax.solvers.integral.published.betas import ControlledMean
from ais_jax.solvers.integral.published.cells import Cells
from ais_jax.solvers.integral.published.survey import LocalSearch
from tests.checks import assert_mean, assert_rate, assert_right, covers, warning_about

pytestmark = pytest.mark.slow

METHODS = ["miser", "divonne", "split_vegas", "betas"]
KEY, SQUARE, BUDGET = jax.random.key(0), [(0, 1)] * 2, 30_011
# Each method takes about ten seconds to compile, so only two run with the fast tests.
CASES = [
    pytest.param(m, marks=[] if m in ("miser", "betas") else pytest.mark.slow) for m in METHODS
]
every_method = pytest.mark.parametrize("method", CASES)


def two_peaks(x, second=1.0, width=0.05, level=0.0, xp=jnp):
    """Its integral is `1 + second + level`, to 1e-8."""

    def peak(centre):
        return xp.exp(-xp.sum((x - centre) ** 2, -1) / (2 * width**2)) / (2 * np.pi * width**2)

    return peak(0.3) + second * peak(0.7) + level


def run(method, seed=0, second=1.0, width=0.05, level=0.0, **options):
    args = tuple(map(np.float64, (second, width, level)))
    key = jax.random.key(seed)
    return aj.integrate(key, two_peaks, SQUARE, BUDGET, args=args, method=method, **options)


@every_method
def test_two_peaks_are_integrated_better_than_by_monte_carlo(method):
    result = run(method)
    plain = np.sqrt((2 / (4 * np.pi * 0.05**2) - 4) / BUDGET)
    assert_right(result.estimate, 2, useful=plain / 5)
    assert result.reliable
    assert 0.85 * BUDGET < result.num_evaluations <= BUDGET
    assert result.history.num_evaluations[-1] == result.num_evaluations


@every_method
def test_a_signed_integrand(method):
    assert_right(run(method, second=-0.5).estimate, 0.5, useful=0.01)


@every_method
def test_a_constant_is_nearly_exact(method):
    result = run(method, width=1e9, level=3.0)
    assert_right(result.estimate, 3, useful=1e-3)
    assert result.reliable


@every_method
def test_nothing_but_zeros_is_not_reliable(method):
    result = run(method, width=1e-9)
    assert not result.reliable
    assert result.estimate.stderr == np.inf


@every_method
def test_too_small_a_budget_names_the_least(method):
    with pytest.raises(ValueError, match="budget must be at least 2000 for this problem; got 500"):
        aj.integrate(KEY, two_peaks, SQUARE, 500, method=method)


@pytest.mark.parametrize("method", CASES[:3])
def test_the_cells_tile_the_cube(method):
    cells = run(method).proposal.on_cube
    used = np.asarray(cells.counts) > 0
    low, high = np.asarray(cells.low)[used], np.asarray(cells.high)[used]
    points = np.random.default_rng(0).random((2000, 1, 2))
    assert used.sum() > 1
    assert (((points > low) & (points < high)).all(axis=2).sum(axis=1) == 1).all()
    assert np.sum(cells.counts) == cells.slots


def test_divonne_needs_a_hint_for_a_needle():
    needles = {"width": 1e-5, "level": 1.0}
    result = run("divonne", peaks=[[0.3, 0.3], [0.7, 0.7]], **needles)
    assert_right(result.estimate, 3, useful=0.01)
    assert result.reliable


def test_a_search_finds_a_gaussian_peak_and_a_corner():
    @jax.jit
    def search(sign):
        def f(x):
            return jnp.exp(-jnp.sum((x - np.array([0.3, 0.6])) ** 2, -1) / 0.02)

        start = jnp.full(2, 0.45)
        state = LocalSearch.start(jnp.zeros(2), jnp.ones(2), sign, start, f(start))
        return jax.lax.fori_loop(0, 4, lambda _, it: it.tell(f(it.ask())), state).best

    np.testing.assert_allclose(search(1.0), [0.3, 0.6], atol=1e-9)
    np.testing.assert_allclose(search(-1.0), [1, 0], atol=0.002)


@pytest.mark.core
def test_a_split_leaves_the_inside_and_the_outside_equally_bad():
    @jax.jit
    def split(low, high, centre):
        points = divonne.rays(low, high, centre)
        heights = jnp.exp(-jnp.sum((points.T - centre) ** 2, 1) / 0.01)
        return divonne.isolate(low, high, centre, heights, 4)

    low, high, exists = map(np.asarray, split(np.zeros(2), np.ones(2), np.array([0.4, 0.5])))
    volumes = (high - low).prod(axis=1)
    assert exists.all()
    np.testing.assert_allclose(volumes.sum(), 1)
    np.testing.assert_allclose(np.exp(-((0.4 - low[0, 0]) ** 2) / 0.01), volumes[0], rtol=1e-3)


@pytest.mark.core
def test_every_cell_keeps_a_slot_and_spare_rows_get_none():
    cells = Cells.whole(1, np.float64, 4, 64).replace(counts=np.array([1, 1, 1, 0], np.int32))
    deal = jax.jit(lambda claims: cells.with_slots(64, (1, claims)).counts)
    np.testing.assert_array_equal(deal(np.array([0, 1e-30, 5, 9])), [1, 1, 62, 0])
    np.testing.assert_array_equal(deal(np.zeros(4)), [21, 21, 22, 0])


def test_the_beta_mixture_has_scipys_density():
    mixture = BetaMixture(np.array([[0.5, 3, 2, 1], [4, 1, 1, 0.3]]), np.array([0.25, 0.75]))
    x = np.random.default_rng(0).random((5, 2))
    parts = [stats.beta.logpdf(x, row[:2], row[2:]).sum(axis=1) for row in mixture.shapes]
    expected = special.logsumexp(parts, axis=0, b=mixture.shares[:, None])
    np.testing.assert_allclose(mixture.log_prob(x), expected)


def test_least_squares_recovers_a_product_of_betas():
    truth = np.array([[0.7, 6.0, 2.0, 3.0]])

    @jax.jit
    def fit():
        logs = BetaMixture(jnp.ones((1, 4)), jnp.ones(1)).draw_logs(Noise(KEY, 2000, np.float64))
        sizes = 0.5 + 2 * jnp.exp(BetaMixture(truth, np.ones(1)).log_prob(jnp.exp(logs[:2].T)))
        data, start = Data(logs, jnp.zeros(2000), sizes), BetaFit(jnp.full((1, 4), 2.0), np.ones(2))
        return jax.lax.fori_loop(0, 8, lambda _, it: it.refined(data), start)

    found = fit()
    np.testing.assert_allclose(found.shapes, truth, rtol=1e-4)
    np.testing.assert_allclose(found.masses, [0.5, 2], rtol=1e-4)


def test_control_variates_leave_no_bias_and_their_variances_add():
    def two_batches(u):
        mean = ControlledMean.empty(1, np.float64)
        for weight, row in zip((1.0, 3.0), u, strict=True):
            mean = mean.add(row[None] ** 4, jnp.stack([jnp.ones_like(row), 2 * row]), weight)
        return mean.value[0], mean.stderr[0]

    draws = np.random.default_rng(0).random((20_000, 2, 64))
    values, errors = jax.jit(lambda draws: jax.lax.map(two_batches, draws))(draws)
    assert_mean(values, 0.2)
    np.testing.assert_allclose(np.mean(errors**2), np.var(values), rtol=0.15)


@every_method
def test_the_answers_are_unbiased_and_their_intervals_cover(method):
    estimates = [run(method, seed, second=-0.5).estimate for seed in range(24)]
    assert_mean([estimate.value for estimate in estimates], 0.5)
    assert_rate([covers(estimate, 0.5) for estimate in estimates], 0.93)


def test_a_peak_that_the_method_has_missed_is_reported():
    """MISER and the beta mixtures are wrapped in the same check."""
    result = run("split_vegas", width=1e-4, level=1.0, peaks=[[0.3, 0.3], [0.7, 0.7]])
    assert not result.reliable
    warning_about(result, "has missed")


def test_vegas_reports_a_peak_that_it_has_lost():
    results = [run("vegas", seed, second=0.2, width=0.001) for seed in range(8)]
    lost = [result for result in results if result.estimate.value < 1.1]
    assert lost
    for result in lost:
        assert not result.reliable
        warning_about(result, "has missed")


@every_method
def test_the_proposal_has_the_density_of_its_draws(method):
    proposal = run(method).proposal
    draws = proposal.sample(KEY, 20_000)
    assert_mean(np.exp(-proposal.log_prob(draws)) * two_peaks(np.asarray(draws), xp=np), 2)


@pytest.mark.parametrize("method", CASES[2:])
def test_a_black_box_is_counted_and_a_tolerance_stops_it(method):
    calls = []

    def f(x):
        calls.append(len(x))
        return two_peaks(x, xp=np)

    box = aj.BlackBox(f, vectorized=True)
    result = aj.integrate(KEY, box, SQUARE, BUDGET, method=method, rtol=0.02)
    assert_right(result.estimate, 2, useful=0.02 * result.estimate.value)
    assert sum(calls) == result.num_evaluations < 0.8 * BUDGET


def test_the_beta_mixtures_own_estimate_can_be_differentiated():
    def value(scale):
        rows = scale * u[None] ** 4, jnp.stack([jnp.ones_like(u), 2 * u])
        return ControlledMean.empty(1, np.float64).add(*rows, 1.0).value[0]

    u = np.random.default_rng(0).random(64)
    np.testing.assert_allclose(*jax.jit(jax.value_and_grad(value))(1.0))
    slope = jax.grad(
        lambda a: (
            aj.integrate(KEY, two_peaks, SQUARE, BUDGET, args=(a,), method="betas").estimate.value
        )
    )
    assert jax.eval_shape(slope, 1.0).shape == ()
