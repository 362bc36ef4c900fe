"""A running merge of an adaptation's statistics."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._pytree import Pytree, all_finite, select
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.engine.guard import Sample, least_ess
from ais_jax.engine.storage import Columns
from ais_jax.kernels.cpu import count_true, sums
from ais_jax.kernels.weights import divide, finite_or_zero


class Pool(Pytree):
    """Statistics of some draws, with the sums that give their share in a merge.

    Attributes:
        statistics: What the rule observed.
        log_mass: log Σ α w.
        log_count: log Σ α.
        concentration: One over the effective sample size.
        count: The number of draws.
        tempered: Whether the statistics came from tempered weights.
        spent: Whether the weighting has no more use for these draws.
    """

    statistics: Any
    log_mass: Array
    log_count: Array
    concentration: Array
    count: Array
    tempered: Array
    spent: Array

    @classmethod
    def empty(cls, like: Any, dtype: Any) -> Self:
        """A pool of no draws."""
        statistics = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        zero, no = jnp.zeros((), dtype), jnp.asarray(False)
        return cls(statistics, zero - jnp.inf, zero - jnp.inf, zero, zero, no, no)

    @property
    def ess(self) -> Array:
        """The effective sample size."""
        return divide(1, self.concentration)

    def emptied(self) -> Self:
        """A pool of no draws, like this one."""
        return self.empty(self.statistics, self.count.dtype)

    @property
    def sample(self) -> Sample:
        """What the guard needs to know."""
        return Sample(self.log_mass - self.log_count, self.concentration, self.count)

    def faded(self, share: Array) -> Self:
        """The same statistics, counting for this share of their draws in a merge."""
        log_share = jnp.log(share)
        return self.replace(
            log_mass=self.log_mass + log_share,
            log_count=self.log_count + log_share,
            count=self.count * share,
        )

    def unless(self, dropped: Array) -> Self:
        """This pool, to be added to; or an empty one if it is dropped or cannot be added to."""
        usable = ~dropped & ~self.tempered & all_finite(self.statistics)
        return select(usable, self.replace(spent=jnp.asarray(False)), self.emptied())

    def merge(self, rule: Adaptation | None, newer: "Pool") -> Self:
        """Both pools together. Without a rule, only the sums are merged."""
        log_mass, share = _add_logs(self.log_mass, newer.log_mass)
        return self.replace(
            statistics=rule and rule.merge(self.statistics, newer.statistics, share),
            log_mass=log_mass,
            log_count=_add_logs(self.log_count, newer.log_count)[0],
            concentration=(1 - share) ** 2 * self.concentration + share**2 * newer.concentration,
            count=self.count + newer.count,
        )

    def lesson(self) -> Lesson:
        """What the rule is told."""
        return Lesson(self.statistics, self.ess, self.sample.log_z, self.count, self.tempered)


def _add_logs(older: Array, newer: Array) -> tuple[Array, Array]:
    """The log of the sum and the share of ``newer``, with finite gradients at −∞."""
    peak = jax.lax.stop_gradient(jnp.maximum(older, newer))
    old, new = (jnp.exp(term - finite_or_zero(peak)) for term in (older, newer))
    total = jnp.where(old + new == 0, 1, old + new)
    return peak + jnp.log(total), new / total


def pool_of(
    rule: Adaptation,
    proposal: Any,
    block: Columns,
    weights: Array,
    peak: Array,
    log_alpha: Array,
    *,
    tempered: bool = False,
) -> Pool:
    """The pool of one block, whose weights are scaled by ``exp(peak)``."""
    total, squares = sums(weights, weights * weights)
    count = count_true(block.live, weights.dtype)
    batch = Batch(
        block.points, weights * divide(1, total), block.log_aim, block.log_proposal, block.live
    )
    if rule.guard and not tempered:
        batch = batch.replace(thin=total * total < least_ess(block) * squares)
    return Pool(
        rule.observe(proposal, batch),
        log_alpha + peak + jnp.log(jnp.where(total == 0, 1, total)),
        log_alpha + jnp.log(count),
        divide(squares, total * total),
        count,
        jnp.asarray(tempered),
        jnp.asarray(False),
    )
