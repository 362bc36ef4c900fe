"""Weightings that change the denominators of the weights, as AMIS does.

A draw x from the proposal q has the weight p(x) / q(x). A reweighting puts another density in place
of q, most often a mixture of the proposals, and gives it as a *ratio* to q(x). Under q such a
ratio has a mean of at most 1, so ratios can be summed without logarithms.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import take, when
from ais_jax.estimation.weightings import Pooled
from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import seldom
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal, log_prob_columns
from ais_jax.proposals.elliptical import Elliptical, StudentT, is_elliptical

# A CPU takes this many densities at once, in all.
_BLOCK = 2048


class PastDraws(NamedTuple):
    """Some of a run's draws. Among them may be padding, whose ratios are never used.

    Attributes:
        points: The draws as columns, of shape ``(d, n)``.
        log_proposal: The log-density of each under its own proposal.
        source: The number of that proposal, from 0.
    """

    points: Array
    log_proposal: Array
    source: Array


@dataclasses.dataclass
class PastProposals:
    """The proposals of a run. There is one for each stage, unless small stages share one.

    Attributes:
        newest: The number of the last that has been drawn from.
        numbers: 0, 1, 2, …, for all of them.
        sizes: How many draws each makes, or 0 if it comes after the newest.
    """

    _densities: Any
    _sizes: np.ndarray
    newest: Any

    def __post_init__(self) -> None:
        self.numbers = np.arange(len(self._sizes), dtype=np.int32)
        self.sizes = jnp.where(self.numbers <= self.newest, self._sizes, 0)
        self._latest = take(self._densities, self.newest)

    def mixture(self, draws: PastDraws, counts: Array) -> Array:
        """The density of a mixture of the proposals, over that of each draw's own.

        ``counts`` holds unnormalised shares, with a row for each proposal, and optionally a column
        for each draw. It must be 0 after the newest, as ``sizes`` is.
        """
        return divide(self._total(draws, counts), counts.sum(axis=0))

    def _drawn(self, last: Any) -> Array:
        """The draws of the proposals up to this one."""
        return jnp.asarray(self._sizes.cumsum())[last]

    def _total(self, draws: PastDraws, counts: Array) -> Array:
        """Σ counts · q_s / q. Few draws meet several proposals at a time."""
        count, reach = len(counts), _reach(self._densities, draws)
        block = _BLOCK if device().is_cpu else device().block
        step = min(max(block // len(draws.log_proposal), 1), count)
        numbers = np.arange(-(-count // step) * step, dtype=np.int32).reshape(-1, step)
        padding = [(0, numbers.size - count)] + [(0, 0)] * (counts.ndim - 1)
        shares = jnp.pad(counts.astype(draws.log_proposal.dtype), padding)

        def ratio(density: Any) -> Array:
            return _density_ratio(density, draws, reach)

        def visit(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            numbers, shares = block

            def add(total: Array) -> Array:
                if step == 1:
                    return total + shares[0] * ratio(take(self._densities, numbers[0]))
                some = take(self._densities, jnp.minimum(numbers, count - 1))
                ratios = jax.vmap(ratio, axis_size=step)(some)
                if shares.ndim > 1:
                    return total + (shares * ratios).sum(axis=0)
                return total + linalg.matmul(shares, ratios)

            return seldom((shares != 0).any(), add, total), None

        blocks = jnp.asarray(numbers), shares.reshape(*numbers.shape, *counts.shape[1:])
        return lax.scan(visit, jnp.zeros_like(draws.log_proposal), blocks)[0]


class Reweighting(Pooled):
    """Weights each draw against another density than its own proposal's. Define :meth:`ratio`.

    For AMIS's weights that could be ``return proposals.mixture(draws, proposals.sizes)``. They
    enter ``mean``, ``expect`` and ``log_weights``, but not ``log_z``, which they would bias.

    To save work, a subclass may keep a state: a pytree of float arrays whose last axis runs over
    the draws. :meth:`init` makes it, and :meth:`update` is then called once for each proposal,
    from the draws' own on.

    Attributes:
        revisits: Whether a draw's ratio changes with later proposals. For adapting, the engine
            then stores the draws and weights them all again before each update of the proposal.
    """

    revisits: ClassVar[bool] = True

    def init(self, draws: PastDraws, proposals: PastProposals) -> Any:
        """The state of a batch that the newest proposal has just drawn."""
        return None

    def update(self, state: Any, draws: PastDraws, proposals: PastProposals) -> Any:
        """The state of any draws, the newest proposal's among them, once it has made them all."""
        return state

    def ratio(self, state: Any, draws: PastDraws, proposals: PastProposals) -> Array:
        """The density that each draw is weighted against, over that of its own proposal."""
        raise NotImplementedError(f"{type(self).__name__} must define ratio.")

    def final_state(self, draws: PastDraws, proposals: PastProposals) -> Any:
        """The state of one batch at the end of a run that did not keep it. It replays the run."""
        own = draws.source[0]

        def visit(state: Any, number: Array) -> tuple[Any, None]:
            then = dataclasses.replace(proposals, newest=number)
            return when(number >= own, lambda it: self.update(it, draws, then), state), None

        state = self.init(draws, dataclasses.replace(proposals, newest=own))
        if state is None or not self.revisits:
            return state
        return lax.scan(visit, state, jnp.asarray(proposals.numbers))[0]


class _Mixing(NamedTuple):
    """For each draw, Σ n_s q_s / q over the proposals so far, and its :func:`_reach`."""

    total: Array
    reach: Array | None


class DeterministicMixture(Reweighting):
    """Weights every draw against the mixture of all the proposals (Cornuet et al., 2012).

    It stores the draws, and its cost grows with the square of the number of stages.
    """

    def init(self, draws: PastDraws, proposals: PastProposals) -> _Mixing:
        return _Mixing(proposals._total(draws, proposals.sizes), _reach(proposals._latest, draws))

    def update(self, state: _Mixing, draws: PastDraws, proposals: PastProposals) -> _Mixing:
        sizes = jnp.where(draws.source < proposals.newest, proposals.sizes[proposals.newest], 0)
        ratios = _density_ratio(proposals._latest, draws, state.reach)
        return state._replace(total=state.total + sizes * ratios)

    def ratio(self, state: _Mixing, draws: PastDraws, proposals: PastProposals) -> Array:
        return state.total * (1 / proposals._drawn(proposals.newest))

    def final_state(self, draws: PastDraws, proposals: PastProposals) -> _Mixing:
        return self.init(draws, proposals)


class MixtureSoFar(Reweighting):
    """Weights each draw against the mixture of the proposals up to its own, and never again.

    This is Remark 2 of Delyon and Portier (2018). It is biased until the proposal has settled.
    """

    revisits: ClassVar[bool] = False

    def init(self, draws: PastDraws, proposals: PastProposals) -> _Mixing:
        return _Mixing(proposals._total(draws, proposals.sizes), None)

    def ratio(self, state: _Mixing, draws: PastDraws, proposals: PastProposals) -> Array:
        return state.total / proposals._drawn(draws.source)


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


def _reach(density: Any, draws: PastDraws) -> Array | None:
    """For such a Student, the density of each draw's own proposal to the power −2 / (ν + d)."""
    twice = _twice_power(density)
    return None if twice is None else jnp.exp(draws.log_proposal * (-2 / twice))


def _density_ratio(density: Any, draws: PastDraws, reach: Array | None) -> Array:
    """This proposal's density over that of each draw's own."""
    limits = np.finfo(draws.log_proposal.dtype)
    most = math.log(limits.max) / 2
    if reach is None or (twice := _twice_power(density)) is None:
        log_ratio = log_prob_columns(density, draws.points) - draws.log_proposal
        return jnp.exp(jnp.minimum(log_ratio, most))
    student, df = density.proposal, density.proposal.df
    radii = linalg.squared_distances(density.inverse_root, student.loc, draws.points)
    height = jnp.exp((student.log_radial(jnp.zeros((), radii.dtype)) - density.log_det) * 2 / twice)
    root = jnp.clip(df * height * reach / (df + radii), limits.tiny, math.exp(2 * most / twice))
    ratio: Array = root ** (twice // 2) * (jnp.sqrt(root) if twice % 2 else 1)
    return ratio
