import jax
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax.solvers.rare_event.nominal import Nominal

ot = pytest.importorskip("openturns")
place = jax.jit(Nominal.place)
Z = np.linspace(-7, 7, 20)


def normal_copula(rho):
    return ot.NormalCopula(ot.CorrelationMatrix(2, [1, rho, rho, 1]))


def along_diagonal(laws, z=Z):
    return np.asarray(place(Nominal.of(laws), np.tile(z, (len(laws), 1))))


def test_continuous_tails_are_those_of_openturns():
    spiked = ot.Mixture([ot.Normal(), ot.Normal(50, 0.01)], [1 - 1e-6, 1e-6])
    laws = [ot.LogNormal(1, 0.5), ot.Gumbel(6, 36), ot.WeibullMin(2, 1.5), spiked]
    for law, x in zip(laws, along_diagonal(laws)[:, :, None], strict=True):
        tails = np.where(Z[:, None] < 0, law.computeCDF(x), law.computeComplementaryCDF(x))
        np.testing.assert_allclose(tails.ravel(), special.ndtr(-abs(Z)), rtol=1e-5)


def test_far_tails_and_counts_are_those_of_scipy():
    theirs = [ot.Gumbel(6, 36), ot.Poisson(3), ot.Binomial(9, 0.3), ot.Geometric(0.2)]
    scipys = [stats.gumbel_r(36, 6), stats.poisson(3), stats.binom(9, 0.3), stats.geom(0.2)]
    np.testing.assert_allclose(along_diagonal(theirs, 1.7 * Z), along_diagonal(scipys, 1.7 * Z))


def test_a_distribution_that_is_changed_is_read_again():
    law = ot.Normal(1e6, 1)
    before = along_diagonal([law] * 4)
    law.setParameter([1e6 + 0.1, 1])
    np.testing.assert_allclose(along_diagonal([law] * 4) - before, 0.1, atol=1e-5)


def test_a_joint_distribution_keeps_its_blocks_names_and_constants():
    marginals = [ot.LogNormal(), ot.Gumbel(), ot.Dirac(4.0), ot.Uniform()]
    blocks = ot.BlockIndependentCopula([normal_copula(0.6), ot.IndependentCopula(2)])
    joint = ot.JointDistribution(marginals, blocks)
    joint.setDescription(["R", "H", "L", "A"])
    nominal, u = Nominal.of(ot.Distribution(joint)), np.array([Z, Z[::-1], Z]) / 2
    assert (nominal.layout.names(), nominal.constants) == (["R", "H", "L", "A"], (2,))
    x = np.asarray(place(nominal, u))
    expected = joint.getMarginal([0, 1]).getInverseIsoProbabilisticTransformation()(u[:2].T)
    np.testing.assert_allclose(x[:2].T, expected, atol=1e-5)
    np.testing.assert_allclose(x[2:], [4 + 0 * Z, 2 * special.ndtr(u[2]) - 1], atol=1e-6)


def test_a_multivariate_normal_and_marginals_of_a_copula():
    normal = ot.Normal([1, 2], [1, 3], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    offsets = np.asarray(place(Nominal.of(normal), np.eye(2))) - [[1], [2]]
    np.testing.assert_allclose(offsets @ offsets.T, normal.getCovariance(), atol=1e-5)
    copula = aj.GaussianCopula(
        {"S": ot.LogNormal(0, 0.5), "R": ot.LogNormal(2, 0.3)}, pearson=0.575821
    )
    np.testing.assert_allclose(copula.correlation[0, 1], 0.6, atol=1e-6)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(2)), "ClaytonCopula"),
        (ot.BlockIndependentDistribution([ot.Normal(), ot.Student(4, 2)]), "Student"),
        (ot.Mixture([ot.Normal(2), ot.Normal([3, 3], [1, 1])]), "Mixture"),
        (ot.Mixture([ot.Normal(), ot.Dirac(1.0)]), "partly each"),
        (ot.LogNormalMuSigma(3, 1), "getDistribution"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_what_cannot_be_read_is_refused(law, words):
    with pytest.raises(TypeError, match=words):
        Nominal.of([law])
