"""A kernel density estimate from weighted draws."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ais_jax._inputs import as_choice, as_finite, as_number, as_positive, as_reals, require
from ais_jax._pytree import is_traced
from ais_jax.kernels import linalg
from ais_jax.kernels.densities import blocked_mixture_log_prob
from ais_jax.kernels.quantiles import categorical_quantile
from ais_jax.kernels.weights import log_sum
from ais_jax.proposals.base import Proposal
from ais_jax.proposals.elliptical import Elliptical, Gaussian, StudentT
from ais_jax.proposals.noise import Noise


class KernelDensity(Proposal):
    """A mixture with one kernel at each draw (West, 1993). Only the kernel's scale is tunable.

    The kernel's scale matrix is ``h²`` times the weighted covariance of the draws, as in SciPy's
    ``gaussian_kde``. One evaluation costs a pass over all the draws.

    Args:
        draws: Shape ``(n, d)``.
        log_weights: Shape ``(n,)``, up to a constant. The default is equal weights.
        bandwidth: ``h``, or a rule in the effective sample size m. ``"scott"`` is
            ``m^(−1/(d+4))`` and ``"silverman"`` is ``(m (d+2) / 4)^(−1/(d+4))``.
        df: The degrees of freedom of a Student kernel. The default kernel is Gaussian.
    """

    kernel: Elliptical
    offsets: Array
    log_weights: Array

    def __init__(
        self, draws: Any, log_weights: Any = None, *, bandwidth: Any = "scott", df: Any = None
    ) -> None:
        draws = as_finite(draws, "draws")
        if draws.ndim != 2 or not 0 < draws.shape[1] < len(draws):
            raise ValueError(f"draws must have shape (n, d), with n > d; got {draws.shape}.")
        log_weights = _checked_log_weights(log_weights, draws)
        rule, factor = None, None
        if isinstance(bandwidth, str):
            rule = as_choice(bandwidth, "bandwidth", ("scott", "silverman"))
        else:
            factor = as_number(bandwidth, "bandwidth", draws.dtype, as_positive)
        mean, scale, self.offsets, self.log_weights, spans = _fit(draws, log_weights, factor, rule)
        if not is_traced(spans) and not spans:
            raise ValueError(
                "The weighted covariance of draws is not positive definite: too few draws carry "
                "weight, or they lie in a plane."
            )
        self.kernel = Gaussian(mean, scale) if df is None else StudentT(mean, scale, df)

    @property
    def dim(self) -> int:
        return self.kernel.dim

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        labels = categorical_quantile(jnp.exp(self.log_weights), *noise.tails(1))[0]
        points = self.kernel.place(self.kernel.standard(noise)) + self.offsets.T[:, labels]
        points = lax.optimization_barrier(points)
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points: Array) -> Array:
        whitened = lax.optimization_barrier(self.kernel.whiten(points))
        centres = linalg.apply_root(linalg.invert_root(self.kernel.root), self.offsets.T).T

        def around(centre: Array) -> Array:
            return self.kernel.log_prob_at_radius(linalg.squared_norms(whitened - centre[:, None]))

        return blocked_mixture_log_prob(around, centres, self.log_weights, points.shape[1])

    def unconstrained(self) -> dict[str, Array]:
        return {"scale": self.kernel.unconstrained()["scale"]}

    def constrained(self, parameters: Any) -> Self:
        return self.replace(kernel=self.kernel.constrained({"loc": self.kernel.loc, **parameters}))


def _checked_log_weights(log_weights: Any, draws: Array) -> Array:
    given = np.zeros(len(draws)) if log_weights is None else log_weights
    checked = as_reals(given, "log_weights", draws.dtype)
    if checked.shape != (len(draws),):
        raise ValueError(
            f"log_weights must have length {len(draws)}, one for each draw; "
            f"got shape {checked.shape}."
        )
    checked = require(checked, lambda x: x < np.inf, "log_weights must not be NaN or +inf")
    return require(checked, lambda x: x.max() > -np.inf, "log_weights must not all be -inf")


@jax.jit(static_argnums=3)
def _fit(
    draws: Array, log_weights: Array, factor: Array | None, rule: str | None
) -> tuple[Array, ...]:
    dim = draws.shape[1]
    # Shifted first, so that a huge offset does not round the normalising constant.
    log_weights -= log_weights.max()
    log_weights -= log_sum(log_weights)
    weights = jnp.exp(log_weights)
    mean, inverse_ess = linalg.matmul(weights, draws), jnp.sum(weights**2)
    offsets = draws - mean
    cov = linalg.matmul(offsets.T * weights, offsets) / (1 - inverse_ess)
    if factor is None:
        factor = (inverse_ess * (4 / (dim + 2) if rule == "silverman" else 1)) ** (1 / (dim + 4))
    # The share of each coordinate's variance that the earlier ones leave unexplained.
    unexplained = linalg.root_of(cov).diagonal() ** 2 / cov.diagonal()
    spans = (unexplained > 4 * dim * np.finfo(cov.dtype).eps).all()
    scale = jnp.where(spans, factor**2 * (cov + cov.T) / 2, jnp.nan)
    return mean, scale, offsets, log_weights, spans
