"""The hardware at hand, and a target whose draws are shared among its devices."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ais_jax._pytree import static
from ais_jax.functions.target import Programs, Values

T = TypeVar("T")

AXIS = "devices"


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """The devices in a row."""
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def on_every_device(tree: Any, mesh: Mesh) -> Any:
    """A copy of every array on each device."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    # `device_put` cannot send a key to another process's device.
    def place(leaf: Any) -> Any:
        if isinstance(leaf, Array) and leaf.sharding.is_equivalent_to(everywhere, leaf.ndim):
            return leaf
        if _is_key(leaf):
            words = place(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        local = np.asarray(leaf)
        return jax.make_array_from_callback(local.shape, everywhere, lambda index: local[index])

    return jax.tree.map(place, tree)


def at_home(tree: T) -> T:
    """Arrays that are on every device, as ordinary arrays of this process."""
    return with_keys_of(tree, jax.device_put(jax.tree.map(np.asarray, keys_as_words(tree))))


def keys_as_words(tree: T) -> T:
    """NumPy cannot hold a random key, such as one in ``args``, but it can hold its words."""
    plain: T = jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, tree)
    return plain


def with_keys_of(like: T, plain: T) -> T:
    """Undo :func:`keys_as_words`, where ``like`` has keys."""

    def restore(old: Any, leaf: Any) -> Any:
        if not _is_key(old):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=_implementation(old))

    tree: T = jax.tree.map(restore, like, plain)
    return tree


def _implementation(key: Any) -> Any:
    """That of a key, or of its shape alone."""
    found = []
    jax.eval_shape(lambda it: found.append(jax.random.key_impl(it)), key)
    return found[0]


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class SharedPrograms(Programs):
    """Each device evaluates its part of a batch. All get the values, and keep the same state."""

    mesh: Mesh = static()

    def __init__(self, programs: Programs, mesh: Mesh) -> None:
        self.log_density, self.integrand = programs.log_density, programs.integrand
        self.mesh = mesh

    def __call__(self, points: Array) -> Values:
        def evaluate(programs: Programs, part: Array) -> Any:
            values = Programs.__call__(programs, part)
            return jax.tree.map(
                lambda x: lax.all_gather(x, AXIS, axis=x.ndim - 1, tiled=True), values
            )

        width, whole = points.shape[1], PartitionSpec()
        padded = jnp.pad(points, ((0, 0), (0, -width % self.mesh.size)), mode="edge")
        shared = jax.shard_map(
            evaluate,
            mesh=self.mesh,
            in_specs=(whole, PartitionSpec(None, AXIS)),
            out_specs=whole,
            check_vma=False,
        )
        values: Values = jax.tree.map(lambda x: x[..., :width], shared(self, padded))
        return values
