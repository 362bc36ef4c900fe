"""Fitting a proposal to a target with an optax optimiser."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import jit, make_room_to_compile
from ais_jax._inputs import as_count, as_key, float_dtype
from ais_jax._pytree import Pytree, all_finite, is_traced, put, select
from ais_jax.adaptation.descent import (
    Names,
    as_frozen,
    check_free,
    free_parameters,
    with_parameters,
)
from ais_jax.adaptation.objectives import (
    Levels,
    Objective,
    Pull,
    as_objective,
    as_optimizer,
    pull_of,
    take_step,
)
from ais_jax.engine.diagnosis import COARSEST_ROUNDING
from ais_jax.estimation.sums import log_size
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import screen
from ais_jax.functions.gradients import has_step, refusing_jumps
from ais_jax.functions.target import Values, as_target
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import ess, finite_or_zero, log_sum, log_weights, normalize, temper
from ais_jax.proposals import base
from ais_jax.proposals.bounded import Beta, TruncatedExponential, Uniform
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.positive import Exponential, Gamma
from ais_jax.proposals.product import Product
from ais_jax.proposals.transformed import Transformed
from ais_jax.runtime.loop import Loop

_SMOOTH_FAMILIES = (Elliptical, Exponential, Gamma, Beta, TruncatedExponential, Uniform)
# Weights are degenerate if it takes more draws than this to make one effective draw.
_DRAWS_PER_EFFECTIVE = 10
# Looking for a jump in the target costs about as much as two steps.
_STEPS_PER_LOOK = 8


class TuningHistory(Pytree):
    """Each attribute has one entry for each step, from that step's batch alone.

    Attributes:
        loss: The estimate of the objective.
        ess: The effective sample size.
        log_z: The log of the mean weight.
        tempered: Whether the step was part of the warm-up, on flattened weights.
        skipped: Whether the step was left out, because it was not finite or met no mass.
        num_unusable: The draws at which the target was NaN or +∞. They got zero weight.
    """

    loss: Array
    ess: Array
    log_z: Array
    tempered: Array
    skipped: Array
    num_unusable: Array


class Tuned(Pytree):
    """What :func:`tune` returns.

    Attributes:
        history: The figures of every step.
    """

    _proposal: Any
    history: TuningHistory

    @property
    def proposal(self) -> Any:
        """The proposal after the last step."""
        return base.as_given(self._proposal)

    @property
    def num_skipped(self) -> Array:
        """The number of steps that were left out."""
        return self.history.skipped.sum(axis=-1)

    @property
    def reliable(self) -> Array:
        """Whether it warmed up and took steps, in enough precision. It may not have converged."""
        history = self.history
        return ~(history.tempered[..., -1] | history.skipped.all(axis=-1) | self._is_blurred)

    @property
    def _is_blurred(self) -> Array:
        """Whether rounding the log-density changes the weights."""
        log_z = self.history.log_z[..., -1]
        return jnp.abs(finite_or_zero(log_z)) * float(np.finfo(log_z.dtype).eps) > COARSEST_ROUNDING

    @property
    def warnings(self) -> list[str]:
        """What went wrong, if anything, and what to try."""
        skipped, found = np.asarray(self.history.skipped), []
        if skipped.any():
            found.append(
                f"{skipped.sum()} of {skipped.size} steps were skipped, because no draw had weight "
                "or the step was not finite. Try a wider proposal, a smaller learning rate, or "
                "pathwise=False if the target's gradient can be NaN."
            )
        if np.asarray(self.history.tempered)[..., -1].any():
            found.append(
                "The weights were degenerate at every step, so the objective was never reached. "
                'Try more steps, a wider or richer proposal, or objective="reverse_kl" first.'
            )
        if (is_blurred := np.asarray(self._is_blurred)).any():
            log_z = np.asarray(self.history.log_z)[..., -1]
            size = np.abs(log_z[is_blurred]).max()
            found.append(
                f"The precision of {log_z.dtype} is too coarse for a log-density of size "
                f"{size:.2g}. Subtract a constant from it, or enable float64."
            )
        if unusable := np.asarray(self.history.num_unusable).sum():
            found.append(f"The target was NaN or +inf at {unusable} draws, which got zero weight.")
        return found

    def __repr__(self) -> str:
        notes = [] if is_traced(self) else self.warnings
        return "\n".join([f"Tuned(proposal={self.proposal!r})", *notes])


def tune(
    key: Array,
    target: Any,
    proposal: Any,
    optimizer: Any,
    objective: Objective = "forward_kl",
    num_steps: int = 500,
    batch_size: int = 256,
    *,
    frozen: Any = (),
    pathwise: bool = True,
) -> Tuned:
    """Fit a proposal by stochastic gradient steps, in one compiled scan.

    Args:
        key: A JAX random key.
        target: A ``Target``, or a log-density. The aim p is its density, which need not be
            normalised, or the size of its integrand if it has no density.
        proposal: Where to start. The optimiser moves ``proposal.unconstrained()``.
        optimizer: Such as ``optax.adam(0.05)``. A new optimiser object recompiles.
        objective: ``"forward_kl"``, KL(p‖q); ``"reverse_kl"``, KL(q‖p); ``"variance"``, that of
            the weights; or a smooth function ``h`` of one normalised log-weight, to minimise
            ``E_q[h(log w)]``.
        num_steps: The number of steps.
        batch_size: The number of draws in each.
        frozen: Names in ``proposal.unconstrained()`` that stay fixed, such as ``"scale"``.
        pathwise: Whether to use reparameterised gradients where the proposal allows, until a draw
            falls outside the support or the target is seen to jump. Pass false for a target that
            has no gradient.
    """
    key, target, proposal = as_key(key), as_target(target), base.as_proposal(proposal)
    evaluator = Evaluator.for_proposal(target, proposal)
    if evaluator.is_black_box:
        raise TypeError(
            "tune compiles the target, so it cannot take a BlackBox. "
            "Use run with ais_jax.adaptation.GradientStep."
        )
    plan = _Plan(
        as_optimizer(optimizer),
        as_objective(objective),
        as_count(num_steps, "num_steps"),
        as_count(batch_size, "batch_size"),
        as_frozen(frozen),
        bool(pathwise) and _is_reparameterized(proposal),
    )
    check_free(proposal, plan.frozen, "tune")
    make_room_to_compile()
    # The steps are many, and their gradients gain by all that XLA can do.
    tuned: Tuned = jit(_tune, static=3, size=math.inf)(key, evaluator, proposal, plan)
    return tuned


def _is_reparameterized(proposal: Any) -> bool:
    """Whether the draws, and the density at them, are smooth in the parameters."""
    if isinstance(proposal, Product):
        return all(map(_is_reparameterized, proposal.marginals))
    if isinstance(proposal, Transformed):
        return _is_reparameterized(proposal.base)
    return bool(getattr(proposal, "reparameterized", isinstance(proposal, _SMOOTH_FAMILIES)))


class _Plan(NamedTuple):
    optimizer: Any
    objective: Objective
    num_steps: int
    batch_size: int
    frozen: Names
    pathwise: bool


class _State(NamedTuple):
    """``fit`` holds the optimiser's state, the free parameters and the objective's levels."""

    number: Array
    fit: tuple[Any, Any, Levels]
    met_edge: Array
    is_cold: Array
    history: TuningHistory


def _tune(key: Array, evaluator: Evaluator, proposal: Any, plan: _Plan) -> Tuned:
    dtype, live = float_dtype(proposal), jnp.ones(plan.batch_size, bool)
    build = functools.partial(with_parameters, proposal)
    warms_up = plan.objective != "reverse_kl" and plan.batch_size > _DRAWS_PER_EFFECTIVE
    aim = (evaluator.log_density, None) if evaluator.log_density else (None, evaluator.integrand)
    steps_per_look = min(_STEPS_PER_LOOK, max(plan.num_steps // _STEPS_PER_LOOK, 1))

    def step(state: _State) -> _State:
        number, (moving, free, levels), met_edge, is_cold, history = state

        def draw(free: Any) -> tuple[Array, Array]:
            return base.draw(build(free), Noise(fold_in(key, number), plan.batch_size, dtype))

        if plan.pathwise:
            points, to_parameters, log_q = jax.vjp(draw, free, has_aux=True)
            slopes, log_aim = jax.grad(lambda x: _summed(_log_aim(evaluator, x)), has_aux=True)(
                points
            )
        else:
            points, log_q = draw(free)
            log_aim = _log_aim(evaluator, points)
        log_q = log_q.astype(dtype)
        log_aim = refusing_jumps(
            log_aim, aim, points, "the target", log_factors=-log_q, from_proposal=True
        )
        values, flags = screen(Values(log_aim), log_q, live)
        raw = log_weights(values.log_density, log_q)
        # A pathwise gradient misses the mass that crosses the edge of the support, or a step.
        met_edge |= (raw == -jnp.inf).any()
        if plan.pathwise:
            met_edge |= has_step(aim, points, number % steps_per_look == 0)
        levels = select(is_cold, Levels.start(dtype), levels).including(raw, live)
        pull = pull_of(plan.objective, raw, live, levels)
        if warms_up:
            is_cold, pull = _warm_up(is_cold, raw, pull)
        gradient, through_points = _density_gradients(
            build, free, points, pull, ~met_edge if plan.pathwise else False
        )
        if plan.pathwise:
            (along_path,) = to_parameters(
                through_points - (slopes * pull.path).astype(points.dtype)
            )
            gradient = select(met_edge, gradient, along_path)
        moving, free = take_step(plan.optimizer, moving, free, gradient, pull.loss)
        accepted = all_finite((gradient, free, build(free), levels))
        log_z = log_sum(raw) - jnp.log(jnp.asarray(plan.batch_size, dtype))
        num_unusable = ((flags == 1) | (flags == 2)).sum()
        figures = TuningHistory(pull.loss, ess(raw), log_z, is_cold, ~accepted, num_unusable)
        fit = select(accepted, (moving, free, levels), state.fit)
        return _State(number + 1, fit, met_edge, is_cold, put(history, number, figures))

    free = free_parameters(proposal, plan.frozen)
    fit = plan.optimizer.init(free), free, Levels.start(dtype)
    kinds = dtype, dtype, dtype, bool, bool, int
    blank = TuningHistory(*(jnp.zeros(plan.num_steps, kind) for kind in kinds))
    first = _State(jnp.int32(0), fit, jnp.asarray(False), jnp.asarray(warms_up), blank)
    last = Loop().repeat("tune", step, first, plan.num_steps)
    return Tuned(build(last.fit[1]), last.history)


def _warm_up(is_cold: Array, raw: Array, pull: Pull) -> tuple[Array, Pull]:
    """Until the first healthy batch, take forward KL steps on tempered weights.

    From a far start one draw has all the weight, and following it collapses the proposal.
    """
    inside = (raw > -jnp.inf).sum()
    least = jnp.minimum(len(raw) / _DRAWS_PER_EFFECTIVE, inside / 2).astype(raw.dtype)
    is_cold &= ess(raw) <= least
    power = temper(raw, least, is_cold)
    shares = normalize(power * raw)
    return is_cold, select(is_cold, Pull(pull.loss, shares - 1 / len(raw), power * shares), pull)


def _log_aim(evaluator: Evaluator, points: Array) -> Array:
    if evaluator.log_density is not None:
        return evaluator(points).log_density
    integrand = evaluator(points).integrand
    assert integrand is not None
    return log_size(integrand)


def _summed(values: Array) -> tuple[Array, Array]:
    return values.sum(), values


def _density_gradients(
    build: Any, free: Any, points: Array, pull: Pull, is_pathwise: Any
) -> tuple[Any, Any]:
    """One backward pass through log q serves either form: in the parameters, or in the points."""
    factors = select(is_pathwise, pull.path, -pull.score)

    def weighted(free: Any, points: Array) -> Array:
        return matmul(base.log_prob_columns(build(free), points), factors)

    if is_pathwise is False:
        return jax.grad(weighted)(free, points), None
    gradients: tuple[Any, Any] = jax.grad(weighted, (0, 1))(free, points)
    return gradients
