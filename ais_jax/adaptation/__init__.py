"""Rules for learning a proposal. Each combines with every weighting and schedule."""

from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.mixture_em import MixtureEM
from ais_jax.adaptation.mixture_weights import MixtureWeights, OptimalWeights
from ais_jax.adaptation.moment_matching import MomentMatching
from ais_jax.adaptation.population import PopulationMeans

__all__ = ["Adaptation", "Batch", "Lesson", "MixtureEM", "MixtureWeights", "MomentMatching", "OptimalWeights", "PopulationMeans"]
