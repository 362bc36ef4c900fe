"""Parameters that equal bounds fix. The others are sampled, and the result has them all again."""

import contextlib
import itertools
from collections.abc import Generator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._inputs import as_reals
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.outputs import EXTRAS, TreeBox
from ais_jax.proposals import Product, base
from ais_jax.solvers.bounds import as_bounds, read_bounds, refuse_pairs
from ais_jax.solvers.final_sets import replay
from ais_jax.solvers.posterior import circular
from ais_jax.solvers.posterior.prior import Prior
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.posterior.starts import Starts

# A traced bound is compared as a number that nobody would type.
_STAND_IN = np.pi * 1e200


class Fixed(Pytree):
    """The coordinates whose bounds are equal.

    Attributes:
        values: For every coordinate, of which only the fixed ones count.
        free: The others.
        layout: That of the user's points.
    """

    values: Array
    free: tuple[int, ...] = static()
    layout: Layout = static()

    @classmethod
    def of(cls, bounds: Any, layout: Layout, dtype: Any) -> Self | None:
        """Those of the user's bounds, if any. Traced bounds are equal if they are one object."""
        pairs, known = (read_bounds(it, layout, "bounds") for it in (bounds, _untraced(bounds)))
        if not (is_fixed := known[:, 0] == known[:, 1]).any():
            return None
        is_infinite = is_fixed & np.isinf(known[:, 0])
        refuse_pairs(is_infinite, known, layout, "Equal bounds must be finite, to fix a parameter")
        if not is_traced(pairs):
            refuse_pairs(
                ~(known[:, 0] <= known[:, 1]), known, layout, "bounds must have low < high"
            )
        if is_fixed.all():
            raise ValueError(
                "The bounds are equal for every parameter, which leaves nothing to sample. Call "
                "the function at that point instead."
            )
        values = (jnp if is_traced(pairs) else np).where(is_fixed, pairs[:, 0], 0)
        return cls(
            as_reals(values, "bounds", dtype), (*np.flatnonzero(~is_fixed).tolist(),), layout
        )

    @property
    def is_fixed(self) -> np.ndarray:
        """For each coordinate."""
        return ~np.isin(np.arange(self.layout.size), self.free)

    @property
    def free_layout(self) -> Layout:
        """A vector of the free coordinates, under their own names."""
        names = self.layout.names()
        return LabelledLayout.of_labels([names[k] for k in self.free])

    def free_rows(self, rows: Any) -> Any:
        """Of an array with a row for each coordinate."""
        return (rows if is_traced(rows) else np.asarray(rows))[np.array(self.free)]

    def free_bounds(self, bounds: Any, periodic: Any) -> tuple[Any, Any]:
        """The bounds and the periods of the free coordinates, each ``None`` if there are none."""
        both = (
            read_bounds(bounds, self.layout, "bounds"),
            as_bounds(periodic, self.layout, "periodic"),
        )
        ends, periods = (
            it if is_traced(it) or np.isfinite(it).any() else None
            for it in map(self.free_rows, both)
        )
        return ends, periods

    def free_starts(self, origin: Starts) -> Starts:
        """Starts are rough, so what they say of a fixed coordinate is ignored."""
        law = None if origin.prior is None else self._free_law(origin.prior, "init")
        points = as_reals(self.free_rows(origin.points), "init", origin.points.dtype)
        return Starts(points, law, self.free_layout)

    def free_prior(self, prior: Prior) -> Prior:
        """Without the laws of the fixed coordinates, so that log Z is the smaller model's."""
        if not is_traced((self.values, prior.support)):
            values, (low, high) = (
                np.asarray(self.values),
                np.asarray(prior.support, self.values.dtype).T,
            )
            for k in np.flatnonzero(self.is_fixed & ((values < low) | (values > high)))[:1]:
                name = self.layout.names()[k]
                raise ValueError(f"The bounds of {name} lie outside the support of its prior.")
        law = self._free_law(prior.law, "prior")
        return Prior(law, self.free_layout, self.free_rows(prior.support))

    def _free_law(self, law: Any, name: str) -> Any:
        parts, kept = _independent(law), []
        ends = itertools.accumulate(map(base.dimension, parts), initial=0)
        for part, (start, end) in zip(parts, itertools.pairwise(ends), strict=True):
            if not (is_fixed := self.is_fixed[start:end]).any():
                kept.append(part)
            elif not is_fixed.all():
                raise ValueError(
                    f"Equal bounds fix {self.layout.names()[start + is_fixed.argmax()]}, which "
                    f"shares one distribution in {name} with a free parameter. Give it one of its "
                    "own, in a list or a Product."
                )
        return kept[0] if len(kept) == 1 else Product(kept)

    def free_draws(self, columns: np.ndarray) -> np.ndarray:
        """The user's draws, which must be of this posterior and not of one with more freedom."""
        agrees = np.isclose(columns, np.asarray(self.values)[:, None], 1e-6, 0).all(axis=1)
        for k in np.flatnonzero(self.is_fixed & ~agrees)[:1]:
            raise ValueError(
                f"Equal bounds fix {self.layout.names()[k]} at {self.values[k]:g}, and draws has "
                "other values for it. Give draws that were made with it fixed."
            )
        return np.asarray(self.free_rows(columns))

    def function(self, function: Any, has_aux: bool) -> Any:
        """The user's function, of the free coordinates alone."""
        if isinstance(function, BlackBox):
            return _Held(TreeBox(function, EXTRAS, has_aux=True) if has_aux else function, self)
        return lambda free, *args: function(self.layout.unflatten(self._filled(free)), *args)

    def _filled(self, free: Array, fill: Any = None) -> Array:
        """The last axis with the fixed coordinates put in, at their values or at ``fill``."""
        places = np.maximum(np.cumsum(~self.is_fixed) - 1, 0)
        fill = self.values.astype(free.dtype) if fill is None else fill
        return jnp.where(self.is_fixed, fill, free[..., places])

    def concluded(self, posterior: Posterior) -> Posterior:
        """The result in all the user's coordinates, with its estimates unchanged."""
        whole: Posterior = _whole(self, posterior.replace(_args=None, aux=None))
        return whole.replace(_args=posterior._args, aux=posterior.aux)


@compiled(once=True)
def _whole(fixed: Fixed, run: Posterior) -> Posterior:
    record, filled, periods = run._record, fixed._filled, run._periods
    assert record.draws is not None
    if (hills := run._hills) is not None:
        labels = hills.label(lax.stop_gradient(record.draws.points), periods)
        hills = hills.replace(peaks=lax.stop_gradient(filled(hills.peaks)), labels=labels)
    faults = record.faults.replace(points=lax.stop_gradient(filled(record.faults.points)))
    points = filled(record.draws.points.T).T
    told = replay(
        run.replace(_record=record.replace(faults=faults)), points, record.draws.log_weights
    )
    if periods is not None:
        periods = filled(periods[..., 0], np.array([[-np.inf], [np.inf]], periods.dtype))[..., None]
        told = circular.with_circular_means(told, periods)

    def renumbered(finding: Finding) -> Finding:
        if (number := finding.figures.get("coordinate")) is None:
            return finding
        return finding.replace(
            figures=finding.figures | {"coordinate": jnp.array(fixed.free)[number]}
        )

    value, stderr, covariance = run._mean.value, run._mean.stderr, run._mean.covariance
    covariance = None if covariance is None else filled(filled(covariance, 0).T, 0)
    mean = Estimate(filled(value), filled(stderr, 0), covariance, run._mean.df)
    return run.replace(
        _mean=shaped(mean, fixed.layout),
        _record=told._record.replace(allowed_tails=record.allowed_tails),
        _layout=fixed.layout,
        _findings=[*map(renumbered, run._findings)],
        _periods=periods,
        _hills=hills,
        _is_fixed=jnp.asarray(fixed.is_fixed),
    )


def _untraced(bounds: Any) -> Any:
    """The bounds with numbers for those that are traced, equal only where the objects are."""
    firsts: dict[int, int] = {}
    count = 1

    def stand_in(leaf: Any) -> Any:
        nonlocal count
        if not is_traced(leaf):
            return leaf
        first, count = firsts.setdefault(id(leaf), count), count + leaf.size
        return _STAND_IN * (first + np.arange(leaf.size).reshape(leaf.shape))

    return jax.tree.map(stand_in, bounds) if is_traced(bounds) else bounds


def _independent(law: Any) -> list[Any]:
    if not isinstance(law, Product):
        return [law]
    return [part for marginal in law.marginals for part in _independent(marginal)]


class _Held(BlackBox):
    """A black box that is given whole points."""

    def __init__(self, box: BlackBox, fixed: Fixed) -> None:
        self.fn, self.vectorized, self.has_aux = box.fn, box.vectorized, box.has_aux
        self._box, self._fixed, self._workers = box, fixed, None

    def _pieces(
        self, rows: np.ndarray, chosen: np.ndarray, layout: Layout, args: Any, name: str
    ) -> Generator[tuple[int, Any]]:
        whole = np.tile(np.asarray(self._fixed.values), (len(rows), 1))
        whole[:, self._fixed.free] = rows
        with contextlib.closing(
            self._box._pieces(whole, chosen, self._fixed.layout, args, name)
        ) as pieces:
            for piece in pieces:
                self.form = self._box.form
                yield piece
