"""What ``sample`` checks beyond the engine's verdict."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.engine.result import Result
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import normalize
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.proposal import DefensiveMixture
from ais_jax.solvers.posterior.space import Space

# A proper density falls faster than 1/x, so by more than ln 1000 = 6.9 over this many widths.
_FAR, _LEAST_FALL = 1000.0, 5.0
_SIGMAS = 5.0
# By chance a round misses a share −ln(level) / n of its proposal. At 5 sigmas that is 15 / n.
_MISSED_PER_SIGMA = 3.0
_IMPROPER = (
    "The density does not fall off along {coordinate}, so it is improper and has no mean and "
    "no evidence. Give that parameter a proper prior or bounds."
)


@compiled(once=True)
def far_probes(proposal: DefensiveMixture, latest: tuple[Array, Array, Array]) -> Array:
    """The best point of the last round, moved far in both directions along each coordinate."""
    points, _, values = latest
    best = points[:, jnp.nan_to_num(values, nan=-jnp.inf, posinf=-jnp.inf).argmax(), None]
    widths = jnp.sqrt(jnp.sum(proposal.roots[-1] ** 2, axis=1))
    moves = _FAR * jnp.diag(widths)
    return best + jnp.concatenate([moves, -moves], axis=1)


def improper(space: Space, rounds: Rounds, far_values: Array) -> Finding:
    """Whether the density fails to fall off, or its mass has run to the end of the floats."""
    best = jnp.nan_to_num(rounds.latest[2], nan=-jnp.inf, posinf=-jnp.inf).max()
    is_flat = (far_values.reshape(2, -1) > best - _LEAST_FALL).any(axis=0)
    centre = space.locate(rounds.proposal.locs[-1][:, None])[0][:, 0]
    runs_off = ~(jnp.abs(centre) < np.finfo(centre.dtype).max ** 0.75)
    is_improper = (is_flat | runs_off) & (best > STANDS_FOR_ZERO)
    return Finding(
        is_improper.any(),
        _IMPROPER,
        coordinate=is_improper.argmax(),
    )


def found_improper(findings: list[Finding]) -> Array:
    """Whether :func:`improper` is among these, and was raised. An interrupted run lacks it."""
    return next((it.raised for it in findings if it.template == _IMPROPER), jnp.asarray(False))


def lost_mass(rounds: Rounds, log_z: Estimate) -> Finding:
    """Whether a round of learning found clearly more mass than the final sample."""
    found, errors = rounds.history.T
    # A round that happens to have no draw of low weight finds too much, with too small an error.
    errors = jnp.hypot(errors, _MISSED_PER_SIGMA / rounds.width)
    ratios = jnp.exp(jnp.minimum(found - log_z.value, 30))
    rounding = 64 * np.finfo(found.dtype).eps * (1 + jnp.abs(log_z.value))
    sigmas = (ratios - 1) / (jnp.hypot(ratios * errors, log_z.stderr) + rounding)
    # By Markov's inequality, chance gives a thousandfold excess once in a thousand rounds.
    is_excess = (sigmas > _SIGMAS) | (ratios > 1000)
    return Finding(
        is_excess.any() & jnp.isfinite(log_z.value),
        "The stages disagree: a round of learning found {ratio:.3g} times the mass of the final "
        "sample, so some has been lost. Raise the budget, or give starts= near other modes.",
        ratio=jnp.where(is_excess, ratios, 0).max(),
    )


def coarse_near_bounds(space: Space, result: Result) -> Finding:
    """Whether mass hides between a bound and the nearest float, or a far bound blurs the point."""
    draws = result._record.draws
    assert draws is not None
    weights, mean = normalize(draws.log_weights), result._mean.value[:, None]
    spread = jnp.sqrt(matmul(jnp.where(weights > 0, draws.points - mean, 0) ** 2, weights))
    # Under a singularity, many times the weight of the last float lies beyond it.
    touching = matmul(space.touches_bounds(draws.points).astype(weights.dtype), weights)
    is_coarse = (touching > result.log_z.stderr / 20) | (space.resolution(mean)[:, 0] > spread / 50)
    return Finding(
        is_coarse.any(),
        f"The precision of {weights.dtype} is too coarse near the bounds of {{coordinate}}. Use "
        "None for an open end, sample the log of the distance from a bound, or enable float64.",
        coordinate=is_coarse.argmax(),
    )
