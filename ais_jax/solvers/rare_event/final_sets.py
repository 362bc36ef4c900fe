"""The final sample of ``probability``: independent sets from a mixture that no longer changes."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, is_rehearsal
from ais_jax._layout import Layout
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.rounding import widened_by
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import finite_or_zero, log_sum, normalize
from ais_jax.proposals.noise import SobolNoise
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
from ais_jax.solvers.rare_event.components import shares_of
from ais_jax.solvers.rare_event.design_points import DesignPoints, unvisited_region
from ais_jax.solvers.rare_event.result import RareEvent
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
    fitted: checks.Fitted
    count: int
    size: int
    design: DesignPoints | None
    is_resampled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.aim_at(self.problem)
        self.weighted = jax.tree_util.Partial(_in_event, self.problem.threshold)

    def aim_at(self, problem: "EventProblem") -> None:
        self.problem, self.has_tolerance = problem, problem.rtol is not None

    @property
    def width(self) -> int:
        """The draws that a set keeps."""
        return self.size

    def shapes(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        """The shape and the type of each array of a set."""
        law, size, components = self.problem.nominal, self.width, self.problem.evaluator.components
        shapes: dict[str, tuple[tuple[int, ...], Any]] = {
            "normals": ((law.dim, size), law.dtype),
            "points": ((law.layout.size, size), law.point_dtype),
            "scores": ((size,), float),
            "log_weights": ((size,), law.dtype),
        }
        return shapes | ({"failed": ((components.size, size), bool)} if components else {})

    def start(self) -> Sets:
        return Sets.empty(self.room, self.shapes(), self.problem.nominal.dtype)

    def draw(self, number: Array) -> tuple[Any, ...]:
        normals, log_weights = self.normals(number)
        return _weigh, normals, log_weights, self.problem.score(normals), self.problem.threshold

    def normals(self, number: Array) -> tuple[Array, Array]:
        """A set's columns in standard normal space, and their log-weights."""
        return sobol_set(self.key, number, self.fitted.proposal, self.size)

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
        problem = self.problem
        options = problem.on_nan, self.is_resampled, problem.evaluator.components
        event = _conclude(state.resized(done), self.fitted, problem.threshold, *options)
        if self.design is not None:
            normals, scores = (np.asarray(state.draws[it])[:done] for it in ("normals", "scores"))
            fails = scores >= np.asarray(problem.threshold)
            unvisited = self.design.unvisited(normals, fails, float(event.log_z.value))
            event = event.replace(_design=self.design, _findings=[unvisited])
        elif is_rehearsal():  # The real call will have design points.
            event = event.replace(_findings=[unvisited_region(np.False_, np.int64(0))])
        return event._in_form_of(problem.nominal)._with_args(problem.args)


@compiled(static=3)
def sobol_set(key: Array, number: Array, proposal: Any, size: int) -> tuple[Array, Array]:
    """Columns from a mixture on standard normal space, and their log-weights."""
    noise = SobolNoise(fold_in(key, number), size, proposal.locs.dtype)
    normals = proposal.draw_labelled(noise)[0]
    return normals, proposal.log_weights(proposal.log_parts(normals))


def arrays_of(normals: Array, log_weights: Array, scored: Scored, threshold: Array) -> Arrays:
    """What a set keeps. Of a system's components that is only which have failed."""
    points, scores, components, _ = scored
    arrays = {"normals": normals, "log_weights": log_weights, "points": points, "scores": scores}
    return arrays if components is None else arrays | {"failed": components >= threshold}


def _weigh(
    normals: Array, log_weights: Array, scored: Scored, threshold: Array
) -> tuple[Arrays, Array]:
    arrays = arrays_of(normals, log_weights, scored, threshold)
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


@compiled(static=(3, 4, 5), once=True)
def _conclude(
    sets: Sets,
    fit: checks.Fitted,
    threshold: Array,
    on_nan: str,
    is_resampled: bool,
    components: Layout | None,
) -> RareEvent:
    """The result, with its error bar completed.

    Resampled draws have weights in a few tight clusters, which a Pareto tail does not describe.
    Their error allows instead for one more draw of the largest weight.
    """
    nominal, scores = sets.draws["log_weights"], sets.draws["scores"].ravel()
    points, log_weights = map(side_by_side, in_event := _in_event(threshold, sets.draws))
    setup = in_sets(len(points), nominal.dtype, nominal.shape, on_nan)
    result = result_of_draws(setup, points, log_weights, fit.faults.followed_by(sets.faults))

    tail = TailFit.of(log_weights, result._record.tail_size)
    unseen = 1.0 if is_resampled else tail.unseen()
    tail = tail.replace(shape=jnp.full_like(tail.shape, jnp.inf)) if is_resampled else tail
    clues = checks.Clues.of(fit, sets.draws["normals"], in_event[1])
    log_z = _with_allowances(result.log_z, log_weights, unseen)
    log_nan = log_sum(jnp.where(jnp.isnan(scores), nominal.ravel(), -jnp.inf))
    log_nan = jnp.maximum(clues.log_nan, log_nan - float(np.log(nominal.size)))
    shares = None
    if components is not None:
        shares = shaped(shares_of(sets.draws["failed"], in_event[1]), components)
    return RareEvent(
        _mean=result._mean,
        log_z=log_z if fit.missing is None else widened_by(log_z, fit.missing),
        ess=result.ess,
        num_evaluations=result.num_evaluations + fit.num_evaluations,
        _proposal=fit.proposal,
        _record=result._record.replace(allowed_tails=tail),
        _args=None,
        _layout=result._layout,
        scores=scores,
        _threshold=threshold,
        _normals=sets.draws["normals"],
        _clues=clues.replace(log_nan=log_nan),
        _findings=[],
        _census=fit.census,
        _shares=shares,
    )


def _with_allowances(log_z: Estimate, log_weights: Array, unseen: Array | float) -> Estimate:
    """Sets can agree exactly on a step, so the error is at least a typical draw's weight."""
    weights = normalize(log_weights)
    rounding = 4 * np.finfo(weights.dtype).eps * jnp.abs(finite_or_zero(log_z.value))
    parts = log_z.stderr, jnp.vdot(weights, weights), unseen * weights.max(), rounding
    stderr = jnp.sqrt(sum(part**2 for part in parts))
    return log_z.replace(value=jnp.minimum(log_z.value, 0), stderr=stderr)
