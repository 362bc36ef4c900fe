"""The one loop, which the engine, the solvers and tuning all run.

Inside ``jit``, ``vmap`` or ``grad`` it is a ``lax.scan``. From Python it pauses between steps, or
between chunks of them, for progress, checkpoints, tolerances and black boxes.
"""

import contextlib
import dataclasses
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import lax

from ais_jax._compiling import make_room_to_compile
from ais_jax._device import device
from ais_jax._pytree import is_tracing
from ais_jax.functions.black_box import BlackBoxError
from ais_jax.functions.faults import Faults
from ais_jax.runtime.checkpoint import Checkpoint, in_use
from ais_jax.saving.leaves import named_leaves

T = TypeVar("T")

_CHUNK_SECONDS = 0.2
_SECONDS_UNSEEN, _SECONDS_PER_TICK = 1, 0.25

_IS_ONE_OF_MANY = ContextVar("is_one_of_many", default=False)
_JOINS_VERSION_1 = ContextVar("joins_version_1", default=False)


@dataclasses.dataclass
class Chunked(Generic[T]):
    """Steps so short that Python should take many in one compiled call.

    ``take(state, done, most)`` returns a later state, and how many steps have led there.
    """

    take: Callable[[T, int, int], tuple[T, int]]


@dataclasses.dataclass
class _Pace:
    """When the loop last waited for its steps, and how many it can take before it waits again."""

    done: int
    steps: int = 1
    since: float = dataclasses.field(default_factory=time.monotonic)

    def is_due(self, done: int) -> bool:
        return done >= self.done + self.steps

    def note(self, done: int) -> None:
        seconds = (now := time.monotonic()) - self.since + 1e-6
        self.steps = max(int((done - self.done) * _CHUNK_SECONDS / seconds), 1)
        self.done, self.since = done, now


@dataclasses.dataclass
class Loop:
    """Runs the phases of one call.

    Attributes:
        checkpoint: Keeps each phase's state. When a call resumes, the code between its phases
            runs again, with a black box's values from the checkpoint.
        on_nan: With ``"raise"``, the step that meets a NaN is the last.
        nan_source: What that error blames.
        progress: Is told the evaluations of each step.
        partial_result: Given the cause of a stop, makes a result of the latest state that can
            give one. That may belong to an earlier phase.
        amend: Adds to a result what its own phases do not know of the call.
    """

    checkpoint: Checkpoint | None = None
    on_nan: str = "warn"
    nan_source: str = "target"
    progress: Callable[[int], Any] = lambda _: None
    partial_result: Callable[[str], Any] = lambda _: None
    amend: Callable[[Any], Any] = lambda result: result
    _result_at: Callable[[Any, str], Any] | None = None

    @contextlib.contextmanager
    def running(self, num_evaluations: int) -> Iterator[None]:
        """Meanwhile progress is shown and work is saved. A black box's error gets a result."""
        make_room_to_compile()
        try:
            with progress_bar(num_evaluations) as self.progress, in_use(self.checkpoint):
                yield
        except BlackBoxError as error:
            error.result = self.partial_result("stopped by an exception")
            raise

    def repeat(
        self,
        phase: str,
        step: Callable[[T], T] | Chunked[T],
        state: T,
        count: int,
        cost: int | np.ndarray = 0,
        until: Callable[[T], Any] | None = None,
        *,
        result_at: Callable[[T, str], Any] | None = None,
        notes: Any = None,
        continue_from: int | None = None,
    ) -> T:
        """Take up to ``count`` steps.

        Args:
            phase: The name under which a checkpoint holds the state.
            step: From a state to the next.
            state: The first state, unless the checkpoint has a later one.
            count: The most steps.
            cost: The evaluations of each step.
            until: Whether a state is the last.
            result_at: Makes the result of a call that is stopped at a state, for some cause.
            notes: JSON for the checkpoint to hold beside the state.
            continue_from: The steps that this phase has taken already, in an earlier ``repeat``.
        """
        if is_tracing():
            assert callable(step)
            return _scan(step, state, count, until)
        checkpoint, done, costs = self.checkpoint, continue_from or 0, np.broadcast_to(cost, count)
        self._result_at = result_at
        if checkpoint is not None and continue_from is None:
            state, done = checkpoint.begin(phase, state, notes)
            self.progress(int(costs[:done].sum()))
            if done:
                self._note(state)
        pauses = checkpoint is not None or is_watched()
        most, pace = 1 if pauses else count, _Pace(done)
        while done < count and not (until is not None and until(state)):
            if checkpoint is not None:
                checkpoint.before_step()
            state, taken = (
                step.take(state, done, most) if isinstance(step, Chunked) else (step(state), 1)
            )
            # A step may reuse the memory of the last state, so the new one is noted before waiting.
            self._note(state)
            # Waiting lets Ctrl-C through, but Python could be preparing the next step meanwhile.
            # A GPU would even idle, so it waits only if it must.
            may_wait = pauses or (until is None and done + taken < count and device().is_cpu)
            if checkpoint is not None or (may_wait and pace.is_due(done + taken)):
                jax.block_until_ready(state)
                pace.note(done + taken)
            if checkpoint is not None:
                checkpoint.after_step(named_leaves(state), done + taken, notes)
            self.progress(int(costs[done : done + taken].sum()))
            self.check(state)
            done, most = done + taken, pace.steps if pauses else count
        return state

    def once(self, evaluate: Callable[[], T], cost: int) -> T:
        """Make ``cost`` evaluations that belong to no phase."""
        values = evaluate()
        self.progress(cost)
        return values

    def in_place(self, update: Callable[[], T]) -> T:
        """End a step with an update that takes over the memory of the last state."""
        if is_tracing():
            return update()
        # Until the new state is noted, there is none from which to make a result.
        with _ctrl_c_deferred():
            self._note(state := update())
        return state

    def unsaved(self) -> "Loop":
        """A loop of which a checkpoint keeps only a black box's values, and no state."""
        return Loop(None, self.on_nan, self.nan_source, self.progress)

    @property
    def saved_steps(self) -> int:
        """The steps that the next phase has taken in earlier calls."""
        return 0 if self.checkpoint is None else self.checkpoint.next_steps

    @property
    def may_grow(self) -> bool:
        """Whether a solver may choose its phases and their sizes by what it has found.

        Compiled code has fixed shapes, replicates are stacked, and a checkpoint of version 1 has
        the phases of its time.
        """
        is_old = self.checkpoint is not None and self.checkpoint.began_in_version_1
        return not (is_tracing() or is_one_of_many() or is_old)

    def check(self, state: Any) -> None:
        """Raise if the state has recorded a NaN that the user wants raised."""
        if self.on_nan == "raise":
            for part in jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Faults)):
                if isinstance(part, Faults):
                    part.raise_on_nan(self.nan_source)

    def _note(self, state: Any) -> None:
        if self._result_at is not None:
            self.partial_result = functools.partial(_amended, self.amend, self._result_at, state)


def _amended(amend: Callable[..., Any], result_at: Callable[..., Any], *where: Any) -> Any:
    return None if (result := result_at(*where)) is None else amend(result)


def _scan(step: Callable[[T], T], state: T, count: int, until: Callable[[T], Any] | None) -> T:
    if until is None:
        return lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
    return lax.while_loop(
        lambda carry: (carry[0] < count) & ~until(carry[1]),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (0, state),
    )[1]


@contextlib.contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    # Only the main thread runs Python's handlers.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[Any] = []
    signal.signal(signal.SIGINT, lambda *details: caught.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(*caught[0])


@contextlib.contextmanager
def as_one_of_many() -> Iterator[None]:
    """Meanwhile a call is a replicate. The bar and Ctrl-C belong to the loop around it."""
    token = _IS_ONE_OF_MANY.set(True)
    try:
        yield
    finally:
        _IS_ONE_OF_MANY.reset(token)


def is_one_of_many() -> bool:
    """Whether this call is inside :func:`as_one_of_many`."""
    return _IS_ONE_OF_MANY.get()


@contextlib.contextmanager
def joining(saved: Checkpoint | None) -> Iterator[None]:
    """Meanwhile a call is a replicate that will be stacked with those in this checkpoint."""
    token = _JOINS_VERSION_1.set(saved is not None and saved.began_in_version_1)
    try:
        yield
    finally:
        _JOINS_VERSION_1.reset(token)


def joins_version_1() -> bool:
    """Whether this call must give the shapes that it gave in version 1."""
    return _JOINS_VERSION_1.get()


def is_watched() -> bool:
    """Whether the standard error is a terminal, or a notebook that somebody is running."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if (kernel := getattr(shell, "kernel", None)) is not None:
        # Tools that execute a notebook unattended tell its kernel that nobody can answer.
        return bool(getattr(kernel, "_allow_stdin", True))
    with contextlib.suppress(AttributeError, ValueError):  # It is missing or closed.
        return sys.stderr.isatty()
    return False


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], Any]]:
    """Yields a function to be told of evaluations. The bar appears after a second."""
    if not is_watched() or is_one_of_many():
        yield lambda _: None
        return
    from tqdm import tqdm

    def tick() -> None:
        """While a first call compiles it evaluates nothing, so the bar's clock runs by itself."""
        while not has_ended.wait(_SECONDS_PER_TICK):
            bar.update(0)

    style: Any = {"unit": " evaluations", "unit_scale": True, "miniters": 0, "leave": False}
    with tqdm(total=total, delay=_SECONDS_UNSEEN, **style) as bar:
        has_ended, clock = threading.Event(), threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            has_ended.set()
            clock.join()
