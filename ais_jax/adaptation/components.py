"""What weighted draws teach one elliptical component of a mixture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._device import device
from ais_jax._pytree import all_finite, select
from ais_jax.adaptation.scales import compose_roots, shrink_to_identity, transform_spread
from ais_jax.kernels import linalg
from ais_jax.kernels.moments import Moments, blend_moments, column_moments, square_like
from ais_jax.kernels.tempering import largest_power
from ais_jax.kernels.weights import divide, ess, finite_or_zero, normalize
from ais_jax.proposals.elliptical import Elliptical

# The search covers powers from 2^-64 to 1, and ends within 10% of the answer.
_LEAST_LOG2_POWER = -64.0
_HALVINGS = 9
_MOST_GROWTH = 1e5


class Evidence(NamedTuple):
    """Averages under one component's own weights ``w · ρ``.

    Attributes:
        mass: The share of all the weight that the component is responsible for.
        moments: Of the draws in the component's whitened coordinates, weighted also by its
            precision factor.
        precision: The mean precision factor.
        concentration: One over the effective sample size, or 0 if no draw has weight.
        tempered: The share of the weight that had to be tempered.
    """

    mass: Array
    moments: Moments
    precision: Array
    concentration: Array
    tempered: Array


def gather(
    component: Elliptical, points: Array, radii: Array, weights: Array, mass: Array, tempered: Any
) -> Evidence:
    """The evidence of columns at these squared radii, under weights that sum to one."""
    stiffened = weights * component.precision_factor(radii)
    precision = stiffened.sum()
    stiffened *= divide(1, precision)
    moments = _whitened_moments(component, points, stiffened)
    share = jnp.asarray(tempered, weights.dtype)
    return Evidence(mass, moments, precision, jnp.sum(weights * weights), share)


def _whitened_moments(component: Elliptical, points: Array, weights: Array) -> Moments:
    form, inverse = component.root.ndim, linalg.invert_root(component.root)

    def whiten_draws() -> Moments:
        return column_moments(component.whiten(points), weights, form)

    def whiten_moments() -> Moments:
        mean, spread = column_moments(points, weights, form)
        assert spread is not None
        return Moments(component.whiten(mean[:, None])[:, 0], transform_spread(inverse, spread))

    if weights.dtype != np.float64 or not device().is_cpu:
        return whiten_draws()
    if form < 2:
        return whiten_moments()
    # Whitening the moments saves a pass, but multiplies their rounding by the square of this.
    growth = linalg.matmul(jnp.abs(inverse), jnp.abs(component.root).sum(axis=1)).max()
    moments: Moments = lax.cond(growth < _MOST_GROWTH, whiten_moments, whiten_draws)
    return moments


def guarded_weights(
    log_shares: Array, log_weights: Array, dim: int, thin: Array | bool
) -> tuple[Array, Array]:
    """``ρ · w^β`` normalised, with the largest β ≤ 1 that leaves enough draws; and whether β < 1.

    One power for the whole mixture would not do: once a few components fit one mode, the weights
    look healthy, and those still on their way to another would learn from a single draw.
    A ``thin`` batch is degenerate as a whole, and the engine's guard sees to it.
    """
    inside = log_weights > -jnp.inf
    log_shares = jnp.where(inside, log_shares, -jnp.inf)
    shifted = jnp.where(inside, log_weights - finite_or_zero(log_weights.max()), 0)
    shares, logs = lax.stop_gradient((log_shares, shifted))
    available = ess(shares)
    least = jnp.minimum(jnp.maximum(available / 10, 2 * dim), available / 2)
    tempered = (ess(shares + logs) < least) & jnp.logical_not(thin)

    low = jnp.where(tempered, _LEAST_LOG2_POWER, 0).astype(logs.dtype)
    power = largest_power(lambda power: ess(shares + power * logs) >= least, low, _HALVINGS)
    return normalize(log_shares + power * shifted), tempered


def blend(older: Evidence, newer: Evidence, share: Array) -> Evidence:
    """The evidence of two batches, where ``newer`` has this share of all the weight."""
    mass = (1 - share) * older.mass + share * newer.mass
    share = jnp.where(mass > 0, divide(share * newer.mass, mass), share)
    precision = (1 - share) * older.precision + share * newer.precision
    return Evidence(
        mass,
        blend_moments(older.moments, newer.moments, divide(share * newer.precision, precision)),
        precision,
        (1 - share) ** 2 * older.concentration + share**2 * newer.concentration,
        (1 - share) * older.tempered + share * newer.tempered,
    )


def restate(evidence: Evidence, old: Elliptical, new: Elliptical) -> Evidence:
    """The same evidence, in the whitened coordinates of the new component."""
    mean, spread = evidence.moments
    assert spread is not None
    change = compose_roots(linalg.invert_root(new.root), old.root)
    mean = new.whiten(old.place(mean[:, None]))[:, 0]
    return evidence._replace(moments=Moments(mean, transform_spread(change, spread)))


def refit(component: Elliptical, evidence: Evidence, guard: bool) -> tuple[Elliptical, Array]:
    """The M-step, and whether it could be made. If not, the component is as it was."""
    mean, spread = evidence.moments
    assert spread is not None
    size, dim = divide(1, evidence.concentration), component.dim
    # The placeholder keeps a NaN out of the gradient.
    spread = jnp.where(size > 0, spread, jnp.eye(dim, dtype=size.dtype) if spread.ndim == 2 else 1)
    if guard:
        # About the old mean, the spread stays wide along the way that the component is travelling.
        # Leaving out the precision keeps the fixed point and reaches it sooner (Kent et al., 1994).
        spread = shrink_to_identity(spread + square_like(mean, spread.ndim), size, dim)
        mean = mean * size / (size + dim / 4)
    else:
        spread = spread * evidence.precision
    root = compose_roots(component.root, linalg.root_of(spread))
    moved = component.replace(loc=component.place(mean[:, None])[:, 0], root=root)
    made = (size > 0) & all_finite(moved) & (linalg.root_diagonal(root, dim) > 0).all()
    return select(made, moved, component), made


def find_twins(group: Elliptical) -> Array:
    """Which stacked components repeat an earlier one. EM alone would keep them equal for ever."""
    diagonals = jax.vmap(lambda root: linalg.root_diagonal(root, group.dim))(group.root)
    rows = jnp.concatenate([group.loc, diagonals], axis=1)
    return jnp.tril((rows[:, None] == rows).all(axis=2), -1).any(axis=1)


def nudge(group: Elliptical, chosen: Array) -> Elliptical:
    """Move the chosen components by about one of their own scales, each in its own direction."""
    steps = np.random.default_rng(0).normal(size=(*group.loc.shape, 1)) / np.sqrt(group.dim)
    moved = jax.vmap(Elliptical.place)(group, steps.astype(group.loc.dtype))[..., 0]
    return group.replace(loc=jnp.where(chosen[:, None], moved, group.loc))
