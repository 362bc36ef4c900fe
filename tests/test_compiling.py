"""Nothing is compiled twice: not for a new key, start or data, nor with a persistent cache."""

import contextlib
import json
import os
import subprocess
import sys
import threading
from unittest import mock

import jax
import numpy as np
import optax
import pytest

import ais_jax as aj
from ais_jax import _compiling
from ais_jax.runtime import rehearsal
from ais_jax.solvers.integral.api import METHODS
from tests.checks import count_compilations

pytestmark = pytest.mark.slow

SCHEDULE, OPTIMIZER = [200] * 3, optax.adam(0.1)


def density(x, shift):
    return -(x - shift) @ (x - shift) / 2


def bump(x, shift):
    return jax.numpy.exp(density(x, shift))


def score(x, shift):
    return x.sum() + shift


def student(shift):
    return aj.StudentT(np.full(2, shift), np.eye(2), 5)


def normal(shift):
    return aj.Gaussian(np.full(2, shift), 1.0)


def mixture(shift):
    return aj.Mixture([student(shift - 1), student(shift + 1)])


def box(shift):
    return [(0, 1 + shift)] * 2


def target(shift):
    return aj.Target(density, args=(shift,))


def engine(preset, start):
    return lambda key, shift: aj.run(key, target(shift), preset(start(shift)), SCHEDULE)


def integral(method):
    return lambda key, shift: aj.integrate(
        key, bump, box(shift), 20_000, args=(shift,), method=method
    )


def rare_event(method, budget):
    return lambda key, shift: aj.probability(
        key, score, normal(shift), 4 + shift, budget, args=(shift,), method=method
    )


CALLS = {
    **{preset.__name__: engine(preset, student) for preset in (aj.ais, aj.wais, aj.amis, aj.mamis)},
    **{preset.__name__: engine(preset, mixture) for preset in (aj.mpmc, aj.apis, aj.lais)},
    "cross_entropy": lambda key, shift: aj.run(
        key, target(shift), aj.cross_entropy(normal(shift), score, 3 + shift), SCHEDULE
    ),
    "vegas": lambda key, shift: aj.run(
        key, aj.Target(integrand=bump, args=(shift,)), aj.vegas(box(shift)), SCHEDULE
    ),
    "importance_sample": lambda key, shift: aj.importance_sample(
        key, target(shift), student(shift), 200
    ),
    "replicate": lambda key, shift: aj.replicate(
        key, target(shift), aj.wais(student(shift)), SCHEDULE, 4
    ),
    "tune": lambda key, shift: aj.tune(key, target(shift), student(shift), OPTIMIZER, num_steps=5),
    "sample": lambda key, shift: aj.sample(key, density, np.full(2, shift), args=(shift,)),
    "probability": rare_event("auto", 20_000),
    "kriging": rare_event("kriging", 300),
    **{f"integrate, {method}": integral(method) for method in METHODS},
}


@pytest.mark.parametrize("name", CALLS)
def test_a_new_key_start_and_data_compile_nothing(name):
    keys = jax.random.key(0), jax.random.key(1)
    first = CALLS[name](keys[0], 0.1)
    bool(np.all(first.reliable))
    with count_compilations() as compiled:
        second = CALLS[name](keys[1], 0.3)
        bool(np.all(second.reliable))
    assert not compiled
    answer = {"tune": lambda it: it.proposal.loc}.get(name, lambda it: it.ess)
    assert not np.array_equal(answer(first), answer(second))


def test_data_of_a_new_length_compile_only_the_users_function():
    def log_density(x, y):
        return -((y - x[0]) ** 2).sum() / 2

    def read(length):
        data = (np.linspace(0, 1, length),)
        fit = aj.sample(jax.random.key(0), log_density, np.zeros(1), 5000, args=data)
        return fit.summary(), fit.resample(jax.random.key(0), 5)

    read(10)
    with count_compilations() as compiled:
        read(11)
    assert len(compiled) == 2  # Its values, and its gradients.


FIRST_CALLS = {
    "run": lambda key: aj.run(key, target(0.0), aj.wais(student(0.0)), [211] * 3),
    "sample": lambda key: aj.sample(key, density, np.zeros(7), 9001, args=(0.0,)),
    "probability": lambda key: aj.probability(
        key, lambda x: x[0], aj.Gaussian([0] * 3, 1), 3, 3001
    ),
    "integrate": lambda key: aj.integrate(key, bump, [(0, 1)] * 5, 40_001, args=(0.0,)),
}


@pytest.mark.core
@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_first_call_compiles_ahead_just_what_it_needs(name, rehearsing, float32):
    """The sizes are no other test's. The solvers enable float64, which belongs to a thread."""
    ahead, waited = [], []

    def listen(event, _duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "lambda" not in fun_name:
            is_main = threading.current_thread() is threading.main_thread()
            (waited if is_main else ahead).append(fun_name)

    def finish_compiling():
        for thread in threading.enumerate():
            if thread.name.startswith("ais_jax"):
                thread.join()

    def rehearse_and_wait(*args, **options):
        rehearsal.rehearse(*args, **options)
        finish_compiling()

    key, callers = jax.random.key(0), ("ais_jax.engine.run", "ais_jax.solvers.solve")
    jax.monitoring.register_event_duration_secs_listener(listen)
    with contextlib.ExitStack() as stack:
        stack.callback(jax.monitoring.unregister_event_duration_listener, listen)
        for module in callers:
            stack.enter_context(
                mock.patch.object(sys.modules[module], "rehearse", rehearse_and_wait)
            )
        assert FIRST_CALLS[name](key).reliable
    assert len(ahead) >= 4
    assert not set(waited) & set(ahead), "A program was compiled ahead for other arguments."
    with count_compilations() as compiled:
        FIRST_CALLS[name](key)
    assert not compiled


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_sum_is_one_loop_only_where_that_is_accurate(dtype):
    """In sequence, a million float32 tenths would come to 1% too much."""
    terms, total = np.full(10**6, 0.1, dtype), _compiling.Jitted(lambda x: x.sum(), once=True)
    tolerance = 1e-6 if dtype == np.float32 else 1e-10
    assert float(total(terms)) == pytest.approx(1e5, rel=tolerance)
    text = total.for_arguments((terms,)).lower(terms).compile().as_text()
    assert ("reduce-window" in text) == (dtype == np.float32)


def test_near_the_limit_on_memory_maps_the_caches_are_cleared(tmp_path, monkeypatch):
    double, three = jax.jit(lambda x: 2 * x), np.float64(3)
    for name, text in (("_MAPS", "map\n" * 80), ("_MOST_MAPS", "100")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(_compiling, name, tmp_path / name)
    monkeypatch.setattr(_compiling, "_SECONDS_BETWEEN_LOOKS", 0)
    double(three)
    with pytest.warns(UserWarning, match="limit on memory maps"):
        _compiling.make_room_to_compile()
    with count_compilations() as compiled:
        assert double(three) == 6
    assert compiled


SCRIPT = """
import collections, json, jax, numpy as np, ais_jax as aj
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
method = aj.wais(aj.StudentT(np.zeros(2), 1.0, 5))
result = aj.run(jax.random.key(0), lambda x: -x @ x / 2, method, [200] * 3)
print(json.dumps([float(result.log_z.value), bool(result.reliable), events]))
"""


def test_a_second_process_finds_everything_in_the_persistent_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    (*cold, filling), (*warm, reading) = (
        json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))
        for _ in range(2)
    )
    assert warm == cold
    assert "cache_misses" not in reading
    assert reading["cache_hits"] >= filling["cache_misses"] > 0
