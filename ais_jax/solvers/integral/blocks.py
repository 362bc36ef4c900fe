"""Noise from one block of a long Sobol set, so that a set need not fit in memory."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax.kernels import noise
from ais_jax.kernels.cpu import fold_rows, stored
from ais_jax.kernels.sobol import sobol_block, sobol_streams
from ais_jax.proposals.noise import SobolNoise


class SobolBlock(SobolNoise):
    """The points ``block * size`` onwards of the set that belongs to ``key``.

    Each axis of the set is bent a little, by ``u + δ u (1 − u)`` with a random δ of at most
    ``bend``. Otherwise a step along one axis falls in the same stratum in every set, all the sets
    can give one value, and their spread hides the error.

    Attributes:
        jacobian: The factor that the bending puts on each column's weight.
    """

    def __init__(self, key: Array, block: Array, size: int, dtype: Any, bend: Any = 0) -> None:
        super().__init__(key, size, dtype)
        self._block, self._bend = block, bend
        self.jacobian = jnp.ones(size, dtype)

    def uniform(self, rows: int) -> Array:
        first, self._dimensions_used = self._dimensions_used, self._dimensions_used + rows

        def make(key: Array, block: Array) -> Array:
            return sobol_block(key, rows, self.size, block, self.dtype, first)

        return self._bent(stored(make, self._block, self._next_key(), self._block))

    def in_slots(self, rows: int, counts: Array, slots: int, parts: int = 1) -> tuple[Array, Array]:
        """Uniforms for the components of a mixture, and the component that owns each slot.

        The columns are cut into equal slots, of which component ``k`` owns ``counts[k]``. Each
        component reads its own Sobol sequence in order. If every slot is cut into ``parts``, the
        same part of all the slots is a run of that sequence too.
        """
        ends, run = jnp.cumsum(counts, dtype=jnp.int32), self.size // (slots * parts)
        place = np.arange(slots, dtype=np.int32)
        owners = (place[:, None] >= ends).sum(axis=1, dtype=jnp.int32)

        def make(key: Array, block: Array, owned: Array, ranks: Array, owners: Array) -> Array:
            part, within = np.divmod(np.arange(parts * run, dtype=np.int32), run)
            indices = ((block * parts + part) * owned[:, None] + ranks[:, None]) * run + within
            return sobol_streams(key, rows, len(counts), owners, indices, self.dtype)

        layout = counts[owners], place - (ends - counts)[owners], owners
        uniforms = stored(make, owners[0], self._next_key(), self._block, *layout)
        return self._bent(uniforms.reshape(rows, -1)), owners

    def _bent(self, u: Array) -> Array:
        if isinstance(self._bend, int):
            return u
        bends = self._bend * (2 * noise.uniform(self._next_key(), (len(u), 1), self.dtype) - 1)
        bends = stored(lambda bends: bends, self._block, bends)
        self.jacobian *= fold_rows(jnp.multiply, 1 + bends * (1 - 2 * u))
        return jnp.minimum(u + bends * u * (1 - u), 1 - np.finfo(self.dtype).epsneg)
