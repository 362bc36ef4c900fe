"""A problem is recognised in another process, and told apart from any other."""

import datetime
import functools
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax._layout import Layout
from ais_jax.functions.fingerprint import fingerprint
from ais_jax.functions.program import Program
from ais_jax.runtime.checkpoint import Checkpoint
from ais_jax.saving.leaves import named_leaves


def traced(function, *args):
    return Program(function, args, Layout.vector(2), np.float64, "f")


def reading_a_module(value):
    model = types.ModuleType("model")
    model.SIGMA = value
    return eval("lambda x: x / model.SIGMA", {"model": model})


def with_a_method(value):
    class Model:
        def __call__(self, x):
            return self.solve(x)

        def solve(self, x):
            return x * value

    return Model()


@pytest.mark.core
@pytest.mark.parametrize(
    "build",
    [
        lambda c: traced(lambda x: x[0] * float(c)),
        lambda c: traced(lambda x: x[0] ** c),
        lambda c: traced(lambda x: x[c - 1]),
        lambda c: traced(lambda x: x @ np.full(2, c)),
        lambda c: traced(lambda x: jax.jit(lambda y: y @ np.full(2, c))(x)),
        lambda c: traced(lambda x: jax.lax.fori_loop(0, c, lambda _, y: jnp.sin(y), x)),
        lambda c: traced(lambda x, a, b: x * a + b, float(c), 3.0 - c),
        lambda c: lambda x: x * c,
        lambda c: functools.partial(np.multiply, c),
        lambda c: jax.jit(lambda x: x + c),
        lambda c: (np.sin, np.cos)[c - 1],
        lambda c: (special.erf, special.erfc)[c - 1],
        lambda c: stats.norm(c).logpdf,
        lambda c: optax.adam(c),
        lambda c: datetime.date(2020, 1, c),
        reading_a_module,
        with_a_method,
    ],
)
def test_a_constant_counts_wherever_it_is(build):
    assert fingerprint(build(1)) == fingerprint(build(1)) != fingerprint(build(2))


def exchange(folder):
    """The first process to call this writes the files, and the others must recognise them."""
    import numpyro.distributions as dist

    def law(df, loc, scale):
        return aj.interop.Distribution(dist.StudentT(df, loc, scale))

    def log_density(x, prior):
        y = jax.lax.scan(lambda y, _: (jax.nn.softplus(y), None), x, length=2)[0]
        return prior.log_prob(jnp.linalg.solve(jnp.eye(2) + jnp.outer(y, y), y)).sum()

    jax.config.update("jax_enable_x64", True)
    functions = {"f": traced(log_density, dist.StudentT(3.0, 1.0, 2.0))}
    others = optax.adam(0.1), stats.gamma(2), {"a", "b", "c"}, with_a_method(2)
    saved = Checkpoint(
        folder / "checkpoint", functions, {"law": law(3.0, 1.0, 2.0), "others": others}
    )
    with saved.in_use():
        resumed, steps = saved.begin("phase", law(9.0, 9.0, 9.0))
        if not steps:
            saved.after_step(named_leaves(law(3.0, 1.0, 2.0)), 1)
            aj.save(folder / "law", law(3.0, 1.0, 2.0))
            return
    for it in (resumed, aj.load(folder / "law", like=law(9.0, 9.0, 9.0))):
        found = it.parts.join()
        print(found.df, found.loc, found.scale)


@pytest.mark.slow
def test_nothing_depends_on_the_hash_seed(tmp_path):
    """NumPyro's parameters come in the order of a set."""
    pytest.importorskip("numpyro")
    code = f"import pathlib, {__name__} as it; it.exchange(pathlib.Path({str(tmp_path)!r}))"
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", code],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": seed},
            text=True,
        )
        for seed in "13"
    ]
    assert printed == ["", "3.0 1.0 2.0\n" * 2]
