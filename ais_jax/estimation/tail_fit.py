"""The tail of a sum's terms: whether it undermines the error bar, and by how much."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ais_jax._pytree import Pytree
from ais_jax.estimation.sums import Average
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.weights import divide, scaled_weights

# The variance is infinite from k = 0.5 on. The margin is for the error of the fit.
_HEAVY = 0.6
# A tail matters once its largest term stands out from the mean, with this share of the squares.
_STANDING_OUT, _SHARE = 3.0, 0.002
# Up to this shape and share, a wider error bar can allow for the tail.
_MOST_ALLOWED_SHAPE, _MOST_ALLOWED_SHARE = 0.9, 0.03


class TailFit(Pytree):
    """Pareto k̂ of some positive terms, and the size of the largest.

    Attributes:
        shape: k̂. It is infinite if there are too few distinct terms to fit.
        share: The largest term's share of the sum of squares.
        height: The largest term over the mean.
    """

    shape: Array
    share: Array
    height: Array

    @classmethod
    def of(cls, log_terms: Array, size: int, sums: Average | None = None) -> Self:
        """Fit the ``size`` largest terms. If the terms are only maxima, ``sums`` has the whole."""
        log_terms = lax.stop_gradient(log_terms)
        terms, peak = scaled_weights(log_terms)
        if sums is None:
            largest = jnp.ones_like(peak)
            squares, mean = jnp.vdot(terms, terms), divide(terms.sum(), jnp.sum(terms > 0))
        else:
            largest = jnp.exp(peak - sums.log_scale[0])
            squares, mean = sums.squares[0], sums.absolute[0] / sums.count
        return cls(pareto_k(log_terms, size), divide(largest**2, squares), divide(largest, mean))

    @property
    def matters(self) -> Array:
        """Whether the largest term stands out."""
        return (self.height > _STANDING_OUT) & (self.share > _SHARE)

    @property
    def is_heavy(self) -> Array:
        """Whether the plain error bar cannot be trusted."""
        return (self.shape > _HEAVY) & jnp.isfinite(self.shape) & self.matters

    @property
    def is_beyond_allowance(self) -> Array:
        """Whether an error bar that includes :meth:`unseen` cannot be trusted either."""
        return self.is_heavy & (
            (self.shape > _MOST_ALLOWED_SHAPE) | (self.share > _MOST_ALLOWED_SHARE)
        )

    def unseen(self) -> Array:
        """The expected sum of the terms beyond the largest, in units of the largest.

        A Pareto tail puts k / (1 − k) there. Below k = ½ the plain error bar covers it.
        """
        shape = jnp.minimum(self.shape, _MOST_ALLOWED_SHAPE)
        applies = (shape > 0.5) & jnp.isfinite(self.shape) & (self.height > _STANDING_OUT)
        return jnp.where(applies, shape / (1 - shape), 0)
