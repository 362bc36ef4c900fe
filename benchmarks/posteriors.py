"""AMIS on real posteriors from posteriordb. Give the folder that holds `posteriors.py`."""

import argparse
from pathlib import Path

import jax
import numpy as np

import ais_jax as aj
from benchmarks.common import header, row
from benchmarks.problems import load_script

NAMES = ("eight_schools_noncentered", "gp_regr", "garch11", "arK", "logmesquite")


def load_posteriors(folder):
    return load_script(Path(folder) / "posteriors.py").POSTERIORS


def errors(posterior, means, log_z):
    """The worst error of a mean, in posterior standard deviations, and the error of log Z."""
    worst = np.max(np.abs(means - posterior.mean) / posterior.sd, axis=-1)
    return worst, np.abs(log_z - posterior.log_z)


def fit(posterior, replicates):
    method = aj.amis(aj.StudentT(np.zeros(posterior.dim), np.eye(posterior.dim), 5))
    target = aj.Target(posterior.log_density)
    runs = aj.replicate(jax.random.key(0), target, method, [2000] * 50, replicates, keep_draws=True)
    return runs, *errors(posterior, runs.expect(posterior.constrain).value, runs.log_z.value)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--replicates", type=int, default=10)
    arguments = parser.parse_args()
    posteriors = load_posteriors(arguments.folder)
    header("posterior", "worst mean, in sd", "worst log Z", "reliable")
    for name in NAMES:
        runs, means, log_z = fit(posteriors[name](), arguments.replicates)
        row(name, f"{means.max():.3f}", f"{log_z.max():.3f}", f"{runs.reliable.sum()}/{len(means)}")
