"""The search for design points: many descents, side by side."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import scipy

from ais_jax.solvers.rare_event.descent import Descent
from ais_jax.solvers.rare_event.design_points import DesignPoints
from ais_jax.solvers.rare_event.gradients import WIDTH, Gradients

# The tolerance with an exact gradient, by the bytes of a float, and that of a rough descent.
_TOLERANCE, _ROUGH = {8: 1e-4, 4: 2e-3}, 0.15
_MOST_STEPS, _MOST_ROUGH_STEPS = 150, 30
# Ends that are closer than this are one, and a descent that comes so near to an end has arrived.
_SAME, _ARRIVED = 0.05, 0.01
# These starts are the same for every key. The first is FORM's, beside the origin.
_FIXED_STARTS, _FIXED_SCALE, _OFF_ORIGIN = 12, 2.5, 0.1
_MOST_STARTS = 24
# A point is left out below this share of the first one's Φ(−β).
_FAINT = 1e-4
# Midway between two design points there is often a third, so an edge is probed elsewhere.
_OFF_CENTRE = 0.618


@dataclasses.dataclass
class Found:
    """A design point in standard normal space.

    Attributes:
        descent: The first that ended there, with the component of any that had one.
        visits: How many did.
        at_limit: Which components of a system are at the threshold there.
    """

    descent: Descent
    visits: int
    at_limit: np.ndarray


@dataclasses.dataclass
class DesignSearch(Gradients):
    """Runs descents within a limit on ``spent``.

    Attributes:
        most_found: The most design points that it has had at once.
    """

    most_found: int = 0

    @property
    def sign(self) -> int:
        """−1 if the origin is in the event, so that the descents look for a way out of it."""
        return -1 if self.at_origin is not None and self.at_origin.margin > 0 else 1

    def start(self, place: Any, *, is_near: bool, is_rough: bool = False) -> Descent:
        """A descent from here. One that is near its goal takes short steps, so as to keep it."""
        step = 0 if self.is_exact else self.step
        fine = max(_TOLERANCE[self.dtype.itemsize], 5 * step), _MOST_STEPS
        limits = (_ROUGH, _MOST_ROUGH_STEPS) if is_rough else fine
        return Descent(np.asarray(place, float), *limits, 1 if is_near else np.inf, step)

    def of_components(self, *, is_rough: bool = False) -> list[Descent]:
        """For a series system, a descent for each component alone, the nearest to failing first."""
        if self.balance is None or self.at_origin is None or self.sign < 0:
            return []
        if self.balance.system.needed(len(margins := self.at_origin.margins)) > 1:
            return []
        place = self._fixed()[0]
        descents = (self.start(place, is_near=False, is_rough=is_rough) for _ in margins)
        order = np.argsort(-margins).tolist()
        return [dataclasses.replace(it, component=k) for it, k in zip(descents, order, strict=True)]

    def descend(self, descents: list[Descent], found: list[Found], limit: int) -> None:
        """Run them in order, and add their ends to ``found``."""
        waiting, running = descents[::-1], list[Descent]()
        ends = np.reshape([it.descent.place for it in found], (-1, self.dim))
        while (waiting or running) and (room := (limit - self.spent) // self.cost) > 0:
            # Near the limit, fewer run at once, so that some can finish.
            width = np.clip(room // 16, 1, WIDTH) if self.is_exact else 1
            while waiting and len(running) < width:
                running.append(waiting.pop())
            places, components = zip(
                *((it.place, it.component) for it in running[:room]), strict=True
            )
            slopes = self.at(np.array(places), [*components], limit)
            for descent, (margin, gradient, margins) in zip(running, slopes, strict=False):
                descent.tell(self.sign * margin, self.sign * gradient)
                gaps = np.linalg.norm(ends - descent.place, axis=1)
                same = max(_SAME, 2 * descent.tolerance) if descent.has_converged else _ARRIVED
                if gaps.min(initial=np.inf) < same:
                    descent.is_open, descent.has_converged = False, True
                    (known := found[gaps.argmin()]).visits += 1
                    known.descent.component = max(known.descent.component, descent.component)
                elif descent.has_converged:
                    at_limit = np.abs(margins) < min(10 * descent.tolerance, _ROUGH)
                    found.append(Found(descent, 1, at_limit))
                    ends = np.vstack([ends, descent.place])
            running = [it for it in running if it.is_open]
        self.most_found = max(self.most_found, len(found))

    def design_points(self, near: Any, allowance: int, *, is_many: bool = False) -> DesignPoints:
        """Converge from these rows, the most promising first, and from the fixed starts."""
        limit, found, is_cut = self.spent + allowance, list[Found](), True
        if self.begin(limit):
            own = [self.start(it, is_near=True) for it in near[: None if is_many else _MOST_STARTS]]
            first, *fixed = (self.start(it, is_near=False) for it in self._fixed())
            in_turns = itertools.chain(*itertools.zip_longest(parts := self.of_components(), own))
            descents = [first, *filter(None, in_turns), *fixed]
            # The probes that tell a curved edge are paid for from the last tenth.
            self.descend(descents, found, limit - allowance // 10)
            is_cut = any(it.is_open for it in parts or own[: None if is_many else len(found) + 1])
            order = {id(it): number for number, it in enumerate(descents)}
            found = self._distinct(sorted(found, key=lambda it: order[id(it.descent)]), limit)
        places = np.reshape([it.descent.place for it in found], (-1, self.dim))
        components = 0 if self.balance is None else len(self.balance.knots)
        at_limit = np.reshape([it.at_limit for it in found], (len(found), components))
        return DesignPoints.of(self.problem.nominal, places, self.sign, at_limit, is_cut)

    def _distinct(self, found: list[Found], limit: int) -> list[Found]:
        """Without the faint ones, and with one for an edge that is equally likely all along."""
        radii = np.array([np.linalg.norm(it.descent.place) for it in found])
        log_chances = scipy.special.log_ndtr(-radii)
        is_faint = log_chances < log_chances.max(initial=-np.inf) + np.log(_FAINT)
        kept, earlier = list[Found](), np.zeros((0, self.dim))
        for point, radius, faint in zip(found, radii, is_faint, strict=True):
            place, tolerance = point.descent.place, point.descent.tolerance
            peers = earlier[np.abs(np.linalg.norm(earlier, axis=1) - radius) < tolerance]
            earlier = np.vstack([earlier, place])
            if point.descent.component < 0 and faint:
                continue
            if point.descent.component < 0 and len(peers) and self.spent + self.cost <= limit:
                between = place + _OFF_CENTRE * peers[np.argmax(peers @ place)]
                # Between opposite points there is no one arc.
                if (length := np.linalg.norm(between)) > (1 - _OFF_CENTRE) * radius + _SAME:
                    margin, gradient, _ = self.at(between[None] * radius / length, [-1], limit)[0]
                    if abs(margin) < tolerance * np.linalg.norm(gradient):
                        continue
            kept.append(point)
        return kept

    def _fixed(self) -> np.ndarray:
        normals = np.random.default_rng(0).normal(size=(_FIXED_STARTS // 2, self.dim))
        first = _OFF_ORIGIN * normals[0] / np.linalg.norm(normals[0])
        return np.vstack([first, _FIXED_SCALE * normals, -_FIXED_SCALE * normals])
