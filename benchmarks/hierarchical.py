"""`sample` on hierarchical and large posteriors, from zero and with its defaults.

Give the folder that holds `large.py` to include the real ones.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import ais_jax as aj
from benchmarks.common import header, row
from benchmarks.hierarchical_targets import TARGETS, Known
from benchmarks.problems import load_script


def real_targets(folder):
    sys.path.append(str(folder))  # The script imports its neighbour.
    large = load_script(Path(folder) / "large.py")

    def known(name):
        model, truth = large.LARGE[name](), large.reference(name)
        figures = truth["log_z"], np.array(truth["mean"]), np.array(truth["sd"])
        return Known(model.dim, model.log_density, *figures)

    return {name: lambda name=name: known(name) for name in large.LARGE}


def nuts(target, draws=5000, chains=4, seed=0):
    """NumPyro's draws, in shape (chains, draws, d), with steps small enough for a funnel."""
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda x: -target.log_density(x), target_accept_prob=0.95)
    options = {"num_chains": chains, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, **options)
    starts = np.random.default_rng(seed).uniform(-1, 1, (chains, target.dim))
    mcmc.run(jax.random.key(seed), init_params=starts)
    return np.asarray(mcmc.get_samples(group_by_chain=True))


def with_nuts(name, target):
    """Every mean, from a long run, for a model that has no exact answer."""
    if name == "horseshoe, centred":  # NUTS is biased in this form, so it is given the other.
        draws = nuts(TARGETS["horseshoe"]()).reshape(-1, target.dim)
        draws = np.hstack([draws[:, :22], draws[:, 22:] * np.exp(draws[:, :1] + draws[:, 2:22])])
    else:
        draws = nuts(target).reshape(-1, target.dim)
    return target._replace(mean=draws.mean(axis=0), sd=draws.std(axis=0))


def judged(result, target):
    """The verdict, the errors of log Z and the worst mean, and which 95% intervals cover."""
    count, log_z = len(target.mean), np.nan if target.log_z is None else target.log_z
    low, high = (np.asarray(it)[:count] for it in result.mean.interval())
    ends = result.log_z.interval()
    return {
        "reliable": bool(result.reliable),
        "log_z": abs(float(result.log_z.value) - log_z),
        "mean": np.max(np.abs(result.mean.value[:count] - target.mean) / target.sd),
        "covers_log_z": ends[0] <= log_z <= ends[1],
        "covers_means": np.mean((low <= target.mean) & (target.mean <= high)),
        "evaluations": int(result.num_evaluations),
    }


def report(name, target, replicates, draws=None):
    runs = []
    for seed in range(replicates):
        started = time.monotonic()
        key, init = jax.random.key(seed), np.zeros(target.dim)
        result = aj.sample(key, target.log_density, init, draws=draws)
        runs.append(judged(result, target) | {"seconds": time.monotonic() - started})
        if not result.reliable:
            print(name, seed, *result.warnings, file=sys.stderr)
    good = [it for it in runs if it["reliable"]]
    of_good = {key: np.array([it[key] for it in good] or [np.nan]) for key in runs[0]}
    is_exact = target.log_z is not None
    row(
        name,
        target.dim,
        f"{len(good)}/{len(runs)}",
        f"{of_good['log_z'].max():.3f}" if is_exact else "–",
        f"{of_good['mean'].max():.3f}",
        *(
            f"{of_good[it].mean():.0%}" if is_exact else "–"
            for it in ("covers_log_z", "covers_means")
        ),
        f"{max(it['evaluations'] for it in runs):,}",
        f"{np.median([it['seconds'] for it in runs]):.1f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--folder")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--draws", action="store_true", help="give it 4,000 draws from NUTS")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    targets = (real_targets(arguments.folder) if arguments.folder else {}) | TARGETS
    errors = "worst log Z", "worst mean, in sd", "log Z covered", "means covered"
    header("model", "d", "reliable", *errors, "most evaluations", "seconds")
    for name in arguments.names or targets:
        target = targets[name]()
        given = nuts(target, 1000).reshape(-1, target.dim) if arguments.draws else None
        report(
            name,
            target if target.mean is not None else with_nuts(name, target),
            arguments.replicates,
            given,
        )
