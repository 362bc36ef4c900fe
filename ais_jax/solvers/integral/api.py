"""``integrate``: an integral in one call."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_choice, as_finite, as_function, as_key, as_number, require
from ais_jax._pytree import is_traced, static
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.target import Target
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.integral.automatic import automatic
from ais_jax.solvers.integral.empty import nothing
from ais_jax.solvers.integral.final_sets import IntegralSets
from ais_jax.solvers.integral.job import Job, Tolerance
from ais_jax.solvers.integral.limits import Limits
from ais_jax.solvers.integral.published.auditing import audited
from ais_jax.solvers.integral.published.betas import betas
from ais_jax.solvers.integral.published.divonne import divonne
from ais_jax.solvers.integral.published.miser import miser
from ais_jax.solvers.integral.published.split_vegas import split_vegas
from ais_jax.solvers.integral.published.vegas import classic_vegas
from ais_jax.solvers.integral.region import Region, as_region
from ais_jax.solvers.integral.result import Integral
from ais_jax.solvers.integral.space import Box, Integrand
from ais_jax.solvers.solve import Problem, as_budgets, solve

METHODS: dict[str, Callable[[Job], IntegralSets]] = {
    "auto": automatic,
    "vegas": audited(classic_vegas),
    "miser": miser,
    "divonne": divonne,
    "split_vegas": split_vegas,
    "betas": betas,
}
# The batches, of 1,024 points or more at such a budget, are counted in 32 bits.
_MOST_BUDGET = 10**12
_USUAL_BUDGET, _CAP = 100_000, 2_000_000


@resumable
@in_dtype("bounds", "peaks")
def integrate(
    key: Array,
    integrand: Callable[..., Any],
    bounds: Any,
    budget: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: str = "auto",
    peaks: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
) -> Integral:
    """The integral of a function between limits, with an error bar and a verdict, without tuning.

    It explores, and learns a VEGAS map. If that is not enough, it searches for peaks until no new
    ones turn up, and learns a mixture of them. It freezes whichever does best in a trial, and
    spends the rest of the budget on scrambled Sobol sets. The answer is ``result.estimate``.
    The call can be put inside ``jit``, ``vmap`` and ``grad``, without a tolerance or a black box.

    Args:
        key: A JAX random key.
        integrand: ``integrand(x, *args)`` for one point of shape ``(d,)``, or a ``BlackBox``. It
            returns a real or complex number, array or pytree. It is never called on a bound.
        bounds: One ``(low, high)`` for each coordinate, with ±∞ or ``None`` for an open end. A
            limit may be a function of the point that reads only earlier coordinates, and gets
            ``args`` if it requires further parameters. Reversed limits change the sign, and equal
            ones give zero.
        budget: The most evaluations. By default a plain integrand gets 100,000, and one whose peaks
            call for more gets up to 2,000,000. A ``BlackBox``, a published method, and a call in
            ``jit``, ``vmap``, ``grad``, ``replicate`` or ``study`` get 100,000 at most.
        args: Data for ``integrand``. The estimate can be differentiated with respect to them.
        method: ``"auto"``, or a published method: ``"vegas"``, ``"miser"``, ``"divonne"``,
            ``"split_vegas"`` or ``"betas"``.
        peaks: Points at or near peaks that may be too narrow to find, of shape ``(count, d)``.
        rtol: Stop once the standard error of every component is this share of its value.
        atol: Stop once it is this small. With both, either suffices for a component.
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it,
            and goes on if it has a larger budget or a tighter tolerance.
        on_nan: As for ``run``.
        dtype: ``float32`` or ``float64``. By default it is float64, whatever JAX's setting, and
            inside ``jit``, ``vmap`` and ``grad`` the caller's precision.
    """
    key = as_key(key)
    method, on_nan = as_choice(method, "method", METHODS), as_choice(on_nan, "on_nan", ON_NAN)
    target = Target(integrand=as_function(integrand, "integrand"), args=args)
    box, region = as_region(Limits.of(bounds, target.args))
    hints = _as_peaks(peaks, box, region)
    tolerances = {"rtol": _as_tolerance(rtol, "rtol"), "atol": _as_tolerance(atol, "atol")}
    evaluator = Evaluator.of_integrand(target, box.layout, box.low.dtype)
    budget, cap = as_budgets(budget, _USUAL_BUDGET, _CAP, evaluator)
    if budget > _MOST_BUDGET:
        raise ValueError(
            f"budget must be at most {_MOST_BUDGET:.0e}, even with rtol or atol; got {budget}."
        )
    if region is not None and region.is_empty:
        return nothing(Integrand(evaluator, box))
    given = key, evaluator, budget, cap, on_nan, box, region, hints, method
    problem = IntegralProblem(*given, **tolerances)
    arguments: dict[str, Any] = {
        "bounds": {
            "low": box.low,
            "high": box.high,
            "is_finite": box.is_finite,
            "layout": box.layout,
        },
        "method": method,
        "peaks": hints,
    }
    if region is not None:
        arguments["bounds"]["region"] = region
    integral: Integral = solve(problem, checkpoint, arguments, tolerances)
    return integral


class IntegralProblem(Problem):
    """Hands the integrand to one of the methods."""

    box: Box
    region: Region | None
    peaks: Array
    method: str = static()
    rtol: float | None = static()
    atol: float | None = static()

    @property
    def tolerance(self) -> Tolerance | None:
        """Both tolerances, if either was given."""
        if self.rtol is None and self.atol is None:
            return None
        return Tolerance(
            *(jnp.asarray(it or 0, self.box.low.dtype) for it in (self.rtol, self.atol))
        )

    @property
    def is_usual(self) -> bool:
        return self.method == "auto" and not self.peaks.size and self.region is None

    def fit(self, loop: Loop) -> IntegralSets:
        integrand = Integrand(self.evaluator, self.box, self.region)
        if self.evaluator.is_black_box:
            integrand = loop.once(functools.partial(integrand.probed, self.on_nan), 1)
        return self._fit(integrand, loop, is_frugal=self.tolerance is not None and loop.may_grow)

    def refit(self, earlier: Attempt) -> IntegralSets:
        assert isinstance(earlier.final, IntegralSets)
        integrand = dataclasses.replace(earlier.final.job.integrand, probes=0)
        return self._fit(integrand, earlier.loop, is_frugal=False)

    def excess(self, result: Integral) -> float:
        if (tolerance := self.tolerance) is None:
            return math.inf
        # The error of Sobol sets falls about as fast as they grow.
        allowed = jnp.maximum(tolerance.atol, tolerance.rtol * jnp.abs(result._rows.value))
        return float(jnp.nanmax(result._rows.stderr / allowed))

    def mass(self, result: Integral) -> Estimate:
        return Estimate(jnp.abs(result._rows.value), result._rows.stderr)

    def _fit(self, integrand: Integrand, loop: Loop, is_frugal: bool) -> IntegralSets:
        budget, cap = self.budget - integrand.probes, self.cap - integrand.probes
        options = self.peaks, self.tolerance, self.on_nan, is_frugal
        return METHODS[self.method](Job(self.key, integrand, budget, cap, loop, *options))


def _as_tolerance(value: Any, name: str) -> Any:
    """It may be 0. One that is traced is left for ``solve`` to refuse."""
    if value is None or is_traced(value):
        return value
    with jax.ensure_compile_time_eval():
        number = as_number(value, name)
        return float(require(number, lambda x: x >= 0, f"{name} must not be negative"))


def _as_peaks(peaks: Any, box: Box, region: Region | None) -> Any:
    """The hints as columns of the cube."""
    dim, dtype = box.layout.size, box.low.dtype
    if peaks is None or (isinstance(peaks, list | tuple) and not peaks):
        return np.zeros((dim, 0), dtype)
    points = as_finite(peaks, "peaks", dtype)
    if points.shape[-1:] != (dim,) and (dim > 1 or points.ndim > 1):
        raise ValueError(f"peaks must have shape (count, {dim}); got {points.shape}.")
    if region is not None:
        return region.to_cube(jnp.reshape(points, (-1, dim)).T)
    if not is_traced(points):
        rows = np.asarray(points).reshape(-1, dim)
        if (outside := ((rows < np.asarray(box.low)) | (rows > np.asarray(box.high))).any(1)).any():
            raise ValueError(f"peaks must lie within the bounds; got {rows[outside.argmax()]}.")
    return _to_cube(box, points)


@compiled(once=True)
def _to_cube(box: Box, points: Array) -> Array:
    return jax.lax.stop_gradient(box.to_cube(jnp.reshape(points, (-1, box.layout.size)).T))
