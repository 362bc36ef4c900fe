"""Adaptive importance sampling in JAX, with honest error bars."""

from ais_jax import (
    adaptation,
    diagnostics,
    engine,
    estimators,
    interop,
    kernels,
    mis,
    moves,
    paths,
    plot,
    proposals,
    resampling,
    weightings,
    what_if,
)
from ais_jax._pytree import Pytree, static
from ais_jax.adaptation import Adaptation, MomentMatching
from ais_jax.engine.method import Method
from ais_jax.engine.per_replicate import per_replicate
from ais_jax.engine.plan import constant_schedule, growing_schedule
from ais_jax.engine.replicate import replicate
from ais_jax.engine.result import Result
from ais_jax.engine.run import run
from ais_jax.estimation.estimate import Estimate
from ais_jax.estimation.weightings import Weighting
from ais_jax.functions.black_box import BlackBox, BlackBoxError
from ais_jax.functions.target import Target
from ais_jax.methods import (
    ais,
    amis,
    annealed,
    apis,
    cross_entropy,
    gramis,
    importance_sample,
    lais,
    mamis,
    mpmc,
    pmc,
    population,
    vegas,
    wais,
)
from ais_jax.proposals import Gaussian, GaussianCopula, Mixture, Population, Proposal, StudentT
from ais_jax.saving.files import load, save
from ais_jax.solvers.integral.api import integrate
from ais_jax.solvers.integral.result import Integral
from ais_jax.solvers.posterior.api import sample
from ais_jax.solvers.posterior.prior import FromUnitCube
from ais_jax.solvers.posterior.result import Posterior, log_bayes_factor
from ais_jax.solvers.rare_event.api import probability
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.slopes.api import sensitivity
from ais_jax.studies.grid import study
from ais_jax.studies.table import Study
from ais_jax.tuning.api import tune
from ais_jax.tuning.result import Tuned

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "BlackBox",
    "BlackBoxError",
    "Estimate",
    "FromUnitCube",
    "Gaussian",
    "GaussianCopula",
    "Integral",
    "Method",
    "Mixture",
    "MomentMatching",
    "Population",
    "Posterior",
    "Proposal",
    "Pytree",
    "RareEvent",
    "Result",
    "StudentT",
    "Study",
    "Target",
    "Tuned",
    "Weighting",
    "adaptation",
    "ais",
    "amis",
    "annealed",
    "apis",
    "constant_schedule",
    "cross_entropy",
    "diagnostics",
    "engine",
    "estimators",
    "gramis",
    "growing_schedule",
    "importance_sample",
    "integrate",
    "interop",
    "kernels",
    "lais",
    "load",
    "log_bayes_factor",
    "mamis",
    "mis",
    "moves",
    "mpmc",
    "paths",
    "per_replicate",
    "plot",
    "pmc",
    "population",
    "probability",
    "proposals",
    "replicate",
    "resampling",
    "run",
    "sample",
    "save",
    "sensitivity",
    "static",
    "study",
    "tune",
    "vegas",
    "wais",
    "weightings",
    "what_if",
]
