"""``method="betas"``: mixtures of products of betas (Owen and Zhou, 1999 and 2000).

One mixture is fitted to the positive part of the integrand and one to the negative part. Each
stage draws from both and from the uniform, and uses all their components as control variates.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree, all_finite, select, take, when
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide
from ais_jax.proposals.noise import Noise
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.integral.final_sets import (
    MOST_ROWS_WITH_COVARIANCE,
    IntegralSets,
    widest_batch,
)
from ais_jax.solvers.integral.job import Job, Outcome
from ais_jax.solvers.integral.published.auditing import audited
from ais_jax.solvers.integral.published.beta_mixture import (
    BetaFit,
    BetaMixture,
    Data,
    inverse_of_gram,
    log_products,
    points_of,
)
from ais_jax.solvers.integral.space import Evaluation
from ais_jax.solvers.integral.sums import Moments, ValueSummary
from ais_jax.solvers.solve import power_of_two

_LEAST_QUARTIC = 1e-4

# A stage is one batch, except that the last has all the batches that are left.
_LEAST_STAGES, _MOST_STAGES, _WIDEST = 20, 32, 8192
_MATCHING_STAGES, _ADAPTING_STAGES, _LEAST_TO_STOP = 5, 8, 12
_MOST_COMPONENTS, _MOST_PARAMETERS, _DRAWS_PER_PARAMETER = 6, 128, 8
# The shares of the draws that the uniform gets, and that the components get equally.
_DEFENSIVE, _EVEN, _EVEN_MATCHING = 0.1, 0.1, 0.5


class ControlledMean(Pytree):
    """With weights that are fixed in advance the batches' errors form a martingale.

    So the mean is unbiased and the variances add, however each proposal was chosen from the past.

    Attributes:
        weight: The sum of the weights so far.
        quartic: The sum of the draws' errors to the fourth power, in units of ``stderr``.
        correlation: Between the rows' errors, unless there are too many rows.
    """

    weight: Array
    value: Array
    stderr: Array
    quartic: Array
    correlation: Array | None

    @classmethod
    def empty(cls, rows: int, dtype: Any) -> Self:
        """Before any batch."""
        square = np.zeros((rows, rows), dtype) if rows <= MOST_ROWS_WITH_COVARIANCE else None
        return cls(np.zeros((), dtype), *np.zeros((3, rows), dtype), square)  # type: ignore[arg-type, call-arg]

    def add(self, weighted: Array, controls: Array, weight: Array) -> Self:
        """Take in independent values ``f / q``, and controls whose means are all 1."""
        count, share = weighted.shape[1], weight / (self.weight + weight)
        units = (jnp.abs(lax.stop_gradient(weighted)) / count).sum(axis=1)
        units = jnp.where(units > 0, units, 1)
        corrected = _cross_fitted(weighted / units[:, None], controls)
        mean = corrected.mean(axis=1)
        gaps = lax.stop_gradient(corrected - mean[:, None]) / (count * (count - 1)) ** 0.5
        old, new = (1 - share) * self.stderr, share * units
        stderr = jnp.hypot(old, new * jnp.linalg.norm(gaps, axis=1))
        kept, gaps = divide(old, stderr), gaps * divide(new, stderr)[:, None]
        quartic, correlation = self.quartic * kept**4 + (gaps**4).sum(axis=1), self.correlation
        if correlation is not None:
            correlation = correlation * jnp.outer(kept, kept) + matmul(gaps, gaps.T)
        value = self.value + share * (units * mean - self.value)
        return type(self)(self.weight + weight, value, stderr, quartic, correlation)

    def estimate(self, rounding: Array) -> Estimate:
        """With a further error for each row."""
        stderr = jnp.hypot(self.stderr, rounding)
        # A variance that rests on a few draws has few degrees of freedom (Satterthwaite, 1946).
        df = 2 / jnp.maximum(
            (self.quartic * divide(self.stderr, stderr) ** 4).max(), _LEAST_QUARTIC
        )
        if self.correlation is None:
            return Estimate(self.value, stderr, None, df)
        covariance = self.correlation * jnp.outer(self.stderr, self.stderr)
        return Estimate(self.value, stderr, covariance + jnp.diag(rounding**2), df)


def _cross_fitted(values: Array, controls: Array) -> Array:
    """Each half less the controls' errors, with the coefficients of the other half's regression.

    Coefficients from the same draws would bias the mean. A constant lies in the controls' span.
    """

    def corrected(own: slice, other: slice) -> Array:
        predictors = controls[:, other]
        inverse = inverse_of_gram(matmul(predictors, predictors.T))
        coefficients = matmul(matmul(values[:, other], predictors.T), inverse)
        return values[:, own] - matmul(coefficients, controls[:, own] - 1)

    first, second = slice(values.shape[1] // 2), slice(values.shape[1] // 2, None)
    return jnp.hstack([corrected(first, second), corrected(second, first)])


class _Batch(NamedTuple):
    """``controls`` are the components' densities over the mixture's."""

    points: Array
    logs: Array
    log_density: Array
    controls: Array


class _Stages(Pytree):
    """``fits`` has a leading axis for the positive and the negative part."""

    key: Array
    batch: Array
    fits: BetaFit
    stages: Moments
    summary: ValueSummary
    mean: ControlledMean

    @property
    def done(self) -> Array:
        return self.batch

    @property
    def mixture(self) -> BetaMixture:
        shapes, masses = self.fits.shapes, self.fits.masses
        own = divide(jnp.append(masses[:, 0].sum(), masses[:, 1:]), masses.sum())
        is_alive = jnp.append(False, masses[:, 1:] > 0).astype(own.dtype)
        even = jnp.where(self.batch <= _MATCHING_STAGES, _EVEN_MATCHING, _EVEN).astype(own.dtype)
        shares = (1 - _DEFENSIVE - even) * own + even * divide(is_alive, is_alive.sum())
        shares = shares.at[0].add(_DEFENSIVE)
        shapes = jnp.vstack([jnp.ones_like(shapes[0, :1]), *shapes])
        return BetaMixture(shapes, shares / shares.sum())

    @compiled(static=1)
    def ask(self, width: int) -> _Batch:
        mixture = self.mixture
        logs = mixture.draw_logs(Noise(fold_in(self.key, self.batch), width, mixture.shares.dtype))
        log_parts = log_products(mixture.shapes, logs)
        log_density = mixture.log_density(log_parts)
        # A component that is not drawn from would be an unbounded control.
        controls = jnp.where(mixture.shares[:, None] > 0, jnp.exp(log_parts - log_density), 1)
        return _Batch(points_of(logs), logs, log_density, controls)

    @compiled()
    def refit(self, batch: _Batch, values: Array) -> BetaFit:
        weighted = lax.stop_gradient(values) * jnp.exp(-batch.log_density)
        weighted = divide(weighted, Moments.of(weighted).absolute[:, None])

        def one_sign(row: tuple[BetaFit, Array]) -> BetaFit:
            fit, sizes = row[0], jnp.maximum(row[1] * weighted, 0).mean(axis=0)
            data = Data(batch.logs, batch.log_density, sizes)
            updates = (
                lambda: fit,
                lambda: BetaFit.on_hills(data, len(fit.shapes)),
                lambda: fit.matched(data),
                lambda: fit.refined(data),
            )
            phase = jnp.where(fit.masses.any(), 2 + (self.batch >= _MATCHING_STAGES), 1)
            is_due = sizes.any() & (self.batch + 1 < _MOST_STAGES)
            new: BetaFit = lax.switch(jnp.where(is_due, phase, 0), updates)
            return select(all_finite(new), new, fit)

        fits: BetaFit = lax.map(one_sign, (self.fits, np.array([1, -1], weighted.dtype)))
        return fits

    @compiled()
    def tell(self, batch: _Batch, evaluation: Evaluation, fits: BetaFit) -> Self:
        stage, weights = jnp.minimum(self.batch, _MOST_STAGES - 1), jnp.exp(-batch.log_density)
        weighted = evaluation.values * weights

        def count_in(
            sums: tuple[ValueSummary, ControlledMean],
        ) -> tuple[ValueSummary, ControlledMean]:
            weight = jnp.sqrt(1 + stage.astype(weights.dtype))
            return sums[0].add(evaluation, weights)[0], sums[1].add(
                weighted, batch.controls, weight
            )

        summary, mean = when(stage >= _ADAPTING_STAGES, count_in, (self.summary, self.mean))
        return self.replace(
            batch=self.batch + 1,
            fits=fits,
            stages=self.stages.add(stage, Moments.of(weighted)),
            summary=summary.replace(faults=evaluation.faults),
            mean=mean,
        )

    def estimate(self) -> Estimate:
        return self.mean.estimate(self.mixture.rounding * self.summary.moments.absolute)

    @compiled(static=1, once=True)
    def found(self, stages: int) -> tuple[Estimate, ValueSummary, Moments, BetaMixture]:
        return self.estimate(), self.summary, take(self.stages, slice(stages)), self.mixture


class _StageSets(IntegralSets):
    """The method adapts to the end, so all its stages are one phase."""

    def __init__(self, job: Job) -> None:
        width = min(power_of_two(job.budget / _LEAST_STAGES), widest_batch(job), _WIDEST)
        super().__init__(job, job.budget // width, width)

    def start(self) -> _Stages:
        parameters = min(_MOST_PARAMETERS, self.size // _DRAWS_PER_PARAMETER)
        count = np.clip(parameters // (2 * self.job.integrand.dim + 1), 1, _MOST_COMPONENTS)
        state: _Stages = jax.device_put(_start(self.job, int(count)))
        return state

    def step(self, state: _Stages, loop: Loop) -> _Stages:
        batch = state.ask(self.size)
        evaluation = self.job.integrand(batch.points, state.summary.faults)
        fits = state.refit(batch, lax.stop_gradient(evaluation.values))
        return state.tell(batch, evaluation, fits)

    def suffices(self, state: _Stages) -> bool:
        return int(state.done) >= _LEAST_TO_STOP and self.meets_tolerance(
            state, self.job.budget // 2
        )

    def num_sets(self, done: int) -> int:
        return min(done, _MOST_STAGES) - _ADAPTING_STAGES

    def outcome(self, state: _Stages, done: int) -> Outcome:
        return Outcome(*state.found(min(done, _MOST_STAGES)), done * self.size, _ADAPTING_STAGES)


@audited
def betas(job: Job) -> IntegralSets:
    """Refit after every stage, and weight stage k by √k once the fit has settled."""
    return _StageSets(job)


def _start(job: Job, count: int) -> _Stages:
    """No component has any mass, so the first stage is uniform."""
    dim, rows, dtype = job.integrand.dim, job.integrand.rows, job.integrand.dtype
    fits = BetaFit(np.ones((2, count, 2 * dim), dtype), np.zeros((2, count + 1), dtype))  # type: ignore[arg-type]
    stages, mean = Moments.empty(rows, dtype, _MOST_STAGES), ControlledMean.empty(rows, dtype)
    summary = ValueSummary.start(job.integrand, job.no_faults())
    return _Stages(job.key, np.int32(0), fits, stages, summary, mean)  # type: ignore[arg-type]
