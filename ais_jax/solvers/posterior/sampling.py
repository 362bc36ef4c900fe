"""``sample``: a posterior and its evidence in one call."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ais_jax._data import as_data
from ais_jax._inputs import as_choice, as_count, as_key
from ais_jax._pytree import Partition, is_traced, is_tracing
from ais_jax.engine.memory import refuse_oversized
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.target import HostTarget, Programs, Target
from ais_jax.runtime.checkpoint import Boxed, open_checkpoint
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import Loop, solve_on_host
from ais_jax.solvers.posterior.allocation import Allocation
from ais_jax.solvers.posterior.final_sample import Tolerance
from ais_jax.solvers.posterior.model import Model, has_gradient
from ais_jax.solvers.posterior.phases import Job
from ais_jax.solvers.posterior.posterior import Posterior
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.posterior.starts import Starts
from ais_jax.solvers.stopping import refuse_python_options


@resumable
@in_dtype("init", "bounds", "periodic", "starts")
def sample(
    key: Array,
    log_density: Callable[..., Any],
    init: Any,
    budget: int = 100_000,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    *,
    periodic: Any = None,
    starts: Any = (),
    stderr: float | None = None,
    ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
) -> Posterior:
    """Means, quantiles, draws and log Z of a density, with a verdict and without tuning.

    It climbs to the modes from many starts, learns a heavy-tailed mixture, freezes it, and spends
    the rest of the budget on scrambled Sobol sets. Ctrl-C returns what there is so far. The call
    can be put inside ``jit``, ``vmap`` and ``grad``, without a tolerance or a black box.

    Args:
        key: A JAX random key.
        log_density: ``log_density(x, *args)`` for one point, or a ``BlackBox``. Its gradient is
            used if JAX can find one.
        init: A rough starting point, as an array or a pytree; or a proposal, such as the prior.
        budget: The most evaluations. A gradient counts as one.
        bounds: One ``(low, high)`` for each coordinate, with ``None`` or ±∞ for an open end. For a
            pytree it mirrors the tree. The Jacobian is handled.
        args: Data for ``log_density``.
        periodic: The two ends of the period of each periodic coordinate, in the form of ``bounds``.
        starts: Further starting points, each like ``init``.
        stderr: Stop once log Z has about this standard error, and so has every mean in units of
            its standard deviation. The allowances for rounding and tails are added afterwards.
        ess: Stop once the effective sample size reaches this.
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it.
        on_nan: As for ``run``.
        dtype: ``float32`` or ``float64``. By default it is float64, whatever JAX's setting, and
            inside ``jit``, ``vmap`` and ``grad`` the caller's precision.
    """
    key, budget = as_key(key), as_count(budget, "budget")
    target, on_nan = Target(log_density, args=args), as_choice(on_nan, "on_nan", ON_NAN)
    origin = Starts.of(init, starts)
    layout, dtype = origin.layout, origin.points.dtype
    space = Space.of(bounds, periodic, layout, dtype)
    origin.check_inside(space)
    refuse_oversized(float(budget) * (layout.size + 2), dtype.itemsize, "Lower the budget.")

    is_black_box = isinstance(log_density, BlackBox)
    function = HostTarget(target, layout) if is_black_box else Programs(target, layout, dtype)
    uses_gradient = isinstance(function, Programs) and has_gradient(function, layout, dtype)
    allocation = Allocation.of(budget, layout.size, origin.points.shape[1], uses_gradient)
    slope_width = allocation.starts if uses_gradient else None
    data = as_data(target.args, integers=False)

    if is_tracing() or is_traced((key, function, origin, space, data)):
        refuse_python_options(log_density, checkpoint, on_nan, stderr=stderr, ess=ess)
        traced: Posterior = _sample_compiled(
            key, function, space, origin, data, allocation, slope_width, on_nan
        )
        return traced

    tolerance = Tolerance.of(stderr, ess)
    job = Job(
        key, Model(function, space, allocation.width, slope_width), data, layout, allocation, on_nan
    )
    known = function.log_density if isinstance(function, Programs) else None
    saved = open_checkpoint(
        checkpoint,
        {"log_density": known or Boxed(log_density, layout, target.args)},
        key=key,
        init=origin,
        bounds=space,
        budget=budget,
        tolerance=tolerance,
    )
    return solve_on_host(
        lambda loop: job.run(origin.points, origin.prior, loop, tolerance),
        job.so_far,
        budget,
        saved,
        on_nan,
    )


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _sample_compiled(
    key: Array,
    function: Programs,
    space: Space,
    origin: Starts,
    data: Partition,
    allocation: Allocation,
    slope_width: int | None,
    on_nan: str,
) -> Posterior:
    model = Model(function, space, allocation.width, slope_width)
    origin = jax.lax.stop_gradient(origin)
    job = Job(key, model, data, origin.layout, allocation, on_nan)
    return job.run(origin.points, origin.prior, Loop(), None)
