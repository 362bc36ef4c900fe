"""Fitting the mixture to the event, by cross-entropy with a level for each component.

With one level for all, as in Rubinstein (1997), the region whose score rises fastest takes every
elite draw, and the others are lost.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, all_finite, is_traced, put, select, static, take, when
from ais_jax.functions.faults import Faults
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, ess, log_sum, normalize
from ais_jax.proposals.noise import SobolNoise
from ais_jax.solvers.rare_event.budget import EventBudget
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.search import Search
from ais_jax.solvers.rare_event.space import Scored
from ais_jax.solvers.rare_event.survey import Strays, island_width, log_survey_weights, survey

# A component has its own variance along this many axes.
_MOST_AXES = 8
# What is expected of a region's variance along its direction, and its worth in draws.
_ALONG, _FIRST_COUNT = 0.3, 5
_MEMORY_OF_DRAWS = 0.85
_POWERS = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0])

_ELITE_SHARE = 0.15
_MEMORY = 0.6
# The share of the draws that is spread evenly over the components that may matter.
_EVEN_WHILE_LEARNING, _EVEN_AT_LAST = 0.3, 0.12
_MATTERS, _LEAST_SHELL_SHARE = 0.01, 0.04
# A failing point founds a component if its weight is this many times the mean weight: the first
# where only the shell reaches it, and the second anywhere.
_STRAY_ON_SHELL, _STRAY = 30, 1000
_MOST_FOUNDERS = 4
# A survey takes a mixture of this efficiency, and leaves these rounds to fit what it finds.
_EFFICIENT, _LAST_ROUNDS = 0.12, 3
# In more dimensions than this, one point is mostly noise and makes a poor centre.
_MOST_DIMENSIONS_TO_FOUND = 10
# Learning may end early after so many rounds, or twice as many with a survey, at this effective
# share of the draws, if each component with this share of them rests on so many effective draws.
_LEAST_ROUNDS, _GOOD_SHARE, _NOTABLE_SHARE, _SETTLED_COUNT = 4, 0.2, 0.02, 20


class Component(Pytree):
    """A guess at a region's centre, and the moments of ``count`` effective draws.

    Attributes:
        has_arrived: Whether those draws are in the event. Until then they are only the best of
            the last round, and the region lies beyond them.
    """

    guess: Array
    mean: Array
    cov: Array
    count: Array
    has_arrived: Array

    @classmethod
    def about(cls, centre: Array) -> Self:
        """Before any draw."""
        dim, zero = len(centre), jnp.zeros((), centre.dtype)
        return cls(centre, centre, jnp.zeros((dim, dim), zero.dtype), zero, zero > 0)

    def updated(
        self, points: Array, log_shares: Array, log_weights: Array, has_arrived: Array
    ) -> Self:
        """Take in columns, of which this component has these shares. Wild weights are tempered."""
        dim, total = len(points), jnp.exp(log_shares).sum()
        ladder = normalize(log_shares + _POWERS.astype(points.dtype)[:, None] * log_weights)
        sizes = divide(1, jnp.sum(ladder**2, axis=1))
        # On the way, full weights would hold it back at its level.
        enough = jnp.where(has_arrived, jnp.minimum(0.15 * total, dim + 5), 0.6 * total)
        # Tempering keeps it from the tip of a corner, and is not needed once earlier draws steady
        # it. A round that reaches the tip then has uneven weights, and must not count for less.
        earlier = jnp.where(has_arrived & self.has_arrived, self.count, 0)
        rung = jnp.argmax((sizes >= enough - earlier / 4) | (_POWERS == 0))
        weights = ladder[rung]
        size = jnp.clip(sizes[rung], jnp.where(earlier > enough, enough, 0), total)
        mean = matmul(points, weights)
        offsets, shift = points - mean[:, None], mean - self.mean

        count = size + _MEMORY_OF_DRAWS * earlier
        pace = size / count
        # On the way it stretches along its move, or it would shrink before it got there.
        stretch = jnp.where(has_arrived, 1 - pace, 2)
        cov = matmul(offsets * weights, offsets.T) + stretch * jnp.outer(shift, shift)
        return type(self)(
            jnp.where(has_arrived & (self.has_arrived | (self.count == 0)), self.guess, self.mean),
            self.mean + pace * shift,
            self.cov + pace * (cov - self.cov),
            count,
            has_arrived,
        )

    def first_shape(self) -> tuple[Array, Array, Array]:
        """:meth:`shape` before any draw: that of a region with a nearly flat edge."""
        direction, dim = _direction(self.guess), len(self.guess)
        # A reflection that takes the first coordinate axis to the direction.
        normal = direction.at[0].add(jnp.where(direction[0] < 0, -1, 1))
        axes = jnp.eye(dim, dtype=normal.dtype) - jnp.outer(normal, normal) / jnp.abs(normal[0])
        variances = [_ALONG] + [_first_across(dim)] * min(dim, _MOST_AXES)
        return self.guess, axes[:_MOST_AXES], jnp.asarray(variances, normal.dtype)

    def shape(self) -> tuple[Array, Array, Array]:
        """The location, the most telling axes, and the variances along them and along the rest."""
        dim, variances, vectors = len(self.mean), *self._spectrum()
        # Each axis weighs the guess against the draws, which fix a thin region's place well.
        offsets = matmul(self.guess - self.mean, vectors)
        # The guess is as good as it agrees with the draws, beyond their noise (James and Stein).
        doubt = jnp.mean(offsets**2 - 1.3 * variances / self.count)
        doubt = jnp.where(self.has_arrived, jnp.maximum(doubt, 0.1 / (dim + 2)), 4 / dim)
        pull = variances / (variances + self.count * doubt)
        loc = self.mean + matmul(vectors, pull * offsets)

        typical = jnp.log(variances).mean() if dim > _MOST_AXES else 0
        merit = jnp.abs(jnp.log(variances) - typical)
        merit = merit.at[jnp.abs(matmul(loc, vectors)).argmax()].set(jnp.inf)
        chosen, others = jnp.split(jnp.argsort(-merit), [min(dim, _MOST_AXES)])
        rest = variances[others].mean() if len(others) else 1
        return loc, vectors.T[chosen], jnp.append(variances[chosen], rest)

    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a covariance that can be trusted.

        Two variances can be had from few draws: along the mean, and across it. Whatever else the
        draws show is kept as far as it stands out from Marchenko and Pastur's (1967) noise.
        """
        dim, eps = len(self.mean), np.finfo(self.mean.dtype).eps
        direction = _direction(self.count * self.mean + dim * self.guess)
        least = eps * (jnp.trace(self.cov) + 100 * eps * jnp.vdot(self.mean, self.mean)) + eps**2
        along = jnp.maximum(matmul(direction, matmul(self.cov, direction)), least)
        across = jnp.maximum((jnp.trace(self.cov) - along) / max(dim - 1, 1), least)
        whiten = _two_scales(direction, along**-0.5, across**-0.5)
        ratios, vectors = jnp.linalg.eigh(matmul(whiten, matmul(self.cov, whiten)))

        logs = jnp.log(jnp.maximum(ratios, eps))
        # The edges of the noise are sharp only in many dimensions; few draws span too few axes.
        noise = (0.5 + 0.65 * dim / (dim + 20)) * jnp.sqrt(dim / self.count)
        lowest = jnp.maximum(1 - jnp.maximum(noise, 1.3 * (dim + 1) / self.count), eps)
        edges = 2 * jnp.log(jnp.where(logs > 0, 1 + noise, lowest))
        logs = jnp.sign(logs) * jnp.sqrt(jnp.maximum(logs**2 - edges**2, 0))

        freedom = jnp.maximum(self.count - 1, 0)
        trust = freedom / (freedom + _FIRST_COUNT)
        along, across = (
            jnp.maximum(seen * self.count / jnp.maximum(freedom, 1), first / self.count**4) ** trust
            * first ** (1 - trust)
            for seen, first in ((along, _ALONG), (across, _first_across(dim)))
        )
        root = matmul(_two_scales(direction, along**0.5, across**0.5), vectors) * jnp.exp(logs / 2)
        variances, vectors = _principal_axes(matmul(root, root.T))
        return jnp.maximum(variances, least), vectors


def _principal_axes(cov: Array) -> tuple[Array, Array]:
    """``eigh``, with axes that depend neither on rounding nor on the device's library.

    Many variances are equal here, so a slight grading of the coordinates parts them.
    """
    uneven = np.sqrt(np.arange(2, len(cov) + 2) / len(cov)).astype(cov.dtype)
    grading = 1 + float(np.finfo(cov.dtype).eps) ** (1 / 3) / 10 * uneven
    variances, vectors = jnp.linalg.eigh(cov * grading * grading[:, None])
    return variances, jnp.where(matmul(jnp.asarray(uneven), vectors) < 0, -vectors, vectors)


def _first_across(dim: int) -> float:
    """A little wider than the nominal law, since edges curve."""
    return 1 + min(0.4, 4 / dim)


def _direction(vector: Array) -> Array:
    length = jnp.linalg.norm(vector)
    return jnp.where(length > 0, divide(vector, length), np.arange(len(vector)) == 0)


def _two_scales(direction: Array, along: Array, across: Array) -> Array:
    identity = jnp.eye(len(direction), dtype=direction.dtype)
    return across * identity + (along - across) * jnp.outer(direction, direction)


class RegionFit(Pytree):
    """The mixture between two rounds.

    Attributes:
        log_masses: The probability that each component and the shell has found lately.
        radial: The mean and variance of the log-radius in the event, and the draws behind them.
        normals: The draws to evaluate next, as columns.
        labels: Their components, or −1 for those of the survey.
        is_done: Whether another round would eat into the final sample.
    """

    key: Array
    threshold: Array
    proposal: LayeredMixture
    components: Component
    log_masses: Array
    radial: Array
    round: Array
    normals: Array
    labels: Array
    strays: Strays
    faults: Faults
    num_evaluations: Array
    is_done: Array
    plan: EventBudget = static()

    @classmethod
    @compiled(static=(0, 3), once=True)
    def start(cls, key: Array, search: Search, plan: EventBudget, earlier: Self | None) -> Self:
        """One component for each centre, with equal shares. An earlier fit's islands are strays."""
        centres, dtype = search.centres, search.normals.dtype
        places, in_use = centres.places[: plan.slots], centres.visits[: plan.slots] > 0
        components = jax.vmap(Component.about)(places)
        squares = jnp.where(in_use, jnp.sum(places**2, axis=1), jnp.inf)
        log_radius = jnp.log(squares.min() + len(search.normals)) / 2
        radial = jnp.stack([log_radius, 0.02, 1]).astype(dtype)
        proposal = LayeredMixture(
            *jax.vmap(Component.first_shape)(components),
            shares=jnp.append(0.9 * in_use / centres.count, 0.1).astype(dtype),
            shell=_shell(radial),
            count=centres.count,
            is_nominal=search.scouts.is_common,
        )
        nothing = jnp.full(plan.slots + 1, -jnp.inf, dtype)
        normals, labels = proposal.draw_labelled(SobolNoise(key, plan.width, dtype))
        first = key, search.threshold, proposal, components, nothing, radial, jnp.int32(0)
        spent = search.faults, search.num_evaluations, jnp.asarray(False)
        failing = jnp.where(search.scouts.fails, search.scouts.normals, jnp.nan)
        strays = Strays(failing, jnp.full_like(failing[0], -jnp.inf), jnp.zeros_like(squares))
        if earlier is not None:
            old, founders = earlier.strays, earlier.components.guess.T
            strays = strays.joined_by(old.normals, old.in_use, old.log_masses)
            strays = strays.joined_by(founders, old.visits > 0, earlier.log_masses[:-1])
        strays = strays.heaviest(strays.log_weights(proposal))
        return cls(*first, normals, labels, strays, *spent, plan)

    @compiled()
    def tell(self, scored: Scored, spared: int) -> Self:
        """Refit the mixture, given the scores of ``normals``. Some evaluations must be spared."""
        width, dtype = self.plan.width, self.normals.dtype
        left = self.plan.before_final - spared - self.num_evaluations - width
        points = jnp.hstack([self.normals, self.strays.normals])
        log_parts = self.proposal.log_parts(points)
        log_weights = self.proposal.log_weights(log_parts)
        fails = jnp.append(scored.fails(self.threshold), self.strays.in_use)
        in_event = jnp.where(fails, log_weights, -jnp.inf)
        log_shares = jnp.minimum(log_parts + log_weights, 0)
        is_on_shell = log_shares[-1] > np.log(0.3)
        strays = self._strays(in_event, log_parts[:-1, :width].argmax(axis=0))

        is_drawn = self.labels >= 0
        log_weights, drawn = log_weights[:width], jnp.where(is_drawn, in_event[:width], -jnp.inf)
        log_shares = jnp.where(is_drawn, log_shares[:, :width], -jnp.inf)
        found = log_sum(log_shares + drawn) + jnp.log((1 - _MEMORY) / is_drawn.sum(dtype=dtype))
        can_found = len(points) <= _MOST_DIMENSIONS_TO_FOUND
        if not can_found:
            # Or else the components would never grow into what only the shell reaches.
            log_shares = log_parts[:-1, :width] - log_sum(log_parts[:-1, :width].T)
        learning = self._refitted(scored.ranked, log_shares, log_weights).replace(
            log_masses=jnp.logaddexp(self.log_masses + float(np.log(_MEMORY)), found),
            radial=self._radial(normalize(drawn)),
            round=self.round + 1,
            strays=strays,
            faults=scored.noted_in(self.faults),
            num_evaluations=self.num_evaluations + width,
            is_done=left < width,
        )
        if can_found:
            limits = jnp.log(jnp.where(is_on_shell, _STRAY_ON_SHELL, _STRAY).astype(dtype))
            is_stray = in_event > log_sum(learning.log_masses) + limits
            learning = learning._with_founders(points, jnp.where(is_stray, in_event, -jnp.inf))
        even = jnp.where(learning.is_done, _EVEN_AT_LAST, _EVEN_WHILE_LEARNING).astype(dtype)
        proposal = learning.proposal.replace(
            shares=learning._shares(even), shell=_shell(learning.radial)
        )
        noise = SobolNoise(fold_in(self.key, learning.round), width, dtype)
        normals, labels = proposal.draw_labelled(noise)
        learning = learning.replace(proposal=proposal, normals=normals, labels=labels)
        return learning._surveying(ess(drawn) > _EFFICIENT * is_drawn.sum(), left)

    @property
    def efficiency(self) -> Any:
        """About the effective share of the latest rounds' draws."""
        radial = self.radial if is_traced(self.radial) else np.asarray(self.radial)
        return radial[2] * (1 - _MEMORY) / self.plan.width

    def has_converged(self, wanted: float) -> bool:
        """Whether further rounds would not repay themselves, for so many effective draws."""
        plan, done = self.plan, int(self.round)
        if done < _LEAST_ROUNDS * (2 if plan.survey else 1):
            return False
        parts, shares, radial = jax.device_get((self.components, self.proposal.shares, self.radial))
        is_settled = parts.has_arrived & (parts.count >= _SETTLED_COUNT)
        share = radial[2] * (1 - _MEMORY) / np.sum(np.asarray(self.labels) >= 0)
        is_enough = share > _GOOD_SHARE and done * plan.width * share >= wanted
        return bool(is_enough and is_settled[shares[:-1] > _NOTABLE_SHARE].all())

    def _strays(self, in_event: Array, nearest: Array) -> Strays:
        """With this round's draws. ``in_event`` has their weights, and then the old strays'."""
        is_surveyed, log_weights = self.labels < 0, in_event[: self.plan.width]
        fails, log_total = log_weights > -jnp.inf, log_sum(self.log_masses)
        own = jnp.where(is_surveyed, log_survey_weights(self.normals, log_total), log_weights)
        log_masses = own - float(np.log(self.plan.rounds * self.plan.width))
        is_hit = is_surveyed & fails & (log_weights < log_total + float(np.log(_STRAY_ON_SHELL)))
        visits = self.strays.visits
        hits = jnp.sum(is_hit & (nearest == np.arange(len(visits))[:, None]), axis=1)
        strays = self.strays.joined_by(self.normals, fails, log_masses).heaviest(in_event)
        return strays.replace(visits=jnp.where(visits > 0, visits + hits, 0))

    def _surveying(self, is_efficient: Array, left: Array) -> Self:
        """Give most of the next round to the survey, if the components can spare it."""
        plan, dim = self.plan, len(self.normals)
        if not plan.survey:
            return self
        kept = plan.width - plan.survey
        can_spare = is_efficient & (self.proposal.count * (2 * dim + 8) <= kept)
        is_early = (_LAST_ROUNDS + 1) * plan.width <= left
        points = survey(fold_in(self.key, 0), self.round - 1, log_sum(self.log_masses), dim, plan)
        is_surveyed = can_spare & is_early & ~self.proposal.is_nominal
        is_surveyed &= np.arange(plan.width) >= kept
        return self.replace(
            normals=jnp.where(is_surveyed, jnp.pad(points, ((0, 0), (kept, 0))), self.normals),
            labels=jnp.where(is_surveyed, -1, self.labels),
        )

    def _with_founders(self, points: Array, log_weights: Array) -> Self:
        """Found components at the heaviest of these strays: on an island, say."""
        dim, log_total = len(points), log_sum(self.log_masses)

        def goes_on(carry: tuple[Self, Array]) -> Array:
            count = carry[0].proposal.count
            most = self.proposal.count + (_MOST_FOUNDERS if self.plan.survey else 1)
            can_learn = (log_total > -jnp.inf) & ~self.is_done
            return (
                can_learn
                & (carry[1].max() > -jnp.inf)
                & (count < jnp.minimum(most, self.plan.slots))
            )

        def found(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            learning, log_weights = carry
            place, q = points[:, log_weights.argmax()], learning.proposal
            is_beside = jnp.sum((points - place[:, None]) ** 2, axis=0) < island_width(dim) ** 2
            visits = jnp.sum(is_beside & (log_weights > -jnp.inf))
            component = Component.about(place)
            loc, axes, variances = component.first_shape()
            # In few dimensions, the climbers miss only what is small.
            shape = loc, axes, variances * min(dim / 6, 1) ** 2
            locs, axes, variances = put((q.locs, q.axes, q.variances), q.count, shape)
            learning = learning.replace(
                proposal=q.replace(locs=locs, axes=axes, variances=variances, count=q.count + 1),
                components=put(learning.components, q.count, component),
                log_masses=put(learning.log_masses, q.count, log_total + float(np.log(0.15))),
                strays=learning.strays.replace(visits=put(learning.strays.visits, q.count, visits)),
            )
            return learning, jnp.where(is_beside, -jnp.inf, log_weights)

        learning: Self = lax.while_loop(goes_on, found, (self, log_weights))[0]
        return learning

    def _refitted(self, scores: Array, log_shares: Array, log_weights: Array) -> Self:
        falling, labels = lax.sort((-scores, self.labels), num_keys=1)

        def refit(k: Array, learning: Self) -> Self:
            elite, has_arrived = self._elite(scores, self.labels == k, -falling, labels == k)
            # The score would lead a component away from its island.
            is_on_island = self.strays.visits[k] > 0
            elite = jnp.where(is_on_island, scores >= self.threshold, elite)
            has_arrived |= is_on_island
            shares = jnp.where(elite, log_shares[k], -jnp.inf)

            def change(learning: Self) -> Self:
                old, q = take(learning.components, k), learning.proposal
                new = old.updated(self.normals, shares, log_weights, has_arrived)
                rows = learning.components, (q.locs, q.axes, q.variances)
                # A few draws would give way to the first shape, which is too wide for an island.
                is_young = is_on_island & (new.count < _FIRST_COUNT)
                fitted = new, select(is_young, take(rows[1], k), new.shape())
                kept = select(all_finite(fitted), fitted, take(rows, k))
                components, (locs, axes, variances) = put(rows, k, kept)
                proposal = q.replace(locs=locs, axes=axes, variances=variances)
                return learning.replace(components=components, proposal=proposal)

            return when(jnp.exp(shares).sum() > 0.5, change, learning)

        refitted: Self = lax.fori_loop(0, self.proposal.count, refit, self)
        return refitted

    def _elite(
        self, scores: Array, own: Array, falling: Array, own_falling: Array
    ) -> tuple[Array, Array]:
        """The draws above a component's level, and whether that level is the threshold."""
        count, hits = own.sum(), jnp.sum(own & (scores >= self.threshold))
        has_arrived = hits >= jnp.minimum(0.1 * count, len(self.normals) + 10)
        level = falling[jnp.argmax(jnp.cumsum(own_falling) >= _ELITE_SHARE * count)]
        # A level on a plateau would never rise, so the plateau itself is left out.
        is_plateau = 2 * jnp.sum(own & (scores >= level)) > count
        above = jnp.where(is_plateau, scores > level, scores >= level)
        return jnp.where(has_arrived, scores >= self.threshold, above), has_arrived

    def _radial(self, weights: Array) -> Array:
        mean, variance, count = self.radial
        log_radii = jnp.log(jnp.sum(self.normals**2, axis=0)) / 2
        size = divide(1, jnp.vdot(weights, weights))
        pace = size / (size + _MEMORY * count)
        mean += pace * (matmul(log_radii, weights) - mean)
        variance += pace * (matmul((log_radii - mean) ** 2, weights) - variance)
        return jnp.stack([mean, variance, size + _MEMORY * count])

    def _shares(self, even: Array) -> Array:
        """Mostly what each part has found. A component near the origin may yet find more."""
        proposal, log_total = self.proposal, log_sum(self.log_masses)
        found = normalize(self.log_masses)
        log_hope = log_ndtr(-jnp.linalg.norm(proposal.locs, axis=1)) - log_total
        matters = jnp.minimum(jnp.maximum(found[:-1], jnp.exp(log_hope)), _MATTERS)
        matters = jnp.where(np.arange(self.plan.slots) < proposal.count, matters, 0)
        shares = (1 - even) * found + even * jnp.append(divide(matters, matters.sum()), 0)
        shares = shares.at[-1].max(_LEAST_SHELL_SHARE)
        return jnp.where(log_total > -jnp.inf, shares / shares.sum(), proposal.shares)


def _shell(radial: Array) -> Array:
    """A logistic law a little wider than the log-radii."""
    return jnp.stack([radial[0], jnp.clip(0.65 * jnp.sqrt(radial[1]), 0.002, 0.25)])
