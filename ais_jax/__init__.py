"""Adaptive importance sampling in JAX, with honest error bars."""

from ais_jax import kernels, proposals
from ais_jax._pytree import Pytree, static
from ais_jax.estimation.estimate import Estimate
from ais_jax.proposals import Gaussian, Mixture, Proposal, StudentT

__all__ = [
    "Estimate",
    "Gaussian",
    "Mixture",
    "Proposal",
    "Pytree",
    "StudentT",
    "kernels",
    "proposals",
    "static",
]
