"""The final sample of ``probability``: independent sets from a mixture that no longer changes."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import Finding
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import finite_or_zero, log_sum, normalize
from ais_jax.proposals.noise import SobolNoise
from ais_jax.solvers.census import Census
from ais_jax.solvers.final_sets import (
    LEAST_SETS_TO_STOP,
    Arrays,
    Sets,
    StoredSets,
    in_sets,
    result_of_draws,
    side_by_side,
)
from ais_jax.solvers.rare_event import checks
from ais_jax.solvers.rare_event.fit import RegionFit
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.search import Search
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.solve import short_of_tolerance

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem

_LEAST_ESS_TO_STOP = 200


@dataclasses.dataclass
class EventSets(StoredSets):
    """Each set holds its normals, the user's points, their scores and their log-weights.

    The weights are the nominal density over the proposal's, whether or not a draw is in the event.
    In every set, the mean of weight times any function of a draw is unbiased for its nominal mean.
    """

    problem: "EventProblem"
    key: Array
    search: Search
    fit: RegionFit
    census: Census | None
    count: int
    size: int
    is_resampled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.aim_at(self.problem)
        self.weighted = jax.tree_util.Partial(_in_event, self.problem.threshold)

    def aim_at(self, problem: "EventProblem") -> None:
        self.problem, self.has_tolerance = problem, problem.rtol is not None

    def start(self) -> Sets:
        law, size = self.problem.nominal, self.size
        shapes = {
            "normals": ((law.dim, size), law.dtype),
            "points": ((law.layout.size, size), law.point_dtype),
            "scores": ((size,), float),
            "log_weights": ((size,), law.dtype),
        }
        return Sets.empty(self.room, shapes, law.dtype)

    def draw(self, number: Array) -> tuple[Any, ...]:
        normals, log_weights = self.normals(number)
        return _weigh, normals, log_weights, self.problem.score(normals)

    def normals(self, number: Array) -> tuple[Array, Array]:
        """A set's columns in standard normal space, and their log-weights."""
        return _sobol_set(self.key, number, self.fit.proposal, self.size)

    def suffices(self, state: Sets) -> bool:
        if (done := int(state.done)) < LEAST_SETS_TO_STOP:
            return False
        ess, cv = map(float, _quality(self.sums(state)))
        # The margin is for the error of the error.
        return ess >= _LEAST_ESS_TO_STOP and cv * (1 + done**-0.5) <= (self.problem.rtol or 0)

    def shortfall(self, state: Sets, result: RareEvent) -> Finding:
        missed = np.asarray(result.cv) > (self.problem.rtol or 0)
        return short_of_tolerance(missed, "rtol", ran_out=int(state.done) == self.count)

    def conclude(self, state: Sets, done: int) -> RareEvent:
        options = self.problem.on_nan, self.is_resampled
        event = _conclude(state.resized(done), self.search, self.fit, *options)
        event = event._in_form_of(self.problem.nominal)
        return event.replace(_census=self.census)._with_args(self.problem.args)


@compiled(static=3)
def _sobol_set(
    key: Array, number: Array, proposal: LayeredMixture, size: int
) -> tuple[Array, Array]:
    noise = SobolNoise(fold_in(key, number), size, proposal.locs.dtype)
    normals = proposal.draw_labelled(noise)[0]
    return normals, proposal.log_weights(proposal.log_parts(normals))


def _weigh(normals: Array, log_weights: Array, scored: Scored) -> tuple[Arrays, Array]:
    arrays = {"normals": normals, "log_weights": log_weights, **scored._asdict()}
    return arrays, jnp.isnan(scored.scores).astype(jnp.int32)


def _in_event(threshold: Array, draws: Arrays) -> tuple[Array, Array]:
    """The points, and their weights towards the nominal law given the event."""
    # A draw beyond the range of floats has no weight to speak of.
    is_finite = jnp.isfinite(draws["points"]).all(axis=-2)
    counts = (draws["scores"] >= threshold) & is_finite
    points = jnp.where(is_finite[..., None, :], draws["points"], 0)
    return points, jnp.where(counts, draws["log_weights"], -jnp.inf)


@compiled(once=True)
def _quality(sums: Entry) -> tuple[Array, Array]:
    """The effective sample size, and the coefficient of variation with what is added at the end."""
    ess = sums.mass.ess[0]
    return ess, jnp.hypot(sums.mass.log_estimate(few_units=True).stderr, 1 / ess)


@compiled(static=(3, 4), once=True)
def _conclude(
    sets: Sets, search: Search, fit: RegionFit, on_nan: str, is_resampled: bool
) -> RareEvent:
    """The result, with its error bar completed.

    Resampled draws have weights in a few tight clusters, which a Pareto tail does not describe.
    Their error allows instead for one more draw of the largest weight.
    """
    nominal, scores = sets.draws["log_weights"], sets.draws["scores"].ravel()
    points, log_weights = map(side_by_side, _in_event(search.threshold, sets.draws))
    setup = in_sets(len(points), nominal.dtype, nominal.shape, on_nan)
    result = result_of_draws(setup, points, log_weights, fit.faults.followed_by(sets.faults))

    tail = TailFit.of(log_weights, result._record.tail_size)
    unseen = 1.0 if is_resampled else tail.unseen()
    tail = tail.replace(shape=jnp.full_like(tail.shape, jnp.inf)) if is_resampled else tail
    clues = checks.Clues.of(search, fit, log_sum(log_weights))
    log_nan = log_sum(jnp.where(jnp.isnan(scores), nominal.ravel(), -jnp.inf))
    log_nan = jnp.maximum(clues.log_nan, log_nan - float(np.log(nominal.size)))
    return RareEvent(
        _mean=result._mean,
        log_z=_with_allowances(result.log_z, log_weights, unseen),
        ess=result.ess,
        num_evaluations=result.num_evaluations + fit.num_evaluations,
        _proposal=fit.proposal,
        _record=result._record.replace(allowed_tails=tail),
        _args=None,
        _layout=result._layout,
        scores=scores,
        _threshold=search.threshold,
        _normals=sets.draws["normals"],
        _clues=clues.replace(log_nan=log_nan),
        _findings=[],
    )


def _with_allowances(log_z: Estimate, log_weights: Array, unseen: Array | float) -> Estimate:
    """Sets can agree exactly on a step, so the error is at least a typical draw's weight."""
    weights = normalize(log_weights)
    rounding = 4 * np.finfo(weights.dtype).eps * jnp.abs(finite_or_zero(log_z.value))
    parts = log_z.stderr, jnp.vdot(weights, weights), unseen * weights.max(), rounding
    stderr = jnp.sqrt(sum(part**2 for part in parts))
    return log_z.replace(value=jnp.minimum(log_z.value, 0), stderr=stderr)
