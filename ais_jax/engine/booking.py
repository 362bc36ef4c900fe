"""Entering batches in the ledger.

Each merge rounds a stage's sums, and in float32 a long stage would drift. So its batches are first
merged into a subtotal, and no sum goes through more than twice the root of their number of merges.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._pytree import stack
from ais_jax.engine.plan import look_up
from ais_jax.engine.setup import Setup
from ais_jax.engine.storage import Table
from ais_jax.kernels.cpu import seldom

_MOST_MERGES = 256


def subtotal_size(setup: Setup) -> int:
    """How many batches make a subtotal, or 0 if none is needed."""
    longest = _longest_stage(setup)
    return math.isqrt(longest) if setup.dtype == np.float32 and longest > _MOST_MERGES else 0


def num_merges(setup: Setup) -> int:
    """The most merges that a draw's part of the ledger goes through."""
    longest, size = _longest_stage(setup), subtotal_size(setup)
    return size + longest // size if size else longest - 1


def _longest_stage(setup: Setup) -> int:
    return -(-int(setup.plan.sizes.max()) // setup.plan.width)


def book(
    ledger: Table, subtotal: Table | None, setup: Setup, batch: Array, row: Any
) -> tuple[Table, Table | None]:
    """Add a batch's entry and its count of NaNs."""
    plan = setup.plan
    stage = look_up(plan.stage, batch)
    if subtotal is None:
        is_whole = plan.num_batches == len(plan.sizes)
        return (ledger.put(stage, row) if is_whole else _merged(ledger, stage, row)), None
    ends_stage = (batch + 1 == plan.num_batches) | (look_up(plan.stage, batch + 1) != stage)
    return seldom(
        ends_stage | (batch % subtotal_size(setup) == 0),
        lambda tables: (settle(*tables, stage), jax.tree.map(jnp.zeros_like, subtotal)),
        (ledger, _merged(subtotal, 0, row)),
    )


def settle(ledger: Table, subtotal: Table | None, stage: Any) -> Table:
    """The ledger, with the subtotal of the stage under way."""
    return ledger if subtotal is None else _merged(ledger, stage, subtotal.get(0))


def _merged(table: Table, index: Any, row: Any) -> Table:
    entries, nans = stack([table.get(index), row])
    return table.put(index, (entries.combine(jnp.zeros(2, table.matrix.dtype)), nans.sum()))
