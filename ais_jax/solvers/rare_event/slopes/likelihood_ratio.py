"""Derivatives in the law's parameters, as E[∂ log f | event] (Rubinstein, 1986; Wu, 1994).

They need no score. They are wrong for a parameter that moves a jump of the density, such as an end
of a uniform law, so each is tested for that.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.resampling import systematic
from ais_jax.kernels.weights import divide
from ais_jax.proposals.base import Proposal, dimension, from_normals, log_prob_columns
from ais_jax.proposals.constant import Constant
from ais_jax.proposals.copula import GaussianCopula
from ais_jax.proposals.product import Product
from ais_jax.solvers.rare_event.slopes.sample import Moves, Sample, varied

_PROBES, _DRAWS_FOR_SCALE = 1024, 64
# An edge may go unseen if moving it by the law's spread changes the probability by this share.
_LEAST_FLUX = 1e-3


def with_density(law: Any, moves: Moves, dtype: Any) -> Moves:
    """Those of the moving leaves that a ``log_prob`` speaks for. A constant input has none."""
    if type(law) is Product:
        return sum((with_density(*it, dtype) for it in _parts(law, moves)), ())
    if not any(moves):
        return moves
    points = jax.ShapeDtypeStruct((dimension(law), 1), dtype)
    try:
        jax.eval_shape(lambda *given: log_prob_columns(*given), law, points)
    except (NotImplementedError, ValueError):
        return (False,) * len(moves)
    nodes = jax.tree.leaves(law, lambda it: isinstance(it, Constant))
    return tuple(
        it and not isinstance(node, Constant) for it, node in zip(moves, nodes, strict=True)
    )


def _parts(law: Product, moves: Moves) -> list[tuple[Any, Moves]]:
    flags = iter(moves)
    return [(it, tuple(itertools.islice(flags, len(jax.tree.leaves(it))))) for it in law.marginals]


def slopes(law: Any, moves: Moves, sample: Sample) -> list[Array]:
    """For each leaf that moves, each set's estimate of the derivative over the probability."""
    values, rebuild = varied(law, moves)
    usable = sample.points[sample.weights.max(axis=1).argmax()]
    usable = usable[:, sample.weights.argmax() % usable.shape[1], None]

    def total(values: list[Array], draws: Sample) -> Array:
        # Outside the event a derivative may be NaN, which a zero weight would let through.
        points = jnp.where(draws.weights > 0, draws.points, usable)
        return (draws.weights * _log_terms(rebuild(values), moves, points)).sum()

    by_set: list[Array] = lax.map(lambda draws: jax.grad(total)(values, draws), sample)
    return by_set


def _log_terms(law: Any, moves: Moves, points: Array) -> Array:
    """The log-density of each independent part that moves, as rows."""
    if type(law) is not Product:
        return log_prob_columns(law, points)[None]
    pairs = zip(_parts(law, moves), jnp.split(points, np.cumsum(law.dims)[:-1]), strict=True)
    return jnp.concatenate([_log_terms(part, own, x) for (part, own), x in pairs if any(own)])


def moves_an_edge(key: Array, law: Any, moves: Moves, sample: Sample, log_z: Array) -> Array:
    """For each leaf that moves, whether its proposal moves a jump of the density.

    The leaves of one proposal get one answer, since they may hold a parameter twice. The density
    is probed at the medians, and so deep in the tails that a probe lies on any edge that matters.
    A slight change of the parameters then changes it abruptly.
    """
    values, rebuild = varied(law, moves)
    slight = float(np.finfo(sample.normals.dtype).eps) ** (2 / 3)
    normals = _probes(fold_in(key, 0), sample, log_z + np.log(slight * _LEAST_FLUX))
    points = from_normals(_independent(law), normals)
    rng = np.random.default_rng(0)
    # Unequal steps, or an edge such as a − b would stand still.
    steps = [
        (slight * rng.uniform(0.5, 1.5, value.shape)).astype(value.dtype) * (abs(value) + scale)
        for value, scale in zip(values, _scales(fold_in(key, 1), law, moves, sample), strict=True)
    ]

    def is_abrupt(chosen: Array) -> Array:
        def nudged(sign: Array) -> Array:
            triples = zip(values, steps, chosen, strict=True)
            moved = [value + jnp.where(it, sign * step, 0) for value, step, it in triples]
            return _log_terms(_independent(rebuild(moved)), moves, points)

        logs = lax.map(nudged, np.array([-1, 0, 1], np.int8))
        eps, is_finite = float(np.finfo(logs.dtype).eps), jnp.isfinite(logs)
        tolerance = max(1e-3, 60 * eps**0.5) + 16 * eps * jnp.abs(logs[1])
        is_smooth = jnp.abs(logs[0] - 2 * logs[1] + logs[2]) < tolerance
        return (is_finite.any(axis=0) & ~(is_smooth & is_finite.all(axis=0))).any()

    def test(is_any: Array, chosen: Array) -> tuple[Array, Array]:
        is_found = lax.cond(is_any, is_abrupt, lambda _: jnp.asarray(False), chosen)
        return is_any & (is_found | ~chosen.all()), is_found

    # All are nudged together first, which mostly settles it.
    owners = list(itertools.compress(_owners(law, itertools.count()), moves))
    kinds, groups = np.unique(owners, return_inverse=True)
    choices = np.vstack([np.ones(len(owners), bool), kinds[:, None] == owners])
    found: Array = lax.scan(test, jnp.asarray(True), jnp.asarray(choices))[1]
    return found[1 + groups]


def _owners(tree: Any, numbers: Iterator[int]) -> Iterator[int]:
    """For each leaf, a number for the innermost proposal that holds it."""
    own = next(numbers)
    for node in jax.tree.leaves(tree, lambda it: it is not tree and isinstance(it, Proposal)):
        yield from _owners(node, numbers) if isinstance(node, Proposal) else [own]


def _independent(law: Any) -> Any:
    """The law with no correlation in its copulas, so that one normal reaches a marginal's end."""

    def free(node: Any) -> Any:
        if not isinstance(node, GaussianCopula):
            return node
        root = node.scores.root
        identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
        return node.replace(scores=node.scores.replace(root=identity))

    return jax.tree.map(free, law, is_leaf=lambda node: isinstance(node, GaussianCopula))


def _probes(key: Array, sample: Sample, log_tail: Array) -> Array:
    """Failing draws, with a few or many normals put at 0, or where about this tail is left."""
    sets, dim, size = sample.normals.shape
    dtype = sample.normals.dtype
    picks = systematic(fold_in(key, 0), jnp.log(sample.weights.ravel()), _PROBES) % (sets * size)
    # The transforms from normals are right only so far.
    reach = jnp.minimum(jnp.sqrt(-2 * log_tail), 24 if dtype == np.float64 else 12).astype(dtype)
    chances = np.geomspace(min(1 / dim, 0.5), 0.75, _PROBES)
    is_put = jax.random.uniform(fold_in(key, 1), (dim, _PROBES)) < chances
    places = reach * jax.random.randint(fold_in(key, 2), (dim, _PROBES), -1, 2).astype(dtype)
    return jnp.where(is_put, places, sample.normals[picks // size, :, picks % size].T)


def _scales(key: Array, law: Any, moves: Moves, sample: Sample) -> list[Array]:
    """The change in each parameter that moves the draws by about their spread, or else 0."""
    values, rebuild = varied(law, moves)
    shape = sample.normals.shape[1], _DRAWS_FOR_SCALE
    normals = jax.random.normal(key, shape, sample.normals.dtype)

    def moments(values: list[Array]) -> Array:
        points = from_normals(rebuild(values), normals).astype(normals.dtype)
        fixed = lax.stop_gradient(points)
        units = divide(points - fixed.mean(axis=1, keepdims=True), fixed.std(axis=1, keepdims=True))
        return jnp.stack([units.sum(), (units**2).sum() / 2]) / _DRAWS_FOR_SCALE

    rates = jax.jacrev(moments)(values)
    return [jnp.nan_to_num(divide(1, jnp.abs(it).max(axis=0)), posinf=0) for it in rates]
