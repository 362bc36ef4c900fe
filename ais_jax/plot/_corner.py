"""The weighted sample, one parameter and one pair at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.plot import _canvas, _densities
from ais_jax.plot._densities import Span
from ais_jax.plot._reading import check_result, find, weighted_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BY_DEFAULT = 6
_NOTABLE_SHARE = 0.005


@in_own_precision
def corner(
    result: Result,
    parameters: Any = None,
    *,
    limits: dict[Any, Span] | None = None,
    label: str | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Weighted histograms, and contours around 50% and 90% of the weight of each pair.

    With fewer than 100 effective draws, the heaviest are shown as dots in place of contours. A
    histogram states the share of the weight that lies outside it, from 0.5% on.

    Args:
        result: One run, with its draws.
        parameters: Names or indices. ``"theta"`` stands for all its elements. The default is the
            first six.
        limits: ``(low, high)`` for some parameters, by name or index.
        label: The result's name in a legend.
        axes: An array of shape ``(k, k)`` for k parameters. Pass what an earlier call returned to
            compare two results.

    Returns:
        The axes, of shape ``(k, k)``.
    """
    check_result(result, many=False)
    draws, weights = weighted_draws(result)
    names = result._layout.names()
    first = range(min(len(names), _MOST_BY_DEFAULT))
    chosen = find(first if parameters is None else parameters, names, "parameters")
    if not weights.any():
        raise ValueError("No draw has weight, so there is nothing to show: read result.warnings.")
    fixed = _checked_limits(limits, names)
    columns, weights = draws[:, chosen][weights > 0].T.astype(float), weights[weights > 0]
    spans = [
        fixed.get(k) or _densities.span_of(values, weights)
        for k, values in zip(chosen, columns, strict=True)
    ]

    count = len(chosen)
    inches = max(1.5 * count + 0.8, 4.2)
    grid = _canvas.new_axes((count, count), (inches, inches)) if axes is None else axes
    grid = _canvas.checked_axes(grid, (count, count))
    # Where the draws aimed at an integrand, the verdict says nothing of the target.
    is_missed = bool(result._record.misses_target)
    style: dict[str, Any] = {"linestyle": "-" if result.reliable and not is_missed else "--"}
    views = []
    for row, ax in enumerate(grid.diagonal()):
        earlier = ax.get_xlim() if ax.has_data() and chosen[row] not in fixed else ()
        line = _draw_marginal(ax, columns[row], weights, spans[row], style)
        style["color"], ends = line.get_color(), line.get_xdata()[[0, -1]]
        margin = 0.03 * np.ptp(ends)
        ends = *earlier, ends[0] - margin, ends[1] + margin
        views.append(fixed.get(chosen[row], (min(ends), max(ends))))
        for column in range(row):
            pair = [spans[column], spans[row]]
            _densities.draw_joint(
                grid[row, column], columns[column], columns[row], weights, pair, **style
            )
    _arrange(grid, [names[k] for k in chosen], views)

    free = grid[0, -1]
    _canvas.note_verdict(free, np.asarray(result.reliable), label)
    if is_missed:
        _canvas.note(free, "the draws miss\nthe target", is_alarm=True)
    if (size := _densities.effective_size(weights)) < LEAST_ESS:
        _canvas.note(free, f"only {size:.1f} effective draws")
    if parameters is None and count < len(names):
        _canvas.note(free, f"the first {count} of {len(names)} parameters")
    if label is not None:
        grid[0, 0].lines[-1].set_label(_canvas.legend_label(label))
        lines, labels = grid[0, 0].get_legend_handles_labels()
        free.legend(lines, labels, loc="lower right", fontsize="small").set_in_layout(False)
    return grid


def _checked_limits(limits: Any, names: list[str]) -> dict[int, Span]:
    if not isinstance(limits, dict | None):
        raise TypeError(f"limits must map names to (low, high); got {type(limits).__name__}.")
    fixed: dict[int, Span] = {}
    for name, ends in (limits or {}).items():
        if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"limits[{name!r}] must be finite, with low < high; got {ends!r}.")
        fixed |= dict.fromkeys(find(name, names, "limits"), (float(ends[0]), float(ends[1])))
    return fixed


def _draw_marginal(
    ax: Axes, values: np.ndarray, weights: np.ndarray, span: Span, style: dict[str, Any]
) -> Any:
    """The density, which integrates to the share of the weight that is in view."""
    edges = _densities.edges_of(values, span, 2 * _densities.effective_size(weights) ** (1 / 3))
    masses = np.histogram(values, edges, weights=weights)[0]
    outline = np.repeat(edges, 2), np.pad(np.repeat(masses / np.diff(edges), 2), 1)
    (line,) = ax.plot(*outline, linewidth=1.2, **style)
    if style["linestyle"] == "-":
        ax.fill_between(*outline, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylim(0, 1.15 * ax.dataLim.y1 or 1)
    if (outside := 1 - masses.sum()) >= _NOTABLE_SHARE:
        _canvas.note(ax, f"{outside:.1%} outside")
    return line


def _arrange(grid: np.ndarray, names: list[str], views: list[Span]) -> None:
    locator = _canvas.matplotlib("ticker").MaxNLocator
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        is_bottom, is_left = row == len(grid) - 1, column == 0 < row
        ax.set(xlim=views[column], xlabel=_canvas.literal(names[column]) if is_bottom else "")
        ax.xaxis.set_major_locator(locator(3))
        if column < row:
            ax.set(ylim=views[row], ylabel=_canvas.literal(names[row]) if is_left else "")
            ax.yaxis.set_major_locator(locator(3))
        else:
            ax.set_yticks([])
        ax.tick_params(labelbottom=is_bottom, labelleft=is_left, labelsize="small")
        ax.ticklabel_format(scilimits=(-3, 4))
        for axis, is_labelled in ((ax.xaxis, is_bottom), (ax.yaxis, is_left)):
            axis.get_offset_text().set(visible=is_labelled, fontsize="x-small")
