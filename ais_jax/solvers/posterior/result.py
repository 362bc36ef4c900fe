"""The result of ``sample``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._inputs import as_function, as_reals, require
from ais_jax._layout import Layout
from ais_jax._precision import in_own_precision
from ais_jax._pytree import is_traced, static
from ais_jax.engine import report
from ais_jax.engine.diagnosis import Diagnosis, coarse_coordinate, diagnose
from ais_jax.engine.ledger import Draws
from ais_jax.engine.result import Result, _diagnosis, _mean_sample
from ais_jax.estimation.estimate import Estimate, shaped
from ais_jax.estimation.tails import Divergence, TailFit, with_tails
from ais_jax.estimation.verdict import Finding, may_not_exist, sentences
from ais_jax.functions.evaluator import at_draws
from ais_jax.functions.target import args_for, require_one_number
from ais_jax.kernels.linalg import matmul
from ais_jax.kernels.refusals import chosen_by
from ais_jax.kernels.weights import finite_or_zero, normalize
from ais_jax.solvers.census import Census
from ais_jax.solvers.final_sets import replay
from ais_jax.solvers.posterior import checks, circular, summaries
from ais_jax.solvers.posterior.modes import Hills, Mode, modes_of, table

_TAIL_REMEDY = (
    "The heaviest draw is at {point}, farthest out along {coordinate}. If it is on another peak, "
    "give it in starts=. If not, raise the budget, or reparameterise to bring {coordinate} nearer "
    "to a normal."
)
_REWEIGHTED_REMEDY = (
    "The new density is too far from the old along {coordinate} for these draws: call sample on it."
)
_SEARCH_REMEDY = (
    "Narrower bounds, or the prior as init, make the search shorter. Inside jit, vmap, replicate "
    "and study it cannot go on."
)

OTHER_FORM = "Raise the budget, or write the model in its other form, centred or non-centred."
# The warnings that blame the proposal are known by these words.
_OF_MISFIT = _TAIL_REMEDY, OTHER_FORM, "The stages disagree"

# A peak is evaluated like a draw whose log-weight is this far below the largest.
_NO_WEIGHT = 1e4


class Posterior(Result):
    """A ``Result`` with summaries. Parameters keep the shape and names of ``init``.

    ``draws``, ``ess`` and ``history`` describe the final sample, with one stage for each set.
    ``proposal`` lives in the unbounded space of the parameters that are not fixed. A periodic
    coordinate has its circular mean, and its other summaries are taken within half a period of
    that.

    Attributes:
        aux: With ``has_aux=True``, the extras of every draw, with a leading axis as in ``draws``.
    """

    _findings: list[Finding]
    _nan_share: Array
    # After ``transform``: the parameters that were sampled, of which ``_findings`` speak.
    _sampled: Layout | None = static(default=None)
    _periods: Array | None = None
    _is_reweighted: bool = static(default=False)
    _hills: Hills | None = None
    _census: Census | None = None
    # The coordinates that equal bounds have fixed, if there are any.
    _is_fixed: Array | None = None
    aux: Any = None

    @property
    def warnings(self) -> list[str]:
        """What was seen and what to try. Over many runs each counts those affected."""
        findings, count = self._once(_diagnosis).findings, len(self._findings)
        sampled = (self._sampled or self._layout).names()
        own = [*findings[count:], *self._notes()]
        return sentences(findings[:count], sampled) + sentences(own, self.names)

    @property
    def std(self) -> Estimate:
        """The standard deviation of each parameter. Its error is infinite if it may not exist."""
        return self._remember(
            "std", lambda: with_tails(self._once(summaries.std), self._tails_of_std(), self._layout)
        )

    @property
    def cov(self) -> Array:
        """The covariance matrix of the flattened parameters, in the order of :attr:`names`.

        A variance that may not exist is infinite, and the rest of its row and column is NaN.
        """
        matrix: Array = self._once(summaries.cov)
        if (found := self._tails_of_std()) is not None:
            matrix = summaries.without_rows(matrix, found.diverges)
        return matrix

    @property
    def names(self) -> list[str]:
        """The name of each coordinate."""
        return self._layout.names()

    @property
    def modes(self) -> list[Mode]:
        """Those that hold a millionth of the mass or more, heaviest first.

        Each has its ``share``, which is an ``Estimate``, its ``mean`` and its ``peak``.
        """
        if self.ess.ndim or is_traced(self):
            raise TypeError(
                "modes is a list whose length differs from run to run. Read it outside jit and "
                "vmap, and of one run: posteriors[0].modes."
            )
        if (hills := self._hills) is None or not np.any(hills.is_mode):
            raise ValueError("This posterior was saved by a release that kept no modes.")
        given = hills, self._record, self._periods, self._layout
        return [*self._remember("modes", lambda: modes_of(*given))]

    @property
    def num_starts(self) -> Any:
        """The independent starts from which the search climbed to a summit."""
        return 0 if self._census is None else self._census.starts.astype(np.int32)

    @property
    def smallest_basin(self) -> Any:
        """A mode that draws a larger share of the starts was found, with 95% confidence."""
        return 1.0 if self._census is None else self._census.smallest_basin

    def quantile(self, q: Any) -> Any:
        """Weighted quantiles of each parameter. The axes of ``q`` come before the parameter's."""
        levels = require(as_reals(q, "q"), lambda x: (x >= 0) & (x <= 1), "q must lie in [0, 1]")
        assert self._record.draws is not None
        return chosen_by(
            self._without_data()._each(lambda run: summaries.quantile(run, levels)),
            self._record.draws.log_weights.sum() + levels.sum(),
            "The gradient is refused: a quantile is one of the draws, so its derivative would miss "
            "the change in their weights. Take finite differences with one key.",
        )

    def summary(self) -> str:
        """A table of means, standard deviations and quantiles, with the verdict."""
        rows = report.EstimateTable("sd", "5%", "50%", "95%")
        quantiles = self.quantile(np.array([0.05, 0.5, 0.95]))
        columns = [
            jax.tree.map(lambda x, k=k: np.take(np.asarray(x), k, axis=self.ess.ndim), quantiles)
            for k in range(3)
        ]
        spreads = jax.tree.map(
            lambda value, diverges: np.where(diverges, np.inf, value),
            self.std.value,
            self.std.diverges,
        )
        rows.add(self.names, self.mean, self._layout, spreads, *columns)
        rows.add(["log Z"], self.log_z, Layout.of(0.0))
        return self._with_search(rows)

    def _report(self) -> report.Report:
        return self._with_search(self._table())

    def _with_search(self, rows: report.EstimateTable) -> report.Report:
        """The report of a table, with the modes and how far the search for them went."""
        if self._census is None or self.ess.ndim or not self._census.starts:
            return report.describe(self, rows)
        census, modes = jax.device_get(self._census), self.modes
        search = (
            f"{len(modes)} mode{'s' * (len(modes) != 1)} from {census.starts:,.0f} starts; a basin "
            f"that draws under {100 * census.smallest_basin:.2g}% of them could have escaped"
        )
        return report.describe(
            self, rows, below=table(modes) if len(modes) > 1 else [], line=search
        )

    def reweight(self, log_ratio: Callable[..., Any]) -> "Posterior":
        """The posterior under another prior, from the same draws and with its own verdict.

        ``log_ratio(x)`` is the new log-density less the old. It must be −∞ or finite wherever the
        old density is positive, and it cannot add mass where the old one has none.
        """

        def of_run(run: Posterior) -> Posterior:
            values, output = run._evaluate(log_ratio, "log_ratio")
            require_one_number(output, "log_ratio")
            changed: Posterior = _reweight(run.replace(_args=None), values[0])
            return changed.replace(_args=run._args)

        return self._each(of_run)

    def transform(self, f: Callable[..., Any]) -> "Posterior":
        """The posterior of ``f(x)``, from the same draws and with its own verdict.

        ``f`` takes one point, and ``args`` if it requires further parameters. It returns an array
        or a pytree of any size, which gives the new names. It need not be invertible, and
        ``log_z`` does not change.
        """
        as_function(f, "f")

        def of_run(run: Posterior) -> Posterior:
            changed: Posterior = _transform(run.replace(_args=None), *_with_peaks(run, f))
            return changed.replace(_args=run._args)

        return self._each(of_run)

    def _diagnose(self) -> Diagnosis:
        remedy = _REWEIGHTED_REMEDY if self._is_reweighted else _TAIL_REMEDY
        given = self._nan_share, remedy, _is_meant_constant(self)
        shape, findings = diagnose(self._record, self._args, *given)
        own = [] if self._sampled is None else [_not_finite(self)]
        own += [] if self._census is None else [self._census.finding("modes", _SEARCH_REMEDY)]
        # No proposal fits an improper density, so advice on the fit would mislead.
        is_improper = checks.found_improper(self._findings)
        findings = [it.unless(is_improper) if "coordinate" in it.figures else it for it in findings]
        return Diagnosis(shape, [*self._findings, *own, _precision(self), *findings])

    @property
    def _is_misfit(self) -> bool:
        """Whether the verdict fails, and only because the proposal does not fit."""
        fatal = [it for it in self._once(_diagnosis).findings if np.asarray(it.fatal)]
        return bool(fatal) and all(
            any(words in it.template for words in _OF_MISFIT) for it in fatal
        )

    def _tails_of_std(self) -> Divergence | None:
        if (found := self._tails(summaries.variance_sample)) is None:
            return None
        means = self._tails(_mean_sample)
        in_units: Divergence = summaries.for_std(self._without_data(), found, means)
        return in_units

    def _notes(self) -> list[Finding]:
        remedy = "Use its quantiles, or a prior with lighter tails."
        means, spreads = self._tails(_mean_sample), self._tails(summaries.variance_sample)
        notes = [] if means is None else [may_not_exist(means.diverges, "mean", remedy)]
        if spreads is not None:
            only = spreads.diverges if means is None else spreads.diverges & ~means.diverges
            notes.append(may_not_exist(only, "variance", remedy))
        return notes


def as_posterior(
    result: Result,
    layout: Layout,
    findings: list[Finding],
    nan_share: Array,
    periods: Array | None,
    tails: TailFit | None = None,
) -> Posterior:
    """Name the parameters of an engine's result, and complete its error bars.

    Sobol points can make the sampling error smaller than the rounding in the log-density, and
    smaller than what a moderately heavy tail hides. So both are added. ``tails`` are those of the
    sampled parameters, if the result holds a function of them.
    """
    if periods is not None:
        result = circular.with_circular_means(result, periods)
    fields: dict[str, Any] = {
        name: value for name, value in vars(result).items() if name != "_cache"
    }
    record = result._record.replace(allowed_tails=tails or result._record.fit_tails())
    fields |= {"_layout": layout, "_record": record}
    posterior = Posterior(**fields, _findings=findings, _nan_share=nan_share, _periods=periods)
    size = jnp.abs(finite_or_zero(result.log_z.value)) + layout.size
    rounding = 2 * np.finfo(size.dtype).eps * size
    spread = jnp.sqrt(lax.stop_gradient(summaries.variances(posterior)))
    mean = result._mean
    mean = mean.replace(stderr=jnp.hypot(mean.stderr, rounding * spread / 4))
    offsets, weights = summaries.weighted_offsets(posterior)
    assert record.allowed_tails is not None
    unseen = record.allowed_tails.unseen()[0] * lax.stop_gradient(weights).max()
    log_z = result.log_z.replace(stderr=jnp.hypot(result.log_z.stderr, jnp.hypot(rounding, unseen)))
    mean = record.allow_for_tails(mean, offsets * weights)
    if periods is not None:
        is_unknown = circular.has_no_direction(record, periods)
        mean = mean.replace(stderr=jnp.where(is_unknown, jnp.inf, mean.stderr))
    return posterior.replace(_mean=shaped(mean, layout), log_z=log_z)


def _precision(run: Posterior) -> Finding:
    dtype = run._record.setup.dtype
    mean, spread = run._record.weighted.points.mean, jnp.sqrt(summaries.variances(run))
    blurred = (np.finfo(dtype).eps * jnp.abs(mean) > 0.02 * spread) & (run.ess > 100)
    return coarse_coordinate(blurred & ~_is_meant_constant(run), dtype)


def _is_meant_constant(run: Posterior) -> Any:
    """A parameter may be fixed, and a function of them constant, like a correlation's diagonal."""
    if run._sampled is not None:
        return summaries.constant_coordinates(run)
    return np.False_ if run._is_fixed is None else run._is_fixed


def _not_finite(run: Posterior) -> Finding:
    assert run._record.draws is not None
    is_broken = ~jnp.isfinite(run._record.draws.points).all(axis=1)
    return Finding(
        is_broken.any(),
        "{coordinate} is NaN or infinite at draws that have weight, so its summaries are void. "
        "Check the function that computes it.",
        coordinate=is_broken.argmax(),
    )


def _like(
    run: Posterior, result: Result, layout: Layout, nan_share: Array, tails: TailFit | None = None
) -> Posterior:
    """A replayed result, which inherits what was found while sampling."""
    posterior = as_posterior(result, layout, run._findings, nan_share, run._periods, tails)
    kept = {name: getattr(run, name) for name in ("_is_reweighted", "_hills", "_census", "aux")}
    posterior = posterior.replace(**kept)
    if run._is_fixed is not None:
        value, stderr = map(layout.flatten, (posterior._mean.value, posterior._mean.stderr))
        flat = posterior._mean.replace(value=value, stderr=stderr)
        mean = summaries.pinned(flat, run._is_fixed, layout.flatten(run._mean.value))
        return posterior.replace(_mean=shaped(mean, layout), _is_fixed=run._is_fixed)
    if run._sampled is None:
        return posterior
    flat = posterior._mean.replace(
        value=result._mean.value, stderr=layout.flatten(posterior._mean.stderr)
    )
    mean = summaries.with_rounding(flat, flat.value, summaries.constant_coordinates(posterior))
    return posterior.replace(_mean=shaped(mean, layout), _sampled=run._sampled)


@compiled()
def _reweight(run: Posterior, log_ratios: Array) -> Posterior:
    draws = run._record.draws
    assert draws is not None
    changed = jnp.where(draws.log_weights > -jnp.inf, draws.log_weights + log_ratios, -jnp.inf)
    is_nan = jnp.isnan(changed).astype(changed.dtype)
    nan_share = run._nan_share + matmul(normalize(draws.log_weights), is_nan)
    result = replay(run, draws.points, changed)
    return _like(run.replace(_is_reweighted=True), result, run._layout, nan_share)


def _with_peaks(run: Posterior, f: Callable[..., Any]) -> tuple[Array, Layout]:
    """A function at the draws and then at the peaks, as columns."""
    assert run._record.draws is not None
    args = () if run._args is None else args_for(f, run._args.join(), "f")
    return at_draws(f, args, run._layout, *_joined(run._record.draws, run._hills), "f")


@compiled(once=True)
def _joined(draws: Draws, hills: Hills | None) -> tuple[Array, Array]:
    if hills is None:
        return draws.points, draws.log_weights
    log_weights = jnp.where(hills.is_mode, draws.log_weights.max() - _NO_WEIGHT, -jnp.inf)
    return jnp.hstack([draws.points, hills.peaks.T]), jnp.hstack([draws.log_weights, log_weights])


@compiled(static=2)
def _transform(run: Posterior, values: Array, layout: Layout) -> Posterior:
    draws = run._record.draws
    assert draws is not None
    if run._sampled is None:
        run = run.replace(_sampled=run._layout, _findings=[*run._findings, _precision(run)])
    values, peaks = jnp.split(values.astype(draws.points.dtype), [len(draws.log_weights)], axis=1)
    if (hills := run._hills) is not None:
        labels = hills.label(lax.stop_gradient(draws.points), run._periods)
        run = run.replace(_hills=hills.replace(peaks=lax.stop_gradient(peaks.T), labels=labels))
    # An overflow at a draw without weight must not spread NaN through the sums.
    is_void = ~jnp.isfinite(values) & ~(normalize(draws.log_weights) > 0)
    log_weights = jnp.where(is_void.any(axis=0), -jnp.inf, draws.log_weights)
    result = replay(run, jnp.where(is_void, 0, values), log_weights)
    # A heavy tail of the values says nothing against the sample. Each summary checks its own.
    tails = run._record.allowed_tails
    changed = _like(
        run.replace(_periods=None, _is_fixed=None), result, layout, run._nan_share, tails
    )
    return changed.replace(log_z=run.log_z)


@in_own_precision
def log_bayes_factor(first: Result, second: Result) -> Estimate:
    """``log(Z₁ / Z₂)`` from two independent results. The densities must keep their constants."""
    for name, result in (("first", first), ("second", second)):
        if not isinstance(result, Result):
            raise TypeError(f"{name} must be a Result; got {type(result).__name__}.")
        if result.log_z is None:
            raise ValueError(f"{name} is an integral, which has no log_z: read its estimate.")
    one, two = first.log_z, second.log_z
    variance = one.stderr**2 + two.stderr**2
    # Welch and Satterthwaite's degrees of freedom.
    doubt = sum((it.stderr**2 / variance) ** 2 / it.df for it in (one, two) if it.df is not None)
    df = None if one.df is None and two.df is None else 1 / jnp.nan_to_num(doubt, nan=1.0)
    # An error bar that the verdict has disowned is not passed on.
    stderr = jnp.where(first.reliable & second.reliable, jnp.sqrt(variance), jnp.inf)
    return Estimate(one.value - two.value, stderr, None, df)
