"""How the proposal moved, in two coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.plot import _canvas, _corner
from ais_jax.plot._canvas import check_result, find, weighted_draws
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.mixture import Mixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS, _MOST_ELLIPSES = 200, 8
# A component with less than this of an equal share has died, and where it lies means nothing.
_DEAD = 0.01


class _Path(NamedTuple):
    """Arrays over stages and components."""

    centres: np.ndarray
    matrices: np.ndarray
    weights: np.ndarray


@in_own_precision
def proposal_path(result: Result, parameters: Any = (0, 1), *, ax: Axes | None = None) -> Axes:
    """The proposal's centre at each stage and an ellipse at a few, over the weighted draws.

    An ellipse is one unit of the scale matrix, and a mixture has a path for each component. A
    family without a location and a scale is shown by the mean and covariance of its draws.

    Args:
        result: One adaptive run of the engine, with its draws.
        parameters: Two names or indices.
        ax: Where to draw.
    """
    check_result(result, many=False)
    if type(result) is not Result or not result._record.setup.is_adaptive:
        raise ValueError(
            "This result has one fixed proposal, and so no path: a solver keeps only its last. "
            "Use ais_jax.run with a method that adapts."
        )
    names = result._layout.names()
    if len(names) < 2:
        raise ValueError('A path needs two dimensions: try convergence(result, "mean").')
    pair = find(parameters, names, "parameters")
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"parameters must be two different ones; got {parameters!r}.")
    draws, weights = weighted_draws(result)
    draws, plan = draws[:, pair].astype(float), result._record.setup.plan
    # Small stages share a proposal, and the first stage of each such round stands for it.
    starts = np.unique(plan.round_of_stage, return_index=True)[1]
    rounds = _early_and_late(len(starts), _MOST_STEPS)
    path = _of_parameters(result.history.proposal, starts[rounds], pair)
    if is_empirical := path is None:
        parts = np.split(draws, np.cumsum(plan.round_sizes)[:-1])
        path = _of_draws([parts[k] for k in rounds])
    assert path is not None

    ax = _canvas.one_axes(ax, (6, 4.6))
    counts = weights > 0
    is_seen = counts.any() and not result._record.misses_target
    if is_seen and _corner.effective_size(weights) >= LEAST_ESS:
        spans = [_corner.span_of(values, weights) for values in draws.T]
        x, y = draws[counts].T
        style = {"color": _canvas.GREY, "linestyle": "-" if result.reliable else "--"}
        _corner.draw_joint(ax, x, y, weights[counts], spans, **style)
    _draw_path(ax, path, starts[rounds] + 1, len(plan.sizes))
    ax.use_sticky_edges = False
    ax.autoscale()
    ax.set(xlabel=_canvas.literal(names[pair[0]]), ylabel=_canvas.literal(names[pair[1]]))
    _canvas.note_verdict(ax, np.asarray(result.reliable))
    if is_empirical:
        _canvas.note(ax, "the mean and covariance of each stage's draws")
    return ax


def _early_and_late(count: int, most: int) -> np.ndarray:
    """Some indices, dense at the start, where a proposal moves fastest, and always the last."""
    if count <= most:
        return np.arange(count)
    return np.unique(np.round(np.geomspace(1, count, most)).astype(int) - 1)


def _of_parameters(proposals: Any, stages: np.ndarray, pair: list[int]) -> _Path | None:
    """The locations and scale matrices, if every component has them."""
    proposals = jax.tree.map(lambda leaf: np.asarray(leaf)[stages], proposals)
    is_mixture = isinstance(proposals, Mixture)
    groups = proposals.groups if is_mixture else [proposals]
    if not all(isinstance(group, Elliptical) for group in groups):
        return None
    centres = [it.loc[..., pair].reshape(len(stages), -1, 2) for it in groups]
    matrices = [
        np.asarray(it.scale_matrix())[..., pair, :][..., pair].reshape(len(stages), -1, 2, 2)
        for it in groups
    ]
    weights = proposals.weights if is_mixture else np.ones((len(stages), 1))
    return _Path(np.hstack(centres).astype(float), np.hstack(matrices).astype(float), weights)


def _of_draws(parts: list[np.ndarray]) -> _Path:
    centres = np.array([[part.mean(axis=0)] for part in parts])
    matrices = np.array([[np.cov(part.T, bias=True)] for part in parts])
    return _Path(centres, matrices, np.ones((len(parts), 1)))


def _draw_path(ax: Axes, path: _Path, stages: np.ndarray, num_stages: int) -> None:
    is_alive = path.weights * path.weights.shape[1] > _DEAD
    centres = np.where(is_alive[..., None], path.centres, np.nan)
    ax.plot(centres[..., 0], centres[..., 1], color="0.3", linewidth=0.7)
    numbers = np.broadcast_to(stages[:, None], is_alive.shape)
    x, y = centres[is_alive].T
    dots = ax.scatter(x, y, s=14, c=numbers[is_alive], zorder=3, cmap="viridis")
    dots.set_clim(1, max(num_stages, 2))

    angles = np.linspace(0, 2 * np.pi, 61)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    most = _MOST_ELLIPSES if is_alive.shape[1] == 1 else 2
    for step in _early_and_late(len(stages), most):
        for k in np.flatnonzero(is_alive[step] & np.isfinite(path.matrices[step]).all((1, 2))):
            variances, directions = np.linalg.eigh(path.matrices[step, k])
            ring = centres[step, k, :, None] + directions * np.sqrt(np.abs(variances)) @ circle
            ax.plot(*ring, color=dots.to_rgba(stages[step]), linewidth=1.2)
    ticks = _canvas.matplotlib("ticker").MaxNLocator(integer=True)
    ax.figure.colorbar(dots, ax=ax, label="stage", ticks=ticks)
