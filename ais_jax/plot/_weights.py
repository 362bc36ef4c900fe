"""The weights: each stage's effective sample size and share, and the largest by their rank."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.plot import _canvas
from ais_jax.plot._canvas import check_result, shown_runs
from ais_jax.solvers.integral.result import Integral
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.rare_event.result import RareEvent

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


if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INFINITE_VARIANCE = 0.5
_SHORTEST_TAIL = 5
# Weights this far below the largest would stretch the axis, and say nothing more.
_MOST_DECADES = 12


@in_own_precision
def tail(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The largest weights of the settled stages against their rank, on log scales.

    Two Pareto tails pass through their median: one with the result's ``pareto_k``, and one with
    k = 0.5, from which on the variance is infinite. If the run aimed at its integrand, the terms
    are weight times integrand. Many runs are shown as the curves of the first 30.

    Args:
        result: One run or many.
        label: The result's name in a legend.
        ax: Where to draw.
    """
    check_result(result, many=True)
    if isinstance(result, Integral):
        raise ValueError("integrate keeps no weights, only their shape: read result.pareto_k.")
    runs, record = shown_runs(result), result._record
    by_maxima = record.draws is None or record.setup.by_integrand
    log_terms = np.asarray(_log_terms(runs, by_maxima), float).reshape(runs.ess.size, -1)
    # Maxima stand for the largest weights only while few of those share a slot.
    size = max(min(record.tail_size, log_terms.shape[1] // (10 if by_maxima else 1)), 1)
    tails = [np.exp(np.sort(it[np.isfinite(it)])[::-1][: size + 1]) for it in log_terms]
    if not any(map(len, tails)):
        raise ValueError("No draw has weight, so there is nothing to show: read result.warnings.")

    ax, colour = _canvas.one_axes(ax), None
    is_first, name = not ax.has_data(), None if label is None else _canvas.legend_label(label)
    for terms, is_reliable in zip(tails, np.ravel(runs.reliable), strict=True):
        shown = terms[terms > terms.max(initial=0) / 10.0**_MOST_DECADES]
        form = ("-" if is_reliable else "--") if runs.ess.ndim else "."
        ranks = np.arange(1, len(shown) + 1)
        (line,) = ax.loglog(ranks, shown, form, color=colour, linewidth=0.8, label=name)
        colour, name = line.get_color(), None
    seen = ax.dataLim.intervaly.copy()
    if not runs.ess.ndim:
        _draw_fits(ax, tails[0], float(runs.pareto_k), colour, is_first)
    middle, reach = np.sqrt(seen.prod()), max((seen[1] / seen[0]) ** 0.7, 1.5)
    subject = "weight × |integrand|" if record.setup.by_integrand else "weight"
    ax.set(xlabel="rank", ylabel=f"{subject} over its mean", ylim=(middle / reach, middle * reach))
    _canvas.plain_log_ticks(ax.yaxis)

    _canvas.note_verdict(ax, np.asarray(result.reliable), label)
    if runs is not result:
        _canvas.note(ax, f"the first {len(tails)} of {result.ess.size} runs")
    if by_maxima:
        _canvas.note(ax, "from running maxima, which miss a few")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", fontsize="small")
    return ax


@compiled(static=1, once=True)
def _log_terms(result: Result, by_maxima: bool) -> Array:
    """The logs of the terms to which ``pareto_k`` was fitted, over their mean."""

    def of_run(run: Result) -> Array:
        record, by_integrand = run._record, run._record.setup.by_integrand
        if by_maxima:
            terms = record.tails.since(record.setup.plan, record.first_settled)[int(by_integrand)]
        else:
            terms = record.column_log_weights(settled=True)
        sums = record.settled.judged(by_integrand)
        return terms - sums.log_scale[0] - jnp.log(sums.absolute[0] / sums.count)

    return result._each(of_run)


def _draw_fits(ax: Axes, terms: np.ndarray, shape: float, colour: object, with_limit: bool) -> None:
    """The last of the falling ``terms`` is the cutoff of the tail."""
    excess = terms[:-1] - terms[-1]
    if not (np.isfinite(shape) and len(excess) >= _SHORTEST_TAIL and np.median(excess) > 0):
        _canvas.note(ax, "too few distinct weights to fit a tail")
        return
    ranks = np.arange(1, len(excess) + 1)

    def pareto(k: float) -> np.ndarray:
        law = scipy.stats.genpareto(k)
        with np.errstate(over="ignore", invalid="ignore"):
            standard: np.ndarray = law.isf((ranks - 0.5) / len(ranks)) / law.median()
        return np.asarray(terms[-1] + np.median(excess) * standard)

    ax.plot(ranks, pareto(shape), color=colour, linewidth=1, label=f"fit, k = {shape:.2f}")
    if with_limit:
        text = f"k = {_INFINITE_VARIANCE}: infinite variance"
        ax.plot(ranks, pareto(_INFINITE_VARIANCE), ":", color="0.3", linewidth=1, label=text)
