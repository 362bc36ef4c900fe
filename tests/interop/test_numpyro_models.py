import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.interop import sample_numpyro, to_arviz
from tests.checks import assert_mean, assert_right, count_compilations, warning_about
from tests.interop.spying import call_of_sample

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
KEY = jax.random.key(0)
COUNTS = np.array([7, 2, 1])


def dice(counts, concentration=1.0, faces=3):
    p = numpyro.sample("p", dist.Dirichlet(concentration * jnp.ones(faces)))
    numpyro.deterministic("either", p[0] + p[1])
    numpyro.deterministic("total", p.sum())
    numpyro.sample("counts", dist.Multinomial(10, p), obs=counts)


def site(estimate, name):
    return estimate.replace(value=estimate.value[name], stderr=estimate.stderr[name])


def assert_is_dirichlet(result, counts, concentration):
    law = stats.dirichlet(counts + concentration)
    evidence = stats.dirichlet_multinomial.logpmf(counts, np.full(3, concentration), 10)
    assert result.reliable, result.warnings
    assert_right(site(result.mean, "p"), law.mean(), useful=1e-3)
    assert_right(site(result.std, "p"), np.sqrt(law.var()), useful=1e-3)
    assert_right(result.log_z, evidence, useful=1e-3)


@pytest.mark.slow
def test_a_simplex_and_deterministic_sites_come_out_by_name():
    result = sample_numpyro(KEY, dice, COUNTS, concentration=2.0, faces=3)
    assert_is_dirichlet(result, COUNTS, 2.0)
    assert result.names == ["either", "p[0]", "p[1]", "p[2]", "total"]
    assert "p[2]" in result.summary()
    np.testing.assert_allclose(np.sum(np.asarray(result.draws["p"]), axis=1), 1)
    assert_right(site(result.mean, "total"), 1, useful=1e-12)
    assert_right(site(result.std, "total"), 0, useful=1e-12)

    either, levels = stats.beta(13, 3), np.array([0.05, 0.5, 0.95])
    error = np.sqrt(levels * (1 - levels) / result.ess)
    assert np.all(np.abs(either.cdf(result.quantile(levels)["either"]) - levels) < 4.5 * error)
    assert_mean(result.resample(KEY, 2000)["either"], either.mean())
    logs = special.digamma(COUNTS + 2) - special.digamma(16)
    found = result.expect(lambda x, counts: counts @ jnp.log(x["p"]))
    assert_right(found, COUNTS @ logs, useful=0.01)


@pytest.mark.slow
def test_new_data_compile_nothing():
    sample_numpyro(KEY, dice, COUNTS, concentration=2.0, faces=3)
    counts = np.array([1, 4, 5])
    with count_compilations() as compiled:
        result = sample_numpyro(KEY, dice, counts, concentration=3.5, faces=3)
    assert not compiled
    assert_is_dirichlet(result, counts, 3.5)


@pytest.mark.slow
def test_nan_in_the_data_is_named():
    with pytest.warns(UserWarning, match="'concentration' holds NaN"):
        result = sample_numpyro(KEY, dice, COUNTS, concentration=np.nan, faces=3)
    assert not result.reliable


@pytest.mark.slow
def test_the_options_of_sample_are_passed_on():
    with pytest.raises(ValueError, match="budget"):
        sample_numpyro(KEY, dice, COUNTS, budget=0)
    result = sample_numpyro(KEY, dice, COUNTS, ess=1e9, starts=[{"p": [0.2, 0.3, 0.5]}])
    warning_about(result, "budget ran out")
    assert_right(site(result.mean, "p"), (COUNTS + 1) / 13, useful=1e-3)


@pytest.mark.slow
def test_a_correlation_a_dependent_support_and_numpy_on_the_data():
    def model(groups):
        size = len(np.unique(groups))
        root = numpyro.sample("root", dist.LKJCholesky(size, 3.0))
        numpyro.sample("below", dist.Uniform(0, root[1, 1] ** 2))

    result = sample_numpyro(KEY, model, np.array([4, 9, 9]))
    assert result.reliable, result.warnings
    # The correlation is 2 Beta(3, 3) − 1, whose variance is 1/7.
    assert_right(site(result.mean, "below"), 3 / 7, useful=1e-3)
    assert_right(result.log_z, 0, useful=1e-3)
    assert result.mean.value["root"].shape == (2, 2)
    assert np.isfinite(result.std.stderr["root"]).all()


@pytest.mark.slow
def test_an_improper_site_is_named():
    def model():
        numpyro.deterministic("a", jnp.tanh(numpyro.sample("b", dist.Normal())))
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()))

    result = sample_numpyro(KEY, model)
    assert not result.reliable
    warning_about(result, "does not fall off along flat")


@pytest.mark.filterwarnings("error")
def test_forgotten_data_are_pointed_out():
    def model(y=None, unused=None):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)

    with pytest.raises(UserWarning, match=r"no observed site.*'y' is None"):
        sample_numpyro(KEY, model, budget=0)
    # Neither of these is warned of, so each goes on to the check of its budget.
    with pytest.raises(ValueError, match="budget"):
        sample_numpyro(KEY, model, 1.0, budget=0)
    with pytest.raises(ValueError, match="budget"):
        sample_numpyro(KEY, lambda: numpyro.sample("x", dist.Normal()), budget=0)


def test_bad_input_is_refused():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=3):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match=r"'counts' .* discrete"):
        sample_numpyro(KEY, dice, None)
    with pytest.raises(ValueError, match=r"'rows' .* subsample"):
        sample_numpyro(KEY, subsampled)
    with pytest.raises(ValueError, match=r"no latent site.*log_density"):
        sample_numpyro(KEY, lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
    with pytest.raises(TypeError, match="counts"):
        sample_numpyro(KEY, dice)
    with pytest.raises(TypeError, match=r"'num_samples'.*Every keyword but budget"):
        sample_numpyro(KEY, dice, COUNTS, num_samples=1000)
    with pytest.raises(TypeError, match="key must be"):
        sample_numpyro(dice, COUNTS)
    with pytest.raises(ValueError, match=r"shape \(3,\) for 'p'"):
        sample_numpyro(KEY, dice, COUNTS, starts=[{"p": 0.5}])
    with pytest.raises(ValueError, match="support"):
        sample_numpyro(KEY, lambda: numpyro.sample("s", dist.HalfNormal()), starts=[{"s": -1.0}])


@pytest.mark.slow
def test_a_transformed_posterior_has_its_own_verdict():
    result = aj.interop.sample_numpyro(KEY, dice, COUNTS, concentration=2.0, faces=3)
    broken = result.transform(lambda x: {"fine": x["p"], "log": jnp.log(x["either"] - 0.8)})
    assert not broken.reliable
    warning_about(broken, "log is NaN")
    assert_right(site(broken.mean, "fine"), (COUNTS + 2) / 16, useful=1e-3)
    # The prior's concentration goes from 2 to 3, and its constant from 5! to 8! / 2³.
    tighter = result.reweight(lambda x: jnp.log(x["p"]).sum() + np.log(42))
    assert_is_dirichlet(tighter, COUNTS, 3.0)


def gauge(y, is_seen=None):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    with numpyro.plate("points", len(y)):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y, obs_mask=is_seen)


def log_evidence_of_gauge(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 4).logpdf(y)


@pytest.mark.slow
@pytest.mark.parametrize("is_seen", [[True, False, True, True], [True] * 4])
def test_an_obs_mask_gives_the_evidence_of_the_observed_points(is_seen):
    y, is_seen = np.array([1.2, -999, 0.0, 1.9]), np.array(is_seen)
    y[1] = 0.5 if is_seen[1] else y[1]
    start = {"mu": 1.0, "y_unobserved": np.ones(4)}
    result = sample_numpyro(KEY, gauge, y, is_seen, starts=[start])
    assert result.reliable, result.warnings
    assert_right(result.log_z, log_evidence_of_gauge(y[is_seen]), useful=1e-3)
    mu = y[is_seen].sum() / (is_seen.sum() + 0.25)
    assert_right(site(result.mean, "y"), np.where(is_seen, y, mu), useful=1e-2)

    pytest.importorskip("arviz")
    data = to_arviz(KEY, result, 50)
    expected = stats.norm(data.posterior["mu"].values[..., None]).logpdf(y[is_seen])
    np.testing.assert_allclose(data.log_likelihood["y_observed"], expected)
    np.testing.assert_array_equal(data.observed_data["y_observed"], y[is_seen])


@pytest.mark.slow
def test_an_obs_mask_on_a_simplex():
    """The points that are not sampled must add no Jacobian."""

    def model(shares, is_seen):
        with numpyro.plate("points", 3):
            numpyro.sample("p", dist.Dirichlet(np.full(3, 2.0)), obs=shares, obs_mask=is_seen)

    shares = np.array([[0.2, 0.3, 0.5], [0.1, 0.1, 0.8], [0.6, 0.3, 0.1]])
    result = sample_numpyro(KEY, model, shares, np.array([True, False, True]))
    assert_right(result.log_z, stats.dirichlet([2] * 3).logpdf(shares[::2].T).sum(), useful=1e-3)


@pytest.mark.slow
def test_a_series_is_data():
    y = pytest.importorskip("pandas").Series([1.2, 0.5, 0.0, 1.9])
    assert_right(sample_numpyro(KEY, gauge, y).log_z, log_evidence_of_gauge(y), useful=1e-3)


def test_a_param_and_a_masked_array_are_refused():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.param("centre", 1.0)))

    with pytest.raises(ValueError, match=r"'centre' .* numpyro.param"):
        sample_numpyro(KEY, model)
    with pytest.raises(ValueError, match="masked array"):
        sample_numpyro(KEY, gauge, np.ma.masked_values([1.0, -999], -999))


def test_draws_are_unconstrained_and_passed_on_only_if_given():
    def model():
        top = numpyro.sample("top", dist.HalfNormal())
        numpyro.deterministic("half", top / 2)
        numpyro.sample("below", dist.Uniform(0, top).expand([2]))

    top, share = np.array([1.0, 2.0, 4.0]), np.array([[0.1, 0.2], [0.5, 0.6], [0.9, 0.3]])
    draws = {"top": top, "below": top[:, None] * share, "half": top / 2}
    call = call_of_sample(sample_numpyro, KEY, model, draws=draws, method="annealed")
    assert (call.method, call.draws.keys()) == ("annealed", {"top", "below"})
    np.testing.assert_allclose(call.draws["top"], np.log(top))
    np.testing.assert_allclose(call.draws["below"], special.logit(share), atol=1e-12)
    assert not {"method", "draws"} & vars(call_of_sample(sample_numpyro, KEY, model)).keys()


def test_draws_leave_out_the_observed_points_of_an_obs_mask():
    draws = {"mu": np.zeros(2), "y_unobserved": np.arange(6.0).reshape(2, 3)}
    is_seen = np.array([True, False, True])
    call = call_of_sample(sample_numpyro, KEY, gauge, np.ones(3), is_seen, draws=draws)
    np.testing.assert_array_equal(call.draws["y_unobserved"], [[1], [4]])


@pytest.mark.filterwarnings("ignore:model has no observed site")
@pytest.mark.parametrize("wrap", [lambda it: it, lambda it: numpyro.handlers.scale(it, 1.0)])
def test_a_model_keeps_its_own_method_and_draws(wrap):
    def model(method="default", draws=1):
        numpyro.sample("x" if method is None else method, dist.Normal().expand([draws]))

    call = call_of_sample(sample_numpyro, KEY, wrap(model), method=None, draws=3)
    assert call.init["x"].shape == (3,)
    assert not {"method", "draws"} & vars(call).keys()


@pytest.mark.slow
def test_the_model_gives_arviz_its_log_likelihoods(tmp_path):
    pytest.importorskip("arviz")

    def model(x, y=None, noise=1.0):
        slope = numpyro.sample("slope", dist.HalfNormal(2))
        numpyro.factor("penalty", -slope)
        numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)

    x, y = np.array([1.0, 2.0, 3.0]), np.array([0.8, 2.5, 2.9])
    result = sample_numpyro(KEY, model, x, y=y, noise=0.5)
    aj.save(tmp_path / "fit.npz", result)
    loaded, bound = aj.load(tmp_path / "fit.npz"), functools.partial(model, y=y, noise=0.5)
    for fit, given in ((result, None), (result, model), (loaded, bound)):
        data = to_arviz(KEY, fit, 50, model=given)
        assert list(data.log_likelihood) == list(data.observed_data) == ["y"]
        expected = stats.norm(data.posterior["slope"].values[..., None] * x, 0.5).logpdf(y)
        np.testing.assert_allclose(data.log_likelihood["y"], expected)
        np.testing.assert_array_equal(data.observed_data["y"], y)
    assert not hasattr(to_arviz(KEY, result, 50, log_likelihood=False), "log_likelihood")
    with pytest.raises(ValueError, match=r"no observed site.*partial"):
        to_arviz(KEY, loaded, model=model)
