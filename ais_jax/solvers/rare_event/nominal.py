"""The law of the inputs, as a map from standard normal space."""

from typing import Any, Self

import jax
from jax import Array

from ais_jax._inputs import float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static
from ais_jax.functions.program import forget_if_changed
from ais_jax.functions.target import Values
from ais_jax.proposals.base import count_normals, dimension, from_normals
from ais_jax.proposals.marginals import as_marginals, constant_coordinates, joined
from ais_jax.solvers.rare_event.space import Scored


class Nominal(Pytree):
    """Turns standard normals into points that have the nominal law.

    Attributes:
        law: The law, as a proposal on vectors that follow the layout.
        dim: The number of normals that make one point, which may differ from its length.
        dtype: The float type to work in.
        layout: The layout of one point.
    """

    law: Any
    dim: int = static()
    dtype: Any = static()
    layout: Layout = static()

    @classmethod
    def of(cls, nominal: Any) -> Self:
        """Check the user's argument."""
        if isinstance(nominal, cls):
            return nominal
        parts, naming = as_marginals(nominal, "nominal")
        forget_if_changed(law := joined(parts))
        layout = Layout.vector(dimension(law)) if naming is None else naming.layout
        return cls(law, count_normals(law), float_dtype(law), layout)

    @property
    def constants(self) -> tuple[int, ...]:
        """The coordinates of a point that are constants."""
        return tuple(k for k, flag in enumerate(constant_coordinates(self.law)) if flag)

    def place(self, normals: Array) -> Array:
        """Map ``(dim, n)`` columns of normals to ``(d, n)`` columns of points."""
        return from_normals(self.law, normals.astype(self.dtype))

    def locate(self, normals: Array) -> tuple[Array, None]:
        """:meth:`place`, for an evaluator."""
        return self.place(normals), None

    def read(self, points: Array, _: None, values: Values) -> Scored:
        """The points with their scores."""
        assert values.scores is not None
        components = None if values.integrand is None else values.integrand.astype(float)
        return Scored(points, values.scores.astype(float), components)

    @property
    def point_dtype(self) -> Any:
        """The dtype of x, which is an integer type for counts."""
        normals = jax.ShapeDtypeStruct((self.dim, 1), self.dtype)
        return self._remember("dtype", lambda: _place.eval_shape(self, normals).dtype)


_place = jax.jit(Nominal.place)
