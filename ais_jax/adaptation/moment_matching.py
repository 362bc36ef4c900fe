"""Matching the proposal's mean and covariance to the weighted draws."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import is_traced, static
from ais_jax.adaptation.base import Adaptation, Batch, Lesson
from ais_jax.kernels import linalg
from ais_jax.kernels.estimates import Moments, blend_moments, column_moments, square_like
from ais_jax.kernels.weights import divide
from ais_jax.proposals.elliptical import Elliptical, StudentT


class MomentMatching(Adaptation):
    """Give a Gaussian or a Student the weighted mean and covariance of the draws.

    Args:
        scale: Whether the scale adapts, as well as the location.
        guard: If false, this is exactly eqs. (7) and (8) of Delyon and Portier (2018), which
            collapse from a poor start. If true, degenerate weights are tempered, small stages are
            buffered, the spread is taken about the old mean and shrunk towards the old spread,
            a Student that stays inefficient is widened, and a proposal that meets no mass doubles
            its width.
    """

    scale: bool = static()

    def __init__(self, scale: bool = True, guard: bool = True) -> None:
        self.scale, self.guard = bool(scale), bool(guard)

    def check(self, proposal: Any) -> None:
        if not isinstance(proposal, Elliptical):
            raise TypeError(
                "MomentMatching adapts a Gaussian or a StudentT, but proposal is a "
                f"{type(proposal).__name__}. Choose another adaptation."
            )
        is_textbook_student = self.scale and not self.guard and isinstance(proposal, StudentT)
        if is_textbook_student and not is_traced(df := proposal.df) and df <= 2:  # type: ignore[attr-defined]
            raise ValueError(
                f"df is {df}, so the proposal has no covariance to match. "
                "Use df > 2, guard=True or scale=False."
            )

    def min_draws(self, proposal: Elliptical) -> int:
        if self.guard and not (self.scale and proposal.root.ndim == 2):
            return max(10 * proposal.dim, 100)
        return super().min_draws(proposal)

    def _observes_whitened(self, proposal: Elliptical) -> bool:
        # A covariance squares the condition number, which float32 cannot afford.
        is_full = self.scale and proposal.root.ndim == 2
        return self.guard and is_full and proposal.root.dtype != np.float64

    def observe(self, proposal: Elliptical, batch: Batch) -> Moments:
        points = (
            proposal.whiten(batch.points) if self._observes_whitened(proposal) else batch.points
        )
        return column_moments(points, batch.weights, proposal.root.ndim if self.scale else None)

    def merge(self, older: Moments, newer: Moments, share: Array) -> Moments:
        return blend_moments(older, newer, share)

    def carry_over(self, statistics: Moments, old: Elliptical, new: Elliptical) -> Moments:
        if statistics.spread is None or not self._observes_whitened(old):
            return statistics
        change = compose_roots(linalg.invert_root(new.root), old.root)
        mean = new.whiten(old.place(statistics.mean[:, None]))[:, 0]
        return Moments(mean, transform_spread(change, statistics.spread))

    def search(self, proposal: Elliptical) -> Elliptical:
        return proposal.replace(root=2 * proposal.root) if self.guard and self.scale else proposal

    def update(self, state: Any, proposal: Elliptical, lesson: Lesson) -> tuple[Any, Elliptical]:
        mean, spread = lesson.statistics
        if spread is None:
            return state, proposal.replace(loc=mean)
        if not self.guard:
            root = linalg.root_of(spread / proposal.variance_factor())
            return state, proposal.replace(loc=mean, root=root)
        spread = _widened(spread, proposal, lesson)
        # About the old mean, the spread stays wide along the way that the proposal is travelling.
        if self._observes_whitened(proposal):
            relative = spread + square_like(mean, spread.ndim)
            mean = proposal.place(mean[:, None])[:, 0]
        else:
            about_old = spread + square_like(mean - proposal.loc, spread.ndim)
            relative = transform_spread(linalg.invert_root(proposal.root), about_old)
        shrunk = shrink_to_identity(relative / proposal.variance_factor(), lesson.ess, proposal.dim)
        root = compose_roots(proposal.root, linalg.root_of(shrunk))
        return state, proposal.replace(loc=mean, root=root)


def _widened(spread: Array, proposal: Elliptical, lesson: Lesson) -> Array:
    """The spread itself at an efficiency of 10%, and times the variance factor from 5% down.

    Mass that stays so hard to hit lies in several places, away from its mean. A Student with its
    covariance has most draws in between, and one with that as its shape reaches them all.
    """
    # In many dimensions even a single mode is hard to hit.
    efficiency = divide(lesson.ess, lesson.count) * max(proposal.dim / 5, 1)
    thinness = jnp.minimum(2 - 20 * efficiency, 1)
    wider = spread * (1 + thinness * (proposal.variance_factor() - 1))
    return jnp.where(~lesson.tempered & (thinness > 0), wider, spread)


def transform_spread(root: Array, spread: Array) -> Array:
    """The spread of points after they are multiplied by the root."""
    if root.ndim < 2:
        return root * root * spread
    return linalg.matmul(linalg.matmul(root, spread), root.T)


def compose_roots(outer: Array, inner: Array) -> Array:
    """The root that applies ``inner`` and then ``outer``."""
    return linalg.matmul(outer, inner) if outer.ndim == 2 else outer * inner


def shrink_to_identity(spread: Array, ess: Array, dim: int) -> Array:
    """Trust a spread, given in units of the current one, as far as its sample size allows.

    Its overall size is one number and is learnt fast. Its shape has about d²/2 numbers, or d if
    it is diagonal, and is learnt slowly.
    """
    size = linalg.trace(spread) / dim if spread.ndim == 2 else spread.mean()
    identity = jnp.eye(dim, dtype=spread.dtype) if spread.ndim == 2 else 1
    trust_in_size = ess / (ess + dim)
    trust_in_shape = ess / (ess + dim + dim * dim / 4) if spread.ndim == 2 else trust_in_size
    shape = trust_in_shape * spread / size + (1 - trust_in_shape) * identity
    return shape * (trust_in_size * size + 1 - trust_in_size)
