"""What is kept of the weighted values f / q. Its size does not depend on how many there are."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree, is_traced, put, take
from ais_jax.estimation.tails import TailFit
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import log
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.space import Evaluation, Integrand

# The largest values are kept as the maxima of this many groups of this many slots.
_GROUPS, _SLOTS = 8, 256
_TAIL_SIZE, _FAR_TAIL_SIZE = 200, 50


class Moments(Pytree):
    """The moments of each row of weighted values. A leading axis, if any, runs over the stages.

    Attributes:
        count: The number of values, with a last axis of length 1.
        absolute: The mean absolute value.
        root_square: The root of the mean square, which stays in range when the square does not.
    """

    count: Array
    mean: Array
    absolute: Array
    root_square: Array

    @classmethod
    def empty(cls, rows: int, dtype: Any, *stages: int) -> Self:
        """Before any value."""
        return cls(*(np.zeros((*stages, size), dtype) for size in (1, rows, rows, rows)))  # type: ignore[arg-type]

    @classmethod
    def of(cls, weighted: Array) -> Self:
        """Of a ``(rows, n)`` array. Only the mean is differentiated."""
        sizes, count = jnp.abs(lax.stop_gradient(weighted)), weighted.shape[1]
        absolute = (sizes / count).sum(axis=1)
        squares = (sizes * divide(1, absolute)[:, None]) ** 2
        mean = (weighted / count).sum(axis=1)
        counts = jnp.full(1, count, weighted.dtype)
        return cls(counts, mean, absolute, absolute * jnp.sqrt(squares.mean(axis=1)))

    def merged(self, other: Self) -> Self:
        """Of both lots of values."""
        count = self.count + other.count
        share = divide(other.count, count)
        return type(self)(
            count,
            self.mean + share * (other.mean - self.mean),
            self.absolute + share * (other.absolute - self.absolute),
            jnp.hypot(jnp.sqrt(1 - share) * self.root_square, jnp.sqrt(share) * other.root_square),
        )

    def add(self, stage: Any, batch: Self) -> Self:
        """With a batch merged into one of the stages."""
        stages: Self = jax.tree.map(jnp.asarray, self)
        return put(stages, stage, take(stages, stage).merged(batch))

    @property
    def stderr(self) -> Array:
        """The standard error of the mean, if the values were independent."""
        ratio = divide(lax.stop_gradient(self.mean), self.root_square)
        return self.root_square * jnp.sqrt(divide(jnp.maximum(1 - ratio**2, 0), self.count))

    @property
    def ess(self) -> Array:
        """The least effective sample size of the rows that are not all zero, or else 0."""
        sizes = self.count * divide(self.absolute, self.root_square) ** 2
        return jnp.where(sizes > 0, sizes, sizes.max(axis=-1, keepdims=True)).min(axis=-1)


def with_blank_stage(stages: Moments, size: Any, place: int) -> Moments:
    """With a stage at place 0 or −1 that estimates nothing, and so has only a size."""
    room = (1, 0) if place == 0 else (0, 1)
    # On the host if it can be, so that nothing is compiled for it.
    numpy: Any = jnp if is_traced((stages, size)) else np
    padded: Moments = jax.tree.map(lambda rows: numpy.pad(rows, (room, (0, 0))), stages)
    return padded.replace(count=numpy.pad(stages.count, (room, (0, 0)), constant_values=size))


class ValueSummary(Pytree):
    """All the weighted values behind an answer, as the verdict needs them.

    Attributes:
        maxima: The largest absolute values, by slot.
        at_faces: For each row, the part of the mean absolute value within rounding of a face.
        log_heights: For each row, log |f| at its largest weighted value, and the weighted mean of
            log |f|.
        void: For NaN and for infinite values, their shares of the cube and of the draws.
    """

    moments: Moments
    batches: Array
    maxima: Array
    at_faces: Array
    log_heights: Array
    void: Array
    faults: Faults

    @classmethod
    def start(cls, integrand: Integrand, faults: Faults) -> Self:
        """Before any value. ``faults`` are those that were met while adapting."""
        rows, dtype = integrand.rows, integrand.dtype
        shapes = (_GROUPS, rows, _SLOTS), rows, (2, rows), (2, 2)
        arrays: Any = np.int32(0), *(np.zeros(shape, dtype) for shape in shapes)
        return cls(Moments.empty(rows, dtype), *arrays, faults)  # type: ignore[call-arg]

    def add(self, evaluation: Evaluation, weights: Array) -> tuple[Self, Moments]:
        """Take in a batch whose points have the weights ``1 / q``. Also returns its moments."""
        weighted, kinds = evaluation.values * weights, evaluation.kinds
        batch, sizes = Moments.of(weighted), jnp.abs(lax.stop_gradient(weighted))
        moments = self.moments.merged(batch)
        share = (batch.count / moments.count)[0]

        def unusual() -> tuple[Array, Array]:
            is_void = (kinds == np.array([[1], [2]])).astype(sizes.dtype)
            void = jnp.stack([(is_void * lax.stop_gradient(weights)).mean(1), is_void.mean(1)], 1)
            return jnp.where(kinds == 3, sizes, 0).mean(axis=1), void

        at_faces, void = lax.cond(
            kinds.max() > 0,
            unusual,
            lambda: jax.tree.map(jnp.zeros_like, (self.at_faces, self.void)),
        )
        padded = jnp.pad(sizes, ((0, 0), (0, -sizes.shape[1] % _SLOTS)))
        largest = padded.reshape(len(sizes), -1, _SLOTS).max(axis=1)
        logs = log(jnp.where(sizes > 0, jnp.abs(lax.stop_gradient(evaluation.values)), 1))
        top, (at_top, typical) = largest.max(axis=1), self.log_heights
        newest = jnp.where(sizes >= top[:, None], logs, -jnp.inf).max(axis=1)
        excess = (
            sizes * divide(share, moments.absolute)[:, None] * (logs - typical[:, None])
        ).mean(1)
        summary = type(self)(
            moments,
            self.batches + 1,
            jnp.asarray(self.maxima).at[self.batches % _GROUPS].max(largest),
            self.at_faces + share * (at_faces - self.at_faces),
            jnp.stack([jnp.where(top > self.largest, newest, at_top), typical + excess]),
            self.void + share * (void - self.void),
            evaluation.faults,
        )
        return summary, batch

    @property
    def largest(self) -> Array:
        """The largest absolute value of each row."""
        return self.maxima.max(axis=(0, 2))

    def fit_tails(self, count: int) -> TailFit:
        """The tail of each row, of about ``count`` values."""
        maxima = jnp.moveaxis(self.maxima, 1, 0).reshape(self.maxima.shape[1], -1)
        size = min(_TAIL_SIZE, count // 10)
        shapes = lax.map(lambda row: _tail_shape(jnp.log(row), size), maxima)
        share = divide(self.largest, self.moments.root_square) ** 2 / self.moments.count
        return TailFit(shapes, share, divide(self.largest, self.moments.absolute))


def _tail_shape(log_values: Array, size: int) -> Array:
    """The lesser of Pareto k̂ and Hill's (1975) estimate.

    A power tail has the same shape under both. But k̂ is far too large for a small bump on a
    plateau, which is what a good map leaves, and Hill's is too large for a light tail.
    """
    top = lax.top_k(log_values.astype(jnp.float32), min(size, _FAR_TAIL_SIZE) + 1)[0]
    hill = jnp.where(top[-1] > -jnp.inf, (top[:-1] - top[-1]).mean(), jnp.inf)
    return jnp.minimum(pareto_k(log_values, size), hill)


def sizes_of(weighted: Array) -> Array:
    """One size for each column, to adapt to. Every row counts alike, whatever its units."""
    sizes = jnp.abs(weighted)
    sizes = divide(sizes, (sizes / sizes.shape[1]).sum(axis=1, keepdims=True))
    return sizes[0] if len(sizes) == 1 else sizes.mean(axis=0)
