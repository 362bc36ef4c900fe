"""The design points of a rare event: their reliability indices, and what each input contributes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ais_jax._precision import in_own_precision
from ais_jax.plot import _canvas
from ais_jax.solvers.rare_event.result import RareEvent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_INPUTS = 6, 12


@in_own_precision
def design_points(result: RareEvent, *, ax: Axes | None = None) -> Axes:
    """The importance factors of the inputs, as one bar for each design point.

    The legend gives each point's β, and its components if the event is a system's. At most the six
    likeliest points and the twelve most important inputs are shown.

    Args:
        result: One run of ``probability``.
        ax: Where to draw.
    """
    _canvas.check_result(result, many=False)
    if not isinstance(result, RareEvent):
        raise TypeError(f"result must come from probability; got a {type(result).__name__}.")
    if not (every := result.design_points):
        raise ValueError("The result has no design point, as when the score jumps at the edge.")
    points, names = every[:_MOST_POINTS], result._layout.names()
    factors = np.array([_canvas.flat(it.importance_factors, 0) for it in points])
    inputs = np.argsort(-factors.max(axis=0), kind="stable")[:_MOST_INPUTS]

    ax = _canvas.one_axes(ax, (6.5, 1.4 + len(inputs) * (0.15 + 0.1 * len(points))))
    height = 0.8 / len(points)
    for number, point in enumerate(points):
        name = ", ".join(map(str, point.components))
        label = _canvas.literal(f"{number + 1}: β = {point.beta:.3f}" + f" ({name})" * bool(name))
        places = np.arange(len(inputs)) + (number + 0.5) * height - 0.4
        ax.barh(places, factors[number, inputs], height, label=label)
    ax.set_yticks(range(len(inputs)), [_canvas.literal(names[k]) for k in inputs])
    ax.set(xlabel="importance factor", ylim=(len(inputs) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(_canvas.matplotlib("ticker").PercentFormatter(1, decimals=0))
    ax.legend(title="design point", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    _canvas.note_verdict(ax, np.asarray(result.reliable))
    for what, shown, whole in (("points", points, every), ("inputs", inputs, names)):
        if len(shown) < len(whole):
            _canvas.note(ax, f"{len(shown)} of {len(whole)} {what}")
    return ax
