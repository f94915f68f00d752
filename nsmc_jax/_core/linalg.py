"""The inverse and the determinant of a square matrix, in few kernels.

They are `jax.numpy`'s LU factorisation without its loop that turns pivots into a permutation.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import matmul, real
from nsmc_jax._core.cpu import on_cpu

_LARGEST_CONSTANT = 64  # rows of an identity that is written into the program


@jax.custom_jvp
def invert(matrix: jax.Array) -> jax.Array:
    """Not finite for a singular matrix."""
    # An accelerator factorises a batch at once only if its matrices are square.
    return _eliminate(matrix) if on_cpu() else jnp.linalg.inv(matrix)


@jax.jit
def _eliminate(matrix: jax.Array) -> jax.Array:
    """Gaussian elimination on [matrix, I] permutes the right-hand sides as it goes."""
    n = len(matrix)
    factors = jax.lax.linalg.lu(jnp.hstack([matrix, identity(n)]))[0]
    return jax.lax.linalg.triangular_solve(factors[:, :n], factors[:, n:], left_side=True)


@invert.defjvp
def _invert_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = invert(*primals)
    return inverse, -matmul(matmul(inverse, *tangents), inverse)


@jax.custom_jvp
@jax.jit
def log_abs_det(matrix: jax.Array) -> jax.Array:
    """-inf for a singular matrix."""
    return jnp.log(jnp.abs(diagonal(jax.lax.linalg.lu(matrix)[0]))).sum()


@log_abs_det.defjvp
def _log_abs_det_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return log_abs_det(*primals), jnp.sum(invert(*primals).T * tangents[0])


def diagonal(matrix: jax.Array) -> jax.Array:
    """As a strided slice, which XLA fuses into whatever uses it."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def identity(n: int) -> jax.Array:
    """A small one is a constant, which saves the kernel that would make it."""
    return jnp.asarray(np.eye(n, dtype=real())) if n <= _LARGEST_CONSTANT else jnp.eye(n)
