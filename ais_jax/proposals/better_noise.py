"""Noise whose draws depend on each other, so that their errors partly cancel."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax.kernels.quantiles import gamma_quantile, normal_quantile
from ais_jax.kernels.sobol import sobol
from ais_jax.proposals.noise import Noise


class _DependentNoise(Noise):
    """Noise in which every draw is a function of a fixed number of uniforms."""

    _is_independent = False

    def key(self) -> Array:
        raise ValueError(
            "This proposal draws from a random key and is not a transform of uniforms, so it "
            'needs noise="independent".'
        )

    def gamma(self, a: Array) -> Array:
        draws: Array = gamma_quantile(a[:, None], self.uniform(len(a)))
        return draws


class AntitheticNoise(_DependentNoise):
    """Columns ``2i`` and ``2i + 1`` mirror each other (Hammersley and Morton, 1956).

    The pairs are independent. A pair shares its chi-square, so that a Student's two draws are
    mirror images about its location, as a Gaussian's are. ``first`` counts pairs.
    """

    def __init__(self, key: Array, size: int, dtype: Any, first: Array | None = None) -> None:
        if size % 2:
            raise ValueError(f"Antithetic noise needs an even number of draws; got {size}.")
        super().__init__(key, size, dtype)
        self._half = Noise(key, size // 2, dtype, first)

    def _interleave(self, first: Array, second: Array) -> Array:
        return jnp.stack([first, second], axis=-1).reshape(*first.shape[:-1], self.size)

    def uniform(self, rows: int) -> Array:
        u = self._half.uniform(rows)
        # The barrier keeps XLA from merging the subtraction with those on either side of it.
        pairs: Array = lax.optimization_barrier(self._interleave(u, 1 - u))
        return pairs

    def normal(self, rows: int) -> Array:
        z = self._half.normal(rows)
        return self._interleave(z, -z)

    def chi_square(self, df: ArrayLike) -> Array:
        shared = self._half.chi_square(df)
        return self._interleave(shared, shared)


class SobolNoise(_DependentNoise):
    """One scrambled set of Sobol points. Successive requests take successive dimensions.

    Sets from different keys are independent, and their spread gives the error bar. A size that
    is a power of two balances best.
    """

    def __init__(self, key: Array, size: int, dtype: Any) -> None:
        super().__init__(key, size, dtype)
        self._dimensions_used = 0

    def uniform(self, rows: int) -> Array:
        first, self._dimensions_used = self._dimensions_used, self._dimensions_used + rows
        points: Array = lax.optimization_barrier(
            sobol(self._next_key(), rows, self.size, self.dtype, first)
        )
        return points

    def normal(self, rows: int) -> Array:
        draws: Array = lax.optimization_barrier(normal_quantile(self.uniform(rows)))
        return draws
