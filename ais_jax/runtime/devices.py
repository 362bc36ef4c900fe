"""Arrays on several devices, and what the processes of ``jax.distributed`` tell each other."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ais_jax._device import AXIS
from ais_jax._pytree import is_key, keys_as_words, with_keys_of
from ais_jax.functions.fingerprint import fingerprint

T = TypeVar("T")

DIFFERENT_CHECKPOINTS = (
    "The processes found different checkpoints. The path must be on a file system that all of "
    "them share."
)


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
        if is_key(leaf):
            words = place(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        local = np.asarray(leaf)
        return jax.make_array_from_callback(local.shape, everywhere, lambda index: local[index])

    return jax.tree.map(place, tree)


def at_home(tree: T) -> T:
    """Arrays that are on every device, as ordinary arrays of this process."""
    return with_keys_of(tree, jax.device_put(jax.tree.map(np.asarray, keys_as_words(tree))))


def gather(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Each array joined, along its leading axis, with those of the other processes."""
    if jax.process_count() == 1:
        return arrays
    # As bytes they take one exchange, and keep dtypes that JAX has disabled.
    packed = np.frombuffer(b"".join(array.tobytes() for array in arrays), np.uint8)
    rows = np.asarray(multihost_utils.process_allgather(packed))
    ends = itertools.accumulate(array.nbytes for array in arrays)
    return [
        np.frombuffer(rows[:, end - array.nbytes : end].tobytes(), array.dtype).reshape(
            len(rows) * len(array), *array.shape[1:]
        )
        for array, end in zip(arrays, ends, strict=True)
    ]


def least_of_all(count: int) -> int:
    """The least of the processes' counts."""
    return int(gather([np.array([count])])[0].min())


def require_same(value: Any, message: str) -> None:
    """Raise in every process unless all hold this value. Otherwise they would mix their work."""
    if jax.process_count() > 1 and len(set(gather([np.array([fingerprint(value)])])[0])) > 1:
        raise ValueError(message)
