"""A proposal that spans several modes is inefficient for good, and must keep them all."""

import numpy as np
import pytest

import ais_jax as aj
from benchmarks.robustness import broad_mixture, broad_student, on_five_modes
from tests.checks import SIGMAS, assert_rate, covers

pytestmark = pytest.mark.slow


def test_wais_keeps_five_modes_and_is_no_worse_than_its_start():
    runs, errors, lost = on_five_modes(aj.wais(broad_student()), 100)
    assert_rate(lost, 0, 0.002)
    # The start alone has an MSE of 0.21.
    assert errors.mean() - SIGMAS * errors.std() / np.sqrt(len(errors)) < 0.21
    assert errors.mean() < 0.5
    assert_rate(covers(runs.log_z, 0), 0.94, 0.96)


@pytest.mark.parametrize(
    ("method", "replicates"),
    [
        pytest.param(lambda: aj.mpmc(broad_mixture(10)), 10, id="mixture, on the last stage"),
        pytest.param(
            lambda: aj.wais(broad_student(), aj.adaptation.KullbackLeibler(max_steps=8)),
            10,
            id="stored draws",
        ),
    ],
)
def test_other_methods_keep_five_modes(method, replicates):
    runs, _, lost = on_five_modes(method(), replicates, [500] * 30)
    assert_rate(lost, 0, 0.02)
    assert_rate(covers(runs.log_z, 0), 0.9)
