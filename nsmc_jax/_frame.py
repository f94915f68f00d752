"""Frames: where rays start, and the ellipsoid that their directions are uniform on."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Node, as_real, epsilon, library_settings, matmul, namespace

# The most dimensions in which a full matrix is fitted, and in which one is written out at all.
MOST_DENSE, MOST_WRITTEN = 1024, 4096


class Frame(Node):
    """The coordinates z of x = origin + matrix @ z. Without `matrix`, x = origin + z.

    A vector stands for a diagonal matrix. For a body that lies in a subspace, `matrix` has one
    column for each of the body's dimensions.

    Args:
        origin: Where rays start.
        matrix: What turns a uniform direction into a ray's.

    Example:
        >>> nsmc.Frame([1, 1], [2, 3]).point(jnp.ones(2)).tolist()
        [3.0, 4.0]
    """

    origin: jax.Array
    matrix: jax.Array | None

    def __init__(self, origin: ArrayLike, matrix: ArrayLike | None = None) -> None:
        self.origin = as_real("origin", origin, None)
        self.matrix = None
        if matrix is not None:
            columns = () if namespace(matrix).asarray(matrix).ndim == 1 else (None,)
            self.matrix = as_real("matrix", matrix, len(self.origin), *columns)

    @library_settings()
    def vector(self, z: jax.Array) -> jax.Array:
        """The displacement that has coordinates `z` (in the last axis)."""
        if self.matrix is None:
            return z
        return z * self.matrix if self.matrix.ndim == 1 else matmul(z, self.matrix.T)

    @library_settings()
    def point(self, z: jax.Array) -> jax.Array:
        """The point that has coordinates `z` (in the last axis)."""
        return self.origin + self.vector(z)

    def dense(self) -> jax.Array:
        """The matrix, written out even where it is diagonal or the identity."""
        if self.matrix is not None and is_dense(self):
            return self.matrix
        if len(self.origin) > MOST_WRITTEN:
            raise ValueError(
                f"this needs a full matrix, which is limited to {MOST_WRITTEN} dimensions; beyond "
                "that there are only the estimators, on a ball or a LevelSet with a gradient"
            )
        return jnp.diag(scales(self))

    @library_settings()
    def push(self, inner: "Frame") -> "Frame":
        """A frame stated in this frame's coordinates, restated in the outer ones."""
        if is_dense(inner):
            return Frame(self.point(inner.origin), self.vector(inner.dense().T).T)
        matrix = self.matrix
        if inner.matrix is not None:
            matrix = inner.matrix if matrix is None else matrix * inner.matrix
        return Frame(self.point(inner.origin), matrix)

    @library_settings()
    def pull(self, outer: "Frame") -> "Frame":
        """The inverse of `push`. A plain origin gets directions uniform in this frame's span."""
        if not is_dense(self):
            shrink = Frame(jnp.zeros_like(self.origin), 1 / scales(self))
            return shrink.push(outer.replace(origin=outer.origin - self.origin))
        inverse = self.inverse()
        origin = matmul(inverse, outer.origin - self.origin)
        if outer.matrix is not None:
            return Frame(origin, matmul(inverse, outer.dense()))
        if len(inverse) == len(self.origin):
            return Frame(origin, inverse)
        return Frame(origin, matmul(inverse, jnp.linalg.qr(self.dense())[0]))

    @library_settings()
    def inverse(self) -> jax.Array:
        """The left inverse of the matrix."""
        if not is_dense(self):
            return jnp.diag(1 / scales(self))
        if self.dense().shape[1] == len(self.origin):
            return jnp.linalg.inv(self.dense())
        q, r = jnp.linalg.qr(self.dense())
        return jax.scipy.linalg.solve_triangular(r, q.T)

    @library_settings()
    def log_det(self) -> jax.Array:
        """The log of the volume of the frame's unit cell."""
        if self.matrix is None:
            return jnp.zeros(())
        if self.matrix.ndim == 1:
            return jnp.log(jnp.abs(self.matrix)).sum()
        if self.matrix.shape[0] == self.matrix.shape[1]:
            return jnp.linalg.slogdet(self.matrix)[1]
        return jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(self.matrix)[1]))).sum()


def is_dense(frame: Frame) -> bool:
    return frame.matrix is not None and frame.matrix.ndim == 2


def scales(frame: Frame) -> jax.Array:
    """The diagonal of a frame that is not dense."""
    return jnp.ones_like(frame.origin) if frame.matrix is None else frame.matrix


def written_out(frame: Frame, dense: bool = False) -> Frame:
    """With an explicit matrix, full unless it is large, so that all frames have one structure."""
    dense |= is_dense(frame) or len(frame.origin) <= MOST_DENSE
    return frame.replace(matrix=frame.dense() if dense else scales(frame))


def amplified(frame: Frame, errors: jax.Array) -> jax.Array:
    """How far `errors` in a point's components may move each of its coordinates."""
    if is_dense(frame):
        return matmul(jnp.abs(frame.inverse()), jnp.abs(errors))
    return jnp.abs(errors / scales(frame))


def determinant_error(frame: Frame) -> jax.Array:
    """The relative error of the determinant when every entry is off by its rounding."""
    if is_dense(frame):
        return 2 * epsilon() * jnp.linalg.norm(frame.dense() * frame.inverse().T)
    # The product is 1, or NaN for a scale of 0 or inf.
    return 2 * epsilon() * jnp.linalg.norm(scales(frame) * (1 / scales(frame)))
