"""Pure array functions, from which a whole sampler can be written.

They work under ``jit``, ``vmap`` and ``grad``. Draws are rows, of shape ``(n, d)``, and weights are
logarithms, with the draws along their last axis. Unlike a ``Result``, they give no verdict.
"""

from ais_jax.kernels.densities import (
    draw_gaussian,
    draw_student,
    gaussian_log_prob,
    mixture_log_prob,
    student_log_prob,
)
from ais_jax.kernels.estimates import (
    WeightedMoments,
    log_mean_weight,
    merge_moments,
    stage_log_weights,
    weighted_mean,
    weighted_moments,
)
from ais_jax.kernels.resampling import multinomial, residual, stratified, systematic
from ais_jax.kernels.tails import pareto_k
from ais_jax.kernels.weights import ess, log_sum, log_weights, normalize, temper

__all__ = [
    "WeightedMoments",
    "draw_gaussian",
    "draw_student",
    "ess",
    "gaussian_log_prob",
    "log_mean_weight",
    "log_sum",
    "log_weights",
    "merge_moments",
    "mixture_log_prob",
    "multinomial",
    "normalize",
    "pareto_k",
    "residual",
    "stage_log_weights",
    "stratified",
    "student_log_prob",
    "systematic",
    "temper",
    "weighted_mean",
    "weighted_moments",
]
