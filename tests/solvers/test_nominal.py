import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax import proposals
from ais_jax._compiling import Jitted
from ais_jax.solvers.rare_event.nominal import Nominal
from tests.checks import assert_mean, count_compilations

Z = np.r_[-25, np.linspace(-12, 12, 62) + 0.01, 25]
place = Jitted(Nominal.place, once=True)
both_precisions = pytest.mark.parametrize(
    "x64", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["float64", "float32"]
)


def along_diagonal(law):
    nominal = Nominal.of(law)
    assert nominal.dim == nominal.layout.size
    return np.asarray(place(nominal, np.tile(Z, (nominal.dim, 1))))


def assert_quantiles(points, laws, tolerance):
    """Each point has the normal score it was made from, up to its own rounding."""
    for x, law in zip(points, laws, strict=True):
        low, high = law.support()
        assert np.all(np.isfinite(x) & (x >= low) & (x <= high) & (np.diff(x, prepend=x[0]) >= 0))
        if hasattr(law.dist, "pmf"):
            bracket = x - 1.0, x.astype(float)
        else:
            limits = np.finfo(x.dtype)
            rounding = 4 * limits.eps * np.abs(x.astype(float)) + 4 * limits.tiny
            bracket = x - rounding, x + rounding
        least, most = (
            np.where(Z < 0, special.ndtri(law.cdf(end)), -special.ndtri(law.sf(end)))
            for end in bracket
        )
        miss = np.maximum(least - Z, Z - most)[1:-1]
        assert miss.max() <= tolerance, (law.dist.name, law.args, Z[1 + miss.argmax()])


@pytest.mark.slow
@both_precisions
def test_families_keep_both_tails(x64):
    a, b = [0.05, 1.0, 2.5, 99.0, 2e4], [0.3, 500.0, 3.0, 0.5, 2e4]
    with jax.enable_x64(x64):
        points = along_diagonal(
            [
                proposals.Exponential(2.0),
                proposals.Uniform([0.0, -3.0], [1.0, 0.0]),
                proposals.TruncatedExponential(0.0, 50.0, -1.0),
                proposals.Gamma(a, 2.0),
                proposals.Beta(a, b),
                proposals.StudentT(0.0, 1.0, 2.5),
                proposals.StudentT(0.0, 1.0, 1e5),
            ]
        )
    laws = [stats.expon(0, 2), stats.uniform(), stats.uniform(-3, 3), stats.truncexpon(50)]
    laws += [stats.gamma(shape, 0, 2) for shape in a] + list(map(stats.beta, a, b))
    laws += [stats.t(2.5), stats.t(1e5)]
    assert points.dtype == (np.float64 if x64 else np.float32)
    assert_quantiles(np.delete(points, 2, 0), laws[:2] + laws[3:], 1e-7 if x64 else 1e-3)
    # SciPy's uniform rounds its upper tail away.
    np.testing.assert_allclose(points[2, 1:-1], -3 * special.ndtr(-Z[1:-1]), rtol=1e-4)


@both_precisions
def test_counts_keep_both_tails(x64):
    with jax.enable_x64(x64):
        points = along_diagonal(
            [
                proposals.Poisson([3.0, 900.0]),
                proposals.Binomial(400, 0.2),
                proposals.Categorical([1e-20, 1, 1e-20]),
            ]
        )
    laws = [stats.poisson(3), stats.poisson(900), stats.binom(400, 0.2)]
    assert_quantiles(points[:3], laws, 1e-4)
    np.testing.assert_array_equal(points[3], 1 + np.sign(Z) * (np.abs(Z) > stats.norm.isf(1e-20)))


def test_a_mixture_shares_its_normals():
    law = proposals.Mixture(
        [proposals.Exponential(1.0), proposals.Exponential(3.0), proposals.Gaussian(-2.0, 1.0)],
        [1, 2, 1],
    )
    nominal = Nominal.of(law)
    assert (nominal.dim, nominal.layout.size) == (2, 1)
    x = np.asarray(place(nominal, np.random.default_rng(0).normal(size=(2, 20_000))))[0]
    assert_mean(np.c_[x, x**2], [(1 + 6 - 2) / 4, (2 + 36 + 5) / 4])


@pytest.mark.slow
def test_the_other_proposals_have_their_own_law():
    law = proposals.Product(
        [
            proposals.StudentT(np.ones(2), [[1.0, 0.5], [0.5, 2.0]], 3),
            proposals.KernelDensity(np.array([[0.0], [1.0], [5.0]])),
            proposals.Transformed(proposals.Gaussian(0.0, 1.0), jnp.exp, jnp.log),
        ]
    )
    nominal = Nominal.of(law)
    normals = np.random.default_rng(0).normal(size=(nominal.dim, 5000))
    for ours, own in zip(
        place(nominal, normals), law.sample(jax.random.key(0), 5000).T, strict=True
    ):
        assert stats.ks_2samp(ours, own).pvalue > 1e-5
    assert np.isfinite(place(nominal, 25 * np.sign(normals))).all()


SCIPY = [
    stats.norm(3, 2),
    stats.lognorm(0.5, scale=30),
    stats.gumbel_r(loc=5),
    stats.weibull_min(1.7),
    stats.t(3),
    stats.beta(0.5, 4),
    stats.laplace(),
    stats.pareto(2.5),
    stats.poisson(4),
    stats.binom(50, 0.1),
    stats.nbinom(3, 0.01),
]


@pytest.mark.core
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_scipy_marginals_keep_both_tails(x64):
    with jax.enable_x64(x64):
        points = along_diagonal(SCIPY)
    assert_quantiles(points, SCIPY, 1e-6 if x64 else 2e-5)


def test_tails_that_scipy_rounds_away_are_right():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return special.expit(x) * special.expit(-x)

        def _cdf(self, x):
            return special.expit(x)

    odd = Logistic()()
    assert odd.sf(50) == 0
    assert_quantiles(along_diagonal(odd), [stats.logistic()], 1e-6)


def test_other_forms_of_scipy_laws():
    histogram = stats.rv_histogram(([2, 0, 1, 5], [0.0, 1.0, 2.5, 3.0, 7.0]), density=False)
    listed = stats.rv_discrete(values=([-1.5, 0.25, 7.0], [0.2, 0.7, 0.1]))
    laws = [histogram, listed, stats.norm([0, 1], 2), stats.Normal(mu=1, sigma=3)]
    cov = np.array([[4.0, 1.0], [1.0, 2.0]])
    points = along_diagonal(
        [*laws, proposals.Gaussian(1.0, 4.0), stats.multivariate_normal([1, 2], cov)]
    )
    p = special.ndtr(Z)
    expected = [histogram.ppf(p), listed.ppf(p), 2 * Z, 1 + 2 * Z, 1 + 3 * Z, 1 + 2 * Z]
    expected += list([[1], [2]] + np.linalg.cholesky(cov) @ [Z, Z])
    np.testing.assert_allclose(points, expected, atol=1e-6)


def test_a_rare_narrow_component_is_not_passed_over():
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=47, sigma=1e-3)], weights=[1 - 1e-9, 1e-9])
    np.testing.assert_array_equal(along_diagonal(law)[0] > 40, stats.norm.isf(1e-9) < Z)


def test_new_parameters_and_families_do_not_recompile():
    along_diagonal(SCIPY)
    with count_compilations() as compiled:
        along_diagonal([stats.gamma(1 + k) for k in range(len(SCIPY) - 1)] + [stats.geom(0.1)])
    assert not compiled


def test_a_narrow_component_keeps_its_tails():
    parts = [stats.Normal(), stats.Normal(mu=50, sigma=0.01)]
    law = stats.Mixture(parts, weights=[1 - 1e-6, 1e-6])
    is_far = (Z > 4) & (Z < 7)
    tails = law.ccdf(along_diagonal(law)[0, is_far])
    np.testing.assert_allclose(tails, special.ndtr(-Z[is_far]), rtol=1e-5)


def test_many_marginals_make_no_longer_a_program():
    def length(count):
        nominal = Nominal.of([stats.expon()] * count)
        return len(jax.make_jaxpr(Nominal.place)(nominal, np.zeros((count, 4))).eqns)

    assert length(100) == length(2)


class Keyed:
    def sample(self, key, n):
        return jax.random.normal(key, (n, 1))

    def log_prob(self, x):
        return -(x[..., 0] ** 2) / 2


class Unnormalised(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x * x)

    def _cdf(self, x):
        return special.ndtr(x)


@pytest.mark.parametrize(
    ("nominal", "error", "words"),
    [
        ([], ValueError, "nominal must hold at least one"),
        ([stats.norm(), "3"], TypeError, r"nominal\[1\] must be a proposal"),
        (stats.norm, TypeError, "nominal must be frozen"),
        ([stats.norm(0, -1)], ValueError, r"nominal\[0\] has invalid parameters"),
        (stats.dirichlet([1, 2]), TypeError, "univariate"),
        (Unnormalised()(), ValueError, "integral is 1.77"),
        (Keyed(), TypeError, "draws from a random key"),
    ],
)
def test_bad_nominals_are_named(nominal, error, words):
    with pytest.raises(error, match=words):
        Nominal.of(nominal)


@pytest.mark.slow
def test_numpyro_and_distrax_families():
    dist, distrax = pytest.importorskip("numpyro.distributions"), pytest.importorskip("distrax")
    pairs = [
        (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (dist.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2)),
        (dist.Exponential(2.0).expand([1]).to_event(1), stats.expon(scale=0.5)),
        (dist.Cauchy(0.0, 2.0), stats.cauchy(0, 2)),
        (distrax.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (distrax.Beta(2.0, 4.0), stats.beta(2, 4)),
        (distrax.Laplace(2.0, 4.0), stats.laplace(2, 4)),
        (distrax.Logistic(2.0, 4.0), stats.logistic(2, 4)),
    ]
    points = along_diagonal([aj.interop.Distribution(theirs) for theirs, _ in pairs])
    assert_quantiles(points, [law for _, law in pairs], 1e-7)
    with pytest.raises(TypeError, match="Give the SciPy frozen"):
        Nominal.of(aj.interop.Distribution(dist.VonMises(0.0, 1.0)))


@pytest.mark.slow
def test_a_flow_with_a_normal_base():
    dist = pytest.importorskip("flowjax.distributions")
    points = along_diagonal(aj.interop.Flow(dist.LogNormal(jnp.zeros(2), 0.5)))
    assert_quantiles(points, [stats.lognorm(0.5)] * 2, 1e-7)
    with pytest.raises(TypeError, match="draws from a random key"):
        Nominal.of(aj.interop.Flow(dist.Gumbel(jnp.zeros(2))))
