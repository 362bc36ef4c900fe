import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ais_jax as aj
from ais_jax.adaptation import GradientStep
from ais_jax.interop import Flow
from benchmarks import rules
from benchmarks.problems import banana
from tests.checks import assert_right

distributions = pytest.importorskip("flowjax.distributions")
KEY = jax.random.key(0)


def test_a_run_moves_only_what_is_trainable():
    import equinox
    import paramax

    dist = equinox.tree_at(
        lambda it: it.bijection.scale,
        distributions.Normal(0.0, 1.5),
        replace_fn=paramax.non_trainable,
    )
    method = aj.wais(Flow(dist), GradientStep(optax.adamw(0.1)))
    result = aj.run(KEY, aj.Gaussian(2.0, 1.0).log_prob, method, [100] * 100, keep_draws=False)
    assert_right(result.log_z, 0, 0.02)
    np.testing.assert_allclose(result.proposal.dist.loc, 2, atol=0.3)
    np.testing.assert_allclose(result.proposal.dist.scale, 1.5)


@pytest.mark.slow
def test_a_tuned_flow_fits_the_banana():
    problem = banana(2)
    target = aj.Target(problem.log_density, args=problem.args)
    tuned = aj.tune(KEY, target, rules.small_flow(KEY), rules.FLOW_ADAM, num_steps=600)
    result = aj.importance_sample(jax.random.key(1), target, tuned.proposal, 20_000)
    assert result.ess > 0.7 * 20_000
    assert_right(result.log_z, 0, 0.01)


def test_bad_input():
    from flowjax.bijections import AdditiveCondition

    with pytest.raises(TypeError, match="flowjax distribution"):
        Flow(aj.Gaussian(0.0, 1.0))
    shift = AdditiveCondition(jnp.sum, (), (3,))
    with pytest.raises(ValueError, match="unconditional"):
        Flow(distributions.Transformed(distributions.Normal(), shift))
