"""What a checkpoint remembers of black boxes, so that no point is paid for twice."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from ais_jax.engine.archive import Arrays, pack
from ais_jax.engine.fingerprint import fingerprint

Outputs = dict[int, Any]

_ACTIVE: ContextVar["Journal | None"] = ContextVar("journal", default=None)


@contextlib.contextmanager
def using(journal: "Journal | None") -> Iterator["Journal | None"]:
    """Meanwhile black boxes report to this journal. Yields the one that it replaces."""
    before, token = _ACTIVE.get(), _ACTIVE.set(journal)
    try:
        yield before
    finally:
        _ACTIVE.reset(token)


def draws_by_batch() -> bool:
    """That attribute of the journal in use."""
    return (journal := _ACTIVE.get()) is not None and journal.draws_by_batch


@dataclasses.dataclass
class Journal:
    """The values that no saved state holds yet: those of a step under way, or of no step at all.

    Attributes:
        on_work: Is called before evaluating, and whenever values have come in.
        scope: Goes before the name of each function, where several have the same role.
        batches: For each batch, the outputs so far by row.
        witnesses: For each function a few points and their values, by which to recognise it.
        draws_by_batch: Whether the file began when the engine's noise went by the number of the
            batch. The run must draw the same points again to find their values here.
    """

    on_work: Callable[[], None]
    scope: str = ""
    batches: dict[str, Outputs] = dataclasses.field(default_factory=dict)
    witnesses: dict[str, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    recent: dict[str, tuple[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    draws_by_batch: bool = False

    def outputs(self, name: str, rows: np.ndarray) -> Outputs:
        """What is known of a function at these rows, for the caller to add to."""
        key = fingerprint(name := self.scope + name, rows)
        # The same rows may come again in one step, for another function of the same name.
        while key in self.recent:
            key = fingerprint(key)
        self.recent[key] = name, rows
        return self.batches.setdefault(key, {})

    def end_step(self, *, forget: bool) -> None:
        """Drop the batches since the last call if a state now holds them, or keep them for good."""
        self._choose_witnesses()
        for key in self.recent if forget else ():
            del self.batches[key]
        self.recent = {}

    def _choose_witnesses(self) -> None:
        """The lowest and the highest finite value, which a plateau cannot both hide."""
        for key, (name, rows) in self.recent.items():
            if (known := _as_arrays(self.batches[key])) is None:
                continue
            points, values = rows[known[0]], known[1]
            if (old := self.witnesses.get(name)) and old[1].shape[1:] == values.shape[1:]:
                points, values = np.concatenate([old[0], points]), np.concatenate([old[1], values])
            sizes = values.reshape(len(values), -1).sum(axis=1).real
            ends = (np.where(np.isfinite(sizes), sign * sizes, np.inf).argmin() for sign in (1, -1))
            chosen = sorted(set(ends))
            self.witnesses[name] = points[chosen], values[chosen]

    def describe(self, arrays: Arrays) -> dict[str, Any]:
        """The JSON for a checkpoint, whose arrays are added to ``arrays``."""
        self._choose_witnesses()
        batches = {key: _as_arrays(outputs) for key, outputs in self.batches.items()}
        return {"draws": "by batch" if self.draws_by_batch else "by index"} | {
            part: {k: [pack(x, arrays)["array"] for x in pair] for k, pair in pairs.items() if pair}
            for part, pairs in (("batches", batches), ("witnesses", self.witnesses))
        }

    def restore(self, description: dict[str, Any], arrays: Arrays) -> None:
        """The inverse of :meth:`describe`."""
        self.draws_by_batch = description.get("draws", "by batch") == "by batch"
        for key, (rows, values) in description["batches"].items():
            self.batches[key] = dict(zip(arrays[rows].tolist(), arrays[values], strict=True))
        for name, (points, values) in description["witnesses"].items():
            self.witnesses[name] = arrays[points], arrays[values]


def _as_arrays(outputs: Outputs) -> tuple[np.ndarray, np.ndarray] | None:
    """Outputs that are not numbers of one shape are an error, and must not outlive its repair."""
    try:
        values = np.asarray(list(outputs.values()))
    except ValueError:
        return None
    is_usable = values.size and values.dtype.kind in "biufc"
    return (np.fromiter(outputs, np.int64), values) if is_usable else None
