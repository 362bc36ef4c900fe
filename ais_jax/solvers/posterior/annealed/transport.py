"""A map from standard normals to roughly the posterior, in three stages.

``Marginals`` gives each coordinate its skew and its tails, ``Affine`` correlates them, and
layers of ``Conditionals`` make the place and the width of some depend on others, as in a hierarchy.
Points are columns. The same code runs in NumPy while a map is fitted, and in JAX afterwards.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import is_traced
from ais_jax.kernels import cpu
from ais_jax.kernels.weights import log_sum
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise

_NEWTON_STEPS = 8
# Beyond this the square of a width would leave the range of float32.
_LARGEST_LOG = 40


def _numpy(array: Any) -> Any:
    return jnp if isinstance(array, Array) else np


def _log(array: Any) -> Any:
    return cpu.log(array) if isinstance(array, Array) else np.log(array)


def _product(matrix: Any, columns: Any) -> Any:
    if isinstance(columns, Array):
        return jnp.matmul(matrix, columns, precision="highest")
    return matrix @ columns


def log_normal(normals: Any) -> Any:
    """The standard normal log-density of each column."""
    return -((normals * normals).sum(axis=0) + len(normals) * math.log(2 * math.pi)) / 2


class Marginals(NamedTuple):
    """Each coordinate becomes c + a₁t − b₁/t + a₂t² − b₂/t², where t = exp(asinh(u)).

    With a₁ = b₁ = ½ that is u itself. The squares give each side an exponential tail, which is
    what the logarithm of a scale has.

    Attributes:
        terms: The rows c, a₁, b₁, a₂ and b₂, of shape ``(5, d, 1)``. The last four are positive.
    """

    terms: Any

    def _at(self, t: Any) -> tuple[Any, Any]:
        """The value, and its derivative in log t."""
        c, a1, b1, a2, b2 = self.terms
        low = 1 / t
        value = c + t * (a1 + a2 * t) - low * (b1 + b2 * low)
        return value, t * (a1 + 2 * a2 * t) + low * (b1 + 2 * b2 * low)

    def forward(self, normals: Any) -> tuple[Any, Any]:
        """The values, and the slope at each."""
        numpy = _numpy(normals)
        root = numpy.sqrt(1 + normals * normals)
        larger = root + abs(normals)  # A difference would lose digits.
        value, slope = self._at(numpy.where(normals < 0, 1 / larger, larger))
        return value, slope / root

    def inverse(self, values: Any) -> tuple[Any, Any]:
        """The normals, and the slope of :meth:`forward` there."""
        numpy = _numpy(values)
        goal = numpy.arcsinh(values)

        # On these scales the curve is nearly a straight line.
        def newton(log_t: Any, _: Any = None) -> tuple[Any, None]:
            value, slope = self._at(numpy.exp(log_t))
            gap = (numpy.arcsinh(value) - goal) * numpy.hypot(1, value) / slope
            return log_t - numpy.clip(gap, -1 - abs(goal) / 4, 1 + abs(goal) / 4), None

        log_t = goal / 2
        if is_traced(values):
            log_t = jax.lax.scan(newton, log_t, length=_NEWTON_STEPS - 1)[0]
            # At the root, the last step alone has the whole derivative.
            log_t = newton(jax.lax.stop_gradient(log_t))[0]
        else:
            for _ in range(_NEWTON_STEPS):
                log_t = newton(log_t)[0]
        return numpy.sinh(log_t), self._at(numpy.exp(log_t))[1] / numpy.cosh(log_t)


class Affine(NamedTuple):
    """Stretches along a few orthogonal axes, and then a scale and a shift for each coordinate.

    Attributes:
        axes: As columns.
        stretches: A column, as are ``scales`` and ``loc``.
    """

    axes: Any
    stretches: Any
    scales: Any
    loc: Any

    def stretched(self, points: Any, power: int) -> Any:
        """Stretch the columns, or with a power of −1 undo that."""
        along = (self.stretches**power - 1) * _product(self.axes.T, points)
        return points + _product(self.axes, along)

    def forward(self, points: Any) -> Any:
        """From uncorrelated columns."""
        return self.loc + self.scales * self.stretched(points, 1)

    def inverse(self, points: Any) -> Any:
        """To uncorrelated columns."""
        return self.stretched((points - self.loc) / self.scales, -1)

    def log_det(self) -> Any:
        """Of :meth:`forward`."""
        numpy = _numpy(self.scales)
        return numpy.log(self.stretches).sum() + numpy.log(self.scales).sum()


def product_of_normals(predictors: Any) -> tuple[Any, ...]:
    """The mean and the width of the product of two normal densities: a prior and a likelihood.

    The five predictors are the logs of the two inverse widths, the two means, and a part of the
    first mean that is counted in its own width. So both a centred and a non-centred effect are
    described exactly, however small or large their scale becomes. Also returns the product's
    width over each of theirs.
    """
    numpy = _numpy(predictors[0])
    first, second = (
        numpy.exp(numpy.clip(it, -_LARGEST_LOG, _LARGEST_LOG)) for it in predictors[:2]
    )
    width = 1 / numpy.sqrt(first * first + second * second)
    first, second = first * width, second * width
    mean = first * (first * predictors[2] + width * predictors[4]) + second**2 * predictors[3]
    return mean, width, first, second


class Conditionals(NamedTuple):
    """Gives each coordinate a mean and a width that depend on its parents, which have none.

    Attributes:
        parents: The rows of those, in shape ``(p, d)``.
        slopes: Of each predictor of :func:`product_of_normals` in each, of shape ``(5, p, d)``.
        intercepts: Of shape ``(5, d, 1)``. A coordinate without parents gets mean 0 and width 1.
    """

    parents: Any
    slopes: Any
    intercepts: Any

    def predictors(self, points: Any) -> list[Any]:
        """At these columns. Parents are the same before this layer and after it."""
        sums = _product(self.slopes.transpose(2, 0, 1), points[self.parents.T])
        return [sums[:, k] + intercept for k, intercept in enumerate(self.intercepts)]


class Transport(NamedTuple):
    """The stages, and then a scale, a rotation and a shift back into the model's units.

    Attributes:
        layers: The lowest level of the hierarchy comes first, and so is applied last.
        rotation: Orthogonal, if the hierarchy is not among the coordinates but along other axes.
    """

    marginals: Marginals
    affine: Affine
    layers: tuple[Conditionals, ...]
    units: Any
    centre: Any
    rotation: Any = None

    def forward(self, normals: Any) -> tuple[Any, Any]:
        """The points, and the log of the Jacobian determinant at each."""
        shaped, factors = self.marginals.forward(normals)
        points = self.affine.forward(shaped)
        for layer in reversed(self.layers):
            means, widths, *_ = product_of_normals(layer.predictors(points))
            points, factors = means + widths * points, factors * widths
        points = self.units * points
        points = points if self.rotation is None else _product(self.rotation, points)
        return self.centre + points, self._log_det(factors)

    def inverse(self, points: Any) -> tuple[Any, Any]:
        """The normals, and the log-density of the points if the normals are standard."""
        offsets = points - self.centre
        offsets = offsets if self.rotation is None else _product(self.rotation.T, offsets)
        residuals, factors = offsets / self.units, 1.0
        for layer in self.layers:
            means, widths, *_ = product_of_normals(layer.predictors(residuals))
            residuals, factors = (residuals - means) / widths, factors * widths
        normals, slopes = self.marginals.inverse(self.affine.inverse(residuals))
        return normals, log_normal(normals) - self._log_det(slopes * factors)

    def _log_det(self, factors: Any) -> Any:
        return _log(factors).sum(axis=0) + _log(self.units).sum() + self.affine.log_det()


def log_total(maps: Transport, points: Array) -> Array:
    """The log of the sum of the densities of stacked maps, at each column."""
    each = jax.vmap(lambda it: it.inverse(points)[1])(maps)
    return log_sum(jnp.nan_to_num(each, nan=-jnp.inf, neginf=-jnp.inf).T)


class TransportMixture(Proposal):
    """Where the annealed paths of ``sample`` start: equal shares of one map for each mode."""

    maps: Transport

    @property
    def dim(self) -> int:
        return int(self.maps.centre.shape[-2])

    def log_prob_columns(self, points: Array) -> Array:
        return log_total(self.maps, points) - math.log(len(self.maps.centre))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        labels = (noise.uniform(1) * len(self.maps.centre)).astype(int)
        normals = noise.normal(self.dim)
        each = jax.vmap(lambda it: it.forward(normals)[0])(self.maps)
        points = jnp.take_along_axis(each, labels[None], axis=0, mode="clip")[0]
        return points, self.log_prob_columns(points)
