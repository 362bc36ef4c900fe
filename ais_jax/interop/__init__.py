"""Adapters for other libraries. Each imports its library only when it is used."""

from ais_jax.interop.arviz_data import to_arviz
from ais_jax.interop.distributions import Distribution
from ais_jax.interop.flows import Flow
from ais_jax.interop.numpyro_models import sample_numpyro
from ais_jax.interop.pymc_models import sample_pymc

__all__ = ["Distribution", "Flow", "sample_numpyro", "sample_pymc", "to_arviz"]
