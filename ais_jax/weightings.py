"""Ways to combine the stages, for adapting or for estimating."""

from ais_jax.estimation.weightings import (
    DeterministicMixture,
    DiscardEarly,
    EffectiveSampleSize,
    InverseVariance,
    LastStage,
    MixtureSoFar,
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
    "Pooled",
    "PublishedWeightedAIS",
    "SquareRoot",
    "Stages",
    "WeightedAIS",
    "Weighting",
]
