"""The search for design points: many descents, and the gradients that they ask for."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax._compiling import jit
from ais_jax.functions.evaluator import Evaluator
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.rare_event.components import Balance
from ais_jax.solvers.rare_event.descent import Descent
from ais_jax.solvers.rare_event.design_points import DesignPoints
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.space import Scored

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem

_WIDTH = 16
# By the bytes of a float: the step of a finite difference, and the tolerance of an exact gradient.
_STEP, _TOLERANCE = {8: 3e-4, 4: 3e-3}, {8: 1e-4, 4: 2e-3}
_ROUGH = 0.15
_MOST_STEPS, _MOST_ROUGH_STEPS = 150, 30
# Ends that are closer than this are one, and a descent that comes so near to an end has arrived.
_SAME, _ARRIVED = 0.05, 0.01
# These starts are the same for every key. The first is FORM's, beside the origin.
_FIXED_STARTS, _FIXED_SCALE, _OFF_ORIGIN = 12, 2.5, 0.1
_MOST_STARTS = 24
# A point is left out below this share of the first one's Φ(−β).
_FAINT = 1e-4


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
class DesignSearch:
    """Gradients come from JAX where it has them, and otherwise from finite differences.

    Attributes:
        spent: Its evaluations so far. An exact gradient counts as one.
        most_found: The most design points that it has had at once.
        sign: −1 if the origin is in the event, so that the descents look for a way out of it.
    """

    problem: "EventProblem"
    loop: Loop
    balance: Balance | None
    spent: int = 0
    most_found: int = 0
    sign: int = 0
    is_exact: bool = True
    _at_first: dict[bytes, Scored] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dim, self.dtype = self.problem.nominal.dim, np.dtype(self.problem.nominal.dtype)
        self.is_exact = not self.problem.evaluator.is_black_box

    @property
    def cost(self) -> int:
        """The evaluations of one gradient."""
        return 1 if self.is_exact else self.dim + 1

    def begin(self, limit: int) -> bool:
        """Look at the origin. Returns whether the limit on ``spent`` leaves room for more."""
        origin = [Descent(np.zeros(self.dim), 0)]
        if not self.sign and self.spent + 4 * self.cost <= limit:
            try:
                self.sign = -1 if self._measure(origin)[0][0] > 0 else 1
            except (NotImplementedError, TypeError, ValueError):
                if not self.is_exact:
                    raise
                self.is_exact = False  # A while_loop or a callback has no gradient.
                return self.begin(limit)
        return bool(self.sign) and self.spent + 3 * self.cost <= limit

    def start(self, place: Any, *, is_near: bool, is_rough: bool = False) -> Descent:
        """A descent from here. One that is near its goal takes short steps, so as to keep it."""
        step = 0 if self.is_exact else _STEP[self.dtype.itemsize]
        tolerance = _ROUGH if is_rough else max(_TOLERANCE[self.dtype.itemsize], 5 * step)
        return Descent(np.asarray(place, float), tolerance, 1 if is_near else np.inf, step)

    def of_components(self, *, is_rough: bool = False) -> list[Descent]:
        """For a series system, a descent from the origin for each component alone."""
        if self.balance is None or self.sign < 0:
            return []
        count, descent = len(self.balance.knots), self.start(self._fixed()[0], is_near=False)
        tolerance = _ROUGH if is_rough else descent.tolerance
        return [
            dataclasses.replace(descent, tolerance=tolerance, component=k, _planes=[])
            for k in range(count if self.balance.system.needed(count) == 1 else 0)
        ]

    def descend(self, descents: list[Descent], found: list[Found], limit: int) -> None:
        """Run them in order, up to a limit on ``spent``, and add their ends to ``found``."""
        waiting, running = descents[::-1], list[Descent]()
        places = np.reshape([it.descent.place for it in found], (-1, self.dim))
        while (waiting or running) and (room := (limit - self.spent) // self.cost) > 0:
            # Near the limit, fewer run at once, so that some can finish.
            while waiting and len(running) < (
                np.clip(room // 16, 1, _WIDTH) if self.is_exact else 1
            ):
                running.append(waiting.pop())
            for descent, margin, gradient, own in zip(
                running[:room], *self._measure(running[:room]), strict=False
            ):
                descent.tell(self.sign * margin, self.sign * gradient)
                is_rough = descent.tolerance == _ROUGH
                descent.is_open &= descent.steps < (_MOST_ROUGH_STEPS if is_rough else _MOST_STEPS)
                gaps = np.linalg.norm(places - descent.place, axis=1)
                same = max(_SAME, 2 * descent.tolerance) if descent.has_converged else _ARRIVED
                if gaps.min(initial=np.inf) < same:
                    descent.is_open, descent.has_converged = False, True
                    (known := found[gaps.argmin()]).visits += 1
                    known.descent.component = max(known.descent.component, descent.component)
                elif descent.has_converged:
                    found.append(Found(descent, 1, np.abs(own) < 10 * descent.tolerance))
                    places = np.vstack([places, descent.place])
            running = [it for it in running if it.is_open]
        self.most_found = max(self.most_found, len(found))

    def design_points(self, near: Any, allowance: int, *, is_many: bool = False) -> DesignPoints:
        """Converge from these rows, the most promising first, and from the fixed starts."""
        limit, found = self.spent + allowance, list[Found]()
        if self.begin(limit):
            own = [self.start(it, is_near=True) for it in near[: None if is_many else _MOST_STARTS]]
            first, *fixed = (self.start(it, is_near=False) for it in self._fixed())
            # The midpoints that tell a curved edge are paid for from the last tenth.
            descents = [*self.of_components(), first, *own, *fixed]
            self.descend(descents, found, limit - allowance // 10)
            order = {id(it): number for number, it in enumerate(descents)}
            found = self._distinct(sorted(found, key=lambda it: order[id(it.descent)]), limit)
        places = np.reshape([it.descent.place for it in found], (-1, self.dim))
        components = 0 if self.balance is None else len(self.balance.knots)
        at_limit = np.reshape([it.at_limit for it in found], (len(found), components))
        step = _STEP[self.dtype.itemsize]
        return DesignPoints.of(self.problem.nominal, places, self.sign, at_limit, step)

    def _distinct(self, found: list[Found], limit: int) -> list[Found]:
        """Without the faint ones, and with one for an edge that is equally likely all along."""
        radii = np.array([np.linalg.norm(it.descent.place) for it in found])
        log_chances = scipy.special.log_ndtr(-radii)
        is_faint = log_chances < log_chances.max(initial=-np.inf) + np.log(_FAINT)
        kept, earlier = list[Found](), np.zeros((0, self.dim))
        for point, radius, faint in zip(found, radii, is_faint, strict=True):
            place, tolerance = point.descent.place, point.descent.tolerance
            if faint and point.descent.component < 0:
                continue
            peers = earlier[np.abs(np.linalg.norm(earlier, axis=1) - radius) < tolerance]
            earlier = np.vstack([earlier, place])
            middle = place + peers[np.argmax(peers @ place)] if len(peers) else 0 * place
            if np.linalg.norm(middle) > _SAME and self.spent + self.cost <= limit:
                probe = Descent(middle * radius / np.linalg.norm(middle), 0)
                margins, gradients, _ = self._measure([probe])
                if abs(margins[0]) < tolerance * np.linalg.norm(gradients[0]):
                    continue
            kept.append(point)
        return kept

    def _fixed(self) -> np.ndarray:
        normals = np.random.default_rng(0).normal(size=(_FIXED_STARTS // 2, self.dim))
        first = _OFF_ORIGIN * normals[0] / np.linalg.norm(normals[0])
        return np.vstack([first, _FIXED_SCALE * normals, -_FIXED_SCALE * normals])

    def _measure(self, descents: list[Descent]) -> list[np.ndarray]:
        """For each descent, its margin, the gradient of that, and the margins of the components."""
        if not self.is_exact:
            return [
                np.concatenate(it) for it in zip(*map(self._by_differences, descents), strict=True)
            ]
        problem, count = self.problem, len(descents)
        normals = np.resize([it.place for it in descents], (_WIDTH, self.dim)).T.astype(self.dtype)
        chosen = np.resize([it.component for it in descents], _WIDTH).astype(np.int32)
        given = problem.evaluator, problem.nominal, problem.threshold, self.balance
        slopes = jit(_slopes, around=problem.evaluator)
        parts = self.loop.once(lambda: slopes(*given, normals, chosen), count)
        self.spent += count
        return [np.asarray(it, float).T[:count] for it in parts]

    def _by_differences(self, descent: Descent) -> list[np.ndarray]:
        step, problem = _STEP[self.dtype.itemsize], self.problem
        normals = descent.place[:, None] + step * np.eye(self.dim, self.dim + 1, 1)
        # The components of a system all start from one place.
        if (scored := self._at_first.get(name := descent.place.tobytes())) is None:
            scored = self.loop.once(lambda: problem.score(normals.astype(self.dtype)), self.dim + 1)
            self.spent += self.dim + 1
            self._at_first |= {name: scored} if descent.component == descent.steps == 0 else {}
        chosen = np.full(self.dim + 1, descent.component, np.int32)
        margins, own = jax.device_get(
            jit(_margins)(scored, problem.threshold, self.balance, chosen)
        )
        # One component has no kink where the system has.
        if len(own) and (is_deciding := own[:, 0] == margins[0]).any():
            margins = own[is_deciding.argmax()]
        with np.errstate(invalid="ignore"):
            return [margins[:1], (margins[None, 1:] - margins[0]) / step, own.T[:1]]


def _margins(
    scored: Scored, threshold: Array, balance: Balance | None, chosen: Array
) -> tuple[Array, Array]:
    """Those of the chosen components, or of the whole, and those of every component."""
    if balance is None or scored.components is None:
        return scored.scores - threshold, jnp.zeros((0, len(chosen)))
    own = balance.margins(scored.components)
    alone = jnp.take_along_axis(own, jnp.maximum(chosen, 0)[None], axis=0)[0]
    return jnp.where(chosen < 0, balance.system.deciding(own), alone), own


def _slopes(
    evaluator: Evaluator,
    nominal: Nominal,
    threshold: Array,
    balance: Balance | None,
    normals: Array,
    chosen: Array,
) -> tuple[Array, Array, Array]:
    def total(normals: Array) -> tuple[Array, tuple[Array, Array]]:
        margins, own = _margins(evaluator.through(nominal, normals), threshold, balance, chosen)
        return margins.sum(), (margins, own)

    gradients, (margins, own) = jax.grad(total, has_aux=True)(normals)
    return margins, gradients, own
