"""Marginals joined by a Gaussian copula."""

import itertools
import math
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_finite, float_dtype, require
from ais_jax.kernels.quantiles import deepest_score
from ais_jax.proposals import base
from ais_jax.proposals.base import Proposal, count_normals, from_normals
from ais_jax.proposals.coordinatewise import Coordinatewise
from ais_jax.proposals.elliptical import Elliptical, Gaussian, checked_root, is_elliptical
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.product import Product
from ais_jax.proposals.tabulated import Tabulated, as_marginals


class GaussianCopula(Proposal):
    """Marginals ``Fᵢ`` whose normal scores ``Φ⁻¹(Fᵢ(xᵢ))`` are jointly normal (Nataf, 1962).

    It has no tunable parameters. With a discrete marginal it can be drawn from, and can be the
    nominal law of ``probability``, but it has no ``log_prob``.

    Args:
        marginals: A list of SciPy frozen distributions and of the library's proposals. One with
            vector parameters stands for several coordinates.
        correlation: The correlation matrix **of the normal scores**, or one number for every
            pair. It is not the Pearson correlation of x. For a rank correlation ``r`` of
            Spearman's, give ``2 sin(π r / 6)``; for Kendall's ``τ``, give ``sin(π τ / 2)``.
    """

    marginals: tuple[Any, ...]
    scores: Gaussian

    def __init__(self, marginals: Any, correlation: Any) -> None:
        parts = as_marginals(marginals, "marginals")
        self.marginals = tuple(itertools.chain.from_iterable(map(_separated, parts)))
        dim, dtype = sum(map(base.dimension, self.marginals)), float_dtype(self.marginals)
        with jax.ensure_compile_time_eval():
            matrix = as_finite(correlation, "correlation", dtype)
            if matrix.ndim == 0:
                matrix = jnp.where(np.eye(dim, dtype=bool), 1, matrix)
        if matrix.shape != (dim, dim):
            raise ValueError(
                f"correlation must be a number or have shape ({dim}, {dim}), since the marginals "
                f"have {dim} coordinates; got {matrix.shape}."
            )
        matrix = require(
            matrix,
            lambda x: abs(x.diagonal() - 1) < 1e-6,
            "correlation must have ones on its diagonal",
        )
        standard = Gaussian(np.zeros(dim, dtype), 1.0)
        self.scores = standard.replace(root=checked_root(matrix, "correlation"))

    @property
    def dim(self) -> int:
        return self.scores.dim

    def _shared_out(self, rows: Array) -> list[tuple[Any, Array]]:
        ends = list(itertools.accumulate(map(base.dimension, self.marginals)))
        return list(zip(self.marginals, jnp.split(rows, ends[:-1]), strict=True))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        z, log_prob = self.scores.draw(noise)
        points = [from_normals(q, rows) for q, rows in self._shared_out(z)]
        if any(map(_is_discrete, self.marginals)):
            return jnp.concatenate(points), jnp.full_like(log_prob, jnp.nan)
        alone = sum(map(base.log_prob_columns, self.marginals, points))
        return jnp.concatenate(points), log_prob - _log_normal(z).sum(axis=0) + alone

    def log_prob_columns(self, points: Array) -> Array:
        if any(map(_is_discrete, self.marginals)):
            raise ValueError("A GaussianCopula with a discrete marginal has no log_prob.")
        pairs = self._shared_out(points.astype(float_dtype(self, points)))
        z = jnp.concatenate([_normal_scores(q, x) for q, x in pairs])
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
    if is_diagonal or isinstance(q, Tabulated | Coordinatewise) or count_normals(q) == 1:
        return [q]
    raise ValueError(
        "marginals must have independent coordinates, each a function of one normal, and this "
        f"{type(q).__name__} does not. Give it as SciPy distributions, one for each coordinate."
    )


def _is_normal(q: Any) -> TypeGuard[Elliptical]:
    return is_elliptical(q) and type(q).standard is Gaussian.standard


def _is_discrete(q: Any) -> bool:
    if isinstance(q, Tabulated):
        return not q.has_density
    return not jnp.issubdtype(base.draw_dtype(q), jnp.floating)


def _log_normal(z: Array) -> Array:
    return -(z * z + math.log(2 * math.pi)) / 2


def _normal_scores(q: Any, x: Array) -> Array:
    if isinstance(q, Tabulated):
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
