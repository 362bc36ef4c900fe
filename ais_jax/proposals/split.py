"""Geweke's split Student distribution, for skewed targets."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_positive, require
from ais_jax._pytree import Partition
from ais_jax.kernels import linalg
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.coordinatewise import as_vectors
from ais_jax.proposals.elliptical import StudentT
from ais_jax.proposals.laplace_approximation import energy_of, laplace, problem_of
from ais_jax.proposals.noise import Noise

# Where the target is probed along each axis, in units of the Laplace approximation.
_DISTANCES = np.arange(1, 13) / 2


class SplitT(Proposal):
    """A Student with its own scale on either side of each axis (Geweke, 1989).

    A draw is ``loc + root · (s ∘ z)``. Here ``z`` is a standard Student vector, ``root`` is the
    Cholesky factor of ``shape``, and ``sᵢ`` is ``right[i]`` if ``zᵢ > 0`` and ``left[i]`` if not.
    Each side of an axis holds half of the mass.

    Args:
        loc: The mode.
        shape: The scale matrix before the stretch, as for ``StudentT``.
        df: The degrees of freedom.
        left: The stretch on the negative side: a positive number, or one for each axis.
        right: The stretch on the positive side.
    """

    student: StudentT
    left: Array
    right: Array

    def __init__(self, loc: Any, shape: Any, df: Any, left: Any, right: Any) -> None:
        self.student = StudentT(loc, shape, df)
        dtype = self.student.loc.dtype
        _, self.left, self.right = as_vectors(
            loc=self.student.loc,
            left=as_positive(left, "left", dtype),
            right=as_positive(right, "right", dtype),
        )

    @classmethod
    def fit(
        cls, log_density: Callable[..., Any], init: Any, *, df: Any, args: tuple[Any, ...] = ()
    ) -> Self:
        """Stretch each side of the Laplace approximation to fall no faster than the target.

        The stretch is the largest, over δ = 0.5, 1, …, 6, of
        ``δ / √(df · ((p(mode) / p(mode ± δ · root eᵢ))^(2 / (df + d)) − 1))``. A side on which
        every probe is outside the support keeps a stretch of 1.
        """
        if df is None:
            raise TypeError("df must be a positive number; got None.")
        student = laplace(log_density, init, df=df, args=args)
        left, right = require(
            _stretches(problem_of(log_density, args, student.loc), student),
            lambda x: x < np.inf,
            "log_density is as high at a point near the mode that was found from init, which "
            "makes a stretch infinite. Start nearer to the highest mode",
        )
        split = object.__new__(cls)
        vars(split).update(student=student, left=left, right=right)
        return split

    @property
    def dim(self) -> int:
        return self.student.dim

    def _stretch(self, signed: Array) -> Array:
        return jnp.where(signed > 0, self.right[:, None], self.left[:, None])

    def _log_prob_standard(self, standard: Array) -> Array:
        right, left = jnp.log(self.right)[:, None], jnp.log(self.left)[:, None]
        log_prob = self.student.log_prob_at_radius(linalg.squared_norms(standard))
        return log_prob - jnp.where(standard > 0, right, left).sum(axis=0)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        standard = self.student.standard(noise)
        points = self.student.place(standard * self._stretch(standard))
        drawn: tuple[Array, Array] = lax.optimization_barrier(
            (points, self._log_prob_standard(standard))
        )
        return drawn

    def log_prob_columns(self, points: Array) -> Array:
        stretched = self.student.whiten(points)
        return self._log_prob_standard(stretched / self._stretch(stretched))

    def unconstrained(self) -> dict[str, Array]:
        sides = {"left": jnp.log(self.left), "right": jnp.log(self.right)}
        return self.student.unconstrained() | sides

    def constrained(self, parameters: Any) -> Self:
        return self.replace(
            student=self.student.constrained(parameters),
            left=jnp.exp(parameters["left"]),
            right=jnp.exp(parameters["right"]),
        )


@jax.jit
def _stretches(problem: Partition, student: StudentT) -> Array:
    energy, dim, df = energy_of(problem), student.dim, student.df
    axes = linalg.apply_root(student.root, jnp.eye(dim, dtype=student.loc.dtype)).T
    at_mode = energy(student.loc)

    def at_distance(delta: Array) -> Array:
        drop = jax.vmap(energy)(student.loc + delta * axes) - at_mode
        return jnp.abs(delta) * lax.rsqrt(df * jnp.expm1(2 * jnp.maximum(drop, 0) / (df + dim)))

    deltas = np.concatenate([-_DISTANCES, _DISTANCES]).astype(student.loc.dtype)
    largest: Array = lax.map(at_distance, deltas).reshape(2, -1, dim).max(axis=1)
    return jnp.where(largest == 0, 1, largest)
