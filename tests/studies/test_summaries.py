import numpy as np
import pytest
from scipy import stats

from ais_jax.studies.table import accuracy
from tests.checks import assert_mean


def runs_of(values, half_width):
    return np.stack([values, values - half_width, values + half_width], axis=1)


def test_each_figure_and_its_error_on_skewed_estimates():
    """The errors are Exp(1) − 0.7, whose figures have closed forms."""
    values = np.random.default_rng(0).exponential(size=(1500, 400, 1))
    studies = [accuracy(runs_of(some, 0.5), np.array([0.7])) for some in values]
    exact = {
        "bias": 0.3,
        "variance": 1,
        "mse": 1.09,
        "coverage": stats.expon.cdf(1.2) - stats.expon.cdf(0.2),
    }
    for name, truth in exact.items():
        assert_mean([study[name] for study in studies], truth)
    median = np.arcsinh(np.exp(0.7) / 4) ** 2
    assert np.median([study["median_squared_error"] for study in studies]) == pytest.approx(
        median, rel=0.02
    )
    for name in [*exact, "median_squared_error"]:
        figures, errors = np.array([[it[name], it[f"{name}_stderr"]] for it in studies]).T
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(figures.std(), rel=0.12), name


def test_components_add_up_and_complex_parts_count_apart():
    values = np.array([[1 + 2j], [3 + 2j]])
    figures = accuracy(runs_of(values, 1.5 + 1j), np.array([2]))
    assert (figures["mse"], figures["variance"], figures["bias"]) == (5, 2, 2)
    assert figures["coverage"] == 0.5


def test_a_run_without_an_answer_counts_against_the_method():
    figures = accuracy(runs_of(np.array([[1.0], [np.nan], [2.0]]), 5), np.zeros(1))
    assert (figures["num_failed"], figures["mse"], figures["median_squared_error"]) == (
        1,
        np.inf,
        4,
    )
    assert figures["coverage"] == pytest.approx(2 / 3)


def test_without_the_truth_only_the_spread_is_known():
    figures = accuracy(runs_of(np.array([[1.0], [3.0]]), 5), np.array([np.nan]))
    assert (figures["average"], figures["variance"]) == (2, 2)
    assert np.isnan(
        [figures[name] for name in ("bias", "mse", "median_squared_error", "coverage")]
    ).all()
