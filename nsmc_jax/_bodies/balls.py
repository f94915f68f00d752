"""Balls and ellipsoids."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits, View
from nsmc_jax._core.arrays import Array, as_real, epsilon, matmul, real
from nsmc_jax._frame import Frame, is_dense
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag


class Ball(BuiltIn):
    """The points whose Euclidean distance from `center` is at most `radius`.

    Args:
        center: A vector, whose length is the dimension.
        radius: A scalar. If it is negative, the ball is empty.

    Example:
        >>> body = nsmc.Ball([0, 0], 2)
        >>> body.contains([[1, 1], [2, 2]]).tolist()
        [True, False]
    """

    _ranks = (("center", 1),)

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.radius = as_real("radius", radius)

    dim = property(lambda self: self.center.shape[-1])

    def _shape(self) -> Shape:
        return BallShape(self.center, self.radius)


class Ellipsoid(BuiltIn):
    """The image of the unit ball under the map x → center + matrix @ x.

    Args:
        center: A vector, whose length is the dimension.
        matrix: A square matrix. If its columns are orthogonal, they are the semi-axes. For the set
            where (x - center)ᵀ Σ⁻¹ (x - center) <= 1, pass a Cholesky factor of Σ.

    Example:
        >>> body = nsmc.Ellipsoid([0, 0], [[3, 0], [0, 1]])
        >>> body.contains([[2, 0], [0, 2]]).tolist()
        [True, False]
    """

    _ranks = (("center", 1),)

    def __init__(self, center: ArrayLike, matrix: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.matrix = as_real("matrix", matrix, self.dim, self.dim)

    dim = property(lambda self: self.center.shape[-1])

    def _shape(self) -> Shape:
        return unit_ball_of(Frame(self.center, self.matrix))


def unit_ball_of(frame: Frame) -> Shape:
    return Mapped(BallShape(np.zeros(len(frame.origin), real()), np.ones((), real())), frame)


class BallShape(Shape):
    """The shape of a `Ball`, and under a map that of an `Ellipsoid`."""

    def __init__(self, center: Array, radius: Array) -> None:
        self.center, self.radius = center, radius

    dim = property(lambda self: len(self.center))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            is_ball=True, is_round=True, may_be_smooth=True, may_hide_faces=False, line_cost=1
        )

    def inside(self, x: jax.Array) -> jax.Array:
        return (jnp.sum(((x - self.center) / self.radius) ** 2) <= 1) & (self.radius > 0)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return self._chord(origin, direction, jnp.sum(direction**2), None)

    def view(self, frame: Frame) -> View:
        def line(z: jax.Array, window: Window = None) -> Segments:
            return self._chord(frame.origin, z, _squared_length(frame.dense(), z), frame.matrix)

        return line if is_dense(frame) else super().view(frame)

    def _chord(
        self, origin: jax.Array, direction: jax.Array, square: jax.Array, matrix: jax.Array | None
    ) -> Segments:
        """The chord along `matrix @ direction`, a vector whose squared length is `square`."""
        has_volume = self.radius > 0
        radius = jnp.where(has_volume, self.radius, 1)
        offset = (self.center - origin) / radius
        length = jnp.sqrt(square)
        middle = matmul(offset if matrix is None else matmul(offset, matrix), direction) / length
        if matrix is None:  # From far away, the squares in the other form would cancel.
            discriminant = 1 - jnp.sum((offset - middle / length * direction) ** 2)
        else:
            discriminant = 1 - jnp.sum(offset**2) + middle**2
        hit = has_volume & (discriminant > 0)
        half = jnp.where(hit, jnp.sqrt(jnp.where(hit, discriminant, 1)), 0)
        return Segments.of((middle - half) * (radius / length), (middle + half) * (radius / length))

    def constraints(self, x: jax.Array) -> jax.Array:
        return (jnp.sum((x - self.center) ** 2) / self.radius - self.radius)[None] / 2

    def anchor(self) -> jax.Array:
        return jnp.asarray(self.center)

    def is_surely_bounded(self) -> bool:
        return True

    def check_parameters(self) -> Flags:
        return check_ball(self.center, self.radius)

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        offset = jnp.sum(((found.frame.origin - self.center) / self.radius) ** 2)
        return bits(), self.dim * epsilon() * (2 + offset)


@jax.custom_jvp
def _squared_length(matrix: jax.Array, z: jax.Array) -> jax.Array:
    """|matrix @ z|², which for an axis-aligned ellipsoid needs no matrix product."""
    diagonal = jnp.diag(matrix)
    aligned = matmul(diagonal**2, z**2)
    return jax.lax.cond(
        jnp.all(matrix == jnp.diag(diagonal)),
        lambda: aligned,
        lambda: _dense_squared_length(matrix, z),
    )


def _dense_squared_length(matrix: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.sum(matmul(matrix, z) ** 2)


# The derivative cannot take that shortcut, since entries that are zero may still vary.
_squared_length.defjvp(lambda primals, tangents: jax.jvp(_dense_squared_length, primals, tangents))


def check_ball(center: Array, radius: Array) -> jax.Array:
    return (
        flag(~jnp.isfinite(center).all() | jnp.isnan(radius), Status.INVALID)
        | flag(radius < 0, Status.EMPTY)
        | flag(radius == 0, Status.FLAT)
        | flag(radius == jnp.inf, Status.UNBOUNDED)
    )
