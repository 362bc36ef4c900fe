"""A method's score, which is evaluated with the target as the last row of its integrand."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._layout import Layout
from ais_jax.engine.method import Method
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import STANDS_FOR_ZERO
from ais_jax.functions.program import Program, at_columns
from ais_jax.functions.target import (
    HostTarget,
    Programs,
    Target,
    Values,
    args_for,
    check_log_density,
    trace_target,
)
from ais_jax.proposals.base import dimension, draw_dtype


def trace_with_score(target: Target, method: Method) -> tuple[Programs, Layout | None]:
    """The target and any score, and the layout of the integrand's own value.

    Integrand and score are traced as one function, so that XLA computes what they share once.
    """
    programs = trace_target(target, method.proposal)
    score, integrand = method.score, target.integrand
    if score is None:
        return programs, programs.output
    layout, dtype = Layout.vector(dimension(method.proposal)), draw_dtype(method.proposal)
    count = len(args_of_score(score, target))
    joint = trace_score(score, target.args[:count], layout, dtype)
    if integrand is not None:

        def both(x: Array, *args: Any) -> Any:
            return integrand(x, *args), score(x, *args[:count])

        joint = Program(both, target.args, layout, dtype, "integrand")
    return programs.replace(integrand=joint), programs.output


def split_score(values: Values, threshold: Array) -> tuple[Values, Array]:
    """The target's own values, and the scores. Without an integrand, the event is one."""
    assert values.integrand is not None
    rows = values.integrand[:-1]
    scores = lax.stop_gradient(values.integrand[-1]).astype(threshold.dtype)
    # A comparison would turn NaN into "no event" in silence.
    is_nan = jnp.isnan(scores) & (values.log_density > STANDS_FOR_ZERO)
    log_density = jnp.where(is_nan, jnp.nan, values.log_density)
    integrand = rows if len(rows) else (scores >= threshold)[None].astype(threshold.dtype)
    limits = np.finfo(threshold.dtype)
    return Values(log_density, integrand), jnp.clip(jnp.nan_to_num(scores), limits.min, limits.max)


@dataclasses.dataclass
class ScoredHostTarget(HostTarget):
    """A target and a score, evaluated from Python.

    An integrand that calls a black-box score is answered from the scores of the batch.
    """

    score: Callable[..., Any] = dataclasses.field(kw_only=True)

    def __call__(self, points: Array, count: int) -> Values:
        args = args_of_score(self.score, self.target)
        if isinstance(self.score, BlackBox):
            self.refuse_tracers(points)
            rows = np.asarray(points).T[:count]
            answers = self.score.evaluate(rows, self.layout, args, "score")
            check_score(Layout.of(answers[0]), answers.dtype)
            scores: Any = np.pad(answers.ravel().astype(float), (0, points.shape[1] - count))[None]
            with self.score.remembering(rows, args, answers):
                self._box_integrand(points.dtype)
                values = super().__call__(points, count)
        else:
            values = super().__call__(points, count)
            scores = at_columns(trace_score(self.score, args, self.layout, points.dtype), points)
        parts = [scores] if values.integrand is None else [values.integrand, scores]
        return Values(values.log_density, jnp.concatenate(parts))

    def _box_integrand(self, dtype: Any) -> None:
        """An integrand that calls a black box is one too."""
        integrand = self.target.integrand
        if integrand is not None and not isinstance(integrand, BlackBox):
            try:
                Program(integrand, self.target.args, self.layout, dtype, "integrand")
            except TypeError:
                self.target = self.target.replace(integrand=BlackBox(integrand))


def args_of_score(score: Callable[..., Any], target: Target) -> tuple[Any, ...]:
    """The target's ``args``, unless the score has no parameters for them."""
    if target.log_density is None:
        raise ValueError(
            "A method with a score needs the nominal distribution as the target's log_density."
        )
    return args_for(score, target.args, "score")


def trace_score(score: Callable[..., Any], args: Any, layout: Layout, dtype: Any) -> Program:
    """A score for one point, checked."""
    program = Program(score, args, layout, dtype, "score")
    check_score(program.output, program.trace.jaxpr.outvars[0].aval.dtype)
    return program


def check_score(output: Layout, dtype: Any) -> None:
    """A score is one number, and not a truth value."""
    check_log_density(output, "score")
    if dtype == np.bool_:
        raise TypeError(
            "score returns booleans, which do not say how near a point is to the event. Return "
            "the number that is compared, and pass what it is compared with as threshold."
        )
