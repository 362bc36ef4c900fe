"""The EM step of mixture population Monte Carlo."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import select
from ais_jax.adaptation import components
from ais_jax.adaptation.base import Batch, Lesson
from ais_jax.adaptation.components import Evidence
from ais_jax.adaptation.mixture_weights import MixtureRule
from ais_jax.kernels.fusion import for_each
from ais_jax.kernels.weights import divide, log_weights
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.mixture import Mixture

# The least weight of a component that has settled, as a fraction of an equal share.
_FLOOR = 0.2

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
                components.guarded_weights(log_shares, untempered, proposal.dim, batch.thin)
                if self.guard
                else (divide(own, mass), False)
            )
            return components.gather(component, batch.points, radii, weights, mass, tempered)

        return {
            number: for_each(
                of_component, (group, proposal.log_weights[span]), len(group.loc), len(untempered)
            )
            for number, group, span in self._free_groups(proposal)
        }

    def merge(self, older: Statistics, newer: Statistics, share: Array) -> Statistics:
        blend = jax.vmap(components.blend, (0, 0, None))
        return {number: blend(older[number], newer[number], share) for number in older}

    def carry_over(self, statistics: Statistics, old: Mixture, new: Mixture) -> Statistics:
        return {
            number: jax.vmap(components.restate)(evidence, old.groups[number], new.groups[number])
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
        refit = jax.vmap(functools.partial(components.refit, guard=self.guard))
        groups = {}
        masses = floors = jnp.zeros_like(proposal.weights)
        for number, group, span in self._free_groups(proposal):
            evidence = lesson.statistics[number]
            groups[number], made = refit(group, evidence)
            masses = masses.at[span].set(jnp.where(made | self.guard, evidence.mass, 0))
            if self.guard:
                twins = components.find_twins(group)
                groups[number] = components.nudge(groups[number], twins)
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
