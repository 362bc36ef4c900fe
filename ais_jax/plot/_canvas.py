"""What the figures share: axes, labels and a result's arrays. It does not import matplotlib."""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ais_jax._tables import has_values
from ais_jax.engine.report import verdict
from ais_jax.engine.result import Result
from ais_jax.interop.extras import import_optional
from ais_jax.solvers.integral.result import Integral

# More curves than this hide each other.
MOST_RUNS = 30


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

GREY, PALE, RED = "0.55", "0.93", "#c62828"


def matplotlib(module: str) -> ModuleType:
    """One of matplotlib's modules, or an error that says how to install it."""
    return import_optional(f"matplotlib.{module}")


def new_axes(shape: tuple[int, int], inches: tuple[float, float], **options: Any) -> np.ndarray:
    """A grid of axes on a new figure."""
    grid: np.ndarray = matplotlib("pyplot").subplots(
        *shape, figsize=inches, squeeze=False, layout="constrained", **options
    )[1]
    return grid


def one_axes(given: Axes | None, inches: tuple[float, float] = (6, 3.6)) -> Axes:
    """The user's axes, or new ones."""
    ax: Axes = new_axes((1, 1), inches)[0, 0] if given is None else given
    if not issubclass(type(ax), matplotlib("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def checked_axes(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The user's axes as an array of this shape."""
    grid, kind = np.array(given, object, ndmin=len(shape)), matplotlib("axes").Axes
    if not all(isinstance(ax, kind) for ax in grid.flat):
        raise TypeError(f"axes must be an array of matplotlib Axes; got {type(given).__name__}.")
    if grid.shape != shape:
        raise ValueError(f"axes must have shape {shape}; got {grid.shape}.")
    return grid


def literal(name: Any) -> str:
    """A name that matplotlib does not read as a formula."""
    return str(name).replace("$", r"\$")


def legend_label(name: Any) -> str:
    """The same for a legend, which leaves out a label that starts with an underscore."""
    text = literal(name)
    return f" {text}" if text.startswith("_") else text


def note(ax: Axes, text: str, *, is_alarm: bool = False) -> None:
    """A remark in the top right corner, under those that are there already."""
    earlier = [it for it in ax.texts if it.get_gid() == "note"]
    ax.annotate(
        text,
        xy=(1, 0) if earlier else (1, 1),
        xycoords=earlier[-1] if earlier else "axes fraction",
        xytext=(0, -4) if earlier else (-4, -4),
        textcoords="offset points",
        ha="right",
        va="top",
        color=RED if is_alarm else "0.3",
        fontsize="medium" if is_alarm else "small",
        fontweight="bold" if is_alarm else "normal",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        zorder=10,
        gid="note",
    ).set_in_layout(False)


def note_verdict(ax: Axes, reliable: np.ndarray, label: str | None = None) -> None:
    """Say so if any run failed its checks."""
    if not reliable.all():
        prefix = "" if label is None else f"{literal(label)}: "
        note(ax, prefix + verdict(reliable), is_alarm=True)


def count_along_x(ax: Axes, label: str) -> None:
    """Whole numbers on the x axis."""
    ticker = matplotlib("ticker")
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.set_xlabel(label)


def plain_log_ticks(axis: Axis) -> None:
    """Within two decades, 200 reads better than 2 × 10²."""
    ticker, (low, high) = matplotlib("ticker"), axis.get_view_interval()
    if high > 100 * low:
        axis.set_major_locator(ticker.LogLocator())
        axis.set_major_formatter(ticker.LogFormatterSciNotation())
    else:
        is_narrow = high < 6 * low
        axis.set_major_locator(
            ticker.MaxNLocator(6) if is_narrow else ticker.LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def check_result(result: Any, *, many: bool) -> None:
    """Require a finished ``Result``: of one run, or of one axis of runs if ``many``."""
    if not isinstance(result, Result):
        hint = " For a study, use plot.errors." if isinstance(result, list) else ""
        raise TypeError(f"result must be a Result; got {type(result).__name__}.{hint}")
    if not has_values(result):
        raise TypeError("A figure needs numbers: return the Result from the traced function first.")
    if result.ess.ndim > many or not result.ess.size:
        raise ValueError(
            f"This figure shows {'one axis of runs' if many else 'one run'}, and the result has "
            f"runs of shape {result.ess.shape}: pick one, as in result[0]."
        )


def shown_runs(result: Result) -> Result:
    """The first few of many runs."""
    return result[:MOST_RUNS] if result.ess.size > MOST_RUNS else result


def flat(tree: Any, num_leading: int) -> np.ndarray:
    """The leaves side by side along one last axis, in the order of their names."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:num_leading], -1) for leaf in leaves], axis=-1)


def weighted_draws(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The draws of one run as rows, and weights that sum to one, or are all zero."""
    if isinstance(result, Integral):
        raise ValueError("This figure needs draws, and integrate keeps none.")
    result._require_draws("This figure")
    log_weights = np.asarray(result.log_weights, float)
    weights = np.zeros_like(log_weights)
    if (counts := np.isfinite(log_weights)).any():
        weights[counts] = np.exp(log_weights[counts] - log_weights[counts].max())
        weights /= weights.sum()
    return flat(result.draws, 1), weights


def find(wanted: Any, names: list[str], argument: str) -> list[int]:
    """The positions of names, of indices, and of every element of a name such as ``theta``."""
    wanted = wanted.tolist() if isinstance(wanted, np.ndarray | np.generic | jax.Array) else wanted
    if isinstance(wanted, str):
        exact = [k for k, name in enumerate(names) if name == wanted]
        stems = f"{wanted}[", f"{wanted}."
        if found := exact or [k for k, name in enumerate(names) if name.startswith(stems)]:
            return found
    elif isinstance(wanted, int):
        if -len(names) <= wanted < len(names):
            return [wanted % len(names)]
    elif isinstance(wanted, Iterable) and (items := list(wanted)):
        return [k for item in items for k in find(item, names, argument)]
    raise ValueError(
        f"{argument} must be chosen from {listed(names)}, by name or by an index below "
        f"{len(names)}; got {wanted!r}."
    )


def listed(names: list[str]) -> str:
    """The names for a message, without the middle of a long list."""
    return ", ".join(names if len(names) <= 12 else [*names[:10], "…", names[-1]])
