"""The project of ten tasks in Owen (2013, section 9.4), whose durations are exponential.

The chance that it takes more than 70 days is known exactly: the set of finished tasks is a
Markov chain, so the duration has a phase-type distribution.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

MEANS = np.array([4.0, 4, 2, 5, 2, 3, 2, 3, 2, 2])
PREDECESSORS = ((), (0,), (0,), (1,), (1,), (2,), (2,), (2,), (4, 5, 6), (3, 7, 8))
CRITICAL_PATH = (0, 1, 3, 9)
DEADLINE = 70.0
CHANCE_LATE = 3.211525481e-5
MEAN_DURATION = 18.21006591


def duration(times):
    """When the last task ends, for one vector of ten durations."""
    ends = []
    for time, before in zip(times, PREDECESSORS, strict=True):
        ends.append(time + functools.reduce(jnp.maximum, (ends[task] for task in before), 0))
    return ends[-1]


def stretched_means(factor=4.0):
    """The means of a proposal that slows the critical path."""
    return np.where(np.isin(np.arange(len(MEANS)), CRITICAL_PATH), factor * MEANS, MEANS)


def exact_chance_late(deadline=DEADLINE):
    """The chance of missing the deadline, from the matrix exponential of the chain."""
    states, moves = [frozenset()], []
    for row, done in enumerate(states):
        for task, before in enumerate(PREDECESSORS):
            if task not in done and done.issuperset(before):
                if (after := done | {task}) not in states:
                    states.append(after)
                moves.append((row, states.index(after), 1 / MEANS[task]))
    rates = np.zeros((len(states), len(states)))
    for row, column, rate in moves:
        rates[row, column] = rate
    generator = rates - np.diag(rates.sum(axis=1))
    # The last state found is the finished project.
    return expm(deadline * generator)[0, :-1].sum()
