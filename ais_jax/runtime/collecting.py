"""Working through many keys in rounds, over every process, with a checkpoint after each round."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._compiling import compiled
from ais_jax._pytree import take
from ais_jax.runtime.checkpoint import Checkpoint
from ais_jax.runtime.chunks import Runs, Worker
from ais_jax.runtime.devices import DIFFERENT_CHECKPOINTS, gather, require_same
from ais_jax.runtime.loop import as_one_of_many
from ais_jax.saving.archive import decoding
from ais_jax.saving.leaves import leaf_names

MOST_REPLICATES = 10**8
_PHASE = "replicates"

# XLA takes over a NumPy array without a copy only if it starts at a multiple of this.
_ALIGNMENT = 64


def collect(
    make_worker: Callable[[], Worker],
    runs: Runs,
    checkpoint: Checkpoint | None,
    cost: int,
    progress: Callable[[int], Any],
    names: list[str],
) -> list[np.ndarray]:
    """The worker's arrays, with a row for each run. ``progress`` is told ``cost`` for each.

    A checkpoint holds the arrays under these ``names``.
    """
    words, count = runs.words, len(runs.words)
    saved, done = ([], 0) if checkpoint is None else _resume(checkpoint, words, names)
    require_same(done, DIFFERENT_CHECKPOINTS)
    progress(done * cost)
    if done == count:
        return saved
    if checkpoint is not None:
        checkpoint.before_step()
    worker, arrays = make_worker(), _with_room(saved, count)
    require_same(worker.size, "The processes must have as many devices and cores as each other.")
    while done < count:
        numbers = done + jax.process_index() * worker.size + np.arange(worker.size)
        with as_one_of_many():
            parts = worker.compute(take(runs, np.minimum(numbers, count - 1)))
        parts = gather(jax.device_get(parts))
        if not arrays:
            arrays = _with_room([part[:0] for part in parts], count)
            if checkpoint is not None:
                checkpoint.expect(sum(array.nbytes for array in arrays))
        new = min(len(parts[0]), count - done)
        if [part.shape[1:] for part in parts] != [array.shape[1:] for array in arrays]:
            raise ValueError(
                "The runs gave results of different shapes, which cannot be stacked. Leave out "
                "any tolerance, or use study."
            )
        for array, part in zip(arrays, parts, strict=True):
            array[done : done + new] = part[:new]
        done += new
        if checkpoint is not None:
            rows = {name: array[:done] for name, array in zip(names, arrays, strict=True)}
            checkpoint.after_step(rows, done, {"last key": words[done - 1].tolist()})
        progress(new * cost)
    return arrays


def collect_on_device(
    worker: Worker, runs: Runs, cost: int, progress: Callable[[int], Any]
) -> list[Any]:
    """:func:`collect` for one process without a checkpoint, and without a copy to the host."""
    count, parts = len(runs.words), []
    for done in range(0, count, worker.size):
        parts.append(
            worker.compute(take(runs, np.minimum(done + np.arange(worker.size), count - 1)))
        )
        progress(min(worker.size, count - done) * cost)
    return parts[0] if worker.size == count else _joined(parts, count)


@compiled(static=1)
def _joined(parts: list[list[Any]], count: int) -> list[Any]:
    return [jnp.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True)]


def has_form(checkpoint: Checkpoint | None, run: Any) -> bool:
    """Whether the saved runs, if there are any, have the arrays of this one."""
    if checkpoint is None or not checkpoint.next_steps:
        return True
    leaves, structure = jax.tree.flatten(run)
    shapes = {name: it.shape for name, it in zip(leaf_names(structure), leaves, strict=True)}
    rows = checkpoint.next_arrays(_PHASE, list(shapes))
    return rows is not None and {name: it.shape[1:] for name, it in rows.items()} == shapes


def _resume(
    checkpoint: Checkpoint, words: np.ndarray, names: list[str]
) -> tuple[list[np.ndarray], int]:
    done, notes = checkpoint.next_steps, checkpoint.next_notes
    rows = checkpoint.enter(_PHASE, names)
    if not done:
        return [], 0
    if done > len(words):
        raise checkpoint.refusal(f"it holds {done:,} replicates, which is more than are asked for")
    with decoding(checkpoint.path):
        if any(len(array) != done for array in rows.values()):
            raise ValueError("an array has the wrong length")
        # A key's first children do not depend on their number, unless JAX is set to its old scheme.
        is_same = notes["last key"] == words[done - 1].tolist()
    if not is_same:
        raise checkpoint.refusal("it is from another problem, with different keys")
    return [rows[name] for name in names], done


def _with_room(filled: list[np.ndarray], count: int) -> list[np.ndarray]:
    arrays = []
    for part in filled:
        shape = count, *part.shape[1:]
        size = math.prod(shape) * part.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        arrays.append(memory[start : start + size].view(part.dtype).reshape(shape))
        arrays[-1][: len(part)] = part
    return arrays
