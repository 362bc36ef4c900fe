"""What every call returns."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._device import device
from ais_jax._inputs import as_choice, as_count, as_function, as_key
from ais_jax._layout import Layout
from ais_jax._precision import KeepsPrecision
from ais_jax._pytree import Partition, held_fixed, is_traced, static, take
from ais_jax._tables import has_values
from ais_jax.engine import report
from ais_jax.engine.diagnosis import Diagnosis, diagnose
from ais_jax.engine.ledger import Draws
from ais_jax.engine.record import History, Record, history_of
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.tails import Divergence, exists, judged, suspects, with_tails, withheld
from ais_jax.estimation.verdict import Finding, is_reliable, may_not_exist, nan_mark, sentences
from ais_jax.functions.evaluator import at_draws
from ais_jax.functions.rounding import is_rounded, log_density_rounding, widened_by
from ais_jax.functions.target import args_for
from ais_jax.kernels.refusals import chosen_by
from ais_jax.kernels.resampling import multinomial
from ais_jax.kernels.weights import finite_or_zero
from ais_jax.proposals.base import as_given

T = TypeVar("T")

# Diagnostics need far more memory than their results, so many runs take turns.
_MEMORY_PER_RESULT, _MOST_IN_CPU_CACHE = 32, 8
# From this k̂ on, a tail cannot be told from one that has no mean.
_NO_MEAN = 0.8


class Result(KeepsPrecision):
    """Estimates, the weighted sample, diagnostics and a verdict.

    It is a pytree. From ``replicate`` or ``jax.vmap`` every array has a leading axis of runs, and
    ``result[i]`` is one of them. Diagnostics are computed when they are first read.

    Attributes:
        log_z: The log of the target's normalising constant, from the settled stages.
        ess: The effective sample size, under the method's weighting.
        num_evaluations: How often the target was evaluated, for draws or by the rule.
    """

    _mean: Estimate
    log_z: Estimate
    ess: Array
    num_evaluations: Array
    _proposal: Any
    _record: Record
    _args: Partition | None
    _layout: Layout = static()

    @classmethod
    def _of(cls, record: Record, proposal: Any) -> Self:
        """The result of a finished run, without the target's data."""
        return cls(
            _mean=record.mean(),
            log_z=record.log_z(record.settled),
            ess=record.ess(),
            num_evaluations=record.evaluations()[-1],
            _proposal=proposal,
            _record=record,
            _args=None,
            _layout=Layout.vector(record.setup.dim),
        )

    @property
    def mean(self) -> Estimate:
        """The target's mean, under the method's weighting.

        If the draws are kept, its error is infinite where it may not exist.
        """
        mean = self._mean
        if not jax.tree.leaves(mean) or not (is_traced(self) or has_values(self)):
            return mean
        if self._record.draws is None:
            return exists(mean)
        return self._remember(
            "mean", lambda: with_tails(mean, self._tails(_mean_sample), self._layout)
        )

    @property
    def proposal(self) -> Any:
        """The final proposal."""
        return as_given(self._proposal)

    @property
    def draws(self) -> Any:
        """The draws, of shape ``(n, d)``, or ``None`` if they were not kept."""
        return None if self._record.draws is None else self._once(_draws)

    @property
    def log_weights(self) -> Array | None:
        """The draws' log-weights under the method's weighting. The mean weight estimates Z."""
        return None if self._record.draws is None else self._once(_log_weights)

    @property
    def history(self) -> History:
        """The figures of every stage."""
        history: History = self._once(_history)
        return history

    @property
    def pareto_k(self) -> Array:
        """The shape of the settled weights' tail. Above 0.5 it suggests an infinite variance."""
        shape: Array = self._once(_diagnosis).pareto_k
        return shape

    @property
    def reliable(self) -> Array:
        """Whether the run passed every check. A mode that nothing came near can escape them."""
        return all_passed(self._once(_diagnosis).findings)

    @property
    def warnings(self) -> list[str]:
        """What was seen and what to try. Over many runs each counts those affected."""
        return sentences([*self._once(_diagnosis).findings, *self._notes()], self._layout.names())

    @property
    def estimate(self) -> Estimate:
        """The integral of the target's integrand."""
        return self.integral()

    def expect(self, f: Callable[..., Any] | None = None) -> Estimate:
        """The self-normalised estimate of E[f], under the method's weighting.

        ``f`` takes one point, and the target's ``args`` if it requires further parameters. It
        defaults to the target's integrand; any other needs the draws.
        """
        return self._estimate(f, "expect")

    def integral(self, f: Callable[..., Any] | None = None, *, stages: str = "settled") -> Estimate:
        """The estimate of ∫ f · exp(log_density), which is not divided by Z.

        ``stages="all"`` gives the textbook estimate, from every stage under the method's
        weighting. After a poor start its interval does not cover.
        """
        estimate = self._estimate(f, as_choice(stages, "stages", ("settled", "all")))
        if self._record is None or self._record.setup.dtype != np.float32:
            return estimate
        rounded: Estimate = _with_rounding_of_z(self._without_data(), estimate)
        return rounded

    def log_normalizer(self, *, stages: str = "settled") -> Estimate:
        """``log_z``, or with ``stages="all"`` the textbook estimate, as for :meth:`integral`."""
        stages = as_choice(stages, "stages", ("settled", "all"))
        # All of a solver's sets are settled, and only log_z has the solver's allowances.
        if stages == "settled" or self._record.allowed_tails is not None:
            return self.log_z
        estimate: Estimate = self._once(_textbook_log_z)
        return estimate

    def resample(self, key: Array, n: int) -> Any:
        """``n`` unweighted draws, chosen independently. They are NaN if no draw has weight."""
        self._require_draws("resample")
        keys, n = as_key(key), as_count(n, "n")
        if self.ess.ndim:
            keys = jax.random.split(keys, self.ess.shape)
        assert self._record.draws is not None
        return chosen_by(
            self._without_data()._each(lambda run, key: _resample(run, key, n), keys),
            self._record.draws.log_weights,
            "The gradient is refused: resample chooses among the draws, so its derivative would "
            "miss the change in their weights. Use expect.",
        )

    def __getitem__(self, index: Any) -> "Result":
        if not self.ess.ndim:
            raise TypeError("This Result is one run, so it has no runs to index.")
        runs = np.arange(len(self.ess))[index] if not is_traced(index) else index
        chosen: Result = jax.tree.map(lambda leaf: leaf[runs], self)
        return chosen

    def __repr__(self) -> str:
        return str(self._report()) if has_values(self) else f"{type(self).__name__}(...)"

    def _repr_html_(self) -> str | None:
        return self._report()._repr_html_() if has_values(self) else None

    def _with_args(self, args: Partition | None) -> Self:
        """With the data for functions of the draws, if there are draws."""
        return self.replace(_args=args) if self._record.setup.keep_draws else self

    def _with_draws(self, draws: Draws | None) -> Self:
        """With the points and weights of these draws, or without any until they are put back."""
        if (own := self._record.draws) is None:
            return self
        arrays = {
            name: draws and getattr(draws, name) for name in ("points", "live", "log_weights")
        }
        return self.replace(_record=self._record.replace(draws=own.replace(**arrays)))

    def _with_rounding(self, log_density: Any, points: Array | None = None) -> Self:
        """With the rounding of a float32 log-density in the error bar of log Z.

        It is measured at these columns, or else at draws of the final proposal.
        """
        if not is_rounded(log_density):
            return self
        source = self._proposal if points is None else points
        error = log_density_rounding(log_density, source, self._record.setup.dtype)
        return self.replace(log_z=widened_by(self.log_z, error))

    def _report(self) -> report.Report:
        return report.describe(self, self._table())

    def _table(self) -> report.EstimateTable:
        """The rows that are printed."""
        output = self._record.setup.output
        rows = report.EstimateTable()
        if output is not None:
            rows.add(output.names("integral"), self.integral(), output)
        if not self._record.setup.by_integrand:
            rows.add([f"mean of {name}" for name in self._layout.names()], self.mean, self._layout)
            rows.add(["log Z"], self.log_z, Layout.of(0.0))
        return rows

    def _diagnose(self) -> Diagnosis:
        """The checks of one run."""
        return diagnose(self._record, self._args)

    def _tails(self, sample: Callable[[Any], tuple[Array, Array]]) -> Divergence | None:
        """What the tails say of the means of a function of the draws, in every run."""
        return self._remember(
            sample.__name__, lambda: judged(*_each_compiled(self._without_data(), sample))
        )

    def _rehearse(self) -> None:
        """Call the programs that every reader needs: those of the verdict, and of the mean."""
        all_passed(self._once(_diagnosis).findings)
        if self._record is not None and self._record.draws is not None:
            suspects(*_each_compiled(self._without_data(), _mean_sample))

    def _notes(self) -> list[Finding]:
        """The summaries that may not exist. They leave the verdict as it is."""
        if self._record is None or self._record.draws is None or self._record.setup.by_integrand:
            return []
        found = self._tails(_mean_sample)
        remedy = "Use quantiles of the draws instead."
        return [] if found is None else [may_not_exist(found.diverges, "mean", remedy)]

    def _each(self, compute: Callable[..., T], *per_run: Any) -> T:
        """Apply a function of one run to every run."""
        for _ in range(self.ess.ndim):
            compute = jax.vmap(compute)
        return compute(self, *per_run)

    def _once(self, compute: Callable[[Any], T]) -> T:
        value: T = self._remember(
            compute.__name__, lambda: _each_compiled(self._without_data(), compute)
        )
        return value

    def _without_data(self) -> Self:
        """The result without its data, so that data of a new shape compile nothing again.

        In place of each argument stands a number, which is NaN if the argument holds NaN.
        """
        if self._args is None:
            return self
        args, runs = self._args.join(), self.ess.shape
        marks = self._remember("marks", lambda: [nan_mark(it, runs) for it in args])
        return self.replace(_args=Partition(tuple(marks)))

    def _require_draws(self, what: str) -> None:
        if self._record.draws is None:
            raise ValueError(f"{what} needs the draws, which were not kept: pass keep_draws=True.")

    def _estimate(self, f: Callable[..., Any] | None, kind: str) -> Estimate:
        if f is None:
            if self._record.setup.output is None:
                raise ValueError("The target has no integrand, so pass a function f.")
            estimate: Estimate = _estimate_integrand(self._without_data(), kind)
            return self._checked_integrand(estimate)
        as_function(f, "f")
        self._require_draws("A new function f")

        def of_run(run: Result) -> Estimate:
            values, output = run._evaluate(f, "f")
            return shaped(run._record.checked_estimate(values, kind), output)

        return self._each(of_run)

    def _checked_integrand(self, estimate: Estimate) -> Estimate:
        """The integrand's values are not kept, so its tail is judged by the record's maxima."""
        is_suspect = self._once(_integrand_stands_out)
        if is_traced(is_suspect) or np.any(np.asarray(is_suspect)):
            return withheld(estimate, self._once(_integrand_diverges))
        return exists(estimate)

    def _evaluate(self, f: Callable[..., Any], name: str) -> tuple[Array, Layout]:
        """A user's function at every stored column of one run, and the layout of its value."""
        draws = self._record.draws
        assert draws is not None
        args = () if self._args is None else args_for(f, self._args.join(), name)
        return at_draws(f, args, self._layout, draws.points, draws.log_weights, name)


@compiled(static=1)
def _each_compiled(result: Result, compute: Callable[[Any], Any]) -> Any:
    each = (
        _MEMORY_PER_RESULT
        * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(result))
        / result.ess.size
    )
    most = _MOST_IN_CPU_CACHE if device().is_cpu else max(int(device().working_memory / each), 1)
    if result.ess.ndim != 1 or (count := len(result.ess)) <= most:
        return result._each(compute)
    turns = -(-count // most)
    runs = np.minimum(np.arange(turns * -(-count // turns)), count - 1).reshape(turns, -1)
    parts = jax.lax.map(lambda some: take(result, some)._each(compute), runs.astype(np.int32))
    return jax.tree.map(lambda part: part.reshape(runs.size, *part.shape[2:])[:count], parts)


@compiled(static=1)
def _estimate_integrand(result: Result, kind: str) -> Estimate:
    def of_run(run: Result) -> Estimate:
        record = run._record
        assert record.setup.output is not None
        entry = record.settled if kind == "settled" else record.weighted
        return shaped(record.estimate(entry, kind), record.setup.output)

    return result._each(of_run)


def _mean_sample(run: Result) -> tuple[Array, Array]:
    assert run._record.draws is not None
    return run._record.draws.points, run._record.column_log_weights(False)


def _integrand_stands_out(run: Result) -> Array:
    return run._record.fit_maxima(1).matters


def _integrand_diverges(run: Result) -> Array:
    weights, terms = run._record.fit_maxima(0), run._record.fit_maxima(1)
    return terms.is_heavy & (terms.shape > _NO_MEAN) & ~weights.is_heavy


@compiled(once=True)
def _with_rounding_of_z(result: Result, integral: Estimate) -> Estimate:
    """An integral is in proportion to Z, so it shares the rounding that was measured for log Z."""

    def of_run(run: Result, integral: Estimate) -> Estimate:
        share = _rounding_of_log_z(run)
        return integral.replace(
            stderr=jax.tree.map(
                lambda value, error: jnp.hypot(error, finite_or_zero(share * abs(value))),
                integral.value,
                integral.stderr,
            )
        )

    return result._each(of_run, integral)


def _rounding_of_log_z(run: Result) -> Array:
    """What the error of log Z holds beyond that of sampling."""
    whole, sampling = lax.stop_gradient(
        (run.log_z.stderr, run._record.log_z(run._record.settled).stderr)
    )
    return jnp.sqrt(jnp.maximum(finite_or_zero(whole**2 - sampling**2), 0))


@compiled(static=2)
def _resample(run: Result, key: Array, n: int) -> Any:
    assert run._record.draws is not None
    chosen = run._record.draws.points.T[multinomial(key, run._record.column_log_weights(False), n)]
    if jnp.issubdtype(chosen.dtype, jnp.floating):
        chosen = jnp.where(run._record.weighted.points.total > 0, chosen, jnp.nan)
    return run._layout.unflatten(chosen)


def _draws(run: Result) -> Any:
    assert run._record.draws is not None
    return run._layout.unflatten(run._record.draws.points.T[run._record.setup.plan.live_columns])


def _log_weights(run: Result) -> Array:
    return run._record.column_log_weights(False)[run._record.setup.plan.live_columns]


def _history(run: Result) -> History:
    history, output = history_of(run._record), run._record.setup.output
    integral = history.integral and output and shaped(history.integral, output)
    # A solver has spent some of its budget before the first of these stages.
    counts = history.num_evaluations + (run.num_evaluations - history.num_evaluations[-1])
    mean = shaped(history.mean, run._layout)
    return history.replace(num_evaluations=counts, mean=mean, integral=integral)


def _diagnosis(run: Result) -> Diagnosis:
    return held_fixed(run)._diagnose()


all_passed = compiled(once=True)(is_reliable)


def _textbook_log_z(run: Result) -> Estimate:
    estimate = run._record.log_z(run._record.weighted)
    if run._record.setup.dtype != np.float32:
        return estimate
    return estimate.replace(stderr=jnp.hypot(estimate.stderr, _rounding_of_log_z(run)))
