"""Figures and Markdown tables."""

import math
from typing import NamedTuple


def number(value):
    """Three significant digits, or the whole number."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def duration(seconds, is_bound=False):
    if math.isinf(seconds):
        return "fails"
    shown = f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"
    return "≥ " * is_bound + shown


def table(names, rows):
    return "\n".join([line(names), "|" + "---|" * len(names), *map(line, rows)])


def line(cells):
    return f"| {' | '.join(map(str, cells))} |"


class Ratio(NamedTuple):
    """How many times as fast as its peer the library is, or a lower bound on that."""

    value: float
    is_bound: bool = False

    @classmethod
    def of(cls, ours, *peers):
        """Beside the fastest of the peers. Each is a dict with its `seconds`."""
        best = min(peers, key=lambda peer: peer["seconds"])
        value = best["seconds"] / ours["seconds"] if math.isfinite(ours["seconds"]) else 0.0
        return cls(value, best.get("is_bound", False))

    def __str__(self):
        return "≥ " * self.is_bound + number(self.value)


class Pair(NamedTuple):
    """The figures of the library and of its peer for the same work."""

    ours: dict
    peer: dict

    @property
    def ratio(self):
        return Ratio.of(self.ours, self.peer)

    @property
    def times(self):
        """The peer's time, the library's, their ratio, and the library's first call."""
        peer, ours = duration(self.peer["seconds"]), duration(self.ours["seconds"])
        return peer, ours, self.ratio, duration(self.ours["first"])
