"""Ways to combine the stages, for adapting or for estimating."""

from ais_jax.estimation.reweightings import (
    DeterministicMixture,
    MixtureSoFar,
    PastDraws,
    PastProposals,
    Reweighting,
)
from ais_jax.estimation.weightings import (
    DiscardEarly,
    EffectiveSampleSize,
    InverseVariance,
    LastStage,
    Pooled,
    PublishedWeightedAIS,
    SquareRoot,
    Stages,
    WeightedAIS,
    Weighting,
)

__all__ = [
    "DeterministicMixture",
    "DiscardEarly",
    "EffectiveSampleSize",
    "InverseVariance",
    "LastStage",
    "MixtureSoFar",
    "PastDraws",
    "PastProposals",
    "Pooled",
    "PublishedWeightedAIS",
    "Reweighting",
    "SquareRoot",
    "Stages",
    "WeightedAIS",
    "Weighting",
]
