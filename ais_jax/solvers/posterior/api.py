"""``sample``: a posterior and its evidence in one call."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._data import as_data
from ais_jax._device import refuse_oversized
from ais_jax._inputs import as_choice, as_key
from ais_jax._pytree import Partition, held_fixed, static
from ais_jax.functions.evaluator import Evaluator, Memory
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.target import Target
from ais_jax.runtime.entry_points import in_dtype, resumable
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.attempts import Attempt
from ais_jax.solvers.final_sets import set_size_for
from ais_jax.solvers.posterior.budget import SampleBudget, least_budget
from ais_jax.solvers.posterior.checks import far_probes
from ais_jax.solvers.posterior.final_sets import Fitted, PosteriorSets, weigh
from ais_jax.solvers.posterior.fit import Rounds
from ais_jax.solvers.posterior.model import Model, has_gradient
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.posterior.search import Modes, first_wave, measure
from ais_jax.solvers.posterior.space import Space, Starts
from ais_jax.solvers.posterior.waves import Waves
from ais_jax.solvers.solve import Problem, as_budgets, as_tolerance, phase_keys, solve

_USUAL_BUDGET, _CAP = 100_000, 2_000_000
# However loose the tolerance, the verdict needs about so many effective draws.
_LEAST_WANTED = 600
_MOST_RECALLED = 24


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
        checkpoint: A file in which the call is saved as it goes. The same call resumes from it,
            and goes on if it has a larger budget or a tighter tolerance.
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
    uses_gradient = has_gradient(evaluator, layout, dtype)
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
        uses_gradient,
        **tolerances,
    )
    arguments = {
        "init": {"points": origin.points, "prior": origin.prior, "layout": layout},
        "bounds": {"bounds": space.bounds, "periods": space.periods},
    }
    posterior: Posterior = solve(problem, checkpoint, arguments, tolerances)
    return posterior


class PosteriorProblem(Problem):
    """Find the modes, and learn a mixture that begins at them."""

    space: Space
    origin: Starts
    args: Partition
    uses_gradient: bool = static()
    stderr: float | None = static()
    ess: float | None = static()

    def fit(self, loop: Loop) -> PosteriorSets:
        is_frugal = loop.may_grow and (self.stderr is not None or self.ess is not None)
        return self._fit(loop, Memory(), is_frugal)

    def refit(self, earlier: Attempt) -> PosteriorSets:
        """The search also starts from the summits that are known, as far as the budget allows."""
        assert isinstance(earlier.final, PosteriorSets)
        dim, given = self.origin.points.shape
        peaks = [mode.peak for mode in earlier.result.modes][:_MOST_RECALLED]
        while peaks and 2 * least_budget(dim, given + len(peaks), self.uses_gradient) > self.budget:
            peaks.pop()
        columns = [self.origin.layout.flatten(it)[:, None] for it in peaks]
        points = jnp.hstack([self.origin.points, *columns], dtype=self.origin.points.dtype)
        problem = self.replace(origin=self.origin.replace(points=points))
        return problem._fit(earlier.loop, Memory(earlier.final.memory.known), is_frugal=False)

    def excess(self, result: Posterior) -> float:
        if self.stderr is None and self.ess is None:
            return math.inf
        by_error = (float(result.log_z.stderr) / (self.stderr or math.inf)) ** 2
        return max(by_error, (self.ess or 0) / max(float(result.ess), 1))

    @property
    def wanted(self) -> float:
        """About the effective draws that the tolerance takes."""
        return max(max(self.stderr or 1, 1e-9) ** -2, self.ess or 0, _LEAST_WANTED)

    def _fit(self, loop: Loop, memory: Memory, is_frugal: bool) -> PosteriorSets:
        search_key, learning_key, final_key = phase_keys(self.key, 3)
        dim, num_given = self.origin.points.shape
        shares = searching = SampleBudget.of(
            self.budget, self.cap, dim, num_given, self.uses_gradient
        )
        if is_frugal and self.evaluator.is_black_box:
            searching = shares.frugal_search(self.wanted, num_given)
        slope_width = shares.starts if self.uses_gradient else None
        model = Model(self.evaluator, self.space, shares.width, slope_width)

        def probing(model: Model) -> Model:
            """The model for points that are chosen, and not drawn."""
            raises = self.on_nan == "raise"
            return dataclasses.replace(model.held_fixed(), memory=memory, raises_on_nan=raises)

        modes, shares = self._search(search_key, probing(model), searching, shares, loop)
        space = self.space.windowed(modes.points, modes.roots, modes.shares)
        # Only the final sample is differentiated, and its draws are held fixed.
        model = dataclasses.replace(model, space=space)
        fixed = model.held_fixed()

        def learn(rounds: Rounds) -> Rounds:
            points, log_proposal = rounds.ask()
            told: Rounds = rounds.tell(fixed.space, points, log_proposal, fixed.values(points))
            return told

        far_values: Array | None = None  # Until those probes have been made.
        narrow = 0  # The evaluations of any rounds before the last ``Rounds``.

        def sets(rounds: Rounds, unspent: int = 0, **sizes: Any) -> PosteriorSets:
            fitted = Fitted(space, modes, rounds, far_values)
            parts = final_key, model, fitted, self.args, self.origin.layout, self.on_nan, memory
            return PosteriorSets(*parts, unspent=unspent + memory.saved - narrow, **sizes)

        def from_last_round(rounds: Rounds, cause: str) -> Any:
            last = sets(rounds, rounds.width, count=1, size=rounds.width, noise="independent")
            return last.stopped(
                last.start().add(weigh, space, rounds.proposal, *rounds.latest), cause
            )

        def learnt(rounds: Rounds) -> Rounds:
            until = (lambda it: it.has_converged(self.wanted)) if is_frugal else None
            sizes = len(rounds.history), rounds.width
            return loop.repeat("learn", learn, rounds, *sizes, until, result_at=from_last_round)

        count, size = shares.sets, shares.set_size
        first, *wider = (
            shares.frugal_rounds(self.wanted) if is_frugal else [(shares.rounds, shares.width)]
        )
        rounds = learnt(Rounds.start(learning_key, modes, *first))
        if wider and not rounds.has_converged(self.wanted):
            narrow = math.prod(first)
            rounds = learnt(rounds.widened(*wider[0]))
        far_values = probing(model).values(far_probes(rounds))
        if is_frugal:
            spent = int(modes.num_evaluations) + narrow + int(rounds.round) * rounds.width + 2 * dim
            size = set_size_for(self.wanted / rounds.effective_share(), size)
            count = max(self.budget - spent + memory.saved, count * shares.set_size) // size
        tolerance = {"stderr": self.stderr, "ess": self.ess}
        return sets(rounds, count=count, size=size, is_frugal=is_frugal, **tolerance)

    def _search(
        self, key: Array, model: Model, plan: SampleBudget, shares: SampleBudget, loop: Loop
    ) -> tuple[Modes, SampleBudget]:
        """The modes that this plan finds, and the shares of the later phases."""
        # A resumed call replays a black box's search, so that it remembers as much.
        own_loop = loop.unsaved() if self.evaluator.is_black_box else loop
        given, prior = held_fixed((self.origin.points, self.origin.prior))
        search = key, model, given, prior, plan, own_loop
        found = (first := first_wave(*search)).found
        if loop.may_grow:
            with np.errstate(all="ignore"):  # Far from the mass, a density may be anything.
                found = Waves(*search).go_on(first)
            shares = shares.after(int(found.spent), len(found.is_mode))
        return measure(found, model, shares, own_loop), shares
