"""BFGS ascent from many starts at once, one evaluation at a time.

Optax's line search calls the function itself. Here the caller evaluates, so the same steps serve
black boxes and count against a budget.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, select
from ais_jax.kernels.linalg import matmul

# A climb has converged when it expects to gain less than this in log-density.
_LEAST_GAIN = 1e-5
_SUFFICIENT_RISE = 1e-4


class Climb(Pytree):
    """One ascent.

    Attributes:
        metric: The estimate of the inverse curvature, which is a covariance near a mode.
        length: The multiple of the quasi-Newton step that is tried next.
        updates: How often the metric has been improved.
        converged: Whether the slope has vanished. A climb can also be ``done`` at an edge.
    """

    point: Array
    value: Array
    slope: Array
    metric: Array
    length: Array
    updates: Array
    converged: Array
    done: Array

    @classmethod
    def start(cls, point: Array, scales: Array) -> Self:
        """The first trial is the start itself. ``scales`` has a unit for each coordinate."""
        zero, no = jnp.zeros((), point.dtype), jnp.asarray(False)
        metric = jnp.diag(scales**2)
        return cls(point, zero - jnp.inf, jnp.zeros_like(point), metric, zero + 1, zero, no, no)

    def trial(self) -> Array:
        """The point to evaluate next."""
        return self.point + jnp.where(self.done, 0, self.length) * matmul(self.metric, self.slope)

    def tell(self, value: Array, slope: Array) -> Self:
        """Move to the trial point if it is higher, and otherwise shorten the step."""
        eps = np.finfo(value.dtype).eps
        move, slope = self.trial() - self.point, jnp.where(jnp.isfinite(slope), slope, 0)
        is_first, expected, rise = (
            self.value == -jnp.inf,
            matmul(move, self.slope),
            value - self.value,
        )
        accepted = jnp.isfinite(value) & (rise > _SUFFICIENT_RISE * expected)

        change = self.slope - slope
        bend = matmul(move, change)
        is_concave = ~is_first & (bend > 0.1 * expected)
        # Until its first update the metric is diagonal, and holds the squares of the units.
        units = jnp.sqrt(jnp.abs(jnp.diagonal(self.metric)))
        size = bend / matmul(units * change, units * change)
        improved = _bfgs(
            jnp.where(self.updates > 0, 1, size) * self.metric,
            move,
            change,
            bend,
        )
        is_improved = is_concave & jnp.isfinite(improved).all()
        metric = jnp.where(is_improved, improved, self.metric)
        updates = self.updates + is_improved
        gain = matmul(slope, matmul(metric, slope))
        # The first step has length one. Where the slope has barely eased, the next is longer.
        steepest = jnp.abs(units * slope).max()
        unit_step = 1 / jnp.maximum(steepest, jnp.sqrt(np.finfo(value.dtype).tiny))
        length = jnp.where(is_first, unit_step, jnp.where(is_improved, 1, 4 * self.length))
        floor = _LEAST_GAIN + 4 * eps * jnp.abs(value)
        converged = (is_improved & (gain < floor) & (rise < 100 * floor)) | (slope == 0).all()
        moved = type(self)(
            self.point + move, value, slope, metric, length, updates, converged, converged
        )

        # The top of the parabola through the two values, within safe limits.
        shrink = jnp.clip(jnp.nan_to_num(expected / (expected - rise) / 2), 0.1, 0.5)
        is_stuck = is_first | ~(expected > 1e-3 * _LEAST_GAIN + eps * jnp.abs(self.value))
        stayed = self.replace(length=self.length * shrink, done=is_stuck)
        return select(self.done, self, select(accepted, moved, stayed))


def _bfgs(metric: Array, move: Array, change: Array, bend: Array) -> Array:
    pulled, scaled = matmul(metric, change), move / bend
    half = scaled[:, None] * ((bend + matmul(change, pulled)) / 2 * scaled - pulled)
    return metric + half + half.T


class Climbers(Pytree):
    """Climbs along a leading axis, with what the caller needs for the next evaluation."""

    climbs: Climb
    trials: Array
    steps: Array
    finished: Array
    num_calls: Array

    @classmethod
    def of(cls, climbs: Climb, num_calls: Array) -> Self:
        """Prepare the next trials, as columns, and steps for finite differences."""
        widths = jnp.sqrt(jnp.abs(jnp.diagonal(climbs.metric, axis1=1, axis2=2)))
        size = 1 + jnp.abs(jnp.nan_to_num(climbs.value, neginf=0))[:, None]
        steps = jnp.minimum(jnp.sqrt(np.finfo(widths.dtype).eps * size), 0.01) * widths
        return cls(climbs, jax.vmap(Climb.trial)(climbs).T, steps.T, climbs.done.all(), num_calls)

    @classmethod
    def start(cls, points: Array, scales: Array) -> Self:
        """Climbs from these columns."""
        return cls.of(jax.vmap(Climb.start, (1, None))(points, scales), jnp.int32(0))

    @compiled()
    def tell(self, values: Array, slopes: Array) -> Self:
        """Take the values and gradients at the trials."""
        return self.of(jax.vmap(Climb.tell)(self.climbs, values, slopes.T), self.num_calls + 1)
