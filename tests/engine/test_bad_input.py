import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj

pytestmark = pytest.mark.core

START = aj.StudentT(np.zeros(2), np.eye(2), 5)
GOOD = {
    "key": jax.random.key(0),
    "target": lambda x: -x @ x,
    "method": aj.wais(START),
    "schedule": [10],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"schedule": []}, "schedule is empty"),
        ({"schedule": [10, 0]}, r"schedule\[1\] is 0"),
        ({"schedule": [-5]}, "schedule must be positive"),
        ({"schedule": [2.5]}, "schedule .* whole numbers"),
        ({"schedule": 100}, "schedule must be a sequence"),
        ({"schedule": range(1, 10**12)}, "schedule must have at most"),
        ({"schedule": [10**10] * 5}, r"GiB.*keep_draws=False"),
        ({"schedule": [10**10] * 5, "method": aj.amis(START), "keep_draws": False}, "GiB.*wais"),
        ({"key": 0}, "key must be a JAX random key"),
        ({"method": START}, "method must be a Method"),
        ({"target": 3}, "target must be"),
        ({"on_nan": "ignore"}, "on_nan must be one of 'warn'"),
        ({"noise": "halton"}, "noise must be one of"),
        ({"target": lambda x: -(x**2)}, r"shape \(2,\).*sum"),
        ({"target": lambda x: None}, "must return real numbers"),
        ({"target": lambda x: stats.norm.logpdf(x).sum()}, "BlackBox"),
        ({"target": lambda x: math.exp(x[0])}, "BlackBox"),
        ({"target": lambda x: 0.0 if x[0] > 0 else -np.inf}, "BlackBox"),
        ({"target": lambda x: jnp.sum(x - jnp.ones(3))}, "dimensions of target and proposal"),
        ({"target": lambda x: -(x[2] ** 2)}, "dimensions of target and proposal"),
        ({"method": aj.wais(START, aim="integrand")}, "no integrand"),
    ],
)
def test_run_names_what_is_wrong(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aj.run(**GOOD | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: aj.Target(), "log_density, an integrand"),
        (lambda: aj.Target(jnp.sum, args=np.ones(3)), r"args=\(data,\)"),
        (lambda: aj.wais("student"), "proposal must have"),
        (lambda: aj.wais(START, aj.MomentMatching), r"MomentMatching\(\)"),
        (lambda: aj.wais(START, weighting="ess"), "weighting must be"),
        (lambda: aj.ais(aj.StudentT([0], 1, 2), aj.MomentMatching(guard=False)), "df is 2"),
        (lambda: aj.weightings.DiscardEarly(1), "fraction"),
        (lambda: aj.constant_schedule(0, 5), "size must be at least 1"),
        (lambda: aj.growing_schedule(10, 5, power=-1), "power"),
    ],
)
def test_pieces_name_what_is_wrong(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_schedule_helpers():
    assert aj.constant_schedule(7, 3) == [7, 7, 7]
    assert aj.growing_schedule(10, 3, power=2) == [10, 40, 90]
