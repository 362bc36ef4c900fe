"""Several batches of one stage at a time, which is how one large run fills a GPU."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ais_jax._device import device
from ais_jax.engine.plan import Plan
from ais_jax.engine.setup import Setup
from ais_jax.engine.steps import Question, State, ask, record
from ais_jax.functions.target import Programs


def batches_abreast(setup: Setup) -> int:
    """The number that takes the longest stage in the fewest steps, with the rest one by one."""
    if device().is_cpu:
        return 1
    plan = setup.plan
    length = -(-int(plan.sizes.max()) // plan.width)
    numbers = setup.dim + (setup.output.size if setup.output else 0)
    most = min(device().lanes // (plan.width * numbers), length, 8 * math.isqrt(length))
    return min(range(1, max(most, 1) + 1), key=lambda count: sum(divmod(length, count)))


def next_steps(plan: Plan, batch: int, abreast: int) -> tuple[int, int]:
    """How many batches each step takes from this batch on, and how many such steps can follow."""
    if abreast == 1:
        return 1, plan.num_batches - batch
    left = int(plan.stage.searchsorted(plan.stage[batch], side="right")) - batch
    return (abreast, left // abreast) if left >= abreast else (1, left)


def step(state: State, programs: Programs, abreast: int) -> State:
    """Draw and evaluate this many batches at once, and record them."""
    if abreast == 1:
        question = ask(state)
        return record(state, question, programs(question.points))
    batches = state.batch + jnp.arange(abreast, dtype=jnp.int32)
    questions = jax.vmap(lambda batch: ask(state.replace(batch=batch)))(batches)
    points = questions.points.swapaxes(0, 1).reshape(state.setup.dim, -1)
    values = programs(points)
    if state.learner is None:
        return record(
            state, Question(points, questions.log_proposal.ravel(), questions.count), values
        )

    # What an adaptation makes of a batch depends on those before it.
    def apart(columns: Array) -> Array:
        return jnp.moveaxis(columns.reshape(*columns.shape[:-1], abreast, -1), -2, 0)

    each = questions, jax.tree.map(apart, values)
    return lax.scan(lambda state, batch: (record(state, *batch), None), state, each)[0]
