"""The table of published methods, and those of its rows that no other file tests."""

import functools
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from benchmarks import paper
from tests.checks import assert_mean, assert_right

KEY = jax.random.key(0)
PAGE = Path(__file__).parents[1] / "docs" / "methods.md"


def test_every_function_and_option_in_the_table_exists():
    rows = [line.split(" | ") for line in PAGE.read_text().splitlines() if line.startswith("| ")]
    cells = [row[1] for row in rows if row[0] != "| method"]
    assert len(cells) > 50
    for cell in cells:
        calls = re.findall(r"`([\w.]+)([^`]*)`", cell)
        assert calls, cell
        for name, options in calls:
            first, *rest = name.split(".")
            if first == "benchmarks":
                found = getattr(paper, name.removeprefix("benchmarks.paper."))
            else:
                found = functools.reduce(getattr, [first, *rest], aj)
            for option in re.findall(r"(\w+)=", options):
                assert option in inspect.signature(found).parameters, cell


@pytest.mark.slow
def test_a_second_stage_from_a_kernel_estimate_of_the_first():
    target = aj.Mixture([aj.Gaussian([-3.0], 0.25), aj.Gaussian([3.0], 1.0)], [0.25, 0.75])
    pilot_key, key = jax.random.split(KEY)

    @jax.jit
    def stages():
        def weigh(key, proposal, count):
            draws = proposal.sample(key, count)
            return draws, target.log_prob(draws) - proposal.log_prob(draws)

        pilot = weigh(pilot_key, aj.StudentT([0.0], 100.0, 3), 1000)
        smoothed = aj.proposals.KernelDensity(*pilot, bandwidth=0.15, df=3)
        draws, log_weights = weigh(key, smoothed, 1000)
        sizes = aj.diagnostics.ess(pilot[1]), aj.diagnostics.ess(log_weights)
        return aj.estimators.importance(draws[:, 0], log_weights), sizes

    estimate, (before, after) = stages()
    assert_right(estimate, 1.5, useful=0.15)
    assert after > 3 * before


def test_a_mixture_takes_further_controls_beside_its_components():
    """f·p is a sum of a component and of x·p, so together the controls leave no variance."""
    x = np.random.default_rng(0).normal([0, 2], size=(100, 2)).ravel()
    log_probs = stats.norm.logpdf(x[:, None], [0, 2])
    log_weights = aj.mis.log_weights(log_probs[:, 0], log_probs, np.tile([0, 1], 100))
    controls = np.column_stack([np.exp(log_probs - log_probs[:, :1]), x])
    estimate = aj.estimators.control_variates(np.exp(2 * x) + x, controls, [1, 1, 0], log_weights)
    np.testing.assert_allclose(estimate.value, np.exp(2), rtol=1e-10)


@pytest.mark.slow
def test_square_root_weights_combine_the_stages_own_estimates():
    target = aj.Target(integrand=lambda x: jnp.exp(2 * x[0] - x[0] ** 2 / 2))
    method = aj.ais(aj.StudentT([0.0], 1.0, 5), weighting=aj.weightings.SquareRoot())
    result = aj.run(KEY, target, method, [500] * 6, keep_draws=False)
    stages, shares = result.history.integral, np.sqrt(np.arange(1, 7))
    shares /= shares.sum()
    combined = result.integral(stages="all")
    np.testing.assert_allclose(combined.value, shares @ stages.value, rtol=1e-10)
    # The spread between the stages is 5 of the 3,000 degrees of freedom.
    np.testing.assert_allclose(combined.stderr**2, shares**2 @ stages.stderr**2, rtol=0.02)
    assert_right(combined, np.exp(2) * np.sqrt(2 * np.pi), useful=0.5)


@pytest.mark.slow
def test_mixture_weights_for_one_integrand_reach_the_least_asymptotic_variance():
    x = np.linspace(-15, 15, 3001)
    p, q = stats.norm.pdf(x), stats.norm.pdf(x, np.array([[0], [3]]))
    shares = np.linspace(0.05, 0.95, 1801)
    variances = [np.sum((p * (np.exp(x) - np.exp(0.5))) ** 2 / ([a, 1 - a] @ q)) for a in shares]
    target = aj.Target(lambda x: -(x[0] ** 2) / 2, lambda x: jnp.exp(x[0]))
    mixture = aj.Mixture([aj.Gaussian([0.0], 1.0), aj.Gaussian([3.0], 1.0)])
    method = aj.mpmc(mixture, aj.adaptation.OptimalWeights(), aim="centered")
    found = aj.run(KEY, target, method, [2000] * 20).history.proposal.weights[2:, 0]
    assert_mean(found, shares[np.argmin(variances)])
    assert found.std() < 0.03


@pytest.mark.slow
def test_adaptive_metropolis_finds_the_papers_mean():
    means = np.array([paper._metropolis(key, 2)[-1] for key in jax.random.split(KEY, 12)])
    assert_mean(means, 5)
    assert means.std() < 0.03
