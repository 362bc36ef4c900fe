"""A VEGAS map, which is the first attempt of ``method="auto"`` and enough for a broad integrand."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, select, static, take
from ais_jax.adaptation.vegas import smoothed
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions.faults import Faults
from ais_jax.kernels.cpu import stored
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.sobol import sobol_block
from ais_jax.kernels.weights import divide
from ais_jax.proposals.vegas_map import VegasMap
from ais_jax.solvers.integral.job import Job
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments, sizes_of

_PRIOR_DRAWS, _MEMORY = 10.0, 0.5
# The share of each axis that stays uniform, and the bins given to each e-fold of their width.
_EVEN, _GRADING = 0.01, 0.3

EXPLORING_BATCHES, MOST_BATCHES = 2, 32
# The effective share of each of the first batches, below which the mixture is called in.
_LEAST_EFFICIENCY = (0.05, 0.05, 0.15, 0.4, 0.6, 0.6, 0.0)
_ROUNDS_COMPARED = 3
# A batch is read as this many short Sobol sets.
PARTS = 8
# Sobol points gain more in the long final sets than in the short ones of the trial.
_GROWTH = 1.4


class MapFit(Pytree):
    """A map on the unit cube, and the effective number of draws behind it."""

    grid: VegasMap
    evidence: Array

    def updated(self, unit: Array, sizes: Array, own: Array | None) -> Self:
        """Move towards the least variance, at which each bin has the same root mean square.

        Args:
            unit: The columns that the map takes to the draws.
            sizes: The integrand's size over the density that was drawn from.
            own: The map's density over that density, or ``None`` if they are the same.
        """
        grid = self.grid
        if own is None:
            wanted = jnp.sqrt(smoothed(grid.bin_sums(unit, sizes**2)))
        else:
            # A ratio of two sums has no noise where the map already fits.
            squares, counts = (grid.bin_sums(unit, it) for it in (divide(sizes**2, own), own))
            wanted = jnp.sqrt(divide(smoothed(squares), smoothed(counts)))
        wanted = divide(wanted, wanted.sum(axis=1, keepdims=True))

        # A bin much wider than its neighbour holds a tail, and with it rare large weights.
        widths = jnp.diff(grid.edges)
        steps = jnp.pad(jnp.diff(jnp.log(widths)), ((0, 0), (1, 1)))
        excess = jnp.maximum(steps[:, :-1], 0) + jnp.maximum(-steps[:, 1:], 0)
        wanted += _EVEN * widths + _GRADING / grid.bins * excess**2 / (0.5 + excess)

        size, evidence = divide(sizes.sum() ** 2, jnp.vdot(sizes, sizes)), _MEMORY * self.evidence
        rate = size / (size + evidence + _PRIOR_DRAWS)
        masses = rate * wanted / wanted.sum(axis=1, keepdims=True) + (1 - rate) / grid.bins
        return type(self)(grid.rebinned(masses), evidence + size)


def expected_error(variance: Array, sobol: Array) -> Array:
    """A measure of the squared error of long sets, from a draw's variance.

    ``sobol`` is what the variance would have to be to explain the spread of short Sobol sets.
    """
    gain: Array = jnp.minimum(divide(sobol, variance), 1) ** _GROWTH
    return variance * gain


class MapTraining(Pytree):
    """A map in training. The first batches are uniform, and are parts of one Sobol set.

    Attributes:
        suffices: Whether every batch so far was efficient enough.
        errors: For each batch, the error that long Sobol sets from its map would have.
    """

    key: Array
    round: Array
    fit: MapFit
    suffices: Array
    errors: Array
    stages: Moments
    faults: Faults
    width: int = static()

    @classmethod
    def start(cls, job: Job, width: int) -> Self:
        """With a uniform map. Hints always call for the mixture."""
        integrand = job.integrand
        cube = np.tile(np.array([0, 1], integrand.dtype), (integrand.dim, 1))
        grid = VegasMap(cube, bins=int(np.clip(width // 32, 8, 128)), smooth=True)
        zero: Any = np.zeros((), integrand.dtype)
        figures: Any = (
            np.int32(0),
            MapFit(grid, zero),
            np.bool_(not job.peaks.size),
            np.zeros(MOST_BATCHES, integrand.dtype),
            Moments.empty(integrand.rows, integrand.dtype, MOST_BATCHES),
            job.no_faults(),
            width,
        )
        return cls(job.key, *figures)

    @compiled()
    def ask(self) -> tuple[Array, Array, Array]:
        """Sobol points, their images under the map, and the log-density there."""
        grid, is_exploring = self.fit.grid, self.round < EXPLORING_BATCHES

        def make(key: Array, block: Array) -> Array:
            return sobol_block(key, grid.dim, self.width, block, grid.edges.dtype)

        key = fold_in(self.key, jnp.where(is_exploring, 0, self.round))
        unit = stored(make, self.round, key, jnp.where(is_exploring, self.round, 0))
        return unit, *grid.forward(unit)

    @compiled()
    def tell(self, unit: Array, log_density: Array, evaluation: Evaluation) -> Self:
        """Move the map, and judge it."""
        weighted = evaluation.values * jnp.exp(-log_density)
        moments, sizes = Moments.of(weighted), sizes_of(weighted)
        fit = self.fit.updated(unit, sizes, None)
        least = jnp.take(np.array(_LEAST_EFFICIENCY, sizes.dtype), self.round, mode="clip")
        means = divide(weighted.reshape(len(weighted), PARTS, -1).mean(axis=2).T, moments.absolute)
        variance = divide(moments.stderr, moments.absolute) ** 2 * self.width
        error = expected_error(variance, means.var(axis=0, ddof=1) * self.width / PARTS)
        is_efficient = moments.ess >= least * self.width
        return self.replace(
            round=self.round + 1,
            fit=select(self.round + 1 >= EXPLORING_BATCHES, fit, self.fit),
            suffices=self.suffices & is_efficient & ~_is_plain_with_bumps(evaluation.values),
            errors=self.errors.at[self.round].set(error.sum()),
            stages=self.stages.add(self.round, moments),
            faults=evaluation.faults,
        )

    @compiled(static=2, once=True)
    def has_converged(self, tolerance: Any, is_complex: bool) -> Array:
        """Whether it has passed every test, and has cost as much as the final sets would now."""
        last = take(self.stages, self.round - 1)
        pooled = Estimate(last.mean, last.stderr / jnp.sqrt(self.round.astype(last.mean.dtype)))
        is_met: Array = tolerance.is_met(pooled, is_complex)
        return is_met & (self.round >= np.count_nonzero(_LEAST_EFFICIENCY))

    @compiled(once=True)
    def best_map(self) -> VegasMap:
        """The map, or a uniform one if the exploring batches did better than the last ones."""
        grid, last = self.fit.grid, self.round - 1 - np.arange(_ROUNDS_COMPARED)
        is_worse = self.errors[last].mean() >= self.errors[:EXPLORING_BATCHES].mean()
        even = np.linspace(0, 1, grid.bins + 1, dtype=grid.edges.dtype)
        return grid.replace(edges=jnp.where(is_worse, even, grid.edges))


def _is_plain_with_bumps(values: Array) -> Array:
    """Whether a row is constant but for a few points, which may be on the flank of a high peak."""
    sizes = jnp.abs(values)
    floor = sizes.min(axis=1, keepdims=True)
    raised = (sizes > floor * (1 + 1e-3)).sum(axis=1)
    is_bumpy = (sizes > floor).any(axis=1) & (raised < _LEAST_EFFICIENCY[0] * sizes.shape[1])
    return (is_bumpy & (2 * (sizes == floor).sum(axis=1) > sizes.shape[1])).any()
