"""Names, constants and traced parameters among the inputs of ``probability``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax import proposals
from ais_jax.estimation.verdict import Finding
from ais_jax.proposals import base
from ais_jax.solvers.rare_event.nominal import Nominal
from tests.checks import assert_right

KEY = jax.random.key(0)
LOAD, STRENGTH = stats.lognorm(0.5), stats.lognorm(0.3, scale=6)
WRITTEN = {"z": stats.norm(1), "k": 7, "m": stats.norm(2), "a": stats.norm(3)}
R = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
place = jax.jit(Nominal.place)


def median(laws):
    nominal = Nominal.of(laws)
    return nominal.layout.unflatten(np.asarray(place(nominal, np.zeros((nominal.dim, 1))))[:, 0])


def assert_same(found, expected):
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), found, expected)


def test_a_point_has_the_form_of_the_dict():
    soil = aj.GaussianCopula({"phi": stats.norm(30), "c": stats.norm(5)}, 0.5)
    laws = {"v": stats.norm([1, 2]), "soil": soil, "n": {"one": [LOAD], "k": 3}, "A": np.eye(2)}
    expected = {"v": np.array([1, 2]), "soil": {"phi": 30, "c": 5}, "A": np.eye(2)}
    assert_same(median(laws), expected | {"n": {"one": np.ones(1), "k": 3}})
    assert Nominal.of(laws).dim == 5
    assert_same(median([2, STRENGTH, np.array([3, 4])]), np.array([2, 6, 3, 4]))


def test_a_correlation_follows_the_order_in_which_the_dict_was_written():
    whole = np.insert(np.insert(R, 1, 0, axis=0), 1, [0, 1, 0, 0], axis=1)
    for form in (R, whole, {("z", "m"): 0.1, ("a", "z"): 0.2, ("m", "a"): 0.3}):
        copula = aj.GaussianCopula(WRITTEN, form)
        np.testing.assert_allclose(copula.correlation, R)
    nominal = Nominal.of(copula)
    x = nominal.layout.unflatten(np.asarray(place(nominal, np.eye(3))).T)
    offsets = np.array([x["z"] - 1, x["m"] - 2, x["a"] - 3])
    np.testing.assert_allclose(offsets @ offsets.T, R, atol=1e-6)
    expected = stats.multivariate_normal([1, 2, 3], R).logpdf([0, 2, 5])
    found = copula.log_prob(np.array([[0.0, 7, 2, 5], [0, 8, 2, 5]]))
    np.testing.assert_allclose(found, [expected, -np.inf], atol=1e-4)
    np.testing.assert_allclose(copula.sample(KEY, 1000).mean(axis=0), [1, 7, 2, 3], atol=0.16)


def test_pairs_name_entries_coordinates_or_positions():
    pairs = {("M", "M"): 0.3, ("M[1]", "H"): 0.2}
    found = aj.GaussianCopula({"M": [LOAD] * 2, "H": LOAD}, pairs).correlation
    np.testing.assert_allclose(found, [[1, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 1]])
    found = aj.GaussianCopula([LOAD, 1, LOAD], {(0, 2): 0.4}).correlation
    np.testing.assert_allclose(found, [[1, 0.4], [0.4, 1]])


def test_pandas_is_matched_by_label():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(R, list("zma"), list("zma")).loc[list("maz"), list("amz")]
    np.testing.assert_allclose(aj.GaussianCopula(pd.Series(WRITTEN), frame).correlation, R)
    assert Nominal.of(pd.Series(WRITTEN)).layout.names() == list("akmz")
    with pytest.raises(ValueError, match="a row and a column for each of a, m, z"):
        aj.GaussianCopula(WRITTEN, frame.rename(index={"a": "b"}, columns={"a": "b"}))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Nominal.of({"a": 1, "b": [2.0, 3.0]}), "only constants"),
        (lambda: Nominal.of({"a": LOAD, "b": np.nan}), r"nominal\['b'\] must be finite"),
        (lambda: Nominal.of({"a": {"b": None}}), r"nominal\['a'\]\['b'\] must be a proposal"),
        (lambda: Nominal.of({"a": LOAD, 1: LOAD}), "keys of one type"),
        (lambda: Nominal.of([{"a": LOAD}]), "dict within a list"),
        (lambda: aj.GaussianCopula(WRITTEN), "either correlation"),
        (lambda: aj.GaussianCopula(WRITTEN, np.eye(2)), r"or \(3, 3\) without the constants"),
        (lambda: aj.GaussianCopula(WRITTEN, (1 + np.eye(4)) / 2), "of z and k must be 0"),
        (lambda: aj.GaussianCopula(WRITTEN, {("k", "a"): 0.1}), "of k and a must be 0"),
        (lambda: aj.GaussianCopula(WRITTEN, {("a", "b"): 0.1}), "names 'b'"),
        (lambda: aj.GaussianCopula(WRITTEN, {("a", "z"): 0.1, ("z", "a"): 0.2}), "two values"),
        (lambda: jax.jit(lambda a: Nominal.of(stats.gamma(a)))(2.0), "traced shape.*Gamma"),
    ],
)
def test_bad_inputs(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


def test_a_warning_shows_a_point_with_its_names():
    finding = Finding(True, "At {inputs}.", inputs=np.array([1.5, 2]))
    assert finding.sentence(["R", "S"]) == "At (R = 1.5, S = 2)."


def test_a_constant_has_no_derivative_of_its_density():
    slope = jax.jit(jax.grad(lambda c: Nominal.of([LOAD, c]).law.log_prob(np.ones(2))))
    assert np.isnan(slope(1.0))


def laws_of(p):
    return [stats.gumbel_r(p[0], p[1]), stats.lognorm(p[2], 1, 2), stats.weibull_min(c=p[3])]


@pytest.mark.slow
def test_traced_parameters_have_scipys_values_and_derivatives():
    z, x = np.array([6.0, -3.0, 2.0]), np.array([70.0, 1.5, 2.0])

    def found(p):
        law = Nominal.of(laws_of(p)).law
        return jnp.append(base.from_normals(law, z[:, None]), law.log_prob(x))

    def expected(p):
        log_prob = sum(law.logpdf(it) for law, it in zip(laws_of(p), x, strict=True))
        return np.r_[
            [law.isf(it) for law, it in zip(laws_of(p), special.ndtr(-z), strict=True)], log_prob
        ]

    p = np.array([36, 6, 0.5, 1.7])
    values, slopes = jax.jit(lambda p: (found(p), jax.jacrev(found)(p)))(p)
    np.testing.assert_allclose(values, expected(p), rtol=1e-5)
    differences = [(expected(p + h) - expected(p - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-3, atol=1e-8)


@pytest.mark.slow
def test_a_copulas_density_has_the_derivatives_of_its_marginals():
    def log_prob(scales):
        laws = [proposals.Exponential(scales[0]), stats.gumbel_r(0, scales[1])]
        return aj.GaussianCopula(laws, 0.6).log_prob(np.array([3.0, 1.0]))

    both, p = jax.jit(jax.value_and_grad(log_prob)), np.array([2.0, 1.5])
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(both(p)[1], differences, atol=1e-3)


@pytest.mark.slow
def test_names_and_constants_reach_the_score_the_result_and_its_file(tmp_path):
    laws = {"load": LOAD, "E": 2e15, "capacity": STRENGTH}
    copula = aj.GaussianCopula(laws, pearson=0.575821)

    def score(x):
        return x["load"] * x["E"] / 2e15 - x["capacity"]

    event = aj.probability(KEY, score, copula, 0, 10_000)
    aj.save(tmp_path / "event.npz", event)
    aj.save(tmp_path / "copula.npz", copula)
    assert Nominal.of(aj.load(tmp_path / "copula.npz")).layout == event._layout
    for result in (event, aj.load(tmp_path / "event.npz")):
        assert_right(result.estimate, 3.742681e-6, 2e-7)
        assert not result.warnings
        (region,) = result.regions
        assert_same(region.mean["load"], result.mean.value["load"])
        assert score(region.likeliest) >= 0
    assert np.all(score(event.resample(KEY, 10)) >= 0)
    np.testing.assert_allclose(score(event.draws), event.scores, atol=1e-9)
    np.testing.assert_allclose(event.expect(score).value, event.expect().value)
    boxed = aj.probability(KEY, aj.BlackBox(score), copula, 0, 10_000)
    assert_right(boxed.estimate, 3.742681e-6, 2e-7)
