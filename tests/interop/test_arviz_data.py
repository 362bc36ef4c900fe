import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax._layout import Layout
from ais_jax.interop import to_arviz
from tests.checks import assert_mean

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.core
KEY = jax.random.key(0)


def fit(centre):
    def log_density(x):
        return -0.5 * jnp.sum((x - centre) ** 2)

    method = aj.Method(aj.Gaussian(np.zeros(2), 4 * np.eye(2)))
    return aj.run(KEY, log_density, method, [20_000])


@pytest.mark.filterwarnings("error:This result")
def test_the_draws_are_resampled_and_the_figures_recorded():
    result = fit(np.array([1.0, -0.5]))
    data = to_arviz(KEY, result, num_draws=500)
    assert data.posterior["x"].shape == (1, 500, 2)
    assert_mean(data.posterior["x"][0], [1.0, -0.5])
    assert list(arviz.summary(data, kind="stats").index) == ["x[0]", "x[1]"]
    attrs = data.posterior.attrs
    assert (attrs["log_z"], attrs["ess"]) == (result.log_z.value, result.ess)
    assert (attrs["reliable"], attrs["warnings"]) == (1, "")


def test_names_are_kept():
    layout = Layout.of({"group": {"mu": 0.0}, "tau": np.zeros(1)})
    posterior = to_arviz(KEY, fit(np.array([1.0, -0.5])).replace(_layout=layout), 500).posterior
    assert_mean(posterior["group.mu"][0], 1.0)
    assert posterior["tau"].shape == (1, 500, 1)


def test_an_unreliable_result_warns():
    with pytest.warns(UserWarning, match="not reliable.*effective sample size"):
        attrs = to_arviz(KEY, fit(np.array([9.0, 9.0])), 500).posterior.attrs
    assert attrs["reliable"] == 0
    assert "effective sample size" in attrs["warnings"]


def test_bad_input_is_refused():
    result = fit(np.zeros(2))
    with pytest.raises(TypeError, match="result must be a Result"):
        to_arviz(result, KEY)
    with pytest.raises(ValueError, match="num_draws"):
        to_arviz(KEY, result, 0)
    with pytest.raises(ValueError, match="many runs"):
        to_arviz(KEY, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result))


def test_no_optional_package_is_imported_with_the_adapters():
    code = "import sys, ais_jax; ais_jax.interop.to_arviz; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"arviz", "distrax", "equinox", "flowjax", "numpyro", "pymc"} & set(modules)
    assert not {"scipy.linalg", "scipy.special"} & set(modules), "They would triple the import."


Y = np.array([1.2, 0.4, 2.1, 1.7, 0.9, 1.4, 2.6, 0.8, 1.1, 1.9])


def pointwise(x, y, noise):
    return jax.scipy.stats.norm.logpdf(y, x[0], noise)


def normal_mean(noise):
    """The prior of the mean is a standard normal."""
    target = aj.Target(lambda x, *args: pointwise(x, *args).sum() - x[0] ** 2 / 2, args=(Y, noise))
    return aj.run(KEY, target, aj.Method(aj.Gaussian(np.ones(1), 1.0)), [50_000])


def exact_loo(noise):
    variance = 1 / (1 + (len(Y) - 1) / noise**2)
    means = variance * (Y.sum() - Y) / noise**2
    return stats.norm(means, np.sqrt(variance + noise**2)).logpdf(Y)


def test_loo_is_the_exact_leave_one_out_and_ranks_the_models():
    fits = {
        str(noise): to_arviz(KEY, normal_mean(noise), log_likelihood=pointwise, observed_data=Y)
        for noise in (2.0, 0.7)
    }
    for noise, data in fits.items():
        loo = arviz.loo(data, pointwise=True)
        found = loo.loo_i if arviz.__version__.startswith("0.") else loo.elpd_i
        # Without leaving it out, the seventh point would be 0.3 higher at the smaller noise.
        np.testing.assert_allclose(found, exact_loo(float(noise)), atol=0.06)
        np.testing.assert_array_equal(data.observed_data["y"], Y)
    assert list(arviz.compare(fits).index) == ["0.7", "2.0"]


def test_log_likelihoods_and_data_are_paired_by_name():
    result = normal_mean(1.0)
    data = to_arviz(KEY, result, 50, log_likelihood=pointwise, observed_data={"height": list(Y)})
    expected = stats.norm(data.posterior["x"].values).logpdf(Y)
    np.testing.assert_allclose(data.log_likelihood["height"], expected)
    data = to_arviz(KEY, result, 50, log_likelihood=lambda x: {"a": x * Y}, observed_data=Y)
    np.testing.assert_allclose(data.log_likelihood["a"], data.posterior["x"].values * Y)
    assert list(data.observed_data) == ["a"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"log_likelihood": lambda x: x.sum()}, ValueError, "each observation"),
        ({"log_likelihood": Y}, TypeError, "log_likelihood must be a function"),
        ({"log_likelihood": True}, ValueError, "needs a model"),
        ({"model": "normal"}, TypeError, "NumPyro or PyMC"),
        ({"observed_data": "y"}, TypeError, "observed_data must be"),
        ({"observed_data": np.ma.masked_less(Y, 1)}, ValueError, "masked"),
    ],
)
def test_bad_observations_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        to_arviz(KEY, normal_mean(1.0), 50, **options)
