"""The final sample of ``sample``: scrambled Sobol sets from the frozen mixture."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, take
from ais_jax.engine.result import Result
from ais_jax.estimation.sums import Entry
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.evaluator import Memory
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.target import Values
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, log_sum, log_weights, normalize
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
from ais_jax.solvers.posterior import checks
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.modes import Hills
from ais_jax.solvers.posterior.proposal import DefensiveMixture
from ais_jax.solvers.posterior.result import Posterior, as_posterior
from ais_jax.solvers.posterior.search import Modes
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.solve import short_of_tolerance

# A tolerance is tested after each set, so it must not read all the draws each time.
_SETS_FOR_SPREAD = 64


class Fitted(NamedTuple):
    """What the phases before the final sets leave for the result.

    Attributes:
        far_values: The density at the probes for an improper target, once they have been made.
    """

    space: Space
    modes: Modes
    rounds: Rounds
    far_values: Array | None


@dataclasses.dataclass
class PosteriorSets(StoredSets):
    """Each set holds the user's points, their log-weights, and the mass on which there was NaN.

    Attributes:
        memory: The values of a black box at the points that were chosen, for a later search.
        stderr: The user's tolerance for the error.
        ess: That for the effective sample size.
        unspent: Evaluations that the phases have counted and did not make.
        noise: With ``"independent"``, the error bars take no credit for the Sobol points.
    """

    key: Array
    model: Model
    fitted: Fitted
    args: Partition
    layout: Layout
    on_nan: str
    memory: Memory
    count: int
    size: int
    stderr: float | None = None
    ess: float | None = None
    unspent: int = 0
    noise: str = "sobol"
    is_frugal: bool = False

    def __post_init__(self) -> None:
        self.aim_at(self)
        self.weighted = jax.tree_util.Partial(weighted_draws)

    def aim_at(self, problem: Any) -> None:
        self.stderr, self.ess = problem.stderr, problem.ess
        self.has_tolerance = self.stderr is not None or self.ess is not None

    def start(self) -> Sets:
        return empty_sets(
            self.room, self.model, self.layout, self.size, self.fitted.rounds.history.dtype
        )

    def draw(self, number: Array) -> tuple[Any, ...]:
        proposal = self.fitted.rounds.proposal
        free, log_proposal = _draw_set(self.key, number, proposal, self.size)
        return (
            weigh,
            self.model.space,
            proposal,
            free,
            log_proposal,
            *self.model.values_and_aux(free),
        )

    def suffices(self, state: Sets) -> bool:
        if int(state.done) < LEAST_SETS_TO_STOP:
            return False
        stderr, ess = map(float, _quality(self.sums(state), state, self.noise))
        return stderr <= (self.stderr or np.inf) and ess >= (self.ess or 0)

    def shortfall(self, state: Sets, result: Any) -> Finding:
        return short_of_tolerance(not self.suffices(state), "stderr or ess")

    def conclude(self, state: Sets, done: int) -> Posterior:
        fitted, state = self.fitted, state.resized(done)
        result, nan_share = summed(state, fitted.rounds.faults, self.on_nan, self.noise)
        posterior: Posterior = _conclude(result, fitted, nan_share, self.layout)
        if self.unspent:
            posterior = posterior.replace(num_evaluations=posterior.num_evaluations - self.unspent)
        return finished(posterior, result, state, self.model, self.args)


def empty_sets(
    count: int, model: Model, layout: Layout, size: int, dtype: Any, **more: Any
) -> Sets:
    """Room for sets of this many draws, with further arrays of the given shapes."""
    shapes = {"points": (layout.size, size), "log_weights": (size,), "nan_mass": ()} | more
    if (form := model.evaluator.aux) is not None:
        shapes["aux"] = form.layout.size, size
    return Sets.empty(count, {name: (it, dtype) for name, it in shapes.items()}, dtype)


def finished(
    posterior: Posterior, result: Result, state: Sets, model: Model, args: Partition
) -> Posterior:
    """With the draws of the result from which it was made, their extras, and the model's data."""
    draws, form = result._record.draws, model.evaluator.aux
    assert draws is not None
    if form is not None and "aux" in state.draws:
        posterior = posterior.replace(aux=form.restored(side_by_side(state.draws["aux"]).T))
    posterior = posterior._with_draws(draws)._with_args(args)
    return posterior._with_rounding(model.evaluator.log_density, draws.points)


def weighted_draws(draws: Arrays) -> tuple[Array, Array]:
    """The points of any sets, and their log-weights."""
    return draws["points"], draws["log_weights"]


@compiled(static=3)
def _draw_set(key: Array, number: Array, proposal: DefensiveMixture, size: int) -> Any:
    points, log_proposal = proposal.draw(
        SobolNoise(fold_in(key, number), size, proposal.locs.dtype)
    )
    # A broken draw is reported by its density, and must not spread NaN through the sums.
    return jnp.where(jnp.isfinite(points), points, 0), log_proposal


def weigh(
    space: Space,
    proposal: DefensiveMixture,
    free: Array,
    log_proposal: Array,
    log_density: Array,
    aux: Array | None = None,
) -> tuple[Arrays, Array]:
    """A set's arrays and faults.

    A NaN that only a far Student reaches is an overflow where the posterior has no mass. So the
    mass of the NaNs is their probability under the mixture's Gaussians alone.
    """
    points, is_nan = space.locate(free)[0], jnp.isnan(log_density)
    values, kinds = screen(Values(log_density), log_proposal, jnp.asarray(True))

    def share_of_cores() -> Array:
        cores = proposal.log_parts(proposal.squared_radii(free))[0][:-1]
        log_cores = log_sum((cores + jnp.log(proposal.weights[:-1, None])).T)
        return matmul(normalize(log_cores - log_proposal), is_nan.astype(cores.dtype))

    drawn = jnp.where(jnp.isfinite(log_proposal), log_proposal, 0)
    arrays = {
        "points": jnp.where(jnp.isfinite(points), points, 0),
        "log_weights": log_weights(values.log_density, drawn),
        "nan_mass": lax.cond(is_nan.any(), share_of_cores, lambda: jnp.zeros((), free.dtype)),
    }
    return arrays | ({} if aux is None else {"aux": aux}), kinds


@compiled(static=2)
def _quality(sums: Entry, state: Sets, noise: str) -> tuple[Array, Array]:
    """The largest error, of log Z or of a mean in standard deviations, and the sample size."""
    points, weights = weighted_draws(take(state.draws, slice(_SETS_FOR_SPREAD)))
    weights = jnp.where(np.arange(len(weights))[:, None] < state.done, weights, -jnp.inf)
    mean = sums.points.estimate(few_units=True)
    squares, shares = (side_by_side(points) - mean.value[:, None]) ** 2, normalize(weights.ravel())
    errors, of_log_z = mean.stderr, sums.mass.log_estimate(few_units=True).stderr
    if noise == "independent":
        read = jnp.minimum(len(weights) / state.done, 1)
        errors = jnp.sqrt(read * matmul(squares, shares**2))
        of_log_z = jnp.sqrt(
            jnp.maximum(1 / sums.mass.ess[0] - 1 / state.done / weights.shape[1], 0)
        )
    worst = divide(errors, jnp.sqrt(matmul(squares, shares))).max()
    return jnp.maximum(worst, of_log_z), sums.mass.ess[0]


@compiled(static=(2, 3))
def summed(state: Sets, earlier: Faults | None, on_nan: str, noise: str) -> tuple[Result, Array]:
    """The engine's result of these sets, and the share of the mass on which there was NaN."""
    points, weights = weighted_draws(state.draws)
    setup = in_sets(points.shape[1], weights.dtype, weights.shape, on_nan, noise)
    faults = state.faults if earlier is None else earlier.followed_by(state.faults)
    result = result_of_draws(setup, side_by_side(points), weights.ravel(), faults)
    return result, state.draws["nan_mass"].mean()


@compiled(static=3, once=True)
def _conclude(result: Result, fitted: Fitted, nan_share: Array, layout: Layout) -> Posterior:
    """The posterior without its draws, which the caller puts back to avoid a copy."""
    space, modes, rounds, far_values = fitted
    spent = result.num_evaluations + modes.num_evaluations + rounds.round * rounds.width
    findings = [modes.crowding, checks.lost_mass(rounds, result.log_z)]
    if far_values is not None:
        findings.insert(0, checks.improper(space, rounds, far_values))
        spent += len(far_values)
    findings += [] if space.bounds is None else [checks.coarse_near_bounds(space, result)]
    result = result.replace(num_evaluations=spent, _proposal=rounds.proposal)
    posterior = as_posterior(result, layout, findings, nan_share, space.periods)
    hills = Hills.of(space, modes, rounds)
    return posterior.replace(_hills=hills, _census=modes.census)._with_draws(None)
