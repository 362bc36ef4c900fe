"""How often `sample` gives an infinite error, for quantities that exist and for others."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import ais_jax as aj
from benchmarks.common import header, row


def normal(x):
    return stats.norm.logpdf(x).sum()


def student(x, df):
    return stats.t.logpdf(x - 3, df).sum()


def expect(f):
    return lambda fit: fit.expect(lambda x: f(x[0]))


def mean(fit):
    return fit.mean


def std(fit):
    return fit.std


# For each target, its quantities and their values. NaN stands for one that does not exist.
TARGETS = {
    "Cauchy": (student, (1.0,), {"mean": (mean, np.nan)}),
    "Student(2)": (student, (2.0,), {"mean": (mean, 3), "std": (std, np.nan)}),
    "Student(3)": (student, (3.0,), {"mean": (mean, 3), "std": (std, 3**0.5)}),
    "Student(5)": (student, (5.0,), {"mean": (mean, 3), "std": (std, (5 / 3) ** 0.5)}),
    "normal": (
        normal,
        (),
        {
            "1 / abs(x)": (expect(lambda x: 1 / jnp.abs(x)), np.nan),
            "mean": (mean, 0),
            "std": (std, 1),
            "exp(2x)": (expect(lambda x: jnp.exp(2 * x)), np.exp(2)),
            "x > 3": (expect(lambda x: x > 3), 0.0013498980316301),
        },
    ),
}


def main(arguments):
    header("target", "quantity", "exists", "reliable", "infinite error", "wrong and finite")
    keys = jax.random.split(jax.random.key(arguments.seed), arguments.runs)
    for name, (log_density, args, quantities) in TARGETS.items():
        if arguments.only not in name:
            continue
        reliable, found = [], {quantity: [] for quantity in quantities}
        for key in keys:
            fit = aj.sample(key, log_density, np.zeros(1), arguments.budget, args=args)
            reliable.append(bool(fit.reliable))
            for quantity, (read, _) in quantities.items():
                estimate = read(fit)
                found[quantity].append(np.ravel([estimate.value, estimate.stderr]))
        for quantity, (_, truth) in quantities.items():
            values, errors = np.transpose(found[quantity])
            is_wrong = np.isfinite(errors) & ~(np.abs(values - truth) < 5 * errors) & reliable
            counts = sum(reliable), np.isinf(errors).sum(), is_wrong.sum()
            row(name, quantity, "no" if np.isnan(truth) else "yes", *counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="only the targets whose name holds this")
    main(parser.parse_args())
