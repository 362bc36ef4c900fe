"""Finding a hierarchy in draws and their scores, which are the gradients of the log-density.

A score is about as large as the inverse of its coordinate's width. So a coordinate whose score
grows with another has that other as a *parent*, as a group's effect has its scale. Its further
parents are those whose scores are correlated with its own, as the mean of the groups is.
"""

import collections
from typing import Any

import numpy as np

from ais_jax.solvers.posterior.annealed.transport import Conditionals, product_of_normals

_PARENTS, _MOST_SCALES, _MOST_HUBS = 5, 3, 8
# An effect must be this many standard errors from zero, or the second if its parent acts on many.
_SIGMAS, _SIGMAS_OF_HUB = 5.0, 1.5
_STRONG_TIE = 0.3
_MOST_DRAWS, _AT_ONCE, _MOST_ITERATIONS = 384, 16, 30
# The precision of a weak prior on the coefficients, and a misfit that counts as none.
_RIDGE, _EXACT = 0.1, 1e-8


def no_parents(dim: int) -> Conditionals:
    """The layer that changes nothing."""
    intercepts = np.zeros((5, dim, 1))
    intercepts[:2] = -np.log(2) / 2
    parents = np.zeros((_PARENTS, dim), np.int32)
    return Conditionals(parents, np.zeros((5, _PARENTS, dim)), intercepts)


def fit_layer(points: np.ndarray, scores: np.ndarray, count: int, rows: np.ndarray) -> Conditionals:
    """The lowest level of a hierarchy among these rows, whose spread is about 1.

    The first ``count`` columns are draws. The others are probes, which can lie anywhere.
    """
    layer, sizes = no_parents(len(points)), _sizes(scores)
    families = _families(*(it[rows, :count] for it in (points, scores, sizes)))
    children = [*families]
    for start in range(0, len(children), _AT_ONCE):
        places = children[start : start + _AT_ONCE]
        kin = np.array([(families[it] + [-1] * _PARENTS)[:_PARENTS] for it in places])
        some, parents, exists = rows[places], rows[kin], kin >= 0
        chosen = np.r_[
            _telling_draws(points[np.unique(parents[:, 0]), :count]), count : len(points.T)
        ]
        given = points[parents[..., None], chosen] * exists[..., None]
        features = np.concatenate([np.ones_like(given[:, :1]), given], axis=1)
        found = _regress(features, *(it[some[:, None], chosen] for it in (points, scores, sizes)))
        layer.parents[:, some] = parents.T
        layer.intercepts[:, some, 0] = found[..., 0].T
        layer.slopes[:, :, some] = found[..., 1:].transpose(1, 2, 0) * exists.T
    return layer


def beneath(layer: Conditionals, points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """The residuals, their scores and the widths. A parent that moves takes its children along."""
    means, widths, of_means, of_log_widths = _with_derivatives(np.array(layer.predictors(points)))
    changes = scores * of_means + (scores * (points - means) + 1) * of_log_widths
    pulled = scores * widths
    for parents, slopes in zip(layer.parents, layer.slopes.swapaxes(0, 1), strict=True):
        for child in np.flatnonzero(slopes.any(axis=0)):
            pulled[parents[child]] += slopes[:, child] @ changes[:, child]
    return (points - means) / widths, pulled, widths


def _with_derivatives(predictors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean and the width, and the slopes of the mean and the log-width in each predictor."""
    mean, width, first, second = product_of_normals(predictors)
    own, zeros = first * width * predictors[4], np.zeros_like(mean)
    shift = 2 * second**2 * (first**2 * (predictors[2] - predictors[3]) + own)
    of_mean = np.stack([shift - own, -shift, first**2, second**2, first * width])
    return mean, width, of_mean, np.stack([-(first**2), -(second**2), zeros, zeros, zeros])


def _typical(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.median(np.abs(rows), axis=1, keepdims=True) + 1e-150)


def _standardised(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / (centred.std(axis=1, keepdims=True) + 1e-150))


def _families(points: np.ndarray, scores: np.ndarray, sizes: np.ndarray) -> dict[int, list[int]]:
    """The parents of each coordinate whose width varies. No parent is itself a child."""
    (dim, count), normal = points.shape, _standardised(np.clip(points, -5, 5))
    between, is_other = normal @ normal.T / count, ~np.eye(dim, dtype=bool)
    slopes = _standardised(sizes) @ normal.T / count
    effects = slopes / _chance(slopes, count)
    is_hub = np.isin(np.arange(dim), hubs := _hubs(effects, between, is_other))
    least = np.where(is_hub, _SIGMAS_OF_HUB, _SIGMAS)
    strongest = (np.abs(effects) * is_other / np.sqrt(least)).argmax(axis=1)
    strengths = (slopes * is_other)[np.arange(dim), strongest] * sizes.std(axis=1)

    evened = scores * np.exp(-strengths[:, None] * normal[strongest])
    evened = _standardised(np.tanh(evened / (3 * _typical(evened))))
    ties = np.abs(evened @ evened.T / count) * is_other
    ties *= ties > 0.7 * _SIGMAS * _chance(ties, count)
    # A group's mean varies in width as much as its members, but it is tied to many more.
    degrees, is_close = (ties**2).sum(axis=1), ties > ties.max(axis=1, keepdims=True) / 2
    is_leader = is_close & (degrees > 2.5 * degrees[:, None])
    follows = is_leader | (is_close & (ties > _STRONG_TIE))

    families: dict[int, list[int]] = {}
    is_parent, is_free = is_hub | (follows.sum(axis=1) >= _PARENTS), np.ones(dim, bool)
    is_parent |= is_leader.sum(axis=0) >= _PARENTS
    # A scale stays a parent even if its child must wait for the next layer.
    is_clear = np.abs(effects[np.arange(dim), strongest]) > _SIGMAS
    is_parent[strongest[is_clear & (np.abs(strengths) > np.abs(strengths[strongest]))]] = True
    for child in np.lexsort([-np.abs(strengths), is_leader.any(axis=0)]):
        allowed = is_free & is_other[child]
        scales = [] if is_parent[child] else _scales(effects[child], between, allowed, is_hub)
        # A level of the hierarchy is the children of one hub. Those of others wait for their turn.
        own = np.abs(effects[child])
        if scales and not (is_hub[scales[0]] and own[hubs[0]] < own[scales[0]] / 3):
            row = ties[child] * allowed * follows[child]
            means = [it for it in np.argsort(-row)[:_PARENTS] if row[it] > 0]
            families[child] = [*dict.fromkeys([scales[0], *means[:2], *scales, *means])][:_PARENTS]
            is_parent[families[child]], is_free[child] = True, False
    return _with_common_parents(families)


def _with_common_parents(families: dict[int, list[int]]) -> dict[int, list[int]]:
    """A parent that many siblings have was probably missed in the others."""
    sizes = collections.Counter(it[0] for it in families.values())
    pairs = collections.Counter((it[0], other) for it in families.values() for other in it[1:])
    common = [pair for pair, count in pairs.most_common() if count > max(sizes[pair[0]] / 3, 1)]
    return {
        child: [*dict.fromkeys(own + [b for a, b in common if a == own[0]])][:_PARENTS]
        for child, own in families.items()
    }


def hubs_of(points: np.ndarray, scores: np.ndarray) -> list[int]:
    """The coordinates that act on the sizes of many of these scores, which are along any axes."""
    normal, count = _standardised(np.clip(points, -5, 5)), points.shape[1]
    slopes = _standardised(_sizes(scores)) @ normal.T / count
    return _hubs(slopes / _chance(slopes, count), normal @ normal.T / count, True)


def _sizes(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(np.abs(scores) + 0.3 * _typical(scores)))


def _chance(correlations: np.ndarray, count: int) -> float:
    """Their standard error. Chains make it larger, as the many that are really zero show."""
    return float(np.clip(1.48 * np.median(np.abs(correlations)), count**-0.5, 2.5 * count**-0.5))


def _hubs(effects: np.ndarray, between: np.ndarray, counts: Any) -> list[int]:
    """The coordinates that act on many widths, each given those that act on more."""
    dim, chosen = len(effects), list[int]()
    while len(chosen) < _MOST_HUBS:
        squares = np.minimum(_further(effects, between, chosen) ** 2, _SIGMAS**2)
        totals = (squares * counts).sum(axis=0)
        if totals.max() < 1.3 * dim + 8 * dim**0.5:
            break
        # Among coordinates that act on all, the cap must not decide.
        weights = np.abs(_further(effects, between, chosen)).sum(axis=0)
        chosen.append(int((weights * (totals > totals.max() / 2)).argmax()))
    return chosen


def _further(effects: np.ndarray, between: np.ndarray, chosen: list[int]) -> np.ndarray:
    """The effect of each predictor in a regression that already has the chosen ones."""
    explained = np.linalg.solve(between[np.ix_(chosen, chosen)], between[chosen])
    variances = 1 - (between[chosen] * explained).sum(axis=0)
    left = effects - effects[..., chosen] @ explained
    return np.where(variances > 1e-3, left / np.sqrt(np.maximum(variances, 1e-3)), 0)


def _scales(
    effects: np.ndarray, between: np.ndarray, allowed: np.ndarray, is_hub: np.ndarray
) -> list[int]:
    """The few predictors of a width that each add most, given those before them."""
    chosen, least = list[int](), np.where(is_hub, _SIGMAS_OF_HUB, _SIGMAS)
    while len(chosen) < _MOST_SCALES:
        gains = np.abs(_further(effects, between, chosen))
        gains *= allowed & (gains > least)
        if not gains.any():
            break
        chosen.append(int((gains / np.sqrt(least)).argmax()))
        least = np.where(is_hub, least, np.maximum(least, gains.max() / 3))
    return chosen


def _telling_draws(parents: np.ndarray) -> np.ndarray:
    """Those at which a parent is most extreme, as in a funnel's neck, and a share of the rest."""
    ends, rest = np.split(np.argsort(-np.abs(parents).max(axis=0)), [_MOST_DRAWS // 4])
    return np.concatenate([ends, rest[:: max(4 * len(rest) // (3 * _MOST_DRAWS), 1)]])


def _regress(
    features: np.ndarray, points: np.ndarray, scores: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """For each child, the coefficients of the five predictors, by Levenberg and Marquardt.

    The loss is Fisher's divergence from a standard normal. It is zero where the family is right,
    so a few draws then fix the map far beyond their own range.
    """
    count, size = features.shape[:2]
    first, identity = np.zeros((count, 5, size)), np.eye(5 * size)
    first[:, 0] = (np.linalg.pinv(features.mT) @ sizes[..., None])[..., 0]
    first[:, 1, 0] = first[:, 0, 0] - np.abs(first[:, 0, 1:]).max(axis=1)

    def misfit(coefficients: np.ndarray) -> np.ndarray:
        means, widths, *_ = product_of_normals((coefficients @ features).swapaxes(0, 1))
        # It grows slowly with a large residual, so a stray point cannot take over.
        terms = np.log1p(((points - means) / widths + widths * scores) ** 2)
        return np.asarray(terms.mean(axis=1) + _EXACT)

    def loss(coefficients: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        penalty = _RIDGE * ((coefficients - first) ** 2).sum(axis=(1, 2))
        return np.asarray(np.log(misfits) + penalty / points.shape[1])

    best, damping, misfits = first, np.full(count, 1e-2), misfit(first)
    for _ in range(_MOST_ITERATIONS):
        means, widths, of_means, of_logs = _with_derivatives((best @ features).swapaxes(0, 1))
        normals, slopes = (points - means) / widths, widths * scores
        weights = 1 / np.hypot(1, normals + slopes)
        each = ((of_logs * (slopes - normals) - of_means / widths) * weights).swapaxes(0, 1)
        jacobian = (each[:, :, None] * features[:, None]).reshape(count, 5 * size, -1)
        ridge = _RIDGE * misfits[:, None, None]
        curvature = np.nan_to_num(jacobian @ jacobian.mT) + ridge * identity
        pull = jacobian @ (weights * (normals + slopes))[..., None]
        pull += ridge * (best - first).reshape(pull.shape)
        try:
            step = np.linalg.solve(curvature * (1 + damping[:, None, None] * identity), pull)
        except np.linalg.LinAlgError:  # The weights have overflowed.
            break
        found = misfit(trial := best - step.reshape(best.shape))
        is_better = (gains := loss(best, misfits) - loss(trial, found)) > 0
        best, misfits = (
            np.where(is_better[:, None, None], trial, best),
            np.where(is_better, found, misfits),
        )
        if np.all(np.abs(gains) < 0.01):
            break
        damping = np.clip(damping * np.where(is_better, 0.1, 10), 1e-12, 1e6)
    return best
