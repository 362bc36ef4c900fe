"""Adapters for other libraries. Each imports its library only when it is used."""

from ais_jax.interop.distributions import Distribution

__all__ = ["Distribution"]
