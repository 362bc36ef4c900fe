"""The final sample, in which the true score corrects the surrogate.

The surrogate only shapes the proposal (Dubourg, Sudret and Deheeger, 2013). Each term of the
estimate holds the true score, so a poor surrogate costs variance and adds no bias.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp

from ais_jax._compiling import compiled
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.quantiles import log_upper_tail
from ais_jax.kernels.resampling import systematic
from ais_jax.proposals.noise import SobolNoise
from ais_jax.solvers.rare_event.kriging.design import TRUST, Design
from ais_jax.solvers.rare_event.layered import LayeredMixture

_FROM_MIXTURE, _FROM_KERNELS = 4096, 1024
# The surrogate's event at each level of trust. Then the floor: the mixture, which reaches past a
# misplaced boundary, the shell, and the nominal law.
_SHARES = (0.25, 0.35, 0.1, 0.16, 0.12, 0.02)


@compiled(static=4)
def draw_set(
    key: Array, number: Array, design: Design, mixture: LayeredMixture, size: int
) -> tuple[Array, Array]:
    """Columns, and log-weights under which the mean of any function is unbiased.

    They are resampled from many candidates, and each weight is its candidate's over the chance of
    being picked. The floor keeps that chance up where the surrogate is sure of no event.
    """
    key, kernels = fold_in(key, number), design.candidates
    noise = SobolNoise(fold_in(key, 0), _FROM_MIXTURE, design.points.dtype)
    columns = jnp.hstack(
        [mixture.draw_labelled(noise)[0], kernels.draw(fold_in(key, 1), _FROM_KERNELS)]
    )
    log_mixture = -mixture.log_weights(mixture.log_parts(columns))
    log_weights = -jnp.logaddexp(
        math.log(_FROM_MIXTURE) + log_mixture,
        math.log(_FROM_KERNELS) - kernels.log_weights(columns),
    )
    certainty = design.surrogate.certainty(columns)
    shapes = [log_upper_tail(-trust * certainty) for trust in TRUST]
    shapes += [log_mixture, kernels.log_in_shell(columns), jnp.zeros_like(certainty)]
    parts = log_softmax(log_weights + jnp.stack(shapes), axis=1)
    log_chances = logsumexp(parts + np.log(_SHARES).astype(parts.dtype)[:, None], axis=0)
    # In this order each set gets its due of the sure points and of the doubtful ones.
    order = jnp.argsort(certainty)
    picks = order[systematic(fold_in(key, 2), log_chances[order], size)]
    return columns[:, picks], (log_weights - log_chances)[picks]
