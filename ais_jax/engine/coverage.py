"""The denominators of mixture weights.

A draw's *coverage* is Σ n_s q_s(x) / q(x), over the proposals q_s and relative to its own q. As a
ratio it needs no logarithm to accumulate: it is at least the size of the draw's own round, and by
Markov's inequality it is seldom large.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import take
from ais_jax.engine.plan import Plan
from ais_jax.engine.storage import Columns
from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import seldom
from ais_jax.proposals.base import Proposal, log_prob_columns
from ais_jax.proposals.elliptical import Elliptical, StudentT, is_elliptical


class _Inverted(Proposal):
    """An elliptical density whose root has been inverted once, for many evaluations."""

    proposal: Elliptical
    inverse_root: Array
    log_det: Array

    def log_prob_columns(self, points: Array) -> Array:
        radii = linalg.squared_distances(self.inverse_root, self.proposal.loc, points)
        return self.proposal.log_radial(radii) - self.log_det


def density_of(proposal: Any) -> Any:
    """The proposal in the form whose density is cheapest to evaluate again and again."""
    if not is_elliptical(proposal):
        return proposal
    log_det = linalg.log_det_root(proposal.root, proposal.dim)
    return _Inverted(proposal, linalg.invert_root(proposal.root), log_det)


def _twice_power(density: Any) -> int | None:
    """ν + d, if this is a Student of whole ν, whose density is a power that needs no logarithm."""
    student: Any = density.proposal if isinstance(density, _Inverted) else density
    is_whole = type(student) is StudentT and student.whole_df is not None
    return int(student.df + student.dim) if is_whole else None


def with_reach(proposal: Any, columns: Columns) -> Columns:
    """The columns with their ``reach``, if the proposal is such a Student."""
    if columns.reach is not None or (twice := _twice_power(proposal)) is None:
        return columns
    return columns.replace(reach=jnp.exp(columns.log_proposal * (-2 / twice)))


def density_ratio(density: Any, columns: Columns) -> Array:
    """This proposal's density over that of each draw's own."""
    limits = np.finfo(columns.log_proposal.dtype)
    most = math.log(limits.max) / 2
    if columns.reach is None or (twice := _twice_power(density)) is None:
        log_ratio = log_prob_columns(density, columns.points) - columns.log_proposal
        return jnp.exp(jnp.minimum(log_ratio, most))
    student, df = density.proposal, density.proposal.df
    radii = linalg.squared_distances(density.inverse_root, student.loc, columns.points)
    height = jnp.exp((student.log_radial(jnp.zeros((), radii.dtype)) - density.log_det) * 2 / twice)
    root = jnp.clip(
        df * height * columns.reach / (df + radii), limits.tiny, math.exp(2 * most / twice)
    )
    ratio: Array = root ** (twice // 2) * (jnp.sqrt(root) if twice % 2 else 1)
    return ratio


def coverage_by(proposals: Any, plan: Plan, last_round: Any, columns: Columns) -> Array:
    """The coverage of one batch by the stacked proposals of the rounds up to ``last_round``."""
    dtype, count = columns.log_proposal.dtype, plan.horizon
    columns = with_reach(proposals, columns)
    # Small batches meet several proposals at a time, and on a GPU all batches are small.
    step = min(max((plan.page if device().is_cpu else device().block) // plan.width, 1), count)
    rounds = np.arange(-(-count // step) * step, dtype=np.int32).reshape(-1, step)
    sizes = (
        np.pad(plan.round_sizes[:count], (0, rounds.size - count))
        .reshape(rounds.shape)
        .astype(dtype)
    )

    def visit(total: Array, block: tuple[Any, Any]) -> tuple[Array, None]:
        rounds, sizes = map(jnp.asarray, block)

        def add(total: Array) -> Array:
            if step == 1:
                return total + sizes[0] * density_ratio(take(proposals, rounds[0]), columns)
            some = take(proposals, jnp.minimum(rounds, count - 1))
            ratios = jax.vmap(density_ratio, (0, None), axis_size=step)(some, columns)
            return total + linalg.matmul(jnp.where(rounds <= last_round, sizes, 0), ratios)

        return seldom(rounds[0] <= last_round, add, total), None

    total, _ = lax.scan(visit, jnp.zeros_like(columns.log_proposal), (rounds, sizes))
    return jnp.where(columns.live & (total > 0), total, 1)
