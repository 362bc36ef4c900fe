"""The compiled cores of multiple importance sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._pytree import Pytree
from ais_jax.estimation.estimate import Estimate
from ais_jax.kernels import weights
from ais_jax.kernels.densities import mixture_log_prob
from ais_jax.kernels.linalg import matmul
from ais_jax.toolkit import _means, _terms
from ais_jax.toolkit._moments import BlockMoments
from ais_jax.toolkit.control_variates import regress


class Sample(Pytree):
    """The densities at the draws, with either their labels or the mixture's shares."""

    log_target: Array
    log_probs: Array
    labels: Array | None
    shares: Array | None


def _log_shares(sample: Sample) -> Array:
    if sample.labels is None:
        assert sample.shares is not None
        dropped = sample.shares == 0
        return jnp.where(dropped, -jnp.inf, jnp.log(jnp.where(dropped, 1, sample.shares)))
    counts = jnp.bincount(sample.labels, length=sample.log_probs.shape[1])
    return jnp.log(counts.astype(sample.log_probs.dtype) / len(sample.labels))


@compiled(static=1)
def log_weights(sample: Sample, rule: Any, exponent: Array | None) -> Array:
    log_probs, labels, log_shares = sample.log_probs.T, sample.labels, _log_shares(sample)
    valid = jnp.all(log_probs < jnp.inf, axis=0)
    if labels is None:
        log_proposal = made = mixture_log_prob(log_probs, log_shares)
    else:
        valid &= (labels >= 0) & (labels < len(log_probs))
        is_own = jnp.arange(len(log_probs))[:, None] == labels[None]

        def own(rows: Array) -> Array:
            return jnp.where(is_own, rows, 0).sum(axis=0)

        made, scores = own(log_probs), log_probs + log_shares[:, None]
        if rule == "balance":
            log_proposal = mixture_log_prob(log_probs, log_shares)
        elif rule == "component":
            log_proposal = made
        else:
            log_proposal = own(scores) - own(_log_partition(scores, rule, exponent))
    result = weights.log_weights(sample.log_target, log_proposal)
    valid &= (result < jnp.inf) & (jnp.isfinite(made) | jnp.isneginf(sample.log_target))
    return jnp.where(valid, result, jnp.nan)


def _log_partition(scores: Array, rule: Any, exponent: Array | None) -> Array:
    """log ω, of shape ``(J, n)``, from ``log(αq)``."""
    if exponent is not None:
        return jax.nn.log_softmax(exponent * scores, axis=0)
    if rule == "maximum":
        shares = scores == scores.max(axis=0, keepdims=True)
    else:
        shares = jax.vmap(lambda one: jnp.asarray(rule(one)), 1)(scores).T
    if shares.shape != scores.shape:
        raise ValueError(
            f"heuristic must return {len(scores)} shares for a draw; got shape {shares.shape[:-1]}."
        )
    # A share given to a component that cannot make the draw would be lost to the estimate.
    shares = jnp.where(jnp.isneginf(scores), 0, shares.astype(scores.dtype))
    shares = jnp.where((shares >= 0) & (shares < jnp.inf), shares, jnp.nan)
    return jnp.log(shares / shares.sum(axis=0, keepdims=True))


@compiled(static=2)
def estimate(
    values: Array, sample: Sample, rule: Any, exponent: Array | None
) -> tuple[Estimate, Array]:
    """The estimate, and the log-weights behind it."""
    logs = log_weights(sample, rule, exponent)
    if sample.labels is None:
        result: Estimate = _means.importance(values, logs)
        return result, logs
    terms, units = _terms.scaled_terms(values, logs)
    count = sample.log_probs.shape[1]
    covariance, known = _terms.stratified_covariance(terms, sample.labels, count)
    mean = terms.mean(axis=1)
    return _terms.as_estimate(mean, covariance, units, known, values.ndim == 2), logs


@compiled()
def control_variates(values: Array, sample: Sample) -> tuple[Estimate, Array]:
    logs, log_shares = log_weights(sample, "balance", None), _log_shares(sample)
    terms, units = _terms.scaled_terms(values, logs)
    # Scaled by its share, each control lies between 0 and 1, and is 0 if it made no draws.
    controls = weights.normalize(sample.log_probs + log_shares[None]).T
    rows = jnp.concatenate([terms, controls])
    mean = rows.mean(axis=1)
    fit = regress(
        BlockMoments(mean, _terms.products(rows - mean[:, None]), units),
        jnp.exp(log_shares),
        len(values),
    )
    if sample.labels is None:
        covariance = _terms.covariance_of_mean(fit.scatter, len(values))
        return fit.estimate(covariance, True, values.ndim == 2), fit.sigmas
    residuals = terms - matmul(fit.coefficients, controls)
    covariance, known = _terms.stratified_covariance(residuals, sample.labels, len(controls))
    # With fixed counts an exact fit leaves only rounding, which does not average away.
    covariance += jnp.diag((16 * np.finfo(terms.dtype).eps * fit.intercept) ** 2)
    return fit.estimate(covariance, known, values.ndim == 2), fit.sigmas
