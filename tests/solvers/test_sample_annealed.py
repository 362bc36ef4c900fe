import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import ais_jax as aj
from ais_jax.solvers.posterior import problem
from ais_jax.solvers.posterior.annealed import fit, windows
from ais_jax.solvers.posterior.annealed.transport import TransportMixture
from benchmarks import hierarchical_targets as targets
from tests.checks import assert_right

KEY = jax.random.key(0)
GROUPS = targets.groups(14, 0.2)


def funnel_draws(count, seed=0):
    """A scale, a mean, and five centred effects; with their scores and log-density."""
    random = np.random.default_rng(seed)
    scale, mean = 1.5 * random.normal(size=count), random.normal(size=count)
    effects = mean + np.exp(scale) * (normals := random.normal(size=(5, count)))
    pulls = normals / np.exp(scale)
    scores = [(normals**2 - 1).sum(axis=0) - scale / 2.25, pulls.sum(axis=0) - mean, *-pulls]
    return np.vstack([scale, mean, effects]), np.array(scores)


def funnel_density(x):
    effects = stats.norm.logpdf(x[2:], x[1], np.exp(x[0])).sum(axis=0)
    return stats.norm.logpdf(x[0], 0, 1.5) + stats.norm.logpdf(x[1]) + effects


def is_annealed(result):
    return isinstance(result.proposal, TransportMixture)


def errors(result, target):
    """Those of log Z and of the leading means, in standard errors."""
    count = len(target.mean)
    misses = np.append(result.log_z.value - target.log_z, result.mean.value[:count] - target.mean)
    return misses / np.append(result.log_z.stderr, result.mean.stderr[:count])


def test_a_map_is_right_deep_in_a_neck_that_its_draws_never_saw():
    points, scores = funnel_draws(1500)
    transport = fit.fit_map(points, scores)
    normals = np.random.default_rng(1).normal(size=(7, 200))
    normals[0] = -4.5
    deep, log_dets = transport.forward(normals)
    assert deep[0].max() < points[0].min() - 1
    assert np.std((deep[2:] - deep[1]) / np.exp(deep[0])) == pytest.approx(1, abs=0.15)
    back, log_density = transport.inverse(deep)
    np.testing.assert_allclose(back, normals, atol=1e-6)
    np.testing.assert_allclose(log_density + log_dets, stats.norm.logpdf(normals).sum(axis=0))
    # Its density is normalised: the target over it has mean 1.
    drawn = transport.forward(np.random.default_rng(2).normal(size=(7, 20_000)))[0]
    weights = np.exp(funnel_density(drawn) - transport.inverse(drawn)[1])
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.02


def test_draws_are_split_only_where_they_lie_apart():
    points = funnel_draws(2000)[0][:3]
    assert len(windows.clusters(points, np.arange(2000))) == 1
    points[1, :300] += 30
    assert sorted(map(len, windows.clusters(points, np.arange(2000)))) == [300, 1700]


def test_too_many_parameters_are_refused_before_any_evaluation():
    with pytest.raises(ValueError, match="at most 2,000 parameters"):
        aj.sample(KEY, lambda x: 1 / 0, np.zeros(2001))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "method"),
        ({"method": "annealed", "budget": 10_000}, "budget must be at least"),
        ({"draws": np.ones((500, 2))}, r"x\[0\] is constant"),
        ({"draws": np.eye(20, 2)}, "there are 20"),
        ({"draws": np.zeros((4, 200, 2))}, "Join any chains"),
        ({"draws": np.full((200, 2), np.nan)}, "finite"),
        ({"draws": np.arange(400.0).reshape(-1, 2), "bounds": (0, 9)}, "outside its bounds"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        aj.sample(KEY, lambda x: -x @ x, np.ones(2), **options)


def test_annealing_is_refused_inside_a_transformation():
    with pytest.raises(ValueError, match="Python loop"):
        jax.jit(lambda key: aj.sample(key, lambda x: -x @ x, np.ones(2), method="annealed"))(KEY)


@pytest.mark.slow
def test_a_centred_hierarchy(tmp_path, monkeypatch):
    """One test, so that one process compiles for all of its parts."""

    def fit_groups(seed, **options):
        return aj.sample(jax.random.key(seed), GROUPS.log_density, np.zeros(GROUPS.dim), **options)

    runs = [fit_groups(seed) for seed in range(12)]
    assert all(is_annealed(it) and it.reliable and it.num_evaluations < 400_000 for it in runs)
    scores = np.array([errors(it, GROUPS) for it in runs])
    assert np.abs(scores).max() < 4.5
    assert np.all(np.abs(scores.mean(axis=0)) < 4 / np.sqrt(len(runs)))

    aj.save(tmp_path / "result", runs[0])
    loaded = aj.load(tmp_path / "result")
    assert str(loaded) == str(runs[0])
    assert np.isfinite(loaded.proposal.log_prob(loaded.draws[:4])).all()

    # A tighter tolerance adds paths to those that the checkpoint has.
    first = fit_groups(0, stderr=0.03, checkpoint=tmp_path / "run")
    second = fit_groups(0, stderr=0.016, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(second.draws[: len(first.draws)], first.draws)
    assert first.ess < 2000 < 3900 < second.ess

    # Draws from elsewhere need not be good ones.
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(np.asarray(runs[1].resample(KEY, 1000)) * 0.9 + 0.1).add_prefix("b")
    given = aj.sample(KEY, GROUPS.log_density, draws=frame)
    assert given.reliable
    assert given.names[:2] == ["b0", "b1"]
    assert np.abs(errors(given, GROUPS)).max() < 4.5

    # A map that cannot follow the neck leaves a run that says so.
    monkeypatch.setattr(fit, "_MOST_LAYERS", 0)
    monkeypatch.setattr(fit, "_MOST_ROTATED", 0)
    for seed in range(2):
        assert not fit_groups(seed, budget=400_000, ess=3000).reliable


@pytest.mark.slow
def test_two_skewed_modes_keep_their_shares():
    target = targets.two_hills(40)
    result = aj.sample(KEY, target.log_density, np.zeros(target.dim))
    assert is_annealed(result)
    assert result.reliable
    assert np.abs(errors(result, target)).max() < 4.5
    heavy, light = result.modes
    assert abs(heavy.share.value - 0.7) < 4.5 * heavy.share.stderr < 0.03
    assert (heavy.mean[0], light.mean[0]) == pytest.approx((2, -2), abs=0.05)


@pytest.mark.slow
def test_mass_far_from_the_first_map_gets_its_own(monkeypatch):
    def log_density(x, centre, width):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, centre, width).sum())

    # Nothing is climbed, as in very many dimensions, so it is for the scouts to find these.
    monkeypatch.setattr(problem, "_MOST_CLIMBED", 0)
    for other in ((np.array([14.0, 0, 0]), 1.0), (np.zeros(3), 30.0)):
        result = aj.sample(KEY, log_density, np.zeros(3), args=other, method="annealed")
        assert result.reliable
        assert_right(result.log_z, np.log(2), 0.05)
        assert "2 modes" in str(result)


@pytest.mark.slow
def test_draws_across_the_end_of_a_period_make_one_mode():
    draws = np.random.default_rng(0).vonmises(3, 8, (2000, 1))
    result = aj.sample(KEY, lambda x: 8 * jnp.cos(x[0] - 3), periodic=(-np.pi, np.pi), draws=draws)
    assert result.reliable
    assert len(result.modes) == 1
    assert_right(result.log_z, np.log(2 * np.pi * np.i0(8)), 0.01)


@pytest.mark.slow
def test_a_black_box_with_draws_bounds_and_extras():
    calls = []

    def log_density(x):
        calls.append(len(x))
        return (2 * np.log(x) - x).sum(axis=1), {"total": x.sum(axis=1)}

    draws = np.random.default_rng(0).gamma(3, size=(2000, 12))
    box = aj.BlackBox(log_density, vectorized=True)
    result = aj.sample(KEY, box, bounds=(0, None), draws=draws, has_aux=True, stderr=0.03)
    assert result.reliable
    assert sum(calls) == result.num_evaluations < 100_000
    assert abs(result.log_z.value - 12 * np.log(2)) < 4.5 * result.log_z.stderr
    np.testing.assert_allclose(result.aux["total"], result.draws.sum(axis=1))


@pytest.mark.slow
def test_an_improper_density_is_not_reliable():
    def log_density(x):
        return GROUPS.log_density(x[:-1]) - jnp.log1p(x[-1] ** 2) / 4

    result = aj.sample(KEY, log_density, np.zeros(GROUPS.dim + 1), 300_000, method="annealed")
    assert not result.reliable
    assert result.num_evaluations <= 300_000
