"""Balls and ellipsoids."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._core.arrays import as_real, epsilon, matmul
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status, flag


class Ball(Body):
    """The points within `radius` of `center`."""

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.radius = as_real("radius", radius)

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    def inside(self, x: jax.Array) -> jax.Array:
        return (jnp.sum(((x - self.center) / self.radius) ** 2) <= 1) & (self.radius > 0)

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._cut(origin, direction, jnp.sum(direction**2), None)

    def _view(self, frame: Frame) -> Any:
        def line(direction: jax.Array) -> Segments:
            square = _square(frame.matrix, direction)
            return self._cut(frame.origin, direction, square, frame.matrix)

        return super()._view(frame) if frame.matrix is None else line

    def _cut(
        self, origin: jax.Array, direction: jax.Array, square: jax.Array, matrix: jax.Array | None
    ) -> Segments:
        """Along `matrix` times `direction`, whose squared length is `square`."""
        solid = self.radius > 0
        radius = jnp.where(solid, self.radius, 1)
        offset = (self.center - origin) / radius
        length = jnp.sqrt(square)
        middle = matmul(offset if matrix is None else matmul(offset, matrix), direction) / length
        gap = 1 - jnp.sum(offset**2) + middle**2
        hit = solid & (gap > 0)
        half = jnp.where(hit, jnp.sqrt(jnp.where(hit, gap, 1)), 0)
        return Segments.of((middle - half) * (radius / length), (middle + half) * (radius / length))

    def anchor(self) -> jax.Array:
        return self.center

    def _check(self) -> jax.Array:
        return check_ball(self.center, self.radius)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        return Located(Frame(self.center), jnp.int32(0))

    def _rounding_error(self, frame: Frame) -> jax.Array:
        offset = jnp.sum(((frame.origin - self.center) / self.radius) ** 2)
        return self.dim * epsilon() * (2 + offset)


class Ellipsoid(Body):
    """center + matrix · unit ball."""

    def __init__(self, center: ArrayLike, matrix: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.matrix = as_real("matrix", matrix, self.dim, self.dim)

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    def _prepare(self) -> Body:
        return Affine(Ball(jnp.zeros(self.dim), 1.0), self.matrix, self.center)


@jax.custom_jvp
def _square(matrix: jax.Array, z: jax.Array) -> jax.Array:
    """|matrix @ z|², which for an axis-aligned ellipsoid needs no matrix product."""
    diagonal = jnp.diag(matrix)
    aligned = matmul(diagonal**2, z**2)
    return jax.lax.cond(
        jnp.all(matrix == jnp.diag(diagonal)), lambda: aligned, lambda: _full_square(matrix, z)
    )


def _full_square(matrix: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.sum(matmul(matrix, z) ** 2)


# Entries that are zero still have derivatives.
_square.defjvp(lambda primals, tangents: jax.jvp(_full_square, primals, tangents))


def check_ball(center: jax.Array, radius: jax.Array) -> jax.Array:
    return (
        flag(~jnp.isfinite(center).all() | jnp.isnan(radius), Status.INVALID)
        | flag(radius < 0, Status.EMPTY)
        | flag(radius == 0, Status.FLAT)
        | flag(radius == jnp.inf, Status.UNBOUNDED)
    )
