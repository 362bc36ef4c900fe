"""The checks behind the verdict of ``probability``."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, is_traced
from ais_jax.engine.diagnosis import coarse_coordinate
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import Finding, few_draws, too_few
from ais_jax.functions.faults import STANDS_FOR_ZERO, Faults
from ais_jax.kernels.weights import ess, log_sum
from ais_jax.solvers.census import Census
from ais_jax.solvers.rare_event.budget import STEPS
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.search import Scouts, Search
from ais_jax.solvers.rare_event.shifted import ShiftedNormals
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.rare_event.survey import Strays

_REMEDY = "Raise the budget, or make the score rise steadily towards the event."
# A region of less than this share does not show that others of its kind would matter.
_TELLING_SHARE = 0.01
# Rounding by this share of the range of the failing draws moves the probability by about 1%.
_COARSEST_ROUNDING = 2e-3


class Fitted(Pytree):
    """What the phases before the final sets hand over. Subset simulation has no ``proposal``.

    Attributes:
        missing: The share of the probability that the proposal is thought to lack.
        is_latest: Which of a learnt mixture's components the last wave of climbers found.
    """

    proposal: LayeredMixture | ShiftedNormals | None
    scouts: Scouts
    faults: Faults
    num_evaluations: Array
    missing: Any = None
    census: Census | None = None
    strays: Strays | None = None
    is_latest: Array | None = None

    @classmethod
    def of(cls, search: Search, fit: RegionFit, census: Census | None) -> Self:
        """A learnt mixture."""
        is_latest = _is_latest(search.centres.waves, search.step, len(fit.proposal.locs))
        spent = fit.faults, fit.num_evaluations
        return cls(fit.proposal, search.scouts, *spent, None, census, fit.strays, is_latest)

    @classmethod
    @compiled(static=0, once=True)
    def of_scouts(cls, normals: Array, scored: Scored, threshold: Array) -> Self:
        """Scouts alone."""
        faults = scored.noted_in(Faults.none(len(scored.points), normals.dtype))
        return cls(None, Scouts.of(normals, scored, threshold), faults, jnp.int32(len(normals.T)))


def _is_latest(waves: Array, step: Array, count: int) -> Array:
    """NumPy compiles nothing for it."""
    if not is_traced(waves):
        waves, step = jax.device_get((waves, step))
    return waves[:count] == step // STEPS - 1


class Clues(Pytree):
    """What the search saw, which the final sample may not.

    Attributes:
        log_nan: The log of the probability that the score is NaN, by the scouts.
        log_uncovered: The same for the part of the event that the final sample hardly reaches, by
            the scouts and the strays.
        is_late: Which components the last wave of climbers found, if failing scouts were left.
    """

    log_nan: Array
    log_uncovered: Array
    is_late: Array

    @classmethod
    def of(cls, fitted: Fitted, log_total: Array, log_estimate: Array) -> Self:
        """``log_total`` is the log of the sum of the final weights in the event."""
        scouts, strays, proposal = fitted.scouts, fitted.strays, fitted.proposal
        kinds = jnp.where(jnp.stack([scouts.is_nan, scouts.fails]), scouts.log_weights, -jnp.inf)
        log_nan, log_failing = log_sum(kinds)
        if proposal is None:
            # The scouts' own estimate, less three standard errors, is a lower bound.
            log_least = log_failing + jnp.log1p(-jnp.minimum(3 * ess(kinds[1]) ** -0.5, 1))
            excess = -jnp.expm1(jnp.minimum(log_estimate - log_least, 0))
            log_excess = jnp.where(excess > 0, log_least + jnp.log(excess), -jnp.inf)
            return cls(log_nan, log_excess, jnp.zeros(1, bool))
        # One final draw at such a place would outweigh all the others.
        is_uncovered = proposal.log_weights(proposal.log_parts(scouts.normals)) > log_total
        log_uncovered = log_sum(jnp.where(is_uncovered, kinds[1], -jnp.inf))
        if isinstance(proposal, ShiftedNormals) or strays is None or fitted.is_latest is None:
            return cls(log_nan, log_uncovered, jnp.zeros(1, bool))
        abandoned = jnp.where(strays.log_weights(proposal) > log_total, strays.log_masses, -jnp.inf)
        in_use = np.arange(len(proposal.locs)) < proposal.count
        is_explained = (scouts.explained_by(proposal.locs) & in_use[:, None]).any(axis=0)
        is_late = fitted.is_latest & (scouts.fails & ~is_explained).any() & ~proposal.is_nominal
        return cls(log_nan, jnp.maximum(log_uncovered, log_sum(abandoned)), is_late)

    def findings(
        self, log_estimate: Estimate, shares: Array, census: Census | None
    ) -> list[Finding]:
        """Signs of a region that the estimate lacks, given the shares of a ``Grouping``."""
        uncovered = jnp.exp(self.log_uncovered - log_estimate.value)
        # Late components in a region that was known before are no news.
        is_news = self.is_late & (shares > _TELLING_SHARE)
        count = jnp.sum(shares > 0)
        late = Finding(
            is_news.any() & (count > 1),
            "The search had found {count} failure regions, and was still finding more when its "
            "share of the budget ran out. The estimate may be too low. Raise the budget.",
            count=count,
        )
        searches = [late]
        if census is not None:
            # Rare places that the final draws join up, as along a curved edge, hide no others.
            incomplete = census.finding("failure regions", "Raise the budget.").unless(count <= 2)
            searches = [incomplete, late.unless(incomplete.raised)]
        return [
            Finding(
                jnp.isfinite(log_estimate.value) & (uncovered > 2 * log_estimate.stderr),
                "Earlier draws met a part of the event that the final sample hardly reaches, and "
                "put it at {ratio:.2g} times the estimate. " + _REMEDY,
                ratio=uncovered,
            ),
            *searches,
        ]


def nan_scores(faults: Faults, log_nan: Array, log_estimate: Estimate) -> Finding:
    """NaN counts as no event, which matters if the other guess would move the estimate."""
    share = jnp.exp(log_nan - log_estimate.value)
    return Finding(
        faults.counts[0] > 0,
        "The score was NaN at {count:.0f} points, such as {inputs}, which count as outside the "
        "event. Their probability is about {chance:.2g}. Return -inf or inf there, to say which "
        'side they are on, or pass on_nan="zero".',
        fatal=~(share < log_estimate.stderr / 4),
        count=faults.counts[0],
        inputs=faults.points[0],
        chance=jnp.exp(log_nan),
    )


def precision(points: Array, scores: Array, fails: Array) -> list[Finding]:
    """Rounding moves the edge of the event, which no error bar shows."""

    def is_blurred(rows: Array) -> Array:
        if not jnp.issubdtype(rows.dtype, jnp.floating):
            return jnp.zeros(len(rows), bool)
        counts = fails & (jnp.abs(rows) < -STANDS_FOR_ZERO)
        high, low = (jnp.where(counts, part, -jnp.inf).max(axis=1) for part in (rows, -rows))
        # A count or a plateau may have one value throughout the event.
        size, extent = jnp.maximum(high, low), jnp.where(high + low > 0, high + low, 1)
        return jnp.greater(np.finfo(rows.dtype).eps * size, _COARSEST_ROUNDING * extent)

    return [
        coarse_coordinate(is_blurred(points), points.dtype),
        Finding(
            is_blurred(scores[None])[0],
            f"The precision of {scores.dtype} is too coarse for the score, whose spread is tiny "
            "beside its size. Compute it without its constant part, or enable float64.",
        ),
    ]


def of_sample(ess: Array, size: int, tail: TailFit, log_estimate: Estimate) -> list[Finding]:
    """The checks that need the final draws alone."""
    dtype = log_estimate.value.dtype
    return [
        Finding(
            ess == 0,
            "No event was found: no final draw reached the threshold. The event may be impossible, "
            "or too small to find. " + _REMEDY,
        ),
        few_draws((ess > 0) & too_few(ess, size / 4), ess, _REMEDY),
        Finding(
            tail.is_beyond_allowance,
            "The tail of the weights is heavy, so part of the event is seldom reached and the "
            "error bars may be too small. " + _REMEDY,
        ),
        Finding(
            (ess > 0) & (log_estimate.value < np.log(np.finfo(dtype).tiny)),
            f"The estimate is below the range of {dtype}: read log_estimate.",
            fatal=False,
        ),
    ]
