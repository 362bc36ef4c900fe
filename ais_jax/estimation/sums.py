"""Sums from which means and their standard errors follow, and which merge in any order."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import Pytree
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.cpu import count_true, sums
from ais_jax.kernels.linalg import full_precision, matmul
from ais_jax.kernels.weights import divide, finite_or_zero, safe_sqrt, scaled_weights

# A longer integrand gets standard errors but no covariance matrix.
MOST_COVARIED = 64


class Tally(Pytree):
    """A weighted mean of vectors, over independent *units*.

    A unit is one draw, an antithetic pair or a whole Sobol set. With U its weight and V its mean:

    Attributes:
        total: ΣU.
        squares: ΣU².
        mean: ΣUV / ΣU.
        first_moment: ΣU²(V − mean), with which ``scatter`` moves to another centre exactly.
        scatter: ΣU²(V − mean)², as a vector or as a matrix.
    """

    total: Array
    squares: Array
    mean: Array
    first_moment: Array
    scatter: Array

    @classmethod
    def of(cls, weights: Array, values: Array, unit: int, *, full: bool = False) -> Self:
        """Tally columns of ``values``, of which each ``unit`` neighbours depend on each other."""
        total, squares = sums(weights, weights * weights)
        mean = divide(matmul(values, weights), total)
        if unit == 1 and not full:
            first_moment = matmul(values, weights * weights) - squares * mean
            scatter = jnp.sum((weights * (values - mean[:, None])) ** 2, axis=-1)
            return cls(total, squares, mean, first_moment, scatter)
        moments = (weights * (values - mean[:, None])).reshape(len(values), -1, unit).sum(axis=-1)
        weights = weights.reshape(-1, unit).sum(axis=-1)
        scatter = matmul(moments, moments.T) if full else jnp.sum(moments * moments, axis=-1)
        return cls(total, matmul(weights, weights), mean, matmul(moments, weights), scatter)

    @property
    def _is_full(self) -> bool:
        return self.scatter.ndim > self.mean.ndim

    def _product(self, first: Array, second: Array) -> Array:
        return first[..., None] * second[..., None, :] if self._is_full else first * second

    def rescale(self, factor: Array) -> Self:
        """The tally of the values times a factor for each component."""
        scatter = self.scatter * self._product(factor, factor)
        return self.replace(
            mean=self.mean * factor, first_moment=self.first_moment * factor, scatter=scatter
        )

    def combine(self, factors: Array) -> Self:
        """Merge along the leading axis, with the weights of each part times its factor."""
        parts, squared = factors * self.total, factors * factors
        terms = parts[:, None], (squared * self.squares)[:, None], parts[:, None] * self.mean
        totals, all_squares, moment = sums(*jnp.broadcast_arrays(*terms), axis=0)
        total, squares = totals[0], all_squares[0]
        mean = divide(moment, total)
        shift = jnp.where(parts[:, None] == 0, 0, self.mean - mean)
        first_moment = self.first_moment + self.squares[:, None] * shift
        scatter = (
            self.scatter
            + self._product(first_moment, shift)
            + self._product(shift, self.first_moment)
        )
        if self._is_full:
            scatter = jnp.tensordot(squared, scatter, 1, precision=full_precision())
            return type(self)(total, squares, mean, matmul(squared, first_moment), scatter)
        first_moment, scatter = sums(
            squared[:, None] * first_moment, squared[:, None] * scatter, axis=0
        )
        return type(self)(total, squares, mean, first_moment, scatter)

    def estimate(self, *, few_units: bool, unbiased: bool = False) -> Estimate:
        """The mean, with the delta method's standard error.

        ``unbiased`` applies Bessel's correction. So does ``few_units``, which also reports the
        degrees of freedom.
        """
        units = divide(self.total**2, self.squares)
        variance = divide(self.scatter, self.total**2)
        if few_units or unbiased:
            variance *= divide(units, units - 1)
        diagonal = jnp.diagonal(variance) if self._is_full else variance
        # Values that were all zero may be an event that was never met.
        known = (units > 1) & ((self.mean != 0) | (diagonal != 0))
        # Rounding limits what is known even where the draws agree exactly.
        rounding = 4 * np.finfo(self.mean.dtype).eps * lax.stop_gradient(self.mean)
        stderr = jnp.where(known, safe_sqrt(jnp.maximum(diagonal, 0) + rounding**2), jnp.inf)
        return Estimate(
            self.mean, stderr, variance if self._is_full else None, units - 1 if few_units else None
        )


class Average(Pytree):
    """A plain average of terms y that may be far too large or small to hold.

    Attributes:
        log_scale: For each component, the log of the unit in which the rest is held.
        absolute: Σ|y|.
        squares: Σy².
        tally: The average, and what its error needs.
    """

    log_scale: Array
    absolute: Array
    squares: Array
    tally: Tally

    @classmethod
    def of(cls, terms: Array, log_scale: Array, live: Array, unit: int, *, full: bool) -> Self:
        """Average the live columns of ``terms``, which are zero elsewhere."""
        tally = Tally.of(live.astype(terms.dtype), terms, unit, full=full)
        absolute, squares = sums(jnp.abs(terms), terms * terms)
        return cls(log_scale, absolute, squares, tally)

    @classmethod
    def of_weights(cls, weights: Array, peak: Array, live: Array, unit: int) -> Self:
        """The average of weights that are scaled by ``exp(peak)``."""
        total, squares = sums(weights, weights * weights)
        if unit > 1:
            tally = Tally.of(live.astype(weights.dtype), weights[None], unit)
        else:
            # What cancellation leaves of a near-zero scatter is rounding, and counts as such.
            count = count_true(live, weights.dtype)
            scatter = jnp.maximum(
                squares - total * total / count, np.finfo(total.dtype).eps * squares
            )
            tally = Tally(
                count, count, (total / count)[None], jnp.zeros_like(peak)[None], scatter[None]
            )
        return cls(peak[None], total[None], squares[None], tally)

    @classmethod
    def of_products(
        cls, log_weights: Array, values: Array, live: Array, unit: int, *, full: bool = False
    ) -> Self:
        """The average of weight times value. Each component has its own scale."""
        _, peaks = scaled_weights(lax.stop_gradient(log_weights + jnp.log(jnp.abs(values))))
        # The cap acts only where the value is zero, and keeps 0 · ∞ away.
        cap = -jnp.log(np.finfo(values.dtype).tiny)
        factors = jnp.exp(jnp.minimum(log_weights - finite_or_zero(peaks)[:, None], cap))
        return cls.of(values * factors, peaks, live, unit, full=full)

    @property
    def count(self) -> Array:
        """The number of terms."""
        return self.tally.total

    @property
    def ess(self) -> Array:
        """The effective number of terms in each component."""
        return divide(self.absolute**2, self.squares)

    def combine(self, log_alpha: Array) -> tuple[Self, Array]:
        """Merge along the leading axis, counting the terms of each part α times.

        Also returns, for each part and component, the factor from its terms to the merged ones.
        """
        alpha, _ = scaled_weights(jnp.where(self.count > 0, log_alpha, -jnp.inf))
        counted = alpha[:, None] > 0
        conversion, log_scale = scaled_weights(jnp.where(counted, self.log_scale, -jnp.inf).T)
        factors = alpha[:, None] * conversion.T
        absolute, squares = sums(factors * self.absolute, factors * factors * self.squares, axis=0)
        tally = jax.vmap(Tally.rescale)(self.tally, conversion.T).combine(alpha)
        return type(self)(log_scale, absolute, squares, tally), factors

    def estimate(self, *, few_units: bool) -> Estimate:
        """The average. If every term was zero, nothing is known about its error."""
        scaled = self.tally.estimate(few_units=few_units, unbiased=True)
        unit = jnp.exp(self.log_scale)
        # An error in the log-scale is a relative error in the value.
        rounding = np.finfo(unit.dtype).eps * finite_or_zero(self.log_scale) * scaled.value
        stderr = safe_sqrt(scaled.stderr**2 + lax.stop_gradient(rounding) ** 2)
        covariance = scaled.covariance
        return scaled.replace(
            value=scaled.value * unit,
            stderr=jnp.where(jnp.isinf(stderr), jnp.inf, stderr * unit),
            covariance=None if covariance is None else covariance * unit * unit[:, None],
        )

    def log_estimate(self, *, few_units: bool) -> Estimate:
        """The log of an average of positive numbers; −∞ with an infinite error if it is zero."""
        scaled = self.tally.estimate(few_units=few_units, unbiased=True)
        empty = scaled.value[0] == 0
        mean = jnp.where(empty, 1, scaled.value[0])
        value = self.log_scale[0] + jnp.log(mean)
        rounding = np.finfo(mean.dtype).eps / 2 * finite_or_zero(value)
        stderr = safe_sqrt((scaled.stderr[0] / mean) ** 2 + rounding**2)
        return Estimate(value, jnp.where(empty, jnp.inf, stderr), None, scaled.df)


class Entry(Pytree):
    """What the estimators need of some weighted draws. The ledger holds one for each stage.

    Attributes:
        mass: The average weight, which estimates Z.
        points: The self-normalised mean of the draws.
        values: The self-normalised mean of the integrand.
        integral: The average of weight times integrand.
        absolute: The average of weight times the integrand's size, for judging a stage.
    """

    mass: Average
    points: Tally
    values: Tally | None = None
    integral: Average | None = None
    absolute: Average | None = None

    @classmethod
    def of(
        cls, points: Array, log_weights: Array, values: Array | None, live: Array, unit: int
    ) -> Self:
        """Summarise columns. Those that are not ``live`` have zero weight and are not counted."""
        weights, peak = scaled_weights(log_weights)
        mass = Average.of_weights(weights, peak, live, unit)
        entry = cls(mass, Tally.of(weights, points.astype(weights.dtype), unit))
        if values is None:
            return entry
        full = len(values) <= MOST_COVARIED
        sizes = scaled_weights(log_weights + log_size(values))
        return entry.replace(
            values=Tally.of(weights, values, unit, full=full),
            integral=Average.of_products(log_weights, values, live, unit, full=full),
            absolute=Average.of_weights(*sizes, live, unit),
        )

    def combine(self, log_alpha: Array) -> Self:
        """Merge along the leading axis, counting the draws of each part α times."""
        mass, factors = self.mass.combine(log_alpha)
        return type(self)(
            mass,
            self.points.combine(factors[:, 0]),
            self.values and self.values.combine(factors[:, 0]),
            self.integral and self.integral.combine(log_alpha)[0],
            self.absolute and self.absolute.combine(log_alpha)[0],
        )

    def judged(self, by_integrand: bool) -> Average:
        """The weights by which the quality of the draws is judged."""
        return self.absolute if by_integrand and self.absolute is not None else self.mass


def log_size(values: Array) -> Array:
    """The log of the Euclidean length of each column, without overflow."""
    largest = jnp.abs(values).max(axis=0)
    safe = jnp.where(largest == 0, 1, largest)
    log_length = jnp.log(safe)
    if len(values) > 1:
        squares = jnp.sum((values / safe) ** 2, axis=0)
        log_length += jnp.log(jnp.where(largest == 0, 1, squares)) / 2
    return jnp.where(largest == 0, -jnp.inf, log_length)
