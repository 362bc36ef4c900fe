"""Fitting an event of more regions than the climbers can find, by descents from many starts.

A descent costs a few gradients, so hundreds can run. They go on until the design points that only
one has reached, and that no neighbour covers, hold almost none of the probability. That share is
Good's (1953) estimate of what the points that nobody has reached would hold.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, normalize
from ais_jax.solvers.rare_event.design_search import DesignSearch, Found
from ais_jax.solvers.rare_event.final_sets import sobol_set
from ais_jax.solvers.rare_event.search import SCALES
from ais_jax.solvers.rare_event.shifted import ShiftedNormals
from ais_jax.solvers.solve import random_of

_MOST_POINTS = 2048
_FIRST_STARTS, _FEWEST_STARTS, _STEPS_OF_A_START = 96, 16, 6
# The missing share at which the search ends, and the most that the error bar may be widened by.
_AIM, _MOST_MISSING = 0.003, 0.03
_MOST_LOST, _FOR_THE_LIST = 0.25, 12_000
# A point is covered if the other components have this share of its own density there.
_COVERED = 0.02
# The share of the trial that goes to the centres that are no design points.
_FOR_OTHERS = 0.05
# In effective draws, the worth of Φ(−β) as a guess at a component's share.
_GUESS = 4.0
# Subset simulation does about as well as this, and is safer.
_LEAST_EFFICIENCY = 0.005


class ManyRegions(NamedTuple):
    """A mixture that describes the event.

    Attributes:
        places: Its design points, the likeliest first.
        missing: The share of the probability that it may lack.
        efficiency: The effective share of its draws.
    """

    proposal: ShiftedNormals
    places: np.ndarray
    missing: float
    efficiency: float


def fit_many_regions(
    key: Array, search: DesignSearch, centres: np.ndarray, allowance: int, size: int
) -> ManyRegions | None:
    """The mixture, or ``None`` if design points do not describe the event within the allowance.

    Args:
        key: A random key.
        search: It counts every evaluation.
        centres: Rows at which regions have been seen, perhaps where no gradient leads.
        allowance: The most evaluations.
        size: The draws of the trial that measures the mixture.
    """
    limit = search.spent + allowance - size
    if not search.begin(limit) or search.sign < 0:
        return None
    if (found := _search(random_of(key), search, centres, limit)) is None:
        return None
    places, shares, _, is_lone = _weighed(found)
    # The faintest would cost as much as any, and add nothing.
    kept = np.searchsorted(np.cumsum(shares), 1 - _AIM / 30) + 1
    listed, places, shares, is_lone = places, places[:kept], shares[:kept], is_lone[:kept]
    others = centres[_gaps(centres, listed).min(axis=1) > -2 * np.log(_COVERED)]
    locs = np.vstack([places, others])
    shares = np.append(shares, np.full(len(others), _FOR_OTHERS / max(len(others), 1)))
    proposal = ShiftedNormals.of(locs, shares / shares.sum(), search.dtype)

    normals, _ = sobol_set(fold_in(key, 0), jnp.int32(0), proposal, size)
    problem = search.problem
    fails = search.loop.once(lambda: problem.score(normals), size).fails(problem.threshold)
    search.spent += size
    is_other = np.arange(len(proposal.shares)) >= len(places)
    proposal, elsewhere, efficiency = _after_trial(proposal, normals, fails, is_other)
    missing = float(elsewhere) + np.asarray(proposal.shares)[: len(places)] @ is_lone
    if not (missing <= _MOST_MISSING and efficiency >= _LEAST_EFFICIENCY):
        return None
    return ManyRegions(proposal, listed, float(missing), float(efficiency))


def _search(
    random: np.random.Generator, search: DesignSearch, centres: np.ndarray, limit: int
) -> list[Found] | None:
    first, found = search.spent, list[Found]()
    count = min((limit - first) // (4 * _STEPS_OF_A_START * search.cost), _FIRST_STARTS)
    if 4 * count < _FEWEST_STARTS:
        return None
    count, starts = max(count, _FEWEST_STARTS), 0
    descents = [search.start(it, is_near=True, is_rough=True) for it in centres[: count // 2]]
    while True:
        normals = random.normal(size=(count, search.dim)) * np.resize(SCALES, count)[:, None]
        descents += [search.start(it, is_near=False, is_rough=True) for it in normals]
        if not starts and search.is_exact:
            descents += search.of_components(is_rough=True)
        search.descend(descents, found, limit)
        ended = [it.has_converged for it in descents if not it.is_open]
        if not found or len(found) > _MOST_POINTS or np.mean(ended or 1) < 1 - _MOST_LOST:
            return None
        _, shares, visits, is_lone = _weighed(found)
        starts, missing, spent = starts + len(ended), shares @ is_lone, search.spent - first
        room = (limit - search.spent) * starts // spent
        # While they come cheaply, more starts make the list of design points the same for any key.
        is_cheap = search.is_exact and spent < _FOR_THE_LIST and 2 * len(found) < _MOST_POINTS
        is_complete = missing <= _AIM and not (is_cheap and shares @ (visits <= 2) > _AIM)
        if is_complete or room < _FEWEST_STARTS // 4:
            return found if missing <= _MOST_MISSING else None
        # Among equal regions, the missing share falls exponentially with the starts.
        rate = -np.log(np.clip(missing, _AIM, 1 - 1 / (starts + 1))) / starts
        if -np.log(_MOST_MISSING) / rate > 2 * (starts + room):
            return None
        count, descents = min(starts, room), []


def _weighed(found: list[Found]) -> tuple[np.ndarray, ...]:
    """The places, the likeliest first, their shares and visits, and which are lone: uncovered,
    and reached once."""
    found = sorted(found, key=lambda it: np.linalg.norm(it.descent.place))
    places = np.array([it.descent.place for it in found])
    shares = scipy.special.softmax(scipy.special.log_ndtr(-np.linalg.norm(places, axis=1)))
    # A component's own point was not found by luck.
    visits = np.array([it.visits if it.descent.component < 0 else np.inf for it in found])
    is_covered = np.exp(-_gaps(places, places) / 2) @ shares >= (1 + _COVERED) * shares
    return places, shares, visits, (visits == 1) & ~is_covered


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared distances between their rows."""
    gaps: np.ndarray = scipy.spatial.distance.cdist(first, second, "sqeuclidean")
    return gaps


@compiled()
def _after_trial(
    proposal: ShiftedNormals, normals: Array, fails: Array, is_other: Any
) -> tuple[ShiftedNormals, Array, Array]:
    """With better shares. Also the share that no design point reaches, and the efficiency."""
    log_parts = proposal.log_parts(normals)
    log_weights = proposal.log_weights(log_parts)
    weights = normalize(jnp.where(fails, log_weights, -jnp.inf))
    claims = jnp.exp(log_parts + log_weights).reshape(-1, len(proposal.locs), len(fails)).sum(0)
    elsewhere = weights.sum(where=claims.sum(axis=0, where=is_other[:, None]) > 1 - _COVERED)
    masses, ess = jnp.sum(claims * weights, axis=1), divide(1, jnp.vdot(weights, weights))
    shares = proposal.shares * (masses * ess + _GUESS) / (proposal.shares * ess + _GUESS)
    shares = jnp.where(is_other & (elsewhere < _AIM), 0, shares)
    return proposal.replace(shares=shares / shares.sum()), elsewhere, ess / len(fails)
