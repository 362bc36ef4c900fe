"""What the processes of ``jax.distributed`` tell each other. One process alone skips all of it."""

import itertools
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ais_jax.functions.fingerprint import fingerprint
from ais_jax.runtime.checkpoint import Checkpoint

DIFFERENT_CHECKPOINTS = (
    "The processes found different checkpoints. The path must be on a file system that all of "
    "them share."
)


class SharedCheckpoint(Checkpoint):
    """The checkpoint of a call that every process makes. All read it, and the first writes it."""

    def before_step(self) -> None:
        if jax.process_index() == 0:
            super().before_step()

    def _save(self) -> None:
        if jax.process_index() == 0:
            super()._save()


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
