import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj

KEY = jax.random.key(0)
MIXING = np.tril(np.full((6, 6), 0.4)) + 0.6 * np.eye(6)


def skewed(x, shape):
    """Correlated log-gammas. The mixing has determinant 1."""
    y = MIXING @ x
    return jnp.sum(shape * y - jnp.exp(y))


TARGET = aj.Target(skewed, args=(2.5,))
METHOD = aj.annealed(aj.Gaussian(np.zeros(6), 9.0))
LOG_Z = 6 * special.gammaln(2.5)


@pytest.mark.core
def test_the_evidence_is_unbiased_and_the_intervals_cover():
    runs = aj.replicate(KEY, TARGET, METHOD, [256], 60)
    ratios = np.exp(runs.log_z.value - LOG_Z)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    low, high = runs.mean.interval()
    truth = np.linalg.solve(MIXING, np.full(6, special.digamma(2.5)))
    assert 0.89 < np.mean((low < truth) & (truth < high)) < 0.99
    # Plain importance sampling from this proposal keeps under 1% of its draws.
    assert runs.ess.mean() > 0.1 * 256
    np.testing.assert_array_equal(runs.num_evaluations, (256 + 64) * 161 + 256)


@pytest.mark.slow
def test_a_black_box_is_counted_and_is_never_asked_outside_the_proposal():
    calls = []

    def log_density(x):
        calls.append(len(x))
        assert np.all((x > 0) & (x < 1))
        return stats.beta.logpdf(x, 30, 2).sum(axis=1)

    method = aj.annealed(aj.proposals.Uniform([0.0, 0.0], [1.0, 1.0]), 24, num_steps=3)
    result = aj.run(KEY, aj.BlackBox(log_density, vectorized=True), method, [1200, 1000])
    assert sum(calls) == result.num_evaluations == result.history.num_evaluations[-1]
    assert result.reliable
    assert abs(result.log_z.value) < 4 * result.log_z.stderr < 0.25
    assert np.all(np.abs(result.mean.value - 30 / 32) < 4 * result.mean.stderr)


@pytest.mark.slow
def test_the_gradient_of_the_evidence_holds_the_paths_fixed():
    def log_z(shape, **options):
        return aj.run(KEY, TARGET.replace(args=(shape,)), METHOD, [2048], **options).log_z.value

    # The terms have a standard deviation of 1.7, and about 1,000 of them are effective.
    assert jax.grad(log_z)(2.5) == pytest.approx(6 * special.digamma(2.5), abs=0.25)
    with pytest.raises(ValueError, match="pathwise=True is refused"):
        jax.grad(log_z)(2.5, pathwise=True)


@pytest.mark.slow
def test_a_run_is_extended_with_its_tuning(tmp_path):
    aj.run(KEY, TARGET, METHOD, [256], checkpoint=tmp_path / "run")
    extended = aj.run(KEY, TARGET, METHOD, [256, 256], checkpoint=tmp_path / "run")
    np.testing.assert_allclose(extended.draws, aj.run(KEY, TARGET, METHOD, [256, 256]).draws)


def test_what_cannot_be_annealed_is_refused():
    with pytest.raises(TypeError, match="continuous"):
        aj.annealed(aj.proposals.Poisson([3.0]))
    with pytest.raises(ValueError, match="num_temperatures"):
        aj.annealed(aj.Gaussian([0.0], 1.0), 0)
    state = aj.engine.init(KEY, METHOD, [8])
    with pytest.raises(TypeError, match="ask and tell"):
        aj.engine.tell(state, aj.engine.ask(state), np.zeros(8))


@pytest.mark.slow
def test_a_population_moves_by_the_same_hamiltonian_kernel():
    start = aj.Population.around(np.zeros((10, 2)), 1.5)
    method = aj.population(start, aj.moves.Hamiltonian(0.3), aj.weightings.DiscardEarly())
    result = aj.run(KEY, lambda x: -jnp.sum((x - 8) ** 2) / 2, method, [200] * 20)
    assert result.reliable
    assert abs(result.log_z.value - np.log(2 * np.pi)) < 4 * result.log_z.stderr
    assert result.num_evaluations == 20 * (200 + 10 * 6)
