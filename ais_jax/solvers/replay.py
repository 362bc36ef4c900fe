"""Tell the engine stored draws, to have its estimates of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax.engine import steps
from ais_jax.engine.method import Method
from ais_jax.engine.plan import Plan
from ais_jax.engine.result import Result, finish
from ais_jax.engine.setup import Setup
from ais_jax.functions.target import Values
from ais_jax.proposals.elliptical import Gaussian


def in_sets(dim: int, dtype: Any, count: int, size: int, on_nan: str) -> Setup:
    """The setup of a run whose stages are independent sets of dependent draws."""
    plan = Plan(np.full(count, size), size, "sobol", count * size, False)
    return Setup(plan, dim, np.dtype(dtype), None, "target", False, True, on_nan)


def told(setup: Setup, points: Array, log_weights: Array) -> steps.State:
    """The state of a run that did not adapt, had it drawn these columns in full batches."""
    width = setup.plan.width

    def tell(state: steps.State, _: None) -> tuple[steps.State, None]:
        batch, weights = (
            lax.dynamic_slice_in_dim(x, state.batch * width, width, x.ndim - 1)
            for x in (points.astype(setup.dtype), log_weights)
        )
        question = steps.Question(batch, jnp.zeros(width, setup.dtype), jnp.int32(width))
        return steps.record(state, question, Values(weights, None)), None

    # Nothing is drawn, so this proposal only gives the state its dimension.
    stand_in = Gaussian(jnp.zeros(setup.dim, setup.dtype), 1.0)
    state: steps.State = steps.start(jax.random.key(0), Method(stand_in), setup)
    return lax.scan(tell, state, length=setup.plan.num_batches)[0]


def replay(run: Result, points: Array, log_weights: Array) -> Result:
    """The result of one run, with other weights or in other coordinates."""
    state = told(dataclasses.replace(run._record.setup, dim=len(points)), points, log_weights)
    # Faults stay in the space that was sampled, where a point of another dimension has no place.
    earlier, later = run._record.faults, state.faults
    if later.points.shape != earlier.points.shape:
        later = later.replace(points=jnp.full_like(earlier.points, jnp.nan))
    result = finish(state.replace(faults=earlier.followed_by(later)), run._args)
    return result.replace(num_evaluations=run.num_evaluations, _proposal=run._proposal)
