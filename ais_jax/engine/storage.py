"""What a run writes down as it goes: the ledger's rows, the draws and the largest weights."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, overwrite, overwrite_at, put, static
from ais_jax.engine.plan import Plan, look_up

_TAIL_SLOTS = 4096


class Table(Pytree):
    """Rows that are pytrees, packed into one matrix so that writing one compiles to one loop."""

    matrix: Array
    layout: Layout = static()

    @classmethod
    def empty(cls, like: Any, length: int, dtype: Any) -> Self:
        """A table of zeros."""
        layout = Layout.of(like)
        return cls(jnp.zeros((length, layout.size), dtype), layout)

    def put(self, index: ArrayLike, row: Any) -> Self:
        """Set one row."""
        return self.replace(matrix=put(self.matrix, index, self.layout.flatten(row)))

    def get(self, index: Any = slice(None)) -> Any:
        """One row, or by default all of them along a leading axis."""
        return self.layout.unflatten(self.matrix[index])


class Columns(Pytree):
    """Draws, with the columns of every array along its last axis. What is not needed is ``None``.

    Attributes:
        points: The draws.
        live: False on padding.
        log_proposal: The log-density of each draw's own proposal.
        log_weights: The target over that proposal.
        log_aim: The log-density that adaptation aims at.
        values: The integrand.
        coverage: Σ n_s q_s / q over the proposals q_s, where q is the draw's own.
        scores: The method's score.
        reach: For a Student of whole ν, the density of the draw's own to the power −2 / (ν + d).
        scaled_aim: The aim over the draw's own proposal, relative to the largest in its batch.
    """

    points: Array
    live: Array
    log_proposal: Any = None
    log_weights: Any = None
    log_aim: Any = None
    values: Any = None
    coverage: Any = None
    scores: Any = None
    reach: Any = None
    scaled_aim: Any = None

    def blank(self, capacity: int, point: Array) -> Self:
        """Room for more columns like these, filled with padding at a valid point."""
        room = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], capacity), x.dtype), self)
        return room.replace(  # type: ignore[no-any-return]
            points=room.points + point[:, None],
            log_weights=jax.tree.map(lambda x: x - jnp.inf, room.log_weights),
            log_aim=jax.tree.map(lambda x: x - jnp.inf, room.log_aim),
            coverage=jax.tree.map(lambda x: x + 1, room.coverage),
        )

    def only_what(self, other: "Columns") -> Self:
        """These columns without the arrays that ``other`` does not hold."""
        return self.replace(**{name: None for name, array in vars(other).items() if array is None})

    def write(self, start: ArrayLike, new: "Columns") -> Self:
        """Overwrite columns from ``start`` on."""
        written: Self = jax.tree.map(
            lambda old, fresh: overwrite(old, fresh, start, old.ndim - 1), self, new.only_what(self)
        )
        return written

    def read(self, start: ArrayLike, count: int) -> Self:
        """``count`` columns from ``start`` on."""

        def cut(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(
                x, start, count, x.ndim - 1, allow_negative_indices=False
            )

        part: Self = jax.tree.map(cut, self)
        return part


class Tails(Pytree):
    """The largest log-weights of each period of a run, in a fixed number of slots.

    Each slot keeps the maximum of the draws that fall into it. That is far cheaper than sorting,
    and the maxima have the same tail as the weights.
    """

    maxima: Array

    @classmethod
    def empty(cls, plan: Plan, rows: int, dtype: Any) -> Self:
        """Slots for ``rows`` kinds of weight."""
        periods = int(plan.period[-1]) + 1
        slots = _TAIL_SLOTS // periods
        width = -(-plan.width // -(-plan.width // slots))
        # Batches that are narrower than a period's slots take turns in lanes.
        lanes = min(slots // width, -(-plan.num_batches // periods))
        return cls(jnp.full((rows, periods, lanes, width), -jnp.inf, dtype))

    def record(self, plan: Plan, batches: Array, log_weights: Array) -> Self:
        """Take in a batch, or several side by side, with a row for each kind of weight."""
        rows, _, lanes, width = self.maxima.shape
        apart = lax.stop_gradient(log_weights).reshape(rows, *batches.shape, plan.width)
        padding = [(0, 0)] * (apart.ndim - 1) + [(0, -plan.width % width)]
        padded = jnp.pad(apart, padding, constant_values=-jnp.inf)
        folded = padded.reshape(rows, *batches.shape, -1, width).max(axis=-2)
        period, lane = look_up(plan.period, batches), batches % lanes
        if batches.ndim:
            return type(self)(self.maxima.at[:, period, lane].max(folded))
        start = [jnp.int32(i) for i in (0, period, lane, 0)]
        old = lax.dynamic_slice(self.maxima, start, (rows, 1, 1, width))
        new = jnp.maximum(old, folded[:, None, None])
        return type(self)(overwrite_at(self.maxima, new, start))

    def since(self, plan: Plan, stage: Array) -> Array:
        """The maxima of the periods that begin at this stage or later, and of the last."""
        periods = np.arange(plan.period[-1] + 1)
        first_stages = plan.stage[np.searchsorted(plan.period, periods)]
        counted = (first_stages >= stage) | (periods == periods[-1])
        maxima = jnp.where(counted[:, None, None], self.maxima[:, : len(periods)], -jnp.inf)
        return maxima.reshape(len(maxima), -1)
