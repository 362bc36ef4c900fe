"""Markov moves that leave a density unchanged, for many walkers side by side.

Walkers are any pytree whose arrays have one entry for each along their last axis. The population
methods and the annealed paths all move by these.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ais_jax._compiling import compiled
from ais_jax.kernels import noise


class Evaluated(Protocol):
    """Columns, the log-density at each, and its gradient if the move needs one."""

    @property
    def points(self) -> Array: ...

    @property
    def log_density(self) -> Array: ...

    @property
    def gradient(self) -> Any: ...


class Walkers(NamedTuple):
    """The plainest of those."""

    points: Any
    log_density: Array
    gradient: Any = None


W = TypeVar("W", bound=Evaluated)


@compiled()
def metropolis(key: Array, old: W, new: W, log_factor: ArrayLike = 0) -> tuple[W, Array]:
    """Accept or reject each of the new walkers. Also returns the chance that each had.

    ``log_factor`` is Hastings's correction for a proposal that is not symmetric. A walker outside
    the support takes every step, until it has found its way in.
    """
    gain = jnp.nan_to_num(new.log_density - old.log_density + log_factor, nan=-jnp.inf)
    accepts = gain >= -jax.random.exponential(key, gain.shape, gain.dtype)
    accepts |= old.log_density == -jnp.inf
    chosen: W = jax.tree.map(lambda a, b: jnp.where(accepts, a, b), new, old)
    return chosen, jnp.exp(jnp.minimum(gain, 0))


def random_walk(
    key: Array, evaluate: Callable[[Array], W], walkers: W, steps: Array
) -> tuple[W, Array]:
    """One Metropolis move, with Gaussian steps of these standard deviations."""
    trials = walkers.points + steps * _normals(key, walkers)
    return metropolis(key, walkers, evaluate(trials))


def crank_nicolson(
    key: Array, evaluate: Callable[[Array], W], walkers: W, steps: Array
) -> tuple[W, Array]:
    """As :func:`random_walk`, but a standard normal accepts every move (Cotter et al., 2013).

    So near that density, the steps need not shrink as the dimension grows.
    """
    angles, old = jnp.minimum(steps, jnp.pi / 2), walkers.points
    new = jnp.cos(angles) * old + jnp.sin(angles) * _normals(key, walkers)
    return metropolis(key, walkers, evaluate(new), jnp.sum(new**2 - old**2, axis=0) / 2)


def hamiltonian(
    key: Array, evaluate: Callable[[Array], W], walkers: W, steps: Array, num_steps: Any
) -> tuple[W, Array]:
    """One move of Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth, 1987).

    It takes ``num_steps`` leapfrog steps, of one evaluation each. Steps that differ among the
    coordinates act as a diagonal mass matrix.
    """

    def leapfrog(_: Any, state: tuple[W, Array]) -> tuple[W, Array]:
        here, momenta = state
        halfway = momenta + steps / 2 * here.gradient
        there = evaluate(here.points + steps * halfway)
        return there, halfway + steps / 2 * there.gradient

    first = _normals(key, walkers)
    ends, last = lax.fori_loop(0, num_steps, leapfrog, (walkers, first))
    return metropolis(key, walkers, ends, jnp.sum(first**2 - last**2, axis=0) / 2)


@compiled(static=(1, 2))
def jitter(key: Array, count: int, dtype: Any) -> Array:
    """A factor for each walker's step. A few are small, so that a narrow place traps nobody."""
    return jnp.minimum(8 * (share := noise.uniform(key, (count,), dtype)), 0.7 + 0.6 * share)


@compiled()
def _normals(key: Array, walkers: Evaluated) -> Array:
    return noise.normal(noise.fold_in(key, 0), walkers.points.shape, walkers.points.dtype)
