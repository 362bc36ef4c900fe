"""The EM step of mixture population Monte Carlo."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import all_finite, select
from ais_jax.adaptation.base import Batch, Lesson
from ais_jax.adaptation.mixture_weights import MixtureRule
from ais_jax.adaptation.moment_matching import compose_roots, shrink_to_identity, transform_spread
from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import for_each
from ais_jax.kernels.estimates import Moments, blend_moments, column_moments, square_like
from ais_jax.kernels.weights import (
    divide,
    ess,
    finite_or_zero,
    largest_power,
    log_weights,
    normalize,
)
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.mixture import Mixture

# The search covers powers from 2^-64 to 1, and ends within 10% of the answer.
_LEAST_LOG2_POWER = -64.0
_HALVINGS = 9
_MOST_GROWTH = 1e5

# The least weight of a component that has settled, as a fraction of an equal share.
_FLOOR = 0.2


class Evidence(NamedTuple):
    """Averages under one component's own weights ``w · ρ``.

    Attributes:
        mass: The share of all the weight that the component is responsible for.
        moments: Of the draws in the component's whitened coordinates, weighted also by its
            precision factor.
        precision: The mean precision factor.
        concentration: One over the effective sample size, or 0 if no draw has weight.
        tempered: The share of the weight that had to be tempered.
    """

    mass: Array
    moments: Moments
    precision: Array
    concentration: Array
    tempered: Array


def gather(
    component: Elliptical, points: Array, radii: Array, weights: Array, mass: Array, tempered: Any
) -> Evidence:
    """The evidence of columns at these squared radii, under weights that sum to one."""
    stiffened = weights * component.precision_factor(radii)
    precision = stiffened.sum()
    stiffened *= divide(1, precision)
    moments = _whitened_moments(component, points, stiffened)
    share = jnp.asarray(tempered, weights.dtype)
    return Evidence(mass, moments, precision, jnp.sum(weights * weights), share)


def _whitened_moments(component: Elliptical, points: Array, weights: Array) -> Moments:
    form, inverse = component.root.ndim, linalg.invert_root(component.root)

    def whiten_draws() -> Moments:
        return column_moments(component.whiten(points), weights, form)

    def whiten_moments() -> Moments:
        mean, spread = column_moments(points, weights, form)
        assert spread is not None
        return Moments(component.whiten(mean[:, None])[:, 0], transform_spread(inverse, spread))

    if weights.dtype != np.float64 or not device().is_cpu:
        return whiten_draws()
    if form < 2:
        return whiten_moments()
    # Whitening the moments saves a pass, but multiplies their rounding by the square of this.
    growth = linalg.matmul(jnp.abs(inverse), jnp.abs(component.root).sum(axis=1)).max()
    moments: Moments = lax.cond(growth < _MOST_GROWTH, whiten_moments, whiten_draws)
    return moments


def guarded_weights(
    log_shares: Array, log_weights: Array, dim: int, thin: Array | bool
) -> tuple[Array, Array]:
    """``ρ · w^β`` normalised, with the largest β ≤ 1 that leaves enough draws; and whether β < 1.

    One power for the whole mixture would not do: once a few components fit one mode, the weights
    look healthy, and those still on their way to another would learn from a single draw.
    A ``thin`` batch is degenerate as a whole, and the engine's guard sees to it.
    """
    inside = log_weights > -jnp.inf
    log_shares = jnp.where(inside, log_shares, -jnp.inf)
    shifted = jnp.where(inside, log_weights - finite_or_zero(log_weights.max()), 0)
    shares, logs = lax.stop_gradient((log_shares, shifted))
    available = ess(shares)
    least = jnp.minimum(jnp.maximum(available / 10, 2 * dim), available / 2)
    tempered = (ess(shares + logs) < least) & jnp.logical_not(thin)

    low = jnp.where(tempered, _LEAST_LOG2_POWER, 0).astype(logs.dtype)
    power = largest_power(lambda power: ess(shares + power * logs) >= least, low, _HALVINGS)
    return normalize(log_shares + power * shifted), tempered


def blended(older: Evidence, newer: Evidence, share: Array) -> Evidence:
    """The evidence of two batches, where ``newer`` has this share of all the weight."""
    mass = (1 - share) * older.mass + share * newer.mass
    share = jnp.where(mass > 0, divide(share * newer.mass, mass), share)
    precision = (1 - share) * older.precision + share * newer.precision
    return Evidence(
        mass,
        blend_moments(older.moments, newer.moments, divide(share * newer.precision, precision)),
        precision,
        (1 - share) ** 2 * older.concentration + share**2 * newer.concentration,
        (1 - share) * older.tempered + share * newer.tempered,
    )


def restate(evidence: Evidence, old: Elliptical, new: Elliptical) -> Evidence:
    """The same evidence, in the whitened coordinates of the new component."""
    mean, spread = evidence.moments
    assert spread is not None
    change = compose_roots(linalg.invert_root(new.root), old.root)
    mean = new.whiten(old.place(mean[:, None]))[:, 0]
    return evidence._replace(moments=Moments(mean, transform_spread(change, spread)))


def refitted(component: Elliptical, evidence: Evidence, guard: bool) -> tuple[Elliptical, Array]:
    """The M-step, and whether it could be made. If not, the component is as it was."""
    mean, spread = evidence.moments
    assert spread is not None
    size, dim = divide(1, evidence.concentration), component.dim
    # The placeholder keeps a NaN out of the gradient.
    spread = jnp.where(size > 0, spread, jnp.eye(dim, dtype=size.dtype) if spread.ndim == 2 else 1)
    if guard:
        # About the old mean, the spread stays wide along the way that the component is travelling.
        # Leaving out the precision keeps the fixed point and reaches it sooner (Kent et al., 1994).
        spread = shrink_to_identity(spread + square_like(mean, spread.ndim), size, dim)
        mean = mean * size / (size + dim / 4)
    else:
        spread = spread * evidence.precision
    root = compose_roots(component.root, linalg.root_of(spread))
    moved = component.replace(loc=component.place(mean[:, None])[:, 0], root=root)
    made = (size > 0) & all_finite(moved) & (linalg.root_diagonal(root, dim) > 0).all()
    return select(made, moved, component), made


def find_twins(group: Elliptical) -> Array:
    """Which stacked components repeat an earlier one. EM alone would keep them equal for ever."""
    diagonals = jax.vmap(lambda root: linalg.root_diagonal(root, group.dim))(group.root)
    rows = jnp.concatenate([group.loc, diagonals], axis=1)
    return jnp.tril((rows[:, None] == rows).all(axis=2), -1).any(axis=1)


def nudge(group: Elliptical, chosen: Array) -> Elliptical:
    """Move the chosen components by about one of their own scales, each in its own direction."""
    steps = np.random.default_rng(0).normal(size=(*group.loc.shape, 1)) / np.sqrt(group.dim)
    moved = jax.vmap(Elliptical.place)(group, steps.astype(group.loc.dtype))[..., 0]
    return group.replace(loc=jnp.where(chosen[:, None], moved, group.loc))


# The evidence of each group in which some component adapts, by the group's number.
Statistics = dict[int, Evidence]


class MixtureEM(MixtureRule):
    """Rao-Blackwellised EM for a mixture of Gaussians and Students (Cappé et al., 2008).

    With responsibilities ``ρ_k = α_k q_k / q``, and ``γ_k = (ν + d) / (ν + r_k²)`` for a Student
    at Mahalanobis distance r, or 1 for a Gaussian:

        α_k ← Σ w ρ_k
        μ_k ← Σ w ρ_k γ_k x / Σ w ρ_k γ_k
        Σ_k ← Σ w ρ_k γ_k (x − μ_k)(x − μ_k)ᵀ / Σ w ρ_k

    Each scale keeps its form, and ν does not change.

    Args:
        fixed: The positions of defensive components, which keep their parameters and their
            weights. They may be of any family.
        guard: If false, this is exactly the paper's step, and a component that cannot be fitted
            gets weight zero for good. If true, each component tempers its own weights, takes its
            spread about its old mean, and moves as far as its own effective sample size allows.
            None dies: one that is still tempering keeps about an equal share, so that it travels
            on to a mode, and the others keep about a fifth of that. Equal components are parted.
    """

    def check(self, proposal: Any) -> None:
        super().check(proposal)
        for _, group, span in self._free_groups(proposal):
            if not isinstance(group, Elliptical):
                position = span.start + self._free(proposal)[span].argmax()
                raise TypeError(
                    f"MixtureEM adapts Gaussian and StudentT components, but component {position} "
                    f"of proposal is a {type(group).__name__}. List it in fixed, or use "
                    "MixtureWeights."
                )

    def min_draws(self, proposal: Mixture) -> int:
        count = int(self._free(proposal).sum())
        return max(super().min_draws(proposal), count * max(5 * proposal.dim, 50) * self.guard)

    def _free_groups(self, proposal: Mixture) -> Iterator[tuple[int, Any, slice]]:
        """The groups in which some component adapts, with their numbers and positions."""
        free = self._free(proposal)
        for number, (group, span) in enumerate(proposal.spans()):
            if free[span].any():
                yield number, group, span

    def observe(self, proposal: Mixture, batch: Batch) -> Statistics:
        log_mixture = proposal.log_prob_columns(batch.points)
        log_mixture = jnp.where(log_mixture == -jnp.inf, 0, log_mixture)
        untempered = log_weights(batch.log_aim, batch.log_proposal)

        def of_component(weighted: tuple[Elliptical, Array]) -> Evidence:
            component, log_weight = weighted
            radii = component.squared_radius(batch.points)
            log_shares = component.log_prob_at_radius(radii) + log_weight - log_mixture
            own = jnp.exp(log_shares) * batch.weights
            mass = own.sum()
            weights, tempered = (
                guarded_weights(log_shares, untempered, proposal.dim, batch.thin)
                if self.guard
                else (divide(own, mass), False)
            )
            return gather(component, batch.points, radii, weights, mass, tempered)

        return {
            number: for_each(
                of_component, (group, proposal.log_weights[span]), len(group.loc), len(untempered)
            )
            for number, group, span in self._free_groups(proposal)
        }

    def merge(self, older: Statistics, newer: Statistics, share: Array) -> Statistics:
        blend = jax.vmap(blended, (0, 0, None))
        return {number: blend(older[number], newer[number], share) for number in older}

    def carry_over(self, statistics: Statistics, old: Mixture, new: Mixture) -> Statistics:
        return {
            number: jax.vmap(restate)(evidence, old.groups[number], new.groups[number])
            for number, evidence in statistics.items()
        }

    def search(self, proposal: Mixture) -> Mixture:
        if not self.guard:
            return proposal
        wider = {
            n: group.replace(root=2 * group.root) for n, group, _ in self._free_groups(proposal)
        }
        return self._with_groups(proposal, wider)

    def update(self, state: Any, proposal: Mixture, lesson: Lesson) -> tuple[Any, Mixture]:
        refit = jax.vmap(functools.partial(refitted, guard=self.guard))
        groups = {}
        masses = floors = jnp.zeros_like(proposal.weights)
        for number, group, span in self._free_groups(proposal):
            evidence = lesson.statistics[number]
            groups[number], made = refit(group, evidence)
            masses = masses.at[span].set(jnp.where(made | self.guard, evidence.mass, 0))
            if self.guard:
                twins = find_twins(group)
                groups[number] = nudge(groups[number], twins)
                # Degenerate weights say little about a mode's mass, and nearly always too little.
                travelling = lesson.tempered | (evidence.tempered > 0.5)
                floors = floors.at[span].set(jnp.where(travelling, 1, _FLOOR).astype(floors.dtype))
        if self.guard:
            # Should the fixed components explain every draw, the floors decide.
            masses += float(np.finfo(masses.dtype).tiny) ** 0.5
        weights = self._share_out(proposal, masses, floors)
        return state, self._with_groups(proposal, groups).replace(weights=weights)

    def _with_groups(self, proposal: Mixture, changed: dict[int, Any]) -> Mixture:
        """The mixture with these groups, in which the fixed components are put back."""
        groups = list(proposal.groups)
        for number, old, span in self._free_groups(proposal):
            free = self._free(proposal)[span]
            groups[number] = jax.vmap(select)(free, changed[number], old)
        return proposal.replace(groups=tuple(groups))
