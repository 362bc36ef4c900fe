"""The gradients that descents ask for: JAX's where it has them, or else finite differences."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import Jitted
from ais_jax.functions.evaluator import Evaluator
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.rare_event.components import Balance
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.space import Scored

if TYPE_CHECKING:
    from ais_jax.solvers.rare_event.problem import EventProblem

WIDTH = 16
# The step of a finite difference, by the bytes of a float. If the score is rounded, a step spans
# so many units of its last digit, up to the longest.
_STEP, _UNITS, _LONGEST_STEP = {8: 3e-4, 4: 3e-3}, 300, 0.025


class Slope(NamedTuple):
    """How far a place is into the event, the gradient of that, and each component's own margin."""

    margin: float
    gradient: np.ndarray
    margins: np.ndarray


@dataclasses.dataclass
class Gradients:
    """They are taken in standard normal space.

    Attributes:
        spent: The evaluations so far. An exact gradient counts as one.
        at_origin: The origin's slope, once :meth:`begin` has run. Only its margins are sure.
    """

    problem: "EventProblem"
    loop: Loop
    balance: Balance | None
    spent: int = 0
    at_origin: Slope | None = None
    _shared: dict[bytes, Scored] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dim, self.dtype = self.problem.nominal.dim, np.dtype(self.problem.nominal.dtype)
        self.is_exact = not self.problem.evaluator.is_black_box
        self.step = _STEP[self.dtype.itemsize]

    @property
    def cost(self) -> int:
        """The evaluations of one gradient."""
        return 1 if self.is_exact else self.dim + 1

    def begin(self, limit: int) -> bool:
        """Look at the origin. Returns whether the limit on ``spent`` leaves room for more."""
        if self.at_origin is None and self.is_exact and self.spent + 4 <= limit:
            try:
                self.at_origin = self._exactly(np.zeros((1, self.dim)), [-1])[0]
            except (NotImplementedError, TypeError, ValueError):
                self.is_exact = False  # A while_loop or a callback has no gradient.
        if self.at_origin is None and self.spent + 4 * self.cost <= limit:
            others = np.random.default_rng(0).normal(size=(self.dim, self.dim))
            scored = self._score(np.hstack([np.zeros((self.dim, 1)), others]))
            self.at_origin = self._differences(scored, -1)
            values = scored.scores[None] if scored.components is None else scored.components
            rounding = max(map(_rounding, np.asarray(values)))
            self.step = min(max(self.step, _UNITS * rounding), _LONGEST_STEP)
        return self.at_origin is not None and self.spent + 3 * self.cost <= limit

    def at(self, places: np.ndarray, components: list[int], limit: int) -> list[Slope]:
        """At these rows, for these components, where −1 is the whole score."""
        if not self.is_exact:
            return [*map(self._by_differences, places, components)]
        slopes = self._exactly(places, components)
        for k, slope in enumerate(slopes):
            # A NaN in another component, or in a branch that is not taken, spoils JAX's gradient.
            is_spoilt = np.isfinite(slope.margin) and np.isnan(slope.gradient).any()
            if is_spoilt and self.spent + self.dim + 1 <= limit:
                slopes[k] = self._by_differences(places[k], components[k])
        return slopes

    def _exactly(self, places: np.ndarray, components: list[int]) -> list[Slope]:
        problem, count = self.problem, len(places)
        normals = np.resize(places, (WIDTH, self.dim)).T.astype(self.dtype)
        given = problem.evaluator, problem.nominal, problem.threshold, self.balance, normals
        chosen, call = np.resize(components, WIDTH), Jitted(_slopes, around=problem.evaluator)
        parts = self.loop.once(lambda: call(*given, chosen.astype(np.int32)), count)
        self.spent += count
        return [*map(Slope, *(np.asarray(it, float).T[:count] for it in parts))]

    def _by_differences(self, place: np.ndarray, component: int) -> Slope:
        # The components of a system all start from one place, which is the first to be asked for.
        if (scored := self._shared.get(place.tobytes())) is None:
            scored = self._score(place[:, None] + self.step * np.eye(self.dim, self.dim + 1, 1))
            self._shared = self._shared or {place.tobytes(): scored}
        return self._differences(scored, component)

    def _score(self, normals: np.ndarray) -> Scored:
        self.spent += (count := normals.shape[1])
        return self.loop.once(
            lambda: self.problem.score(jnp.asarray(normals.astype(self.dtype))), count
        )

    def _differences(self, scored: Scored, component: int) -> Slope:
        given = scored, self.problem.threshold, self.balance
        margins, own = jax.device_get(
            Jitted(_margins)(*given, np.full(self.dim + 1, component, "i4"))
        )
        # One component has no kink where the system has.
        if (is_deciding := own[:, 0] == margins[0]).any():
            margins = own[is_deciding.argmax()]
        with np.errstate(invalid="ignore"):
            return Slope(margins[0], (margins[1:] - margins[0]) / self.step, own[:, 0])


def _rounding(values: np.ndarray) -> float:
    """The last digit of values that were written as text or kept in float32, over their spread."""
    if not len(values := values[np.isfinite(values)]) or not (spread := np.ptp(values) / 2):
        return 0
    digits = (len(np.format_float_scientific(it).partition("e")[0].strip("-")) - 2 for it in values)
    units = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), spread))) - max(digits))
    with np.errstate(over="ignore"):
        is_single = np.all(values.astype(np.float32) == values)
    return float(max(units.max(), 1e-7 * np.abs(values).max() * is_single) / spread)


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
