"""Sharing the points of a batch among the workers of an executor."""

import concurrent.futures as futures
import contextlib
import copy
import os
import pickle
import re
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ais_jax._inputs import as_count

# The outputs up to the first error, the seconds taken, and that error, pickled if it must travel.
Answer = tuple[list[Any], float, Exception | bytes | None]

# A task should outlast its own sending, but not lose much in a crash.
_LEAST_SECONDS, _MOST_SECONDS = 0.02, 0.5
# How long to wait for a first answer, which shows what a call costs.
_TRIAL_SECONDS = 3
# Every task carries the function and its data.
_BYTES_PER_BATCH = 2**26
_IDLE_SECONDS = 120


class Task:
    """Calls a function on some points. Lambdas can be sent, whatever the executor pickles with.

    Its code is in local functions, which are pickled by value, so a worker need not import this
    library or JAX.
    """

    def __init__(self, fn: Callable[..., Any], args: Any, *, is_forked: bool) -> None:
        home = os.getpid()

        def call(point: Any) -> Any:
            if not is_forked:
                return fn(point, *args)
            import jax

            # A fork has JAX's locks but not its threads, so any use of JAX would wait for ever.
            try:
                with jax.no_tracing(True), jax.transfer_guard_host_to_device("disallow_explicit"):
                    return fn(point, *args)
            except RuntimeError as error:
                if not re.search("no_tracing|host-to-device", str(error)):
                    raise
                raise RuntimeError(
                    "The function uses JAX or a JAX array, which hangs in the forked processes "
                    "of this executor. Pass a number as pool."
                ) from error

        def portable(error: Exception) -> bytes:
            error.add_note(note := f"In the worker:\n{traceback.format_exc()}")
            try:
                pickle.loads(sent := bytes(cloudpickle.dumps(error)))
            except Exception:
                return pickle.dumps(RuntimeError(f"{error!r}\n{note}"))
            return sent

        def evaluate(points: list[Any]) -> Answer:
            outputs, started = [], time.perf_counter()
            failure: Exception | bytes | None = None
            try:
                for point in points:
                    # A copy, since the function may return the same buffer each time.
                    outputs.append(copy.copy(call(point)))
            except Exception as error:
                failure = error if os.getpid() == home else portable(error)
            return outputs, time.perf_counter() - started, failure

        self._evaluate, self.payload = evaluate, b""

    def __call__(self, points: list[Any]) -> Answer:
        """Evaluate in this process."""
        return self._evaluate(points)

    def serialise(self) -> None:
        """Pickle once for all the tasks. A failure matters only if the executor sends them."""
        with contextlib.suppress(Exception):
            self.__reduce__()

    def __reduce__(self) -> tuple[Any, ...]:
        self.payload = self.payload or cloudpickle.dumps(self._evaluate)
        return pickle.loads, (self.payload,)


def watch_for_end_of(parent: int) -> Callable[[], None]:
    """What a worker runs first, so that it does not outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # On Windows a launcher may stand between the two, and a dead parent's number stays.
    return lambda: threading.Thread(target=watch, daemon=True).start() if os.name != "nt" else None


class Report(NamedTuple):
    """The outputs of consecutive calls from ``first`` on, and the error that ended them, if any."""

    first: int
    outputs: list[Any]
    error: BaseException | None = None
    is_lost: bool = False


class Workers:
    """A number of processes, which are started when first needed, or somebody else's executor."""

    def __init__(self, pool: Any) -> None:
        self._client = pool if hasattr(pool, "get_executor") else None
        self._processes, self._executor, self._precision = 0, None, ""
        self._seconds_per_call = np.inf
        if self._client is not None:
            # Or else Dask would answer equal tasks from one evaluation.
            self._executor = self._client.get_executor(pure=False)
        elif callable(getattr(pool, "submit", None)) and not isinstance(pool, type):
            self._executor, self._client = pool, getattr(pool, "_client", None)
        elif isinstance(pool, int | np.integer):
            self._processes = as_count(pool, "pool")
        else:
            raise TypeError(
                "pool must be a number of processes, a concurrent.futures executor or a Dask "
                f"client; got {pool!r}."
            )

    @property
    def count(self) -> int:
        """How many calls can run at once, as far as the executor tells."""
        if hasattr(self._client, "nthreads"):
            return max(sum(self._client.nthreads().values()), 1)  # type: ignore[union-attr]
        known = self._processes or getattr(self._executor, "_max_workers", None)
        return int(known or os.cpu_count() or 1)

    def _started(self) -> Any:
        precision = str(jax.dtypes.canonicalize_dtype(float) == np.float64)
        if self._processes and self._precision != precision:
            import loky

            self._stop()
            # Loky starts fresh interpreters, which neither inherit the locks of JAX's threads nor
            # run the user's script again.
            executor = loky.ProcessPoolExecutor(
                self._processes,
                timeout=_IDLE_SECONDS,
                initializer=watch_for_end_of(os.getpid()),
                # Each worker that met a GPU would claim three quarters of its memory.
                env={"JAX_ENABLE_X64": precision, "JAX_PLATFORMS": "cpu"},
            )
            self._executor, self._precision = executor, precision
            self._shut_down = weakref.finalize(self, executor.shutdown, wait=False)
        return self._executor

    def _stop(self) -> None:
        """End the processes that were started here, whatever they are doing."""
        if self._processes and self._executor is not None:
            self._shut_down.detach()
            self._executor.shutdown(kill_workers=True)
            self._executor, self._precision = None, ""

    def call(self, fn: Callable[..., Any], args: Any, points: list[Any]) -> Generator[Report]:
        """Evaluate at each point, and report as tasks end. After an error no new task starts."""
        executor = self._started()
        context = getattr(executor, "_mp_context", None)
        task = Task(fn, args, is_forked=bool(context and context.get_start_method() == "fork"))
        if not isinstance(executor, futures.ThreadPoolExecutor):
            task.serialise()
        pending: dict[Any, int] = {}
        try:
            yield from self._collect(executor, task, points, pending)
        finally:
            if pending and self._processes:
                self._stop()
            for future in () if self._processes else pending:
                future.cancel()

    def _cuts(self, total: int, payload: int, pending: dict[Any, int]) -> Iterator[slice]:
        """The points of each task. Tasks shrink towards the end, so that workers end together."""
        count, first = self.count, 0
        least = -(-total // max(_BYTES_PER_BATCH // (payload + 1), count))
        while first < total:
            if self._seconds_per_call == np.inf and len(pending) == 2 * count:
                for future in futures.wait(pending, _TRIAL_SECONDS, futures.FIRST_COMPLETED).done:
                    self._report(future, pending[future])
            rate = 1 / self._seconds_per_call
            size = max((total - first) // (2 * count), _LEAST_SECONDS * rate)
            size = max(int(min(size, _MOST_SECONDS * rate, -(-total // count))), least)
            yield slice(first, first + size)
            first += size

    def _collect(
        self, executor: Any, task: Task, points: list[Any], pending: dict[Any, int]
    ) -> Iterator[Report]:
        for cut in self._cuts(len(points), len(task.payload), pending):
            try:
                future = executor.submit(task, points[cut])
            except futures.BrokenExecutor as error:
                future = futures.Future()
                future.set_exception(error)
            pending[future] = cut.start
        for future in futures.as_completed(list(pending)):
            yield (report := self._report(future, pending.pop(future)))
            if report.error is not None:
                break
        else:
            return
        # Tasks that are under way have been paid for. After a death only finished ones report.
        is_due = (lambda it: it.done()) if report.is_lost else (lambda it: not it.cancel())
        for future in futures.as_completed([it for it in pending if is_due(it)]):
            yield self._report(future, pending[future])
        if report.is_lost:
            self._stop()
        elif self._processes:
            pending.clear()

    def _report(self, future: Any, first: int) -> Report:
        try:
            outputs, seconds, error = future.result()
        except (Exception, futures.CancelledError, SystemExit) as loss:
            return Report(first, [], loss, is_lost=True)
        if outputs:
            self._seconds_per_call = seconds / len(outputs) + 1e-9
        return Report(first, outputs, pickle.loads(error) if isinstance(error, bytes) else error)
