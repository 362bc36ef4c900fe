"""Equal bounds fix a parameter. One is left free, to share the code of the other small tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from tests.checks import assert_right, warning_about

KEY, BOUNDS = jax.random.key(0), [(0.1, 0.1), (None, None), (0, 0)]
LOG_Z = np.log(2 * np.pi) / 2 - 0.1


def log_density(x):
    return -((x[1] - 3 * x[0]) ** 2) / 2 - x[0] + x[2]


def fit(function=log_density, init=(5.0, 0.0, 5.0), bounds=BOUNDS, **options):
    return aj.sample(KEY, function, init, bounds=bounds, **options)


def check(result, log_z=LOG_Z, mean=0.3):
    assert_right(result.log_z, log_z, 0.1)
    assert_right(result.mean, [0.1, mean, 0], 0.1)
    np.testing.assert_array_equal(result.mean.value[::2], [0.1, 0])
    np.testing.assert_array_equal(result.mean.stderr[::2], 0)
    assert result.reliable
    assert not result.warnings


def test_a_fixed_parameter_is_shown_and_not_integrated(tmp_path):
    aj.save(tmp_path / "fit.npz", fit())
    check(result := aj.load(tmp_path / "fit.npz"))
    assert np.all(result.draws[:, ::2] == np.array([0.1, 0]))
    assert not np.any([result.std.value[::2], result.std.stderr[::2], result.cov[1, ::2]])
    np.testing.assert_allclose(result.modes[0].peak, [0.1, 0.3, 0], atol=1e-3)


@pytest.mark.slow
def test_it_stays_fixed_in_derived_results():
    result = fit()
    np.testing.assert_array_equal(result.quantile([0.1, 0.9])[:, 0], 0.1)
    check(result.reweight(lambda x: x[0] * x[1]), LOG_Z + 0.035, 0.4)
    doubled = result.transform(lambda x: 2 * x)
    assert_right(doubled.mean, [0.2, 0.6, 0], 0.01)
    assert not doubled.warnings


@pytest.mark.slow
def test_a_black_box_with_a_prior_whose_fixed_parts_are_dropped(tmp_path):
    box = aj.BlackBox(lambda x: (log_density(x), x[0]))
    prior = [stats.expon(scale=50), stats.norm(), stats.uniform()]
    options = {"prior": prior, "has_aux": True, "stderr": 0.05, "checkpoint": tmp_path / "run"}
    check(result := fit(box, None, **options), LOG_Z + stats.norm.logpdf(0.3, 0, 2**0.5), 0.15)
    assert np.all(result.aux == 0.1)
    # Its draws count as independent, whose spread is checked against rounding.
    assert result.transform(lambda x: 2 * x).reliable
    with pytest.raises(ValueError, match="different bounds"):
        fit(box, None, [(0.2, 0.2), *BOUNDS[1:]], **options)


@pytest.mark.slow
def test_beside_a_periodic_parameter():
    def von_mises(x):
        return x["a"] * jnp.cos(x["b"] - 0.1)

    init, periodic = {"a": 1.0, "b": 1.0}, {"b": (0, 2 * np.pi)}
    result = fit(von_mises, init, {"a": (4, 4)}, periodic=periodic)
    assert_right(result.log_z, np.log(2 * np.pi * special.i0(4)), 0.01)
    assert abs(result.mean.value["b"] - 0.1) < 6 * result.mean.stderr["b"] < 0.05
    assert result.quantile(0.05)["b"] < 0


def test_warnings_name_the_users_coordinates():
    assert "along x[1]" in warning_about(fit(lambda x: 0 * x[1]), "improper")
    assert "such as [ 0.1" in warning_about(
        fit(lambda x: log_density(x) + 0 * jnp.sqrt(x[1] + 1)), "was NaN"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 1)}, "nothing to sample"),
        ({"bounds": [(0, 1), (np.inf, None), (0, 9)]}, r"must be finite.* x\[1\]"),
        ({"bounds": [(0, 0), (0, 1), (2, 1)]}, r"low < high, but for x\[2\] .coordinate 2"),
        ({"bounds": [(0, 0), (0, 1), (0, 1)]}, r"init has x\[2\] = 5"),
        ({"prior": stats.multivariate_normal(np.zeros(3))}, r"fix x\[0\], which shares"),
        ({"prior": [stats.uniform(1, 1), stats.norm(), stats.norm()]}, "outside the support"),
        ({"draws": np.random.default_rng(0).normal(size=(200, 3))}, "draws has other values"),
    ],
)
def test_what_cannot_be_fixed_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
