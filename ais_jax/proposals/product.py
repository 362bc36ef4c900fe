"""Independent proposals, side by side."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import is_traced, static
from ais_jax.proposals import base
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.tilting import num_statistics


class Product(Proposal):
    """Joins one point from each of several independent proposals.

    Each marginal is compiled by itself, so give many coordinates of one family as one marginal
    with vector parameters. Counts become floats when they stand beside real coordinates.

    Args:
        marginals: Proposals of any dimensions.
    """

    marginals: tuple[Any, ...]
    dims: tuple[int, ...] = static()

    def __init__(self, marginals: Iterable[Any]) -> None:
        if not isinstance(marginals, Iterable):
            raise TypeError(f"marginals must be a list of proposals; got {marginals!r}.")
        self.marginals = tuple(
            base.as_proposal(q, f"marginals[{k}]") for k, q in enumerate(marginals)
        )
        if not self.marginals:
            raise ValueError("marginals must hold at least one proposal.")
        self.dims = tuple(map(base.dimension, self.marginals))

    @property
    def dim(self) -> int:
        return sum(self.dims)

    def _support(self) -> tuple[Any, Any]:
        rows = [*map(base.support, self.marginals)]
        low, high = (jnp if is_traced(rows) else np).concatenate(rows).T
        return low, high

    def _shared_out(self, rows: Array, size: Callable[[Any], int]) -> Iterator[tuple[Any, Array]]:
        """Each marginal, with its own rows."""
        ends = list(itertools.accumulate(map(size, self.marginals)))
        return zip(self.marginals, jnp.split(rows, ends[:-1]), strict=True)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        points, log_probs = zip(*(base.draw(q, noise) for q in self.marginals), strict=True)
        return jnp.concatenate(points), sum(log_probs[1:], log_probs[0])

    def log_prob_columns(self, points: Array) -> Array:
        terms = [base.log_prob_columns(q, x) for q, x in self._shared_out(points, base.dimension)]
        return sum(terms[1:], terms[0])

    def sufficient(self, points: Array) -> Array:
        """The marginals' sufficient statistics, in order."""
        for q in self.marginals:
            num_statistics(q)
        return jnp.concatenate(
            [q.sufficient(x) for q, x in self._shared_out(points, base.dimension)]
        )

    def with_mean(self, mean: Array) -> Self:
        """The maximum likelihood fit of every marginal to statistics with this mean."""
        pairs = self._shared_out(mean, num_statistics)
        return self.replace(marginals=tuple(q.with_mean(part) for q, part in pairs))

    def tilted(self, theta: Array) -> Self:
        """Every marginal tilted by its own entries of ``θ``."""
        pairs = self._shared_out(theta, num_statistics)
        return self.replace(marginals=tuple(q.tilted(part) for q, part in pairs))

    def unconstrained(self) -> tuple[Any, ...]:
        return tuple(q.unconstrained() if isinstance(q, Proposal) else q for q in self.marginals)

    def constrained(self, parameters: Any) -> Self:
        marginals = tuple(
            q.constrained(free) if isinstance(q, Proposal) else free
            for q, free in zip(self.marginals, parameters, strict=True)
        )
        return self.replace(marginals=marginals)
