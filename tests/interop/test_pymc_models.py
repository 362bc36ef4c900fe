import os
import sys

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import ais_jax as aj
from ais_jax.interop import sample_pymc, to_arviz
from ais_jax.interop.pymc_priors import log_prior_mass
from tests.checks import assert_right, warning_about
from tests.interop.spying import call_of_sample

pm = pytest.importorskip("pymc")
arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains missing values")
KEY = jax.random.key(0)
Y = np.array([1.2, 0.4, np.nan, 1.7])


def part(estimate, name):
    return estimate.replace(value=estimate.value[name], stderr=estimate.stderr[name])


def log_integral(call, low=-30, high=30):
    """Of the density that ``sample`` was given, which has one or two coordinates, on a grid."""
    ((name, like),) = call.init.items()
    axis = np.linspace(low, high, 1201)
    points = np.stack(np.meshgrid(*[axis] * like.size), axis=-1).reshape(-1, *like.shape)
    values = jax.jit(jax.vmap(lambda x: call.log_density({name: x}, *call.args)))(points)
    return special.logsumexp(values) + like.size * np.log(axis[1] - axis[0])


def positive():
    pm.Poisson("y", pm.Gamma("rate", 3, 2), observed=4)
    return stats.nbinom.logpmf(4, 3, 2 / 3)


def interval():
    pm.Binomial("y", 5, pm.Uniform("x", 2, 6) / 4 - 0.5, observed=2)
    return -np.log(6)


def simplex():
    pm.Multinomial("y", 10, pm.Dirichlet("p", [2.0, 3.0, 1.0]), observed=[7, 2, 1])
    return stats.dirichlet_multinomial.logpmf([7, 2, 1], [2, 3, 1], 10)


def zero_sum():
    pm.Normal("y", pm.ZeroSumNormal("z", 2, shape=3), observed=[1.0, 0.0, 2.0])
    return stats.multivariate_normal(cov=5 * np.eye(3) - 4 / 3).logpdf([1, 0, 2])


def correlation():
    pm.Bernoulli("y", pm.LKJCorr("r", n=2, eta=3)[0] ** 2, observed=1)
    return -np.log(7)  # It is 2 Beta(3, 3) − 1.


def potential():
    pm.Potential("tilt", -(pm.Normal("x") ** 2) / 2)
    return -np.log(2) / 2


@pytest.mark.parametrize("build", [positive, interval, simplex, zero_sum, correlation, potential])
def test_the_density_integrates_to_the_evidence(build):
    with pm.Model():
        evidence = build()
        call = call_of_sample(sample_pymc, KEY)
    assert log_integral(call) == pytest.approx(evidence, abs=1e-6)
    assert not {"method", "draws"} & vars(call).keys()


def test_reading_a_model_leaves_the_number_of_devices_alone(monkeypatch):
    """PyMC's JAX backend asks for 100 when it is imported, which child processes would inherit."""
    monkeypatch.delitem(sys.modules, "pymc.sampling.jax", raising=False)
    before = os.environ.get("XLA_FLAGS")
    with pm.Model() as model:
        positive()
    call_of_sample(sample_pymc, KEY, model)
    assert "pymc.sampling.jax" in sys.modules
    assert os.environ.get("XLA_FLAGS") == before


def test_an_angle_is_sampled_over_one_turn():
    with pm.Model() as model:
        pm.VonMises("angle", 3, 2)
    call = call_of_sample(sample_pymc, KEY, model)
    ((low, high),) = call.periodic.values()
    assert call.periodic.keys() == call.init.keys()
    assert log_integral(call, low, high) == pytest.approx(0, abs=5e-3)


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("p"), observed=1)
    call = call_of_sample(sample_pymc, KEY, model)
    assert call.log_density({"p": 1.5}, *call.args) == -np.inf
    assert call.log_density({"p": 0.5}, *call.args) == pytest.approx(
        np.log(stats.norm.pdf(0.5) / 2)
    )


def test_a_cholesky_factor_has_numpyros_density():
    dist, n, eta = pytest.importorskip("numpyro.distributions"), 4, 2.5
    with pm.Model() as model:
        pm.LKJCholeskyCov("c", n=n, eta=eta, sd_dist=pm.Exponential.dist(2), compute_corr=False)
    call = call_of_sample(sample_pymc, KEY, model)
    ((name, like),) = call.init.items()
    free, root = np.random.default_rng(0).normal(size=like.shape), np.zeros((n, n))
    root[np.tril_indices(n)] = free
    logs = root.diagonal().copy()
    np.fill_diagonal(root, np.exp(logs))
    scales = np.linalg.norm(root, axis=1)
    unit = root / scales[:, None]
    # Row i is its length times a point of the sphere, which has i free coordinates.
    jacobian = np.sum(logs + np.log(unit.diagonal()) - np.arange(n) * np.log(scales))
    prior = dist.LKJCholesky(n, eta).log_prob(unit) + stats.expon(scale=0.5).logpdf(scales).sum()
    assert call.log_density({name: free}, *call.args) == pytest.approx(prior + jacobian)
    # Here PyMC's own is +∞.
    assert not call.log_density({name: 25 * np.eye(like.size)[0]}, *call.args) > 0


def test_a_prior_without_a_constant_has_an_unknown_mass():
    with pm.Model() as model:
        pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
    assert log_prior_mass(KEY, model, {}, None).stderr == np.inf


def test_draws_and_starts_are_unconstrained():
    with pm.Model() as model:
        pm.Uniform("below", 0, pm.HalfNormal("top"), shape=2)
    rng = np.random.default_rng(0)
    top, share = rng.uniform(1, 2, (2, 3)), rng.uniform(size=(2, 3, 2))
    chains = {"top": top, "below": top[..., None] * share, "extra": top}
    joined = {name: np.concatenate(it) for name, it in chains.items()}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(chains if is_old else {"posterior": chains})
    for draws in (joined, data, data.posterior):
        call = call_of_sample(sample_pymc, KEY, model, draws=draws, method="annealed")
        assert (call.method, call.draws.keys()) == ("annealed", call.init.keys())
        np.testing.assert_allclose(call.draws["top_log__"], np.log(top).ravel())
        logits = special.logit(share).reshape(6, 2)
        np.testing.assert_allclose(call.draws["below_interval__"], logits)
    call = call_of_sample(sample_pymc, KEY, model, starts=[{"top": 4, "below": [2, 1]}])
    np.testing.assert_allclose(call.starts[0]["below_interval__"], [0, -np.log(3)], atol=1e-12)

    with pytest.raises(ValueError, match="lacks 'below'"):
        sample_pymc(KEY, model, draws={"top": top[0]})
    with pytest.raises(ValueError, match="chains joined"):
        sample_pymc(KEY, model, draws=chains)
    with pytest.raises(ValueError, match=r"'below.* support"):
        sample_pymc(KEY, model, draws=joined | {"below": joined["below"] + 2})
    with pytest.raises(TypeError, match="draws must be a dict"):
        sample_pymc(KEY, model, draws=top)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Poisson("k", 1), "'k' .* discrete"),
        (lambda: pm.Censored("c", pm.Normal.dist(), 0, 1), "'c' .* point mass"),
        (
            lambda: pm.Poisson("y", pm.HalfNormal("s"), observed=np.ma.masked_less([1, -1], 0)),
            "missing values",
        ),
        (lambda: pm.Normal("y", observed=1.0), "no free variable"),
        (lambda: pm.Normal("y", pm.Normal("x"), observed=Y[:2], total_size=9), "total_size"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(Y[:2], batch_size=1)),
            "Minibatch",
        ),
        (lambda: pm.Deterministic("d", pm.Normal("x") + pm.Normal.dist()), "random draw"),
    ],
)
def test_a_model_without_an_exact_continuous_density_is_refused(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=message):
        sample_pymc(KEY, model)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="with model"):
        sample_pymc(KEY)
    with pm.Model() as model:
        pm.ZeroSumNormal("z", shape=3)
    with pytest.raises(TypeError, match="key must be"):
        sample_pymc(model)
    with pytest.raises(ValueError, match="float64"):
        sample_pymc(KEY, model, dtype="float32")


@pytest.mark.slow
def test_data_dims_and_missing_values_go_through_to_arviz(tmp_path):
    x = np.array([1.0, 0.5, 2.0, 1.5])
    with pm.Model(coords={"site": list("abcd")}) as model:
        mean = pm.Deterministic("mean", pm.Normal("b", 0, 2) * pm.Data("x", x), dims="site")
        pm.Normal("y", mean, 1, observed=Y, dims="site")
        result = sample_pymc(KEY)
    x, y = x[[0, 1, 3]], Y[[0, 1, 3]]
    assert result.reliable, result.warnings
    assert not result.warnings
    evidence = stats.multivariate_normal(cov=np.eye(3) + 4 * np.outer(x, x)).logpdf(y)
    assert_right(result.log_z, evidence, useful=2e-3)
    assert_right(part(result.mean, "y_unobserved"), 2 * x @ y / (x @ x + 0.25), useful=5e-3)

    aj.save(tmp_path / "fit.npz", result)
    loaded = to_arviz(KEY, aj.load(tmp_path / "fit.npz"), 50, model=model)
    # The result keeps the data that it was fitted to.
    pm.set_data({"x": np.zeros(4)}, model=model)
    for data in (loaded, to_arviz(KEY, result, 50)):
        slopes = data.posterior["b"].values[..., None]
        np.testing.assert_allclose(data.posterior["mean"].sel(site="c"), 2 * slopes[..., 0])
        np.testing.assert_allclose(data.observed_data["y_observed"], y)
        expected = stats.norm(slopes * x).logpdf(y)
        np.testing.assert_allclose(data.log_likelihood["y_observed"], expected, rtol=1e-6)
    with pm.Model() as other:
        pm.Normal("b", shape=2)
    with pytest.raises(ValueError, match=r"no 'b' of shape \(2,\)"):
        to_arviz(KEY, result, model=other)


@pytest.mark.slow
def test_an_ordered_prior_is_normalised():
    with pm.Model():
        x = pm.Normal("x", [0.5, 0], transform=pm.distributions.transforms.ordered)
        pm.Normal("y", x[1] - x[0], observed=1.0)
        result = sample_pymc(KEY)
    gap = stats.norm(-0.5, np.sqrt(2))
    evidence = integrate.quad(lambda d: gap.pdf(d) * stats.norm.pdf(1 - d), 0, 20)[0] / gap.sf(0)
    assert_right(result.log_z, np.log(evidence), useful=5e-3)


@pytest.mark.slow
def test_a_flat_prior_leaves_the_posterior_and_no_evidence():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu", shape=2), observed=[1.0, 2.0])
        result = sample_pymc(KEY)
    assert result.reliable, result.warnings
    assert_right(part(result.mean, "mu"), [1, 2], useful=5e-3)
    assert result.log_z.stderr == np.inf
    warning_about(result, "not the evidence")
