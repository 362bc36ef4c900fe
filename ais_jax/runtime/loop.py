"""One way to write a solver's loops, whether Python or XLA runs them."""

import contextlib
import dataclasses
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import Array, lax

from ais_jax._compiling import compiled, make_room_to_compile
from ais_jax._device import device
from ais_jax.functions.black_box import BlackBoxError
from ais_jax.functions.faults import Faults
from ais_jax.kernels.noise import fold_in
from ais_jax.runtime.checkpoint import Checkpoint, in_use

T = TypeVar("T")

_SECONDS_UNSEEN = 3

_IS_ONE_OF_MANY = ContextVar("is_one_of_many", default=False)


@compiled(static=1, once=True)
def phase_keys(key: Array, count: int) -> tuple[Array, ...]:
    """A key for each phase of a solver."""
    return tuple(fold_in(key, phase) for phase in range(count))


class Loop:
    """Loops that are compiled, as they must be inside a user's ``jit``, ``vmap`` or ``grad``."""

    def once(self, evaluate: Callable[[], T], cost: int) -> T:
        """Make ``cost`` evaluations that belong to no loop."""
        return evaluate()

    def in_place(self, update: Callable[[], T]) -> T:
        """End a step with an update that takes over the memory of the last state."""
        return update()

    def unsaved(self) -> "Loop":
        """Loops of which a checkpoint keeps only a black box's values, and no state."""
        return self

    def repeat(
        self,
        step: Callable[[T], T],
        state: T,
        count: int,
        cost: int,
        until: Callable[[T], Any] | None = None,
    ) -> T:
        """Take up to ``count`` steps, each of ``cost`` evaluations."""
        if until is None:
            return lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
        return lax.while_loop(
            lambda carry: (carry[0] < count) & ~until(carry[1]),
            lambda carry: (carry[0] + 1, step(carry[1])),
            (0, state),
        )[1]


@dataclasses.dataclass
class HostLoop(Loop):
    """Loops in Python over compiled steps, which can show progress and be interrupted.

    Attributes:
        progress: Is told the cost of each step.
        checkpoint: Keeps each loop's state. When a call resumes, the code between its loops runs
            again, with a black box's values from the checkpoint.
        on_nan: With ``"raise"``, the step that meets a NaN is the last.
        latest: The last state that was complete.
        is_current: Whether that belongs to the loop that began last.
    """

    progress: Callable[[int], Any]
    checkpoint: Checkpoint | None = None
    on_nan: str = "warn"
    latest: Any = None
    is_current: bool = False

    def once(self, evaluate: Callable[[], T], cost: int) -> T:
        values = evaluate()
        self.progress(cost)
        return values

    def in_place(self, update: Callable[[], T]) -> T:
        # Until the new state is noted, there is none from which to make a result.
        with _ctrl_c_deferred():
            self.latest = state = update()
        return state

    def unsaved(self) -> Loop:
        return HostLoop(self.progress, on_nan=self.on_nan)

    def check(self, state: Any) -> None:
        """Raise if the state has recorded a NaN that the user wants raised."""
        if self.on_nan == "raise":
            for part in jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Faults)):
                if isinstance(part, Faults):
                    part.raise_on_nan()

    def repeat(
        self,
        step: Callable[[T], T],
        state: T,
        count: int,
        cost: int,
        until: Callable[[T], Any] | None = None,
    ) -> T:
        checkpoint, done, self.is_current = self.checkpoint, 0, False
        if checkpoint is not None:
            state, done = checkpoint.begin(state)
            if done:
                self.latest, self.is_current = state, True
            self.progress(done * cost)
        for number in range(done, count):
            if until is not None and until(state):
                break
            if checkpoint is not None:
                checkpoint.before_step()
            # A step may reuse the memory of the last state, so the new one is noted before waiting.
            self.latest = state = step(state)
            self.is_current = True
            if checkpoint is not None:
                checkpoint.after_step(state, number + 1)
            elif until is None and device().is_cpu:  # A GPU would idle while Python caught up.
                jax.block_until_ready(state)
            self.progress(cost)
            self.check(state)
        if checkpoint is not None:
            checkpoint.end()
        return state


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


def solve_on_host(
    solve: Callable[[HostLoop], T],
    so_far: Callable[[Any, str], T | None],
    budget: int,
    checkpoint: Checkpoint | None,
    on_nan: str,
) -> T:
    """Run a solver from Python, so that neither Ctrl-C nor a black box's exception loses work.

    ``so_far`` makes a result, if it can, from the last complete state and the cause of the stop.
    """
    make_room_to_compile()
    with progress_bar(budget) as progress:
        loop = HostLoop(progress, checkpoint, on_nan)
        try:
            with in_use(checkpoint):
                result = solve(loop)
        except BlackBoxError as error:
            error.result = so_far(loop.latest, "stopped by an exception")
            raise
        except KeyboardInterrupt:
            if is_one_of_many() or (partial := so_far(loop.latest, "interrupted")) is None:
                raise
            result = partial
    loop.check(result)
    return result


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
    """Yields a function to be told of evaluations. The bar appears after a few seconds."""
    if not is_watched() or is_one_of_many():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, unit=" evaluations", unit_scale=True, delay=_SECONDS_UNSEEN, leave=False
    ) as bar:
        yield bar.update
