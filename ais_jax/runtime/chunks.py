"""Many runs of one pure function: mapped in chunks over devices, and collected over processes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ais_jax._compiling import Jitted, compiled
from ais_jax._device import AXIS, device, local_devices
from ais_jax._pytree import is_traced, keys_as_words, take, with_keys_of
from ais_jax.functions.jaxprs import Cost, cost_of, factorises_batches
from ais_jax.runtime.checkpoint import Checkpoint
from ais_jax.runtime.devices import (
    DIFFERENT_CHECKPOINTS,
    gather,
    mesh_of,
    on_every_device,
    require_same,
)
from ais_jax.runtime.loop import as_one_of_many
from ais_jax.saving.archive import decoding
from ais_jax.saving.leaves import leaf_names

MOST_REPLICATES = 10**8
_PHASE = "replicates"

# XLA takes over a NumPy array without a copy only if it starts at a multiple of this.
_ALIGNMENT = 64


class Runs(NamedTuple):
    """What sets runs apart, as rows: the words of their keys, and any data of their own."""

    words: Any
    data: tuple[Any, ...] = ()

    @classmethod
    def of(cls, key: Array, count: int, data: tuple[Any, ...] = ()) -> Self:
        """One run for each of ``jax.random.split(key, count)``."""
        words = jax.random.key_data(jax.random.split(key, count))
        return cls(words if is_traced(words) else np.asarray(words), data)

    @property
    def keys(self) -> Array:
        """Typed keys."""
        keys: Array = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        return keys

    @property
    def first_key(self) -> Array:
        """That of the first run."""
        return Runs(self.words[0]).keys


class Worker(NamedTuple):
    """Takes ``size`` runs, and returns arrays with a row for each."""

    compute: Callable[[Runs], list[Any]]
    size: int


@dataclasses.dataclass(frozen=True)
class Chunk:
    """What a device does in one call: ``turns`` times, it takes ``abreast`` runs side by side."""

    turns: int
    abreast: int

    @classmethod
    def of(cls, count: int, cost: Cost, width: int, memory: float, seconds: float) -> Self:
        """Even chunks of ``count`` runs, within this memory and of about this duration.

        ``cost`` is that of one run, and ``width`` is the number of its draws in hand at a time.
        """
        in_time = min(device().speed * seconds / max(cost.work, 1), count)
        abreast = min(device().lanes / width, memory / max(cost.memory, 1))
        # On a GPU a turn is long enough to be a call of its own.
        is_one_turn = not device().is_cpu and seconds < np.inf
        size = _even_part(count, min(in_time, abreast) if is_one_turn else in_time)
        abreast = _even_part(size, abreast)
        return cls(-(-size // abreast), abreast)

    @property
    def size(self) -> int:
        """The number of runs."""
        return self.turns * self.abreast


def _even_part(total: int, most: float) -> int:
    return -(-total // -(-total // int(min(max(most, 1), total))))


def _one(run: Runs, inputs: Any, function: Callable[..., Any]) -> Any:
    return function(run.keys, *inputs, *run.data)


_traced_once = jax.jit(_one, static_argnums=2)


def _map(
    runs: Runs, inputs: Any, function: Callable[..., Any], chunk: Chunk, mesh: Mesh | None
) -> Any:
    def one(run: Runs, inputs: Any) -> Any:
        return keys_as_words(_traced_once(run, inputs, function))

    def on_device(runs: Runs, inputs: Any) -> Any:
        abreast = chunk.abreast if chunk.abreast > 1 else None
        return lax.map(lambda run: one(run, inputs), runs, batch_size=abreast)

    if mesh is None:
        return on_device(runs, inputs)
    rows, whole = PartitionSpec(AXIS), PartitionSpec()
    shared = jax.shard_map(
        on_device, mesh=mesh, in_specs=(rows, whole), out_specs=rows, check_vma=False
    )
    return shared(runs, inputs)


@dataclasses.dataclass
class Mapped:
    """``function(key, *inputs, *data)`` for each of some runs, which the processes share.

    Attributes:
        function: It is compared by value, so that an equal one compiles nothing.
        width: How many draws one run has in hand at a time.
        size: The entries of its largest array.
        least_rounds: A CPU cuts its share into at least this many chunks.
        make_data: Makes the data of some runs when they are due, if ``runs`` has none.
        like_data: Those data of one run, as rows.
    """

    function: Callable[..., Any]
    inputs: Any
    runs: Runs
    width: int
    size: int
    least_rounds: int = 1
    make_data: Callable[[Runs], tuple[Any, ...]] | None = None
    like_data: tuple[Any, ...] = ()

    def _with_data(self, runs: Runs) -> Runs:
        return runs if self.make_data is None else Runs(runs.words, self.make_data(runs))

    def shapes(self, *count: int) -> Runs:
        """Those of one run, or of this many."""

        def shape(rows: Any) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(rows.dtype)
            return jax.ShapeDtypeStruct((*count, *rows.shape[1:]), dtype)

        runs = self.runs if self.make_data is None else Runs(self.runs.words, self.like_data)
        shapes: Runs = jax.tree.map(shape, runs)
        return shapes

    @functools.cached_property
    def _one(self) -> Any:
        return _traced_once.trace(self.shapes(), self.inputs, self.function)

    @property
    def output(self) -> Any:
        """The shapes of the result of one run."""
        return self._one.out_info

    def while_tracing(self) -> Any:
        """The results. Inside a user's transformation there is one chunk."""
        count, cost = len(self.runs.words), cost_of(self._one.jaxpr.jaxpr)
        chunk = Chunk.of(count, cost, self.width, device().working_memory, np.inf)
        runs = jax.tree.map(jnp.asarray, self._with_data(self.runs))
        padded = take(runs, jnp.minimum(jnp.arange(chunk.size), count - 1))
        results = Jitted(_map, static=(2, 3, 4))(padded, self.inputs, self.function, chunk, None)
        return with_keys_of(self.output, take(results, slice(count)))

    def plan(self) -> "Call":
        """The call that suits the devices. Nothing is compiled."""
        devices = local_devices()
        # One scan keeps one core busy, so a lone CPU device is shared among threads.
        threads = device().cores if len(devices) == 1 else 1
        call = self._plan(devices, threads, self.width)
        if not device().is_cpu or not factorises_batches(call.traced.jaxpr.jaxpr):
            return call
        # LAPACK deadlocks on several batches at once. Runs that are not abreast make no batch,
        # unless each has its own.
        if factorises_batches(self._one.jaxpr.jaxpr):
            devices, threads = devices[:1], 1
        return self._plan(devices, threads, device().lanes)

    def _plan(self, devices: list[Any], threads: int, width: int) -> "Call":
        count, is_cpu = len(self.runs.words), device().is_cpu
        at_once = len(devices) * (threads := min(threads, count))
        share = -(-count // (jax.process_count() * at_once * (self.least_rounds if is_cpu else 1)))
        memory = device().working_memory / (at_once if is_cpu else 1)
        # A chunk of about a second suits progress and checkpoints.
        chunk = Chunk.of(share, cost_of(self._one.jaxpr.jaxpr), width, memory, seconds=1)
        return Call(self, chunk, devices, threads)

    def worker(self) -> Worker:
        """Compile. Should memory run out after all, the runs are taken half as many at a time."""
        call = self.plan()

        def patiently(attempt: Callable[[], Any]) -> Any:
            nonlocal call
            while True:
                try:
                    return attempt()
                except jax.errors.JaxRuntimeError as error:
                    if "RESOURCE_EXHAUSTED" not in str(error) or call.chunk.size == 1:
                        raise
                call = dataclasses.replace(call, chunk=Chunk(1, -(-call.chunk.abreast // 2)))

        size = call.size
        patiently(lambda: call.compiled)
        return Worker(lambda runs: patiently(lambda: call(self._with_data(runs))), size)


@dataclasses.dataclass(frozen=True)
class Call:
    """One chunk on each of some devices, or in each of some threads."""

    mapped: Mapped
    chunk: Chunk
    devices: list[Any]
    threads: int

    @property
    def width(self) -> int:
        """How many chunks run at once."""
        return len(self.devices) * self.threads

    @property
    def size(self) -> int:
        """The number of runs."""
        return self.width * self.chunk.size

    @functools.cached_property
    def _mesh(self) -> Mesh | None:
        return mesh_of(self.devices) if len(self.devices) > 1 else None

    @functools.cached_property
    def _inputs(self) -> Any:
        inputs = self.mapped.inputs
        return inputs if self._mesh is None else on_every_device(inputs, self._mesh)

    @functools.cached_property
    def traced(self) -> Any:
        """The work of one thread."""
        runs = self.mapped.shapes(self.size // self.threads)
        jitted = Jitted(_map, static=(2, 3, 4), size=self.mapped.size)
        args = runs, self._inputs, self.mapped.function, self.chunk, self._mesh
        return jitted.for_arguments(args).trace(*args)

    @functools.cached_property
    def compiled(self) -> Any:
        """The same, ready to run."""
        return self.traced.lower().compile()

    def __call__(self, runs: Runs) -> list[Any]:
        """The arrays of the results, for any number of runs. One call leaves them on the device."""
        count, each, compiled = len(runs.words), self.size // self.threads, self.compiled
        # Other threads do not share this one's choice of precision, so the data are placed here.
        rows = (np.minimum(start + np.arange(each), count - 1) for start in range(0, count, each))
        given = [jax.device_put(take(runs, numbers)) for numbers in rows]

        def compute(part: Runs) -> list[Any]:
            arrays: list[Any] = jax.block_until_ready(jax.tree.leaves(compiled(part, self._inputs)))
            return arrays if count == each and self._mesh is None else jax.device_get(arrays)

        if count == each:
            return compute(given[0])
        with ThreadPoolExecutor(self.threads) as pool:
            parts = list(pool.map(compute, given))
        return [np.concatenate(leaves)[:count] for leaves in zip(*parts, strict=True)]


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
