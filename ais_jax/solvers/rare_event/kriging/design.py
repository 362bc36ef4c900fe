"""Where the true score is evaluated to refine the surrogate, chosen among cheap candidates."""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from ais_jax._pytree import Pytree, static
from ais_jax.kernels import noise
from ais_jax.kernels.linalg import matmul, squared_norms
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.quantiles import log_upper_tail
from ais_jax.kernels.resampling import systematic
from ais_jax.solvers.rare_event.kriging.surrogate import Surrogate

NUM_CENTRES = 64
# Of every 16 candidates, this many are drawn with each width around the centres. The first are
# around the smoothed centres. Narrow ones fill corners and slivers.
_KERNELS = ((5, 1.0), (2, 0.9), (3, 0.4), (2, 0.15))
# The others go in any direction: as the nominal does, beyond the shell, and at any radius.
_NOMINAL, _SHELL, _SCOUTS = 1, 2, 1
_SHELL_SCALE = 3.0
MULTIPLE = 16 * NUM_CENTRES

ROUNDS = 20
_BLIND_ROUNDS = 4
_CANDIDATES_PER_ROUND = 2 * MULTIPLE
_SHORTLIST = NUM_CENTRES
_SEEDS = 12
# A Gaussian process understates its errors at a kink, and overstates them far from a rare event.
# So its certainty is read at each of these multiples.
TRUST = (2.0, 1.0, 1 / 3)
# Points are chosen in turn where the sign is uncertain at each level of trust, or in the shell.
_TURNS = (0, 1, 2, 3, 1, 0, 2, 1, 3, 2)
_SHELL_MASS = 4.0


def reach(dim: int) -> float:
    """The largest radius at which an event is looked for."""
    return math.sqrt(dim + 14.0**2)


@functools.cache
def _radial_tail(dim: int) -> tuple[Any, Any]:
    radii = np.linspace(1e-3, reach(dim), 512)
    tail = np.logaddexp.accumulate(((dim - 1) * np.log(radii) - radii**2 / 2)[::-1])[::-1]
    return tail[0] - tail, radii


def radius_beyond(log_probability: Array, dim: int) -> Array:
    """About the radius outside which a standard normal has this probability."""
    depths, radii = (column.astype(log_probability.dtype) for column in _radial_tail(dim))
    return jnp.interp(-log_probability, depths, radii)


def squared_gaps(left: Array, right: Array) -> Array:
    """The squared distance between each of one set of columns and each of another."""
    expanded = squared_norms(left)[:, None] + squared_norms(right) - 2 * matmul(left.T, right)
    return jnp.maximum(expanded, 0)


class Candidates(Pytree):
    """A mixture of kernels around points of the event, and of laws with no favoured direction.

    Attributes:
        centres: Columns spread over the event, as the surrogate sees it.
        shell: A radius beyond which the nominal mass is a few times the event's.
    """

    centres: Array
    shell: Array

    @classmethod
    def start(cls, key: Array, dim: int, dtype: Any) -> Self:
        """Before anything is known."""
        return cls(3 * noise.normal(key, (dim, NUM_CENTRES), dtype), jnp.asarray(4, dtype))

    def _around(self) -> list[Array]:
        # Averaging with its neighbours takes the noise out of a centre, which a kernel adds again.
        gaps = squared_gaps(self.centres, self.centres) / len(self.centres)
        smoothed = matmul(self.centres, jax.nn.softmax(-gaps, axis=0))
        return [smoothed] + [self.centres] * (len(_KERNELS) - 1)

    def draw(self, key: Array, size: int) -> Array:
        """Columns. Each part gets exactly its share of ``size``, a multiple of ``MULTIPLE``."""
        dim, dtype, unit = len(self.centres), self.centres.dtype, size // 16
        normals = noise.normal(fold_in(key, 0), (dim, size), dtype)
        uniforms = noise.uniform(fold_in(key, 1), ((_SHELL + _SCOUTS) * unit,), dtype)
        ends = np.cumsum([share for share, _ in _KERNELS] + [_NOMINAL]) * unit
        *local, nominal, directions = jnp.split(normals, ends, axis=1)
        parts = [
            jnp.tile(centres, share * unit // NUM_CENTRES) + width * offsets
            for centres, (share, width), offsets in zip(
                self._around(), _KERNELS, local, strict=True
            )
        ]
        outside = jnp.sqrt(self.shell**2 - _SHELL_SCALE * jnp.log(uniforms[: _SHELL * unit]))
        radii = jnp.concatenate([outside, reach(dim) * uniforms[_SHELL * unit :]])
        radial = directions * radii / jnp.sqrt(squared_norms(directions) + 1e-30)
        return jnp.concatenate([*parts, nominal, radial], axis=1)

    def log_in_shell(self, points: Array) -> Array:
        """Zero beyond the shell's radius, and −∞ within it."""
        return jnp.where(squared_norms(points) >= self.shell**2, 0, -jnp.inf).astype(points.dtype)

    def log_weights(self, points: Array) -> Array:
        """The standard normal density over the mixture's, in logs."""
        dim = len(points)
        # Densities are in units of (2π)^(−d/2).
        square = jnp.maximum(squared_norms(points), 1e-30)
        terms = [
            logsumexp(-squared_gaps(centres, points) / (2 * width**2), axis=0)
            + math.log(share / NUM_CENTRES / width**dim)
            for centres, (share, width) in zip(self._around(), _KERNELS, strict=True)
        ]
        sphere = (
            (dim / 2 - 1) * math.log(2) + math.lgamma(dim / 2) - (dim - 1) / 2 * jnp.log(square)
        )
        excess = (square - self.shell**2) / _SHELL_SCALE
        shell = jnp.log(_SHELL * 2 * jnp.sqrt(square) / _SHELL_SCALE) - excess
        terms += [
            math.log(_NOMINAL) - square / 2,
            jnp.where(excess > -1e-4, sphere + shell, -jnp.inf),
            jnp.where(square <= reach(dim) ** 2, sphere + math.log(_SCOUTS / reach(dim)), -jnp.inf),
        ]
        return math.log(16) - square / 2 - logsumexp(jnp.stack(terms), axis=0)


class Design(Pytree):
    """The points evaluated so far and those that come next, with what was learnt from them.

    Attributes:
        log_doubt: The log of the event's probability at the least trust over that at the most.
    """

    key: Array
    round: Array
    points: Array
    scores: Array
    threshold: Array
    surrogate: Surrogate
    candidates: Candidates
    log_doubt: Array
    width: int = static()

    @classmethod
    def start(cls, key: Array, dim: int, dtype: Any, threshold: Array, width: int) -> Self:
        """Room for ``ROUNDS`` rounds of ``width`` points. The first rounds go in all directions."""
        size, blind = ROUNDS * width, _BLIND_ROUNDS * width
        normals = noise.normal(fold_in(key, ROUNDS), (dim, size), dtype)
        radii = (np.arange(size) % blind / (blind - 1)) ** 0.7 * math.sqrt(dim + 45)
        points = normals / jnp.sqrt(squared_norms(normals)) * radii.astype(dtype)
        candidates = Candidates.start(fold_in(key, ROUNDS + 1), dim, dtype)
        scores, level = jnp.zeros(size, dtype), jnp.asarray(threshold, dtype)
        surrogate = Surrogate.start(points)
        doubt = jnp.zeros((), dtype)
        return cls(key, jnp.int32(0), points, scores, level, surrogate, candidates, doubt, width)

    def ask(self) -> Array:
        """The next columns to evaluate."""
        return lax.dynamic_slice_in_dim(self.points, self.round * self.width, self.width, 1)

    def tell(self, scores: Array) -> Self:
        """Take their scores, refit, and choose the next ones."""
        count, key = (self.round + 1) * self.width, fold_in(self.key, self.round)
        scores = lax.dynamic_update_slice_in_dim(
            self.scores, scores.astype(self.scores.dtype), count - self.width, 0
        )
        surrogate = self.surrogate.fitted(self.points, scores, count, self.threshold)
        columns = self.candidates.draw(fold_in(key, 0), _CANDIDATES_PER_ROUND)
        trusted = np.array(TRUST, columns.dtype)[:, None] * surrogate.certainty(columns)

        # The wrong sign at each level of trust, the shell, and the event at each level.
        shapes = log_upper_tail(jnp.vstack([jnp.abs(trusted), -trusted]))
        shapes = jnp.vstack([shapes[:3], self.candidates.log_in_shell(columns), shapes[3:]])
        aims = self.candidates.log_weights(columns) + shapes
        keys = jax.vmap(fold_in, (None, 0))(key, 1 + jnp.arange(len(aims)))
        picks = jax.vmap(lambda key, aim: systematic(key, _capped(aim), _SHORTLIST))(keys, aims)
        turns = self.round * self.width + jnp.arange(self.width)
        groups = jnp.array(_TURNS)[turns % len(_TURNS)]
        chosen = surrogate.most_telling(columns[:, picks[:4].ravel()], groups, 4)
        is_due = (self.round + 1 >= _BLIND_ROUNDS) & (self.round + 1 < ROUNDS)
        points = lax.dynamic_update_slice_in_dim(self.points, chosen, count, 1)

        hits = (jnp.arange(len(scores)) < count) & (scores >= self.threshold)
        centres = self._with_lone_hits(columns[:, picks[4:6].ravel()[::2]], hits)
        log_mass = logsumexp(aims[4]) + math.log(_SHELL_MASS / _CANDIDATES_PER_ROUND)
        return self.replace(
            round=self.round + 1,
            points=jnp.where(is_due, points, self.points),
            scores=scores,
            surrogate=surrogate,
            log_doubt=logsumexp(aims[6]) - logsumexp(aims[4]),
            candidates=Candidates(centres, radius_beyond(log_mass, len(columns))),
        )

    def _with_lone_hits(self, centres: Array, hits: Array) -> Array:
        """Move some centres to true points of the event that matter and that none is near."""
        square, dim = squared_norms(self.points), len(centres)
        matters = hits & (square < square.min(where=hits, initial=jnp.inf) + 14 + dim)

        def move(k: Array, centres: Array) -> Array:
            gaps = jnp.where(matters, squared_gaps(centres, self.points).min(axis=0), 0)
            slot, lone = k * NUM_CENTRES // _SEEDS, self.points[:, gaps.argmax()]
            return centres.at[:, slot].set(jnp.where(gaps.max() > dim / 2, lone, centres[:, slot]))

        moved: Array = lax.fori_loop(0, _SEEDS, move, centres)
        return moved


def _capped(log_weights: Array) -> Array:
    """No weight is above the eighth largest, so that one lucky candidate cannot take all."""
    return jnp.minimum(log_weights, lax.top_k(log_weights, 8)[0][-1])
