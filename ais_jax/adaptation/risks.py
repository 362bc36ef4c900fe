"""Empirical risk minimisation, as in section 3 of Delyon and Portier (2018)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._inputs import as_function, float_dtype
from ais_jax._pytree import static
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.adaptation.descent import Minimizing, Names, count_free, names_along
from ais_jax.adaptation.moment_matching import MomentMatching
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.weights import log_sum, normalize
from ais_jax.proposals.base import dimension, draw, draw_dtype, log_prob_columns
from ais_jax.proposals.elliptical import Gaussian
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.product import Product
from ais_jax.proposals.tilting import num_statistics

_NUM_SIMULATED = 4096
_LEAST_ESS = _NUM_SIMULATED / 10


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


class KullbackLeibler(Minimizing):
    """Minimise ``−Σ w log q(x)``, eq. (9) of Delyon and Portier (2018): weighted likelihood.

    A Gaussian, and an exponential family whose ``with_mean`` sets all the free parameters, are
    fitted in closed form without storing draws. Any other proposal is fitted by L-BFGS.

    Args:
        frozen: Names in ``proposal.unconstrained()`` that stay fixed, such as ``"scale"``.
        guard: Whether small stages are buffered, degenerate weights are tempered, and the move is
            shortened when the effective sample size is small. If false, this is the paper's rule.
        max_steps: The most evaluations of the risk by L-BFGS in one update.
    """

    def suited_to(self, proposal: Any) -> Adaptation:
        if isinstance(proposal, Gaussian) and "loc" not in self.frozen:
            return MomentMatching(scale=not self.frozen, guard=self.guard)
        return MeanStatistics(guard=self.guard) if has_closed_form(proposal, self.frozen) else self

    def risk(self, current: Any, lesson: Lesson) -> Callable[[Any], Array]:
        batch = _only(lesson.statistics, lesson.statistics.weights > 0)
        return lambda proposal: -matmul(log_prob_columns(proposal, batch.points), batch.weights)


class Variance(Minimizing):
    """Minimise ``Σ aim(x)² / (q(x) q_s(x))``, eq. (10) of Delyon and Portier (2018).

    Here ``q_s`` drew ``x``. A few draws dominate this risk, so while the guard is tempering the
    rule takes a Kullback–Leibler step. The arguments are those of :class:`KullbackLeibler`.
    """

    def risk(self, current: Any, lesson: Lesson) -> Callable[[Any], Array]:
        batch = _only(lesson.statistics, lesson.statistics.weights > 0)
        log_terms = jnp.log(batch.weights) + (batch.log_aim - lesson.log_z)

        def risk(proposal: Any) -> Array:
            log_q = log_prob_columns(proposal, batch.points)
            # The log has the same minimum and never overflows. It may be near 0, and the
            # optimiser's tolerance is relative, hence the 1.
            second_moment = 1 + log_sum(log_terms - log_q)
            return jnp.where(lesson.tempered, -matmul(log_q, batch.weights), second_moment)

        return risk


class Risk(Minimizing):
    """Minimise ``Σ loss(q, x) / q_s(x)``, eq. (6) of Delyon and Portier (2018).

    While the guard is tempering, the rule takes a Kullback–Leibler step.

    Args:
        loss: ``loss(proposal, x, log_aim)`` returns one number for one point. ``log_aim`` is the
            log-density aimed at, less the log of its estimated mass, and may be −∞. So
            ``−exp(log_aim) * proposal.log_prob(x)`` is the Kullback–Leibler risk.
        frozen: As for ``KullbackLeibler``.
        guard: Likewise.
        max_steps: Likewise.
    """

    loss: Callable[[Any, Array, Array], Any] = static()

    def __init__(
        self,
        loss: Callable[[Any, Array, Array], Any],
        *,
        frozen: Any = (),
        guard: bool = True,
        max_steps: int = 30,
    ) -> None:
        as_function(loss, "loss")
        super().__init__(frozen=frozen, guard=guard, max_steps=max_steps)
        self.loss = loss

    def check(self, proposal: Any) -> None:
        super().check(proposal)
        point = jax.ShapeDtypeStruct((dimension(proposal),), draw_dtype(proposal))
        log_aim = jax.ShapeDtypeStruct((), float_dtype(proposal))
        value = jax.eval_shape(
            lambda *args: jnp.asarray(self.loss(*args)), proposal, point, log_aim
        )
        if value.size != 1:
            raise ValueError(f"loss must return one number for one point; got shape {value.shape}.")

    def risk(self, current: Any, lesson: Lesson) -> Callable[[Any], Array]:
        batch = _only(lesson.statistics, lesson.statistics.live)
        log_aim = batch.log_aim - lesson.log_z
        # A weight over the aim is α / q_s. A draw without weight gets the average α.
        log_shares = jnp.where(
            batch.weights > 0,
            jnp.log(batch.weights) - log_aim,
            -batch.log_proposal - jnp.log(lesson.count),
        )
        shares = jnp.where(batch.live & ~lesson.tempered, jnp.exp(log_shares), 0)

        def risk(proposal: Any) -> Array:
            losses = jax.vmap(self.loss, (None, 1, 0))(proposal, batch.points, log_aim)
            own = matmul(losses.ravel(), shares)
            if not self.guard:
                return own
            weighty = _only(batch, batch.weights > 0)
            likelihood = matmul(log_prob_columns(proposal, weighty.points), batch.weights)
            return jnp.where(lesson.tempered, -likelihood, own)

        return risk


def _only(batch: Batch, kept: Array) -> Batch:
    """The heaviest draw stands in for those not kept, where a gradient could be NaN."""
    heaviest = jnp.argmax(batch.weights)
    return batch.replace(
        points=jnp.where(kept, batch.points, batch.points[:, heaviest, None]),
        log_aim=jnp.where(kept, batch.log_aim, batch.log_aim[heaviest]),
    )


class GeneralizedMoments(Minimizing):
    """Minimise ``‖E_q[g] − Σ w g(x)‖²`` (Hansen, 1982; Delyon and Portier, 2018, section 3.1).

    Only the weighted mean of ``g`` is stored. The norm depends on the units of ``g``.

    Args:
        g: A function of one point that returns a number, an array or a pytree.
        expectation: ``expectation(proposal)`` returns ``E_q[g]``. By default that is found by
            reweighting 4,096 draws of the current proposal, at which the target is not
            evaluated, and an update goes only as far as a tenth of them stay effective.
        frozen: As for ``KullbackLeibler``.
        guard: Likewise.
        max_steps: Likewise.
    """

    g: Callable[[Array], Any] = static()
    expectation: Callable[[Any], Any] | None = static()

    def __init__(
        self,
        g: Callable[[Array], Any],
        expectation: Callable[[Any], Any] | None = None,
        *,
        frozen: Any = (),
        guard: bool = True,
        max_steps: int = 30,
    ) -> None:
        as_function(g, "g")
        if expectation is not None:
            as_function(expectation, "expectation")
        super().__init__(frozen=frozen, guard=guard, max_steps=max_steps)
        self.g, self.expectation = g, expectation

    def check(self, proposal: Any) -> None:
        super().check(proposal)
        point = jax.ShapeDtypeStruct((dimension(proposal),), draw_dtype(proposal))
        count = jax.eval_shape(lambda x: _flat(self.g(x)), point).size
        if (expectation := self.expectation) is None:
            return
        if (given := jax.eval_shape(lambda q: _flat(expectation(q)), proposal).size) != count:
            raise ValueError(f"expectation must return {count} numbers, as g does; got {given}.")

    def _at_columns(self, points: Array, dtype: Any) -> Array:
        return jax.vmap(lambda x: _flat(self.g(x)), 1, 1)(points).astype(dtype)

    def observe(self, proposal: Any, batch: Batch) -> Array:
        values = self._at_columns(batch.points, batch.weights.dtype)
        return matmul(jnp.where(batch.weights > 0, values, 0), batch.weights)

    def risk(self, current: Any, lesson: Lesson) -> Callable[[Any], Array]:
        def distance(moments: Array) -> Array:
            return jnp.sum((moments - lesson.statistics) ** 2)

        if (expectation := self.expectation) is not None:
            return lambda proposal: distance(_flat(expectation(proposal)))
        # The same noise at every update lets the proposal settle.
        noise = Noise(jax.random.key(0), _NUM_SIMULATED, float_dtype(current))
        points, log_current = draw(current, noise)
        values = self._at_columns(points, lesson.statistics.dtype)

        def risk(proposal: Any) -> Array:
            weights = normalize(log_prob_columns(proposal, points) - log_current)
            concentration = matmul(weights, weights)
            is_near = (concentration > 0) & (concentration * _LEAST_ESS <= 1)
            return jnp.where(is_near, distance(matmul(values, weights)), jnp.inf)

        return risk


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
