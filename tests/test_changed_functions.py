"""JAX caches by structure, so a function whose variables have changed must change the structure."""

import functools
import os
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax._closures import Opaque
from ais_jax.proposals import Transformed, laplace
from tests.checks import assert_right, count_compilations

KEY, SCALE = jax.random.key(0), 1.0
TABLE, settings = {"scale": np.ones(1)}, types.ModuleType("settings")
settings.scale = 1.0


def stretch(z):
    return z * SCALE


def shrink(x):
    return x / SCALE


class Model:
    factor = 1.0

    def __call__(self, z):
        return stretch(z)

    def apply(self, z):
        return z * self.factor


def set_scale(patch):
    patch.setitem(globals(), "SCALE", 3.0)


@pytest.mark.parametrize(
    ("function", "change"),
    [
        (stretch, set_scale),
        (lambda z: [jnp.exp(stretch(it)) for it in z], set_scale),
        (jax.vmap(stretch), set_scale),
        (functools.partial(stretch), set_scale),
        (Model(), set_scale),
        (Model().apply, lambda patch: patch.setattr(Model, "factor", 3.0)),
        (lambda z: z * TABLE["scale"], lambda patch: patch.setitem(TABLE, "scale", np.zeros(1))),
        (lambda z: z * settings.scale, lambda patch: patch.setattr(settings, "scale", 3.0)),
    ],
    ids=["global", "helper", "vmap", "partial", "object", "method", "table", "module"],
)
def test_a_function_is_known_by_what_it_reads(function, change, monkeypatch):
    before = Opaque(function)
    assert Opaque(function) == before
    change(monkeypatch)
    assert Opaque(function) != before


def test_closures_and_cycles():
    scale, itself = 1, []
    itself.append(itself)

    def recursive(z):
        return recursive(itself) * scale

    before = Opaque(recursive)
    assert Opaque(recursive) == before
    scale = 2
    assert Opaque(recursive) != before


def test_a_transformed_proposal_follows_a_global_even_if_it_was_built_before(monkeypatch):
    def build():
        return Transformed(aj.Gaussian([0.0], 1.0), stretch, shrink)

    old = build()
    method, first = aj.Method(old), old.sample(KEY, 4)
    aj.engine.init(KEY, method, [4])
    set_scale(monkeypatch)
    for proposal in (build(), old):
        np.testing.assert_allclose(proposal.sample(KEY, 4), 3 * first)
    for proposal in (aj.Method(old).proposal, aj.engine.init(KEY, method, [4]).proposal):
        assert jax.tree.structure(proposal) == jax.tree.structure(build())


@pytest.mark.slow
def test_laplace_and_probability_follow_a_global(monkeypatch):
    def log_density(x):
        return -((x[0] - SCALE) ** 2)

    nominal = Transformed(aj.Gaussian([0.0], 1.0), stretch, shrink)
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        np.testing.assert_allclose(laplace(log_density, np.zeros(1)).mean, scale)
        truth = stats.norm.sf(4 / scale)
        assert_right(aj.probability(KEY, jnp.sum, nominal, 4, 2000).estimate, truth, truth / 10)


class Stretched(aj.Proposal):
    loc: jax.Array
    dim = 1

    def spread(self):
        return SCALE

    def draw(self, noise):
        points = self.loc + self.spread() * noise.normal(1)
        return points, self.log_prob_columns(points)

    def log_prob_columns(self, points):
        return jax.scipy.stats.norm.logpdf(points[0], self.loc, self.spread())


class Mapped(aj.Proposal):
    forward: Callable = aj.static()
    dim = 1

    def draw(self, noise):
        return self.forward(noise.normal(1)), jnp.zeros(noise.size)


class Plain(NamedTuple):
    loc: jax.Array

    def sample(self, key, n):
        return self.loc + stretch(jax.random.normal(key, (n, 1)))

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x[..., 0], self.loc, SCALE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [lambda: Stretched(jnp.zeros(())), lambda: Mapped(stretch), lambda: Plain(jnp.zeros(()))],
    ids=["method", "static function", "named tuple"],
)
def test_a_pytree_follows_a_global(build, monkeypatch):
    product = aj.proposals.Product([build()])
    first = product.sample(KEY, 4)
    set_scale(monkeypatch)
    np.testing.assert_allclose(product.sample(KEY, 4), 3 * first)
    # The namesake of a field is not read.
    monkeypatch.setitem(globals(), "loc", 2.0)
    with count_compilations() as compiled:
        product.sample(KEY, 4)
    assert not compiled


@pytest.mark.slow
def test_a_subclass_as_nominal_follows_a_global(monkeypatch):
    nominal = Stretched(jnp.zeros(()))
    for scale in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        truth = stats.norm.sf(4 / scale)
        assert_right(aj.probability(KEY, jnp.sum, nominal, 4, 2000).estimate, truth, truth / 10)


def test_a_run_follows_whatever_its_proposal_reads(monkeypatch):
    def scale():
        return float(os.getenv("SCALE", "1"))

    method = aj.Method(
        Transformed(aj.Gaussian([0.0], 1.0), lambda z: z * scale(), lambda x: x / scale())
    )
    draws = []
    for value in "1", "3":
        monkeypatch.setenv("SCALE", value)
        draws.append(aj.run(KEY, lambda x: -x @ x, method, [100]).draws)
    np.testing.assert_allclose(draws[1], 3 * draws[0])
