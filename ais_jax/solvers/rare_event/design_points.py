"""The design points of a result, as a report shows them."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree
from ais_jax._tables import Rows
from ais_jax.estimation.verdict import Finding
from ais_jax.solvers.rare_event.nominal import Nominal

# Results with up to this many points have the same shapes.
_LEAST_ROOM = 8
_POINTS_SHOWN, _INPUTS_SHOWN = 4, 12
# Indices that are closer than this are equal, and their points are ordered by place.
_TIE = 1e-6
# A draw this near to a point's tangent plane has entered its region.
_SHY = 0.1
_TELLING_SHARE = 0.1
# The step of the central differences that give the inputs' gradients. It survives float32.
_STEP = 0.02


class DesignPoint(NamedTuple):
    """The most probable point of a failure region: its nearest to the origin of normal space.

    Attributes:
        point: Its inputs, in the form in which the score gets them.
        beta: Its distance from that origin: Hasofer and Lind's index. It is negative if the origin
            is in the event, and the point is then the nearest way out of it.
        importance_factors: For each input, its squared normal score at the point, as a share of
            their sum.
        components: The names or the positions of a system's components that reach the threshold
            exactly there.
    """

    point: Any
    beta: float
    importance_factors: Any
    components: tuple[Any, ...] = ()


class DesignPoints(Pytree):
    """A row for each point, the likeliest first. Spare rows have an infinite ``beta``.

    Attributes:
        factors: Those of a discrete input are NaN.
        is_cut: Whether the evaluations ran out before the search had followed its main starts.
    """

    normals: Array
    points: Array
    beta: Array
    factors: Array
    at_limit: Array
    is_cut: Array

    @classmethod
    def of(
        cls, nominal: Nominal, places: np.ndarray, sign: int, at_limit: np.ndarray, is_cut: bool
    ) -> Self:
        """From rows of standard normals."""
        radii = np.linalg.norm(places, axis=1)
        order = np.argsort(radii)
        ties = np.cumsum(np.diff(radii[order], prepend=0) > _TIE)
        order = order[np.lexsort((places[order] @ -np.exp(-(np.arange(nominal.dim) ** 0.5)), ties))]

        room, size = max(_LEAST_ROOM, 1 << (len(order) - 1).bit_length()), nominal.layout.size
        normals, (points, factors) = np.zeros((room, nominal.dim)), np.zeros((2, room, size))
        beta, flags = np.full(room, np.inf), np.zeros((room, *at_limit.shape[1:]), bool)
        for row, (k, radius) in enumerate(zip(order, np.sort(radii), strict=True)):
            normals[row], beta[row], flags[row] = places[k], sign * radius, at_limit[k]
            points[row], factors[row] = _at(nominal, places[k])
        figures = (it.astype(nominal.dtype) for it in (normals, points, beta, factors))
        return cls(*jax.device_put((*figures, flags, np.bool_(is_cut))))

    @property
    def places(self) -> np.ndarray:
        """The rows of ``normals`` that are in use."""
        places: np.ndarray = np.asarray(self.normals)[np.isfinite(np.asarray(self.beta))]
        return places

    @property
    def has_discrete_input(self) -> bool:
        """A descent leaves such an input at its median, so its end need not be the likeliest."""
        return bool(np.isnan(np.asarray(self.factors)).any())

    def unvisited(self, normals: np.ndarray, fails: np.ndarray, log_estimate: float) -> Finding:
        """Whether the failing draws, in sets of columns, leave out a region that matters."""
        places = self.places
        radii = np.linalg.norm(places, axis=1)
        # One point of a curved edge, or one among hundreds, stands for little of the estimate.
        is_missed = scipy.special.log_ndtr(-radii) > log_estimate + np.log(_TELLING_SHARE)
        if np.asarray(self.beta)[0] < 0:
            is_missed[:] = False
        elif is_missed.any():
            # A draw counts for the point that it is nearest to, if it is beyond that one's plane.
            claims = places @ normals.swapaxes(0, 1)[:, fails] - radii[:, None] ** 2 / 2
            nearest = claims.argmax(axis=0)
            is_beyond = claims.max(axis=0) >= (radii * (radii / 2 - _SHY))[nearest]
            is_missed[nearest[is_beyond]] = False
        matters = fails.any() and outweighs(places, is_missed, _TELLING_SHARE)
        return unvisited_region(matters, np.argmax(np.append(is_missed, True)) + 1)

    def listed(self, layout: Layout, components: list[Any]) -> list[DesignPoint]:
        """For a user, whose points have this layout and whose components these names."""
        rows = zip(
            *map(np.array, (self.points, self.beta, self.factors, self.at_limit)), strict=True
        )
        return [
            DesignPoint(
                layout.unflatten(point),
                float(beta),
                layout.unflatten(factors),
                tuple(components[k] for k in np.flatnonzero(flags)),
            )
            for point, beta, factors, flags in rows
            if np.isfinite(beta) and not self.has_discrete_input
        ]

    def table(self, layout: Layout, components: list[Any]) -> tuple[Rows | None, str]:
        """The first points side by side, and a line on whatever is left out."""
        cut = " The budget was too small to look for more." * bool(self.is_cut)
        if self.has_discrete_input:
            return None, "There are no design points, since an input is discrete."
        if not (every := self.listed(layout, components)):
            return None, "No design point was found." + cut
        shown, names = every[:_POINTS_SHOWN], layout.names()
        points, factors = (np.asarray(it)[: len(shown)].T for it in (self.points, self.factors))
        # An input of no importance whose median is 0 would show its rounding.
        points = np.where((factors < 1e-20) & (np.abs(points) < 1e-14), 0, points)
        inputs = np.sort(np.argsort(-factors.max(axis=1), kind="stable")[:_INPUTS_SHOWN])
        rows = [["design point", *(str(k + 1) for k in range(len(shown)))]]
        if components:
            rows.append(["components", *(", ".join(map(str, it.components)) for it in shown)])
        rows.append(["β", *(f"{it.beta:.4f}" for it in shown)])
        for k in inputs:
            cells = zip(points[k], factors[k], strict=True)
            rows.append([names[k], *(f"{x:.5g} ({share:.0%})" for x, share in cells)])
        counts = ("design points", len(shown), len(every)), ("inputs", len(inputs), len(names))
        parts = " and ".join(
            f"{some} of {whole} {what}" for what, some, whole in counts if some < whole
        )
        return rows, "Importance factors are in brackets." + f" Shown are {parts}." * bool(
            parts
        ) + cut


def outweighs(places: np.ndarray, are_chosen: np.ndarray, share: float) -> bool:
    """Whether by Φ(−β) one of the chosen design points has this share of all the others."""
    if not are_chosen.any():
        return False
    chances = scipy.special.softmax(scipy.special.log_ndtr(-np.linalg.norm(places, axis=1)))
    return bool(chances[are_chosen].max() > share * chances[~are_chosen].sum())


_place = compiled(once=True)(Nominal.place)


def _at(nominal: Nominal, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs at a place, and their importance factors.

    An input's normal score is the place's distance along that input's own gradient. So with
    dependent inputs the factors do not depend on their order (Lebrun and Dutfoy, 2009).
    """
    steps, tiny = _STEP * np.eye(len(place)), np.finfo(float).tiny
    normals = place[:, None] + np.hstack([0 * steps[:, :1], steps, -steps])
    points = np.asarray(_place(nominal, normals.astype(nominal.dtype)), float)
    above, below = np.split(points[:, 1:], 2, axis=1)
    slopes = (above - below) / np.maximum(np.abs(above - below).max(axis=1, keepdims=True), tiny)
    squares = (slopes @ place) ** 2 / np.maximum(np.sum(slopes**2, axis=1), tiny)
    is_discrete = (above == points[:, :1]).all(axis=1) | (below == points[:, :1]).all(axis=1)
    is_discrete[[*nominal.constants]] = False
    return points[:, 0], np.where(is_discrete, np.nan, squares / max(squares.sum(), tiny))


def unvisited_region(raised: Any, number: Any) -> Finding:
    """The finding of :meth:`DesignPoints.unvisited`."""
    return Finding(
        raised,
        "No final draw entered the failure region of design point {number}, so the estimate "
        "may be far too low. Raise the budget. If the score combines several limit states, "
        "return them apart, with system=.",
        number=number,
    )
