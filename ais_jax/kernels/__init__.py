"""Pure array functions. They work under ``jit``, ``vmap`` and ``grad``."""

from ais_jax.kernels.mixtures import mixture_log_prob
from ais_jax.kernels.moments import merge_moments, weighted_moments
from ais_jax.kernels.noise import chi_square, gamma, normal, uniform
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.tempering import temper
from ais_jax.kernels.weights import ess, log_sum, log_weights, normalize

__all__ = [
    "chi_square",
    "ess",
    "gamma",
    "log_sum",
    "log_weights",
    "merge_moments",
    "mixture_log_prob",
    "normal",
    "normalize",
    "pareto_k",
    "temper",
    "uniform",
    "weighted_moments",
]
