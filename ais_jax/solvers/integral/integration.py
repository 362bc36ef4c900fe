"""``integrate``: an integral over a box in one call."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_choice, as_count, as_finite, as_function, as_key
from ais_jax._layout import Layout
from ais_jax._pytree import is_traced, is_tracing
from ais_jax.estimation.estimate import Estimate
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.program import Program
from ais_jax.functions.rounding import candidates, is_rounded, relative_rounding, widened_by
from ais_jax.functions.target import Programs, Target
from ais_jax.proposals import Uniform
from ais_jax.runtime.checkpoint import Boxed, open_checkpoint
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import HostLoop, Loop, solve_on_host
from ais_jax.solvers.integral.automatic import automatic
from ais_jax.solvers.integral.box import Box, OnBox
from ais_jax.solvers.integral.classic_vegas import classic_vegas
from ais_jax.solvers.integral.integral import Integral, conclude
from ais_jax.solvers.integral.integrand import Integrand
from ais_jax.solvers.integral.job import Job, Outcome, Tolerance
from ais_jax.solvers.integral.published.auditing import audited
from ais_jax.solvers.integral.published.betas import betas
from ais_jax.solvers.integral.published.divonne import divonne
from ais_jax.solvers.integral.published.miser import miser
from ais_jax.solvers.integral.published.split_vegas import split_vegas
from ais_jax.solvers.stopping import refuse_python_options, stopped_early

METHODS: dict[str, Callable[[Job], Outcome]] = {
    "auto": automatic,
    "vegas": audited(classic_vegas),
    "miser": miser,
    "divonne": divonne,
    "split_vegas": split_vegas,
    "betas": betas,
}
# The batches, of 1,024 points or more at such a budget, are counted in 32 bits.
_MOST_BUDGET = 10**12


@resumable
@in_dtype("bounds", "peaks")
def integrate(
    key: Array,
    integrand: Callable[..., Any],
    bounds: Any,
    budget: int = 100_000,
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
    """The integral of a function over a box, with an error bar and a verdict, without tuning.

    It explores, learns a VEGAS map and a mixture of peaks, freezes whichever does best in a trial,
    and spends the rest of the budget on scrambled Sobol sets. The answer is ``result.estimate``.
    The call can be put inside ``jit``, ``vmap`` and ``grad``, without a tolerance or a black box.

    Args:
        key: A JAX random key.
        integrand: ``integrand(x, *args)`` for one point of shape ``(d,)``, or a ``BlackBox``. It
            returns a real or complex number, array or pytree. It is never called on a bound.
        bounds: One ``(low, high)`` for each coordinate, with ±∞ or ``None`` for an open end.
        budget: The most evaluations.
        args: Data for ``integrand``. The estimate can be differentiated with respect to them.
        method: ``"auto"``, or a published method: ``"vegas"``, ``"miser"``, ``"divonne"``,
            ``"split_vegas"`` or ``"betas"``.
        peaks: Points at or near peaks that may be too narrow to find, of shape ``(count, d)``.
        rtol: Stop once the standard error of every component is this share of its value.
        atol: Stop once it is this small. With both, either suffices for a component.
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it.
        on_nan: As for ``run``.
        dtype: ``float32`` or ``float64``. By default it is float64, whatever JAX's setting, and
            inside ``jit``, ``vmap`` and ``grad`` the caller's precision.
    """
    key, budget = as_key(key), as_count(budget, "budget")
    if budget > _MOST_BUDGET:
        raise ValueError(
            f"budget must be at most {_MOST_BUDGET:.0e}, even with rtol or atol; got {budget}."
        )
    method, on_nan = as_choice(method, "method", METHODS), as_choice(on_nan, "on_nan", ON_NAN)
    target, box = Target(integrand=as_function(integrand, "integrand"), args=args), Box.of(bounds)
    hints, tolerance = _as_peaks(peaks, box), Tolerance.of(rtol, atol, box.low.dtype)
    is_compiled = is_tracing() or is_traced((key, box, hints, target.args))
    # A black box shows what it returns only when it is called, which a checkpoint must see.
    problem = None if isinstance(integrand, BlackBox) else Integrand.of(target, box)
    if is_compiled or (problem is not None and is_traced(problem.function)):
        refuse_python_options(integrand, checkpoint, on_nan, rtol=rtol, atol=atol)
        assert problem is not None
        form = problem.output, problem.is_complex, budget, method, on_nan
        traced: Integral = _integrate_compiled(key, problem.function, box, hints, *form)
        return traced

    job: Job | None = None

    def solve(loop: HostLoop) -> Integral:
        nonlocal job
        known = problem or loop.once(lambda: Integrand.of(target, box, on_nan), 1)
        job = Job(key, known, budget - known.probes, loop, hints, tolerance)
        outcome = METHODS[method](job)
        loop.check(outcome.tally)
        return _conclude(job, outcome, on_nan)

    programs = problem and problem.function
    function = programs.integrand if isinstance(programs, Programs) else None
    saved = open_checkpoint(
        checkpoint,
        {"integrand": function or Boxed(integrand, box.layout, target.args)},
        key=key,
        bounds=box,
        budget=budget,
        method=method,
        peaks=hints,
        tolerance=tolerance,
    )
    return solve_on_host(
        solve, lambda latest, cause: _so_far(job, latest, cause, on_nan), budget, saved, on_nan
    )


def _as_peaks(peaks: Any, box: Box) -> Any:
    """The hints as columns of the cube."""
    dim, dtype = box.layout.size, box.low.dtype
    if peaks is None or (isinstance(peaks, list | tuple) and not peaks):
        return np.zeros((dim, 0), dtype)
    points = as_finite(peaks, "peaks", dtype)
    if points.shape[-1:] != (dim,) and (dim > 1 or points.ndim > 1):
        raise ValueError(f"peaks must have shape (count, {dim}); got {points.shape}.")
    if not is_traced((points, box)):
        rows = np.asarray(points).reshape(-1, dim)
        if (outside := ((rows < np.asarray(box.low)) | (rows > np.asarray(box.high))).any(1)).any():
            raise ValueError(f"peaks must lie within the bounds; got {rows[outside.argmax()]}.")
    return _to_cube(box, points)


@compiled(once=True)
def _to_cube(box: Box, points: Array) -> Array:
    return jax.lax.stop_gradient(box.to_cube(jnp.reshape(points, (-1, box.layout.size)).T))


def _conclude(job: Job, outcome: Outcome, on_nan: str) -> Integral:
    problem = job.integrand
    if isinstance(problem.function, Programs) and is_rounded(program := problem.function.integrand):
        inputs: Any = jax.lax.stop_gradient(
            (program, problem.box, outcome.proposal, outcome.estimate)
        )
        outcome = outcome.replace(estimate=widened_by(outcome.estimate, _rounding(*inputs)))
    return conclude(outcome, problem.box, problem.output, job.tolerance, on_nan, problem.probes)


@compiled(once=True)
def _rounding(program: Program, box: Box, proposal: Any, estimate: Estimate) -> Array:
    """How far the integrand's own rounding may have moved each row of the estimate."""
    if proposal is None:
        proposal = Uniform(jnp.zeros_like(box.low), jnp.ones_like(box.low))
    shares = relative_rounding(program, *candidates(OnBox(proposal, box), box.low.dtype))
    return shares * jnp.abs(estimate.value)


def _so_far(job: Job | None, latest: Any, cause: str, on_nan: str) -> Integral | None:
    # A method reads only the states of its last loop.
    if job is None or not isinstance(job.loop, HostLoop) or not job.loop.is_current:
        return None
    if (outcome := job.so_far(latest)) is None:
        return None
    note = stopped_early(cause, len(outcome.stages.count) - outcome.num_adapting)
    outcome = outcome.replace(findings=(*outcome.findings, note))
    return _conclude(dataclasses.replace(job, tolerance=None), outcome, on_nan)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7, 8))
def _integrate_compiled(
    key: Array,
    function: Programs,
    box: Box,
    peaks: Array,
    output: Layout,
    is_complex: bool,
    budget: int,
    method: str,
    on_nan: str,
) -> Integral:
    job = Job(key, Integrand(function, box, output, is_complex), budget, Loop(), peaks, None)
    return _conclude(job, METHODS[method](job), on_nan)
