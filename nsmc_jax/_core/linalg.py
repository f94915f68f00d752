"""The inverse and the determinant of a square matrix, in few kernels.

They are `jax.numpy`'s LU factorisation without its loop that turns pivots into a permutation.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.cpu import on_cpu


@jax.custom_jvp
def invert(matrix: jax.Array) -> jax.Array:
    """Not finite for a singular matrix."""
    # An accelerator factorises a batch at once only if its matrices are square.
    return _eliminate(matrix) if on_cpu() else jnp.linalg.inv(matrix)


@jax.jit
def _eliminate(matrix: jax.Array) -> jax.Array:
    """Gaussian elimination on [matrix, I] permutes the right-hand sides as it goes."""
    n = len(matrix)
    factors = jax.lax.linalg.lu(jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]))[0]
    return jax.lax.linalg.triangular_solve(factors[:, :n], factors[:, n:], left_side=True)


@invert.defjvp
def _invert_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, ...]:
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
) -> tuple[jax.Array, ...]:
    return log_abs_det(*primals), jnp.sum(invert(*primals).T * tangents[0])


def diagonal(matrix: jax.Array) -> jax.Array:
    """As a strided slice, which XLA fuses into whatever uses it."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
