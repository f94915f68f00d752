"""Inverses, determinants and Cholesky factors.

On a CPU, small matrices are eliminated by a plain loop. LAPACK takes half a second to load, and
each call to it would split the kernel around it (`outlining.py`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import matmul, real
from nsmc_jax._core.devices import by_device

_LARGEST_BY_LOOP = 20  # rows, beyond which LAPACK's speed matters more
_LARGEST_CONSTANT = 64  # rows of an identity that is written into the program


def _is_small(matrix: jax.Array) -> bool:
    return by_device(True, False) and len(matrix) <= _LARGEST_BY_LOOP


@jax.custom_jvp
def invert(matrix: jax.Array) -> jax.Array:
    """Not finite for a singular matrix."""
    if _is_small(matrix):
        return _gauss_jordan(jnp.hstack([matrix, identity(len(matrix))]))[0]
    return jnp.linalg.inv(matrix)


@invert.defjvp
def _invert_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = invert(*primals)
    return inverse, -matmul(matmul(inverse, *tangents), inverse)


@jax.custom_jvp
def log_abs_det(matrix: jax.Array) -> jax.Array:
    """-inf for a singular matrix."""
    if _is_small(matrix):
        return _gauss_jordan(matrix)[1]
    return jnp.log(jnp.abs(diagonal(jax.lax.linalg.lu(matrix)[0]))).sum()


@log_abs_det.defjvp
def _log_abs_det_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return log_abs_det(*primals), jnp.sum(invert(*primals).T * tangents[0])


@jax.jit
def _gauss_jordan(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From [A, B], the solution of A X = B and ln |det A|. Pivoting is partial."""
    n = len(table)
    rows = np.arange(n, dtype=np.int32)[:, None]

    def eliminate(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, log_det = state
        best = jax.lax.argmax(jnp.where(rows[:, 0] < k, -1, jnp.abs(at(table, k, 1))), 0, np.int32)
        row, table = at(table, best), jnp.where(rows == best, at(table, k)[None], table)
        pivot = at(row, k)
        row = (row / pivot)[None]
        table = jnp.where(rows == k, row, table - at(table, k, 1)[:, None] * row)
        return table, jnp.where(log_det == -np.inf, log_det, log_det + jnp.log(jnp.abs(pivot)))

    first = table, jnp.zeros_like(table[0, 0])
    table, log_det = jax.lax.fori_loop(np.int32(0), np.int32(n), eliminate, first)
    return table[:, n:], log_det


def cholesky(gram: jax.Array, rows: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
    """The lower factor L of a symmetric matrix, and `rows` whitened by it: times the inverse of Lᵀ.

    They have no derivative, and hold NaN unless the matrix is positive definite.
    """
    n, rows = len(gram), gram[:0] if rows is None else rows
    if not _is_small(gram):
        factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
        return factor, jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=True)
    columns = np.arange(n, dtype=np.int32)[:, None]

    def eliminate(k: jax.Array, table: jax.Array) -> jax.Array:
        own = at(table, k)
        own = (own / jnp.sqrt(at(own, k)))[None]
        return jnp.where(columns == k, own, jnp.where(columns > k, table - own.T[:n] * own, table))

    table = jax.lax.fori_loop(np.int32(0), np.int32(n), eliminate, jnp.vstack([gram, rows]).T).T
    return jnp.tril(table[:n]), table[n:]


def at(array: jax.Array, index: ArrayLike, axis: int = 0) -> jax.Array:
    """A row or a column, with none of the checks of indexing."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def diagonal(matrix: jax.Array) -> jax.Array:
    """As a strided slice, which XLA fuses into whatever uses it."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def identity(n: int) -> jax.Array:
    """A small one is a constant, which saves the kernel that would make it."""
    return jnp.asarray(np.eye(n, dtype=real())) if n <= _LARGEST_CONSTANT else jnp.eye(n)
