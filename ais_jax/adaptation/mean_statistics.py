"""The Kullback–Leibler rule in an exponential family, where it has a closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._inputs import float_dtype
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.parameters import Names, count_free, names_along
from ais_jax.kernels.linalg import matmul
from ais_jax.proposals.base import draw_dtype
from ais_jax.proposals.product import Product
from ais_jax.proposals.tilting import num_statistics


class MeanStatistics(Adaptation):
    """Give the sufficient statistics their weighted mean.

    Under the guard the fit is blended with about one draw's worth of an earlier proposal.
    """

    def init(self, proposal: Any) -> Any:
        return proposal

    def observe(self, proposal: Any, batch: Batch) -> Array:
        statistics = jnp.where(batch.weights > 0, proposal.sufficient(batch.points), 0)
        return matmul(statistics, batch.weights)

    def update(self, state: Any, proposal: Any, lesson: Lesson) -> tuple[Any, Any]:
        fitted = proposal.with_mean(lesson.statistics)
        if not self.guard:
            return state, fitted
        prior_draws = len(lesson.statistics) / proposal.dim
        share = prior_draws / (lesson.ess + prior_draws)
        anchor = _anchor(state, proposal)
        return state, jax.tree.map(lambda new, old: new + share * (old - new), fitted, anchor)


def _anchor(first: Any, current: Any) -> Any:
    """A discrete family leans on the first proposal, or a value not yet seen would die out."""
    if isinstance(current, Product):
        return current.replace(marginals=tuple(map(_anchor, first.marginals, current.marginals)))
    return first if jnp.issubdtype(draw_dtype(current), jnp.integer) else current


def has_closed_form(proposal: Any, frozen: Names) -> bool:
    """Whether ``with_mean`` sets exactly the parameters that are free."""
    if isinstance(proposal, Product):
        return all(has_closed_form(marginal, frozen) for marginal in proposal.marginals)
    if not all(hasattr(proposal, name) for name in ("sufficient", "with_mean", "tilted")):
        return False
    count = num_statistics(proposal)
    changed: set[str] = set()

    def note_changes(old: Any, mean: Array) -> None:
        new = jax.tree.leaves(old.with_mean(mean))
        for (path, before), after in zip(jax.tree.leaves_with_path(old), new, strict=True):
            changed.update(() if after is before else names_along(path))

    jax.eval_shape(note_changes, proposal, jax.ShapeDtypeStruct((count,), float_dtype(proposal)))
    return changed.isdisjoint(frozen) and count_free(proposal, frozen) == count
