"""The state of ``method="auto"`` while it learns a mixture beside the map, and tries both.

Every batch is cut into equal slots, which are dealt to the Students, the uniform and the map. Its
draws are weighted against all of them together, so the map learns of the peaks that the mixture
finds, and the other way round.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, select, static
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import log, stored
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide
from ais_jax.solvers.integral.blocks import SobolBlock
from ais_jax.solvers.integral.integrand import Evaluation
from ais_jax.solvers.integral.map_fitting import MapFit
from ais_jax.solvers.integral.peak_fitting import Draws, PeakFit
from ais_jax.solvers.integral.peak_mixture import RADIAL_ROWS, from_scores
from ais_jax.solvers.integral.sums import Moments, sizes_of
from ais_jax.solvers.integral.trial import MAP, PARTS, Trial

# A Student that is moved needs this many rounds to settle.
_SETTLING_ROUNDS = 3


class Batch(NamedTuple):
    """Draws, with all that the fits need. ``unit`` is what the map takes to ``points``."""

    points: Array
    unit: Array
    log_map: Array
    draws: Draws


class Learning(Pytree):
    """Both fits and the trial.

    Attributes:
        round: The number of the next batch.
        last: The number of the first batch of the trial.
    """

    key: Array
    round: Array
    last: Array
    peaks: PeakFit
    map: MapFit
    trial: Trial
    stages: Moments
    faults: Faults
    width: int = static()

    @property
    def _sets(self) -> tuple[int, int, int]:
        slots = self.peaks.mixture.slots
        parts = min(PARTS, self.width // slots)
        return slots, parts, self.width // (slots * parts)

    @compiled()
    def ask(self) -> Batch:
        """The next batch."""
        mixture, grid, (slots, parts, _) = self.peaks.mixture, self.map.grid, self._sets
        dim, dtype, counts = grid.dim, grid.edges.dtype, self._counts()
        noise = SobolBlock(fold_in(self.key, self.round), jnp.int32(0), self.width, dtype)
        uniforms, owners = noise.in_slots(dim + RADIAL_ROWS, counts, slots, parts)
        is_mapped = jnp.repeat(owners == len(counts) - 1, self.width // slots)
        mapped = stored(lambda grid, u: grid.forward(u)[0], self.round, grid, uniforms[:dim])
        # The mixture passes on the scores of the columns that are not a Student's.
        uniforms = uniforms.at[:dim].set(jnp.where(is_mapped, mapped, uniforms[:dim]))
        scores = mixture.scores(uniforms, owners)
        points = stored(from_scores, self.round, scores)
        unit, log_map = grid.inverse(points)
        log_parts, squares = mixture.log_parts(scores)
        log_mixture = mixture.log_density(log_parts)
        shares = counts.astype(dtype) / slots
        log_drawn = jnp.logaddexp(log_mixture + log(1 - shares[-1]), log_map + log(shares[-1]))
        return Batch(
            points,
            unit,
            log_map,
            Draws(scores, log_parts, squares, log_mixture, log_drawn, log_drawn),
        )

    def _counts(self) -> Array:
        """The slots of the Students, the uniform and the map."""
        counts, slots = self.peaks.mixture.counts, self.peaks.mixture.slots
        own = jnp.append(counts, slots - counts.sum(dtype=counts.dtype))
        return jnp.where(self.round == self.last + MAP, jnp.zeros_like(own).at[-1].set(slots), own)

    @compiled()
    def learn(self, batch: Batch, evaluation: Evaluation) -> Self:
        """Update both fits."""
        weighted = evaluation.values * jnp.exp(-batch.draws.log_drawn)
        draws = batch.draws.replace(sizes=sizes_of(weighted))
        peaks = self.peaks.updated(draws, self.round + _SETTLING_ROUNDS < self.last)
        own = jnp.exp(batch.log_map - draws.log_drawn)
        return self._next(weighted, evaluation).replace(
            peaks=dealt(peaks, self.round + 1 == self.last),
            map=self.map.updated(batch.unit, draws.sizes, own),
        )

    @compiled()
    def try_out(self, batch: Batch, evaluation: Evaluation) -> Self:
        """Record one candidate's batch."""
        log_densities = jnp.stack([batch.log_map, batch.draws.log_mixture])
        values = divide(evaluation.values, self.stages.absolute[self.last - 1, :, None])
        trial = self.trial.add(self.round - self.last, values, log_densities, self._sets)
        weighted = evaluation.values * jnp.exp(-batch.draws.log_drawn)
        return self._next(weighted, evaluation).replace(trial=trial)

    def _next(self, weighted: Array, evaluation: Evaluation) -> Self:
        stages = self.stages.add(self.round, Moments.of(weighted))
        return self.replace(round=self.round + 1, stages=stages, faults=evaluation.faults)


def dealt(peaks: PeakFit, is_final: Any) -> PeakFit:
    """Deal the slots. Each Student keeps some however little it has found, and so does the uniform.

    While learning, some are left for the map, and Students that are still climbing get more.
    """
    slots, count = peaks.mixture.slots, len(peaks.evidence)

    def deal(claims: Array, total: int, least: int, uniform: int) -> Array:
        floors = np.array([least] * count + [uniform], np.int32)
        ends = jnp.round(jnp.cumsum(claims) / claims.sum() * int(total - floors.sum()))
        return jnp.diff(ends.astype(jnp.int32), prepend=0) + floors

    climbing = jnp.append(peaks.evidence == 0, False).astype(peaks.masses.dtype)
    claims = peaks.masses + 2 * climbing / count
    learning = deal(
        claims,
        slots - slots // 4,
        max(slots // (3 * count), 1) + (slots >= 5 * count),
        max(slots // 16, 1),
    )
    counts = select(is_final, deal(peaks.masses, slots, 1, max(slots // 32, 1)), learning)
    return peaks.replace(mixture=peaks.mixture.replace(counts=counts))
