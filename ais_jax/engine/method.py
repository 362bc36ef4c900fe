"""A method is a choice of pieces. With a schedule and options it makes the setup of a run."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ais_jax._data import AS_VERSION_1
from ais_jax._device import refuse_oversized
from ais_jax._inputs import as_choice, float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static, up_to_date
from ais_jax.adaptation.base import Adaptation
from ais_jax.engine.plan import NOISES, Plan, as_schedule, make_plan
from ais_jax.estimation.reweightings import Reweighting
from ais_jax.estimation.weightings import LastStage, Pooled, Weighting
from ais_jax.functions.faults import ON_NAN, Faults
from ais_jax.functions.program import forget_if_changed
from ais_jax.proposals.base import Foreign, as_proposal, dimension, sweep_of
from ais_jax.proposals.population import Population

AIMS = ("target", "integrand", "centered")


class Method(Pytree):
    """A first proposal, a rule that adapts it, and two weightings of the stages.

    Args:
        proposal: Any object with ``sample(key, n)`` and ``log_prob(x)``.
        adaptation: The rule, or ``None`` to keep the proposal fixed.
        weighting: Combines the stages for estimating. The default pools them.
        adapt_with: Combines the stages for adapting. The default pools them.
        aim: The density that adaptation aims at: the ``"target"`` p; ``"integrand"``, |f|p, which
            is best for an integral; or ``"centered"``, |f − μ|p, which is best for an expectation.
            The default is the target if there is a log-density, and the integrand otherwise.
    """

    proposal: Any
    adaptation: Adaptation | None
    weighting: Weighting
    adapt_with: Weighting
    aim: str | None = static()

    def __init__(
        self,
        proposal: Any,
        adaptation: Adaptation | None = None,
        weighting: Weighting | None = None,
        adapt_with: Weighting | None = None,
        *,
        aim: str | None = None,
    ) -> None:
        self.proposal = as_proposal(proposal)
        self.adaptation = adaptation
        if adaptation is not None and isinstance(self.proposal, Foreign):
            raise TypeError(
                f"proposal is a {type(proposal).__name__}, which is not a pytree of arrays and so "
                "cannot be adapted. Subclass ais_jax.Proposal, or use importance_sample."
            )
        if adaptation is not None:
            _check_piece(adaptation, Adaptation, "adaptation").check(self.proposal)
            self.adaptation = adaptation.suited_to(self.proposal)
        self.weighting = _check_piece(weighting or Pooled(), Weighting, "weighting")
        self.adapt_with = _check_piece(adapt_with or Pooled(), Weighting, "adapt_with")
        if adaptation is not None and adaptation.online:
            self.adapt_with = LastStage()
        self.aim = None if aim is None else as_choice(aim, "aim", AIMS)

    @property
    def score(self) -> Any:
        """The further function that the adaptation wants at every draw, if there is one."""
        return None if self.adaptation is None else self.adaptation.scorer()

    def without_score(self) -> "Method":
        """The method for compiled code, where a new function object would recompile."""
        if self.adaptation is None or self.score is None:
            return self
        fields = {name: None for name, it in vars(self.adaptation).items() if it is self.score}
        return self.replace(adaptation=self.adaptation.replace(**fields))

    @property
    def reweighting_to_adapt(self) -> Reweighting | None:
        """What changes the denominators of the weights from which the proposal learns."""
        return self._reweighting(self.adapt_with)

    @property
    def reweighting_to_estimate(self) -> Reweighting | None:
        """What changes the denominators of the weights in the estimates."""
        return self._reweighting(self.weighting)

    def _reweighting(self, weighting: Weighting) -> Reweighting | None:
        return weighting if self.adaptation and isinstance(weighting, Reweighting) else None

    @property
    def revisits_draws(self) -> bool:
        """Whether the earlier draws are weighted again before each update."""
        return self.reweighting_to_adapt is not None and self.reweighting_to_adapt.revisits

    @property
    def adapts_on_all_draws(self) -> bool:
        """Whether each update reads every stored draw."""
        if self.adaptation is None or self.adapt_with.forgets:
            return False
        return self.adaptation.needs_draws or self.revisits_draws

    @property
    def needs_draws(self) -> bool:
        """Whether the draws must be stored, even if they are not returned."""
        return self.reweighting_to_estimate is not None or self.adapts_on_all_draws

    def first_tuning(self, setup: "Setup") -> Any:
        """If the method moves its draws before they are weighted, the state of those moves."""
        return None

    def move(
        self, key: Array, tuning: Any, is_first: Array, draws: tuple[Array, Array], aim: Any
    ) -> tuple[Any, tuple[Array, Array], Faults]:
        """From columns and the logs of their weights' denominators to those after the moves."""
        raise NotImplementedError

    def evaluations_in_moves(self, setup: "Setup") -> np.ndarray | None:
        """How many the moves have made by the end of each stage."""
        return None


@dataclasses.dataclass(frozen=True)
class Setup:
    """What is known of a run before it is compiled: the static part of its state and its result.

    Attributes:
        output: The layout of the integrand's value, if there is an integrand.
        aim: As for ``Method``, with its default settled.
        has_score: Whether the adaptation is given a score at each draw.
    """

    plan: Plan
    dim: int
    dtype: np.dtype[Any]
    output: Layout | None
    aim: str
    is_adaptive: bool
    keep_draws: bool
    on_nan: str
    has_score: bool = False

    @classmethod
    def of(
        cls,
        method: Method,
        schedule: Any,
        output: Layout | None,
        *,
        has_density: bool = True,
        keep_draws: bool,
        on_nan: str,
        noise: str,
        num_runs: int = 1,
    ) -> Self:
        """Check the arguments of a run."""
        on_nan, noise = as_choice(on_nan, "on_nan", ON_NAN), as_choice(noise, "noise", NOISES)
        sizes, rule = as_schedule(schedule), method.adaptation
        dim, dtype = dimension(method.proposal), float_dtype(method.proposal)
        has_score = method.score is not None
        if output is None and rule is not None and has_score:
            event = jax.eval_shape(rule.event_of, jax.ShapeDtypeStruct((1,), dtype))
            output = None if event is None else Layout.of(0.0)
        seeks_integrand = rule is not None and rule.aims_at_integrand and output is not None
        aim = method.aim or ("target" if has_density and not seeks_integrand else "integrand")
        if aim == "integrand" and output is None:
            raise ValueError('The method has aim="integrand", but the target has no integrand.')
        require_room(method, sizes, output, num_runs if keep_draws else 0)
        min_draws = None if rule is None else rule.min_draws(method.proposal)
        sweep = sweep_of(method.proposal)
        plan = make_plan(sizes, noise, min_draws, rule is not None and rule.guard, sweep)
        options = rule is not None, bool(keep_draws), on_nan, has_score
        return cls(plan, dim, dtype, output, aim, *options)

    @property
    def by_integrand(self) -> bool:
        """Whether the stages are judged by weight times integrand, rather than by weight."""
        return self.aim == "integrand"

    @property
    def aims_at_product(self) -> bool:
        """Whether the rule is shown the target times the size of the integrand."""
        return self.by_integrand and not self.has_score

    @property
    def few_units(self) -> bool:
        """Whether the error bars come from independent sets or sweeps, which may be few."""
        return self.plan.noise == "sobol" or self.plan.sweep > 1

    @property
    def nan_source(self) -> str:
        """What a warning blames for a NaN."""
        return "score or the target" if self.has_score else "target"


def require_room(method: Method, sizes: np.ndarray, output: Layout | None, kept: int) -> None:
    """Raise unless the draws that must be stored, or those of ``kept`` runs, fit in memory."""
    itemsize = float_dtype(method.proposal).itemsize
    numbers = float(sizes.sum()) * (dimension(method.proposal) + 6 + (output.size if output else 0))
    if method.needs_draws:
        remedy = "This method revisits its draws: use fewer, or a method such as wais."
        refuse_oversized(numbers, itemsize, remedy)
    refuse_oversized(numbers * kept, itemsize, "Pass keep_draws=False.")


def as_method(method: Any) -> Method:
    """Check that this is a method, and say what to do with a bare proposal."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a Method, such as ais_jax.wais(proposal) or "
            f"ais_jax.wais(proposal, adaptation); got {type(method).__name__}."
        )
    fresh = up_to_date(method)
    forget_if_changed(fresh.proposal)
    if AS_VERSION_1.get() and isinstance(fresh.proposal, Population):
        # A checkpoint of that version holds a run whose draws picked their components at random.
        return fresh.replace(proposal=fresh.proposal.at_random())
    return fresh


def _check_piece(piece: Any, kind: type, name: str) -> Any:
    if isinstance(piece, type) and issubclass(piece, kind):
        raise TypeError(f"{name} must be an instance: write {piece.__name__}().")
    if not isinstance(piece, kind):
        raise TypeError(f"{name} must be an ais_jax.{kind.__name__}; got {piece!r}.")
    return piece
