"""A mixture of peaks on the unit cube."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._pytree import static
from ais_jax.kernels.cpu import fold_rows, log, stored
from ais_jax.kernels.linalg import full_precision, matmul, squared_distances, squared_norms
from ais_jax.kernels.quantiles import categorical_quantile, normal_quantile
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise
from ais_jax.solvers.integral.blocks import SobolBlock

DF = 8
# The chi-square of a Student takes this many uniforms.
RADIAL_ROWS = DF // 2


class PeakMixture(Proposal):
    """The uniform distribution, and Students in the normal scores ``y = Φ⁻¹(u)``.

    In those scores a peak that a face cuts off is still a bump, and a power singularity at a face
    or a corner is a wide Gaussian.

    Attributes:
        locs: Of shape ``(K, d)``.
        roots: Lower triangular scale factors, of shape ``(K, d, d)``.
        counts: How many of the equal ``slots`` of a batch each Student fills, and last the uniform.
    """

    locs: Array
    roots: Array
    inverse_roots: Array
    counts: Array
    slots: int = static()

    @property
    def dim(self) -> int:
        return self.locs.shape[-1]

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        rows = self.dim + RADIAL_ROWS
        if isinstance(noise, SobolBlock):
            uniforms, owners = noise.in_slots(rows, self.counts, self.slots)
        else:
            owners = categorical_quantile(self.counts.astype(noise.dtype), noise.uniform(1)[0])
            uniforms = noise.uniform(rows)
        scores = self.scores(uniforms, owners)
        return from_scores(scores), self.log_density(self.log_parts(scores)[0])

    def log_prob_columns(self, points: Array) -> Array:
        log_density = self.log_density(self.log_parts(to_scores(points))[0])
        return jnp.where(((points < 0) | (points > 1)).any(axis=0), -jnp.inf, log_density)

    def scores(self, uniforms: Array, owners: Array) -> Array:
        """The draws' normal scores. ``owners`` has the component of each equal run of columns."""
        normal = stored(normal_quantile, owners[0], uniforms[: self.dim])
        normal = normal.reshape(self.dim, len(owners), -1)
        stretch = lax.rsqrt(-2 / DF * log(fold_rows(jnp.multiply, uniforms[self.dim :])))
        stretch = stored(lambda it: it, owners[0], stretch).reshape(len(owners), -1)
        locs, roots = (jnp.take(x, owners, axis=0, mode="clip") for x in (self.locs, self.roots))
        offsets = jnp.einsum("sij,jsm->ism", roots, normal, precision=full_precision())
        is_student = (owners < len(self.locs))[:, None]
        scores = jnp.where(is_student, locs.T[..., None] + offsets * stretch, normal)
        parts: Array = stored(lambda it: it, owners[0], scores.reshape(self.dim, -1))
        return parts

    def log_parts(self, scores: Array) -> tuple[Array, Array]:
        """Each Student's log-density on the cube, and the squared distances from it: ``(K, n)``."""
        dim = self.dim
        constant = math.lgamma((DF + dim) / 2) - math.lgamma(DF / 2) - dim / 2 * math.log(DF / 2)
        constants = constant - jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)

        def distances(student: tuple[Array, Array]) -> Array:
            return jnp.asarray(squared_distances(*student, scores))

        squares = lax.map(distances, (self.inverse_roots, self.locs))

        def log_parts(squares: Array, constants: Array, norms: Array) -> Array:
            return constants[:, None] + norms / 2 - (DF + dim) / 2 * log(1 + squares / DF)

        return stored(log_parts, self.counts[0], squares, constants, squared_norms(scores)), squares

    def log_density(self, log_parts: Array) -> Array:
        """The mixture's log-density, from the first result of :meth:`log_parts`."""
        shares = (self.counts / self.counts.sum()).astype(log_parts.dtype)
        peak = jnp.maximum(fold_rows(jnp.maximum, log_parts), 0)
        total = matmul(shares[:-1], jnp.exp(log_parts - peak)) + shares[-1] * jnp.exp(-peak)
        return peak + log(total)


def to_scores(points: Array) -> Array:
    """The normal scores of points of the cube."""
    scores: Array = normal_quantile(_inside(points))
    return scores


def from_scores(scores: Array) -> Array:
    """The points of the cube with these normal scores."""
    return _inside(lax.erfc(scores * -math.sqrt(0.5)) / 2)


def _inside(points: Array) -> Array:
    precision = np.finfo(points.dtype)
    return jnp.clip(points, precision.tiny, 1 - precision.epsneg)
