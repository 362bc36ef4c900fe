"""Final sets whose draws are kept, as those of ``sample`` and ``probability`` are."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, is_tracing, put, stack, take
from ais_jax.engine.ledger import Draws, Ledger, entry_shapes, read_columns
from ais_jax.engine.method import Setup
from ais_jax.engine.plan import Plan
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.estimation.sums import Entry
from ais_jax.functions.faults import Faults, screen
from ais_jax.functions.target import Values
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.solve import FinalSets, power_of_two

# With fewer sets, stopping when the error happens to look small would favour lucky error bars.
LEAST_SETS_TO_STOP = 10
_SMALLEST_SET = 128

Arrays = dict[str, Array]


class Sets(Pytree):
    """Named arrays with a leading axis of sets, of which the first ``done`` are filled."""

    draws: Arrays
    faults: Faults
    done: Array

    @classmethod
    def empty(cls, count: int, shapes: dict[str, tuple[tuple[int, ...], Any]], dtype: Any) -> Self:
        """Room for sets whose arrays have these shapes and types. One is called ``points``."""
        zeros: Any = jnp.zeros if is_tracing() else np.zeros  # NumPy's compile nothing.
        draws = {name: zeros((count, *shape), kind) for name, (shape, kind) in shapes.items()}
        faults = Faults(zeros(3, dtype), zeros((3, draws["points"].shape[1]), dtype))
        sets: Self = jax.device_put(cls(draws, faults, zeros((), np.int32)))
        return sets

    @compiled(static=1, donate=0)
    def add(self, weigh: Callable[..., tuple[Arrays, Array]], *inputs: Any) -> Self:
        """With one more set, in this one's memory. ``weigh`` gives its arrays and its faults."""
        new, kinds = weigh(*inputs)
        faults = self.faults.record(kinds, new["points"])[0]
        return type(self)(put(self.draws, self.done, new), faults, self.done + 1)

    def resized(self, count: int) -> Self:
        """Only this many sets, or with room for so many."""
        if count == len(self.draws["points"]):
            return self

        def resize(sets: np.ndarray) -> Any:
            room = np.zeros((max(count - len(sets), 0), *sets.shape[1:]), sets.dtype)
            return jax.device_put(np.concatenate([sets[:count], room]))

        return self.replace(draws={name: resize(np.asarray(it)) for name, it in self.draws.items()})


class StoredSets(FinalSets[Sets]):
    """One set at each step.

    Attributes:
        weighted: From the arrays of any sets to their points and log-weights, as a pytree.
    """

    weighted: jax.tree_util.Partial
    _sums: tuple[int, Entry] | None = None

    @abc.abstractmethod
    def draw(self, number: Array) -> tuple[Any, ...]:
        """Draw and evaluate a set. Returns the arguments of :meth:`Sets.add`."""

    @abc.abstractmethod
    def aim_at(self, problem: Any) -> None:
        """Take the tolerance of this call, and set ``has_tolerance``."""

    def go_on(self, problem: Any, state: Sets, count: int) -> Sets:
        self.count = count
        self.aim_at(problem)
        return state.resized(self.room)

    @property
    def room(self) -> int:
        """The sets that a state can hold. Frugal counts vary, and are rounded to compile less."""
        step = power_of_two(self.count // 4) if self.is_frugal else 1
        return -(-self.count // step) * step

    def step(self, state: Sets, loop: Loop) -> Sets:
        evaluated = self.draw(state.done)
        return loop.in_place(lambda: state.add(*evaluated))

    def sums(self, state: Sets) -> Entry:
        """The sums of the sets so far, for a tolerance. Each set is read only once."""
        if self._sums is None:
            _, dim, size = state.draws["points"].shape
            shapes = entry_shapes(in_sets(dim, state.faults.counts.dtype, (1, size), "warn"))
            self._sums = 0, jax.tree.map(lambda it: np.zeros(it.shape, it.dtype), shapes)
        for number in range(self._sums[0], int(state.done)):
            self._sums = number + 1, _with_set(self._sums[1], self.weighted, state.draws, number)
        return self._sums[1]


@compiled()
def _with_set(sums: Entry, weighted: Any, draws: Arrays, number: Any) -> Entry:
    points, log_weights = weighted(take(draws, number))
    new = Entry.of(points, log_weights, None, jnp.ones(log_weights.shape, bool), len(log_weights))
    return stack([sums, new]).combine(jnp.zeros(2, log_weights.dtype))


def set_size_for(draws: float, most: int) -> int:
    """A size at which a tolerance that needs about so many draws is met by the first few sets."""
    return min(max(power_of_two(min(draws / LEAST_SETS_TO_STOP, most)), _SMALLEST_SET), most)


def in_sets(
    dim: int, dtype: Any, shape: tuple[int, ...], on_nan: str, noise: str = "sobol"
) -> Setup:
    """The setup of a run whose stages are sets. ``shape`` has their number and their size."""
    count, size = shape
    plan = Plan(np.full(count, size), size, noise, count * size, False)
    return Setup(plan, dim, np.dtype(dtype), None, "target", False, True, on_nan)


def side_by_side(sets: Array) -> Array:
    """An array with a leading axis of sets, as the columns of one sample."""
    return jnp.moveaxis(sets, 0, -2).reshape(*sets.shape[1:-1], -1)


def result_of_draws(setup: Setup, points: Array, log_weights: Array, faults: Faults) -> Result:
    """The estimates from weighted columns that fill this setup's batches, after these faults."""
    width, padding = setup.plan.width, (0, setup.plan.capacity - len(log_weights))
    live = jnp.arange(setup.plan.capacity) < int(setup.plan.sizes.sum())
    log_weights = jnp.pad(log_weights, padding)
    values, kinds = screen(Values(log_weights), jnp.zeros(len(live), setup.dtype), live)
    # Padding holds a real draw, at which a user's function is defined.
    draws = Draws(jnp.pad(points, ((0, 0), padding), "edge"), live, log_weights=values.log_density)

    def add(ledger: Ledger, batch: Array) -> tuple[Ledger, None]:
        return ledger.add(batch, *read_columns((draws, kinds), batch * width, width)), None

    batches = jnp.arange(setup.plan.num_batches, dtype=jnp.int32)
    ledger = lax.scan(add, Ledger.start(setup), batches)[0]
    later = ledger.faults
    # Faults stay in the space that was sampled, where a point of another dimension has no place.
    if later.points.shape != faults.points.shape:
        later = later.replace(points=jnp.full_like(faults.points, jnp.nan))
    ledger = ledger.replace(draws=draws, faults=faults.followed_by(later))
    return Result._of(Record.of(ledger, None), None)


def replay(run: Result, points: Array, log_weights: Array) -> Result:
    """The result of one run, with other weights or in other coordinates."""
    setup = dataclasses.replace(run._record.setup, dim=len(points))
    result = result_of_draws(setup, points, log_weights, run._record.faults)
    return result.replace(
        num_evaluations=run.num_evaluations, _proposal=run._proposal, _args=run._args
    )
