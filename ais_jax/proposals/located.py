"""SciPy's distributions with traced parameters, which SciPy itself cannot evaluate."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._inputs import as_finite, as_positive, float_dtype
from ais_jax._pytree import is_traced, static
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.coordinatewise import as_vectors
from ais_jax.proposals.noise import Noise
from ais_jax.proposals.tabulated import Tabulated
from ais_jax.proposals.tabulating import is_built_in, is_scipy, scalar_laws

# Each of these families is a power of its member of shape 1: the shape to this exponent.
_POWERS = {"lognorm": 1, "weibull_min": -1, "invweibull": -1}


class Located(Proposal):
    """``loc + scale · yᵖ`` in each coordinate, where the law of ``y`` is tabulated.

    Attributes:
        power: p, or ``None`` for 1. With a power, ``y`` ranges over the positive numbers.
        ends: The low and the high end of the support of each ``y``.
    """

    standard: Tabulated
    loc: Array
    scale: Array
    power: Array | None
    ends: tuple[tuple[float, float], ...] = static()

    def __init__(self, frozen: Any, name: str, dtype: Any) -> None:
        family = frozen.dist
        words = (family.shapes or "").replace(",", " ").split()
        given = dict(zip([*words, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
        shapes = [given[word] for word in words]
        parameters = {
            "loc": as_finite(given.get("loc", 0), f"The loc of {name}", dtype),
            "scale": as_positive(given.get("scale", 1), f"The scale of {name}", dtype),
        }
        if is_traced(shapes):
            if family.name not in _POWERS or not is_built_in(family):
                raise TypeError(
                    f"{name} has a traced shape parameter, for which SciPy cannot tabulate "
                    f"{family.name}. Only loc, scale and the shapes of {', '.join(_POWERS)} may be "
                    "traced. Use a family of ais_jax.proposals, such as Gamma, Beta or Poisson, or "
                    "write the law as a Transformed."
                )
            shape = as_positive(shapes[0], f"The shape of {name}", dtype)
            parameters["power"], shapes = shape ** _POWERS[family.name], [1.0]
        laws = scalar_laws(family(*shapes), name)
        if len(laws) > 1:
            parameters["shape"] = jnp.zeros(len(laws))
        with jax.ensure_compile_time_eval():
            vectors = dict(zip(parameters, as_vectors(**parameters), strict=True))
        self.loc, self.scale, self.power = vectors["loc"], vectors["scale"], vectors.get("power")
        laws *= len(self.loc) // len(laws)
        self.standard = Tabulated([(name, law) for law in laws], dtype)
        self.ends = tuple((float(low), float(high)) for low, high in (it.support() for it in laws))

    @property
    def dim(self) -> int:
        return self.loc.shape[-1]

    def _support(self) -> tuple[Any, Any]:
        ends = np.array(self.ends, self.loc.dtype).T
        if np.isinf(ends).all():
            return ends[0], ends[1]
        moved = self.loc + self.scale * np.where(np.isinf(ends), 0, ends)
        low, high = jnp.where(np.isinf(ends), ends, moved)
        return low, high

    def _log_slope(self, y: Array) -> Array:
        """The log of dx/dy."""
        if self.power is None:
            return jnp.log(self.scale)[:, None]
        return jnp.log(self.scale * self.power)[:, None] + (self.power[:, None] - 1) * jnp.log(y)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        y, log_prob = self.standard.draw(noise)
        raised = y if self.power is None else y ** self.power[:, None]
        points, most = self.loc[:, None] + self.scale[:, None] * raised, np.finfo(y.dtype).max / 4
        return jnp.clip(points, -most, most), log_prob - self._log_slope(y).sum(axis=0)

    def scores(self, points: Array) -> tuple[Array, Array]:
        """The normal score of each entry, and its log-density."""
        y = (points.astype(float_dtype(self, points)) - self.loc[:, None]) / self.scale[:, None]
        is_outside = jnp.zeros(y.shape, bool)
        if self.power is not None:
            is_outside = (y <= 0) | (y == jnp.inf)
            y = jnp.where(is_outside, 1, y) ** (1 / self.power[:, None])
            is_outside |= (y == 0) | (y == jnp.inf)
        z, log_density = self.standard.scores(y)
        return z, jnp.where(is_outside, -jnp.inf, log_density - self._log_slope(y))

    def log_prob_columns(self, points: Array) -> Array:
        return self.scores(points)[1].sum(axis=0)

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


def has_traced_parameters(law: Any) -> bool:
    """Whether this is a frozen SciPy distribution that only :class:`Located` can read."""
    return is_scipy(law, "rv_frozen") and is_traced((law.args, law.kwds))
