import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ais_jax.proposals import (
    Beta,
    Binomial,
    Categorical,
    Exponential,
    Gamma,
    Gaussian,
    Poisson,
    Product,
    StudentT,
    TruncatedExponential,
    Uniform,
    tilt,
)
from tests.checks import assert_mean
from tests.proposals.laws import NOISES, assert_law, drawn, each_noise, log_pdf, slow


class Mirrored:
    def __init__(self, law):
        self.cdf, self.logpdf = (lambda x: law.sf(-x)), (lambda x: law.logpdf(-x))
        self.ppf = lambda u: -law.isf(u)


def categories(*probs):
    return stats.rv_discrete(values=(range(len(probs)), probs))


# Each family, and SciPy's law of each of its coordinates.
CONTINUOUS = [
    (lambda: Uniform([-3, 0], 2), [stats.uniform(-3, 5), stats.uniform(0, 2)]),
    (lambda: Exponential([0.5, 40]), [stats.expon(0, 0.5), stats.expon(0, 40)]),
    (
        lambda: Gamma([0.3, 2.5, 3e4], [2, 0.5, 1e-4]),
        [stats.gamma(0.3, 0, 2), stats.gamma(2.5, 0, 0.5), stats.gamma(3e4, 0, 1e-4)],
    ),
    (lambda: Beta([0.2, 30], [0.7, 400]), [stats.beta(0.2, 0.7), stats.beta(30, 400)]),
    (
        lambda: TruncatedExponential(-1, 2, [-4, 500, 0, -1e-6]),
        [
            stats.truncexpon(12, -1, 1 / 4),
            Mirrored(stats.truncexpon(1500, -2, 1 / 500)),
            stats.uniform(-1, 3),
            stats.truncexpon(3e-6, -1, 1e6),
        ],
    ),
]
DISCRETE = [
    (lambda: Poisson([0.1, 7, 3e4]), [stats.poisson(0.1), stats.poisson(7), stats.poisson(3e4)]),
    (
        lambda: Binomial([1, 25, 5000, 3], [0.3, 0.9, 0.2, 0]),
        [stats.binom(1, 0.3), stats.binom(25, 0.9), stats.binom(5000, 0.2), stats.binom(3, 0)],
    ),
    (
        lambda: Categorical([[1, 0, 3, 0], [0, 1, 1, 2]]),
        [categories(0.25, 0, 0.75, 0), categories(0, 0.25, 0.25, 0.5)],
    ),
]
FAMILIES = CONTINUOUS + DISCRETE
AWKWARD = [-1e30, -4, -0.5, 0.07, 0.5, 1.5, 1.999, 2, 3, 4, 24, 26, 1000, 30_100, -np.inf, np.inf]


def product(families):
    return Product([make() for make, _ in families]), [law for _, laws in families for law in laws]


def check_draws(families, noise, atol):
    proposal, laws = product(families)
    x, log_prob = drawn(proposal, noise)
    for values, law in zip(x.T, laws, strict=True):
        assert_law(values, law.cdf)
    exact = sum(log_pdf(law, v.astype(float)) for v, law in zip(x.T, laws, strict=True))
    assert np.isfinite(log_prob).all()
    assert_allclose(log_prob, exact, rtol=0, atol=atol)
    return x, log_prob


@pytest.mark.slow
@each_noise
def test_continuous_draws(noise):
    x, _ = check_draws(CONTINUOUS, noise, 1e-9)
    ranks = stats.rankdata(x, axis=0) / (len(x) + 1) - 0.5
    first, second = np.triu_indices(x.shape[1], 1)
    assert_mean(ranks[:, first] * ranks[:, second], 0)


@each_noise
def test_discrete_draws(noise):
    assert check_draws(DISCRETE, noise, 1e-9)[0].dtype == np.int64


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("families", "dtype"),
    [(DISCRETE[:1], np.int32), slow(DISCRETE, np.int32), slow(CONTINUOUS, np.float32)],
)
def test_draws_in_float32(families, dtype):
    x, log_prob = check_draws(families, NOISES[2], 1e-3)
    assert (x.dtype, log_prob.dtype) == (dtype, np.float32)


class Extremes(NOISES[0]):
    """The smallest and the largest uniform that any noise holds."""

    def uniform(self, rows):
        edge = np.finfo(self.dtype).epsneg
        return jnp.tile(jnp.array([edge, 1 - edge], self.dtype), (rows, 1))


def test_end_points_are_never_drawn():
    low, high = np.array([1e3, -3, 0], np.float32), np.array([1001, 0, 1], np.float32)
    for proposal in (Uniform(low, high), TruncatedExponential(low, high, 1e9)):
        x, _ = drawn(proposal, Extremes, 2)
        assert x.dtype == np.float32
        assert np.all((low < x) & (x < high))


def test_a_beta_whose_gammas_underflow_stays_inside_and_keeps_its_mass_at_the_ends():
    x, log_prob = drawn(Beta(np.float32(0.005), np.float32(0.01)))
    assert np.all((x > 0) & (x < 1) & np.isfinite(log_prob[:, None]))
    assert_mean(abs(x - 0.5) < 0.4, np.diff(stats.beta.cdf([0.1, 0.9], 0.005, 0.01)))


def test_counts_reach_far_into_both_tails():
    x, _ = drawn(Poisson([7.0, 3e4]), Extremes, 2)
    for (least, most), law in zip(x.T, (stats.poisson(7), stats.poisson(3e4)), strict=True):
        assert law.cdf(least - 1) < 2.0**-53 <= law.cdf(least)
        assert law.sf(most) < 2.0**-53 <= law.sf(most - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "laws"), FAMILIES)
def test_density_and_its_gradient_inside_and_outside_the_support(make, laws):
    # Each coordinate in turn takes the awkward values, while the others stay at a likely one.
    likely = [law.ppf(0.5) for law in laws]
    x = np.tile(likely, (len(laws), len(AWKWARD) + 1, 1))
    for k in range(len(laws)):
        x[k, :, k] = [*AWKWARD, np.nan]

    @jax.jit
    def evaluate(proposal, x):
        def total(free, x):
            values = proposal.constrained(free).log_prob(x[:, :-1])
            return jnp.where(values > -jnp.inf, values, 0).sum()

        free = proposal.unconstrained()
        return proposal.log_prob(x), proposal.constrained(free), jax.grad(total, (0, 1))(free, x)

    values, rebuilt, gradients = evaluate(make(), x)
    with np.errstate(all="ignore"):
        exact = sum(log_pdf(law, x[..., k]) for k, law in enumerate(laws))
    exact[np.isinf(x).any(axis=-1)] = -np.inf
    assert_allclose(values, exact, rtol=1e-12, atol=1e-9)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-150), rebuilt, make())


def test_any_free_parameters_give_a_proposal_with_the_same_support():
    @jax.jit
    def shifted(proposal):
        return proposal.constrained(jax.tree.map(lambda x: x - 20, proposal.unconstrained()))

    box, exponential, gamma, beta, _, poisson, binomial, categorical = shifted(
        product(FAMILIES)[0]
    ).marginals
    assert np.array_equal([box.low, box.high], [[-3, 0], [2, 2]])
    for positive in (exponential.scale, gamma.a, gamma.scale, beta.a, beta.b, poisson.rate):
        assert np.all(np.asarray(positive) > 0)
    assert np.array_equal(binomial.n, [1, 25, 5000, 3])
    assert_allclose(np.sum(categorical.probs, axis=1), 1)


def test_tilting_multiplies_the_density_by_an_exponential():
    gaussians = [Gaussian([1, 2], cov) for cov in ([[2, 1], [1, 3]], [2, 3], 2)]
    proposal = Product([*product(FAMILIES)[0].marginals, *gaussians])
    rng = np.random.default_rng(0)
    laws = product(FAMILIES)[1] + 6 * [stats.norm()]
    x = np.array([law.ppf(rng.random(50)) for law in laws])
    statistics = np.asarray(jax.jit(Product.sufficient)(proposal, x))
    theta = rng.uniform(-0.02, 0.02, len(statistics))
    log_prob = jax.jit(lambda q: q.log_prob_columns(x))
    before, after = (np.asarray(log_prob(tilt(proposal, t))) for t in (0 * theta, theta))
    assert np.ptp(after - before - theta @ statistics) < 1e-9
    exact = sum(log_pdf(law, values) for law, values in zip(laws[:-6], x, strict=False))
    for q, pair in zip(gaussians, np.split(x[-6:], 3), strict=True):
        exact += stats.multivariate_normal.logpdf(pair.T, [1, 2], jax.jit(lambda q: q.cov)(q))
    assert_allclose(before, exact, rtol=0, atol=1e-9)


def test_tilting_in_closed_form():
    assert_allclose(tilt(Exponential([2, 4]), 0.125).scale, [8 / 3, 8])
    assert_allclose(tilt(Beta(2, 3), [1, -1]).b, [2])
    assert isinstance(tilt(Uniform(0, 1), -3), TruncatedExponential)


def test_with_mean_is_the_maximum_likelihood_fit():
    marginals = [Gaussian(0, 2), Exponential(1), Gamma(3, 1), Poisson(1), Binomial(5, 0.5)]
    x = np.array(5 * [[1.0, 2, 2, 5]] + [[0, 2, 2, 2]])
    fit = jax.jit(lambda q: q.with_mean(q.sufficient(x).mean(axis=1)))
    gaussian, exponential, gamma, poisson, binomial, categorical = fit(
        Product([*marginals, Categorical([1, 1, 1])])
    ).marginals
    assert_allclose([gaussian.mean, exponential.scale, poisson.rate], 2.5)
    assert_allclose(gamma.scale, stats.gamma.fit(x[2], fa=3, floc=0)[2])
    assert_allclose(binomial.p, 0.5)
    assert_allclose(categorical.probs, [special.softmax([0, -np.inf, np.log(3)])])


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Uniform([0, 3], [1, 2]), ValueError, "coordinate 1 has low = 3"),
        (lambda: Uniform(0, np.inf), ValueError, "high must be finite"),
        (lambda: Uniform([0, 0], [1, 1, 1]), ValueError, "low and high must have one length"),
        (lambda: Exponential(0), ValueError, "scale must be positive"),
        (lambda: Exponential([[1.0]]), ValueError, "scale must be a number or a vector"),
        (lambda: Gamma(np.nan, 1), ValueError, "a must be positive"),
        (lambda: Beta(1, "two"), TypeError, "b must be an array"),
        (lambda: Poisson(1e13), ValueError, "rate must be at most"),
        (lambda: Binomial(2.5, 0.5), ValueError, "n must be a whole number"),
        (lambda: Binomial(2, 1.5), ValueError, "p must be in"),
        (lambda: Categorical([0, 0]), ValueError, "probs must not all be zero"),
        (lambda: Categorical([1, -1, 1]), ValueError, "probs must not be negative"),
        (lambda: Product([]), ValueError, "at least one"),
        (lambda: Product([Poisson(1), 3]), TypeError, r"marginals\[1\]"),
        (lambda: Poisson(1).log_prob(np.ones(3)), ValueError, r"shape \(..., 1\)"),
        (lambda: tilt(Exponential([2, 4]), 0.25), ValueError, "cannot be normalised"),
        (lambda: tilt(Beta(2, 3), [1, -3]), ValueError, "cannot be normalised"),
        (lambda: tilt(Categorical([1, 1]), 1.0), ValueError, r"theta must have shape \(2,\)"),
        (lambda: tilt(Product([StudentT(0, 1, 3)]), 1), TypeError, "family.*got StudentT"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_bad_traced_input_gives_nan():
    @jax.jit
    def log_probs(bad):
        proposals = [Uniform(0, bad), Gamma(bad, 1), Binomial(3, bad), Categorical([bad, 2])]
        proposals += [tilt(Exponential(2), -bad), Binomial(bad, 0.5), Beta(1, bad)]
        values = [q.log_prob(np.array([0.5 if isinstance(q, Beta) else 1])) for q in proposals]
        return [*values, Poisson(bad).draw(NOISES[0](jax.random.key(0), 1, float))[1][0]]

    assert np.isnan(log_probs(-1.0)).all()
