"""Awkward inputs, through the solvers whose own tests lack them.

The dimensions and budgets are those of `tests/solvers`, so that the compiled code is shared.
"""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ais_jax as aj
from tests.cases.targets import CORRELATION, LINE, PLANE, RIDGE_LOG_Z, TRUTHS, shown_point
from tests.checks import assert_right, warning_about
from tests.saving.examples import rewrite

pytestmark = pytest.mark.slow

KEY, EVERYWHERE = jax.random.key(0), (-np.inf, np.inf)
sf = stats.norm.sf


def sample(log_density, **options):
    return aj.sample(KEY, log_density, np.zeros(1), **options)


def probability(score, threshold=3, cov=1.0, **options):
    return aj.probability(KEY, score, aj.Gaussian(np.zeros(2), cov), threshold, 10_000, **options)


def integral(integrand, bounds=(0, 1), key=KEY, **options):
    return aj.integrate(key, integrand, bounds, **options)


def mass_of(target, bounds):
    def density(x, number):
        return jnp.exp(target.log_density(x, number)[0])

    return integral(density, bounds, args=target.args)


def test_sample_takes_one_value_in_an_array_and_twenty_starts_on_one_mode():
    target = LINE["normal"]
    result = sample(target.log_density, args=target.args, starts=np.linspace(-3, 3, 20)[:, None])
    assert_right(result.log_z, TRUTHS["normal"][0], useful=0.001)
    assert result.reliable


def test_sample_never_takes_a_stand_in_for_mass():
    result = sample(lambda x: -1e300 + 0 * x)
    assert (result.log_z.value, result.ess, result.reliable) == (-np.inf, 0, False)


def test_sample_with_singular_ends_however_they_are_typed():
    def fit(bounds):
        return aj.sample(KEY, lambda x: -jnp.log(x * (1 - x)) / 2, [0.5], bounds=bounds)

    result = fit(np.array([[0.0, 1.0]]))
    assert_right(result.log_z, np.log(np.pi), useful=0.001)
    assert 0 < result.draws.min() < result.draws.max() < 1
    assert not result.warnings
    assert fit((0, 1)).log_z.value == fit([[0, 1]]).log_z.value == result.log_z.value
    unlike = result.expect(lambda x: jnp.array([1e30 * x[0], 1e-30 * x[0], 1]))
    truth = np.array([5e29, 5e-31, 1])
    assert_right(unlike, truth, useful=0.002 * truth)


def cut_score(x, low, high, outside, offset):
    # The result has shape (1,), which is accepted.
    return jnp.where((x[1:] > low) & (x[1:] < high), x[:1] + offset, outside)


@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_score_of_minus_infinity_is_outside_the_event(outside):
    result = probability(cut_score, args=(1.0, np.inf, outside, 0.0))
    assert_right(result.estimate, sf(3) * sf(1), useful=0.03 * sf(3) * sf(1))
    assert result.reliable


def test_a_score_of_infinity_is_inside_the_event():
    result = probability(cut_score, args=(-np.inf, 3.0, np.inf, 0.0))
    assert_right(result.estimate, 1 - (1 - sf(3)) ** 2, useful=0.03 * sf(3))
    assert result.reliable


@pytest.mark.parametrize("offset", [-1e4, 1e4])
def test_a_score_with_a_huge_offset(offset):
    result = probability(cut_score, 3 + offset, args=(*EVERYWHERE, 0.0, offset))
    assert_right(result.estimate, sf(3), useful=0.03 * sf(3))
    assert result.reliable


@pytest.mark.usefixtures("float32")
def test_a_probability_in_float32_is_right_or_blames_its_precision():
    """The shapes are those of the other test of `probability` in float32."""

    def solve(centre, offset):
        def score(x, centre, offset):
            return x[0] - centre + offset

        nominal = aj.Gaussian(np.full(1, centre), 1.0)
        return aj.probability(
            KEY, score, nominal, 3 + offset, 4000, args=(centre, offset), dtype=np.float32
        )

    for fine in solve(1e4, 0.0), solve(0.0, -1e4):
        assert_right(fine.estimate, sf(3), useful=0.03 * sf(3))
        assert fine.reliable
    for coarse in solve(1e6, 0.0), solve(1e10, 0.0), solve(0.0, -1e6), solve(0.0, -1e8):
        assert not coarse.reliable
    warning_about(solve(1e6, 0.0), "too coarse for x[0]")
    warning_about(solve(0.0, -1e8), "too coarse for the score")


@pytest.mark.parametrize(
    ("cov", "direction"),
    [([[1, CORRELATION], [CORRELATION, 1]], [1, -1]), (np.diag([1e-12, 1e12]), [1e6, 1e-6])],
    ids=["nearly singular", "scales apart"],
)
def test_a_badly_conditioned_nominal_law(cov, direction):
    cov, direction = np.array(cov, float), np.array(direction, float)
    threshold = 4 * np.sqrt(direction @ cov @ direction)
    result = probability(jnp.dot, threshold, cov, args=(direction,))
    assert_right(result.estimate, sf(4), useful=0.03 * sf(4))
    assert result.reliable


@pytest.mark.parametrize(
    ("name", "bounds"), [("cut", EVERYWHERE), ("steep", (0, np.inf)), ("angle", (0, 2 * np.pi))]
)
def test_integrate_finds_mass_at_an_edge(name, bounds):
    result, truth = mass_of(LINE[name], bounds), np.exp(TRUTHS[name][0])
    assert_right(result.estimate, truth, useful=0.001 * truth)
    assert result.reliable


def test_integrate_shows_where_the_integrand_is_infinite():
    result = mass_of(LINE["infinite"], EVERYWHERE)
    assert not result.reliable
    assert shown_point(warning_about(result, "infinite")) > 2


def test_integrate_does_not_hide_an_offset_beyond_the_range_of_floats():
    for name in "raised", "lowered":
        assert not mass_of(LINE[name], EVERYWHERE).reliable


def test_an_integral_that_diverges_is_not_reliable():
    result = integral(lambda x: 1.0, (0, np.inf))
    assert not result.reliable
    assert any("diverges" in warning for warning in result.warnings)


def test_integrate_follows_a_ridge_and_does_not_pass_off_a_needle():
    ridge, needle = (mass_of(PLANE[name], [EVERYWHERE] * 2) for name in ("ridge", "scales"))
    assert_right(ridge.estimate, np.exp(RIDGE_LOG_Z), useful=0.01 * np.exp(RIDGE_LOG_Z))
    if needle.reliable:
        assert_right(needle.estimate, 2 * np.pi, useful=0.3)


def test_an_integral_of_zero_spends_the_budget_and_is_right():
    result = integral(lambda x: jnp.sin(2 * np.pi * x[0]), rtol=1e-3)
    assert_right(result.estimate, 0, useful=1e-5)
    assert 90_000 < result.num_evaluations <= 100_000


def test_a_constant_in_five_dimensions():
    result = integral(lambda x: 1, [(-7.3, 7.3)] * 5)
    assert_right(result.estimate, 14.6**5, useful=1e-3)
    assert result.reliable


def test_integrate_repeats_itself_with_a_key_of_either_kind():
    keys = KEY, jax.random.PRNGKey(0), jax.random.key(1)
    new, old, other = (integral(jnp.exp, key=key).estimate.value for key in keys)
    assert new == old != other


def test_integrate_says_to_wrap_numpy_code():
    with pytest.raises(TypeError, match="BlackBox"):
        integral(lambda x: stats.norm.pdf(x[0]))


def test_integrate_never_evaluates_a_singular_end():
    def singular(x):
        assert np.all((x > 0) & (x < 1))
        return (x[:, 0] * (1 - x[:, 0])) ** -0.5

    assert_right(integral(aj.BlackBox(singular, vectorized=True)).estimate, np.pi, useful=1e-3)


def test_integrate_shows_the_point_of_an_exception_and_keeps_the_work():
    counts = []

    def fragile(x):
        counts.append(x)
        if len(counts) > 80_000:
            raise OSError("licence lost")
        return np.exp(x[0])

    with pytest.raises(aj.BlackBoxError, match="licence lost") as caught:
        integral(aj.BlackBox(fragile))
    np.testing.assert_array_equal(caught.value.point, counts[-1])
    assert_right(caught.value.result.estimate, np.e - 1, useful=1e-3)


def end_of_path(rates):
    """y(1), where y' = θ and y(0) = 0, for each θ of a batch."""
    ends = integrate.solve_ivp(lambda t, y: rates.ravel(), (0, 1), 0 * rates.ravel()).y[:, -1]
    return ends.reshape(rates.shape)


def sample_two(log_density):
    return aj.sample(KEY, log_density, np.zeros(2), 10_007)


# A solver; what it makes of y(1); the estimate; and its exact value.
SOLVERS = {
    "sample": (sample_two, lambda y: 1 - (y**2).sum(1) / 2, "log_z", 1 + np.log(2 * np.pi)),
    "probability": (probability, lambda y: y[:, 0], "estimate", sf(3)),
    "integrate": (integral, lambda y: np.exp(y[:, 0]), "estimate", np.e - 1),
}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", SOLVERS)
def test_a_pool_changes_no_answer_and_its_death_is_an_error(name):
    solve, function, figure, truth = SOLVERS[name]

    def through(pool, simulator=lambda x: function(end_of_path(x))):
        return getattr(solve(aj.BlackBox(simulator, vectorized=True, pool=pool)), figure)

    alone = through(None)
    assert_right(alone, truth, useful=0.02 * min(truth, 1))
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        # The solver of the equation takes other steps for another batch.
        np.testing.assert_allclose(through(pool).value, alone.value, rtol=1e-6)
        with pytest.raises(aj.BlackBoxError, match="a worker died"):
            through(pool, lambda x: os._exit(1))


def replicate(function, **options):
    return aj.replicate(KEY, function, aj.Method(aj.Gaussian([0.0], 1.0)), [10], 2, **options)


@pytest.mark.parametrize("solve", [sample, probability, integral, replicate])
def test_a_wrong_checkpoint_is_named_and_left_as_it_is(solve, tmp_path):
    def bell(x):
        return -(x[0] ** 2)

    solve(bell, checkpoint=(path := tmp_path / "run"))
    whole = path.read_bytes()
    for spoil, function, message in [
        (lambda: None, lambda x: 2 * bell(x), "another problem"),
        (lambda: rewrite(path, version=3), bell, "newer"),
        (lambda: path.write_bytes(whole[: len(whole) // 2]), bell, "truncated"),
    ]:
        spoil()
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            solve(function, checkpoint=path)
        assert path.read_bytes() == before
