"""A file from which a call resumes.

A call is a sequence of phases. The file has the last state of each that has begun, as named arrays.
The structure, and so all the code, comes from the call that resumes.
"""

import contextlib
import dataclasses
import errno
import functools
import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ais_jax._device import assume, assumed, device, local_devices
from ais_jax.functions.evaluator import Boxed
from ais_jax.functions.fingerprint import (
    WithoutData,
    data_in_order_of_use,
    fingerprint,
    variables_of,
)
from ais_jax.functions.journal import Journal, using
from ais_jax.functions.program import Program
from ais_jax.saving import archive, version_1
from ais_jax.saving.leaves import leaf_names, named_leaves

T = TypeVar("T")

# Saving waits until the unsaved work has taken this many times as long as a save,
_WORK_PER_SAVE = 20
# and this many seconds, except at the end of a black box's batch.
_LEAST_SECONDS = 1.0


class OtherProblemError(archive.FileError):
    """The file describes another call than this one."""


class Code(NamedTuple):
    """Functions that cannot be tested at a point, and so must not have changed."""

    content: Any


Functions = Mapping[str, Program | Boxed | Code]


class _Phase(NamedTuple):
    """A phase from a file of version 1 has no name, and numbers for the names of its arrays."""

    name: str | None
    steps: int
    notes: Any
    arrays: dict[str, Any]


class Checkpoint:
    """Reads the file, if there is one, and refuses it if it belongs to another problem.

    Args:
        path: The file.
        functions: The user's functions, under the names by which they are evaluated.
        problem: Everything else that the result depends on, under the names of the arguments.
        shared: Whether every process makes the call. All then read the file, and the first writes.
        request: A solver's budget and tolerances, as JSON. Later calls may ask for more.

    Attributes:
        requests: Those of all the calls so far, ending with this one's.
    """

    def __init__(
        self,
        path: Any,
        functions: Functions,
        problem: dict[str, Any],
        shared: bool = False,
        request: dict[str, Any] | None = None,
    ) -> None:
        self.path = archive.as_path(path, "checkpoint")
        self._writes, problem = not shared or jax.process_index() == 0, dict(problem)
        self._boxes = {name: it for name, it in functions.items() if isinstance(it, Boxed | Code)}
        traced = {name: it for name, it in functions.items() if isinstance(it, Program)}
        problem["function"] = {n: WithoutData(it) for n, it in traced.items()}, [*self._boxes]
        data = {name: _plain(it.args) for name, it in functions.items() if isinstance(it, Boxed)}
        problem["data"] = data | {name: data_in_order_of_use(it) for name, it in traced.items()}
        self._problem = {name: fingerprint(value) for name, value in problem.items()} | _platform()
        self._sources = {name: {fingerprint(it)} for name, it in self._boxes.items()}
        self._variables = {name: _variables(it) for name, it in self._boxes.items()}
        self._journal = Journal(self._on_work, self._other_values)
        self._phases: list[_Phase] = []
        self.requests = [] if request is None else [request]
        self._index, self._has_written, self._is_behind = -1, False, False
        self._saved_at, self._save_seconds, self._needed = 0.0, 0.0, 0
        if self.path.exists():
            self._read(problem)

    def _read(self, problem: dict[str, Any]) -> None:
        version, description, arrays = archive.read(self.path)
        if description.get("kind") != "checkpoint":
            raise self.refusal("it is a saved result or proposal, not a checkpoint")
        digests, sources = self._problem, self._sources
        if version == 1:
            digest = functools.partial(fingerprint, stand_in=version_1.as_then)
            then = version_1.problem(problem, *self.requests)
            digests = {name: digest(it) for name, it in then.items()} | _platform()
            sources = {name: {digest(it)} for name, it in self._boxes.items()}
        with archive.decoding(self.path):
            description = version_1.checkpoint(description) if version == 1 else description
            self._compare(description["problem"], digests)
            self._follow(description.get("requests", []))
            for it in description["phases"]:
                held = {k: archive.unpack(v, arrays[v["array"]]) for k, v in it["arrays"].items()}
                self._phases.append(_Phase(it["name"], int(it["steps"]), it["notes"], held))
            self._journal.restore(description["journal"], arrays)
            known = {name: set(description["sources"][name]) for name in self._boxes}
            variables = {name: description["variables"].get(name) for name in self._boxes}
        for name in self._boxes:
            self._recognise(name, not known[name].isdisjoint(sources[name]), variables[name])
            self._sources[name] |= known[name]

    def _compare(self, saved: dict[str, str], digests: dict[str, str]) -> None:
        def other(reason: str) -> OtherProblemError:
            return OtherProblemError(*self.refusal(reason).args)

        for name, own in _platform().items():
            if saved[name] != own:
                raise other(f"it was made with {name} {saved[name]}, and this is {own}")
        if saved.keys() != digests.keys():
            raise self.refusal("it is from another problem, given to another function of ais_jax")
        if different := [name for name, own in digests.items() if saved[name] != own]:
            raise other(f"it is from another problem, with a different {', '.join(different)}")

    def _follow(self, earlier: list[dict[str, Any]]) -> None:
        """Put this call's request after those of the earlier calls."""
        if not earlier:
            return
        (own,), last = self.requests, earlier[-1]
        if own["budget"] < last["budget"]:
            raise self.refusal(
                f"it has been given a budget of {last['budget']}, which can be raised but not "
                f"lowered to {own['budget']}"
            )
        self.requests = earlier if own == last else [*earlier, own]

    def _recognise(self, name: str, is_same_code: bool, saved: dict[str, str] | None) -> None:
        """A black box must have the same variables and give the same values, whatever its code."""
        different = f"it is from another problem, with a different function as {name}"
        if isinstance(boxed := self._boxes[name], Code):
            if not is_same_code:
                raise self.refusal(different)
            return
        if (checks := self._journal.spot_checks.get(name)) is None:  # It has given no value yet.
            return
        box, layout, args = boxed
        is_confirmed = checks.confirm(lambda rows: box.evaluate(rows, layout, args, name))
        own = self._settle_variables(name)
        if saved is not None:
            # What it was once seen to change stays forgotten.
            self._variables[name] = {k: v for k, v in own.items() if k in saved or not is_same_code}
        if changed := [key for key, old in (saved or {}).items() if own.get(key, old) != old]:
            raise self.refusal(f"{different}, whose variables have changed: {', '.join(changed)}")
        if not is_confirmed:
            raise self._other_values(name)
        if not is_same_code:
            warnings.warn(
                f"The code or the variables of {name} have changed since the checkpoint "
                f"{self.path} was made. It gives the old values at {len(checks.points)} test "
                "points, so the run resumes. If it now gives other values anywhere, delete the "
                "checkpoint.",
                stacklevel=2,
            )

    def _other_values(self, name: str) -> archive.FileError:
        return self.refusal(
            f"it is from another problem, with a different function as {name}, which does not give "
            "its old values at stored points. Its code has changed, or a file or program that it "
            "uses"
        )

    def _settle_variables(self, name: str) -> dict[str, str]:
        """Forget those that the black box itself has changed, such as a count of its calls."""
        before, now = self._variables[name], _variables(self._boxes[name])
        kept = {key: digest for key, digest in before.items() if now.get(key) == digest}
        self._variables[name] = kept
        return kept

    def refusal(self, reason: str) -> archive.FileError:
        """The error for a file that this call cannot resume."""
        return archive.FileError(
            f"The checkpoint {self.path} cannot be resumed: {reason}. It has been left as it is; "
            "delete it or give another path to start afresh."
        )

    @property
    def began_in_version_1(self) -> bool:
        """Whether the file was first written in that format, even if it has been saved since."""
        return self._journal.draws_by_batch

    @property
    def _next(self) -> _Phase:
        later = self._phases[self._index + 1 :]
        return later[0] if later else _Phase(None, 0, None, {})

    @property
    def next_notes(self) -> Any:
        """What was noted beside the state of the next phase, if it has begun before."""
        return self._next.notes

    @property
    def next_steps(self) -> int:
        """The steps that the next phase has taken before."""
        return self._next.steps

    def next_arrays(self, phase: str, names: list[str]) -> dict[str, Any] | None:
        """The arrays of the next phase, unless its name or theirs are not these."""
        saved = self._next
        if saved.name is None:
            return version_1.named(phase, list(saved.arrays.values()), names)
        return saved.arrays if (saved.name, set(saved.arrays)) == (phase, set(names)) else None

    def enter(self, phase: str, names: list[str], notes: Any = None) -> dict[str, Any]:
        """Enter the next phase. Returns its arrays, of which it has none before its first step."""
        self._journal.end_step(forget=False)
        saved = self._next
        with archive.decoding(self.path):
            arrays = self.next_arrays(phase, names) if saved.steps else {}
        if arrays is None:
            raise self._other_arrays()
        if self._index >= 0:
            self._leave()
        self._index += 1
        entered = _Phase(phase, saved.steps, saved.notes or notes, arrays)
        self._phases[self._index : self._index + 1] = [entered]
        return arrays

    def begin(self, phase: str, state: T, notes: Any = None) -> tuple[T, int]:
        """Enter the next phase. Returns its state, and the steps that have led to that."""
        fresh, steps = named_leaves(state), self.next_steps
        arrays = self.enter(phase, list(fresh), notes)
        self._needed = sum(getattr(leaf, "nbytes", 0) for leaf in fresh.values())
        if not steps:
            return state, 0
        arrays |= {k: it for k, it in fresh.items() if k not in arrays}  # Version 1 lacks some.
        if any(np.shape(arrays[name]) != np.shape(leaf) for name, leaf in fresh.items()):
            raise self._other_arrays()
        structure = jax.tree.structure(state)
        return jax.tree.unflatten(structure, [arrays[it] for it in leaf_names(structure)]), steps

    def _other_arrays(self) -> archive.FileError:
        return self.refusal("its arrays have other shapes, so other code must have made it")

    def enter_scope(self, scope: str) -> None:
        """From now on, a black box is the function whose name is this and then its role."""
        self._journal.scope = scope

    def question_solver(self, first_run: Callable[[], Any]) -> None:
        """Begin this scope's first run again, to test any black boxes that its solver calls."""
        self._journal.question_solver(first_run)

    def expect(self, num_bytes: int) -> None:
        """Check now that the disk has room for a state that will grow to this size."""
        self._needed = num_bytes
        self.before_step()

    def before_step(self) -> None:
        """Find out now, and not after the work, whether it can be saved."""
        if not self._writes:
            return
        if not self._has_written:
            archive.remove_drafts(self.path)
            self._save()
        if needed := self._needed:
            self._needed, needed = 0, needed + self.path.stat().st_size
            if shutil.disk_usage(self.path.parent).free < needed:
                message = f"No space for the checkpoint {self.path}, which needs {needed:,} bytes."
                raise OSError(errno.ENOSPC, message)

    def after_step(self, arrays: dict[str, Any], steps: int, notes: Any = None) -> None:
        """Note a state, and save it if that is due."""
        self._phases[self._index] = _Phase(self._phases[self._index].name, steps, notes, arrays)
        self._is_behind = True
        self._journal.end_step(forget=True)
        self._save_if_due(0 if self._boxes else _LEAST_SECONDS)

    def _leave(self) -> None:
        """Copy the state of the phase that has ended, since a later step may reuse its memory."""
        phase = self._phases[self._index]
        copies = {
            name: jax.device_put(it, may_alias=False) if isinstance(it, Array) else it
            for name, it in phase.arrays.items()
        }
        self._phases[self._index] = phase._replace(arrays=copies)

    def _on_work(self) -> None:
        self.before_step()
        self._save_if_due(_LEAST_SECONDS)
        self._is_behind = True

    def _save_if_due(self, least: float) -> None:
        if time.monotonic() - self._saved_at >= max(least, _WORK_PER_SAVE * self._save_seconds):
            self._save()

    def _save(self) -> None:
        if not self._writes:
            return
        started, self._is_behind = time.monotonic(), False
        arrays: archive.Arrays = {}
        phases = [
            it._asdict() | {"arrays": {k: archive.pack(v, arrays) for k, v in it.arrays.items()}}
            for it in self._phases
        ]
        description = {"kind": "checkpoint", "problem": self._problem, "phases": phases}
        sources = {name: sorted(known) for name, known in self._sources.items()}
        description |= {"sources": sources, "journal": self._journal.describe(arrays)}
        description |= {"variables": self._variables, "requests": self.requests}
        archive.write(self.path, description, arrays)
        self._has_written, self._saved_at = True, time.monotonic()
        self._save_seconds = self._saved_at - started

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Meanwhile black boxes report here. However that ends, the work so far is saved."""
        has_ended, old = False, dataclasses.replace(device(), rounds_as_version_1=True)
        try:
            with using(self._journal), assume(old if self.began_in_version_1 else assumed()):
                yield
            has_ended = True
        finally:
            # A function that counts its calls has changed itself, and is still the same.
            for name, boxed in self._boxes.items() if self._has_written or has_ended else ():
                self._is_behind |= (source := fingerprint(boxed)) not in self._sources[name]
                self._sources[name].add(source)
                self._settle_variables(name)
            leaves = [leaf for phase in self._phases for leaf in phase.arrays.values()]
            # Ctrl-C can arrive when a step has taken its state's memory and not yet returned.
            if self._is_behind and not any(isinstance(x, Array) and x.is_deleted() for x in leaves):
                self._save()


def open_checkpoint(path: Any, *call: Any, **options: Any) -> Checkpoint | None:
    """A :class:`Checkpoint`, unless ``path`` is ``None``."""
    return None if path is None else Checkpoint(path, *call, **options)


def in_use(checkpoint: Checkpoint | None) -> contextlib.AbstractContextManager[None]:
    """:meth:`Checkpoint.in_use`, if there is one."""
    return checkpoint.in_use() if checkpoint else contextlib.nullcontext()


def refuse_while_tracing(checkpoint: Any) -> None:
    """For calls inside a transformation."""
    if checkpoint is not None:
        raise ValueError(
            "checkpoint needs a loop in Python, so it cannot be used inside jit, vmap or grad."
        )


def _variables(boxed: Boxed | Code) -> dict[str, str]:
    return {} if isinstance(boxed, Code) else variables_of(fn=boxed.box.fn, args=boxed.args)


def _plain(args: Any) -> list[Any]:
    """The arrays, numbers and strings. Other objects may hold caches, and count as code."""
    leaves = named_leaves(args).values()
    return [leaf for leaf in leaves if np.isscalar(leaf) or hasattr(type(leaf), "__array__")]


def _platform() -> dict[str, str]:
    """These decide the random streams, and the digests of traced functions."""
    modes = {"jax_enable_x64": str(jax.dtypes.canonicalize_dtype(float) == np.float64)}
    return {"JAX": jax.__version__, "device": local_devices()[0].platform} | modes
