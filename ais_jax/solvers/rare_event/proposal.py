"""The proposal of ``probability``, on standard normal space."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import put, take
from ais_jax.kernels.cpu import log
from ais_jax.kernels.densities import mixture_log_prob
from ais_jax.kernels.linalg import full_precision, matmul
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise

# How far each layer is from the fitted variances to the widest, on a log scale, and its share.
_WIDENING = np.array([0, 0.2, 0.5, 1])
_LAYER_SHARES = np.array([0.45, 0.3, 0.15, 0.1])


class _Layers(NamedTuple):
    """Normals whose first coordinate is moved by ``lifts − bends · squares of the others``."""

    variances: Array
    bends: Array
    lifts: Array


class NormalSpaceMixture(Proposal):
    """A mixture on standard normal space, whose density is given relative to that law's."""

    def draw_labelled(self, noise: Noise) -> tuple[Array, Array]:
        """Columns, and the component of each."""
        raise NotImplementedError

    def log_parts(self, points: Array) -> Array:
        """A row for each part: its share times its density over the standard normal's, in logs."""
        raise NotImplementedError

    def log_weights(self, log_parts: Array) -> Array:
        """The standard normal density over this one, in logs, from :meth:`log_parts`."""
        return -mixture_log_prob(log_parts, jnp.zeros(len(log_parts), log_parts.dtype))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        points = self.draw_labelled(noise)[0]
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points: Array) -> Array:
        log_normal = -(jnp.sum(points**2, axis=0) + self.dim * math.log(2 * math.pi)) / 2
        return log_normal - self.log_weights(self.log_parts(points))


class LayeredMixture(NormalSpaceMixture):
    """Normals about the failure regions, and a shell that looks in every direction.

    A region is much narrower than the nominal law, but falls off only exponentially. A normal that
    fits it therefore gives weights of infinite variance. So each component is four normals, from
    the fitted one to one that is wider than the nominal law along every axis. The first
    three are bent into a paraboloid, to follow a curved edge.

    Attributes:
        locs: The components' means, as rows. The first ``count`` are in use.
        axes: For each, a few orthonormal rows, of which the first is nearest to the mean's way.
        variances: Its variance along those, and last along every other direction.
        shares: The weights of the components, and last of the shell.
        shell: The location and scale of the logistic law of the shell's log-radius.
        is_nominal: Whether all that is set aside for the standard normal, as suits a common event.
    """

    locs: Array
    axes: Array
    variances: Array
    shares: Array
    shell: Array
    count: Array
    is_nominal: Array

    @property
    def dim(self) -> int:
        return self.locs.shape[-1]

    @property
    def _counts(self) -> Array:
        """How many directions each variance stands for."""
        rank, dim = self.axes.shape[-2:]
        return jnp.asarray([1] * rank + [dim - rank], self.locs.dtype)

    def _layers(self) -> _Layers:
        """Every layer of every component."""
        variances, counts = self.variances, self._counts
        # An edge of curvature κ at distance β gives the variance 1 / (1 − βκ) along itself.
        distances = jnp.sum(self.locs * self.axes[:, 0], axis=1, keepdims=True)
        bends = (1 - 1 / jnp.maximum(variances, 0.5)) * distances / (2 * distances**2 + 2)
        bends = bends.at[:, 0].set(0)
        # The bend can explain only so much of the spread along the first axis.
        explained = 2 * matmul((bends * variances) ** 2, counts)
        most = jnp.minimum(explained, 0.75 * variances[:, 0])
        bends *= jnp.sqrt(divide(most, explained))[:, None]
        core = variances.at[:, 0].add(-most) * (1 + 0.3 / math.sqrt(self.dim + 4))

        # Widening every direction costs more as there are more of them.
        margin = min(4 / math.sqrt(self.dim + 4), 16 / (self.dim + 4) + 1 / math.sqrt(self.dim))
        widest = jnp.maximum(variances, 1) * (1 + margin)
        widening = _WIDENING.astype(core.dtype)[:, None]
        bends = bends[:, None] * (widening < 1)
        return _Layers(
            core[:, None] * jnp.exp(widening * log(widest / core)[:, None]),
            bends,
            jnp.sum(bends * (variances * counts)[:, None], axis=-1),
        )

    def draw_labelled(self, noise: Noise) -> tuple[Array, Array]:
        """Columns, and the component of each. The shell has the last label."""
        slots, rank, dim = self.axes.shape
        cells = self.shares[:-1, None] * _LAYER_SHARES.astype(noise.dtype)
        cells = jnp.append(cells, self.shares[-1])
        edges = jnp.cumsum(cells)
        position = noise.uniform(1)[0] * edges[-1]
        cell = jnp.searchsorted(edges[:-1], position, method="compare_all")
        # A parallel sum can move by a rounding error over the empty slots.
        cell = jnp.where(cell < len(_WIDENING) * self.count, cell, len(cells) - 1)
        labels = cell // len(_WIDENING)
        slot = jnp.minimum(labels, slots - 1)

        # The leading Sobol dimensions, which are the most even, go to the axes.
        leading = noise.normal(rank)
        normals = leading if rank == dim else noise.normal(dim)
        layer, axes = take(self._layers(), (slot, cell % len(_WIDENING))), self.axes[slot]
        deviations = jnp.sqrt(layer.variances).T
        along, rest = deviations[:-1] * leading, deviations[-1] * normals * (rank < dim)
        overlap = _contract("nrd,dn->rn", axes, rest)
        squares = jnp.vstack([along**2, jnp.sum(rest**2, axis=0) - jnp.sum(overlap**2, axis=0)])
        along = along.at[0].add(layer.lifts - jnp.sum(layer.bends.T * squares, axis=0))
        points = self.locs[slot].T + _contract("nrd,rn->dn", axes, along - overlap) + rest

        tiny = np.finfo(noise.dtype).eps
        level = jnp.clip((edges[-1] - position) / cells[-1], tiny, 1 - tiny)
        radii = jnp.exp(self.shell[0] + self.shell[1] * log(level / (1 - level)))
        on_shell = normals * radii * lax.rsqrt(jnp.sum(normals**2, axis=0))
        points = jnp.where(labels == slots, on_shell, points)
        return lax.optimization_barrier(jnp.where(self.is_nominal, normals, points)), labels

    def log_parts(self, points: Array) -> Array:
        """Each component's share times its density over the standard normal's, in logs."""
        slots, rank, dim = self.axes.shape
        squares, layers = jnp.sum(points**2, axis=0), self._layers()
        log_volumes = matmul(log(layers.variances), self._counts) / 2
        log_heights = np.log(_LAYER_SHARES).astype(points.dtype) - log_volumes

        def add(k: Array, parts: Array) -> Array:
            layer, offsets = take(layers, k), points - self.locs[k][:, None]
            along = matmul(self.axes[k], offsets)
            rest = (jnp.sum(offsets**2, axis=0) - jnp.sum(along**2, axis=0)) * (rank < dim)
            across = jnp.vstack([along[1:] ** 2, rest])
            first = along[0] + matmul(layer.bends[:, 1:], across) - layer.lifts[:, None]
            distances = first**2 / layer.variances[:, :1] + matmul(
                1 / layer.variances[:, 1:], across
            )
            return put(parts, k, mixture_log_prob(-distances / 2, log_heights[k]))

        parts = jnp.full((slots + 1, len(squares)), -jnp.inf, points.dtype)
        parts = put(lax.fori_loop(0, self.count, add, parts), slots, self._log_shell(squares))
        return parts + squares / 2 + jnp.log(self.shares)[:, None]

    def _log_shell(self, squares: Array) -> Array:
        """The shell's log-density, without the normal's constant as the components' are."""
        log_radii = log(jnp.maximum(squares, np.finfo(squares.dtype).tiny)) / 2
        z = jnp.abs(log_radii - self.shell[0]) / self.shell[1]
        constant = math.lgamma(self.dim / 2) + (self.dim / 2 - 1) * math.log(2)
        radial = -z - 2 * jax.nn.softplus(-z) - jnp.log(self.shell[1])
        return radial - self.dim * log_radii + constant

    def log_weights(self, log_parts: Array) -> Array:
        return jnp.where(self.is_nominal, 0, super().log_weights(log_parts))


def _contract(pattern: str, *arrays: Any) -> Array:
    return jnp.einsum(pattern, *arrays, precision=full_precision())
