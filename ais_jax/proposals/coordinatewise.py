"""What the families with independent coordinates share."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_reals, float_dtype
from ais_jax._pytree import is_traced
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise


class Coordinatewise(Proposal):
    """Independent coordinates from one family, with one entry of each parameter apiece."""

    def _points(self, noise: Noise) -> Array:
        """Draws, as columns."""
        raise NotImplementedError

    def _outside(self, x: Array) -> Array:
        """Which entries of ``(d, n)`` columns lie outside the support. NaN does not."""
        raise NotImplementedError

    def _inner_point(self) -> Array | float:
        """Any value in the support, which stands in for the entries outside it."""
        raise NotImplementedError

    def _log_terms(self, x: Array) -> Array:
        """The log-density of each entry, all of which are in the support."""
        raise NotImplementedError

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        points = lax.optimization_barrier(self._points(noise))
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points: Array) -> Array:
        x = points.astype(float_dtype(self, points))
        outside = self._outside(x)
        terms = self._log_terms(jnp.where(outside, self._inner_point(), x))
        return jnp.where(outside, -jnp.inf, terms).sum(axis=0)


def as_vectors(**parameters: Array) -> list[Array]:
    """Numbers and vectors, brought to one length."""
    for name, value in parameters.items():
        if value.ndim > 1 or value.size == 0:
            raise ValueError(f"{name} must be a number or a vector; got shape {value.shape}.")
    lengths = {name: len(value) for name, value in parameters.items() if value.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"{' and '.join(lengths)} must have one length; got {list(lengths.values())}."
        )
    shape = (max(lengths.values(), default=1),)
    return [
        jnp.broadcast_to(value, shape)
        if is_traced(value)
        else as_reals(np.broadcast_to(np.asarray(value), shape), name, value.dtype)
        for name, value in parameters.items()
    ]


def floored_log(x: Array) -> Array:
    """The logarithm, kept finite at zero so that it can serve as a free parameter."""
    return jnp.log(jnp.where(x == 0, np.sqrt(np.finfo(x.dtype).tiny), x))
