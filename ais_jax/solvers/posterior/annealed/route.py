"""From starting points to frozen maps and temperatures, from which the final paths are drawn."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from ais_jax.estimation.verdict import Finding
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.census import Census
from ais_jax.solvers.posterior.annealed.chains import Chains
from ais_jax.solvers.posterior.annealed.final_sets import AnnealedSets
from ais_jax.solvers.posterior.annealed.fit import alike, identity
from ais_jax.solvers.posterior.annealed.paths import Ladder, pilot
from ais_jax.solvers.posterior.annealed.walking import WIDTH, Walk, fold_in
from ais_jax.solvers.posterior.annealed.windows import Draws, Learnt, Window, clusters
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.search import first_scouts
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.solve import random_of

if TYPE_CHECKING:
    from ais_jax.solvers.posterior.problem import PosteriorProblem

_KEY, _LEARNING_SHARE = 2**20, 0.5
# Chains whose means or widths still move by this much have not found the posterior.
_MOST_DRIFT = 0.6
_FEW_EXPLORERS = 4
_MOST_GIVEN = 8192


def least_budget(dim: int) -> int:
    """With less, the chains could not even begin."""
    return 30_000 + 30 * dim


def explored(
    problem: "PosteriorProblem",
    loop: Loop,
    space: Space,
    summits: np.ndarray,
    spent: int,
    *most: int,
) -> tuple[Chains, Window]:
    """Run the first explorers. ``summits`` are rows that a search has found."""
    dim, dtype = len(problem.origin.points), problem.origin.points.dtype
    key = fold_in(problem.key, _KEY + spent % _KEY)
    model = Model(problem.evaluator, space, WIDTH, WIDTH if problem.uses_gradient else None)
    allowance = spent + int(_LEARNING_SHARE * (problem.cap - spent))
    chains = Chains(fold_in(key, 0), Walk(model, dtype, identity(dim)), loop, allowance, spent)
    with np.errstate(all="ignore"):  # Far from the mass, a density may be anything.
        return chains, chains.explore(_starts(problem, fold_in(key, 1), summits), *most)


def anneal(problem: "PosteriorProblem", chains: Chains, explorers: Window) -> AnnealedSets:
    """Learn the maps and their temperatures."""
    walk, loop = chains.walk, chains.loop
    given_key, pilot_key, final_key = (fold_in(chains.key, _KEY + it) for it in range(3))
    with np.errstate(all="ignore"):
        groups, cost = _given(problem, given_key, walk, loop, (problem.cap - chains.spent) // 8)
        chains.spent += cost
        modes, spent = chains.learn(explorers, groups), chains.spent
        maps, left = alike([it.transport for it in modes]), problem.cap - spent
        ladders: list[Ladder] = []
        for number, mode in enumerate(modes):
            rest = maps[:number] + maps[number + 1 :]
            others = jax.tree.map(lambda *it: np.stack(it), *rest) if rest else None
            own = dataclasses.replace(walk, transport=maps[number], others=others)
            ladder, cost = pilot(fold_in(pilot_key, number), own, mode, loop, left // len(modes))
            ladders, spent = [*ladders, ladder], spent + cost
    findings = [_unsettled(modes), _crowded(chains.unexplained)]
    parts = problem.args, problem.origin.layout, problem.on_nan
    final = AnnealedSets(final_key, ladders, spent, findings, _census(modes, chains), *parts)
    final.aim_at(problem)
    return final


def _starts(problem: "PosteriorProblem", key: jax.Array, summits: np.ndarray) -> np.ndarray:
    """Columns for the explorers: the user's, the summits, and others nearby or from the prior."""
    origin, random = problem.origin, random_of(key)
    given = origin.points.shape[1]
    scouts = np.asarray(
        first_scouts(key, problem.space, origin.points, origin.prior, given + WIDTH)
    )
    known, others = np.hstack([scouts[:, :given], summits.T])[:, : WIDTH // 2], scouts[:, given:]
    if origin.prior is None:
        far, others = others, scouts[:, :1] + random.uniform(-2, 2, others.shape)
        if not len(summits):  # Nothing has looked further yet.
            others[:, WIDTH // 8 : 3 * WIDTH // 8] = far[:, : WIDTH // 4]
        # Many models do not tell a parameter from its negative.
        others[:, : WIDTH // 8] = -known[:, np.arange(WIDTH // 8) % known.shape[1]]
    return np.hstack([known, others])[:, :WIDTH]


def _given(
    problem: "PosteriorProblem", key: jax.Array, walk: Walk, loop: Loop, allowance: int
) -> tuple[list[Draws], int]:
    """The user's draws in groups that lie apart, with their scores, and what those cost."""
    if problem.draws is None:
        return [], 0
    points = np.asarray(problem.space.unconstrain(problem.draws), float)
    count = min(points.shape[1], _MOST_GIVEN, allowance if walk.has_gradient else _MOST_GIVEN)
    points = points[:, np.linspace(0, points.shape[1] - 1, count).astype(int)]
    points = walk.model.space.in_window(points)
    if not walk.has_gradient:
        return [(points[:, it], None) for it in clusters(points, np.arange(count))], 0
    batches = np.resize(np.arange(count), (-(-count // WIDTH), WIDTH))
    found = loop.once(
        lambda: [walk.begin(key, points[:, it]).extras for it in batches], batches.size
    )
    scores = np.hstack([it.scores for it in found])[:, :count]
    is_usable = np.isfinite(
        np.hstack([it.log_density for it in found])[:count] + scores.sum(axis=0)
    )
    if is_usable.mean() < 0.5:
        raise ValueError(
            "log_density or its gradient is not finite at most of draws, so they are not draws of "
            "this posterior. They must be in the coordinates that log_density takes."
        )
    groups = clusters(points, np.flatnonzero(is_usable))
    return [(points[:, it], scores[:, it]) for it in groups], batches.size


def _census(modes: list[Learnt], chains: Chains) -> Census:
    """If few explorers found the modes with mass, each of the others counts as a further place."""
    counts = [it.reached for it in modes]
    counts += [1] * chains.astray * (sum(counts) <= _FEW_EXPLORERS)
    return Census.of(np.array(counts), np.full(len(counts), 1 / len(counts)), chains.spent)


def _unsettled(modes: list[Learnt]) -> Finding:
    drifts = np.nan_to_num([it.window.drifts for it in modes], nan=0).max(axis=0)
    return Finding(
        drifts.max() > _MOST_DRIFT,
        "The chains that learn the map were still spreading or drifting along {coordinate}. Raise "
        "the budget, or start nearer. If that does not help, the density may be improper there.",
        coordinate=drifts.argmax(),
    )


def _crowded(unexplained: int) -> Finding:
    return Finding(
        unexplained > 0,
        "{count} chains ended in modes that may have mass and got no map. Annealing holds 8 modes. "
        "Raise the budget, or remove a symmetry by ordering parameters.",
        count=unexplained,
    )
