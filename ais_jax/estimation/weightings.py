"""Ways to combine the stages, for adapting or for estimating."""

import jax.numpy as jnp
from jax import Array

from ais_jax._inputs import as_reals, require
from ais_jax._pytree import Pytree
from ais_jax.estimation.stages import Stages
from ais_jax.kernels.stages import LEAST_VARIANCE, once_settled, squared_errors, wais_log_alpha


class Weighting(Pytree):
    """Multiplies the weight of every draw of stage t by α_t. Subclasses define ``log_alpha``.

    For adapting, a stage keeps the α that it had when it ended. A stage whose α is zero teaches
    the next proposal alone and is then forgotten.
    """

    def log_alpha(self, stages: Stages) -> Array:
        """``log α_t`` for every stage, up to a constant."""
        raise NotImplementedError(f"{type(self).__name__} must define log_alpha(stages).")


class Pooled(Weighting):
    """Every draw counts alike: Algorithm 1 of Delyon and Portier (2018)."""

    def log_alpha(self, stages: Stages) -> Array:
        return jnp.zeros_like(stages.size)


class LastStage(Weighting):
    """Only the last stage counts."""

    def log_alpha(self, stages: Stages) -> Array:
        return jnp.where(stages.number == len(stages.size), jnp.zeros_like(stages.size), -jnp.inf)


class DiscardEarly(Weighting):
    """Drops this fraction of the stages, rounded down, and pools the rest."""

    fraction: Array

    def __init__(self, fraction: float = 0.5) -> None:
        self.fraction = require(
            as_reals(fraction, "fraction"),
            lambda x: (x >= 0) & (x < 1),
            "fraction must be at least 0 and below 1",
        )

    def log_alpha(self, stages: Stages) -> Array:
        count = len(stages.size)
        # The margin keeps a product such as 0.29 · 100 from rounding down to 28.
        dropped = jnp.minimum(self.fraction * count * (1 + 1e-6), count - 1)
        return jnp.where(stages.number > dropped, jnp.zeros_like(stages.size), -jnp.inf)


class SquareRoot(Weighting):
    """α_t = √t (Owen and Zhou, 1999).

    It is within 9/8 of the least variance if the stages' variances fall no faster than 1/t.
    """

    def log_alpha(self, stages: Stages) -> Array:
        return jnp.log(stages.number) / 2


class EffectiveSampleSize(Weighting):
    """α_t is the stage's effective sample size over its number of draws, until the run settles.

    From then on the stages share one α, as in :class:`WeightedAIS`.
    """

    def log_alpha(self, stages: Stages) -> Array:
        settled, common = once_settled(stages.efficiency, stages.size, stages.efficiency)
        own = jnp.where(settled.any(), jnp.minimum(stages.efficiency, common), stages.efficiency)
        alpha = jnp.where(settled, common, own)
        return _log_or_drop(alpha, stages.replace(efficiency=alpha))


class InverseVariance(Weighting):
    """α_t is one over the estimated variance of the stage's weights.

    This is biased, often badly: a stage that misses the target has small weights, seems precise
    and outvotes the rest. It is here for comparison.
    """

    def log_alpha(self, stages: Stages) -> Array:
        variance = jnp.maximum(stages.relative_variance, LEAST_VARIANCE)
        return _log_or_drop(1 / variance, stages) - 2 * _known(stages.log_z)


class WeightedAIS(Weighting):
    """Eq. (12) of Delyon and Portier (2018) for the early stages, and one α for the settled ones.

    A stage's own α is low just when it has reached a tail, which biases the estimate however long
    the run. So the stages after the proposal has settled share their mean of ``(w/Z − 1)²``, and no
    earlier stage counts for more than they do.
    """

    def log_alpha(self, stages: Stages) -> Array:
        return wais_log_alpha(stages.size, stages.log_z, stages.efficiency)


class PublishedWeightedAIS(Weighting):
    """Eq. (12) of Delyon and Portier (2018): 1/α_t is the stage's mean of ``(w/Z − 1)²``.

    The paper knows Z. Here it is the mean of the stages' estimates, weighted by their effective
    sample sizes, so the target need not be normalised. It is biased on a skewed target, and is
    here for the paper's experiment.
    """

    def log_alpha(self, stages: Stages) -> Array:
        return -jnp.log(squared_errors(stages.size, stages.log_z, stages.efficiency))


class DeterministicMixture(Pooled):
    """Weights every draw against the mixture of all the proposals (Cornuet et al., 2012).

    It stores the draws, and its cost grows with the square of the number of stages.
    """


class MixtureSoFar(Pooled):
    """Weights each draw against the mixture of the proposals up to its own, and never again.

    This is Remark 2 of Delyon and Portier (2018). It is biased until the proposal has settled.
    """


def _log_or_drop(alpha: Array, stages: Stages) -> Array:
    empty = stages.efficiency == 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, alpha)))


def _known(log_z: Array) -> Array:
    return jnp.where(jnp.isfinite(log_z), log_z, 0)
