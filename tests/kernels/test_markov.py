import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ais_jax.kernels import markov
from ais_jax.kernels.tempering import equalised, spread

pytestmark = pytest.mark.core


def evaluate(points):
    """The logarithms of unit exponentials."""
    return markov.Walkers(points, jnp.sum(points - jnp.exp(points), axis=0), 1 - jnp.exp(points))


@pytest.mark.parametrize(
    ("move", "more"),
    [(markov.random_walk, ()), (markov.crank_nicolson, ()), (markov.hamiltonian, (3,))],
)
def test_a_move_keeps_a_skewed_density_and_goes_somewhere(move, more):
    start = np.log(np.random.default_rng(0).exponential(size=(2, 20_000)))

    def step(walkers, key):
        return move(key, evaluate, walkers, jnp.array([[0.9], [0.6]]), *more)

    keys = jax.random.split(jax.random.key(0), 10)
    ends, chances = jax.lax.scan(step, evaluate(jnp.asarray(start)), keys)
    assert 0.3 < chances.mean() < 0.99
    for before, after in zip(start, np.asarray(ends.points), strict=True):
        assert stats.kstest(np.exp(after), "expon").pvalue > 1e-3
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.8


def test_temperatures_from_a_wide_normal_are_geometric_in_precision():
    # From variance 100 to 1, a step in β spreads the weights as its change in log-precision.
    fine = np.linspace(0, 1, 2001)
    spreads = np.diff(np.log(0.01 + 0.99 * fine))
    found = equalised(fine[1:], 100 * spreads, 4, np)
    np.testing.assert_allclose(0.01 + 0.99 * found, np.geomspace(0.01, 1, 5)[1:], rtol=0.01)
    assert spread(0.5 * np.random.default_rng(0).normal(size=50_000)) == pytest.approx(
        0.5, abs=0.01
    )
