"""Rules for learning a proposal. Each combines with every weighting and schedule."""

from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.gradient_steps import GradientStep, RyuBoyd
from ais_jax.adaptation.mixture_em import MixtureEM
from ais_jax.adaptation.mixture_weights import MixtureWeights, OptimalWeights
from ais_jax.adaptation.moment_matching import MomentMatching
from ais_jax.adaptation.population import PopulationMeans
from ais_jax.adaptation.risks import GeneralizedMoments, KullbackLeibler, Risk, Variance
from ais_jax.adaptation.vegas import Vegas
from ais_jax.estimation.verdict import Finding

__all__ = [
    "Adaptation",
    "Batch",
    "Finding",
    "GeneralizedMoments",
    "GradientStep",
    "KullbackLeibler",
    "Lesson",
    "MixtureEM",
    "MixtureWeights",
    "MomentMatching",
    "OptimalWeights",
    "PopulationMeans",
    "Risk",
    "RyuBoyd",
    "Variance",
    "Vegas",
]
