"""Frames: where rays start, and the ellipsoid that their directions are uniform on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Node, as_real, matmul


class Frame(Node):
    """The coordinates z of x = origin + matrix @ z. Without `matrix`, x = origin + z.

    For a body that lies in a subspace, `matrix` has one column for each of the body's dimensions.
    """

    origin: jax.Array
    matrix: jax.Array | None

    def __init__(self, origin: ArrayLike, matrix: ArrayLike | None = None) -> None:
        self.origin = as_real("origin", origin, None)
        rows = len(self.origin)
        self.matrix = None if matrix is None else as_real("matrix", matrix, rows, None)

    def vector(self, z: jax.Array) -> jax.Array:
        """The displacement that has coordinates `z` (in the last axis)."""
        return z if self.matrix is None else matmul(z, self.matrix.T)

    def point(self, z: jax.Array) -> jax.Array:
        """The point that has coordinates `z` (in the last axis)."""
        return self.origin + self.vector(z)

    def dense(self) -> jax.Array:
        """The matrix, written out even where it is the identity."""
        return jnp.eye(len(self.origin)) if self.matrix is None else self.matrix

    def push(self, inner: "Frame") -> "Frame":
        """A frame stated in this frame's coordinates, restated in the outer ones."""
        matrix = self.matrix if inner.matrix is None else self.vector(inner.matrix.T).T
        return Frame(self.point(inner.origin), matrix)

    def pull(self, outer: "Frame") -> "Frame":
        """The inverse of `push`. A plain origin gets directions uniform in this frame's span."""
        inverse = self.inverse()
        origin = matmul(inverse, outer.origin - self.origin)
        if outer.matrix is not None:
            return Frame(origin, matmul(inverse, outer.matrix))
        if len(inverse) == len(self.origin):
            return Frame(origin, inverse)
        return Frame(origin, matmul(inverse, jnp.linalg.qr(self.dense())[0]))

    def inverse(self) -> jax.Array:
        """The left inverse of the matrix."""
        with full_precision():
            if self.dense().shape[1] == len(self.origin):
                return jnp.linalg.inv(self.dense())
            q, r = jnp.linalg.qr(self.dense())
            return jax.scipy.linalg.solve_triangular(r, q.T)

    def log_det(self) -> jax.Array:
        """The log of the volume of the frame's unit cell."""
        if self.matrix is None:
            return jnp.zeros(())
        with full_precision():
            if self.matrix.shape[0] == self.matrix.shape[1]:
                return jnp.linalg.slogdet(self.matrix)[1]
            return jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(self.matrix)[1]))).sum()


def full_precision() -> Any:
    """A context for code that does not state the precision of its matrix products."""
    return jax.default_matmul_precision("highest")
