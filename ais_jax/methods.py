"""The published methods. Each is only a choice of pieces."""

from typing import Any

from jax import Array

from ais_jax._inputs import as_count
from ais_jax.adaptation import Adaptation, MomentMatching
from ais_jax.engine.driver import run
from ais_jax.engine.method import Method
from ais_jax.engine.result import Result
from ais_jax.estimation.weightings import (
    DeterministicMixture,
    LastStage,
    Pooled,
    WeightedAIS,
    Weighting,
)


def ais(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Algorithm 1 of Delyon and Portier (2018): adapt on, and estimate from, the pooled stages."""
    return Method(proposal, _rule(adaptation, proposal), weighting, Pooled(), aim=aim)


def wais(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Weighted AIS (Delyon and Portier, 2018): as :func:`ais`, but poor stages count less."""
    return ais(proposal, adaptation, weighting or WeightedAIS(), aim=aim)


def amis(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

    Every draw is weighted against the mixture of all the proposals, to adapt and to estimate.
    """
    mixture = DeterministicMixture()
    return Method(proposal, _rule(adaptation, proposal), weighting or mixture, mixture, aim=aim)


def mamis(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Modified AMIS (Marin, Pudlo and Sedki, 2019): adapt on the last stage, reweight at the end."""
    weighting = weighting or DeterministicMixture()
    return Method(proposal, _rule(adaptation, proposal), weighting, LastStage(), aim=aim)


def importance_sample(
    key: Array,
    target: Any,
    proposal: Any,
    num_draws: int,
    *,
    keep_draws: bool = True,
    on_nan: str = "warn",
    noise: str = "independent",
) -> Result:
    """Importance sampling from a fixed proposal. The options are those of ``run``."""
    schedule = [as_count(num_draws, "num_draws")]
    return run(key, target, Method(proposal), schedule, keep_draws, on_nan=on_nan, noise=noise)


def _rule(adaptation: Adaptation | None, proposal: Any) -> Adaptation:
    return MomentMatching() if adaptation is None else adaptation
