"""Spectrahedra: the solutions of a linear matrix inequality."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits, View
from nsmc_jax._core.arrays import as_real, epsilon, library_settings, matmul, select
from nsmc_jax._core.batching import sequentially
from nsmc_jax._frame import Frame, written_out
from nsmc_jax._geometry.matrix_line import from_anywhere, from_identity
from nsmc_jax._geometry.rounding.pencils import (
    common_kernel,
    congruent,
    equilibrate,
    inverse_root,
    mix,
    round_pencil,
)
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import UNBOUNDED, Status, bits, flag, has

_MAX_CONDITION = 100  # roughly, of the matrix at an origin that counts as far from the boundary


class Spectrahedron(BuiltIn):
    """The points x for which A0 + Σ xᵢ A[i] is positive semidefinite.

    The origin need not be among them. Only the symmetric part (M + Mᵀ) / 2 of each matrix counts,
    as in the quadratic form vᵀ M v. So if a matrix is given by one triangle alone, its off-diagonal
    entries are halved.

    Args:
        A0: A square matrix, of shape (k, k).
        A: One such matrix for each dimension, of shape (dim, k, k).

    Example:
        >>> body = nsmc.Spectrahedron(jnp.eye(2), [[[1, 0], [0, -1]], [[0, 1], [1, 0]]])
        >>> body.contains([[0.6, 0.6], [0.8, 0.8]]).tolist()
        [True, False]
    """

    _ranks = (("A0", 2),)

    def __init__(self, A0: ArrayLike, A: ArrayLike) -> None:
        self.A0 = as_real("A0", A0, None, None)
        if self.A0.shape[0] != self.A0.shape[1]:
            raise ValueError(f"`A0` must be square, not of shape {self.A0.shape}")
        self.A = as_real("A", A, None, *self.A0.shape)

    dim = property(lambda self: self.A.shape[-3])

    def _shape(self) -> Shape:
        return _round(self.A0, self.A)


class Pencil(Shape):
    """A spectrahedron with symmetric matrices, centred and rounded if it has an interior.

    `noise` is the rounding error of the data relative to the body's width, and `flags` are the
    statuses that were found in rounding it.
    """

    def __init__(self, A0: jax.Array, A: jax.Array, noise: jax.Array, flags: jax.Array) -> None:
        self.A0, self.A, self.noise, self.flags = A0, A, noise, flags

    dim = property(lambda self: len(self.A))
    width = property(lambda self: self.dim + 6 * self.A0.size)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(annealing_threshold=1 / 50)

    def inside(self, x: jax.Array) -> jax.Array:
        matrix = self.A0 + mix(x, self.A)
        # The margin keeps singular matrices, which are the boundary, inside.
        row_scales = jnp.abs(jnp.diag(self.A0)) + matmul(jnp.abs(x), jnp.abs(self.A).max(axis=2))
        margin = 8 * epsilon() * row_scales + jnp.finfo(row_scales.dtype).tiny ** 0.5
        factor = jax.lax.linalg.cholesky(matrix + jnp.diag(margin), symmetrize_input=False)
        return factor[-1, -1] > 0

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        found = from_anywhere(self.A0 + mix(origin, self.A), mix(direction, self.A))
        return found._replace(flags=found.flags | (self.flags & bits(Status.INVALID)))

    def view(self, frame: Frame) -> View:
        matrix, rates = self.A0 + mix(frame.origin, self.A), mix(frame.dense().T, self.A)
        root = inverse_root(jax.lax.stop_gradient(matrix))
        # From near the boundary, the far end of a chord would be lost to rounding.
        is_central = jnp.sum(root**2) * jnp.abs(matrix).max() < _MAX_CONDITION * len(root)
        root = jnp.where(is_central, root, jnp.eye(len(root)))
        matrix, rates = congruent(root, matrix), congruent(root, rates)
        return lambda z, window=None: jax.lax.cond(
            is_central, from_identity, from_anywhere, matrix, mix(z, rates)
        )

    def check_parameters(self) -> Flags:
        # Being unbounded does no harm in an intersection or under a Gaussian, so `locate` tells it.
        return self.flags & ~UNBOUNDED

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        # Dikin's ellipsoid is only a start: repeated and redundant blocks distort it.
        frame, flags, _ = super().locate(key, hint, keep)
        plain = written_out(Frame(jnp.zeros(self.dim)))
        frame = select(has(self.flags, Status.UNBOUNDED), plain, written_out(frame))
        return FittedFrame(frame, flags & ~UNBOUNDED | self.flags)

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        offset = jnp.linalg.norm(found.frame.origin)
        return bits(), self.dim * (self.noise + epsilon() * (4 + offset))


@jax.jit
@library_settings()
def _round(A0: jax.Array, A: jax.Array) -> Shape:
    """The body in the frame of its Dikin ellipsoid. The changes of basis have no derivative."""
    pencil = jnp.concatenate([A0[None], A])
    pencil = pencil / 2 + jnp.swapaxes(pencil, 1, 2) / 2
    invalid = ~jnp.isfinite(pencil).all()
    fixed = jnp.where(invalid, 0, jax.lax.stop_gradient(pencil))
    scale = sequentially(equilibrate, fixed)
    fixed, pencil = (x * scale * scale[:, None] for x in (fixed, pencil))
    kernel = common_kernel(fixed)
    frame, congruence, flags = sequentially(round_pencil, fixed.at[0].add(kernel))

    def transform(
        pencil: jax.Array, chart: Frame, congruence: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        centre = pencil[0] + kernel + mix(chart.origin, pencil[1:])
        rates = mix(chart.dense().T, pencil[1:])
        return congruent(congruence, centre), congruent(congruence, rates)

    # The same sums without cancellation show how much of the result is rounding error.
    offset, stretch = transform(*jax.tree.map(jnp.abs, (fixed, frame, congruence)))
    noise = epsilon() * (jnp.diag(offset).mean() + jnp.sqrt(jnp.mean(stretch**2) * len(offset)))
    flags = jnp.where(invalid, flag(invalid, Status.INVALID), flags)
    noise = jnp.where(flags == 0, noise, 0)
    return Mapped(Pencil(*transform(pencil, frame, congruence), noise, flags), frame)
