"""What a sample of paths says, and whether it can be trusted."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._layout import Layout
from ais_jax._pytree import Pytree
from ais_jax._tables import has_values
from ais_jax.engine import report
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.sums import Average
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import Finding, few_draws, is_reliable, sentences, too_few
from ais_jax.kernels.tails import usual_tail_size
from ais_jax.kernels.weights import divide, finite_or_zero, scaled_weights

# A bias of this many standard errors lowers the coverage of a 95% interval to 94.3%.
_HARMLESS_BIAS = 0.25


class PathResult(Pytree):
    """An estimate from paths, with its verdict. Under ``jax.vmap`` it has a leading axis of runs.

    Attributes:
        estimate: The expected payoff, probability or total score.
        log_estimate: Its logarithm, which is right below the range of the dtype too.
        ess: The effective number of paths behind it.
        mean_steps: The mean length of those paths.
        num_unfinished: How many of them were cut off at the step limit.
        tilt: The θ that ``first_passage`` found.
        history: The estimate of each of ``kollman``'s iterations.
    """

    estimate: Estimate
    log_estimate: Estimate
    ess: Array
    mean_steps: Array
    num_unfinished: Array
    _findings: list[Finding]
    tilt: Array | None = None
    history: Estimate | None = None

    @property
    def reliable(self) -> Array:
        """Whether the run passed every check."""
        return is_reliable(self._findings)

    @property
    def warnings(self) -> list[str]:
        """What was seen and what to try. Over many runs each counts those affected."""
        return sentences(self._findings, [])

    def __repr__(self) -> str:
        return str(self._report()) if has_values(self) else f"{type(self).__name__}(...)"

    def _repr_html_(self) -> str | None:
        return self._report()._repr_html_() if has_values(self) else None

    def _report(self) -> report.Report:
        layout = Layout.of(np.empty(self.ess.shape[self.reliable.ndim :]))
        table = report.EstimateTable()
        table.add(layout.names("estimate"), self.estimate, layout)
        if np.any(_underflows(self.log_estimate.value)):
            table.add(layout.names("log estimate"), self.log_estimate, layout)
        figures = [
            f"ESS {np.median(self.ess):,.0f}",
            f"{np.median(self.mean_steps):,.1f} steps a path",
            f"{np.median(self.num_unfinished):,.0f} unfinished",
        ]
        return report.Report.of(table, figures, self)


class Mean(Pytree):
    """The mean of one term for each path, in units of ``exp(log_unit)``."""

    value: Array
    stderr: Array
    log_unit: Array
    ess: Array
    tail: TailFit

    @classmethod
    def of(cls, log_terms: Array, signs: Any, steps: Array) -> "Mean":
        """The error allows for rounding at each step, which may be all the error that there is."""
        sizes, peak = scaled_weights(log_terms)
        live, log_unit = jnp.ones(len(sizes), bool), finite_or_zero(peak)
        average = Average.of((signs * sizes)[None], log_unit[None], live, 1, full=False)
        scaled = average.tally.estimate(few_units=False, unbiased=True)
        roundings = 2 * (1 + steps) + jnp.sqrt(1 + steps) * jnp.abs(log_unit)
        rounding = np.finfo(sizes.dtype).eps * roundings * sizes.mean()
        tail = TailFit.of(log_terms, usual_tail_size(len(sizes)))
        stderr = jnp.hypot(scaled.stderr[0], rounding)
        return cls(scaled.value[0], stderr, log_unit, average.ess[0], tail)

    def estimate(self) -> Estimate:
        """The mean. One that underflows keeps an error bar that covers it."""
        unit = jnp.exp(self.log_unit)
        stderr = jnp.maximum(self.stderr * unit, np.finfo(unit.dtype).tiny)
        return Estimate(self.value * unit, jnp.where(self.stderr == 0, 0, stderr))

    def log_estimate(self) -> Estimate:
        """Its logarithm, which is NaN if it is negative."""
        stderr = jnp.where(self.stderr == 0, 0, self.stderr / jnp.abs(self.value))
        return Estimate(self.log_unit + jnp.log(self.value), stderr)

    def findings(
        self, count: int, unfinished: Array, log_missing: Array, remedy: str
    ) -> list[Finding]:
        """``log_missing`` is what the unfinished paths might have added to the mean."""
        bias = divide(jnp.exp(log_missing - self.log_unit), self.stderr)
        is_small = too_few(self.ess, count / 2)
        empty = self.ess == 0
        return [
            Finding(
                unfinished > 0,
                "{count} paths reached the step limit, and what they had yet to earn is left out. "
                "Raise max_steps, or sample from a law under which paths stop sooner.",
                fatal=(~(bias <= _HARMLESS_BIAS) | empty).any(),
                count=unfinished,
            ),
            Finding(empty.any(), f"No path earned anything, so the error is unknown. {remedy}"),
            few_draws((is_small & ~empty).any(), self.ess.min(), remedy),
            Finding(
                self.tail.is_heavy.any(),
                "The tail of the weighted paths is heavy (Pareto k = {k:.2f}), so the variance may "
                f"be infinite and the error bars too small. {remedy}",
                k=jnp.where(self.tail.is_heavy, self.tail.shape, 0).max(),
            ),
            Finding(
                _underflows(self.log_estimate().value).any(),
                f"The estimate is below the range of {self.value.dtype}: read log_estimate.",
                fatal=False,
            ),
        ]


def _underflows(log_value: Array) -> Array:
    return (log_value < math.log(np.finfo(log_value.dtype).tiny)) & (log_value > -np.inf)
