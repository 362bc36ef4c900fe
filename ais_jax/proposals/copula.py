"""Marginals joined by a Gaussian copula."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import float_dtype
from ais_jax._pytree import static
from ais_jax.kernels.quantiles import deepest_score
from ais_jax.proposals import base
from ais_jax.proposals.base import Proposal, count_normals, from_normals
from ais_jax.proposals.constant import Constant
from ais_jax.proposals.coordinatewise import Coordinatewise
from ais_jax.proposals.correlations import Coordinates, as_correlation
from ais_jax.proposals.elliptical import Elliptical, Gaussian, checked_root, is_elliptical
from ais_jax.proposals.located import Located
from ais_jax.proposals.marginals import Naming, as_marginals, constant_coordinates
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.pearson import normal_correlation
from ais_jax.proposals.product import Product
from ais_jax.proposals.tabulated import Tabulated


class GaussianCopula(Proposal):
    """Marginals ``Fᵢ`` whose normal scores ``Φ⁻¹(Fᵢ(xᵢ))`` are jointly normal (Nataf, 1962).

    It has no tunable parameters. With a discrete marginal it can be drawn from, and can be the
    nominal law of ``probability``, but it has no ``log_prob``.

    Args:
        marginals: A list or a dict of constants, of SciPy's or OpenTURNS's distributions, and of
            the library's proposals. One with vector parameters stands for several coordinates.
            The names of a dict reach ``probability``. ``sample`` and ``log_prob`` have vectors, in
            the order in which the dict was written.
        correlation: The correlation **of the normal scores**: a matrix in the order of the
            marginals as they were written, a DataFrame with their names, a dict such as
            ``{("a", "b"): 0.3}``, or one number for every pair. For a rank correlation ``r`` of
            Spearman's, give ``2 sin(π r / 6)``; for Kendall's ``τ``, give ``sin(π τ / 2)``.
        pearson: Instead, and in the same forms, the Pearson correlation of x itself.
    """

    # Both follow the layout of a point, in which a dict is sorted. Constants have no score.
    marginals: tuple[Any, ...]
    scores: Gaussian
    # Set only if there are names, so that checkpoints know any other copula as they always have.
    _naming: Naming | None = static(default=None)

    def __init__(self, marginals: Any, correlation: Any = None, *, pearson: Any = None) -> None:
        if (correlation is None) == (pearson is None):
            raise TypeError(
                "GaussianCopula needs either correlation, that of the normal scores, or pearson, "
                "that of the inputs themselves, and not both."
            )
        parts, naming = as_marginals(marginals, "marginals")
        self.marginals = tuple(itertools.chain.from_iterable(map(_separated, parts)))
        if naming is not None:
            self._naming = naming
        inputs, dtype = self._inputs(), float_dtype(self.marginals)
        name, given = ("correlation", correlation) if pearson is None else ("pearson", pearson)
        order = np.argsort(self._written()[inputs.is_random])
        with jax.ensure_compile_time_eval():
            matrix = as_correlation(given, name, inputs, dtype)[np.ix_(order, order)]
        if pearson is not None:
            random = [q for q in self.marginals if _num_scores(q)]
            names = [*itertools.compress(inputs.names, inputs.is_random)]
            matrix = normal_correlation(matrix, random, [names[k] for k in order])
        standard = Gaussian(np.zeros(len(order), dtype), 1.0)
        self.scores = standard.replace(root=checked_root(matrix, name))

    @property
    def dim(self) -> int:
        return sum(map(base.dimension, self.marginals))

    @property
    def correlation(self) -> Array:
        """That of the normal scores, in the order of the marginals, without the constants."""
        ranks = np.argsort(np.argsort(self._written()[self._inputs().is_random]))
        return self.scores.cov[..., ranks[:, None], ranks]

    def _written(self) -> np.ndarray:
        return np.array(range(self.dim) if self._naming is None else self._naming.written)

    def _inputs(self) -> Coordinates:
        names = [f"marginals[{k}]" for k in range(self.dim)]
        names = names if self._naming is None else self._naming.layout.names()
        is_random = ~np.array(constant_coordinates(self))
        return Coordinates([names[k] for k in self._written()], is_random, self._naming is not None)

    def _unnamed(self) -> Self:
        """The copula whose vectors follow the layout."""
        unnamed = self.replace()
        vars(unnamed).pop("_naming", None)
        return unnamed

    def _shared_out(self, rows: Array, size: Callable[[Any], int]) -> list[tuple[Any, Array]]:
        ends = list(itertools.accumulate(map(size, self.marginals)))
        return list(zip(self.marginals, jnp.split(rows, ends[:-1]), strict=True))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        z, log_prob = self.scores.draw(noise)
        pairs = [(q, from_normals(q, rows)) for q, rows in self._shared_out(z, _num_scores)]
        points = jnp.concatenate([x for _, x in pairs])
        points = points if self._naming is None else points[self._written()]
        if any(map(_is_discrete, self.marginals)):
            return points, jnp.full_like(log_prob, jnp.nan)
        alone = sum(base.log_prob_columns(q, x) for q, x in pairs if _num_scores(q))
        return points, log_prob - _log_normal(z).sum(axis=0) + alone

    def log_prob_columns(self, points: Array) -> Array:
        if any(map(_is_discrete, self.marginals)):
            raise ValueError("A GaussianCopula with a discrete marginal has no log_prob.")
        points = points if self._naming is None else points[np.argsort(self._written())]
        pairs = self._shared_out(points.astype(float_dtype(self, points)), base.dimension)
        z = jnp.concatenate([_normal_scores(q, x) for q, x in pairs if _num_scores(q)])
        alone = sum(base.log_prob_columns(q, x) for q, x in pairs)
        return self.scores.log_prob_columns(z) - _log_normal(z).sum(axis=0) + alone

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


def _separated(q: Any) -> list[Any]:
    """Proposals in which every coordinate is a monotone function of a normal of its own."""
    if isinstance(q, Product):
        return [part for marginal in q.marginals for part in _separated(marginal)]
    is_diagonal = _is_normal(q) and q.root.ndim < 2
    if is_diagonal or isinstance(q, Tabulated | Located | Constant | Coordinatewise):
        return [q]
    if count_normals(q) == 1 == base.dimension(q):
        return [q]
    raise ValueError(
        "marginals must have independent coordinates, each a function of one normal, and this "
        f"{type(q).__name__} does not. Give it as SciPy distributions, one for each coordinate."
    )


def _num_scores(q: Any) -> int:
    return 0 if isinstance(q, Constant) else base.dimension(q)


def _is_normal(q: Any) -> TypeGuard[Elliptical]:
    return is_elliptical(q) and type(q).standard is Gaussian.standard


def _is_discrete(q: Any) -> bool:
    q = q.standard if isinstance(q, Located) else q
    if isinstance(q, Tabulated):
        return not q.has_density
    return not jnp.issubdtype(base.draw_dtype(q), jnp.floating)


def _log_normal(z: Array) -> Array:
    return -(z * z + math.log(2 * math.pi)) / 2


def _normal_scores(q: Any, x: Array) -> Array:
    if isinstance(q, Tabulated | Located):
        return q.scores(x)[0]
    if _is_normal(q):
        return q.whiten(x)
    fixed, goal = lax.stop_gradient((q, x))
    # A transformed marginal may fall as its normal rises.
    probes = from_normals(fixed, jnp.broadcast_to(jnp.array([-1, 1], x.dtype), (len(x), 2)))
    sign = jnp.where(probes[:, 1:] < probes[:, :1], -1, 1)

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, step = carry
        return z + jnp.where(sign * from_normals(fixed, z) < sign * goal, step, -step), step / 2

    start = jnp.zeros_like(x), jnp.asarray(deepest_score(x.dtype) / 2, x.dtype)
    z: Array = lax.fori_loop(0, np.finfo(x.dtype).nmant, halve, start)[0]

    # Bisection has no derivative, but dz/dx is the ratio of the two densities.
    def log_density(one: Any, row: Array) -> Array:
        return base.log_prob_columns(jax.tree.map(lambda leaf: leaf[None], one), row[None])

    is_vector = isinstance(q, Coordinatewise)
    logs = jax.vmap(log_density)(fixed, goal) if is_vector else base.log_prob_columns(fixed, goal)
    slope = jnp.nan_to_num(sign * jnp.exp(logs - _log_normal(z)), posinf=0, neginf=0)
    # The parameters move z as the opposite of their move of the quantile would.
    drift = (quantile := from_normals(q, z)) - lax.stop_gradient(quantile)
    return z + slope * jnp.where(jnp.isfinite(goal + quantile), x - goal - drift, 0)
