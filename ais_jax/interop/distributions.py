"""NumPyro and distrax distributions as proposals.

Their own ``icdf`` takes a uniform, which rounds to 1 in the upper tail. So to draw from given
normals, each family is handed to the library's version of it.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax import proposals
from ais_jax._inputs import as_count, as_key, float_dtype
from ais_jax._pytree import Partition, static
from ais_jax.kernels.quantiles import log_upper_tail, student_at_score
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.noise import Noise


class Distribution(Proposal):
    """A NumPyro or distrax distribution, as a proposal on vectors.

    One point is a whole draw, flattened: batch axes become independent coordinates, and a scalar
    distribution has d = 1. The log-density is −∞ outside the support. It draws from a key, so it
    needs independent noise, and it has no tunable parameters.

    Args:
        dist: An instance of ``numpyro.distributions.Distribution`` or ``distrax.Distribution``.
    """

    parts: Partition
    point_shape: tuple[int, ...] = static()

    def __init__(self, dist: Any) -> None:
        if not (_is_a(dist, "numpyro", "Distribution") or _is_a(dist, "distrax", "Distribution")):
            raise TypeError(
                f"dist must be a NumPyro or distrax distribution; got {type(dist).__name__}."
            )
        drawn = jax.eval_shape(lambda: _draw(dist, jax.random.key(0), ()))
        if not isinstance(drawn, jax.ShapeDtypeStruct):
            raise TypeError(f"dist must draw one array; it draws a {type(drawn).__name__}.")
        # As arrays, new values of the parameters do not recompile.
        dtype = float_dtype(dist)
        dist = jax.tree.map(lambda x: jnp.asarray(x, dtype) if isinstance(x, float) else x, dist)
        self.parts, self.point_shape = Partition(dist), drawn.shape

    @property
    def dim(self) -> int:
        return math.prod(self.point_shape)

    def _support(self) -> tuple[Any, Any]:
        # NumPyro's constraints name their ends, and distrax has none.
        support = getattr(self.parts.join(), "support", None)
        support = getattr(support, "base_constraint", support)
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        low, high = (jnp.broadcast_to(it, self.point_shape).ravel() for it in ends)
        return low, high

    def sample(self, key: Array, n: int) -> Array:
        draws: Array = _sample(self, as_key(key), as_count(n, "n", least=0))
        return draws

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        if not noise._is_given:
            return super().draw(noise)
        points = from_noise(self.parts.join(), self.point_shape, noise)
        points = points.reshape(noise.size, self.dim).T
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points: Array) -> Array:
        dist = self.parts.join()
        # Stands in for the points outside the support, whose gradients could be NaN.
        inner = lax.stop_gradient(
            _draw(lax.stop_gradient(self.parts).join(), jax.random.key(0), ())
        )
        is_discrete = not jnp.issubdtype(inner.dtype, jnp.floating)

        def at(x: Array) -> Array:
            return jnp.sum(dist.log_prob(x.astype(inner.dtype) if is_discrete else x))

        def masked(point: Array) -> Array:
            x = point.reshape(self.point_shape).astype(float_dtype(self, point))
            inside = _is_in_support(dist, x, is_discrete)
            inside &= at(lax.stop_gradient(jnp.where(inside, x, inner))) > -jnp.inf
            value = at(jnp.where(inside, x, inner))
            # NaN from the point or from the parameters is not a zero density.
            value = jnp.where(inside | jnp.isnan(value), value, -jnp.inf)
            return jnp.where(jnp.isnan(x).any(), jnp.nan, value)

        return jax.vmap(masked, 1)(points)

    def unconstrained(self) -> dict[str, Array]:
        return {}

    def constrained(self, parameters: Any) -> Self:
        return self


def _is_a(dist: Any, library: str, name: str) -> bool:
    """``isinstance``, without importing the library."""
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == library
        for kind in type(dist).__mro__
    )


def _draw(dist: Any, key: Array, shape: tuple[int, ...]) -> Any:
    if _is_a(dist, "distrax", "Distribution"):
        return dist.sample(seed=key, sample_shape=shape)
    return dist.sample(key, shape)


@jax.jit(static_argnums=2)
def _sample(proposal: Distribution, key: Array, n: int) -> Array:
    draws: Array = _draw(proposal.parts.join(), key, (n,)).reshape(n, proposal.dim)
    return draws.astype(int) if draws.dtype == bool else draws


def _is_in_support(dist: Any, x: Array, is_discrete: bool) -> Array:
    """What can be told without the density, which outside the support is often NaN or −∞."""
    inside = jnp.isfinite(x).all()
    if is_discrete:
        inside &= (x == jnp.floor(x)).all()
    if _is_a(dist, "numpyro", "Distribution"):
        return inside & jnp.all(dist.support(x))
    # distrax declares no supports, and these families return finite numbers outside theirs.
    while _is_a(dist, "distrax", "Independent"):
        dist = dist.distribution
    if any(_is_a(dist, "distrax", name) for name in ("Bernoulli", "Beta", "Dirichlet")):
        inside &= ((x >= 0) & (x <= 1)).all()
    if _is_a(dist, "distrax", "Dirichlet"):
        inside &= (jnp.abs(x.sum(axis=-1) - 1) < 1e-5).all()
    return inside


def from_noise(dist: Any, shape: tuple[int, ...], noise: Noise) -> Array:
    """Draws of shape ``(noise.size, *shape)``, where ``shape`` is that of one draw."""
    count = math.prod(shape)

    def flat(*names: str) -> Array:
        value = next(getattr(dist, name) for name in names if hasattr(dist, name))
        return jnp.broadcast_to(value, shape).ravel().astype(noise.dtype)

    def shaped(rows: Array) -> Array:
        return rows.T.reshape(noise.size, *shape)

    def drawn(proposal: proposals.Proposal) -> Array:
        return shaped(proposal.draw(noise)[0])

    def located(standard: Array) -> Array:
        return shaped(flat("loc")[:, None] + flat("scale")[:, None] * standard)

    # A subclass may draw in another way, so only these two are known by descent.
    family, ancestors = type(dist).__name__, {kind.__name__ for kind in type(dist).__mro__}
    if "TransformedDistribution" in ancestors:
        inner = dist.base_dist
        draws = from_noise(inner, inner.shape(), noise)
        for transform in dist.transforms:
            draws = transform(draws)
        return draws
    if "Transformed" in ancestors:
        inner = dist.distribution
        draws = from_noise(inner, (*inner.batch_shape, *inner.event_shape), noise)
        return jnp.asarray(jax.vmap(dist.bijector.forward)(draws))
    match family:
        case "Independent" | "ExpandedDistribution":
            inner = dist.base_dist if hasattr(dist, "base_dist") else dist.distribution
            return from_noise(inner, shape, noise)
        case "Normal":
            return located(noise.normal(count))
        case "MultivariateNormal":
            normals = shaped(noise.normal(count))[..., None]
            return jnp.asarray(dist.loc + (dist.scale_tril @ normals)[..., 0])
        case "StudentT":
            return located(student_at_score(flat("df")[:, None], noise.normal(count)))
        case "Cauchy":
            return located(student_at_score(jnp.ones((), noise.dtype), noise.normal(count)))
        case "Logistic":
            below, above = noise.tails(count)
            return located(jnp.log(below) - jnp.log(above))
        case "Laplace":
            below, above = noise.tails(count)
            return located(jnp.where(below < above, jnp.log(2 * below), -jnp.log(2 * above)))
        case "Gumbel":
            return located(-jnp.log(-log_upper_tail(-noise.normal(count))))
        case "Weibull":
            powers = noise.exponential(count) ** (1 / flat("concentration")[:, None])
            return shaped(flat("scale")[:, None] * powers)
        case "Uniform":
            return drawn(proposals.Uniform(flat("low"), flat("high")))
        case "Exponential":
            return drawn(proposals.Exponential(1 / flat("rate")))
        case "Gamma" | "Chi2":
            return drawn(proposals.Gamma(flat("concentration"), 1 / flat("rate")))
        case "Beta":
            shapes = flat("concentration1", "alpha"), flat("concentration0", "beta")
            return drawn(proposals.Beta(*shapes))
        case "Poisson":
            return drawn(proposals.Poisson(flat("rate")))
    raise TypeError(
        f"A {family} of NumPyro or distrax cannot be written as a transform of standard normals "
        "that is accurate in both tails. Give the SciPy frozen distribution, or a family from "
        "ais_jax.proposals."
    )
