import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.functions.jaxprs import factorises_batches
from benchmarks import problems
from tests.checks import assert_right, count_compilations

pytestmark = pytest.mark.core

KEY = jax.random.key(0)
SCHEDULE = [400] * 12
START = aj.StudentT(np.zeros(2), np.eye(2), 5)


def shifted(x, shift):
    return -0.5 * jnp.sum((x - shift) ** 2)


def fit(key=KEY, shift=(1.0, 2.0), start=START, **options):
    target = aj.Target(shifted, args=(jnp.asarray(shift),))
    return aj.run(key, target, aj.wais(start), SCHEDULE, **options)


def same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)


def test_a_key_of_either_kind_repeats_its_result():
    np.testing.assert_array_equal(fit().draws, fit(jax.random.PRNGKey(0)).draws)
    assert not np.any(fit().draws == fit(jax.random.key(1)).draws)


def test_new_key_start_data_and_closure_compile_nothing():
    def closure_over(data):
        return aj.run(KEY, lambda x: shifted(x, data), aj.wais(START), SCHEDULE)

    fit(), closure_over(np.zeros(2))
    key, shift = jax.random.key(5), jnp.full(2, 3.0)
    start = aj.StudentT(jnp.full(2, 1.0), 2 * np.eye(2), 5)
    with count_compilations() as compiled:
        results = fit(key, shift, start), closure_over(np.full(2, 3.0))
    assert not compiled
    for result in results:
        assert_right(result.mean, 3, useful=0.05)


def test_a_changed_variable_is_never_answered_from_the_cache():
    settings = {"centre": 0.0}

    def log_density(x):
        return shifted(x, settings["centre"])

    for settings["centre"] in (0.0, 0.5):
        result = aj.importance_sample(KEY, log_density, START, 4000)
        assert_right(result.mean, settings["centre"], useful=0.05)


def test_replicates_are_runs_on_split_keys_and_draws_change_no_estimate():
    target = aj.Target(shifted, args=(jnp.array([1.0, 2.0]),))
    runs = aj.replicate(KEY, target, aj.wais(START), SCHEDULE, 3)
    for index, key in enumerate(jax.random.split(KEY, 3)):
        one = fit(key)
        same((runs[index].mean, runs[index].log_z, runs[index].ess), (one.mean, one.log_z, one.ess))
    assert runs.draws is None
    assert runs.log_weights is None
    assert "3 of 3 runs are reliable" in str(runs)
    with pytest.raises(ValueError, match="keep_draws=True"):
        runs.resample(KEY, 5)
    with pytest.raises(ValueError, match="keep_draws=True"):
        runs.expect(jnp.sin)


def test_run_inside_jit_and_vmap_over_args():
    shifts = jnp.array([[1.0, 2.0], [-3.0, 0.0]])
    results = jax.jit(jax.vmap(lambda shift: fit(shift=shift)))(shifts)
    same(results[0].mean, fit().mean)
    assert_right(results.expect(lambda x, shift: (x - shift) ** 2), 1, useful=0.05)
    assert results.reliable.all()
    with pytest.raises(ValueError, match="inside jit"):
        jax.eval_shape(lambda key: fit(key, on_nan="raise"), KEY)


def test_the_steps_make_the_same_run():
    state = aj.engine.init(KEY, aj.wais(START), SCHEDULE)
    shift = jnp.array([1.0, 2.0])

    @jax.jit
    def step(state):
        question = aj.engine.ask(state)
        return aj.engine.tell(state, question, jax.vmap(shifted, (0, None))(question.draws, shift))

    for _ in range(state.num_batches - 1):
        state = step(state)
    state = jax.jit(aj.engine.advance)(state, aj.Target(shifted, args=(shift,)))
    same(jax.jit(aj.engine.finish)(state).mean, fit().mean)


@pytest.mark.parametrize(
    "schedule", [[1] * 6000, aj.growing_schedule(3, 40, 1.3), [6001, 5, 1, 5300]], ids=len
)
def test_any_schedule_is_right_and_counted(schedule):
    problem = problems.skewed(2)
    result = aj.run(KEY, problem.log_density, aj.wais(START), schedule)
    assert result.num_evaluations == len(result.draws) == sum(schedule)
    np.testing.assert_array_equal(result.history.size, schedule)
    assert_right(result.mean, problem.mean, useful=0.03)
    assert_right(result.log_z, problem.log_z, useful=0.03)


def test_new_functions_and_resampling_use_the_weights():
    result = fit()
    moments = result.expect(lambda x: {"square": x**2, "product": x[0] * x[1]})
    assert abs(moments.value["product"] - 2) < 4.5 * moments.stderr["product"] < 0.3
    assert_right(result.integral(lambda x: x), 2 * np.pi * np.array([1, 2]), useful=0.3)
    assert result.expect(lambda x: x[0] > 50).stderr == np.inf
    draws = result.resample(KEY, 20_000)
    np.testing.assert_allclose(draws.mean(axis=0), result.mean.value, atol=4.5 / 20_000**0.5)


class Laplace:
    """A user's proposal that is no pytree."""

    def __init__(self, width):
        self.width = width

    def sample(self, key, n):
        return self.width * jax.random.laplace(key, (n, 2))

    def log_prob(self, x):
        return jnp.sum(-jnp.abs(x) / self.width - np.log(2 * self.width), axis=-1)


def test_a_plain_object_serves_as_a_proposal():
    result = aj.importance_sample(KEY, aj.Target(shifted, args=(1.0,)), Laplace(2.0), 5000)
    assert_right(result.log_z, np.log(2 * np.pi), useful=0.05)
    assert result.proposal.width == 2.0


class JumpToBest(aj.Adaptation):
    def update(self, state, proposal, lesson):
        batch = lesson.statistics
        return state, proposal.replace(loc=batch.draws[batch.log_aim.argmax()])


class Linear(aj.Weighting):
    def log_alpha(self, stages):
        return jnp.log(stages.number)


@pytest.mark.parametrize("preset", [aj.ais, aj.amis])
def test_a_users_own_adaptation_and_weighting(preset):
    target = aj.Target(shifted, args=(3.0,))
    result = aj.run(KEY, target, preset(START, JumpToBest(), Linear()), [300, 200, 500, 300])
    best = np.sum((np.asarray(result.draws) - 3) ** 2, axis=1).argmin()
    np.testing.assert_array_equal(result.proposal.loc, result.draws[best])
    history = result.history
    shares = np.arange(1, 5) * history.size * np.exp(history.log_z.value)
    np.testing.assert_allclose(history.share, shares / shares.sum())


def test_replicates_of_a_target_that_factorises_do_not_deadlock():
    def log_density(x):
        return -(jnp.linalg.cholesky(jnp.eye(11) * (1 + x @ x))[0, 0] ** 2)

    runs = aj.replicate(KEY, log_density, aj.Method(START), [2000] * 20, 4)
    assert_right(runs.log_z, np.log(np.pi) - 1, useful=0.02)


def test_two_gaussian_processes_do_not_deadlock():
    def log_density(x, library=jnp, laws=jax.scipy.stats):
        total = laws.norm.logpdf(x[0])
        for times in (np.linspace(0, 5, 30), np.linspace(0, 5, 40)):
            cov = library.exp(x[0] - (times[:, None] - times) ** 2) + np.eye(len(times))
            total += laws.multivariate_normal.logpdf(np.sin(times), 0 * times, cov)
        return total

    def run():
        return aj.importance_sample(KEY, log_density, aj.StudentT([-1.0], 1.0, 5), 2000)

    assert not factorises_batches(jax.make_jaxpr(run)().jaxpr)
    grid = np.linspace(-8, 6, 200)
    heights = [log_density([x], np, stats) for x in grid]
    assert_right(run().log_z, special.logsumexp(heights) + np.log(grid[1] - grid[0]), useful=0.05)
