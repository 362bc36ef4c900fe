import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from ais_jax.proposals import Proposal, StudentT
from ais_jax.proposals.noise import AntitheticNoise, SobolNoise

KEY = jax.random.key(0)


@pytest.mark.slow
def test_antithetic_neighbours_mirror_each_other():
    @jax.jit
    def make():
        noise = AntitheticNoise(KEY, 10, float)
        student = StudentT([1, 2], [[2, 1], [1, 2]], 3).draw(noise)[0]
        return noise.uniform(2), noise.normal(3), noise.gamma(np.array([2.5])), student

    u, z, gamma, student = map(np.asarray, make())
    for rows, centre in ((u, 0.5), (z, 0), (special.gammainc(2.5, gamma), 0.5), (student, [1, 2])):
        middles = (rows[:, ::2] + rows[:, 1::2]).T / 2
        assert_allclose(middles - centre, 0, atol=1e-12)
        assert len(np.unique(rows)) == rows.size


def test_successive_requests_take_successive_sobol_dimensions():
    @jax.jit
    def make():
        noise = SobolNoise(KEY, 256, float)
        return noise.uniform(1)[0], noise.normal(1)[0]

    u, z = map(np.asarray, make())
    assert len(set(np.floor(16 * u) * 16 + np.floor(16 * special.ndtr(z)))) == 256


def test_antithetic_noise_needs_an_even_size():
    with pytest.raises(ValueError, match="even number of draws; got 7"):
        AntitheticNoise(KEY, 7, float)


@pytest.mark.parametrize("noise", [AntitheticNoise, SobolNoise])
def test_a_proposal_that_needs_a_key_is_refused(noise):
    class Keyed(Proposal):
        def sample(self, key, n):
            return jax.random.normal(key, (n, 1))

    with pytest.raises(ValueError, match=r'not a transform of uniforms.*noise="independent"'):
        Keyed().draw(noise(KEY, 8, float))
