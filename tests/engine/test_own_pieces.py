"""AMIS's reweighting and cross-entropy's levels, written again from the public names alone."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax._device import Device, assume
from ais_jax.adaptation import Finding, KullbackLeibler
from ais_jax.weightings import LastStage, Reweighting
from tests.checks import assert_right, warning_about

KEY = jax.random.key(0)
START = aj.StudentT(np.zeros(2), np.eye(2), 5)


def bell(x):
    return -jnp.sum((x - 1) ** 2)


class InGroups(Reweighting):
    """Each draw against the mixture of its own group of consecutive proposals."""

    span: int = aj.static()

    def ratio(self, state, draws, proposals):
        together = proposals.numbers[:, None] // self.span == draws.source // self.span
        return proposals.mixture(draws, proposals.sizes[:, None] * together)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "schedule", "device"),
    [
        (None, [150, 97, 200, 131], contextlib.nullcontext),
        (None, [1100, 3000, 1100], contextlib.nullcontext),
        (None, [200] * 4, lambda: assume(Device.gpu(2**31))),
        (KullbackLeibler(), [200] * 4, contextlib.nullcontext),
    ],
)
def test_one_group_of_all_the_proposals_is_amis(rule, schedule, device):
    amis = aj.amis(START, rule)
    own = aj.Method(START, amis.adaptation, InGroups(100), InGroups(100))
    with device():
        found, expected = (aj.run(KEY, bell, method, schedule) for method in (own, amis))
    np.testing.assert_allclose(found.draws, expected.draws, atol=1e-6)
    np.testing.assert_allclose(found.log_weights, expected.log_weights, atol=1e-5)


@pytest.mark.slow
def test_the_estimate_has_the_weights_that_its_own_reweighting_asks_for():
    method = aj.Method(START, aj.MomentMatching(), InGroups(2), InGroups(3))
    result = aj.run(KEY, bell, method, [200] * 6)
    x, stage = np.asarray(result.draws), np.repeat(np.arange(6), 200)
    densities = np.exp(jax.vmap(lambda q: q.log_prob(x))(result.history.proposal))
    mixture = densities.mean(axis=0, where=np.arange(6)[:, None] // 2 == stage // 2)
    np.testing.assert_allclose(result.log_weights, jax.vmap(bell)(x) - np.log(mixture), atol=1e-9)
    assert_right(result.mean, 1, 0.05)


class Accumulating(Reweighting):
    """AMIS again, from a state that is right only if every update is made."""

    unused: float = 0.5

    def init(self, draws, proposals):
        earlier = jnp.where(proposals.numbers < proposals.newest, proposals.sizes, 0)
        return earlier.sum() * proposals.mixture(draws, earlier)

    def update(self, state, draws, proposals):
        newest = jnp.where(proposals.numbers == proposals.newest, proposals.sizes, 0)
        return state + newest.sum() * proposals.mixture(draws, newest)

    def ratio(self, state, draws, proposals):
        return state / proposals.sizes.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "adapt_with"), [(aj.amis, Accumulating()), (aj.mamis, LastStage())]
)
def test_a_state_is_brought_up_to_date_for_the_estimates(preset, adapt_with):
    own = aj.Method(START, aj.MomentMatching(), Accumulating(), adapt_with)
    found, expected = (aj.run(KEY, bell, it, [150, 97, 200, 131]) for it in (own, preset(START)))
    np.testing.assert_allclose(found.log_weights, expected.log_weights, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mistake", [jnp.log, jnp.floor])
def test_a_ratio_that_is_not_positive_is_not_reliable(mistake):
    class Mistaken(Reweighting):
        def ratio(self, state, draws, proposals):
            return mistake(proposals.mixture(draws, proposals.sizes))

    result = aj.run(KEY, bell, aj.wais(START, weighting=Mistaken()), [200] * 4)
    assert not result.reliable
    warning_about(result, "not numbers")


def test_a_ratio_of_the_wrong_shape_is_refused():
    class OneNumber(Reweighting):
        def ratio(self, state, draws, proposals):
            return jnp.ones(())

    with pytest.raises(ValueError, match=r"OneNumber.ratio must return one number for each draw"):
        aj.run(KEY, bell, aj.Method(START, aj.MomentMatching(), adapt_with=OneNumber()), [200] * 2)


class Climb(aj.Adaptation):
    """Move to the mean of the best tenth of the draws, until those are in the event."""

    height: object = aj.static()
    goal: float
    online = aims_at_integrand = True

    def init(self, proposal):
        return -jnp.inf

    def scorer(self):
        return self.height

    def event_of(self, scores):
        return scores >= self.goal

    def update(self, state, proposal, lesson):
        batch = lesson.statistics
        level = jnp.minimum(jnp.quantile(batch.scores, 0.9), self.goal)
        weights = jnp.where(batch.scores >= level, batch.weights, 0)
        return level, proposal.replace(loc=weights @ batch.draws / weights.sum())

    def stage_figures(self, state):
        return {"reached": state}

    def own_findings(self, figures):
        reached = figures["reached"][-1]
        return [Finding(reached < self.goal, "It got only to {reached:.1f}.", reached=reached)]


@pytest.mark.slow
def test_a_rule_with_a_score_of_its_own_finds_a_rare_event(tmp_path):
    normal = aj.Gaussian(np.zeros(2), 1.0)

    def climb(goal):
        return aj.run(KEY, normal.log_prob, aj.Method(normal, Climb(jnp.sum, goal)), [1000] * 8)

    truth = stats.norm.sf(7 / 2**0.5)
    assert_right((result := climb(7.0)).estimate, truth, 0.1 * truth)
    assert result.reliable
    assert result.history.figures["reached"][0] < result.history.figures["reached"][-1] == 7
    aj.save(tmp_path / "short.npz", climb(70.0))
    warning_about(aj.load(tmp_path / "short.npz"), "It got only to")
