"""What a proposal is, and how the library talks to any object that acts as one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ais_jax._inputs import as_count, as_key, float_dtype
from ais_jax._pytree import Partition, Pytree, is_traced, up_to_date
from ais_jax.kernels.quantiles import (
    beta_logit_at_score,
    gamma_quantile,
    log_upper_tail,
    normal_tails,
)
from ais_jax.proposals.noise import Noise


class Proposal(Pytree):
    """A distribution on vectors that draws points and evaluates their density.

    A subclass defines either ``sample`` and ``log_prob``, or ``draw``, ``log_prob_columns`` and
    ``dim``. The second set holds points as the columns of a ``(d, n)`` array, which fills the
    vector lanes when d is small, and it works with antithetic and Sobol noise.
    """

    def sample(self, key: Array, n: int) -> Array:
        """``n`` independent draws, of shape ``(n, d)``."""
        if type(self).draw is Proposal.draw:
            raise NotImplementedError(f"{type(self).__name__} must define sample or draw.")
        draws: Array = _sample(up_to_date(self), as_key(key), as_count(n, "n", least=0))
        return draws

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density at points of shape ``(..., d)``."""
        if type(self).log_prob_columns is Proposal.log_prob_columns:
            raise NotImplementedError(f"{type(self).__name__} must define log_prob.")
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x must have shape (..., {self.dim}); got {x.shape}.")
        values: Array = _log_prob(up_to_date(self), x)
        return values

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        """Points of shape ``(d, noise.size)``, and their log-density."""
        return _draw_by_key(self, noise)

    def log_prob_columns(self, points: Array) -> Array:
        """The log-density at each column of a ``(d, n)`` array."""
        return self.log_prob(points.T)

    @property
    def dim(self) -> int:
        """The length of one point."""
        return int(_one_draw(self).shape[1])

    @property
    def sweep(self) -> int:
        """In a run, how many consecutive draws have this density only on average over them.

        It is 1 unless a draw depends on ``noise.index``. A stage must be a multiple of it.
        """
        return 1

    def _support(self) -> tuple[Any, Any]:
        """Low and high ends within which the draws lie, for all coordinates or for each."""
        return -np.inf, np.inf

    def unconstrained(self) -> Any:
        """The tunable parameters, as a pytree of arrays of which every value is allowed."""
        return self

    def constrained(self, parameters: Any) -> Self:
        """The proposal with these parameters: the inverse of :meth:`unconstrained`."""
        proposal: Self = parameters
        return proposal


@jax.jit(static_argnums=2)
def _sample(proposal: Proposal, key: Array, n: int) -> Array:
    return _own_draw(proposal, Noise(key, n, float_dtype(proposal)))[0].T


@jax.jit
def _log_prob(proposal: Proposal, x: Array) -> Array:
    return proposal.log_prob_columns(x.reshape(-1, proposal.dim).T).reshape(x.shape[:-1])


class Foreign(Proposal):
    """Carries a user's proposal that is not a pytree of arrays through compiled code."""

    parts: Partition

    def sample(self, key: Array, n: int) -> Array:
        return jnp.asarray(self.parts.join().sample(key, n))

    def log_prob(self, x: ArrayLike) -> Array:
        return jnp.asarray(self.parts.join().log_prob(x))


def as_given(proposal: Any) -> Any:
    """The user's own object, if :func:`as_proposal` wrapped it."""
    return proposal.parts.join() if isinstance(proposal, Foreign) else proposal


def as_proposal(proposal: Any, name: str = "proposal") -> Any:
    """Check any object with ``sample`` and ``log_prob``, and make it a pytree of arrays."""
    proposal = up_to_date(proposal)
    if isinstance(proposal, Proposal) and type(proposal).draw is not Proposal.draw:
        return proposal
    if not all(callable(getattr(proposal, method, None)) for method in ("sample", "log_prob")):
        raise TypeError(
            f"{name} must have the methods sample(key, n) and log_prob(x); "
            f"got {type(proposal).__name__}."
        )
    leaves = jax.tree.leaves(proposal)
    if all(isinstance(leaf, Array | np.ndarray | float) for leaf in leaves):
        proposal = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), proposal)
    else:
        proposal = Foreign(Partition(proposal))
    draws = _one_draw(proposal, count=3)
    if len(draws.shape) != 2 or draws.shape[0] != 3:
        raise ValueError(
            f"{name}.sample(key, n) must return shape (n, d); got {draws.shape} for n = 3. "
            "Wrap a NumPyro or distrax distribution in ais_jax.interop.Distribution."
        )
    if (shape := jax.eval_shape(lambda x: proposal.log_prob(x), draws).shape) != (3,):
        raise ValueError(
            f"{name}.log_prob must return one value per point; got shape {shape} for points of "
            f"shape {draws.shape}. Is a sum over the last axis missing?"
        )
    return proposal


def _one_draw(proposal: Any, count: int = 1) -> Any:
    return jax.eval_shape(lambda: proposal.sample(jax.random.key(0), count))


def _own_draw(proposal: Proposal, noise: Noise) -> tuple[Array, Array]:
    with noise._for_sweeps_of(proposal, proposal.sweep):
        return proposal.draw(noise)


def _draw_by_key(proposal: Any, noise: Noise) -> tuple[Array, Array]:
    draws = proposal.sample(noise.key(), noise.size)
    return draws.T, proposal.log_prob(draws)


def _has_current(proposal: Any, method: str, twin: str) -> bool:
    """Whether a ``Proposal`` has this method, and no subclass has since overridden its twin."""
    members = (vars(kind) for kind in type(proposal).__mro__)
    return isinstance(proposal, Proposal) and next(
        method in own for own in members if method in own or twin in own
    )


def draw(proposal: Any, noise: Noise) -> tuple[Array, Array]:
    """:meth:`Proposal.draw`, for any object with ``sample`` and ``log_prob``."""
    if _has_current(proposal, "draw", "sample"):
        return _own_draw(proposal, noise)
    return _draw_by_key(proposal, noise)


def log_prob_columns(proposal: Any, points: Array) -> Array:
    """:meth:`Proposal.log_prob_columns`, for any object with ``log_prob``."""
    if _has_current(proposal, "log_prob_columns", "log_prob"):
        values: Array = proposal.log_prob_columns(points)
        return values
    return jnp.asarray(proposal.log_prob(points.T))


def dimension(proposal: Any) -> int:
    """The length of one point of any proposal."""
    return proposal.dim if isinstance(proposal, Proposal) else int(_one_draw(proposal).shape[1])


def support(proposal: Any) -> Any:
    """A row ``(low, high)`` for each coordinate of any proposal, as far as it says."""
    ends = proposal._support() if isinstance(proposal, Proposal) else (-np.inf, np.inf)
    numpy: Any = jnp if is_traced(ends) else np
    return numpy.stack([numpy.broadcast_to(it, dimension(proposal)) for it in ends], axis=1)


class SweepError(ValueError):
    """A stage is not a whole number of the proposal's sweeps."""


def sweep_of(proposal: Any) -> int:
    """:attr:`Proposal.sweep`, for any proposal."""
    return as_count(proposal.sweep, "sweep") if isinstance(proposal, Proposal) else 1


def draw_dtype(proposal: Any) -> Any:
    """The dtype of any proposal's draws, which is an integer type for a discrete one."""
    leaves, structure = jax.tree.flatten(proposal)
    return _draw_dtype(
        structure,
        tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves),
        jnp.result_type(float),
    )


@functools.lru_cache(maxsize=256)
def _draw_dtype(structure: Any, leaves: tuple[Any, ...], default_float: Any) -> Any:
    def first(proposal: Any) -> Array:
        return draw(proposal, Noise(jax.random.key(0), 2, float_dtype(proposal)))[0]

    return jax.eval_shape(first, structure.unflatten(leaves)).dtype


class GivenNormals(Noise):
    """Hands out the rows of given normals. Each variate is an increasing function of one row.

    Attributes:
        used: How many rows have been handed out.
    """

    _is_independent = False
    _is_given = True

    def __init__(self, normals: Array) -> None:
        self.size, self.dtype = normals.shape[1], normals.dtype
        self._normals, self.used = normals, 0

    def key(self) -> Array:
        raise TypeError(
            "This distribution draws from a random key, and must be a transform of standard "
            "normals here. Use the families in ais_jax.proposals, SciPy frozen marginals, or "
            "Transformed(Gaussian(...), forward, inverse); or give a subclass of Proposal a "
            "method draw(noise) that does not call noise.key()."
        )

    def normal(self, rows: int) -> Array:
        self.used += rows
        return self._normals[self.used - rows : self.used]

    def tails(self, rows: int) -> tuple[Array, Array]:
        return normal_tails(self.normal(rows))

    def uniform(self, rows: int) -> Array:
        return jnp.minimum(self.tails(rows)[0], 1 - np.finfo(self.dtype).epsneg)

    def exponential(self, rows: int) -> Array:
        return -log_upper_tail(self.normal(rows))

    def gamma(self, a: Array) -> Array:
        draws: Array = gamma_quantile(a[:, None], *self.tails(len(a)))
        return draws

    def beta_logit(self, a: Array, b: Array) -> Array:
        draws: Array = beta_logit_at_score(a[:, None], b[:, None], self.normal(len(a)))
        return draws

    def chi_square(self, df: ArrayLike) -> Array:
        draws = super().chi_square(jnp.asarray(df, self.dtype))
        # A Student divides by this, and has to stay finite.
        return jnp.maximum(draws, np.finfo(self.dtype).tiny * 2.0**10)

    def alternatives(self, draws: Sequence[Callable[[], Array]]) -> list[Array]:
        first, ends, results = self.used, [], []
        for draw in draws:
            self.used = first
            results.append(draw())
            ends.append(self.used)
        self.used = max(ends)
        return results


class _Counter(GivenNormals):
    def normal(self, rows: int) -> Array:
        self.used += rows
        return jnp.zeros((rows, self.size), self.dtype)


def count_normals(proposal: Any) -> int:
    """How many normals make one point."""
    return int(_one_for_each_normal.eval_shape(proposal).size)


# Under jit, so that each form of proposal is traced only once.
@jax.jit
def _one_for_each_normal(proposal: Any) -> Array:
    counter = _Counter(jnp.zeros((0, 2), float_dtype(proposal)))
    draw(proposal, counter)
    return jnp.ones(counter.used)


def from_normals(proposal: Any, normals: Array) -> Array:
    """The points, as columns, that these columns of normals stand for."""
    return draw(proposal, GivenNormals(normals))[0]
