"""A stage's own α is correlated with its mean, so the settled stages must share one."""

import jax
import numpy as np
import pytest

from ais_jax import weightings
from benchmarks.robustness import on_skewed
from tests.checks import assert_mean, assert_rate


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "replicates"), [(40, 400), (400, 60)])
def test_wais_covers_a_skewed_target_at_any_length(stages, replicates):
    errors = on_skewed(None, stages, replicates)
    for coordinate in errors.T:
        assert_rate(np.abs(coordinate) < 1.96, 0.94, 0.96)
    assert_mean(errors, 0)


@pytest.mark.parametrize("weighting", [weightings.WeightedAIS(), weightings.EffectiveSampleSize()])
def test_equally_good_stages_are_not_weighted_by_their_luck(weighting):
    x = np.random.default_rng(0).normal(size=(100, 200, 100))
    w = np.exp(x - 0.5)
    totals, squares = w.sum(axis=2), np.sum(w * w, axis=2)
    stages = weightings.Stages(
        np.full_like(totals, 100), np.log(totals / 100), totals**2 / squares / 100
    )
    weights = w * np.exp(jax.jit(jax.vmap(weighting.log_alpha))(stages))[..., None]
    assert_mean(np.average(x, (1, 2), weights), 1)


@pytest.mark.parametrize("weighting", [weightings.WeightedAIS(), weightings.EffectiveSampleSize()])
def test_stages_yet_to_come_change_no_alpha(weighting):
    figures = np.array([[500] * 4, [-0.5, 0.1, 0, -0.1], [0.01, 0.4, 0.6, 0.5]])
    blanks = np.array([[0] * 8, [-np.inf] * 8, [0] * 8])
    log_alpha = jax.jit(lambda rows: weighting.log_alpha(weightings.Stages(*rows)))
    found = log_alpha(np.hstack([figures, blanks]))[:4]
    np.testing.assert_allclose(found, log_alpha(figures))
    assert found[0] < found[1] <= found[2] == found[3]
