"""``sample``: a posterior and its evidence in one call."""

import os
from collections.abc import Callable
from typing import Any

from jax import Array

from ais_jax._data import as_data
from ais_jax._inputs import as_choice, as_key
from ais_jax._pytree import is_traced
from ais_jax.functions.black_box import BlackBoxError
from ais_jax.functions.evaluator import Evaluator, has_gradient
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.target import Target
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.solvers.posterior.fixed import Fixed
from ais_jax.solvers.posterior.prior import FromUnitCube, Prior
from ais_jax.solvers.posterior.problem import PosteriorProblem
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.posterior.starts import Starts, first_of
from ais_jax.solvers.solve import as_budgets, as_tolerance, solve

_USUAL_BUDGET, _CAP = 100_000, 2_000_000
_METHODS = ("auto", "mixture", "annealed")
_MOST_DIMENSIONS = 2000


@resumable
@in_dtype("init", "bounds", "periodic", "starts", "prior", "draws")
def sample(
    key: Array,
    log_density: Callable[..., Any],
    init: Any = None,
    budget: int | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    *,
    prior: Any = None,
    draws: Any = None,
    has_aux: bool = False,
    method: str = "auto",
    periodic: Any = None,
    starts: Any = (),
    stderr: float | None = None,
    ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    dtype: Any = None,
) -> Posterior:
    """Means, quantiles, draws and log Z of a density, with a verdict and without tuning.

    It climbs from many starts until no new mode turns up, learns a heavy-tailed mixture, freezes
    it, and draws scrambled Sobol sets. Where a mixture is not enough, it learns a map from Markov
    chains, and draws annealed paths from that. Ctrl-C returns what there is so far. The call can be
    put inside ``jit``, ``vmap`` and ``grad``, without annealing, a tolerance or a black box.

    Args:
        key: A JAX random key.
        log_density: ``log_density(x, *args)`` for one point, or a ``BlackBox``. Its gradient is
            used if JAX can find one.
        init: A rough starting point, as an array or a pytree; or a proposal to draw starts from.
            It is not needed with ``prior`` or ``draws``. A point has at most 2,000 numbers.
        budget: The most evaluations. A gradient counts as one. By default a smooth problem takes
            100,000, and a rugged or hierarchical one up to 2,000,000. For a ``BlackBox``, and
            inside ``jit``, the default is at most 100,000.
        bounds: One ``(low, high)`` for each coordinate, with ``None`` or ±∞ for an open end. For a
            pytree it mirrors the tree. The Jacobian is handled. Equal bounds fix a parameter, and
            log Z is then over the others.
        args: Data for ``log_density``.
        prior: Makes ``log_density`` the log-likelihood. It is a proposal, a list or a dict of SciPy
            laws, or a ``FromUnitCube``. Bounds, names and starts follow from it.
        draws: Draws of the posterior from elsewhere, like ``init`` with a leading axis. The map is
            learnt from them, and the evidence comes from annealed paths.
        has_aux: Whether ``log_density`` returns ``(value, extras)``. Those are kept in ``aux``.
        method: ``"mixture"`` or ``"annealed"``. With ``"auto"`` it anneals if the mixture is not
            enough, and JAX can differentiate the density.
        periodic: The two ends of the period of each periodic coordinate, in the form of ``bounds``.
        starts: Further starting points, each like ``init``.
        stderr: Stop once log Z has about this standard error, and so has every mean in units of
            its standard deviation. The allowances for rounding and tails are added afterwards.
        ess: Stop once the effective sample size reaches this.
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it,
            and goes on if it has a larger budget or a tighter tolerance.
        on_nan: As for ``run``.
        dtype: ``float32`` or ``float64``. By default it is float64, whatever JAX's setting, and
            inside ``jit``, ``vmap`` and ``grad`` the caller's precision.
    """
    key, on_nan = as_key(key), as_choice(on_nan, "on_nan", ON_NAN)
    target, method = Target(log_density, args=args), as_choice(method, "method", _METHODS)
    if isinstance(prior, FromUnitCube):
        _refuse_points(
            init=init,
            bounds=bounds,
            draws=draws,
            starts=None if starts is None or not len(starts) else starts,
        )
    known = None if prior is None else Prior.of(prior)
    origin, given = _points(init, starts, draws, known)
    if (fixed := Fixed.of(bounds, origin.layout, origin.points.dtype)) is not None:
        log_density = fixed.function(log_density, has_aux)
        target = target.replace(log_density=log_density)
        known = None if known is None else fixed.free_prior(known)
        given = None if given is None else fixed.free_draws(given)
        origin, (bounds, periodic) = fixed.free_starts(origin), fixed.free_bounds(bounds, periodic)
    space = _space(origin, bounds, periodic, known)
    given = None if given is None else origin.checked_draws(given, space)
    layout, dtype = origin.layout, origin.points.dtype
    if given is not None and method == "mixture":
        origin, given = origin.among(given), None

    if known is not None:
        target = target.replace(log_density=known.times(log_density, target.args, has_aux))
    evaluator = (Evaluator.of_pair if has_aux else Evaluator.of)(target, layout, dtype)
    budget, cap = as_budgets(budget, _USUAL_BUDGET, _CAP, evaluator)
    tolerances = {"stderr": as_tolerance(stderr, "stderr"), "ess": as_tolerance(ess, "ess")}
    problem = PosteriorProblem(
        *(key, evaluator, budget, cap, on_nan, space, origin),
        args=as_data(target.args, integers=False),
        uses_gradient=has_gradient(evaluator, layout.size, dtype),
        method=method if given is None else "annealed",
        draws=given,
        **tolerances,
    )
    arguments: dict[str, Any] = {
        "init": {"points": origin.points, "prior": origin.prior, "layout": layout},
        "bounds": {"bounds": space.bounds, "periods": space.periods},
        "method": method,
        "draws": given,
        "has_aux": has_aux and (evaluator.with_aux, True),
    }
    if fixed is not None:
        arguments["bounds"]["fixed"] = fixed

    def concluded(posterior: Posterior) -> Posterior:
        posterior = posterior if known is None else known.concluded(posterior)
        return posterior if fixed is None else fixed.concluded(posterior)

    try:
        posterior: Posterior = solve(problem, checkpoint, arguments, tolerances)
    except BlackBoxError as error:
        error.result = None if error.result is None else concluded(error.result)
        raise
    return concluded(posterior)


def _points(init: Any, starts: Any, draws: Any, prior: Prior | None) -> tuple[Starts, Any]:
    """Where to start, and the user's draws as columns."""
    if init is None and prior is None and draws is None:
        raise TypeError("sample needs init, a rough starting point; or else prior or draws.")
    if is_traced(draws):
        raise ValueError("draws cannot be used inside jit, vmap or grad.")
    law, layout, _, _ = prior or (None,) * 4
    origin = Starts.of(
        first_of(draws) if init is None and prior is None else init, starts, law, layout
    )
    return origin, None if draws is None else origin.like_these(draws)


def _space(origin: Starts, bounds: Any, periodic: Any, prior: Prior | None) -> Space:
    if origin.layout.size > _MOST_DIMENSIONS:
        raise ValueError(
            f"sample takes at most {_MOST_DIMENSIONS:,} parameters; got {origin.layout.size:,}. "
            "Integrate some out, or use NUTS, which gives no evidence."
        )
    support = None if prior is None else prior.support
    space = Space.of(bounds, periodic, origin.layout, origin.points.dtype, support)
    origin.check_inside(space)
    return space


def _refuse_points(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(
            f"{name} cannot be given with a FromUnitCube, whose inverse is not known. Give the "
            "prior as SciPy laws or a proposal instead."
        )
