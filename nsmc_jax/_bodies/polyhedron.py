"""The shape of a `TriangleMesh`."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.generated import FLAT_NOISE, whiten
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits
from nsmc_jax._core.arrays import epsilon, library_settings, matmul
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.rounding.planes import least_variance_origin
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._geometry.triangles import CLUSTER_SIZE, Clusters, enclosed, encloses, nearest_face
from nsmc_jax._status import Status, bits, flag, has

_BESIDE = 32  # rounding errors, by which a point is clear of a face


class Polyhedron(Shape):
    """The points that the faces enclose an odd number of times, scaled to about unit size.

    `moments` is a frame in which the surface has unit covariance. `sizes` are the magnitudes of the
    coordinates that it was computed from, which set its rounding error, and `flags` are the
    statuses of those data.
    """

    static = ("max_segments",)
    geometry, dim = "general", 3
    traits = Traits(keeps_first_segments=True)

    def __init__(
        self,
        vertices: jax.Array,
        faces: jax.Array,
        clusters: Clusters,
        moments: Frame,
        sizes: jax.Array,
        flags: Flags,
        max_segments: int,
    ) -> None:
        self.vertices, self.faces, self.clusters, self.moments = vertices, faces, clusters, moments
        self.sizes, self.flags, self.max_segments = sizes, flags, max_segments

    width = property(
        lambda self: len(self.clusters.corners) + 12 * CLUSTER_SIZE + 24 * self.max_segments
    )
    triangles = property(lambda self: self.vertices[self.clusters.faces])

    @jax.jit
    def inside(self, x: jax.Array) -> jax.Array:
        return encloses(self.clusters, x) & (self.flags == 0)

    @jax.jit
    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        found = enclosed(self.clusters, self.vertices, origin, direction, self.max_segments)
        invalid = flag(has(self.flags, Status.INVALID), Status.INVALID)
        return found._replace(flags=found.flags | invalid)

    def constraints(self, x: jax.Array) -> jax.Array:
        """The height above the plane of the nearest face."""
        corners = self.vertices[self.clusters.faces[nearest_face(self.clusters, x)]]
        normal = area_vectors(corners[None])[0]
        normal /= jnp.linalg.norm(normal)
        # Faces may be wound either way, so a point beside this one tells which side is out.
        beside = jax.lax.stop_gradient(corners.mean(axis=0) + _BESIDE * epsilon() * normal)
        height = jnp.sum(normal * (x - corners[0]))
        return jnp.where(encloses(self.clusters, beside), -height, height)[None]

    def anchor(self) -> jax.Array:
        return self.moments.origin

    def is_surely_bounded(self) -> bool:
        return True

    def check_parameters(self) -> Flags:
        return self.flags

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        if hint is not None and keep:
            return FittedFrame(hint)
        frame = self.moments
        corners = matmul(self.triangles - frame.origin, frame.inverse().T)
        normals = area_vectors(corners)
        # One line in `sparsity` meets the surface. A sphere with these moments has an area of 12π,
        # and a line that meets a small component crosses its surface twice.
        sparsity = 24 * jnp.pi / jnp.linalg.norm(normals, axis=1).sum()
        origin = least_variance_origin(subkey(key, -2), corners.mean(axis=1), normals, sparsity)
        return FittedFrame(frame.replace(origin=frame.point(origin)))

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        return bits(), chords.rounding_error(self.sizes + jnp.abs(chords.frame.origin))


@functools.partial(jax.jit, static_argnums=4)
@library_settings()
def polyhedron(
    vertices: jax.Array, offset: jax.Array, faces: jax.Array, closed: ArrayLike, max_segments: int
) -> Shape:
    """The shape of a mesh: a `Polyhedron` of unit size, under a map that has no derivative.

    The mesh lies at `offset + vertices`. That sum is never formed, so it loses no digits.
    """
    corners = jax.lax.stop_gradient(vertices)[faces]
    lo, hi = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    invalid = ~(jnp.isfinite(corners).all() & closed)
    origin = jax.lax.optimization_barrier(offset + jnp.where(invalid, 0, lo / 2 + hi / 2))
    center = origin - offset
    # A power of two scales without rounding.
    unit = jnp.ldexp(jnp.ones_like(lo), jnp.frexp(jnp.where(invalid, 1, hi - lo).max())[1])
    vertices, corners = (vertices - center) / unit, (corners - center) / unit

    areas = jnp.linalg.norm(area_vectors(corners), axis=1)
    weights = jnp.repeat(areas / areas.sum() / 3, 3)
    # Three points in each triangle that have the same first and second moments as it has.
    points = (corners + corners.mean(axis=1, keepdims=True)).reshape(-1, 3) / 2
    mean = matmul(weights, points)
    moments = Frame(mean, whiten(points - mean, weights)[0])
    flat = ~(epsilon() * amplified(moments, (hi - lo) / unit).max() < FLAT_NOISE)
    flags = flag(invalid, Status.INVALID) | flag(flat & ~invalid, Status.FLAT)
    moments = Frame(jnp.where(flags, 0, mean), jnp.where(flags, jnp.eye(3), moments.dense()))
    sizes = jnp.where(flags, 0, jnp.maximum(-lo, hi) / unit)
    clusters = Clusters.of(vertices, faces)
    shape = Polyhedron(vertices, faces, clusters, moments, sizes, flags, max_segments)
    return Mapped(shape, Frame(origin, unit))


def area_vectors(corners: jax.Array) -> jax.Array:
    """The normal of each triangle, with the triangle's area for its length."""
    return jnp.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
