"""The largest weights against their rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._precision import in_own_precision
from ais_jax.engine.result import Result
from ais_jax.plot import _canvas
from ais_jax.plot._reading import check_result, shown_runs
from ais_jax.solvers.integrals.integral import Integral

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
    by_maxima = record.past is None or record.setup.by_integrand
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
