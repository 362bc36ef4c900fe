"""A file from which a call resumes.

A call is a sequence of loops. The file has the last state of each loop that has begun, as bare
arrays: the structure, and so all the code, comes from the call that resumes.
"""

import contextlib
import errno
import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ais_jax._device import local_devices
from ais_jax._layout import Layout
from ais_jax.functions.fingerprint import WithoutData, data_in_order_of_use, fingerprint
from ais_jax.functions.journal import Journal, using
from ais_jax.functions.program import Program
from ais_jax.functions.variables import variables_of
from ais_jax.saving import archive
from ais_jax.saving.ordering import stable_order

T = TypeVar("T")

# Saving waits until the unsaved work has taken this many times as long as a save,
_WORK_PER_SAVE = 20
# and this many seconds, except at the end of a black box's batch.
_LEAST_SECONDS = 1.0


class OtherProblemError(archive.FileError):
    """The file describes another call than this one."""


class Boxed(NamedTuple):
    """A ``BlackBox``, and how it is called."""

    box: Any
    layout: Layout
    args: Any


class Code(NamedTuple):
    """Functions that cannot be tested at a point, and so must not have changed."""

    content: Any


Functions = Mapping[str, Program | Boxed | Code | None]


class _Loop(NamedTuple):
    steps: int
    notes: Any
    leaves: list[Any]


class Checkpoint:
    """Reads the file, if there is one, and refuses it if it belongs to another problem.

    Args:
        path: The file.
        functions: The user's functions, under the names by which they are evaluated.
        problem: Everything else that the result depends on, under the names of the arguments.
    """

    def __init__(self, path: Any, functions: Functions, **problem: Any) -> None:
        self.path = archive.as_path(path, "checkpoint")
        self._boxes = {name: it for name, it in functions.items() if isinstance(it, Boxed | Code)}
        traced = {name: it for name, it in functions.items() if isinstance(it, Program)}
        problem["function"] = {n: WithoutData(it) for n, it in traced.items()}, [*self._boxes]
        data = {name: _plain(it.args) for name, it in functions.items() if isinstance(it, Boxed)}
        problem["data"] = data | {name: data_in_order_of_use(it) for name, it in traced.items()}
        self._problem = {name: fingerprint(value) for name, value in problem.items()} | _platform()
        self._sources = {name: {fingerprint(it)} for name, it in self._boxes.items()}
        self._variables = {name: _variables(it) for name, it in self._boxes.items()}
        self._journal = Journal(self._on_work, self._other_values)
        self._loops: list[_Loop] = []
        self._index, self._has_written, self._is_behind = -1, False, False
        self._saved_at, self._save_seconds, self._needed = 0.0, 0.0, 0
        if self.path.exists():
            self._read()

    def _read(self) -> None:
        description, arrays = archive.read(self.path)
        if description.get("kind") != "checkpoint":
            raise self.refusal("it is a saved result or proposal, not a checkpoint")
        with archive.decoding(self.path):
            self._compare(description["problem"])
            for loop in description["loops"]:
                leaves = [archive.unpack(note, arrays[note["array"]]) for note in loop["leaves"]]
                self._loops.append(_Loop(int(loop["steps"]), loop["notes"], leaves))
            self._journal.restore(description["journal"], arrays)
            sources = {name: set(description["sources"][name]) for name in self._boxes}
            variables = {name: description.get("variables", {}).get(name) for name in self._boxes}
        for name, known in sources.items():
            self._recognise(name, not known.isdisjoint(self._sources[name]), variables[name])
            self._sources[name] |= known

    def _compare(self, saved: dict[str, str]) -> None:
        def other(reason: str) -> OtherProblemError:
            return OtherProblemError(*self.refusal(reason).args)

        for name, own in _platform().items():
            if saved[name] != own:
                raise other(f"it was made with {name} {saved[name]}, and this is {own}")
        if saved.keys() != self._problem.keys():
            raise self.refusal("it is from another problem, given to another function of ais_jax")
        if different := [name for name, own in self._problem.items() if saved[name] != own]:
            raise other(f"it is from another problem, with a different {', '.join(different)}")

    def _recognise(self, name: str, is_same_code: bool, saved: dict[str, str] | None) -> None:
        """A black box must have the same variables and give the same values, whatever its code."""
        different = f"it is from another problem, with a different function as {name}"
        if isinstance(boxed := self._boxes[name], Code):
            if not is_same_code:
                raise self.refusal(different)
            return
        if (witnesses := self._journal.witnesses.get(name)) is None:  # It has given no value yet.
            return
        box, layout, args = boxed
        is_confirmed = witnesses.confirm(lambda rows: box.outputs(rows, layout, args, name))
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
                f"{self.path} was made. It gives the old values at {len(witnesses.points)} test "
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
    def next_notes(self) -> Any:
        """What was noted beside the state of the next loop, if it has begun before."""
        return self._loops[self._index + 1].notes if self._index + 1 < len(self._loops) else None

    def begin(self, state: T, notes: Any = None) -> tuple[T, int]:
        """Enter the next loop. Returns its state, and the steps that have led to that."""
        self._journal.end_step(forget=False)
        self._index += 1
        leaves = _leaves(state)
        if self._index == len(self._loops):
            self._loops.append(_Loop(0, notes, []))
        steps, _, saved = self._loops[self._index]
        if steps and list(map(np.shape, saved)) != list(map(np.shape, leaves)):
            raise self.refusal("its arrays have other shapes, so other code must have made it")
        self._needed = sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
        if steps:
            structure = jax.tree.structure(state)
            state = jax.tree.unflatten(
                structure, [saved[i] for i in np.argsort(stable_order(structure))]
            )
        return state, steps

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
        if not self._has_written:
            archive.remove_drafts(self.path)
            self._save()
        if needed := self._needed:
            self._needed, needed = 0, needed + self.path.stat().st_size
            if shutil.disk_usage(self.path.parent).free < needed:
                message = f"No space for the checkpoint {self.path}, which needs {needed:,} bytes."
                raise OSError(errno.ENOSPC, message)

    def after_step(self, state: Any, steps: int, notes: Any = None) -> None:
        """Note a state, wait for it, and save it if that is due."""
        self._loops[self._index] = _Loop(steps, notes, _leaves(state))
        self._is_behind = True
        self._journal.end_step(forget=True)
        jax.block_until_ready(state)
        self._save_if_due(0 if self._boxes else _LEAST_SECONDS)

    def end(self) -> None:
        """Leave a loop, with a copy of its state, whose memory a later step may reuse."""
        loop = self._loops[self._index]
        copies = [
            jax.device_put(x, may_alias=False) if isinstance(x, Array) else x for x in loop.leaves
        ]
        self._loops[self._index] = loop._replace(leaves=copies)

    def _on_work(self) -> None:
        self.before_step()
        self._save_if_due(_LEAST_SECONDS)
        self._is_behind = True

    def _save_if_due(self, least: float) -> None:
        if time.monotonic() - self._saved_at >= max(least, _WORK_PER_SAVE * self._save_seconds):
            self._save()

    def _save(self) -> None:
        started, self._is_behind = time.monotonic(), False
        arrays: archive.Arrays = {}
        loops = [
            loop._asdict() | {"leaves": [archive.pack(leaf, arrays) for leaf in loop.leaves]}
            for loop in self._loops
        ]
        description = {"kind": "checkpoint", "problem": self._problem, "loops": loops}
        sources = {name: sorted(known) for name, known in self._sources.items()}
        description |= {"sources": sources, "journal": self._journal.describe(arrays)}
        description["variables"] = self._variables
        archive.write(self.path, description, arrays)
        self._has_written, self._saved_at = True, time.monotonic()
        self._save_seconds = self._saved_at - started

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Meanwhile black boxes report here. However that ends, the work so far is saved."""
        has_ended = False
        try:
            with using(self._journal):
                yield
            has_ended = True
        finally:
            # A function that counts its calls has changed itself, and is still the same.
            for name, boxed in self._boxes.items() if self._has_written or has_ended else ():
                self._is_behind |= (source := fingerprint(boxed)) not in self._sources[name]
                self._sources[name].add(source)
                self._settle_variables(name)
            leaves = [leaf for loop in self._loops for leaf in loop.leaves]
            # Ctrl-C can arrive when a step has taken its state's memory and not yet returned.
            if self._is_behind and not any(isinstance(x, Array) and x.is_deleted() for x in leaves):
                self._save()


def open_checkpoint(path: Any, functions: Functions, **problem: Any) -> Checkpoint | None:
    """A :class:`Checkpoint`, unless ``path`` is ``None``."""
    return None if path is None else Checkpoint(path, functions, **problem)


def in_use(checkpoint: Checkpoint | None) -> contextlib.AbstractContextManager[None]:
    """:meth:`Checkpoint.in_use`, if there is one."""
    return checkpoint.in_use() if checkpoint else contextlib.nullcontext()


def refuse_while_tracing(checkpoint: Any) -> None:
    """For calls inside a transformation."""
    if checkpoint is not None:
        raise ValueError(
            "checkpoint needs a loop in Python, so it cannot be used inside jit, vmap or grad."
        )


def _leaves(state: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(state)
    return [leaves[number] for number in stable_order(structure)]


def _variables(boxed: Boxed | Code) -> dict[str, str]:
    return {} if isinstance(boxed, Code) else variables_of(fn=boxed.box.fn, args=boxed.args)


def _plain(args: Any) -> list[Any]:
    """The arrays, numbers and strings. Other objects may hold caches, and count as code."""
    leaves = _leaves(args)
    return [leaf for leaf in leaves if np.isscalar(leaf) or hasattr(type(leaf), "__array__")]


def _platform() -> dict[str, str]:
    """These decide the random streams, and the digests of traced functions."""
    modes = {"jax_enable_x64": str(jax.dtypes.canonicalize_dtype(float) == np.float64)}
    return {"JAX": jax.__version__, "device": local_devices()[0].platform} | modes
