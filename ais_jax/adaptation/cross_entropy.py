"""The cross-entropy method (Rubinstein, 1997; Rubinstein and Kroese, 2004)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_function, as_number, float_dtype, require
from ais_jax._pytree import static
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.mixture_em import MixtureEM
from ais_jax.adaptation.moment_matching import MomentMatching
from ais_jax.adaptation.risks import KullbackLeibler, MeanStatistics
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.weights import ess, log_weights, normalize
from ais_jax.proposals.base import as_proposal, draw_dtype
from ais_jax.proposals.bounded import Uniform
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.mixture import Mixture
from ais_jax.proposals.product import Product
from ais_jax.proposals.tilting import tilt


class Progress(NamedTuple):
    """The level that the newest stage taught, and the state of the rule that fits."""

    level: Array
    fit: Any


class CrossEntropy(Adaptation):
    """Fit the proposal to the newest stage, or to those of its draws that reach a rising level.

    The arguments are those of ``ais_jax.cross_entropy``.
    """

    fit: Adaptation
    score: Callable[..., Any] | None = static()
    threshold: Array | None
    elite: Array
    smoothing: Array
    online: ClassVar[bool] = True
    aims_at_integrand: ClassVar[bool] = True

    def __init__(
        self, proposal: Any, score: Any, threshold: Any, elite: Any, scale: bool, smoothing: Any
    ) -> None:
        if score is not None:
            as_function(score, "score")
        if (score is None) != (threshold is None):
            raise ValueError(
                f"{'threshold' if threshold is None else 'score'} is missing: the event is "
                "score(x) >= threshold. Give both, or neither to aim at the target's integrand."
            )
        proposal = as_proposal(proposal)
        dtype = float_dtype(proposal)
        self.fit, self.score, self.guard = _fit_for(proposal, scale), score, False
        self.threshold = None if score is None else as_number(threshold, "threshold", dtype)
        self.elite = require(
            as_number(elite, "elite", dtype),
            lambda x: (x > 0) & (x < 1),
            "elite must lie between 0 and 1",
        )
        self.smoothing = require(
            as_number(smoothing, "smoothing", dtype),
            lambda x: (x >= 0) & (x < 1),
            "smoothing must be at least 0 and below 1",
        )

    def check(self, proposal: Any) -> None:
        self.fit.check(proposal)

    def init(self, proposal: Any) -> Progress:
        lowest = np.finfo(self.elite.dtype).min
        return Progress(jnp.full_like(self.elite, lowest), self.fit.init(proposal))

    def update(self, state: Progress, proposal: Any, lesson: Lesson) -> tuple[Progress, Any]:
        batch, level = lesson.statistics, state.level
        if self.threshold is not None:
            level = jnp.minimum(_next_level(batch, level, self.elite), self.threshold)
            log_aim = jnp.where(batch.scores >= level, batch.log_aim, -jnp.inf)
            raw = log_weights(log_aim, batch.log_proposal)
            batch = batch.replace(log_aim=log_aim, weights=normalize(raw))
            lesson = lesson.replace(ess=ess(raw))
        lesson = lesson.replace(statistics=self.fit.observe(proposal, batch))
        fit, fitted = self.fit.update(state.fit, proposal, lesson)
        smoothed = jax.tree.map(lambda a, b: a + self.smoothing * (b - a), fitted, proposal)
        return Progress(level, fit), smoothed

    def scorer(self) -> Callable[..., Any] | None:
        return self.score

    def event_of(self, scores: Array) -> Array | None:
        return None if self.threshold is None else scores >= self.threshold

    def stage_figures(self, state: Progress) -> dict[str, Array]:
        return {} if self.threshold is None else {"level": state.level}

    def own_findings(self, figures: dict[str, Array]) -> list[Finding]:
        if self.threshold is None:
            return []
        short = Finding(
            figures["level"][-1] < self.threshold,
            "The levels rose only to {level:.6g}, short of the threshold {threshold:.6g}. Use "
            "more or larger stages, and scale=False. The score may also be flat or bounded.",
            fatal=False,
            level=figures["level"][-1],
            threshold=self.threshold,
        )
        return [short]


def _next_level(batch: Batch, previous: Array, elite: Array) -> Array:
    """The elite's lowest score. Where that is no progress, as on a plateau, the next score up."""
    assert batch.scores is not None
    inside = batch.log_aim > -jnp.inf
    scores = jnp.sort(jnp.where(inside, batch.scores, -jnp.inf))
    count = inside.sum()
    quantile = scores[-jnp.maximum(jnp.round(elite * count), 1).astype(int)]
    passed = jnp.maximum(previous, scores[-count])
    next_up = jnp.where(scores > passed, scores, scores[-1]).min()
    return jnp.maximum(quantile, next_up)


def movable(proposal: Any) -> Any:
    """The same law, with each uniform factor as a member of its exponential family."""
    if isinstance(proposal, Product):
        return proposal.replace(marginals=tuple(map(movable, proposal.marginals)))
    return tilt(proposal, 0.0) if isinstance(proposal, Uniform) else proposal


def _fit_for(proposal: Any, scale: bool) -> Adaptation:
    """The weighted maximum likelihood fit, in closed form where there is one."""
    if isinstance(proposal, Elliptical):
        return MomentMatching(scale=scale, guard=False)
    if isinstance(proposal, Mixture):
        return MixtureEM()
    factors = _factors(proposal)
    # A value that no elite draw took would never be drawn again, and the estimate would miss it.
    is_discrete = any(jnp.issubdtype(draw_dtype(q), jnp.integer) for q in factors)
    if not scale and all(hasattr(q, "with_mean") for q in factors):
        return MeanStatistics(guard=is_discrete)
    return KullbackLeibler(guard=is_discrete).suited_to(proposal)


def _factors(proposal: Any) -> list[Any]:
    if not isinstance(proposal, Product):
        return [proposal]
    return [factor for marginal in proposal.marginals for factor in _factors(marginal)]
