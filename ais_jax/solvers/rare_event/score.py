"""The user's score, as a function on standard normal space."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, jit
from ais_jax._data import as_data
from ais_jax._inputs import as_args, as_function
from ais_jax._layout import Layout
from ais_jax._pytree import Partition
from ais_jax.engine.scores import check_score, trace_score
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import Faults
from ais_jax.functions.program import Program
from ais_jax.solvers.rare_event.nominal import Nominal


class Scored(NamedTuple):
    """Columns in the user's coordinates, and their scores as they came: NaN is not screened."""

    points: Array
    scores: Array

    @property
    def ranked(self) -> Array:
        """The scores, with NaN as the lowest."""
        return jnp.where(jnp.isnan(self.scores), -jnp.inf, self.scores)

    def fails(self, threshold: Array) -> Array:
        """Whether each column is in the event."""
        return self.scores >= threshold

    def noted_in(self, faults: Faults) -> Faults:
        """The record, with these NaNs."""
        return faults.record(jnp.isnan(self.scores).astype(jnp.int32), self.points)[0]


@dataclasses.dataclass(frozen=True)
class Score:
    """Evaluates columns of standard normals."""

    function: Program | BlackBox
    nominal: Nominal
    args: tuple[Any, ...]

    @classmethod
    def of(cls, score: Callable[..., Any], nominal: Nominal, args: Any) -> Self:
        """Check the user's arguments."""
        score, args = as_function(score, "score"), as_args(args)
        if isinstance(score, BlackBox):
            return cls(score, nominal, args)
        program = trace_score(score, args, nominal.layout, point_dtype(nominal))
        return cls(program, nominal, args)

    @property
    def data(self) -> Partition:
        """``args`` as a result keeps them."""
        return as_data(self.args, integers=False)

    def __call__(self, normals: Array) -> Scored:
        if isinstance(self.function, Program):
            evaluate = jit(_evaluate, around=self.function)
            scored: Scored = evaluate(self.function, self.nominal, normals)
            return scored
        points = _place(self.nominal, normals)
        rows = np.asarray(points).T
        scores = self.function.evaluate(rows, self.nominal.layout, self.args, "score")
        check_score(Layout.of(scores[0]), scores.dtype)
        return Scored(points, jnp.asarray(scores.ravel().astype(float)))


_place = compiled()(Nominal.place)


def point_dtype(nominal: Nominal) -> Any:
    """The dtype of x, which is an integer type for counts."""
    return jax.eval_shape(
        _place, nominal, jax.ShapeDtypeStruct((nominal.dim, 1), nominal.dtype)
    ).dtype


def _evaluate(function: Program, nominal: Nominal, normals: Array) -> Scored:
    points = nominal.place(normals)
    return Scored(points, function.at_columns(points)[0].astype(float))
