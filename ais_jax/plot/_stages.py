"""The effective sample size and the share of each stage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.plot import _canvas
from ais_jax.plot._reading import check_result
from ais_jax.solvers.posteriors.posterior import Posterior
from ais_jax.solvers.rare_events.rare_event import RareEvent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@in_own_precision
def stages(result: Result, *, label: str | None = None, axes: Any = None) -> np.ndarray:
    """Each stage's effective sample size beside its draws, and its share of the total weight.

    Stages before the proposal settled are shaded. Many runs are shown by their median, in a band
    from the 10th to the 90th percentile.

    Args:
        result: One run or many.
        label: The result's name in a legend.
        axes: Two axes, or one for ``integrate``, whose stages have no shares.

    Returns:
        The axes, as a vector.
    """
    check_result(result, many=True)
    history = result.history
    panels = {"effective sample size": history.ess}
    if hasattr(history, "share"):
        panels["share of the weight"] = history.share
    if axes is None:
        axes = _canvas.new_axes((len(panels), 1), (6, 1.8 * len(panels) + 1.2), sharex=True)[:, 0]
    grid = _canvas.checked_axes(axes, (len(panels),))

    def by_run(figures: Any) -> np.ndarray:
        return np.asarray(figures, float).reshape(result.ess.size, -1)

    sizes = np.median(by_run(history.size), axis=0)
    edges = np.repeat(np.arange(len(sizes) + 1) + 0.5, 2)[1:-1]
    unsettled = np.sum(by_run(history.settled).mean(axis=0) < 0.5)
    unit = "set of the final sample" if isinstance(result, Posterior | RareEvent) else "stage"
    is_first = not grid[0].has_data()
    for ax, (name, figures) in zip(grid, panels.items(), strict=True):
        is_top = ax is grid[0]
        own = "effective" if label is None else _canvas.legend_label(label)
        _draw_steps(ax, edges, by_run(figures), own if is_top else None)
        if is_top:
            drawn = "drawn" if is_first else None
            ax.plot(edges, np.repeat(sizes, 2), ":", color="0.3", linewidth=1, label=drawn)
        if unsettled and is_first:
            ax.axvspan(0.5, unsettled + 0.5, color=_canvas.PALE, zorder=0, label="not settled")
        ax.set(xlim=ax.dataLim.intervalx, ylim=(0, 1.2 * ax.dataLim.y1 or 1), ylabel=name)
        _canvas.count_along_x(ax, unit if ax is grid[-1] else "")
    _canvas.note_verdict(grid[0], np.asarray(result.reliable), label)
    grid[0].legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize="small", frameon=False
    )
    return grid


def _draw_steps(ax: Axes, edges: np.ndarray, runs: np.ndarray, label: str | None) -> None:
    low, middle, high = np.repeat(np.quantile(runs, [0.1, 0.5, 0.9], axis=0), 2, axis=1)
    (line,) = ax.plot(edges, middle, label=label)
    if len(runs) > 1:
        ax.fill_between(edges, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
