"""Final sets that hand a stray draw to the search, since it may be the faint trace of a peak."""

from collections.abc import Callable

import jax
import numpy as np

from ais_jax._compiling import is_rehearsal
from ais_jax.solvers.integral.checks import STRAY_RANK
from ais_jax.solvers.integral.final_sets import IntegralSets, SetSums, SobolSets

# A draw is followed up if its weighted value is this many times the tenth largest.
_WORTH_FOLLOWING = 4.0


class FollowedSets(SobolSets):
    """Sobol sets that keep their strongest draw, if there is a way to follow it up.

    Attributes:
        follow: Takes that draw and the last state, and may return sets to draw instead.
    """

    follow: Callable[[np.ndarray, SetSums], IntegralSets | None] | None = None
    _followed: np.ndarray | None = None

    def start(self) -> SetSums:
        state, integrand = super().start(), self.job.integrand
        if self.follow is None:
            return state
        blank = np.zeros((), integrand.dtype), np.full(integrand.dim, 0.5, integrand.dtype)
        return state.replace(strongest=jax.device_put(blank))

    def revised(self, state: SetSums) -> IntegralSets | None:
        if is_rehearsal() or self.follow is None or state.strongest is None:
            return None
        if not _has_stray(state):
            return None
        # Sets that have gone on may still have the same strongest draw.
        draw, followed = np.asarray(state.strongest[1]), self._followed
        self._followed = draw
        return (
            None if followed is not None and (draw == followed).all() else self.follow(draw, state)
        )


def _has_stray(state: SetSums) -> bool:
    """On the host, so that a plain integrand compiles nothing for it."""
    maxima = np.moveaxis(np.asarray(state.summary.maxima), 1, 0)
    top = np.partition(maxima.reshape(len(maxima), -1), (-STRAY_RANK, -1), axis=1)
    return bool((top[:, -1] > _WORTH_FOLLOWING * top[:, -STRAY_RANK]).any())
