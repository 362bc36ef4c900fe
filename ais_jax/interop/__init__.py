"""Adapters for other libraries. Each imports its library only when it is used."""

from ais_jax.interop.distributions import Distribution
from ais_jax.interop.flows import Flow

__all__ = ["Distribution", "Flow"]
