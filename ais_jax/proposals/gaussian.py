"""The multivariate normal."""

from typing import Any, Self

from jax import Array

from ais_jax.kernels import linalg
from ais_jax.kernels.elliptical import gaussian_log_radial
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.noise import Noise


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
