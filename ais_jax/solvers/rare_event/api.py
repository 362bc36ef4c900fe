"""``probability``: the chance of a rare event in one call."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._data import as_data
from ais_jax._device import refuse_oversized
from ais_jax._inputs import (
    as_args,
    as_choice,
    as_function,
    as_key,
    as_reals,
    require,
)
from ais_jax._pytree import is_traced, is_tracing
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.rounding import widened_by
from ais_jax.functions.system import System
from ais_jax.runtime.checkpoint import refuse_while_tracing
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import joins_version_1
from ais_jax.solvers.rare_event.budget import USUAL_BUDGET
from ais_jax.solvers.rare_event.kriging.phases import KrigingProblem
from ais_jax.solvers.rare_event.nominal import Nominal
from ais_jax.solvers.rare_event.problem import EventProblem, SubsetProblem
from ais_jax.solvers.rare_event.result import RareEvent, log_share_at_threshold
from ais_jax.solvers.rare_event.slopes.rule import with_slopes
from ais_jax.solvers.solve import as_budgets, as_tolerance, solve

METHODS: dict[str, type[EventProblem]] = {
    "auto": EventProblem,
    "subset": SubsetProblem,
    "kriging": KrigingProblem,
}
_CAP = 400_000


@resumable
@in_dtype("nominal")
def probability(
    key: Array,
    score: Callable[..., Any],
    nominal: Any,
    threshold: Any,
    budget: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    system: str | int | None = None,
    method: str = "auto",
    rtol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
) -> RareEvent:
    """P(score(X) ≥ threshold) for X from the nominal law, with a verdict and without tuning.

    It searches for every failure region, fits a mixture to them, freezes it, and spends the rest
    of the budget on scrambled Sobol sets. Where design points do not describe the event, it turns
    to subset simulation. The answer is ``result.estimate``. It needs no gradient.
    The call can be put inside ``jit`` and ``vmap``, without ``rtol`` or a black box.
    ``jax.grad`` gives the probability's derivatives, and ``sensitivity`` adds their error bars.

    Args:
        key: A JAX random key.
        score: ``score(x, *args)`` for one point of shape ``(d,)``, or a ``BlackBox``. It should
            rise towards the event. For a limit state g that fails below 0, pass −g and 0.
        nominal: The law of X: a proposal, such as a ``GaussianCopula``, a distribution of SciPy's
            or OpenTURNS's, or a list or a dict of independent ones and of constants. With a dict,
            the score is given a dict, and the result has its names.
        threshold: One number.
        budget: The most evaluations. By default it is 20,000, and up to 400,000 if the event
            needs more. The default stays at 20,000 for a black box, and inside ``jit``,
            ``vmap``, ``replicate`` and ``study``.
        args: Data for ``score``.
        system: For a score that returns one value for each component, how many must reach the
            threshold: ``"series"`` for any, ``"parallel"`` for all, or a number.
        method: ``"auto"``, ``"subset"`` for subset simulation, whose default budget is 100,000
            (200,000 beyond 30 dimensions), or ``"kriging"`` for a costly score in a few dimensions.
        rtol: Stop once the coefficient of variation is this small.
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it,
            and goes on if it has a larger budget or a tighter tolerance.
        on_nan: A NaN score counts as outside the event. It is reported (``"warn"``), taken to be
            meant so (``"zero"``), or raised as an error (``"raise"``).
        dtype: ``float32`` or ``float64``. By default it is float64, whatever JAX's setting, and
            inside ``jit``, ``vmap`` and ``grad`` the caller's precision.
    """
    key = as_key(key)
    method, on_nan = as_choice(method, "method", METHODS), as_choice(on_nan, "on_nan", ON_NAN)
    law, given, threshold = Nominal.of(nominal), threshold, _as_threshold(threshold)
    score, args, rtol = as_function(score, "score"), as_args(args), as_tolerance(rtol, "rtol")
    bound = score, args, law.layout, law.point_dtype
    if system is None:
        evaluator = Evaluator.of_score(*bound)
    else:
        evaluator = Evaluator.of_system(*bound, System.of(system, threshold))
    usual = USUAL_BUDGET if evaluator.is_black_box else METHODS[method].usual_budget(law.dim)
    budget, cap = as_budgets(budget, usual, _CAP, evaluator)
    refuse_oversized(float(budget) * (law.dim + law.layout.size + 3), 8, "Lower the budget.")
    arguments = {
        "nominal": {"law": law.law, "dim": law.dim, "dtype": law.dtype, "layout": law.layout},
        "threshold": threshold,
        "method": method,
        "on_nan": on_nan == "zero",  # Kriging learns from that.
    } | ({} if evaluator.system is None else {"system": evaluator.system.kind})
    if is_tracing():
        refuse_while_tracing(checkpoint)
    data = as_data(args, integers=False)
    own = law, threshold, data, rtol, joins_version_1()
    problem = METHODS[method](key, evaluator, budget, cap, on_nan, *own)
    return with_slopes(
        lambda it: _with_rounding(solve(it, checkpoint, arguments, {"rtol": rtol}), given), problem
    )


def _with_rounding(event: RareEvent, threshold: Any) -> RareEvent:
    """If the threshold has been rounded, a score that equals it may lie on either side."""
    if is_traced(threshold) or float(threshold) == event._threshold.dtype.type(threshold).item():
        return event
    return event.replace(
        log_z=widened_by(event.log_z, log_share_at_threshold(event._without_data()))
    )


def _as_threshold(threshold: Any) -> Array:
    number = as_reals(threshold, "threshold", jax.dtypes.canonicalize_dtype(np.float64))
    if number.ndim:
        raise ValueError(
            f"threshold must be one number; got shape {number.shape}. Pass the lowest, and give "
            "the others to result.exceedance."
        )
    return require(number, lambda x: x == x, "threshold must not be NaN")
