import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ais_jax.kernels import linalg
from ais_jax.kernels.cpu import for_each

pytestmark = pytest.mark.core


def covariance(rng, dim):
    root = rng.normal(size=(dim, dim + 1)) * np.logspace(-3, 3, dim)[:, None]
    return root @ root.T


@pytest.mark.parametrize("dim", [1, 3, 7, 33])
def test_the_small_products_and_factors_are_numpys(dim):
    rng = np.random.default_rng(dim)
    columns, weights, square = rng.normal(size=(dim, 50)), rng.random(50), covariance(rng, dim)
    roots, labels = rng.normal(size=(5, dim, dim)), rng.integers(5, size=50)
    gram, root, moved = jax.jit(
        lambda x, w, s, r, k: (
            linalg.weighted_gram(x, w),
            linalg.root_of(s),
            linalg.apply_roots(r, k, x),
        )
    )(columns, weights, square, roots, labels)
    np.testing.assert_allclose(gram, columns * weights @ columns.T, atol=1e-12)
    np.testing.assert_allclose(root, np.linalg.cholesky(square), rtol=1e-8)
    np.testing.assert_allclose(moved, np.einsum("nij,jn->in", roots[labels], columns), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_has_no_root():
    squares = np.array(
        [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 0], [0, 1]], [[1, 0], [0, np.nan]]]
    )
    assert np.isnan(jax.jit(jax.vmap(linalg.root_of))(squares)).all()


def test_their_gradients_are_those_of_the_plain_versions():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(6, 40)), rng.random(40)

    def slopes(gram, root):
        return jax.jit(jax.grad(lambda x, w: jnp.sin(root(gram(x, w))).sum(), (0, 1)))(*inputs)

    plain = slopes(lambda x, w: x * w @ x.T, jnp.linalg.cholesky)
    for found, expected in zip(slopes(linalg.weighted_gram, linalg.root_of), plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("num_points", [2, 200])
def test_taking_things_in_turn_is_vmap(num_points):
    rows = np.random.default_rng(0).random((3, num_points))
    found = for_each(lambda row: {"sum": row.sum(), "root": row**0.5}, rows, 3, num_points)
    np.testing.assert_allclose(found["sum"], rows.sum(axis=1))
    np.testing.assert_allclose(found["root"], rows**0.5)


@pytest.mark.parametrize(
    ("left", "right"),
    [((5, 3, 3), (5, 3, 200)), ((4, 200), (200, 4)), ((2, 3), (3, 1)), ((12, 50), (50, 12))],
)
def test_a_thin_product_is_numpys(left, right):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in (left, right))
    np.testing.assert_allclose(jax.jit(linalg.thin_matmul)(a, b), a @ b, atol=1e-12)
