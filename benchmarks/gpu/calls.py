"""A small call of every method and solver, with its exact answer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special, stats

import ais_jax as aj
from ais_jax import adaptation
from ais_jax.solvers.integral.api import METHODS

SCHEDULE, BOX = [1000] * 6, [(0, 1)] * 2
LOG_Z = 2 * math.log(2)
BUMP = (math.sqrt(math.pi / 2) * math.erf(math.sqrt(0.5))) ** 2
# P(Z + E ≥ 9), for a standard normal and an exponential.
RARE = special.ndtr(-9) + math.exp(0.5 - 9) * special.ndtr(8)


class Call(NamedTuple):
    """`run(key, **options)` returns a result, whose `quantity` should be near `truth`."""

    run: Callable
    quantity: str
    truth: float


def skewed(x):
    """Two correlated coordinates, which are sums of the logs of gammas."""
    y = jnp.stack([x[0], x[1] - 0.6 * x[0]])
    return jnp.sum(3 * y - jnp.exp(y))


def standard_normal(x):
    return -x @ x / 2 - math.log(2 * math.pi)


def bump(x):
    return jnp.exp(-x @ x / 2)


def normal():
    return aj.Gaussian(np.zeros(2), 1.0)


def student(df=5):
    return aj.StudentT(np.full(2, -1.0), np.eye(2), df)


def mixture():
    return aj.Mixture([aj.StudentT(np.full(2, loc), np.eye(2), 5) for loc in (0.0, 2.0)])


def engine(method, schedule=SCHEDULE, **given):
    def run(key, **options):
        return aj.run(key, skewed, method(), schedule, **given, **options)

    return Call(run, "log_z", LOG_Z)


def solver(solve, *problem, truth, quantity="estimate", **given):
    def run(key, **options):
        precision = {} if solve is aj.paths.kollman else {"dtype": jnp.result_type(float)}
        return solve(key, *problem, **given, **precision, **options)

    return Call(run, quantity, truth)


def rare_event(method, budget):
    nominal = [stats.norm(), stats.expon()]
    return solver(aj.probability, jnp.sum, nominal, 9, budget, method=method, truth=RARE)


def replicated(key, **options):
    return aj.replicate(key, skewed, aj.amis(student()), [300] * 20, 8, **options)


def tuned(key):
    proposal = aj.tune(key, skewed, student(), optax.adam(0.1)).proposal
    return aj.importance_sample(key, skewed, proposal, 2000)


def cross_entropy(key):
    return aj.run(key, standard_normal, aj.cross_entropy(normal(), jnp.sum, 4), SCHEDULE)


def vegas(key, **options):
    return aj.run(key, aj.Target(integrand=bump), aj.vegas(BOX, strata=2), SCHEDULE, **options)


def ryu_boyd(key):
    method = aj.ais(aj.Gaussian(np.ones(2), 2.0), adaptation.RyuBoyd((-3, 3), 0.1))
    return aj.run(key, standard_normal, method, SCHEDULE)


ENGINE = {
    "ais, antithetic": engine(lambda: aj.ais(student()), [5001] * 4, noise="antithetic"),
    "wais": engine(lambda: aj.wais(student(4.5)), [50] * 8 + [30_000] * 2, keep_draws=False),
    "wais, Sobol": engine(lambda: aj.wais(student()), noise="sobol"),
    "amis": engine(lambda: aj.amis(student())),
    "mamis": engine(lambda: aj.mamis(student())),
    "mpmc": engine(lambda: aj.mpmc(mixture())),
    "apis": engine(lambda: aj.apis(mixture())),
    "pmc": engine(lambda: aj.pmc(mixture())),
    "lais": engine(lambda: aj.lais(mixture())),
    "gramis": engine(lambda: aj.gramis(mixture())),
    "annealed": engine(lambda: aj.annealed(student(), 8), [1000, 1000]),
    "variance": engine(lambda: aj.wais(student(), adaptation.Variance())),
    "optimal weights": engine(lambda: aj.ais(mixture(), adaptation.OptimalWeights())),
    "importance_sample": engine(lambda: aj.Method(mixture()), [100_003], keep_draws=False),
    "cross_entropy": Call(cross_entropy, "estimate", special.ndtr(-4 / math.sqrt(2))),
    "vegas": Call(vegas, "estimate", BUMP),
    "Ryu–Boyd": Call(ryu_boyd, "log_z", 0),
    "replicate": Call(replicated, "log_z", LOG_Z),
    "tune": Call(tuned, "log_z", LOG_Z),
}
SOLVERS = {
    "sample": solver(aj.sample, skewed, [0.0, 0.0], 20_000, truth=LOG_Z, quantity="log_z"),
    "probability": rare_event("auto", 5000),
    "probability, subset": rare_event("subset", 20_000),
    "probability, kriging": rare_event("kriging", 300),
    **{
        f"integrate, {method}": solver(aj.integrate, bump, BOX, 20_000, method=method, truth=BUMP)
        for method in METHODS
    },
    # A walk that ends with chance ½ at each step, and scores 1 for staying and 2 for ending.
    "kollman": solver(aj.paths.kollman, [[0.5, 0.5]], [[1, 2]], truth=3),
}
CALLS = ENGINE | SOLVERS


def figures(name, **options):
    """The estimate, its error and the verdict of a call, on the host."""
    result = CALLS[name].run(jax.random.key(0), **options)
    estimate = getattr(result, CALLS[name].quantity)
    found = {"value": estimate.value, "stderr": estimate.stderr, "reliable": result.reliable}
    return jax.device_get(found)


def gap(one, other):
    """The largest distance between two sets of figures, in standard errors."""
    return np.max(np.abs(np.subtract(one["value"], other["value"])) / np.asarray(other["stderr"]))
