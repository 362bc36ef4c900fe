"""The way from one start to a design point: a point of the event's edge nearest to the origin.

Hasofer and Lind's (1974) iteration goes to the nearest point of the edge's tangent plane. It cycles
where the edge has a corner or a tight curve. So a descent keeps its earlier planes as well, and
goes to the nearest point that is beyond them all (Kelley, 1960). An earlier plane gives way as it
gets further off and older, since it holds only near the place where it was measured.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy

# A plane gives way by this much for each squared unit of distance, at first by no more than this.
_CURVATURE, _MOST_SLACK = 0.1, 0.3
# That grows by the first factor at each step, and by the second at one that ends in the event.
_AGEING, _STALE = 1.1, 3.0
# Where a score is nearly flat, its tangent puts the edge much too far away.
_LONGEST_GAP = 16.0
_SPARE_PLANES, _MOST_RETREATS = 4, 3
# A long step ends this short of its goal, so that it does not land exactly on a kink.
_SHORT = 0.1


@dataclasses.dataclass
class _Plane:
    """The edge as seen from ``place``: the event is where ``normal · u ≥ offset``."""

    normal: np.ndarray
    offset: float
    place: np.ndarray
    distrust: float = 1.0


@dataclasses.dataclass
class Descent:
    """Ask for the margin and its gradient at ``place``, and :meth:`tell` them, while ``is_open``.

    The margin is positive in the event, and its units do not matter.

    Attributes:
        place: Where to look next, and at last the design point.
        tolerance: How near to that it must come.
        steps_left: After so many more it is given up.
        reach: The longest next step.
        clearance: How far from a kink a gradient can be measured.
        component: The one component of a system that it follows, or −1 for the whole.
    """

    place: np.ndarray
    tolerance: float
    steps_left: int
    reach: float = 1.0
    clearance: float = 0.0
    component: int = -1
    is_open: bool = True
    has_converged: bool = False
    _planes: list[_Plane] = dataclasses.field(default_factory=list)
    _step: Any = 0.0
    _retreats: int = 0

    def tell(self, margin: float, gradient: np.ndarray) -> None:
        """Take one step."""
        self.steps_left -= 1
        self.is_open = self.steps_left > 0
        with np.errstate(all="ignore"):
            normal = gradient / np.abs(gradient).max()
            gap = -margin / np.abs(gradient).max() / np.linalg.norm(normal)
        if not np.isfinite(gap):
            self._retreat()
            return
        normal, gap = normal / np.linalg.norm(normal), min(gap, _LONGEST_GAP)
        for plane in self._planes:
            plane.distrust *= _STALE if gap < self.tolerance**2 else _AGEING
        self._planes.append(_Plane(normal, normal @ self.place + gap, self.place))
        goal, active = self._goal()
        # No plane holds a goal at the origin, which may itself be on the edge.
        active = active or self._planes[-1:]
        spread = max(np.linalg.norm(goal - it.place) for it in active)
        if spread <= (self.tolerance + 5 * self.clearance) * len(active) ** 1.5:
            found = _nearest(active, np.zeros(len(active)))
            self.place = goal if found is None else found[0]
            self.is_open, self.has_converged = False, True
        else:
            self._move(goal - self.place)

    def _goal(self) -> tuple[np.ndarray, list[_Plane]]:
        """The nearest point beyond the planes, and those on which it lies."""
        planes = self._planes
        while (found := _nearest(planes, self._slacks(planes))) is None:
            planes = planes[1:]
        goal, is_active = found
        is_kept = is_active | (np.arange(len(planes)) >= len(planes) - _SPARE_PLANES)
        self._planes = [it for it, keep in zip(planes, is_kept, strict=True) if keep]
        return goal, [it for it, active in zip(planes, is_active, strict=True) if active]

    def _slacks(self, planes: list[_Plane]) -> np.ndarray:
        squares = np.sum((np.array([it.place for it in planes]) - self.place) ** 2, axis=1)
        slacks = np.minimum(_CURVATURE * squares, _MOST_SLACK) + 2 * self.clearance * (squares > 0)
        return np.asarray(slacks * [it.distrust for it in planes])

    def _move(self, step: np.ndarray) -> None:
        length, last = float(np.linalg.norm(step)), float(np.linalg.norm(self._step))
        agreement = np.sum(step * self._step) / max(length * last, 1e-300)
        if agreement < -0.5 and length > last / 2:
            self.reach = max(min(self.reach, last) * 0.6, self.tolerance / 20)
        elif agreement > 0.5:
            self.reach = max(self.reach, 2 * last)
        # Along an edge that bends towards the origin, the steps shrink slowly and steadily.
        is_creeping = agreement > 0.99 and 0.5 * last < length < 1.02 * last
        wanted = length / max(1 - length / last, 0.1) if is_creeping else length
        taken = min(wanted - _SHORT * (wanted > 10 * _SHORT), self.reach)
        self._step = step * (taken / max(length, 1e-300))
        self.place = self.place + self._step

    def _retreat(self) -> None:
        """From a place where the score is flat or undefined."""
        self._retreats += 1
        self.is_open &= bool(self._planes) and self._retreats <= _MOST_RETREATS
        self._step = self._step / 2
        self.place, self.reach = self.place - self._step, float(np.linalg.norm(self._step))


def _nearest(planes: list[_Plane], slacks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The nearest point beyond planes that give way by these slacks, and which of them hold it.

    The method is Lawson and Hanson's (1974). It gives ``None`` if the planes leave no room.
    """
    normals = np.array([it.normal for it in planes])
    offsets = np.array([it.offset for it in planes]) - slacks
    if len(planes) == 1:
        return max(offsets[0], 0) * normals[0], offsets > 0
    scale = max(offsets.max(), 1)
    rows = np.vstack([normals.T, offsets / scale])
    goal = np.append(np.zeros(len(rows) - 1), 1)
    weights, residual = scipy.optimize.nnls(rows, goal, maxiter=100 * len(planes))
    if residual < 0.02:
        return None
    return scale * (weights @ normals) / residual**2, weights > 0
