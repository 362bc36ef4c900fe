"""Adaptive importance sampling in JAX, with honest error bars."""

from ais_jax import (
    adaptation,
    diagnostics,
    engine,
    estimators,
    interop,
    kernels,
    mis,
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
    apis,
    cross_entropy,
    importance_sample,
    mamis,
    mpmc,
    vegas,
    wais,
)
from ais_jax.proposals import Gaussian, GaussianCopula, Mixture, Proposal, StudentT
from ais_jax.saving.files import load, save
from ais_jax.solvers.integral.api import integrate
from ais_jax.solvers.integral.result import Integral
from ais_jax.solvers.posterior.api import sample
from ais_jax.solvers.posterior.result import Posterior, log_bayes_factor
from ais_jax.solvers.rare_event.api import probability
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.studies.grid import study
from ais_jax.studies.table import Study
from ais_jax.tuning import Tuned, tune

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "BlackBox",
    "BlackBoxError",
    "Estimate",
    "Gaussian",
    "GaussianCopula",
    "Integral",
    "Method",
    "Mixture",
    "MomentMatching",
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
    "apis",
    "constant_schedule",
    "cross_entropy",
    "diagnostics",
    "engine",
    "estimators",
    "growing_schedule",
    "importance_sample",
    "integrate",
    "interop",
    "kernels",
    "load",
    "log_bayes_factor",
    "mamis",
    "mis",
    "mpmc",
    "paths",
    "plot",
    "probability",
    "proposals",
    "replicate",
    "resampling",
    "run",
    "sample",
    "save",
    "static",
    "study",
    "tune",
    "vegas",
    "wais",
    "weightings",
    "what_if",
]
