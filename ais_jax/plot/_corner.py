"""The weighted sample, one parameter and one pair at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.estimation.verdict import LEAST_ESS
from ais_jax.plot import _canvas
from ais_jax.plot._canvas import check_result, find, matplotlib, weighted_draws
from ais_jax.plot._truths import as_truths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BY_DEFAULT = 6
_NOTABLE_SHARE = 0.005


@in_own_precision
def corner(
    result: Result,
    parameters: Any = None,
    *,
    truths: Any = None,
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
        truths: True values to mark, in the form of ``init``. A dict or a Series may leave names
            out, and ``None`` or NaN is a value that is not known. The axes widen to show them,
            except where ``limits`` are given.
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
    constants = getattr(result, "_constants", ())
    first = [k for k in range(len(names)) if k not in constants][:_MOST_BY_DEFAULT]
    chosen = find(first if parameters is None else parameters, names, "parameters")
    if not weights.any():
        raise ValueError("No draw has weight, so there is nothing to show: read result.warnings.")
    fixed, marks = _checked_limits(limits, names), as_truths(truths, result._layout)[chosen]
    columns, weights = draws[:, chosen][weights > 0].T.astype(float), weights[weights > 0]
    spans = [
        fixed.get(k) or span_of(values, weights) for k, values in zip(chosen, columns, strict=True)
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
        ends = np.nanmin([*ends, marks[row]]), np.nanmax([*ends, marks[row]])
        margin = 0.03 * np.ptp(ends)
        ends = *earlier, ends[0] - margin, ends[1] + margin
        views.append(fixed.get(chosen[row], (min(ends), max(ends))))
        for column in range(row):
            pair = [spans[column], spans[row]]
            draw_joint(grid[row, column], columns[column], columns[row], weights, pair, **style)
    if label is not None:
        grid[0, 0].lines[-1].set_label(_canvas.legend_label(label))
    _mark(grid, marks)
    _arrange(grid, [names[k] for k in chosen], views)

    free = grid[0, -1]
    _canvas.note_verdict(free, np.asarray(result.reliable), label)
    if is_missed:
        _canvas.note(free, "the draws miss\nthe target", is_alarm=True)
    if (size := effective_size(weights)) < LEAST_ESS:
        _canvas.note(free, f"only {size:.1f} effective draws")
    if parameters is None and count < len(names):
        _canvas.note(free, f"the first {count} of {len(names)} parameters")
    if label is not None:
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
    edges = edges_of(values, span, 2 * effective_size(weights) ** (1 / 3))
    masses = np.histogram(values, edges, weights=weights)[0]
    outline = np.repeat(edges, 2), np.pad(np.repeat(masses / np.diff(edges), 2), 1)
    (line,) = ax.plot(*outline, linewidth=1.2, **style)
    if style["linestyle"] == "-":
        ax.fill_between(*outline, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylim(0, 1.15 * ax.dataLim.y1 or 1)
    if (outside := 1 - masses.sum()) >= _NOTABLE_SHARE:
        _canvas.note(ax, f"{outside:.1%} outside")
    return line


def _mark(grid: np.ndarray, truths: np.ndarray) -> None:
    """A line at each true value, and a square where two of them cross."""
    style = {"color": "black", "linewidth": 0.9, "zorder": 4, "gid": "truth"}
    for row, column in zip(*np.tril_indices(len(grid)), strict=True):
        ax, x, y = grid[row, column], truths[column], truths[row] if column < row else np.nan
        if not np.isnan(x):
            ax.axvline(x, **style)
        if not np.isnan(y):
            ax.axhline(y, **style)
        if not np.isnan(x + y):
            ax.plot(x, y, marker="s", markersize=4, **style)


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


if TYPE_CHECKING:
    from matplotlib.axes import Axes

Span = tuple[float, float]

# The shares of the weight that the contours enclose, from the outside in.
MASSES = 0.9, 0.5
_MOST_BINS = 60


def effective_size(weights: np.ndarray) -> float:
    """Of weights that sum to one."""
    return float(1 / np.sum(weights**2))


def heaviest(weights: np.ndarray) -> np.ndarray:
    """The draws that are shown one by one, when too few have weight to make a density."""
    order = np.argsort(-weights, kind="stable")[:LEAST_ESS]
    return order[weights[order] > 0]


def span_of(values: np.ndarray, weights: np.ndarray) -> Span:
    """A range that holds nearly all the weight, unless far tails would squeeze the bulk."""
    counts = np.isfinite(values) & (weights > 0)
    if not counts.any():
        return -1.0, 1.0
    levels = [0.001, 0.05, 0.95, 0.999]
    least, low, high, most = np.quantile(
        values[counts].astype(float), levels, weights=weights[counts], method="inverted_cdf"
    )
    if high > low:
        least, most = max(least, low - 0.75 * (high - low)), min(most, high + 0.75 * (high - low))
    if effective_size(weights) < LEAST_ESS:
        # One draw may be all the quantiles, so its runners-up give the scale.
        chosen = values[counts][heaviest(weights[counts])]
        least, most = min(least, chosen.min()), max(most, chosen.max())
    if most == least:
        return float(least - max(abs(least) / 100, 0.5)), float(most + max(abs(most) / 100, 0.5))
    # Past a bound of the support, a bin that is partly empty would look like a dip.
    margin = 0.04 * (most - least)
    ends = values[counts].min(), values[counts].max()
    return float(max(least - margin, ends[0])), float(min(most + margin, ends[1]))


def is_whole(values: np.ndarray) -> bool:
    """Whether the values are counts, in whatever dtype. A constant is a spike, and not a bar."""
    return bool(np.all(values == np.round(values)) and np.any(values != values[:1]))


def edges_of(values: np.ndarray, span: Span, count: float) -> np.ndarray:
    """About ``count`` equal bins. Each holds as many whole numbers as the next."""
    low, high = span
    if is_whole(values) and np.ceil(low) <= high and max(-low, high) < 2**52:
        width = np.ceil((high - low + 1) / _MOST_BINS)
        return np.arange(np.ceil(low) - 0.5, np.floor(high) + width, width)
    edges: np.ndarray = np.unique(np.linspace(low, high, int(np.clip(count, 10, _MOST_BINS)) + 1))
    return edges


def draw_joint(
    ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, spans: list[Span], **style: Any
) -> None:
    """Contours where there is a density to show, and otherwise dots whose areas are the weights."""
    colour, size = style["color"], effective_size(weights)
    if size < LEAST_ESS:
        chosen = heaviest(weights)
        areas = np.maximum(150 * weights[chosen] / weights.max(), 1)
        ax.scatter(x[chosen], y[chosen], areas, color=colour, alpha=0.6, linewidths=0)
        return
    edges = [
        edges_of(v, span, 2.5 * size ** (1 / 3)) for v, span in zip((x, y), spans, strict=True)
    ]
    masses = np.histogram2d(x, y, edges, weights=weights)[0].T
    if not masses.any():
        return
    colours = matplotlib("colors")
    if is_whole(x) or is_whole(y) or min(masses.shape) < 2:
        shades = [colours.to_rgba(colour, alpha) for alpha in (0, 0.8)]
        cmap = colours.LinearSegmentedColormap.from_list("weight", shades)
        ax.pcolormesh(*edges, masses, cmap=cmap, vmin=0)
        return
    smooth = scipy.ndimage.gaussian_filter(masses, 0.9, mode="nearest")
    if not (levels := _levels(smooth, masses)):
        return
    # A rim of zeros closes the contours along the bounds of the support.
    grid = [np.r_[it[0], (it[1:] + it[:-1]) / 2, it[-1]] for it in edges]
    heights = np.pad(smooth, 1)
    if style["linestyle"] == "-":
        shades = [colours.to_rgba(colour, alpha) for alpha in (0.15, 0.4)[-len(levels) :]]
        ax.contourf(*grid, heights, [*levels, 2 * smooth.max()], colors=shades)
    ax.contour(*grid, heights, levels, colors=[colour], linewidths=1, linestyles=style["linestyle"])


def _levels(smooth: np.ndarray, masses: np.ndarray) -> list[float]:
    """The heights above which the cells hold ``MASSES``. Weight outside the grid counts too.

    Summing the raw masses keeps the smoothing from widening the contours.
    """
    order = np.argsort(-smooth, axis=None)
    heights, totals = np.r_[smooth.flat[order], 0], np.cumsum(masses.flat[order])
    places = [place for place in np.searchsorted(totals, MASSES) if place < len(totals)]
    return sorted({float(heights[place] + heights[place + 1]) / 2 for place in places})
