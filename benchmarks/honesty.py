"""How often `sample` is called reliable, and whether it is then right, from a start at 0."""

import argparse

import jax
import numpy as np
from scipy import stats

import ais_jax as aj
from benchmarks import paper, problems
from benchmarks.common import header, row
from benchmarks.hard_targets import TARGETS
from benchmarks.posteriors import errors, load_posteriors

COLUMNS = "reliable", "but over 5 errors off", "covered", "log Z RMSE", "median ESS"


def fits(log_density, dim, runs, args=(), seed=0, method="auto"):
    for key in jax.random.split(jax.random.key(seed), runs):
        yield aj.sample(key, log_density, np.zeros(dim), args=args, method=method)


class Score:
    """Errors in standard errors. Each mean and log Z is counted as a quantity of its own."""

    def __init__(self):
        self.reliable, self.wrong, self.covered, self.log_z, self.ess = [], [], [], [], []

    def add(self, fit, means, truth, truth_error=0.0):
        misses = np.append(means.value, fit.log_z.value) - truth
        own = np.append(means.stderr, fit.log_z.stderr)
        stderr = np.hypot(own, truth_error)
        df = (np.inf if fit.log_z.df is None else float(fit.log_z.df)) * (
            1 + (truth_error / own) ** 2
        ) ** 2
        self.reliable.append(bool(fit.reliable))
        self.wrong.append(self.reliable[-1] and np.any(np.abs(misses) > 5 * stderr))
        if self.reliable[-1]:
            self.covered.append(np.mean(np.abs(misses) < stats.t.ppf(0.975, df) * stderr))
        self.log_z.append(misses[-1])
        self.ess.append(fit.ess)

    def cells(self):
        return (
            f"{sum(self.reliable)}/{len(self.reliable)}",
            sum(self.wrong),
            f"{np.mean(self.covered):.1%}" if self.covered else "–",
            f"{np.sqrt(np.mean(np.square(self.log_z))):.2g}",
            f"{np.median(self.ess):,.0f}",
        )


def total(scores):
    runs = sum(len(score.reliable) for score in scores)
    reliable, wrong = (sum(sum(getattr(s, name)) for s in scores) for name in ("reliable", "wrong"))
    covered = np.mean([share for score in scores for share in score.covered])
    return f"{reliable}/{runs}", f"{wrong} ({wrong / runs:.1%})", f"{covered:.1%}", "", ""


def suite(arguments):
    header("target", *COLUMNS)
    scores = []
    for name, make in TARGETS.items():
        if arguments.only in name:
            problem, score = make(), Score()
            dim = len(problem.mean)
            options = problem.args, arguments.seed, arguments.method
            for fit in fits(problem.log_density, dim, arguments.runs, *options):
                score.add(fit, fit.mean, np.append(problem.mean, problem.log_z))
            row(name, *score.cells())
            scores.append(score)
    row("all", *total(scores))


def real(arguments):
    header("posterior", *COLUMNS, "accurate", "worst mean, in sd", "worst log Z")
    scores = []
    for name, make in load_posteriors(arguments.folder).items():
        if arguments.only in name:
            model, score, found = make(), Score(), []
            for fit in fits(model.log_density, model.dim, arguments.runs, seed=arguments.seed):
                means = fit.expect(model.constrain)
                truth = np.append(model.mean, model.log_z)
                score.add(fit, means, truth, np.append(model.mcse, model.log_z_se))
                found.append(errors(model, means.value, fit.log_z.value))
            accurate = f"{np.sum(np.all(np.less(found, [0.05, 0.02]), axis=1))}/{len(found)}"
            row(name, *score.cells(), accurate, *(f"{x:.3f}" for x in np.max(found, axis=0)))
            scores.append(score)
    row("all", *total(scores), "", "", "")


def against_wais(arguments):
    header("d", "ln median squared error, wAIS", "sample", "ratio")
    for dim in paper.DIMS:
        method = paper.paper_method(aj.wais, dim)
        runs = aj.replicate(jax.random.key(0), problems.paper_density, method, [2000] * 50)
        means = [fit.mean.value for fit in fits(problems.paper_density, dim, arguments.runs)]
        theirs, ours = (np.median(paper.squared_errors(x)) for x in (runs.mean.value, means))
        row(dim, f"{np.log(theirs):.1f}", f"{np.log(ours):.1f}", f"{theirs / ours:,.0f}")


if __name__ == "__main__":
    tables = {"suite": suite, "real": real, "paper": against_wais}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--folder", help="for `real`: the folder that holds posteriors.py")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--method", default="auto", help="for `suite`: that of `sample`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="only the targets whose name holds this")
    arguments = parser.parse_args()
    tables[arguments.table](arguments)
