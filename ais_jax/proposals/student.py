"""The multivariate Student t."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_number, as_positive
from ais_jax._pytree import static
from ais_jax.kernels.elliptical import student_log_radial
from ais_jax.kernels.normal_scores import student_at_score
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.noise import Noise

# A product of more uniforms than this needs could underflow in float32.
_MOST_WHOLE_DF = 16


class StudentT(Elliptical):
    """A Student distribution, with SciPy's parameters.

    Args:
        loc: A vector of length d.
        shape: The scale matrix, its diagonal, or one number for every coordinate. The covariance
            is ``shape · df / (df − 2)``. Adaptation keeps the form given.
        df: The degrees of freedom, above zero. A whole Python number up to 16 is compiled in and
            draws fastest. Give a JAX array to vary it without recompiling.
    """

    traced_df: Array | None
    whole_df: int | None = static()

    def __init__(self, loc: Any, shape: Any, df: Any) -> None:
        self._locate(loc, shape, "loc", "shape")
        checked = as_number(df, "df", self.loc.dtype, as_positive)
        is_whole = isinstance(df, int | float | np.number) and df in range(_MOST_WHOLE_DF + 1)
        self.traced_df, self.whole_df = (None, int(df)) if is_whole else (checked, None)

    @property
    def df(self) -> Any:
        """The degrees of freedom."""
        return self.traced_df if self.whole_df is None else self.whole_df

    @property
    def shape(self) -> Array:
        """The scale matrix, as a full matrix."""
        return self.scale_matrix()

    def standard(self, noise: Noise) -> Array:
        if noise._is_given and self.dim == 1:
            return student_at_score(jnp.asarray(self.df, noise.dtype), noise.normal(1))
        normal = noise.normal(self.dim)
        stretch: Array = lax.optimization_barrier(jnp.sqrt(self.df / noise.chi_square(self.df)))
        return normal * stretch

    def log_radial(self, squared_radius: Array) -> Array:
        return student_log_radial(squared_radius, self.dim, self.df)

    def variance_factor(self) -> Array | float:
        if self.whole_df is not None:
            return self.whole_df / (self.whole_df - 2) if self.whole_df > 2 else 1.0
        return jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), 1)

    def precision_factor(self, squared_radius: Array) -> Array:
        factor: Array = (self.df + self.dim) / (self.df + squared_radius)
        return factor
