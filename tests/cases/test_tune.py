"""`tune` on awkward targets. It estimates nothing, so it must fit them or say why not."""

import jax
import numpy as np
import optax
import pytest

import ais_jax as aj
from tests.cases.targets import LINE, PLANE, TRUTHS
from tests.checks import warning_about

pytestmark = pytest.mark.slow

KEY, ADAM = jax.random.key(0), optax.adam(optax.cosine_decay_schedule(0.1, 500))


def tune(target, key=KEY, dim=1, start=0.5):
    return aj.tune(key, target, aj.Gaussian(np.full(dim, start), np.eye(dim)), ADAM)


@pytest.mark.parametrize("name", ["raised", "lowered"])
def test_an_offset_changes_nothing(name):
    tuned = tune(LINE[name])
    np.testing.assert_allclose(tuned.proposal.mean, 0, atol=0.01)
    np.testing.assert_allclose(tuned.proposal.cov, 1, rtol=0.01)
    np.testing.assert_allclose(tuned.history.log_z[-1], TRUTHS[name][0], rtol=0, atol=0.01)
    assert not tuned.warnings


def test_a_stand_in_is_the_same_as_minus_infinity():
    cut, stand_in = tune(LINE["cut"]), tune(LINE["stand_in"])
    np.testing.assert_allclose(cut.proposal.mean, TRUTHS["cut"][1], atol=0.05)
    np.testing.assert_array_equal(stand_in.proposal.mean, cut.proposal.mean)
    assert not stand_in.warnings


@pytest.mark.parametrize("name", ["nan", "infinite"])
def test_unusable_values_are_counted(name):
    tuned = tune(LINE[name])
    assert np.isfinite(tuned.proposal.cov).all()
    warning_about(tuned, f"NaN or +inf at {tuned.history.num_unusable.sum()} draws")


def test_a_support_that_is_never_met():
    tuned = tune(LINE["nowhere"])
    assert not tuned.history.ess.any()
    assert tuned.proposal.mean == 0.5
    warning_about(tuned, "500 of 500 steps were skipped")


def test_a_perfect_proposal_stays_perfect():
    tuned = tune(LINE["normal"], start=0.0)
    np.testing.assert_allclose(tuned.history.ess[np.array([0, -1])], 256, rtol=1e-3)
    assert not tuned.warnings


def test_a_key_of_either_kind_repeats_its_result():
    keys = KEY, jax.random.PRNGKey(0), jax.random.key(1)
    new, old, other = (tune(LINE["cut"], key).proposal.mean for key in keys)
    assert new == old != other


@pytest.mark.parametrize(
    ("function", "message"), [(lambda x: np.exp(x).sum(), "BlackBox"), (lambda x: -(x**2), "sum")]
)
def test_a_wrong_function_gets_its_remedy(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(function, dim=2)


@pytest.mark.parametrize("name", ["ridge", "scales"])
def test_a_shape_too_narrow_for_the_steps_is_reported(name):
    warning_about(tune(PLANE[name], dim=2), "degenerate at every step")


@pytest.mark.usefixtures("float32")
def test_float32_is_blamed():
    warning_about(tune(lambda x: -1e8 - (x[0] - 3) ** 2 / 2), "enable float64")
