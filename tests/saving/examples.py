"""One object of each kind that can be saved.

``python -m tests.saving.examples`` writes those that the current version's directory lacks, and
adds new classes to its list. A file that has been released is never written again: it stands for
the files that users hold.
"""

import contextlib
import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from ais_jax import proposals
from ais_jax.saving.archive import VERSION
from ais_jax.saving.schema import KINDS

KEY = jax.random.key(0)
METHOD = aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))
SCHEDULE = [150, 97, 200, 131]


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert jax.typeof(a) == jax.typeof(b)
        np.testing.assert_array_equal(a, b)


def rewrite(path, edit=None, **changes):
    with np.load(path) as file:
        members = dict(file)
    if edit:
        text = json.dumps(json.loads(members["description"].tobytes()))
        assert edit[0] in text
        members["description"] = np.frombuffer(text.replace(*edit).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, **members | changes)


def bell(x, centre=1.0):
    return -jnp.sum((x - centre) ** 2)


def families():
    gaussian = aj.Gaussian([1.0], 2.0)
    return proposals.Product(
        [
            aj.Mixture([gaussian, aj.StudentT([0.0], 1.0, 4)], [1, 3]),
            aj.GaussianCopula([gaussian, proposals.Gamma(2.0, 1.0)], [[1, 0.5], [0.5, 1]]),
            proposals.SplitT([0.0], 1.0, 5, [1.0], [2.0]),
            proposals.KernelDensity([[0.0], [1.0], [3.0]]),
            proposals.VegasMap([(0, 2)], bins=4),
            proposals.Beta(2.0, 3.0),
            proposals.Exponential(2.0),
            proposals.Uniform(0.0, 2.0),
            proposals.TruncatedExponential(0.0, 2.0, 1.0),
            proposals.Poisson(3.0),
            proposals.Binomial(4, 0.3),
            proposals.Categorical([0.2, 0.8]),
        ]
    )


EXAMPLES = {
    "result": lambda: aj.run(KEY, aj.Target(bell, jnp.subtract, (1.0,)), METHOD, SCHEDULE),
    "replicates": lambda: aj.replicate(KEY, bell, METHOD, SCHEDULE, 2),
    "posterior": lambda: aj.sample(KEY, lambda p: bell(p["a"]), {"a": np.zeros(1)}, 2200),
    "annealed": lambda: aj.sample(
        KEY, lambda x: (bell(x), x[0] > 1), [0.0], method="annealed", has_aux=True, stderr=0.1
    ),
    "rare_event": lambda: aj.probability(KEY, jnp.sum, aj.Gaussian([0.0], 1.0), 4, 1000),
    "integral": lambda: aj.integrate(KEY, lambda x: jnp.exp(bell(9 * x)), [(0, 1)], 2000),
    "paths": lambda: aj.paths.first_passage(
        KEY, proposals.Exponential([1.0, 2.0]), threshold=30, coefficients=[1, -1]
    ),
    "families": families,
    "population": lambda: aj.run(
        KEY, bell, aj.lais(aj.Population.around(np.eye(2), 1.0)), [150, 96, 200]
    ),
}


def unfinished_run(path, fails_at=None):
    """A run of a black box, whose checkpoint does not depend on how JAX traces a function."""
    calls = itertools.count()

    def simulator(x):
        if next(calls) == fails_at:
            raise ConnectionError
        return -np.sum((x - 1) ** 2)

    method = aj.wais(aj.StudentT(np.zeros(2), np.eye(2), 5))
    result = aj.run(KEY, aj.BlackBox(simulator), method, SCHEDULE, False, path)
    return result, next(calls)


def figures(it):
    """What a user reads, as lists of numbers."""
    if isinstance(it, aj.Proposal):
        return {"log_prob": it.log_prob(np.ones(it.dim)).tolist()}
    read = {"ess": it.ess}
    has_mean = type(it) in (aj.Result, aj.Posterior)
    for name in ("mean", "log_z") if has_mean else ("estimate",):
        read[name] = getattr(it, name).value, getattr(it, name).stderr
    if getattr(it, "draws", None) is not None:
        read["draws"] = jax.tree.map(lambda x: np.asarray(x)[:3], (it.draws, it.log_weights))
    if isinstance(it, aj.Result) and it.ess.ndim == 0:
        read["log_prob"] = it.proposal.log_prob(np.full(it.proposal.dim, 0.2))
    return {
        name: np.concatenate([np.ravel(x) for x in jax.tree.leaves(value)], dtype=float).tolist()
        for name, value in read.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(__file__).parent / f"version_{VERSION}").mkdir(exist_ok=True)
    listing = folder / "classes.json"
    classes = {name: " ".join(sorted(kind.fields)) for name, kind in KINDS.items()}
    classes |= json.loads(listing.read_text()) if listing.exists() else {}
    listing.write_text(json.dumps(classes, indent=1, sort_keys=True) + "\n")
    if not (path := folder / "run.checkpoint").exists():
        with contextlib.suppress(aj.BlackBoxError):
            unfinished_run(path, fails_at=300)
    for name, build in EXAMPLES.items():
        if not (path := folder / f"{name}.npz").exists():
            aj.save(path, example := build())
            path.with_suffix(".json").write_text(json.dumps(figures(example), indent=1) + "\n")
