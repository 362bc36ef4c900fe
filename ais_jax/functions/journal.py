"""What a checkpoint remembers of black boxes, so that no point is paid for twice."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ais_jax._pytree import is_traced
from ais_jax.functions.fingerprint import fingerprint
from ais_jax.saving.archive import Arrays, pack

_AT_RANDOM, _REPEATS = 3, 4
# A random function's stored value may be this many ranges of its repeats away, and usually is less.
_MOST_RANGES, _USUAL_RANGES = 30, 2

Outputs = dict[int, Any]

_ACTIVE: ContextVar["Journal | None"] = ContextVar("journal", default=None)
_SOLVER = "solver "


class SpotChecks(NamedTuple):
    """Stored points, as rows, at which a black box is asked again to show that it is the same."""

    points: np.ndarray
    values: np.ndarray

    def joined(self, older: "SpotChecks | None") -> Self:
        """With the older ones, if their values have the same shape."""
        if older is None or older.values.shape[1:] != self.values.shape[1:]:
            return self
        return type(self)(*map(np.concatenate, zip(older, self, strict=True)))

    def most_telling(self) -> Self:
        """At most 4d + 8 of them, at which a change is likeliest to show.

        A plateau cannot hide both the lowest and the highest value. A bound that moves in passes
        the outermost points, and one that moves out passes the excluded points next to those.
        """
        points = self.points.astype(np.float64)
        with np.errstate(all="ignore"):
            sizes = self.values.reshape(len(points), -1).sum(axis=1).real.astype(np.float64)
            counts = np.isfinite(sizes) & (sizes != 0)
            # A lowest value that recurs, such as −1e10, stands for "excluded" too.
            is_floor = sizes == sizes.min(where=counts, initial=np.inf)
            if 1 < is_floor.sum() < counts.sum():
                counts &= ~is_floor
            inside, outside = np.flatnonzero(counts), np.flatnonzero(~counts)
            # The same points win in whatever batches they come.
            lots = (points.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> 20).sum(
                axis=1
            ) % 2**30
            chosen = [*inside[lots[inside].argsort()[:_AT_RANDOM]]]
            chosen += [*outside[lots[outside].argsort()[: _AT_RANDOM - 1]]]
            if not len(inside):
                chosen += [*points.argmin(axis=0), *points.argmax(axis=0)]
            else:
                chosen += [inside[sizes[inside].argmin()], best := inside[sizes[inside].argmax()]]
                places = np.hstack([points, -points])
                chosen += [*inside[places[inside].argmax(axis=0)]]
                if len(outside):
                    beyond = places[outside] - places[inside].max(axis=0)
                    # A point behind two walls says nothing when one of them moves.
                    is_next = (beyond > 0) & ((beyond > 0).sum(axis=1, keepdims=True) == 1)
                    nearest = np.where(is_next, beyond, np.inf).argmin(axis=0)
                    chosen += [*outside[nearest[is_next.any(axis=0)]]]
                    gaps = (points[outside] - points[best]) / (points[inside].std(axis=0) + 1e-300)
                    chosen.append(outside[np.abs(gaps).sum(axis=1).argmin()])
        kept = np.unique(chosen)
        return type(self)(self.points[kept], self.values[kept])

    def confirm(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether a function gives these values, or gives them within its own scatter."""
        found = evaluate(self.points)
        if found.shape != self.values.shape or found.dtype.kind not in "biufc":
            return False
        if (agrees := self._close(found, self.values)).all():
            return True
        again = evaluate(self.points)
        if again.shape != found.shape or self._close(again, found).all():
            return False
        more = [evaluate(self.points) for _ in range(_REPEATS - 2)]
        repeats = np.stack([found, again, *more]) * 1.0
        with np.errstate(all="ignore"):
            spread = np.abs(repeats[:, None] - repeats).max(axis=(0, 1))
            gaps = (np.abs(self.values - repeats.mean(axis=0)) / spread)[~agrees]
        return bool((gaps <= _MOST_RANGES).all() and np.median(gaps) <= _USUAL_RANGES)

    def _close(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A vectorised function may round otherwise in a smaller batch."""
        sizes = np.abs(self.values * 1.0)
        sizes = sizes[(sizes > 0) & (sizes < np.finfo(np.float32).max)]
        # Whole numbers and halves are exact in float32 without having been rounded to it.
        is_single = np.array_equal(sizes.astype(np.float32), sizes) and (sizes * 16 % 1).any()
        is_single |= np.float32 in (self.points.dtype, self.values.dtype)
        tolerance = 1e-5 if is_single else 1e-10
        usual = min(np.median(sizes), 1) if len(sizes) else 0
        return np.asarray(np.isclose(first, second, tolerance, tolerance * usual, equal_nan=True))


def most_spot_checks(dim: int) -> int:
    """The most points by which a black box is recognised."""
    return 4 * dim + 2 * _AT_RANDOM + 2


@contextlib.contextmanager
def using(journal: "Journal | None") -> Iterator["Journal | None"]:
    """Meanwhile black boxes report to this journal. Yields the one that it replaces."""
    before, token = _ACTIVE.get(), _ACTIVE.set(journal)
    try:
        yield before
    finally:
        _ACTIVE.reset(token)


@contextlib.contextmanager
def solving(key: Any) -> Iterator[None]:
    """Meanwhile a user's solver runs, whose black boxes a checkpoint cannot know by their roles.

    None of their values is kept, but those of the first run leave spot checks.
    """
    journal = _ACTIVE.get()
    if journal is None or journal.scope in journal.solved or is_traced(key):
        with using(None):
            yield
        return
    journal.solved.add(journal.scope)
    scope = f"{journal.scope}{_SOLVER}{fingerprint(key)} "
    with using(own := _FirstRun(lambda: None, journal.refusal, scope, outer=journal)):
        yield
    own.end_step(forget=True)
    journal.spot_checks = own.spot_checks | journal.spot_checks


def draws_by_batch() -> bool:
    """That attribute of the journal in use."""
    return (journal := _ACTIVE.get()) is not None and journal.draws_by_batch


@dataclasses.dataclass
class Journal:
    """The values that no saved state holds yet: those of a step under way, or of no step at all.

    Attributes:
        on_work: Is called before evaluating, and whenever values have come in.
        refusal: Gives the error for a function that has changed.
        scope: Goes before the name of each function, where several have the same role.
        batches: For each batch, the outputs so far by row.
        spot_checks: For each function a few points and their values, by which to recognise it.
        draws_by_batch: Whether the file began when the engine's noise went by the number of the
            batch. The run must draw the same points again to find their values here.
        solved: The scopes in which a user's solver has made its first run.
        unasked: While a solver is questioned, the spot checks that have not been made.
    """

    on_work: Callable[[], None]
    refusal: Callable[[str], Exception]
    scope: str = ""
    batches: dict[str, Outputs] = dataclasses.field(default_factory=dict)
    spot_checks: dict[str, SpotChecks] = dataclasses.field(default_factory=dict)
    recent: dict[str, tuple[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    draws_by_batch: bool = False
    solved: set[str] = dataclasses.field(default_factory=set)
    unasked: set[str] | None = None

    def meet(self, box: Any, layout: Any, args: Any, name: str) -> str:
        """The name under which a black box that is about to be called is known."""
        return name

    def question_solver(self, first_run: Callable[[], Any]) -> None:
        """Repeat a solver's first run, only until each of its black boxes has been tested."""
        self.unasked = {it for it in self.spot_checks if it.startswith(self.scope + _SOLVER)}
        with contextlib.suppress(_AllChecked):
            if self.unasked:
                first_run()
        self.unasked = None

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
        self._choose_spot_checks()
        for key in self.recent if forget else ():
            del self.batches[key]
        self.recent = {}

    def _choose_spot_checks(self) -> None:
        for key, (name, rows) in self.recent.items():
            if (known := _as_arrays(self.batches[key])) is not None:
                new = SpotChecks(rows[known[0]], known[1])
                self.spot_checks[name] = new.joined(self.spot_checks.get(name)).most_telling()

    def describe(self, arrays: Arrays) -> dict[str, Any]:
        """The JSON for a checkpoint, whose arrays are added to ``arrays``."""
        self._choose_spot_checks()
        batches = {key: _as_arrays(outputs) for key, outputs in self.batches.items()}
        return {"draws": "by batch" if self.draws_by_batch else "by index"} | {
            part: {k: [pack(x, arrays)["array"] for x in pair] for k, pair in pairs.items() if pair}
            for part, pairs in (("batches", batches), ("spot_checks", self.spot_checks))
        }

    def restore(self, description: dict[str, Any], arrays: Arrays) -> None:
        """The inverse of :meth:`describe`."""
        self.draws_by_batch = description["draws"] == "by batch"
        for key, (rows, values) in description["batches"].items():
            self.batches[key] = dict(zip(arrays[rows].tolist(), arrays[values], strict=True))
        for name, (points, values) in description["spot_checks"].items():
            self.spot_checks[name] = SpotChecks(arrays[points], arrays[values])


class _AllChecked(BaseException):
    """Ends a run that was begun only to test its black boxes. No handler for errors catches it."""


@dataclasses.dataclass
class _FirstRun(Journal):
    """Knows black boxes by the order in which they are called, and tests each when it is met."""

    outer: Journal = dataclasses.field(kw_only=True)
    met: dict[tuple[int, str], tuple[str, Any]] = dataclasses.field(default_factory=dict)

    def meet(self, box: Any, layout: Any, args: Any, name: str) -> str:
        self.end_step(forget=True)
        arrays = [it for it in jax.tree.leaves(args) if np.isscalar(it) or hasattr(it, "shape")]
        role = fingerprint(name, arrays, layout.size)
        if (id(box), role) not in self.met:
            # The box is kept so that its address is not reused.
            self.met[id(box), role] = (own := f"{len(self.met)} {role}"), box
            old = self.outer.spot_checks.get(self.scope + own)
            if old and not old.confirm(lambda rows: box.evaluate(rows, layout, args, name)):
                raise self.refusal(f"the solver's {name}")
            if self.outer.unasked is not None:
                self.outer.unasked.discard(self.scope + own)
                if not self.outer.unasked:
                    raise _AllChecked
        return self.met[id(box), role][0]


def _as_arrays(outputs: Outputs) -> tuple[np.ndarray, np.ndarray] | None:
    """Outputs that are not numbers of one shape are an error, and must not outlive its repair."""
    try:
        values = np.asarray(list(outputs.values()))
    except ValueError:
        return None
    is_usable = values.size and values.dtype.kind in "biufc"
    return (np.fromiter(outputs, np.int64), values) if is_usable else None
