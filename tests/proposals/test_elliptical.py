import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ais_jax import Gaussian, StudentT
from tests.proposals.laws import NOISES, assert_law, drawn, slow

LOC = np.array([1.0, -2.0, 0.5])
MATRIX = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.1], [-0.4, 0.1, 3.0]])
VARIANCES = np.array([0.5, 2.0, 9.0])
FORMS = [(MATRIX, MATRIX), (VARIANCES, np.diag(VARIANCES)), (4.0, 4 * np.eye(3))]


def check(proposal, matrix, df, noise, tolerance):
    x, log_prob = drawn(proposal, noise)
    assert x.dtype == log_prob.dtype == proposal.loc.dtype
    law = stats.multivariate_t(LOC, matrix, df) if df else stats.multivariate_normal(LOC, matrix)
    # SciPy's constant is itself a difference of terms of size df · log df.
    atol = tolerance + 1e-14 * (df or 0)
    assert_allclose(log_prob, law.logpdf(x), rtol=tolerance, atol=atol)
    assert_allclose(proposal.log_prob(x[:50]), law.logpdf(x[:50]), rtol=tolerance, atol=atol)
    z = np.linalg.solve(np.linalg.cholesky(matrix), (x - LOC).T)
    assert_law((z**2).sum(axis=0), (stats.f(3, df, scale=3) if df else stats.chi2(3)).cdf)
    assert_law(z.sum(axis=0) / np.sqrt(3), (stats.t(df) if df else stats.norm).cdf)


@pytest.mark.parametrize(("form", "noise"), list(zip(FORMS, NOISES[::-1], strict=True)))
def test_each_form_of_scale_and_each_noise(form, noise):
    given, matrix = form
    check(Gaussian(LOC, given), matrix, None, noise, 1e-9)
    check(StudentT(LOC, given, 3), matrix, 3, noise, 1e-9)
    assert_allclose(jax.jit(lambda q: q.cov)(Gaussian(LOC, given)), matrix)


@pytest.mark.parametrize("noise", [NOISES[0], slow(NOISES[1]), slow(NOISES[2])])
@pytest.mark.parametrize("df", [0.5, 4.5, 1e6])
def test_student_with_any_df(df, noise):
    check(StudentT(LOC, MATRIX, df), MATRIX, df, noise, 1e-9)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("df", [0.5, 3, 4.5, 1e6])
def test_student_in_float32(df):
    check(StudentT(LOC, MATRIX, df), MATRIX, df, NOISES[0], 2e-5)


@pytest.mark.parametrize(("given", "matrix"), FORMS)
def test_free_parameters_give_the_proposal_back(given, matrix):
    rebuilt = jax.jit(lambda q: q.constrained(q.unconstrained()).shape)(StudentT(LOC, given, 3))
    assert_allclose(rebuilt, matrix)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]), "cov must be positive definite"),
        (lambda: Gaussian([0, 0], [[1, 0.5], [0, 1]]), "cov must be symmetric"),
        (lambda: Gaussian([0, 0], [1, 1, 1]), "cov must have shape"),
        (lambda: Gaussian([0, np.nan], 1), "mean must be finite"),
        (lambda: StudentT([0, 0], [1, 0], 3), "shape must be positive"),
        (lambda: StudentT(0, 1, 0), "df must be positive"),
        (lambda: StudentT(0, 1, [3, 4]), "df must be one number"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ValueError, match=words):
        make()
