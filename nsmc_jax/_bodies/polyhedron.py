"""The shape of a `TriangleMesh` or a `Polygon`. In the plane, a face is an edge.

The queries of a polygon are put to the walls of a prism over it, in the plane through its middle.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.generated import FLAT_NOISE, whiten
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits
from nsmc_jax._core.arrays import epsilon, library_settings, log_ball_volume, matmul
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.rounding.planes import least_variance_origin
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._geometry.triangles import CLUSTER_SIZE, Clusters, enclosed, encloses, nearest_face
from nsmc_jax._status import Status, bits, flag, has

_BESIDE = 32  # rounding errors, by which a point is clear of a face
_HALF_WALL = 2.0**-7  # about a fine polygon's edge, so that clusters are split along the boundary


class Polyhedron(Shape):
    """The points that the faces enclose an odd number of times, scaled to about unit size.

    `moments` is a frame in which the surface has unit covariance. `sizes` are the magnitudes of the
    coordinates that it was computed from, which set its rounding error, and `flags` are the
    statuses of those data.
    """

    static = ("max_segments",)
    geometry, dim = "general", property(lambda self: self.vertices.shape[-1])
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
    corners = property(lambda self: self.vertices[self.faces])

    @jax.jit
    def inside(self, x: jax.Array) -> jax.Array:
        return encloses(self.clusters, _lifted(x)) & (self.flags == 0)

    @jax.jit
    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        vertices = _prism(self.vertices, self.faces)[0]
        line = _lifted(origin), _lifted(direction)
        found = enclosed(self.clusters, vertices, *line, self.max_segments)
        invalid = flag(has(self.flags, Status.INVALID), Status.INVALID)
        return found._replace(flags=found.flags | invalid)

    def constraints(self, x: jax.Array) -> jax.Array:
        """The height above the plane of the nearest face."""
        vertices, x = _prism(self.vertices, self.faces)[0], _lifted(x)
        corners = vertices[self.clusters.faces[nearest_face(self.clusters, x)]]
        normal = area_vectors(corners[None])[0]
        normal /= jnp.linalg.norm(normal)
        # Faces may be wound either way, so a point beside this one tells which side is out.
        beside = jax.lax.stop_gradient(corners.mean(axis=0) + _BESIDE * epsilon() * normal)
        height = jnp.sum(normal * (x - corners[0]))
        return jnp.where(encloses(self.clusters, beside), -height, height)[None]

    def sides(self) -> jax.Array:
        """For each face, 1 if its normal points out of the body, and otherwise -1."""

        def side(corners: jax.Array) -> jax.Array:
            normal = area_vectors(corners[None])[0]
            step = _BESIDE * epsilon() * jnp.nan_to_num(normal / jnp.linalg.norm(normal))
            return jnp.where(encloses(self.clusters, _lifted(corners.mean(0) + step)), -1.0, 1.0)

        return map_lines(side, self.width, jax.lax.stop_gradient(self.corners))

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
        corners = matmul(self.corners - frame.origin, frame.inverse().T)
        normals = area_vectors(corners)
        # One line in `sparsity` meets the surface. A sphere with these moments has a radius of √n,
        # and a line that meets a small component crosses its surface twice.
        n = self.dim
        sphere = math.exp(log_ball_volume(n)) * n ** ((n + 1) / 2)
        sparsity = 2 * sphere / jnp.linalg.norm(normals, axis=1).sum()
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
    corners, n = jax.lax.stop_gradient(vertices)[faces], len(offset)
    lo, hi = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    invalid = ~(jnp.isfinite(corners).all() & closed)
    origin = jax.lax.optimization_barrier(offset + jnp.where(invalid, 0, lo / 2 + hi / 2))
    center = origin - offset
    # A power of two scales without rounding.
    unit = jnp.ldexp(jnp.ones_like(lo), jnp.frexp(jnp.where(invalid, 1, hi - lo).max())[1])
    vertices, corners = (vertices - center) / unit, (corners - center) / unit

    areas = jnp.linalg.norm(area_vectors(corners), axis=1)
    weights, centres = jnp.repeat(areas / areas.sum() / n, n), corners.mean(axis=1, keepdims=True)
    # As many points in each face as it has corners, with the same first and second moments as it.
    points = (centres + (corners - centres) / (n + 1) ** 0.5).reshape(-1, n)
    mean = matmul(weights, points)
    moments = Frame(mean, whiten(points - mean, weights)[0])
    flat = ~(epsilon() * amplified(moments, (hi - lo) / unit).max() < FLAT_NOISE)
    flags = flag(invalid, Status.INVALID) | flag(flat & ~invalid, Status.FLAT)
    moments = Frame(jnp.where(flags, 0, mean), jnp.where(flags, jnp.eye(n), moments.dense()))
    sizes = jnp.where(flags, 0, jnp.maximum(-lo, hi) / unit)
    clusters = Clusters.of(*_prism(vertices, faces))
    shape = Polyhedron(vertices, faces, clusters, moments, sizes, flags, max_segments)
    return Mapped(shape, Frame(origin, unit))


def area_vectors(corners: jax.Array) -> jax.Array:
    """The normal of each face, with the face's area for its length."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[-1] == 2:
        return jnp.stack([first[:, 1], -first[:, 0]], axis=1)
    return jnp.cross(first, corners[:, 2] - corners[:, 0]) / 2


def _lifted(x: jax.Array) -> jax.Array:
    """A point or a vector in 3-D. The axis of a prism is the first."""
    return jnp.pad(x, (3 - len(x), 0))


def _prism(vertices: jax.Array, faces: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The vertices and triangles of a polygon's walls, or those of a mesh as they are."""
    if vertices.shape[-1] == 3:
        return vertices, faces
    ends = [
        jnp.pad(vertices, ((0, 0), (1, 0)), constant_values=x) for x in (-_HALF_WALL, _HALF_WALL)
    ]
    (a, b), (c, d) = faces.T, faces.T + len(vertices)
    return jnp.vstack(ends), jnp.hstack([jnp.stack([a, b, d]), jnp.stack([a, d, c])]).T
