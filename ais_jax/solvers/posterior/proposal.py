"""The component from which ``sample`` builds its proposal."""

import math

import jax.numpy as jnp
from jax import Array

from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import for_each, log
from ais_jax.kernels.densities import mixture_log_prob
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise

_DF, _WIDENING = 3, 1.3


class DefensiveMixture(Proposal):
    """A mixture in which each component is a Gaussian *core* with a wider, *heavy* Student.

    The cores can fit a posterior closely, which is what Sobol points reward. The Students bound
    the weights wherever the cores are too light (Hesterberg, 1995).
    Both share one distance computation.

    Attributes:
        locs: Shape ``(K, d)``.
        roots: Cholesky factors, of shape ``(K, d, d)``.
        inverse_roots: Their inverses.
        weights: The share of the draws that each component makes.
        heavy_shares: The share of each component's draws that come from its Student.
    """

    locs: Array
    roots: Array
    inverse_roots: Array
    weights: Array
    heavy_shares: Array

    @property
    def dim(self) -> int:
        return self.locs.shape[-1]

    def whiten(self, points: Array) -> Array:
        """Columns in the frame of every component, of shape ``(K, d, n)``."""
        return linalg.thin_matmul(self.inverse_roots, points - self.locs[..., None])

    def log_parts(self, squared_radii: Array) -> tuple[Array, Array]:
        """The log-density of each core and of each Student, of shape ``(K, n)``."""
        dim = self.dim
        log_dets = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)[:, None]
        core = -0.5 * (squared_radii + dim * math.log(2 * math.pi))
        constant = math.lgamma((_DF + dim) / 2) - math.lgamma(_DF / 2)
        constant -= dim / 2 * math.log(_DF * math.pi * _WIDENING**2)
        heavy = constant - (_DF + dim) / 2 * log(1 + squared_radii / (_DF * _WIDENING**2))
        return core - log_dets, heavy - log_dets

    def squared_radii(self, points: Array) -> Array:
        """The squared Mahalanobis distance of each column from each component."""
        return for_each(
            lambda component: jnp.asarray(linalg.squared_distances(*component, points)),
            (self.inverse_roots, self.locs),
            len(self.locs),
            points.shape[1],
        )

    def log_prob_columns(self, points: Array) -> Array:
        parts = jnp.concatenate(self.log_parts(self.squared_radii(points)))
        shares = jnp.concatenate(
            [self.weights * (1 - self.heavy_shares), self.weights * self.heavy_shares]
        )
        return mixture_log_prob(parts, jnp.log(shares))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        # One uniform picks both the component and its part, so a Sobol set stratifies them all.
        shares = jnp.concatenate(
            [self.weights * (1 - self.heavy_shares), self.weights * self.heavy_shares]
        )
        edges, count = jnp.cumsum(shares), len(self.weights)
        part = jnp.sum(noise.uniform(1) * edges[-1] > edges[:-1, None], axis=0)
        normal = noise.normal(self.dim)
        standard = normal * jnp.where(
            part >= count, _WIDENING * jnp.sqrt(_DF / noise.chi_square(_DF)), 1
        )
        labels = part % count
        points = self.locs.T[:, labels] + linalg.apply_roots(self.roots, labels, standard)
        return points, self.log_prob_columns(points)
