"""Moves in the space of a map's normals. Chains, pilots and paths share one compiled move."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import Jitted, compiled
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.kernels import markov, noise
from ais_jax.kernels.markov import Walkers
from ais_jax.kernels.tempering import Tempered
from ais_jax.solvers.posterior.annealed.transport import Transport, log_normal, log_total
from ais_jax.solvers.posterior.model import Evaluated, Model, evaluate
from ais_jax.solvers.posterior.space import Space

WIDTH = 64
# After a quarter of a turn, a standard normal has forgotten where it began.
_QUARTER_TURN = math.pi / 2
_MOST_STEPS, _MOVES_OF_WALK = 24, 4


# Called from Python, it would otherwise compile each of its operations.
fold_in = compiled(once=True)(noise.fold_in)


@dataclasses.dataclass(frozen=True)
class Walk:
    """The model, as seen through a map. The walkers' extras are the model's own values.

    Attributes:
        others: The stacked maps of any other modes. Each map then keeps only its share of the
            density, which is in proportion to its own density.
        is_fitted: Whether the map is near enough to the model for moves that rely on that.
    """

    model: Model
    dtype: np.dtype[Any]
    transport: Transport
    others: Transport | None = None
    is_fitted: bool = True

    @property
    def has_gradient(self) -> bool:
        """Whether the moves are Hamiltonian."""
        return self.model.slope_width is not None

    @property
    def rate(self) -> float:
        """The share of the moves that should be accepted."""
        return 0.8 if self.has_gradient else 0.3

    def cost(self, step: float) -> int:
        """The evaluations that a walker makes in one move with steps of this length."""
        if not self.has_gradient:
            return _MOVES_OF_WALK
        return int(np.clip(round(_QUARTER_TURN / step), 2, _MOST_STEPS))

    def through(self, transport: Transport, *, is_fitted: bool = True) -> Self:
        """With another map."""
        return dataclasses.replace(self, transport=transport, is_fitted=is_fitted)

    def begin(self, key: Array, normals: np.ndarray) -> Tempered:
        """Walkers at temperature 0, for one evaluation each.

        They take a step of no length from a density of zero, so that nothing more is compiled.
        """
        normals = normals.astype(self.dtype)
        row, slopes = (
            np.zeros_like(normals[0]),
            np.zeros_like(normals) if self.has_gradient else None,
        )
        form = self.model.evaluator.aux
        aux = form and np.zeros((form.layout.size, WIDTH), row.dtype)
        start, target = Walkers(normals, row, slopes), Walkers(None, row - np.inf, slopes)
        blank = Tempered(start, target, row, Evaluated(normals, row, slopes, aux))
        return self.move(key, 0, blank, 1.0, 0.0, 1)[0]._replace(temperature=row)

    def move(
        self, key: Array, number: int, walkers: Tempered, temperature: float, steps: Any, cost: int
    ) -> tuple[Tempered, np.ndarray, np.ndarray]:
        """Raise the temperature and move. Also returns the gains in log-weight, and the chances."""
        steps = np.broadcast_to(np.asarray(steps, self.dtype), walkers.points.shape)
        given = key, np.int32(number), self.dtype.type(temperature), steps, np.int32(cost)
        walkers, gains, chances = self._move(walkers, *given)
        return walkers, np.asarray(gains), np.asarray(chances)

    def on_device(self, array: np.ndarray) -> Array:
        """A part of a map, in the model's precision."""
        placed: Array = jax.device_put(
            array.astype(self.dtype) if array.dtype.kind == "f" else array
        )
        return placed

    @functools.cached_property
    def _move(self) -> Callable[..., Any]:
        evaluator = self.model.evaluator
        maps = jax.tree.map(self.on_device, (self.transport, self.others))
        walk = markov.crank_nicolson if self.is_fitted else markov.random_walk
        kernel = markov.hamiltonian if self.has_gradient else walk
        call: Any = _move
        if not evaluator.is_black_box:
            call = Jitted(_move, static=0, size=evaluator.size(WIDTH), around=evaluator)
        return functools.partial(call, kernel, evaluator, self.model.space, maps)


def _move(
    kernel: Callable[..., Any],
    evaluator: Evaluator,
    space: Space,
    maps: tuple[Transport, Transport | None],
    walkers: Tempered,
    key: Array,
    number: Array,
    temperature: Array,
    steps: Array,
    cost: Any,
) -> tuple[Tempered, Array, Array]:
    walkers, gains = walkers.at(temperature)
    has_gradient, key = kernel is markov.hamiltonian, fold_in(key, number)
    steps *= markov.jitter(fold_in(key, 0), WIDTH, steps.dtype)

    def at(normals: Array) -> Tempered:
        if has_gradient:
            (free, log_factors), pull_back = jax.vjp(functools.partial(_place, maps), normals)
        else:
            free, log_factors = _place(maps, normals)
        found = evaluate(evaluator, space, free, has_gradient)
        is_inside = found.log_density > STANDS_FOR_ZERO
        log_target = jnp.where(is_inside, found.log_density + log_factors, -jnp.inf)
        slopes = pull_back((found.scores, jnp.ones_like(log_factors)))[0] if has_gradient else None
        start = Walkers(normals, log_normal(normals), -normals if has_gradient else None)
        return Tempered(start, Walkers(None, log_target, slopes), walkers.temperature, found)

    if has_gradient:
        moved, chances = kernel(fold_in(key, 1), at, walkers, steps, cost)
        return moved, gains, chances

    def one(turn: Any, state: tuple[Tempered, Array]) -> tuple[Tempered, Array]:
        moved, chances = kernel(fold_in(key, 1 + turn), at, state[0], steps)
        return moved, state[1] + chances / cost

    state = walkers, jnp.zeros_like(gains)
    if evaluator.is_black_box:
        moved, chances = functools.reduce(lambda it, turn: one(turn, it), range(cost), state)
    else:
        moved, chances = jax.lax.fori_loop(0, cost, one, state)
    return moved, gains, chances


@compiled()
def _place(maps: tuple[Transport, Transport | None], normals: Array) -> tuple[Array, Array]:
    """The points of these normals, and the log of the factor on the density at each."""
    (free, log_factors), others = maps[0].forward(normals), maps[1]
    is_finite = jnp.isfinite(free).all(axis=0)
    free = jnp.where(is_finite, free, maps[0].centre)
    if others is not None:
        log_factors -= jax.nn.softplus(log_total(others, free) - log_normal(normals) + log_factors)
    return free, jnp.where(is_finite, log_factors, -jnp.inf)
