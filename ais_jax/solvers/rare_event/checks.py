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
# Subset simulation has neglected a component if it puts less than this share of its mass there.
_NEGLECTED = 0.25
# Rounding by this share of the range of the failing draws moves the probability by about 1%.
_COARSEST_ROUNDING = 2e-3


class Audit(Pytree):
    """Fresh draws of a mixture that is poor as a whole, but may fit a region that chains miss.

    Attributes:
        log_weights: Theirs in the event.
    """

    mixture: LayeredMixture
    normals: Array
    log_weights: Array

    def log_lost(self, normals: Array, log_weights: Array) -> Array:
        """A lower bound on what these final sets lack, where they neglect a component."""
        columns = normals.swapaxes(0, 1).reshape(self.mixture.dim, -1)
        own = self._terms(self.normals, self.log_weights)
        theirs = self._terms(columns, log_weights.ravel())
        is_neglected = (log_sum(theirs) < log_sum(own) + float(np.log(_NEGLECTED)))[:, None]
        own, theirs = (log_sum(jnp.where(is_neglected, it, -jnp.inf).T) for it in (own, theirs))
        return _log_excess(own, log_sum(theirs))

    def _terms(self, normals: Array, log_weights: Array) -> Array:
        """A row for each component, whose sum estimates the probability that it stands for."""
        log_parts = self.mixture.log_parts(normals)
        log_claims = log_parts + self.mixture.log_weights(log_parts)
        return log_claims + log_weights - float(np.log(len(log_weights)))


def _log_excess(log_terms: Array, log_other: Array) -> Array:
    """By how much the sum of these terms, less three standard errors, exceeds another figure."""
    log_least = log_sum(log_terms) + jnp.log1p(-jnp.minimum(3 * ess(log_terms) ** -0.5, 1))
    share = -jnp.expm1(log_other - log_least)
    return jnp.where(share > 0, log_least + jnp.log(share), -jnp.inf)


class Fitted(Pytree):
    """What the phases before the final sets hand over. Subset simulation has no ``proposal``.

    Attributes:
        missing: The share of the probability that the proposal is thought to lack.
        audit: Draws of a learnt mixture whose place subset simulation has taken.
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
    audit: Audit | None = None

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

    @property
    def learnt(self) -> LayeredMixture | None:
        """The learnt mixture that it has, or has given up."""
        if isinstance(self.proposal, LayeredMixture):
            return self.proposal
        return None if self.audit is None else self.audit.mixture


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
    def of(cls, fitted: Fitted, normals: Array, log_weights: Array) -> Self:
        """From the final sets' columns, and their weights in the event."""
        log_total = log_sum(log_weights.ravel())
        scouts, strays, proposal = fitted.scouts, fitted.strays, fitted.proposal
        kinds = jnp.where(jnp.stack([scouts.is_nan, scouts.fails]), scouts.log_weights, -jnp.inf)
        log_nan = log_sum(kinds[0])
        if proposal is None:
            log_uncovered = _log_excess(kinds[1], log_total - float(np.log(log_weights.size)))
            if fitted.audit is not None:
                log_uncovered = jnp.maximum(
                    log_uncovered, fitted.audit.log_lost(normals, log_weights)
                )
            return cls(log_nan, log_uncovered, jnp.zeros(1, bool))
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

    def is_uncovered(self, log_estimate: Estimate) -> Array:
        """Whether the part that the final sample hardly reaches exceeds two standard errors."""
        uncovered = jnp.exp(self.log_uncovered - log_estimate.value)
        return jnp.logical_and(
            jnp.isfinite(log_estimate.value), uncovered > 2 * log_estimate.stderr
        )

    def findings(
        self, log_estimate: Estimate, shares: Array, census: Census | None
    ) -> list[Finding]:
        """Signs of a region that the estimate lacks, given the shares of a ``Grouping``."""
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
                self.is_uncovered(log_estimate),
                "Earlier draws met a part of the event that the final sample hardly reaches, and "
                "put it at {ratio:.2g} times the estimate. " + _REMEDY,
                ratio=jnp.exp(self.log_uncovered - log_estimate.value),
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
