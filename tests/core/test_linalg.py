"""The eliminations by a loop, and those by LAPACK, beside NumPy's in float64."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import skew

from nsmc_jax._core.linalg import cholesky, invert, log_abs_det

SIZES = st.sampled_from([1, 2, 3, 20, 21])


@hypothesis.given(SIZES, st.integers(0, 99), st.sampled_from([1e-15, 1, 1e15]))
def test_inverses_and_determinants_at_any_scale(n, seed, scale):
    matrix = (scale * skew(n, 100, seed)).astype(np.float32)
    np.testing.assert_allclose(invert(matrix) @ matrix, np.eye(n), atol=1e-4)
    wanted = np.linalg.slogdet(matrix.astype(float))[1]
    np.testing.assert_allclose(log_abs_det(matrix), wanted, rtol=1e-6, atol=1e-4)


def test_a_zero_on_the_diagonal_is_no_pivot():
    matrix = jnp.array([[0, 2.0, 0], [1e-9, 0, 4], [1, 0, 1]])
    np.testing.assert_allclose(invert(matrix) @ matrix, np.eye(3), atol=1e-6)


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), np.ones((3, 3)), np.diag([1.0, 0, 2])])
def test_a_singular_matrix(matrix):
    assert log_abs_det(jnp.asarray(matrix)) == -np.inf
    assert not jnp.isfinite(invert(jnp.asarray(matrix))).all()


@hypothesis.given(SIZES, st.integers(0, 99))
def test_a_factor_and_the_rows_that_it_whitens(n, seed):
    rows = np.vstack([skew(n, 10, seed)] * 2).astype(np.float32)
    factor, white = jax.jit(cholesky)(rows.T @ rows, rows)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows.T @ rows), atol=1e-3)
    np.testing.assert_allclose(white.T @ white, np.eye(n), atol=1e-4)


@pytest.mark.parametrize("n", [3, 25])
def test_an_indefinite_matrix_has_no_factor(n):
    assert jnp.isnan(cholesky(jnp.eye(n).at[1, 1].set(-1))[0][-1, -1])
