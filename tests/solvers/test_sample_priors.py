import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj

KEY, BUDGET = jax.random.key(0), 8000
# A normal mean under a normal prior, and a chance under a beta prior.
LAWS = [stats.norm(1, 2), stats.beta(2, 3)]
LOG_Z = stats.norm.logpdf(3, 1, np.sqrt(5)) + stats.betabinom.logpmf(7, 10, 2, 3)
MEANS = np.array([2.6, 9 / 15])


def likelihood(x, observed, numpy=jnp):
    binomial = np.log(120) + 7 * numpy.log(x[1]) + 3 * numpy.log1p(-x[1])
    return binomial - ((observed - x[0]) ** 2 + np.log(2 * np.pi)) / 2


def in_numpy(x, observed):
    assert 0 < x[1] < 1
    return likelihood(x, observed, np)


def quantiles(u):
    u[:] = 1 + 2 * special.ndtri(u[0]), special.betaincinv(2, 3, u[1])
    return u


def check(result):
    flat = (
        np.hstack(jax.tree.leaves(result.mean.value)),
        np.hstack(jax.tree.leaves(result.mean.stderr)),
    )
    assert result.reliable
    assert abs(result.log_z.value - LOG_Z) < 5 * result.log_z.stderr < 0.05
    assert np.all(np.abs(flat[0] - MEANS) < 5 * flat[1])


@pytest.mark.slow
def test_every_form_of_a_prior_gives_the_conjugate_answer():
    def fit(function, prior):
        return aj.sample(KEY, function, budget=BUDGET, args=(3.0,), prior=prior)

    named = fit(lambda x, y: likelihood([x["a"], x["p"]], y), {"p": LAWS[1], "a": LAWS[0]})
    assert named.names == ["a", "p"]
    check(named)
    product = aj.proposals.Product([aj.Gaussian([1.0], 4.0), aj.proposals.Beta([2.0], [3.0])])
    for prior in (LAWS, product, aj.FromUnitCube(quantiles, 2)):
        check(fit(aj.BlackBox(in_numpy), prior))


@pytest.mark.slow
def test_a_traced_transform_names_the_parameters_and_keeps_extras():
    def transform(u):
        return {"a": 1 + 2 * jax.scipy.special.ndtri(u[0]), "p": u[1]}

    def function(x):
        value = likelihood([x["a"], x["p"]], 3.0) + jax.scipy.stats.beta.logpdf(x["p"], 2, 3)
        return value, (x["a"] * x["p"], x["p"] > 0.5)

    result = aj.sample(
        KEY, function, None, BUDGET, prior=aj.FromUnitCube(transform, 2), has_aux=True
    )
    check(result)
    np.testing.assert_allclose(result.aux[0], result.draws["a"] * result.draws["p"])
    np.testing.assert_array_equal(result.aux[1], result.draws["p"] > 0.5, strict=True)


@pytest.mark.slow
def test_a_simulator_s_extras_are_kept_saved_and_resumed(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x.copy())
        return in_numpy(x, 3.0), {"curve": x[0] * np.arange(3), "sign": int(x[0] > 2)}

    def fit():
        options = {"prior": LAWS, "has_aux": True, "checkpoint": tmp_path / "run"}
        return aj.sample(KEY, aj.BlackBox(simulate), budget=BUDGET, **options)

    check(result := fit())
    assert (paid := len(calls)) == len(np.unique(calls, axis=0)) <= result.num_evaluations
    aj.save(tmp_path / "result", result)
    for it in (result, fit(), aj.load(tmp_path / "result")):
        np.testing.assert_allclose(it.aux["curve"], result.draws[:, :1] * np.arange(3))
        np.testing.assert_array_equal(it.aux["sign"], (result.draws[:, 0] > 2) * 1, strict=True)
    assert len(calls) - paid <= 16


@pytest.mark.slow
def test_data_beyond_the_table_of_a_prior_are_not_reliable():
    far = aj.BlackBox(lambda x: -(((x[0] - 1) ** 2) + (x[1] - 900) ** 2) / 2)
    result = aj.sample(KEY, far, budget=BUDGET, prior=[stats.norm(), stats.halfnorm()])
    assert not result.reliable
    assert "x[1] lies so far in the tail" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "needs init"),
        ({"prior": [stats.poisson(3), stats.norm()]}, TypeError, r"prior\[0\] is discrete"),
        ({"prior": {"a": stats.norm}}, TypeError, "frozen"),
        ({"prior": quantiles}, TypeError, "FromUnitCube"),
        ({"prior": []}, ValueError, "at least one"),
        ({"prior": LAWS, "init": [0.0, 2.0]}, ValueError, "outside its bounds"),
        ({"prior": LAWS, "init": [0.0]}, ValueError, "the prior's points"),
        ({"prior": LAWS, "bounds": (2, 3)}, ValueError, "outside the support"),
        ({"prior": aj.FromUnitCube(quantiles, 2), "init": [0.0, 0.5]}, ValueError, "inverse"),
        ({"init": [0.0, 0.5], "has_aux": True}, TypeError, r"pair \(value, extras\)"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        aj.sample(KEY, likelihood, args=(3.0,), **options)
