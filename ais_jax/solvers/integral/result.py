"""The result of ``integrate``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static
from ais_jax.engine import report
from ais_jax.engine.record import as_total
from ais_jax.engine.result import Result, all_passed
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.verdict import Finding, sentences
from ais_jax.solvers.census import Census
from ais_jax.solvers.integral import checks
from ais_jax.solvers.integral.job import Outcome
from ais_jax.solvers.integral.space import Box, OnBox


class IntegralHistory(Pytree):
    """Each attribute has one entry for each stage, from that stage's draws alone.

    Attributes:
        num_evaluations: The number of draws in this stage and those before it.
        size: The number of draws in it.
        ess: Their effective sample size.
        integral: Their estimate, with the error that independent draws would have.
        settled: Whether the stage counts towards the answer, as the final Sobol sets do.
    """

    num_evaluations: Array
    size: Array
    ess: Array
    integral: Estimate
    settled: Array


class Integral(Result):
    """A ``Result`` whose answer is ``estimate``.

    No draws are kept and there is no density, so ``draws``, ``log_weights``, ``mean`` and
    ``log_z`` are ``None``. So is ``proposal``, if a limit reads a coordinate or nothing was
    evaluated. ``ess`` and ``pareto_k`` are those of the worst component.

    Attributes:
        chi2_per_dof: The agreement of the stages with the answer, leaving out adapting stages
            that found too little. It is near 1 for independent draws that agree, and less for
            Sobol points.
    """

    chi2_per_dof: Array
    _rows: Estimate
    _answer: Estimate
    _stages: IntegralHistory
    _pareto_k: Array
    _findings: list[Finding]
    _output: Layout = static()
    _census: Census | None = None
    _stray: Array | None = None
    _unfollowed: Array | None = None

    @property
    def draws(self) -> None:
        return None

    @property
    def log_weights(self) -> None:
        return None

    @property
    def history(self) -> IntegralHistory:  # type: ignore[override]
        """The figures of every stage."""
        return self._stages

    @property
    def pareto_k(self) -> Array:
        """The shape of the weighted values' tail. Above 0.5 it suggests an infinite variance."""
        return self._pareto_k

    @property
    def reliable(self) -> Array:
        """Whether the run passed every check. A lone peak that left no trace can escape them."""
        findings = self._verdict()
        return all_passed(findings) if findings else jnp.ones(self.ess.shape, bool)

    @property
    def warnings(self) -> list[str]:
        """What was seen and what to try. Over many runs each counts those affected."""
        return sentences(self._verdict(), self._names())

    def log_normalizer(self, *, stages: str = "settled") -> Estimate:
        raise ValueError("An integral has no density to normalise: read result.estimate.")

    def _verdict(self) -> list[Finding]:
        if self._census is None:
            return self._findings
        figures = self._census, self._stray, self._unfollowed
        return [*self._findings, *checks.search_findings(*figures)]

    def _rehearse(self) -> None:
        all_passed(self._findings)

    def _names(self) -> list[str]:
        names = self._output.names("integral")
        if len(names) == self._rows.value.shape[-1]:
            return names
        return [f"{part} {name}" for part in ("Re", "Im") for name in names]

    def _table(self) -> report.EstimateTable:
        rows, names = report.EstimateTable(), self._names()
        rows.add(names, self._rows, Layout.vector(len(names)))
        return rows

    def _report(self) -> report.Report:
        return report.describe(self, self._table(), f"χ²/dof {np.median(self.chi2_per_dof):.2f}")

    def _require_draws(self, what: str) -> None:
        raise ValueError(f"{what} needs draws, and integrate keeps none: use result.proposal.")

    def _estimate(self, f: Callable[..., Any] | None, kind: str) -> Estimate:
        if f is not None:
            self._require_draws("A new function f")
        if kind != "settled":
            raise ValueError("An integral has only one estimate: read result.estimate.")
        return self._answer


def conclude(
    outcome: Outcome,
    box: Box,
    output: Layout,
    on_nan: str,
    probes: int,
) -> Integral:
    """Complete a method's error bars, and judge them."""
    # The count stays out of the compiled code, which other budgets can then share.
    count = outcome.num_evaluations + probes
    outcome = outcome.replace(num_evaluations=min(outcome.num_evaluations, 4096))
    integral: Integral = _conclude(outcome, box, output, on_nan)
    return integral.replace(num_evaluations=as_total(count))


@compiled(static=(2, 3), once=True)
def _conclude(outcome: Outcome, box: Box, output: Layout, on_nan: str) -> Integral:
    summary, stages = outcome.summary, outcome.stages
    tails = summary.fit_tails(outcome.num_evaluations // 2)
    rows = checks.widened(outcome.estimate, summary, tails)
    is_settled = jnp.arange(len(stages.count)) >= outcome.num_adapting
    chi2, gap = checks.disagreement(rows, summary.moments, stages, is_settled)
    findings = [*checks.findings(rows, summary, tails, gap, on_nan), *outcome.findings]
    sizes = stages.count[:, 0].astype(int)
    history = IntegralHistory(
        num_evaluations=jnp.cumsum(sizes),
        size=sizes,
        ess=stages.ess,
        integral=as_given(Estimate(stages.mean, stages.stderr), output),
        settled=is_settled,
    )
    is_fitted = (summary.moments.absolute > 0) | (summary.moments.ess == 0)
    absent: Any = None
    return Integral(
        _mean=absent,
        log_z=absent,
        ess=summary.moments.ess,
        num_evaluations=absent,
        _proposal=None if outcome.proposal is None else OnBox(outcome.proposal, box),
        _record=absent,
        _args=None,
        _layout=box.layout,
        chi2_per_dof=chi2,
        _rows=rows,
        _answer=as_given(rows, output),
        _stages=history,
        _pareto_k=jnp.where(is_fitted, tails.shape, -jnp.inf).max(),
        _findings=findings,
        _output=output,
        _census=outcome.census,
        _unfollowed=outcome.unfollowed,
        _stray=None if outcome.census is None else checks.stray_ratio(summary),
    )


def as_given(rows: Estimate, output: Layout) -> Estimate:
    """An estimate of the rows in the shape of the integrand's value.

    The error of a complex value is complex too: its parts are the errors of the two parts.
    """
    if rows.value.shape[-1] > output.size:
        value, stderr = jax.tree.map(
            lambda parts: lax.complex(*jnp.split(parts, 2, axis=-1)), (rows.value, rows.stderr)
        )
        rows = Estimate(value, stderr, None, rows.df)
    return shaped(rows, output)
