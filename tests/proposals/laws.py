"""Assertions about what a proposal draws."""

import jax
import numpy as np
import pytest
from scipy import stats

from ais_jax._inputs import float_dtype
from ais_jax.proposals import Noise
from ais_jax.proposals.noise import AntitheticNoise, SobolNoise

NOISES = [Noise, AntitheticNoise, SobolNoise]
SIZE = 8192


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# A proposal runs the same code under every noise, and each noise is another compilation.
each_noise = pytest.mark.parametrize("noise", [slow(Noise), slow(AntitheticNoise), SobolNoise])


@jax.jit(static_argnums=(1, 2))
def _draw(proposal, noise, size):
    return proposal.draw(noise(jax.random.key(0), size, float_dtype(proposal)))


def drawn(proposal, noise=Noise, size=SIZE):
    """Draws as rows, and their log-density, with one of each antithetic pair left out."""
    points, log_prob = _draw(proposal, noise, size)
    kept = slice(1, None, 2) if noise is AntitheticNoise else slice(None)
    return np.asarray(points).T[kept], np.asarray(log_prob)[kept]


def assert_law(values, cdf):
    """Kolmogorov and Smirnov's test. Counts are first spread over their steps of the CDF."""
    levels = cdf(values.astype(float))
    if values.dtype.kind == "i":
        levels -= np.random.default_rng(0).random(len(values)) * (levels - cdf(values - 1))
    assert stats.kstest(levels, "uniform").pvalue > 1e-6


def log_pdf(law, x):
    return law.logpdf(x) if hasattr(law, "logpdf") else law.logpmf(x)
