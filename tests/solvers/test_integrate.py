import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from ais_jax._compiling import Jitted
from ais_jax.runtime.loop import as_one_of_many
from benchmarks import integrands
from tests.checks import assert_rate, assert_right, count_compilations, covers, warning_about

KEY = jax.random.key(0)


def on_line(f, bounds=(0, 1), **options):
    return aj.integrate(KEY, lambda x, *args: f(x[0], *args), bounds, **options)


@pytest.mark.core
def test_a_smooth_integrand_and_what_its_result_shows():
    result = on_line(jnp.exp)
    assert_right(result.estimate, math.e - 1, 1e-5)
    assert result.reliable
    assert result.history.size.sum() == result.num_evaluations <= 100_000
    assert "χ²/dof" in repr(result)


def test_an_integral_has_no_evidence():
    result = on_line(jnp.exp)
    with pytest.raises(ValueError, match="first is an integral"):
        aj.log_bayes_factor(result, result)
    with pytest.raises(ValueError, match="truth has 'mean', but an integral"):
        aj.study(KEY, jnp.exp, lambda *_: result, 100_000, 2, truth={"mean": 0.0})


def test_bounds_as_people_type_them():
    forms = (0, 2), [[0, 2]], np.array([[0.0, 2.0]])
    assert len({float(on_line(jnp.exp, form).estimate.value) for form in forms}) == 1
    with pytest.raises(ValueError, match="coordinate 1"):
        aj.integrate(KEY, jnp.sum, [(0, 1), (2, np.nan)])


def test_too_small_a_budget_names_the_least():
    with pytest.raises(ValueError, match="at least 1000"):
        on_line(jnp.exp, budget=10)


def test_a_constant_is_exact_with_a_finite_error():
    assert_right(on_line(lambda x: 1.0, (-7.3, 7.3)).estimate, 14.6, 1e-6)


def test_new_keys_and_args_compile_nothing():
    def run(seed, a):
        return aj.integrate(jax.random.key(seed), lambda x, a: a + x[0], (0, 1), args=(a,))

    run(0, 1.0)
    with count_compilations() as compiled:
        run(1, 2.0)
    assert not compiled


def test_a_step_does_not_hide_its_error():
    runs = [aj.integrate(jax.random.key(k), lambda x: x[0] < 0.3, (0, 1)) for k in range(40)]
    assert_rate([covers(run.estimate, 0.3) for run in runs], 0.92)


def test_a_black_box_counts_every_call():
    counts = []

    def f(x):
        counts.append(len(x))
        return np.exp(x[:, 0])

    result = aj.integrate(KEY, aj.BlackBox(f, vectorized=True), (0, 1))
    assert_right(result.estimate, math.e - 1, 1e-5)
    assert sum(counts) == result.num_evaluations


def test_nan_is_reported_unless_it_is_meant():
    def f(x):
        return jnp.sqrt(x - 0.1)

    assert not on_line(f).reliable
    assert_right(on_line(f, on_nan="zero").estimate, 0.9**1.5 / 1.5, 1e-4)
    with pytest.raises(ValueError, match="NaN"):
        on_line(f, on_nan="raise")


def test_singular_ends():
    assert_right(on_line(lambda x: (x * (1 - x)) ** -0.5).estimate, math.pi, 1e-3)


def assert_covered(f, bounds, truth, useful):
    """Over many keys the runs are reliable and right, and few are three errors off."""
    runs = [aj.integrate(jax.random.key(k), f, bounds) for k in range(30)]
    assert all(run.reliable for run in runs)
    values, errors = np.array([(run.estimate.value, run.estimate.stderr) for run in runs]).T
    assert np.median(errors) < useful * truth
    assert_rate(abs(values - truth) < 3 * errors, 0.98)
    assert abs(values.mean() - truth) < 5 * np.sqrt(np.sum(errors**2)) / len(runs)


def test_a_singular_face_does_not_hide_its_mass():
    assert_covered(lambda x: 1 / jnp.sqrt(1 - x[1] ** 2), [(-1, 1)] * 2, 2 * np.pi, 1e-5)


def test_the_area_of_a_hemisphere():
    disc = [(-1, 1), (lambda x: -jnp.sqrt(1 - x[0] ** 2), lambda x: jnp.sqrt(1 - x[0] ** 2))]
    assert_covered(lambda x: 1 / jnp.sqrt(1 - x @ x), disc, 2 * np.pi, 1e-5)


def test_a_faint_singularity_at_an_end_that_is_not_zero():
    assert_covered(lambda x: x[0] + 1e-3 * (3 - x[0]) ** -0.75, (2, 3), 2.504, 1e-5)


def test_a_faint_singularity_at_a_corner():
    truth = 1 + 0.01 * (2**1.1 - 2) / 0.11
    assert_covered(lambda x: 1 + 0.01 * (1 + x[0] - x[1]) ** -0.9, [(0, 1)] * 2, truth, 1e-4)


def test_the_rounding_of_a_formula_is_not_taken_for_a_singularity():
    truth = sum(1 / (math.factorial(n + 2) * (n + 1)) for n in range(20))
    assert_right(on_line(lambda x: (jnp.exp(x) - 1 - x) / x**2).estimate, truth, 1e-6)


def test_the_result_for_a_singular_face_can_be_saved(tmp_path):
    aj.save(tmp_path / "result.npz", result := on_line(lambda x: x**-0.5))
    assert aj.load(tmp_path / "result.npz").estimate.value == result.estimate.value


def test_a_mild_singularity_does_not_hide_its_error():
    keys = map(jax.random.key, range(40))
    runs = [aj.integrate(key, lambda x: abs(x[0] - 0.3) ** -0.3, (0, 1)) for key in keys]
    assert_rate([covers(run.estimate, (0.3**0.7 + 0.7**0.7) / 0.7) for run in runs], 0.95)


def test_infinite_bounds():
    result = on_line(lambda x: jnp.exp(-x * x), (-np.inf, np.inf))
    assert_right(result.estimate, math.pi**0.5, 1e-4)


@pytest.mark.slow
def test_vector_and_complex_values_in_float32(float32):
    result = on_line(lambda x: jnp.array([1e30 * x, 1e-30 * x * x, 0, 1]), dtype=np.float32)
    truth = np.array([5e29, 1e-30 / 3, 0, 1])
    assert_right(result.estimate, truth, 1e-4 * truth)
    assert result.reliable
    estimate = on_line(lambda x: jnp.exp(1j * x) * jnp.array([1, 2]), dtype=np.float32).estimate
    truth = (np.exp(1j) - 1) / 1j * np.array([1, 2])
    assert np.all(abs(estimate.value - truth) < 10 * abs(estimate.stderr))


def test_tolerances():
    result = on_line(jnp.exp, rtol=1e-3)
    assert_right(result.estimate, math.e - 1, 2e-3)
    assert result.num_evaluations < 50_000
    warning_about(on_line(lambda x: jnp.sin(2 * np.pi * x), rtol=1e-3), "budget ran out")


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_scan_of_a_complex_integral_over_the_line_and_its_gradient():
    def real_part(t):
        def f(x, t):
            return jnp.exp(-(x**2) / 2 + 1j * t * x) / (2 * np.pi) ** 0.5

        result = on_line(f, (-np.inf, np.inf), args=(t,), budget=10_007)
        return result.estimate.value.real, (result.estimate, result.num_evaluations)

    t = np.array([0.5, 1.0], np.float32)
    slopes, (estimate, counts) = Jitted(jax.vmap(jax.grad(real_part, has_aux=True)), once=True)(t)
    assert slopes.dtype == np.float32
    assert np.all(counts <= 10_007)
    for part, truth in ((np.real, np.exp(-(t**2) / 2)), (np.imag, 0)):
        rows = estimate.replace(value=part(estimate.value), stderr=part(estimate.stderr))
        assert_right(rows, truth, useful=1e-3)
    np.testing.assert_allclose(slopes, -t * np.exp(-(t**2) / 2), rtol=3e-3)


def in_eight_dimensions(f, seed=0, **options):
    """The tests that need the mixture share this shape, and with it the compiled code."""
    return aj.integrate(jax.random.key(seed), f, [(0, 1)] * 8, **options)


def on_a_plain(x, width):
    """Its integral is 2."""
    return 1 + jnp.exp(-jnp.sum((x - 0.4) ** 2) / (2 * width**2)) / (2 * np.pi * width**2) ** 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "useful"), [(integrands.diagonal_peaks(2, 8), 5e-3), (integrands.simplex(8), 0.02)]
)
def test_an_integrand_that_is_zero_nearly_everywhere(problem, useful):
    result = in_eight_dimensions(problem.integrand)
    assert_right(result.estimate, problem.exact, useful * problem.exact)
    assert result.reliable
    assert result.history.size.sum() == result.num_evaluations


@pytest.mark.slow
@pytest.mark.parametrize("family", [(8, 0.03, 0.05), (3, 0.02, 0.2)])
def test_scattered_peaks_are_kept(family):
    def study():
        for seed in range(12):
            problem = integrands.random_peaks(seed, 8, *family)
            result = in_eight_dimensions(problem.integrand, seed)
            yield result.reliable & (abs(result.estimate.value / problem.exact - 1) < 0.01)

    assert_rate(list(study()), 0.97)


@pytest.mark.slow
def test_a_peak_on_a_plain_is_found_from_a_faint_trace():
    result = in_eight_dimensions(on_a_plain, args=(0.05,))
    assert_right(result.estimate, 2, 0.01)
    assert result.reliable
    # This one shows at about two of the explored points. A search that cannot go on must say so.
    with as_one_of_many():
        runs = [in_eight_dimensions(on_a_plain, seed, args=(0.035,)) for seed in range(12)]
    assert any("found by luck" in warning for run in runs for warning in run.warnings)


@pytest.mark.slow
def test_a_hint_finds_a_needle():
    result = in_eight_dimensions(on_a_plain, args=(1e-5,), peaks=[[0.4] * 8])
    assert_right(result.estimate, 2, 0.02)


@pytest.mark.slow
def test_integrals_without_an_error_bar_are_not_reliable():
    def pole(x, place, power):
        return abs(x[0] - place) ** -power

    for args in (0.0, 1.0), (0.3, 1.0), (0.3, 0.8):
        assert not in_eight_dimensions(pole, args=args).reliable
    nothing = in_eight_dimensions(lambda x: 0 * x[0])
    assert not nothing.reliable
    assert nothing.estimate.stderr == np.inf


@pytest.mark.parametrize(
    "options", [{"budget": 10**18}, {"budget": 1e30, "rtol": 0.1}, {"method": "miser"}]
)
def test_an_absurd_budget_is_refused(options):
    with pytest.raises(ValueError, match="budget must be at most"):
        aj.integrate(KEY, jnp.sum, [(0, 1)], **{"budget": 10**18} | options)
