"""``sample``: a posterior and its evidence in one call."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ais_jax._data import as_data
from ais_jax._device import refuse_oversized
from ais_jax._inputs import as_choice, as_key
from ais_jax._pytree import Partition, held_fixed, static
from ais_jax.functions.evaluator import Evaluator, Memory, has_gradient
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.target import Target
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.posterior.budget import SampleBudget
from ais_jax.solvers.posterior.checks import far_probes
from ais_jax.solvers.posterior.final_sets import Fitted, PosteriorSets, weigh
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.model import Model
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.posterior.search import first_wave, measure
from ais_jax.solvers.posterior.space import Space, Starts
from ais_jax.solvers.posterior.waves import Waves
from ais_jax.solvers.solve import Problem, as_budgets, as_tolerance, phase_keys, solve

_USUAL_BUDGET, _CAP = 100_000, 2_000_000


@resumable
@in_dtype("init", "bounds", "periodic", "starts")
def sample(
    key: Array,
    log_density: Callable[..., Any],
    init: Any,
    budget: int | None = None,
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

    It climbs from many starts until no new mode turns up, learns a heavy-tailed mixture, freezes
    it, and draws scrambled Sobol sets. Ctrl-C returns what there is so far. The call can be put
    inside ``jit``, ``vmap`` and ``grad``, without a tolerance or a black box.

    Args:
        key: A JAX random key.
        log_density: ``log_density(x, *args)`` for one point, or a ``BlackBox``. Its gradient is
            used if JAX can find one.
        init: A rough starting point, as an array or a pytree; or a proposal, such as the prior.
        budget: The most evaluations. A gradient counts as one. By default a smooth problem takes
            100,000, and a rugged one up to 2,000,000. For a ``BlackBox``, and inside ``jit``, the
            default is at most 100,000.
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
    key = as_key(key)
    target, on_nan = Target(log_density, args=args), as_choice(on_nan, "on_nan", ON_NAN)
    origin = Starts.of(init, starts)
    layout, dtype = origin.layout, origin.points.dtype
    space = Space.of(bounds, periodic, layout, dtype)
    origin.check_inside(space)

    evaluator = Evaluator.of(target, layout, dtype)
    budget, cap = as_budgets(budget, _USUAL_BUDGET, _CAP, evaluator)
    refuse_oversized(float(budget) * (layout.size + 2), dtype.itemsize, "Lower the budget.")
    uses_gradient = has_gradient(evaluator, layout.size, dtype)
    shares = SampleBudget.of(budget, cap, layout.size, origin.points.shape[1], uses_gradient)
    tolerances = {"stderr": as_tolerance(stderr, "stderr"), "ess": as_tolerance(ess, "ess")}
    data = as_data(target.args, integers=False)
    problem = PosteriorProblem(
        key,
        evaluator,
        budget,
        cap,
        on_nan,
        space,
        origin,
        data,
        shares,
        uses_gradient,
        **tolerances,
    )
    arguments = {
        "init": {"points": origin.points, "prior": origin.prior, "layout": layout},
        "bounds": {"bounds": space.bounds, "periods": space.periods},
        "tolerance": None if stderr is None and ess is None else tolerances,
    }
    posterior: Posterior = solve(problem, checkpoint, arguments, tolerances)
    return posterior


class PosteriorProblem(Problem):
    """Find the modes, and learn a mixture that begins at them."""

    space: Space
    origin: Starts
    args: Partition
    shares: SampleBudget = static()
    uses_gradient: bool = static()
    stderr: float | None = static()
    ess: float | None = static()

    def fit(self, loop: Loop) -> PosteriorSets:
        shares, (search_key, learning_key, final_key) = self.shares, phase_keys(self.key, 3)
        slope_width = shares.starts if self.uses_gradient else None
        model, memory = Model(self.evaluator, self.space, shares.width, slope_width), Memory()

        def probing(model: Model) -> Model:
            """The model for points that are chosen, and not drawn."""
            raises = self.on_nan == "raise"
            return dataclasses.replace(model.held_fixed(), memory=memory, raises_on_nan=raises)

        # A resumed call replays a black box's search, so that it remembers as much.
        search_loop = loop.unsaved() if self.evaluator.is_black_box else loop
        given, prior = held_fixed((self.origin.points, self.origin.prior))
        search = search_key, probing(model), given, prior, shares, search_loop
        found = (first := first_wave(*search)).found
        if loop.may_grow:
            with np.errstate(all="ignore"):  # Far from the mass, a density may be anything.
                found = Waves(*search).go_on(first)
            shares = shares.after(int(found.spent), len(found.is_mode))
        modes = measure(found, probing(model), shares, search_loop)
        space = self.space.windowed(modes.points, modes.roots, modes.shares)
        # Only the final sample is differentiated, and its draws are held fixed.
        model = dataclasses.replace(model, space=space)
        fixed = model.held_fixed()

        def learn(rounds: Rounds) -> Rounds:
            points, log_proposal = rounds.ask()
            told: Rounds = rounds.tell(fixed.space, points, log_proposal, fixed.values(points))
            return told

        far_values: Array | None = None  # Until those probes have been made.

        def sets(rounds: Rounds, **sizes: Any) -> PosteriorSets:
            fitted, layout = Fitted(space, modes, rounds, far_values), self.origin.layout
            return PosteriorSets(final_key, model, fitted, self.args, layout, self.on_nan, **sizes)

        def from_last_round(rounds: Rounds, cause: str) -> Any:
            unspent = memory.saved + rounds.width
            last = sets(rounds, count=1, size=rounds.width, unspent=unspent, noise="independent")
            return last.stopped(
                last.start().add(weigh, space, rounds.proposal, *rounds.latest), cause
            )

        rounds = Rounds.start(learning_key, modes, shares.rounds, shares.width)
        rounds = loop.repeat(
            "learn", learn, rounds, shares.rounds, shares.width, result_at=from_last_round
        )
        far_values = probing(model).values(far_probes(rounds))
        sizes = {"count": shares.sets, "size": shares.set_size, "unspent": memory.saved}
        return sets(rounds, stderr=self.stderr, ess=self.ess, **sizes)
