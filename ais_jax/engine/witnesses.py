"""A few stored points at which a black box is asked again, to show that it has not changed."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

_AT_RANDOM, _REPEATS = 3, 4
# A random function's stored value may be this many ranges of its repeats away, and usually is less.
_MOST_RANGES, _USUAL_RANGES = 30, 2


class Witnesses(NamedTuple):
    """Points as rows, and a black box's values at them."""

    points: np.ndarray
    values: np.ndarray

    def joined(self, older: "Witnesses | None") -> Self:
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
