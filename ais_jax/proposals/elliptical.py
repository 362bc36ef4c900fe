"""What the Gaussian and the Student share: a location, a scale factor and a radial law."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, as_reals, float_dtype, require
from ais_jax._pytree import is_traced
from ais_jax.kernels import linalg
from ais_jax.kernels.reductions import short_sum
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise


class Elliptical(Proposal):
    """``loc + root · z``, where the density of ``z`` depends only on its length.

    ``root`` is a Cholesky factor, a vector or a scalar, and adaptation keeps that form.
    """

    loc: Array
    root: Array

    def _locate(self, loc: Any, square: Any, loc_name: str, square_name: str) -> None:
        dtype = float_dtype(loc, square)
        loc, square = as_finite(loc, loc_name, dtype), as_finite(square, square_name, dtype)
        if loc.ndim == 0:
            loc = jnp.broadcast_to(loc, square.shape[:1] or (1,))
        if loc.ndim != 1 or loc.size == 0:
            raise ValueError(f"{loc_name} must be a vector; got shape {loc.shape}.")
        if square.shape not in ((), loc.shape, 2 * loc.shape):
            raise ValueError(
                f"{square_name} must have shape (), {loc.shape} or {2 * loc.shape}, since "
                f"{loc_name} has dimension {loc.size}; got {square.shape}."
            )
        self.loc, self.root = loc, checked_root(square, square_name)

    def standard(self, noise: Noise) -> Array:
        """Draws of ``z``, as columns."""
        raise NotImplementedError

    def log_radial(self, squared_radius: Array) -> Array:
        """The log-density of ``z``, given its squared length."""
        raise NotImplementedError

    def variance_factor(self) -> Array | float:
        """The covariance over the scale matrix, or 1 where there is no covariance."""
        return 1.0

    def precision_factor(self, squared_radius: Array) -> Array:
        """The weight of a point in the maximum likelihood equations for location and scale."""
        return jnp.ones_like(squared_radius)

    @property
    def dim(self) -> int:
        return self.loc.shape[-1]

    def scale_matrix(self) -> Array:
        """``root · rootᵀ`` as a full matrix, also under leading axes of replicates or stages."""
        form = self.root.ndim - self.loc.ndim
        if form == 1:
            return linalg.matmul(self.root, self.root.mT)
        variances = self.root**2 if form == 0 else self.root[..., None] ** 2
        return variances[..., None] * jnp.eye(self.dim, dtype=self.loc.dtype)

    def place(self, standard: Array) -> Array:
        """Map columns of ``z`` to points."""
        return self.loc[:, None] + linalg.apply_root(self.root, standard)

    def whiten(self, points: Array) -> Array:
        """Map points to columns of ``z``."""
        return linalg.apply_root(linalg.invert_root(self.root), points - self.loc[:, None])

    def squared_radius(self, points: Array) -> Array:
        """The squared Mahalanobis distance of each column."""
        distances: Array = linalg.squared_distances(linalg.invert_root(self.root), self.loc, points)
        return distances

    def log_prob_at_radius(self, squared_radius: Array) -> Array:
        """The log-density at this squared Mahalanobis distance."""
        return self.log_radial(squared_radius) - linalg.log_det_root(self.root, self.dim)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        standard = self.standard(noise)
        # The density comes from the noise, and would not show a broken location by itself.
        log_det = linalg.log_det_root(self.root, self.dim) + 0 * short_sum(self.loc)
        return self.place(standard), self.log_radial(linalg.squared_norms(standard)) - log_det

    def log_prob_columns(self, points: Array) -> Array:
        return self.log_prob_at_radius(self.squared_radius(points))

    def unconstrained(self) -> dict[str, Array]:
        if self.root.ndim < 2:
            return {"loc": self.loc, "scale": jnp.log(self.root)}
        # Each row is divided by its diagonal entry, so that the parameters have no units.
        diagonal = jnp.diagonal(self.root)
        scale = jnp.tril(self.root / diagonal[:, None], -1) + jnp.diag(jnp.log(diagonal))
        return {"loc": self.loc, "scale": scale}

    def constrained(self, parameters: Any) -> Self:
        scale = parameters["scale"]
        if scale.ndim < 2:
            return self.replace(loc=parameters["loc"], root=jnp.exp(scale))
        unit = jnp.tril(scale, -1) + jnp.eye(self.dim, dtype=scale.dtype)
        return self.replace(loc=parameters["loc"], root=jnp.exp(scale.diagonal())[:, None] * unit)


def checked_root(square: Array, name: str) -> Array:
    """The factor of a positive number, vector or definite matrix that the user gave."""
    if square.ndim < 2:
        square = require(square, lambda x: x > 0, f"{name} must be positive")
    else:
        tolerance = np.sqrt(np.finfo(square.dtype).eps)

        def is_symmetric(x: Any) -> Any:
            size = abs(x.diagonal()) ** 0.5
            return abs(x - x.T) <= tolerance * size * size[:, None]

        square = require(square, is_symmetric, f"{name} must be symmetric and positive definite")
    if is_traced(square):
        return linalg.root_of(square)
    known = np.asarray(square, np.float64)
    try:
        root = np.linalg.cholesky(known) if known.ndim == 2 else np.sqrt(known)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite; "
            f"its smallest eigenvalue is {np.linalg.eigvalsh(known)[0]:.3g}."
        ) from None
    return as_reals(root, name, square.dtype)
