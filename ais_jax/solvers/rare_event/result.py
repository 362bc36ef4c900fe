"""The result of ``probability``, and its curve of exceedance."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._compiling import compiled
from ais_jax._inputs import as_reals, require
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, is_traced, static
from ais_jax.engine import report
from ais_jax.engine.diagnosis import Diagnosis
from ais_jax.engine.result import Result
from ais_jax.estimation.estimate import Chance, Estimate, reliability_index, shaped
from ais_jax.estimation.verdict import LEAST_ESS, Finding, only_nan
from ais_jax.kernels.refusals import without_derivative
from ais_jax.kernels.weights import divide, normalize
from ais_jax.solvers.census import Census
from ais_jax.solvers.rare_event import checks, regions
from ais_jax.solvers.rare_event.design_points import DesignPoint, DesignPoints
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.regions import Region

_LEAST_ESS = 10

_MOST_REGIONS_SHOWN = 8

_STEPPED = (
    "The gradient is refused: the curve of exceedance has a step at each draw, so its derivative "
    "would read 0. Take finite differences."
)


class ExceedanceCurve(Pytree):
    """The final draws, one set after another, and the log of the event's probability."""

    scores: Array
    log_weights: Array
    log_total: Estimate
    sets: int = static()

    @jax.jit
    def exceedance(self, levels: Array) -> Estimate:
        """P(score ≥ level) for each level."""
        shares, errors = self._beyond(levels)
        value = jnp.where(jnp.isnan(levels), jnp.nan, self.log_total.value + jnp.log(shares))
        return Chance.of_log(Estimate(value, errors, None, self.log_total.df))

    @jax.jit
    def level(self, chances: Array) -> Estimate:
        """The score for each probability, with Woodruff's (1952) error."""
        weights = normalize(self.log_weights)
        ranks = jnp.where(weights > 0, -self.scores, jnp.inf)
        falling, shares = lax.sort((ranks, weights), num_keys=1)
        totals, last = jnp.cumsum(shares), jnp.sum(weights > 0) - 1

        def at(log_shares: Array) -> Array:
            return -falling[jnp.minimum(jnp.searchsorted(totals, jnp.exp(log_shares)), last)]

        wanted = jnp.log(chances) - self.log_total.value
        levels = at(wanted)
        reach = 2 * self._beyond(levels)[1]
        # Near the threshold the curve is known on one side only.
        outer = jnp.minimum(wanted + reach, 0)
        stderr = (at(wanted - reach) - at(outer)) * reach / (outer - wanted + reach) / 2
        is_known = wanted <= 1e-6
        stderr = jnp.where(is_known & jnp.isfinite(reach), stderr, jnp.inf)
        return Estimate(jnp.where(is_known, levels, jnp.nan), stderr, None, self.log_total.df)

    def _beyond(self, levels: Array) -> tuple[Array, Array]:
        """The share of the event beyond each level, and the relative error of that probability."""
        weights = normalize(self.log_weights)

        def of_level(level: Array) -> tuple[Array, Array]:
            terms = jnp.where(self.scores >= level, weights, 0)
            share = terms.sum()
            by_set = divide(terms, share).reshape(self.sets, -1)
            grain = jnp.sum(by_set**2)
            error = jnp.sqrt(self.sets * by_set.sum(axis=1).var(ddof=1) + grain**2)
            error = jnp.maximum(error, self.log_total.stderr)
            return share, jnp.where((share > 0) & (grain * _LEAST_ESS < 1), error, jnp.inf)

        shares, errors = lax.map(of_level, levels.ravel())
        return shares.reshape(levels.shape), errors.reshape(levels.shape)


class RareEvent(Result):
    """A ``Result`` whose target is the nominal law given the event.

    So ``mean``, ``expect`` and ``resample`` are conditional on the event, and ``integral(f)`` is
    the nominal mean of f times the event's indicator. ``draws``, ``ess`` and ``history`` describe
    the final sample, in which a draw outside the event has zero weight. ``proposal`` lives in
    standard normal space.

    Attributes:
        scores: The score of each draw.
    """

    scores: Array
    _threshold: Array
    _normals: Array
    _clues: checks.Clues
    _findings: list[Finding]
    _census: Census | None = None
    _design: DesignPoints | None = None
    _shares: Estimate | None = None
    _constants: tuple[int, ...] = static(default=())
    # Each set's estimate over their mean. Its tangent carries each set's derivative.
    _by_set: Array | None = None

    @property
    def estimate(self) -> Estimate:
        """The probability. Its interval stays between 0 and 1."""
        estimate: Estimate = self._once(_chance)
        return estimate

    @property
    def log_estimate(self) -> Estimate:
        """Its logarithm, which is right below the range of the dtype too."""
        return self.log_z

    @property
    def cv(self) -> Array:
        """The coefficient of variation: the standard error over the probability."""
        stderr: Array = self.log_z.stderr
        return stderr

    @property
    def reliability_index(self) -> Array:
        """The β for which Φ(−β) is the probability."""
        index: Array = self._once(_reliability_index)
        return index

    @property
    def regions(self) -> list[Region]:
        """The failure regions of one run that hold at least 0.1%, the largest first."""
        if self.ess.ndim or is_traced(self):
            raise TypeError("regions is a list for one finished run: pick one, as in result[0].")

        def describe() -> list[Region]:
            weights, draws, normals = map(
                np.asarray, (self._once(_weights), self._once(_rows), self._normals)
            )
            if isinstance(self._proposal, LayeredMixture):
                grouping = self._once(_grouping)
            elif len(centres := self._centres()):
                grouping = regions.group_by_nearest(centres, normals, weights)
            else:
                return []
            found = regions.describe(grouping, self._expect_values, weights, draws, normals)
            return [region._in_form_of(self._layout) for region in found]

        return self._remember("regions", describe)

    @property
    def design_points(self) -> list[DesignPoint]:
        """The most probable point of each failure region, the likeliest first.

        A series system has one for each component. A region whose edge is a jump has none.
        """
        if self._design is None or self.ess.ndim or is_traced(self):
            raise TypeError(
                'design_points are found by a single call from Python, with method="auto" or '
                '"subset". This result has none: it comes from kriging, from inside jit, vmap, '
                "replicate or study, or from an older file."
            )
        return self._design.listed(self._layout, self._component_names())

    @property
    def component_shares(self) -> Estimate:
        """For each component of a system, the share of the system's failures in which it fails."""
        if self._shares is None:
            raise TypeError("component_shares belong to a system: pass system= to probability.")
        return self._shares

    def expect(self, f: Callable[..., Any] | None = None) -> Estimate:
        """E[f | event]. ``f`` defaults to the score, which gives the expected shortfall."""
        if f is not None:
            return super().expect(f)
        shortfall: Estimate = self._each(lambda run: run._expect_values(run.scores))
        return shortfall

    def integral(self, f: Callable[..., Any] | None = None, *, stages: str = "settled") -> Estimate:
        """The nominal mean of f times the event's indicator; without ``f``, the probability."""
        return self.estimate if f is None else super().integral(f, stages=stages)

    def exceedance(self, levels: Any) -> Estimate:
        """P(score ≥ level), for levels from the threshold up, from the same draws.

        The error is infinite where fewer than ten effective draws lie beyond a level.
        """
        given = as_reals(levels, "levels", self._threshold.dtype)
        if not is_traced((given, self)) and not np.min(given) >= np.max(self._threshold):
            raise ValueError(
                f"levels must be at least the threshold, {np.max(self._threshold):g}, since the "
                f"draws aim at the event; got {np.min(given):g}."
            )
        given = without_derivative(given, _STEPPED)
        chances: Estimate = self._each(
            lambda run: _curve(run).exceedance(jnp.where(given >= run._threshold, given, jnp.nan))
        )
        return chances

    def level(self, probabilities: Any) -> Estimate:
        """The inverse of :meth:`exceedance`: the scores that are reached with these probabilities.

        It is NaN for a probability above that of the event.
        """
        given = require(
            as_reals(probabilities, "probabilities", self.log_z.value.dtype),
            lambda p: (p > 0) & (p <= 1),
            "probabilities must lie in (0, 1]",
        )
        given = without_derivative(given, _STEPPED)
        levels: Estimate = self._each(lambda run: _curve(run).level(given))
        return levels

    def _in_form_of(self, nominal: Nominal) -> Self:
        """A result on plain vectors, with the names and the constants of the inputs."""
        mean = shaped(self._mean, nominal.layout)
        return self.replace(_mean=mean, _layout=nominal.layout, _constants=nominal.constants)

    def _expect_values(self, values: Any) -> Estimate:
        estimate = self._record.checked_estimate(
            _as_columns(self._without_data(), values), "expect"
        )
        return shaped(estimate, Layout.of(0.0))

    def _without_data(self) -> Self:
        """Nor with the design points, whose number varies."""
        return super()._without_data().replace(_design=None)

    def _centres(self) -> np.ndarray:
        """The rows about which draws that no learnt mixture made are grouped."""
        if self._proposal is not None:
            return np.asarray(self._proposal.locs)[np.asarray(self._proposal.shares) > 0]
        return np.zeros(0) if self._design is None else self._design.places

    def _components(self) -> Layout:
        """The layout of a system's components, or an empty one."""
        value = () if self._shares is None else self._shares.value
        layout = Layout.of(value)
        return Layout(layout.structure, tuple(it[self.ess.ndim :] for it in layout.shapes))

    def _component_names(self) -> list[Any]:
        layout = self._components()
        return [*range(layout.size)] if layout == Layout.vector(layout.size) else layout.names("")

    def _report(self) -> report.Report:
        if self._design is None or self.ess.ndim:
            return super()._report()
        below, line = self._design.table(self._layout, self._component_names())
        return report.describe(self, self._table(), below=below, line=line)

    def _notes(self) -> list[Finding]:
        if self._design is None or self.ess.ndim or is_traced(self) or not self.design_points:
            return super()._notes()
        radii = np.linalg.norm(np.asarray(self._normals), axis=1).ravel()
        nearest = radii.min(where=np.asarray(self._once(_weights)) > 0, initial=np.inf)
        hidden = Finding(
            nearest + 0.01 < np.asarray(self._design.beta)[0] < np.inf,
            "A draw in the event lies at β = {beta:.2f}, which is likelier than any design point. "
            "The edge there may be a jump, or the budget too small to converge it: see regions.",
            fatal=False,
            beta=nearest,
        )
        return [hidden, *super()._notes()]

    def _table(self) -> report.EstimateTable:
        rows, number = report.EstimateTable(), Layout.of(0.0)
        rows.add(["probability"], self.estimate, number)
        rows.add(["log probability"], self.log_z, number)
        if np.all(np.asarray(self.ess) > 0):
            index = np.asarray(self.reliability_index)
            with np.errstate(over="ignore", invalid="ignore"):
                slope = np.exp(np.asarray(self.log_z.value) + index**2 / 2) * np.sqrt(2 * np.pi)
            rows.add(["reliability index"], Estimate(index, slope * np.asarray(self.cv)), number)
        if self._shares is not None:
            names = [f"share of {name}" for name in self._components().names("component")]
            rows.add(names, self._shares, self._components())
        elif not self.ess.ndim and len(self.regions) > 1:
            for k, region in enumerate(self.regions[:_MOST_REGIONS_SHOWN]):
                rows.add([f"share of region {k + 1} of {len(self.regions)}"], region.share, number)
        return rows

    def _diagnose(self) -> Diagnosis:
        record, log_estimate = self._record, self.log_z
        assert record.allowed_tails is not None
        assert record.draws is not None
        points, ess = record.draws.points[:, : len(self.scores)], record.ess()
        is_learnt = isinstance(self._proposal, LayeredMixture)
        shares = _grouping(self).shares if is_learnt else jnp.ones(1)
        # A constant has no spread for rounding to blur.
        points = points.at[np.array(self._constants)].set(0) if self._constants else points
        findings = [
            *self._findings,
            *checks.precision(points, self.scores, _log_weights(self) > -jnp.inf),
            Finding(
                (ess > LEAST_ESS) & (log_estimate.stderr > 1),
                f"The precision of {self.scores.dtype} is too coarse for the threshold, to which "
                "most scores in the event are rounded. Use float64, or take the score's logarithm "
                "or its distance from the threshold.",
            ),
            *checks.of_sample(ess, len(self.scores), record.allowed_tails, log_estimate),
            *self._clues.findings(log_estimate, shares, self._census),
        ]
        if record.setup.on_nan != "zero":
            findings.insert(0, checks.nan_scores(record.faults, self._clues.log_nan, log_estimate))
        is_void = jnp.isnan(self.scores).all()
        findings = [
            *only_nan(is_void, "score", () if self._args is None else self._args.join()),
            *(finding.unless(is_void) for finding in findings),
        ]
        return Diagnosis(record.allowed_tails.shape, findings)


def _chance(run: RareEvent) -> Estimate:
    return Chance.of_log(run.log_z)


def _reliability_index(run: RareEvent) -> Array:
    return reliability_index(run.log_z.value)


def _log_weights(run: RareEvent) -> Array:
    assert run._record.draws is not None
    return lax.slice_in_dim(run._record.draws.log_weights, 0, len(run.scores))


def _rows(run: RareEvent) -> Array:
    assert run._record.draws is not None
    return run._record.draws.points.T[: len(run.scores)]


def _weights(run: RareEvent) -> Array:
    return normalize(_log_weights(run))


@compiled(once=True)
def log_share_at_threshold(run: RareEvent) -> Array:
    """How far the log of the probability would fall without the scores that equal the threshold."""
    weights, is_beyond = _weights(run), run.scores > run._threshold
    return jnp.where(run.ess > 0, -jnp.log(weights.sum(where=is_beyond) / weights.sum()), 0)


def _grouping(run: RareEvent) -> regions.Grouping:
    return regions.group(run._proposal, run._normals, _weights(run))


def _curve(run: RareEvent) -> ExceedanceCurve:
    return ExceedanceCurve(run.scores, _log_weights(run), run.log_z, len(run._normals))


@compiled(once=True)
def _as_columns(run: RareEvent, values: Array) -> Array:
    return jnp.pad(values, (0, run._record.setup.plan.capacity - len(values)))[None]
