"""Everything about a run that is known before it is compiled."""

import dataclasses
from typing import Any, Self

import numpy as np

from ais_jax._inputs import as_choice, float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import up_to_date
from ais_jax.adaptation.cross_entropy import CrossEntropy
from ais_jax.engine.memory import refuse_oversized
from ais_jax.engine.method import Method
from ais_jax.engine.plan import NOISES, Plan, make_plan
from ais_jax.engine.schedule import as_schedule
from ais_jax.functions.faults import ON_NAN
from ais_jax.functions.retracing import forget_if_changed
from ais_jax.proposals.base import dimension


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static part of a run's state and of its result."""

    plan: Plan
    dim: int
    dtype: np.dtype[Any]
    output: Layout | None
    aim: str
    is_adaptive: bool
    keep_draws: bool
    on_nan: str
    nan_source: str = "target"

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
        """Check the arguments of a run. ``output`` is the layout of the integrand's value."""
        on_nan, noise = as_choice(on_nan, "on_nan", ON_NAN), as_choice(noise, "noise", NOISES)
        sizes, dim = as_schedule(schedule), dimension(method.proposal)
        if output is None and method.threshold is not None:
            output = Layout.of(0.0)
        seeks_integrand = isinstance(method.adaptation, CrossEntropy) and output is not None
        aim = method.aim or ("target" if has_density and not seeks_integrand else "integrand")
        if aim == "integrand" and output is None:
            raise ValueError('The method has aim="integrand", but the target has no integrand.')
        dtype = float_dtype(method.proposal)
        numbers = float(sizes.sum()) * (dim + 6 + (output.size if output else 0))
        if method.needs_draws:
            remedy = "This method revisits its draws: use fewer, or a method such as wais."
            refuse_oversized(numbers, dtype.itemsize, remedy)
        if keep_draws:
            refuse_oversized(numbers * num_runs, dtype.itemsize, "Pass keep_draws=False.")
        rule = method.adaptation
        min_draws = None if rule is None else rule.min_draws(method.proposal)
        plan = make_plan(sizes, noise, min_draws, rule is not None and rule.guard)
        source = "target" if method.threshold is None else "score or the target"
        return cls(
            plan, dim, dtype, output, aim, rule is not None, bool(keep_draws), on_nan, source
        )

    @property
    def by_integrand(self) -> bool:
        """Whether the stages are judged by weight times integrand, rather than by weight."""
        return self.aim == "integrand"

    @property
    def few_units(self) -> bool:
        """Whether the error bars come from a few independent sets."""
        return self.plan.noise == "sobol"


def as_method(method: Any) -> Method:
    """Check that this is a method, and say what to do with a bare proposal."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a Method, such as ais_jax.wais(proposal) or "
            f"ais_jax.wais(proposal, adaptation); got {type(method).__name__}."
        )
    fresh = up_to_date(method)
    forget_if_changed(fresh.proposal)
    return fresh
