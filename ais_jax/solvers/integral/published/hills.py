"""Where to start fitting or climbing."""

import jax.numpy as jnp
from jax import Array, lax

from ais_jax.kernels.linalg import matmul, squared_norms

_MOST_CANDIDATES = 512


def hill_tops(points: Array, sizes: Array, count: int) -> Array:
    """The indices of good points that are far from any better one, and have worse ones near."""
    dim, total = points.shape
    kept = max(min(_MOST_CANDIDATES, total // 4), count)
    heights, best = lax.top_k(jnp.log(sizes).astype(jnp.float32), kept)
    elite, is_hit = points[:, best], heights > -jnp.inf
    norms = squared_norms(elite)
    squares = norms[:, None] + norms - 2 * matmul(elite.T, elite)
    gaps = jnp.where(jnp.tri(kept, k=-1, dtype=bool), squares, dim).min(axis=1)
    followers = ((squares < gaps[:, None]) & is_hit).sum(axis=1).astype(points.dtype)
    merit = jnp.where(is_hit, gaps * (1 + followers) ** (2 / dim), -1)
    return best[lax.top_k(merit.astype(jnp.float32), count)[1]]
