"""The total mass of a PyMC model's prior, which must be one if log Z is to be the evidence.

PyMC's samplers need no constants, so it is often not. An ordered transform, say, cuts a prior down
to the sorted vectors and leaves its density as it was.
"""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ais_jax.estimation.verdict import Finding
from ais_jax.interop.pymc_graphs import as_log_density, kind, kinds_within, periods, value_of
from ais_jax.solvers.posterior.api import sample
from ais_jax.solvers.posterior.result import Posterior

# These are improper, or PyMC leaves out their constants.
_WITHOUT_CONSTANT = {"Flat", "HalfFlat", "CAR", "ICAR"}


class LogMass(NamedTuple):
    """The log of a prior's mass. Its error is infinite if it is unknown."""

    value: Any
    stderr: Any

    def allowed_for(self, posterior: Posterior) -> Posterior:
        """A posterior whose density was divided by the mass, with this error in that of log Z."""
        unknown = Finding(
            jnp.isinf(self.stderr),
            "log Z is not the evidence, since the model's density could not be normalised. It has "
            "a Flat, HalfFlat, CAR or ICAR variable, or a transform that cuts off an unknown share "
            "of a prior. The other summaries are unaffected.",
            fatal=False,
        )
        log_z = posterior.log_z
        log_z = log_z.replace(
            stderr=jnp.hypot(log_z.stderr, self.stderr).astype(log_z.stderr.dtype)
        )
        return posterior.replace(log_z=log_z, _findings=[*posterior._findings, unknown])


def log_prior_mass(key: Array, model: Any, init: dict[str, Any], dtype: Any) -> LogMass:
    """Exact for PyMC's own transforms and for LKJ priors, and otherwise sampled."""
    from pytensor.graph import ancestors

    if kinds_within(model.basic_RVs) & _WITHOUT_CONSTANT:
        return LogMass(0.0, np.inf)
    # Every other variable integrates out to a known constant.
    involved = set(ancestors(it for it in model.free_RVs if _may_be_cut(model, it)))
    exact = sum(_log_lkj_mass(it) for it in model.basic_RVs if it not in involved)
    if not (variables := [it for it in model.free_RVs if it in involved]):
        return LogMass(exact, 0.0)

    inputs = {(value := model.rvs_to_values[it]).name: value for it in variables}
    prior = as_log_density(inputs, model.logp(variables))
    start = {name: init[name] for name in inputs}
    fit = sample(key, prior, start, periodic=periods(model, start), dtype=dtype)
    return LogMass(
        exact + jnp.where(fit.reliable, fit.log_z.value, 0),
        jnp.where(fit.reliable, fit.log_z.stderr, jnp.inf),
    )


def _may_be_cut(model: Any, variable: Any) -> bool:
    """Whether the values that are sampled may be other than the distribution's support."""
    from pymc.distributions.transforms import log
    from pytensor.graph.basic import equal_computations

    if kind(variable) == "LKJCholeskyCov" and _own_transform(_parameters(variable)[2]) is not log:
        return True
    transforms = model.rvs_to_transforms[variable], _own_transform(variable)
    if None in transforms:
        return transforms != (None, None)
    # Transforms are made afresh for each variable, so they are compared by what they do.
    value = model.rvs_to_values[variable]
    used, own = (it.backward(value, *variable.owner.inputs) for it in transforms)
    return not equal_computations([used], [own])


def _own_transform(variable: Any) -> Any:
    """The transform that PyMC gives this distribution by default."""
    import pymc as pm

    scratch, copy = pm.Model(model=None), variable.owner.clone().outputs[variable.index]
    with warnings.catch_warnings(action="ignore"):  # The user saw them when making the model.
        return scratch.rvs_to_transforms[scratch.register_rv(copy, "copy")]


def _parameters(variable: Any) -> Any:
    return variable.owner.op.dist_params(variable.owner)


def _log_lkj_mass(variable: Any) -> float:
    """PyMC's log-density at the identity less the true one. In 5.28 its constant is inverted."""
    import pymc as pm

    if kind(variable) not in ("LKJCorr", "LKJCholeskyCov"):
        return 0.0
    n, eta = (value_of(it).item() for it in _parameters(variable)[:2])
    if kind(variable) == "LKJCorr":
        logp = pm.logp(pm.LKJCorr.dist(n=n, eta=eta), np.zeros(n * (n - 1) // 2))
    else:
        scales = pm.Exponential.dist(1.0, size=n)  # Each has the log-density −1 at 1.
        law = pm.LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=scales, compute_corr=False)
        logp = pm.logp(law, np.eye(n)[np.tril_indices(n)]) + n
    # The integral of det(R)^(eta − 1), from the n − k partial correlations of each order k − 1.
    k = np.arange(1, n)
    shapes = eta + (n - 1 - k) / 2
    volume = np.sum((n - k) * ((2 * shapes - 1) * np.log(2) + scipy.special.betaln(shapes, shapes)))
    return float(value_of(logp) + volume)
