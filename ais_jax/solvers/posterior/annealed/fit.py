"""Fitting a map to draws and their scores. It is NumPy's work, so nothing is compiled for it."""

import numpy as np
import scipy

from ais_jax.solvers.posterior.annealed.hierarchy import beneath, fit_layer, hubs_of, no_parents
from ais_jax.solvers.posterior.annealed.transport import (
    Affine,
    Conditionals,
    Marginals,
    Transport,
)

_LEAST_RANK, _MOST_LAYERS, _MOST_PADDED = 32, 4, 200
# A layer must raise the mean log-likelihood of the draws by this much.
_LEAST_GAIN, _LEAST_GAIN_OF_ROTATION = 0.03, 0.3
_MOST_ROTATED, _STRONG_CORRELATIONS = 1024, 4.0
# Stretches are dropped, smallest first, until they add up to this divergence.
_NEGLIGIBLE_DIVERGENCE = 0.5
_SCORES = np.linspace(-2.8, 2.8, 29)
# The least a₁, b₁, a₂ and b₂ of a marginal. Parents get heavy tails, so that paths reach a neck.
_FLOORS, _PARENTS_FLOORS = np.array([0.1, 0.1, 0.002, 0.002]), np.array([0.1, 0.1, 0.035, 0.035])


def identity(dim: int) -> Transport:
    """The map that changes nothing."""
    rank, zeros, ones = min(dim, _LEAST_RANK), np.zeros((dim, 1)), np.ones((dim, 1))
    marginals = Marginals(np.stack([zeros, ones / 2, ones / 2, zeros, zeros]))
    affine = Affine(np.zeros((dim, rank)), np.ones((rank, 1)), ones, zeros)
    return Transport(marginals, affine, _padded([], dim), ones, zeros)


def alike(maps: list[Transport]) -> list[Transport]:
    """The same maps, padded with axes and layers that do nothing until they have one shape."""
    rank, depth = max(len(it.affine.stretches) for it in maps), max(len(it.layers) for it in maps)
    is_turned = any(it.rotation is not None for it in maps)

    def padded(it: Transport) -> Transport:
        more = rank - len(it.affine.stretches)
        axes = np.pad(it.affine.axes, ((0, 0), (0, more)))
        stretches = np.pad(it.affine.stretches, ((0, more), (0, 0)), constant_values=1)
        layers = it.layers + (no_parents(len(axes)),) * (depth - len(it.layers))
        affine = it.affine._replace(axes=axes, stretches=stretches)
        rotation = np.eye(len(axes)) if it.rotation is None and is_turned else it.rotation
        return it._replace(affine=affine, layers=layers, rotation=rotation)

    return [*map(padded, maps)]


def fit_map(points: np.ndarray, scores: np.ndarray | None, num_probes: int = 0) -> Transport:
    """From columns, in which those of one chain lie together. Without scores it has no parents.

    The last columns may be probes. Those are no draws, and teach only the hierarchy.
    """
    plain = _fit_stages(points, scores, count := points.shape[1] - num_probes)
    if scores is None or len(points) > _MOST_ROTATED:
        return plain
    if (axes := _axes(plain, draws := points[:, :count], scores[:, :count])) is None:
        return plain
    turned = _fit_stages(axes.T @ points, axes.T @ scores, count)
    turned = turned._replace(centre=axes @ turned.centre, rotation=axes)
    gain = turned.inverse(draws)[1].mean() - plain.inverse(draws)[1].mean()
    return turned if gain > _LEAST_GAIN_OF_ROTATION else plain


def _axes(plain: Transport, points: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
    """The principal axes of all but the hubs, if strong correlations are left and there are hubs.

    In a non-centred series or Gaussian process, it is along these that a hub sets the widths.
    """
    if np.sum(np.log(plain.affine.stretches) ** 2) < _STRONG_CORRELATIONS:
        return None
    principal = np.linalg.eigh(np.cov(scores))[1]
    if not (hubs := hubs_of((points - plain.centre) / plain.units, principal.T @ scores)):
        return None
    axes, rest = np.eye(len(points)), np.delete(np.arange(len(points)), hubs)
    # What the hubs explain of the others would tilt the axes.
    given = np.vstack([points[hubs], np.ones(points.shape[1])])
    offsets = points[rest] - np.linalg.lstsq(given.T, points[rest].T)[0].T @ given
    mean = _geometric_mean(offsets @ offsets.T, scores[rest] @ scores[rest].T)
    axes[np.ix_(rest, rest)] = np.linalg.eigh(mean)[1]
    return axes


def _fit_stages(points: np.ndarray, scores: np.ndarray | None, count: int) -> Transport:
    low, centre, high = np.quantile(points[:, :count], [0.16, 0.5, 0.84], axis=1, keepdims=True)
    units = np.maximum((high - low) / 2, 1e-12 * np.abs(centre) + 1e-100)
    points, scores = (points - centre) / units, None if scores is None else scores * units
    affine, uncorrelated, volume = _decorrelated(points, scores, count)
    (is_child, is_parent), layers = np.zeros((2, len(points)), bool), list[Conditionals]()
    while scores is not None and len(layers) < _MOST_LAYERS:
        layer = fit_layer(points, scores, count, np.flatnonzero(~is_child))
        if not (has_slope := layer.slopes.any(axis=0)).any():
            break
        points, scores, widths = beneath(layer, points, scores)
        if not np.isfinite([points, scores]).all():
            break
        # Parents can bend a narrow ridge that is really straight, so they must earn their place.
        refitted = _decorrelated(points, scores, count)
        if not volume - refitted[2] - np.log(widths[:, :count]).sum() / count > _LEAST_GAIN:
            break
        (affine, uncorrelated, volume), layers = refitted, [*layers, layer]
        is_child |= has_slope.any(axis=0)
        is_parent[layer.parents[0, has_slope[0]]] = True
    return Transport(
        _fit_marginals(uncorrelated, is_parent), affine, _padded(layers, len(points)), units, centre
    )


def _padded(layers: list[Conditionals], dim: int) -> tuple[Conditionals, ...]:
    """Another depth compiles again, which in few dimensions costs more than an idle layer."""
    is_padded = len(layers) in (0, _MOST_LAYERS - 1) and dim <= _MOST_PADDED
    return (*layers, *[no_parents(dim)] * is_padded)


def _decorrelated(
    points: np.ndarray, scores: np.ndarray | None, count: int
) -> tuple[Affine, np.ndarray, float]:
    """The affine stage, the draws beneath it, and the log of the volume that they fill."""
    affine = _fit_affine(points[:, :count], None if scores is None else scores[:, :count])
    uncorrelated = affine.inverse(points[:, :count])
    return affine, uncorrelated, float(np.log(uncorrelated.std(axis=1)).sum() + affine.log_det())


def _fit_affine(points: np.ndarray, scores: np.ndarray | None) -> Affine:
    """Its covariance is the geometric mean of the draws' and the inverse of the scores'.

    That is exact for a Gaussian from any d + 1 draws (Seyboldt, Carlson and Carpenter, 2026). Half
    of the draws choose the axes and the others measure them, so that noise makes no stretch.
    """
    loc, dim = points.mean(axis=1, keepdims=True), len(points)
    offsets = _tamed(points - loc)
    if scores is None:
        scales = _spread(offsets)
        both = np.stack([offsets / scales])
    else:
        slopes = _tamed(scores - scores.mean(axis=1, keepdims=True))
        scales = np.minimum(np.sqrt(_spread(offsets) / _spread(slopes)), 30 * _spread(offsets))
        both = np.stack([offsets / scales, slopes * scales])
    first, second = np.array_split(both, 2, axis=2)
    covariances = first @ first.mT / first.shape[2] + 1e-12 * np.eye(dim)
    axes = np.linalg.eigh(covariances[0] if scores is None else _geometric_mean(*covariances))[1]
    spreads = np.log(_spread(axes.T @ second))
    logs = spreads[0] if scores is None else (spreads[0] - spreads[1]) / 2
    order = np.argsort(np.abs(logs[:, 0]))
    needed = int((np.cumsum(logs[order] ** 2) > _NEGLIGIBLE_DIVERGENCE).sum())
    # Another rank compiles again, so there are few to choose from.
    rank = next(it for it in _LEAST_RANK * 4 ** np.arange(8) if it >= needed)
    kept = order[-rank:]
    return Affine(axes[:, kept], np.exp(logs[kept]), scales, loc)


def _spread(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(rows**2, axis=-1, keepdims=True)) + 1e-100)


def _tamed(rows: np.ndarray) -> np.ndarray:
    """Columns that lie far out are pulled in whole, which keeps any exact linear relation."""
    reach = np.abs(rows / (np.quantile(np.abs(rows), 0.9, axis=1, keepdims=True) + 1e-100))
    return np.asarray(rows / np.maximum(reach.max(axis=0) / 4, 1))


def _geometric_mean(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The Σ for which Σ · precision · Σ = covariance."""
    values, vectors = np.linalg.eigh(precision)
    roots = np.sqrt(np.maximum(values, 1e-12))
    inner_values, inner = np.linalg.eigh((vectors * roots).T @ covariance @ (vectors * roots))
    half = (vectors / roots) @ (inner * np.maximum(inner_values, 1e-24) ** 0.25)
    return np.asarray(half @ half.T)


def _fit_marginals(points: np.ndarray, is_parent: np.ndarray) -> Marginals:
    """By least squares on each coordinate's quantiles, weighted by how well each is known."""
    t = np.exp(np.arcsinh(_SCORES))
    basis, weights = np.stack([t, -1 / t, t**2, -1 / t**2], axis=1), np.exp(-(_SCORES**2) / 4)
    average = weights**2 / (weights**2).sum()
    design = weights[:, None] * (basis - average @ basis)
    terms = []
    for row, heavy in zip(
        np.quantile(points, scipy.special.ndtr(_SCORES), axis=1).T, is_parent, strict=True
    ):
        floors = (_PARENTS_FLOORS if heavy else _FLOORS) * max(row[19] - row[9], 1e-3) / 2
        goal = weights * (row - average @ row) - design @ floors
        found = floors + scipy.optimize.nnls(design, goal)[0]
        terms.append([average @ (row - basis @ found), *found])
    return Marginals(np.array(terms).T[..., None])
