"""The width of each mode, measured one standard deviation away from it.

A Hessian describes a point, and fails at a cusp, an edge or a flat top. Differences across the
mode's own width describe the mass. The width is not known at first, so the probes are repeated.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.kernels.linalg import matmul, root_of

_MOST_TRIES = 10
_LARGEST_CHANGE = 100.0


class Curvatures(Pytree):
    """The modes, along a leading axis, and how far their measurement has come.

    Attributes:
        roots: Cholesky factors, along whose columns the probes lie.
        count: How many of the modes are real. They come first.
        current: The mode that is being measured.
        tries: How often it has been probed.
        probes: The columns to evaluate next.
    """

    points: Array
    values: Array
    roots: Array
    count: Array
    current: Array
    tries: Array
    probes: Array
    finished: Array
    num_calls: Array

    @classmethod
    def start(cls, points: Array, values: Array, roots: Array, count: Array) -> Self:
        """Begin with the first mode."""
        zero = jnp.int32(0)
        return cls(
            points, values, roots, count, zero, zero, _probes(points[0], roots[0]), count == 0, zero
        )

    @compiled(once=True)
    def tell(self, values: Array, slopes: Array | None) -> Self:
        """Take the values at the probes, and the gradients if there are any."""
        root = self.roots[self.current]
        drops = _drops(self.values[self.current] - values.reshape(2, -1))
        stretch = jnp.clip(jax.lax.rsqrt(2 * drops), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        # Far from a parabola, a full correction would overshoot back and forth.
        stretch = jnp.where(self.tries >= _MOST_TRIES // 2, jnp.sqrt(stretch), stretch)
        stretch = jnp.where(jnp.isinf(drops), 0.1, stretch)
        change, is_final = jnp.diag(stretch), _is_near_one(stretch, 1.5)
        if slopes is not None:
            ahead, behind = jnp.split(slopes, 2, axis=1)
            bends = matmul(root.T, behind - ahead) / 2
            sizes = jnp.sqrt(jnp.diagonal(bends))
            # Gradients give the correlations. The widths stay those that the values show.
            curvatures, axes = jnp.linalg.eigh(bends / sizes / sizes[:, None])
            variances = 1 / jnp.maximum(jnp.abs(curvatures), _LARGEST_CHANGE**-2)
            turned = stretch[:, None] * root_of(matmul(axes * variances, axes.T))
            is_usable = (
                _is_near_one(stretch, 4) & jnp.isfinite(turned).all() & jnp.isfinite(values).all()
            )
            change = jnp.where(is_usable, turned, change)
            is_final &= ~is_usable | _is_near_one(variances, 4)
        is_final |= self.tries + 1 == _MOST_TRIES
        roots = self.roots.at[self.current].set(matmul(root, change))
        current = self.current + is_final
        shown = jnp.minimum(current, len(roots) - 1)
        return self.replace(
            roots=roots,
            current=current,
            tries=jnp.where(is_final, 0, self.tries + 1),
            probes=_probes(self.points[shown], roots[shown]),
            finished=current >= self.count,
            num_calls=self.num_calls + 1,
        )


def _probes(point: Array, root: Array) -> Array:
    return point[:, None] + jnp.concatenate([root, -root], axis=1)


def _drops(both_sides: Array) -> Array:
    """How far the log-density falls along each axis. It is ½ at one standard deviation."""
    inside = jnp.isfinite(both_sides) & (both_sides < -STANDS_FOR_ZERO)
    # The second term keeps a point that is still on a slope from seeming infinitely wide.
    two_sided = jnp.maximum(both_sides.mean(axis=0), jnp.abs(both_sides[0] - both_sides[1]) / 8)
    one_sided = jnp.where(inside, jnp.abs(both_sides), jnp.inf).min(axis=0)
    return jnp.maximum(jnp.where(inside.all(axis=0), two_sided, one_sided), 0)


def _is_near_one(factors: Array, within: float) -> Array:
    return ((factors < within) & (factors > 1 / within)).all()
