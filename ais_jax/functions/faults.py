"""Values that cannot be used: given zero weight, counted, and reported."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import Pytree, select, when
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.target import Values
from ais_jax.kernels.cumulative import gather

ON_NAN = ("warn", "zero", "raise")

# People write -1e300 and the like for "outside the support".
STANDS_FOR_ZERO = -1e30
# NaN on less of the proposal than this is noted, but is too rare to move an estimate.
_HARMLESS_NAN_SHARE = 1e-4


class NaNError(ValueError, FloatingPointError):
    """The target returned NaN under ``on_nan="raise"``."""


def screen(values: Values, log_proposal: Array, live: Array) -> tuple[Values, Array]:
    """Give unusable draws zero density, and say why: NaN (1), infinite (2), bad proposal (3)."""
    log_density = values.log_density.astype(log_proposal.dtype)
    drawn = jnp.isfinite(log_proposal)
    inside = ~(log_density <= STANDS_FOR_ZERO)
    is_nan, is_infinite = jnp.isnan(log_density), log_density == jnp.inf
    integrand, scores = values.integrand, values.scores
    if scores is not None:
        # A comparison would turn NaN into "no event" in silence.
        is_nan |= (log_density > STANDS_FOR_ZERO) & jnp.isnan(scores)
        scores = jnp.nan_to_num(lax.stop_gradient(scores).astype(log_proposal.dtype))
    if integrand is not None:
        integrand = integrand.astype(log_proposal.dtype)
        is_nan |= inside & jnp.isnan(integrand).any(axis=0)
        is_infinite |= inside & jnp.isinf(integrand).any(axis=0)
    usable = live & drawn & inside & ~is_nan & ~is_infinite
    clean = Values(
        jnp.where(usable, log_density, -jnp.inf),
        None if integrand is None else jnp.where(usable, integrand, 0),
        scores,
    )
    kinds = jnp.where(drawn, jnp.where(is_nan, 1, 2 * is_infinite), 3)
    return clean, jnp.where(live, kinds, 0).astype(jnp.int32)


class Faults(Pytree):
    """For each kind of fault in :func:`screen`, how often it occurred, and where first."""

    counts: Array
    points: Array

    @classmethod
    def none(cls, dim: int, dtype: Any) -> Self:
        """A clean record."""
        return cls(jnp.zeros(3, dtype), jnp.zeros((3, dim), dtype))

    def record(self, kinds: Array, points: Array) -> tuple[Self, Array]:
        """Take in one batch. Also returns its number of NaNs."""

        def note(faults: Self) -> Self:
            flags = [kinds == kind for kind in (1, 2, 3)]
            counts = jnp.stack([flag.sum(dtype=faults.counts.dtype) for flag in flags])
            columns = lax.iota(jnp.int32, len(kinds))
            firsts = [jnp.where(flag, columns, len(kinds) - 1).min() for flag in flags]
            first = gather(lax.stop_gradient(points).T, jnp.stack(firsts))
            return faults.followed_by(type(self)(counts, first.astype(faults.points.dtype)))

        faults = when(kinds.max() > 0 if device().is_cpu else True, note, self)
        return faults, faults.counts[0] - self.counts[0]

    def followed_by(self, later: Self) -> Self:
        """Both records together."""
        first = select(
            (self.counts == 0)[:, None] & (later.counts > 0)[:, None], later.points, self.points
        )
        return type(self)(self.counts + later.counts, first)

    def findings(self, on_nan: str, nan_share: Array, source: str = "target") -> list[Finding]:
        """``nan_share`` is the share of the draws that matter on which the target was NaN."""
        return [
            Finding(
                self.counts[2] > 0,
                "The proposal gave {count:.0f} draws without a finite density. Check that its "
                "parameters are finite and its scale is positive definite.",
                count=self.counts[2],
            ),
            Finding(
                (self.counts[0] > 0) & (on_nan != "zero"),
                f"The {source} was NaN at "
                "{count:.0f} draws, such as {point}, which got zero weight. "
                'If NaN means outside the support, pass on_nan="zero" or return -inf there.',
                fatal=nan_share > _HARMLESS_NAN_SHARE,
                count=self.counts[0],
                point=self.points[0],
            ),
            Finding(
                self.counts[1] > 0,
                "The target was infinite (+inf) at {count:.0f} draws, such as {point}, which got "
                "zero weight. Look for an overflow or a singularity there.",
                count=self.counts[1],
                point=self.points[1],
            ),
        ]

    def raise_on_nan(self, source: str = "target") -> None:
        """Raise if any run met NaN."""
        counts = np.asarray(self.counts)[..., 0]
        if counts.any():
            point = np.asarray(self.points)[np.unravel_index(counts.argmax(), counts.shape)][0]
            raise NaNError(
                f"The {source} was NaN at {counts.sum():.0f} draws, such as {point}, "
                'and on_nan is "raise".'
            )


def raise_on_nan(values: Any, points: Any) -> None:
    """``on_nan="raise"`` for values that no state records. The last axes count the points."""
    values, rows = np.asarray(values), np.asarray(points).T
    is_nan = (values != values).reshape(-1, len(rows)).any(axis=0)
    counts: Any = np.array([is_nan.sum(), 0, 0])
    Faults(counts, rows[[is_nan.argmax()] * 3]).raise_on_nan()  # type: ignore[arg-type]
