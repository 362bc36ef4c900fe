"""Real posteriors from posteriordb, which are kept outside the project."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

import ais_jax as aj
from benchmarks import posteriors

FOLDER = Path(os.environ.get("POSTERIORS", Path(__file__).parents[2] / "shared" / "posteriors"))

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.exists(), reason="set POSTERIORS to the posteriors' folder"),
]


def test_amis_from_a_unit_student():
    _, means, log_z = posteriors.fit(posteriors.load_posteriors(FOLDER)["arK"](), replicates=2)
    assert means.max() < 0.1
    assert log_z.max() < 0.05


@pytest.mark.parametrize("name", ["kidscore_momiq", "gp_regr"])
def test_sample_from_zero(name):
    model = posteriors.load_posteriors(FOLDER)[name]()
    result = aj.sample(jax.random.key(0), model.log_density, np.zeros(model.dim))
    mean, log_z = posteriors.errors(model, result.expect(model.constrain).value, result.log_z.value)
    assert mean < 0.05
    assert log_z < 0.02
    assert result.reliable
