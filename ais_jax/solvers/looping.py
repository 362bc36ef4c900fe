"""One way to write a solver's loops, whether Python or XLA runs them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


class Loop:
    """Loops that are compiled, as they must be inside a user's ``jit``, ``vmap`` or ``grad``."""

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
        latest: The last state that was complete.
    """

    progress: Callable[[int], Any]
    latest: Any = None

    def repeat(
        self,
        step: Callable[[T], T],
        state: T,
        count: int,
        cost: int,
        until: Callable[[T], Any] | None = None,
    ) -> T:
        for _ in range(count):
            if until is not None and until(state):
                break
            self.latest = state = jax.block_until_ready(step(state))
            self.progress(cost)
        return state


def progress_bar(budget: int) -> Any:
    """A bar that appears on a terminal once a run has taken a few seconds, and never in logs."""
    from tqdm import tqdm

    return tqdm(
        total=budget, unit=" evaluations", unit_scale=True, delay=3, leave=False, disable=None
    )
