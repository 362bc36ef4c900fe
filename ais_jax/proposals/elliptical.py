"""The Gaussian and the Student: a location, a scale factor and a radial law."""

from typing import Any, Self, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_finite, as_number, as_positive, as_reals, float_dtype, require
from ais_jax._pytree import is_traced, static
from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import short_sum
from ais_jax.kernels.densities import gaussian_log_radial, student_log_radial
from ais_jax.kernels.quantiles import student_at_score
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise

# A product of more uniforms than this needs could underflow in float32.
_MOST_WHOLE_DF = 16

# Everything between the standard law and the draws or their density.
_DERIVED = (
    *("sample", "draw", "place", "whiten", "squared_radius"),
    *("log_prob", "log_prob_columns", "log_prob_at_radius"),
)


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


class Gaussian(Elliptical):
    """A normal distribution. Its tails are light: prefer ``StudentT`` for an unknown target.

    Args:
        mean: A vector of length d.
        cov: A covariance matrix, a vector of variances, or one variance for every coordinate.
            Adaptation keeps this form, so give a matrix to learn correlations.
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        self._locate(mean, cov, "mean", "cov")

    @property
    def mean(self) -> Array:
        """The location."""
        return self.loc

    @property
    def cov(self) -> Array:
        """The covariance, as a full matrix."""
        return self.scale_matrix()

    def standard(self, noise: Noise) -> Array:
        return noise.normal(self.dim)

    def log_radial(self, squared_radius: Array) -> Array:
        return gaussian_log_radial(squared_radius, self.dim)

    def sufficient(self, points: Array) -> Array:
        """The sufficient statistics when the covariance is fixed: the points themselves."""
        return points

    def with_mean(self, mean: Array) -> Self:
        """The maximum likelihood fit to statistics with this mean. The covariance is kept."""
        return self.replace(loc=mean)

    def tilted(self, theta: Array) -> Self:
        """The density times ``exp(θ·x)``, normalised: the mean moves by ``cov · θ``."""
        shift = linalg.apply_root(self.root, linalg.apply_root(self.root.T, theta[:, None]))
        return self.replace(loc=self.loc + shift[:, 0])


class StudentT(Elliptical):
    """A Student distribution, with SciPy's parameters.

    Args:
        loc: A vector of length d.
        shape: The scale matrix, its diagonal, or one number for every coordinate. The covariance
            is ``shape · df / (df − 2)``. Adaptation keeps the form given.
        df: The degrees of freedom, above zero. A whole Python number up to 16 is compiled in and
            draws fastest. Give a JAX array to vary it without recompiling.
    """

    traced_df: Array | None
    whole_df: int | None = static()

    def __init__(self, loc: Any, shape: Any, df: Any) -> None:
        self._locate(loc, shape, "loc", "shape")
        checked = as_number(df, "df", self.loc.dtype, as_positive)
        is_whole = isinstance(df, int | float | np.number) and df in range(_MOST_WHOLE_DF + 1)
        self.traced_df, self.whole_df = (None, int(df)) if is_whole else (checked, None)

    @property
    def df(self) -> Any:
        """The degrees of freedom."""
        return self.traced_df if self.whole_df is None else self.whole_df

    @property
    def shape(self) -> Array:
        """The scale matrix, as a full matrix."""
        return self.scale_matrix()

    def standard(self, noise: Noise) -> Array:
        if noise._is_given and self.dim == 1:
            return student_at_score(jnp.asarray(self.df, noise.dtype), noise.normal(1))
        normal = noise.normal(self.dim)
        stretch: Array = lax.optimization_barrier(jnp.sqrt(self.df / noise.chi_square(self.df)))
        return normal * stretch

    def log_radial(self, squared_radius: Array) -> Array:
        return student_log_radial(squared_radius, self.dim, self.df)

    def variance_factor(self) -> Array | float:
        if self.whole_df is not None:
            return self.whole_df / (self.whole_df - 2) if self.whole_df > 2 else 1.0
        return jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), 1)

    def precision_factor(self, squared_radius: Array) -> Array:
        factor: Array = (self.df + self.dim) / (self.df + squared_radius)
        return factor


def is_elliptical(proposal: Any) -> TypeGuard[Elliptical]:
    """Whether its law follows from ``loc``, ``root``, ``standard`` and ``log_radial`` alone."""
    return isinstance(proposal, Elliptical) and all(
        getattr(type(proposal), name) is getattr(Elliptical, name) for name in _DERIVED
    )
