"""Each method against a plain NumPy transcription of its formulas, on the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax import weightings
from benchmarks import problems

PROBLEM = problems.skewed(2)
# Ragged, and with a stage of several batches.
SIZES = np.array([300, 120, 700, 260, 333])
STAGE = np.repeat(np.arange(len(SIZES)), SIZES)
DF, START = 5, (np.array([0.5, 1.0]), np.array([[1.0, 0.2], [0.2, 1.5]]))


def integrand(x):
    return jnp.array([x[0] * x[1], jnp.exp(x[0]), -1.0])


def student(x, parameters):
    return stats.multivariate_t(*parameters, DF).pdf(x)


def mixture(x, proposals):
    sizes = SIZES[: len(proposals)]
    return sum(n * student(x, q) for n, q in zip(sizes, proposals, strict=True)) / sizes.sum()


def own_density(x, proposals):
    stage = STAGE[: len(x)]
    return np.concatenate([student(x[stage == t], q) for t, q in enumerate(proposals)])


def so_far(x, proposals):
    stage = STAGE[: len(x)]
    return np.concatenate(
        [mixture(x[stage == t], proposals[: t + 1]) for t in range(len(proposals))]
    )


def adapt(x, p, density, last_only):
    """Eqs. (7) and (8) of Delyon and Portier, after every stage."""
    proposals = [START]
    for t, end in enumerate(np.cumsum(SIZES)):
        w = p[:end] / density(x[:end], proposals) * ((STAGE[:end] == t) if last_only else 1)
        cov = np.cov(x[:end].T, aweights=w, ddof=0)
        proposals.append((w @ x[:end] / w.sum(), cov * (DF - 2) / DF))
    return proposals


def per_stage(function):
    return lambda w: np.array([function(w[t == STAGE]) for t in range(len(SIZES))])


def ess(w):
    return w.sum() ** 2 / (w @ w)


def equation_12(w):
    z = np.average(per_stage(np.mean)(w), weights=per_stage(ess)(w))
    return 1 / per_stage(lambda part: np.mean((part / z - 1) ** 2))(w)


def shared_once_settled(figures, w, worse):
    """The stages after the first good one get their mean figure, and no earlier one does better."""
    efficiency = per_stage(ess)(w) / SIZES
    late = np.cumsum(SIZES) > 0.75 * SIZES.sum()
    first = np.argmax(efficiency >= 0.7 * np.average(efficiency[late], weights=SIZES[late])) + 1
    if first == len(SIZES):
        return figures
    common = np.average(figures[first:], weights=SIZES[first:])
    return np.where(np.arange(len(SIZES)) < first, worse(figures, common), common)


def settled_equation_12(w):
    return 1 / shared_once_settled(1 / equation_12(w), w, np.maximum)


def settled_efficiency(w):
    return shared_once_settled(per_stage(ess)(w) / SIZES, w, np.minimum)


def ones(_):
    return np.ones(len(SIZES))


def both_so_far(q, rule):
    return aj.Method(q, rule, weightings.MixtureSoFar(), weightings.MixtureSoFar())


POOLED, LAST = (own_density, False), (own_density, True)
# The method; how it adapts; the density in its estimate; and its α.
CASES = {
    "ais": (aj.ais, POOLED, own_density, ones),
    "wais": (aj.wais, POOLED, own_density, settled_equation_12),
    "amis": (aj.amis, (mixture, False), mixture, ones),
    "mamis": (aj.mamis, LAST, mixture, ones),
    "mixture so far": (both_so_far, (so_far, False), so_far, ones),
}


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_method_matches_its_formulas(name):
    preset, learning, density, alpha = CASES[name]
    method = preset(aj.StudentT(*START, DF), aj.MomentMatching(guard=False))
    result = aj.run(jax.random.key(1), aj.Target(PROBLEM.log_density, integrand), method, SIZES)
    x = np.asarray(result.draws)
    p, f = np.exp(jax.vmap(PROBLEM.log_density)(x)), np.asarray(jax.vmap(integrand)(x))

    def close(actual, expected):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)

    *proposals, final = adapt(x, p, *learning)
    close(result.proposal.loc, final[0])
    close(result.proposal.shape, final[1])
    close(result.history.proposal.loc, [loc for loc, _ in proposals])

    own = p / own_density(x, proposals)
    factors = alpha(own)
    w = p / density(x, proposals) * (factors / np.average(factors, weights=SIZES))[STAGE]
    close(np.exp(result.log_weights), w)
    close(result.ess, ess(w))
    for estimate, values in ((result.mean, x), (result.expect(), f)):
        mean = w @ values / w.sum()
        close(estimate.value, mean)
        close(estimate.stderr, np.sqrt(w**2 @ (values - mean) ** 2) / w.sum())
    close(result.integral(stages="all").value, w @ f / len(w))
    close(result.log_normalizer(stages="all").value, np.log(w.mean()))

    settled = np.asarray(result.history.settled)[STAGE]
    terms = own[settled, None] * f[settled]
    close(result.integral().value, terms.mean(axis=0))
    close(result.integral().covariance, np.cov(terms.T) / len(terms))
    close(result.log_z.value, np.log(own[settled].mean()))
    close(result.log_z.stderr, stats.sem(own[settled]) / own[settled].mean())
    close(result.history.ess, per_stage(ess)(own))


@pytest.mark.parametrize(
    ("weighting", "alpha"),
    [
        (weightings.SquareRoot(), lambda _: np.sqrt([1, 2, 3, 4, 5])),
        (weightings.PublishedWeightedAIS(), equation_12),
        (weightings.WeightedAIS(), settled_equation_12),
        (weightings.EffectiveSampleSize(), settled_efficiency),
        (weightings.InverseVariance(), lambda w: 1 / per_stage(np.var)(w)),
        (weightings.LastStage(), lambda _: np.array([0, 0, 0, 0, 1])),
        (weightings.DiscardEarly(0.4), lambda _: np.array([0, 0, 1, 1, 1])),
    ],
)
@pytest.mark.parametrize("spreads", [2 - STAGE / 3, np.where(STAGE, 0.5, 2), 3 - 0.7 * STAGE])
def test_weighting_matches_its_formula(weighting, alpha, spreads):
    w = np.random.default_rng(0).lognormal(STAGE / 3, spreads)
    stages = weightings.Stages(
        SIZES.astype(float), np.log(per_stage(np.mean)(w)), per_stage(ess)(w) / SIZES
    )
    found, expected = np.exp(weighting.log_alpha(stages)), alpha(w)
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=1e-12)


def test_adapting_with_a_weighting_uses_its_alphas():
    rule = aj.MomentMatching(scale=False, guard=False)
    method = aj.Method(aj.StudentT(*START, DF), rule, adapt_with=weightings.SquareRoot())
    result = aj.run(jax.random.key(2), PROBLEM.log_density, method, SIZES)
    w = np.exp(result.log_weights) * np.sqrt(STAGE + 1)
    np.testing.assert_allclose(result.proposal.loc, w @ result.draws / w.sum(), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("df", [4, 4.5])
def test_amis_with_wide_batches_matches_its_formulas(df):
    """These cache their weights. The densities are a whole power, or no power at all."""
    sizes = np.array([1500, 1400, 3000])
    method = aj.amis(aj.StudentT(*START, df), aj.MomentMatching(guard=False))
    result = aj.run(jax.random.key(1), PROBLEM.log_density, method, sizes)
    assert result._record.setup.plan.batch_fills_page
    x = np.asarray(result.draws)
    p, covered, (loc, shape) = np.exp(jax.vmap(PROBLEM.log_density)(x)), 0, START
    for size, end in zip(sizes, np.cumsum(sizes), strict=True):
        covered += size * stats.multivariate_t(loc, shape, df).pdf(x)
        w = (end * p / covered)[:end]
        loc, shape = w @ x[:end] / w.sum(), np.cov(x[:end].T, aweights=w, ddof=0) * (df - 2) / df
    np.testing.assert_allclose(result.proposal.loc, loc, rtol=1e-9)
    np.testing.assert_allclose(result.proposal.shape, shape, rtol=1e-9)
    np.testing.assert_allclose(np.exp(result.log_weights), w, rtol=1e-9, atol=1e-12)
