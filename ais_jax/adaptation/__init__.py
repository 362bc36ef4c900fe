"""Rules for learning a proposal. Each combines with every weighting and schedule."""

from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.moment_matching import MomentMatching

__all__ = ["Adaptation", "Batch", "Lesson", "MomentMatching"]
