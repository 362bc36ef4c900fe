"""Tracing a user's proposal afresh, since compiled code knows it only by its structure."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ais_jax._inputs import float_dtype
from ais_jax._opaque import Opaque, holds_users_code
from ais_jax._pytree import is_traced
from ais_jax.functions.jaxprs import Trace
from ais_jax.proposals.base import draw, log_prob_columns
from ais_jax.proposals.noise import Noise
from ais_jax.runtime.devices import keys_as_words


def forget_if_changed(proposal: Any) -> None:
    """Drop JAX's caches if a proposal of this form computed something else when last seen."""
    leaves, structure = jax.tree.flatten(proposal)
    if not holds_users_code(structure):
        return
    last = _last_seen(structure, tuple(map(jax.typeof, leaves)), jax.numpy.result_type(float))
    now = _operations(proposal)
    # A callback makes every trace differ, and is called afresh in any case.
    if last and last[0] != now and now == _operations(proposal):
        jax.clear_caches()
    last[:] = [now]


@functools.lru_cache(maxsize=256)
def _last_seen(*_form: Hashable) -> list[Hashable]:
    return []


def _operations(proposal: Any) -> Hashable:
    def use(key: jax.Array, proposal: Any) -> Any:
        points, log_density = draw(proposal, Noise(key, 2, float_dtype(proposal)))
        return points, log_density, log_prob_columns(proposal, points)

    closed = jax.make_jaxpr(use)(jax.eval_shape(jax.random.key, 0), proposal)
    consts = keys_as_words([it for it in closed.consts if not is_traced(it)])
    return Trace(closed), Opaque([np.array(it) for it in consts])
