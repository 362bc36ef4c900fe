"""Distributions to draw from. Any object with ``sample`` and ``log_prob`` also serves."""

from ais_jax.proposals.base import Proposal
from ais_jax.proposals.gaussian import Gaussian
from ais_jax.proposals.mixture import Mixture
from ais_jax.proposals.student import StudentT

__all__ = ["Gaussian", "Mixture", "Proposal", "StudentT"]
