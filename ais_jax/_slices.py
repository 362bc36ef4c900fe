"""Writing into an array in place, also when it is one of many under ``vmap``."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._device import device


def overwrite(array: Array, part: Array, start: ArrayLike, axis: int) -> Array:
    """The array with ``part`` from ``start`` on along one axis."""
    starts = [jnp.int32(start if k == axis else 0) for k in range(array.ndim)]
    return overwrite_at(array, part, starts)


def overwrite_at(array: Array, part: Array, starts: list[Array]) -> Array:
    """``lax.dynamic_update_slice``.

    ``vmap`` turns that into a scatter, whose check of the bounds takes a GPU three more kernels.
    """
    written: Array = (_plain if device().is_cpu else _differentiable)(array, part, starts)
    return written


def _plain(array: Array, part: Array, starts: list[Array]) -> Array:
    return lax.dynamic_update_slice(array, part, starts, allow_negative_indices=False)


_batchable = jax.custom_batching.custom_vmap(_plain)


@_batchable.def_vmap
def _of_many(count: int, is_batched: Any, *inputs: Any) -> tuple[Array, bool]:
    if any(is_batched[2]):
        axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
        return jax.vmap(_plain, tuple(axes))(*inputs), True
    array, part = (
        it if batched else lax.broadcast(it, (count,))
        for it, batched in zip(inputs[:2], is_batched, strict=False)
    )
    return _batchable(array, part, [jnp.int32(0), *inputs[2]]), True


_differentiable = jax.custom_jvp(lambda *inputs: _batchable(*inputs))
_differentiable.defjvp(lambda inputs, tangents: jax.jvp(_plain, inputs, tangents))
