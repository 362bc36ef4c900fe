"""Learning the mixture: damped EM on each round's draws, and new components where mass is missing.

Each step subtracts what the component's own core would have given on the same draws, which is
known to be no change. So the noise of a step shrinks with the misfit, and a Laplace approximation
that is already right is left alone, even in a hundred dimensions.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, put, select, static
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.target import Values
from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import log
from ais_jax.kernels.densities import log_responsibilities, mixture_log_prob
from ais_jax.kernels.linalg import matmul, thin_matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, ess, log_sum, log_weights, normalize, temper
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.posterior.proposal import DefensiveMixture
from ais_jax.solvers.posterior.search import Modes
from ais_jax.solvers.posterior.space import Space

_DEFENSIVE_SHARE, _DEFENSIVE_WIDTH = 0.03, 2.0
_LEAST_HEAVY, _MOST_HEAVY = 0.15, 0.8
# A draw with this many times the mean weight marks missing mass.
_MISSING = 4.0
# A component is dropped below the first mass, or below the second if it began at a mode.
_LEAST_MASS, _LEAST_MODE_MASS = 1e-6, 1e-8
_FULL_FLOORS, _SLOTS_PER_GROWTH = 32, 24

# How far the shares of the draws are levelled, while learning and in the final sample.
_EVENNESS_LEARNING, _EVENNESS_FINAL = 0.5, 0.35

# Convergence is judged by the effective share of the draws in so many rounds. Below the first share
# it goes on, and above the second it ends once it gains less than this factor.
_JUDGED, _USABLE_SHARE, _GOOD_SHARE, _LEAST_GAIN = 3, 0.25, 0.6, 1.02
# It also ends once it has had this many times the effective draws that the final sample needs.
_EFFORT = 1.7


class Components(Pytree):
    """The components being learnt, along a leading axis.

    Attributes:
        masses: Each one's share of the target.
        at_mode: Whether it began at a mode, and so is kept however small it is.
        heavy_share: The share of the draws that come from the Students.
    """

    locs: Array
    roots: Array
    masses: Array
    at_mode: Array
    heavy_share: Array

    @classmethod
    def start(cls, points: Array, roots: Array, shares: Array) -> Self:
        """Begin at the Laplace approximations, without trusting their masses far."""
        found = shares > _LEAST_MODE_MASS
        masses = jnp.where(found, shares + _floor(0.02, shares), 0)
        return cls(points, roots, masses / masses.sum(), found, jnp.asarray(0.25, roots.dtype))

    def proposal(self, evenness: Array | float) -> DefensiveMixture:
        """These components and a broad defensive one. Small ones draw more than their mass."""
        alive = self.masses > 0
        shares = jnp.where(
            alive, (self.masses * self._reach(self.locs)) ** (1 - evenness) + _floor(0.01, alive), 0
        )
        centre, root = self._envelope()
        roots = jnp.concatenate([self.roots, _DEFENSIVE_WIDTH * root[None]])
        return DefensiveMixture(
            jnp.concatenate([self.locs, centre[None]]),
            roots,
            jax.vmap(linalg.invert_root)(roots),
            jnp.append((1 - _DEFENSIVE_SHARE) * shares / shares.sum(), _DEFENSIVE_SHARE),
            jnp.append(jnp.full_like(shares, self.heavy_share), 1),
        )

    def _reach(self, rows: Array) -> Array:
        """More than 1 for points that lie far out, where a missed mass moves the means most."""
        centre = matmul(self.masses, self.locs)
        variances = matmul(self.masses, jnp.sum(self.roots**2, axis=2) + (self.locs - centre) ** 2)
        return 1 + jnp.minimum(((rows - centre) ** 2 / variances).max(axis=1) / 4, 25)

    def _envelope(self) -> tuple[Array, Array]:
        """The mean of the whole mixture, and a root of its covariance, which is never formed."""
        centre = matmul(self.masses, self.locs)
        columns = jnp.concatenate([self.roots, (self.locs - centre)[..., None]], axis=2)
        rows = (jnp.sqrt(self.masses)[:, None, None] * columns).mT.reshape(-1, len(centre))
        upper = jnp.linalg.qr(rows, mode="r")
        return centre, upper.T * jnp.sign(jnp.diagonal(upper))

    def refine(
        self,
        proposal: DefensiveMixture,
        points: Array,
        log_proposal: Array,
        log_weights: Array,
        progress: Array,
    ) -> Self:
        """Learn from one round. ``progress`` runs from 0 to 1, and the steps grow more careful."""
        count, size = len(self.masses), len(log_weights)
        least = jnp.minimum(size / 10, jnp.sum(log_weights > -jnp.inf) / 2)
        power = temper(log_weights, least)
        weights = normalize(power * log_weights)

        whitened = proposal.whiten(points)[:count]
        radii = jnp.sum(whitened**2, axis=1)
        cores, students = jax.tree.map(
            lambda part: part[:count], proposal.log_parts(jnp.pad(radii, ((0, 1), (0, 0))))
        )
        log_masses = jnp.log(self.masses)
        belonging = jnp.exp(log_responsibilities(cores, log_masses))
        claimed = belonging * weights
        masses = claimed.sum(axis=1)
        excess = divide(claimed, masses[:, None]) - normalize(cores - log_proposal)
        locs, roots = jax.vmap(_step, (0, 0, 0, 0, 0, None))(
            self.locs,
            self.roots,
            whitened,
            radii,
            jnp.where(masses[:, None] > 0, excess, 0),
            1 + 4 * progress**2,
        )

        odds = mixture_log_prob(students, log_masses) - mixture_log_prob(cores, log_masses)
        in_students = matmul(
            weights, jax.nn.sigmoid(odds + jax.scipy.special.logit(self.heavy_share))
        )
        # Tempered weights say little about how the mass is shared.
        rate = jnp.where(power < 1, 0.2, 0.6 - 0.3 * progress)
        fit = self.replace(
            locs=locs,
            roots=roots,
            masses=self.masses + rate * (masses - self.masses),
            heavy_share=jnp.clip((self.heavy_share + in_students) / 2, _LEAST_HEAVY, _MOST_HEAVY),
        )
        stakes = weights * self._reach(points.T)
        stakes = divide(stakes, stakes.sum())
        # A component is worth the fit that would be lost without it.
        worth = jnp.log1p(-0.999 * matmul(belonging, stakes))
        worth -= matmul(log(1 - 0.999 * belonging), stakes)
        inside = jnp.sum(log_weights > -jnp.inf)
        is_missing = (stakes * inside > _MISSING) & (weights * inside > 1.5)

        def grow(carry: tuple[Self, Array, Array], _: None) -> tuple[Any, None]:
            """A component for the heaviest draw. The next is for a draw of another parent."""
            fit, stakes, worth = carry
            parent = belonging[:, heaviest := stakes.argmax()].argmax()
            offset, stake = whitened[parent, :, heaviest], stakes[heaviest] * is_missing[heaviest]
            fit, worth = fit._grow(self.locs[parent], self.roots[parent], offset, stake, worth)
            return (fit, jnp.where(belonging[parent] > 0.1, 0, stakes), worth), None

        turns = -(-count // _SLOTS_PER_GROWTH)
        fit = jax.lax.scan(grow, (fit, stakes, worth), length=turns, unroll=turns == 1)[0][0]
        alive = fit.masses > jnp.where(fit.at_mode, _LEAST_MODE_MASS, _LEAST_MASS)
        fit = fit.replace(masses=jnp.where(alive, fit.masses, 0), at_mode=fit.at_mode & alive)
        fit = fit.replace(masses=fit.masses / fit.masses.sum())
        return select(least > 0, fit, self.replace(roots=3 * self.roots))

    def _grow(
        self, loc: Array, root: Array, offset: Array, stake: Array, worth: Array
    ) -> tuple[Self, Array]:
        """Move the least useful component to this offset from a parent, if that gains."""
        spare = jnp.where(self.at_mode, jnp.inf, jnp.where(self.masses > 0, worth, -1))
        chosen = (jnp.arange(len(spare)) == spare.argmin()) & (spare.min() < stake) & (stake > 0)
        # Small offsets are the draw's own noise, rather than the direction of the missing mass.
        place = loc + matmul(root, offset**3 / (offset**2 + 1))
        grown = self.replace(
            locs=jnp.where(chosen[:, None], place, self.locs),
            roots=jnp.where(chosen[:, None, None], root, self.roots),
            masses=jnp.where(chosen, jnp.clip(stake, 0.003, 0.1), self.masses),
        )
        return grown, jnp.where(chosen, jnp.inf, worth)


def _floor(each: float, slots: Array) -> float:
    """What every component gets. Hundreds of them must not starve the heavy ones."""
    return each * min(_FULL_FLOORS / len(slots), 1)


def _step(
    loc: Array, root: Array, whitened: Array, radii: Array, excess: Array, caution: Array
) -> tuple[Array, Array]:
    """Move one component by the moments of ``excess``, the target's weights less its core's."""
    dim = len(loc)
    # A Student's draws have no fourth moment, so the farthest are pulled in.
    capped = jnp.minimum(radii, 9 * dim + 25)
    whitened = whitened * jnp.sqrt(divide(capped, radii))
    squares = excess * excess
    shift, spread = matmul(whitened, excess), thin_matmul(whitened * excess, whitened.T)
    size = jnp.trace(spread) / dim
    identity = jnp.eye(dim, dtype=loc.dtype)
    shape = spread - size * identity

    def trust(signal: Array, noise: Array) -> Array:
        """Most of a change whose noise is harmless, and otherwise what stands above the noise."""
        return jnp.clip(jnp.maximum(1 - divide(noise, signal), 1 / (1 + caution * noise)), 0, 0.85)

    shift *= trust(matmul(shift, shift), matmul(squares, capped))
    size *= trust(dim * size**2, matmul(squares, (capped - dim) ** 2) / dim)
    shape *= trust(jnp.sum(shape**2) / 4, matmul(squares, capped**2) / 4)
    scaled = jnp.maximum(1 + size, 0.1) * identity
    change = linalg.root_of(scaled + shape)
    change = jnp.where(jnp.isfinite(change).all(), change, jnp.sqrt(scaled))
    moved = loc + matmul(root, shift), matmul(root, change)
    return select(jnp.isfinite(moved[0]).all() & jnp.isfinite(moved[1]).all(), moved, (loc, root))


class Rounds(Pytree):
    """The state between rounds.

    Attributes:
        proposal: What the next round, or after the last one the final sample, is drawn from.
        history: For each round, its estimate of log Z and that estimate's relative error.
        latest: The last round's points, their proposal density and the target there.
    """

    key: Array
    round: Array
    fit: Components
    proposal: DefensiveMixture
    faults: Faults
    history: Array
    latest: tuple[Array, Array, Array]
    width: int = static()

    @classmethod
    def start(cls, key: Array, modes: Modes, rounds: int, width: int) -> Self:
        """Begin at the modes."""
        return cls._at(key, modes, width)._with_room(rounds)

    def further(self, key: Array, rounds: int, width: int) -> Self:
        """Begin further rounds from this fit."""
        return self._of(key, self.fit, self.faults, width)._with_room(rounds)

    @classmethod
    @compiled(static=(0, 3), once=True)
    def _at(cls, key: Array, modes: Modes, width: int) -> Self:
        fit = Components.start(modes.points, modes.roots, modes.shares)
        return cls._of(key, fit, Faults.none(fit.locs.shape[1], fit.locs.dtype), width)

    @classmethod
    @compiled(static=(0, 4), once=True)
    def _of(cls, key: Array, fit: Components, faults: Faults, width: int) -> Self:
        dim, dtype = fit.locs.shape[1], fit.locs.dtype
        latest = jnp.zeros((dim, width), dtype), jnp.zeros(width, dtype), jnp.zeros(width, dtype)
        proposal = fit.proposal(_EVENNESS_LEARNING)
        return cls(key, jnp.int32(0), fit, proposal, faults, jnp.zeros(0, dtype), latest, width)

    def _with_room(self, rounds: int) -> Self:
        history = np.full((rounds, 2), -np.inf, self.fit.locs.dtype)
        return self.replace(history=jax.device_put(history))

    @compiled(once=True)
    def with_heavy_tails(self) -> Self:
        """With the most draws from the Students, for a fit that has seen little of the tails."""
        fit = self.fit.replace(heavy_share=jnp.full_like(self.fit.heavy_share, _MOST_HEAVY))
        return self.replace(proposal=fit.proposal(_EVENNESS_LEARNING))

    def effective_share(self, before: int = 0) -> float:
        """Of the draws of the last few rounds, or of those so many rounds earlier."""
        log_z, errors = np.asarray(self.history)[: int(self.round) - before][-_JUDGED:].T
        shares = np.where(np.isfinite(log_z), 1 / (1 + self.width * errors**2), 1 / self.width)
        return float(1 / np.mean(1 / shares))

    def has_converged(self, wanted: float) -> bool:
        """Whether further rounds would not repay themselves, for so many effective draws."""
        if (done := int(self.round)) <= _JUDGED or (
            share := self.effective_share()
        ) < _USABLE_SHARE:
            return False
        is_level = done >= 2 * _JUDGED and share < _LEAST_GAIN * self.effective_share(_JUDGED)
        return done * self.width * share >= _EFFORT * wanted or (is_level and share > _GOOD_SHARE)

    def ask(self) -> tuple[Array, Array]:
        """The next round's points, as columns, and their density."""
        return _draw(self.proposal, self.key, self.round, self.width)

    def tell(self, space: Space, points: Array, log_proposal: Array, log_density: Array) -> Self:
        """Learn from the target's values."""
        # The history's length follows the budget, so the large program is compiled without it.
        given = len(self.history), space, points, log_proposal, log_density
        told, figures = self.replace(history=None)._learn(*given)
        return told.replace(history=_put(self.history, self.round, figures))

    @compiled()
    def _learn(
        self, rounds: int, space: Space, points: Array, log_proposal: Array, log_density: Array
    ) -> tuple[Self, Array]:
        values, kinds = screen(Values(log_density), log_proposal, jnp.asarray(True))
        faults, _ = self.faults.record(kinds, space.locate(points)[0])
        drawn = jnp.isfinite(log_proposal)
        weights = log_weights(values.log_density, log_proposal)
        progress = ((self.round + 1) / rounds).astype(weights.dtype)
        fit = self.fit.refine(
            self.proposal,
            jnp.where(drawn, points, 0),
            jnp.where(drawn, log_proposal, jnp.inf),
            weights,
            progress,
        )
        error = jnp.sqrt(jnp.maximum(divide(1, ess(weights)) - 1 / self.width, 0))
        figures = jnp.stack([log_sum(weights) - math.log(self.width), error])
        told = self.replace(
            round=self.round + 1,
            fit=fit,
            proposal=fit.proposal(jnp.where(progress < 1, _EVENNESS_LEARNING, _EVENNESS_FINAL)),
            faults=faults,
            latest=(points, log_proposal, log_density),
        )
        return told, figures


_put = compiled()(put)


@compiled(static=3)
def _draw(proposal: DefensiveMixture, key: Array, number: Array, width: int) -> tuple[Array, Array]:
    return proposal.draw(Noise(fold_in(key, number), width, proposal.locs.dtype))
