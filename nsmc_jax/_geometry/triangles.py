"""Where a line crosses a closed surface of triangles.

Space is sheared so that the line is the z axis. A face is crossed if an odd number of its edges
pass the positive x axis. That is decided from an edge's two ends alone, and in the same way for
both of its faces, so no rounding lets a line slip between them or count twice.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, T, epsilon
from nsmc_jax._geometry.segments import Segments
from nsmc_jax._status import Status, crowded, flag

CLUSTER_SIZE = 32  # faces in a cluster, so that any set of them is the bits of one uint32
_PADDING = 16  # Boxes grow by this many rounding errors, so that no face is missed.
_TINY = 1e-20  # Keeps the weights of two edges positive where both pass through the line.
# Of two faces that are nearest at their common edge, the one that a point is higher above shows its
# side. This share of the height is taken off the distance.
_TIE_BREAK = 2.0**-6


class Clusters(NamedTuple):
    """Faces in small compact groups, so that a line need not be tested against them all.

    The last group is padded with degenerate faces. Nothing has a derivative.
    """

    faces: jax.Array
    corners: jax.Array  # indexed by cluster, axis, corner and face
    middles: jax.Array  # the centres of the clusters' bounding boxes, indexed by axis and cluster
    halves: jax.Array  # half the sides of those boxes

    @classmethod
    def of(cls, vertices: jax.Array, faces: jax.Array) -> "Clusters":
        vertices = jax.lax.stop_gradient(vertices)
        faces = faces[_tree_order(vertices[faces].mean(axis=1))]
        faces = jnp.vstack([faces, jnp.full((-len(faces) % CLUSTER_SIZE, 3), faces[-1, 0])])
        corners = vertices[faces].reshape(-1, CLUSTER_SIZE, 3, 3).transpose(0, 3, 2, 1)
        lo, hi = corners.min(axis=(2, 3)).T, corners.max(axis=(2, 3)).T
        return cls(faces, corners, (lo + hi) / 2, (hi - lo) / 2)

    def near(self, origin: jax.Array, direction: jax.Array) -> jax.Array:
        """The bit set of the clusters whose boxes a line meets, or misses by rounding."""
        offsets = self.middles - origin[:, None]
        halves = self.halves + _PADDING * epsilon() * (jnp.abs(offsets) + self.halves).max(axis=0)
        meets = jnp.bool_(True)
        for i, j in ((0, 1), (1, 2), (2, 0)):
            distances = jnp.abs(offsets[i] * direction[j] - offsets[j] * direction[i])
            meets &= distances <= halves[i] * abs(direction[j]) + halves[j] * abs(direction[i])
        return pack_bits(meets)

    def above(self, x: jax.Array) -> jax.Array:
        """The same for the ray that goes up the z axis from `x`."""
        halves = self.halves + _PADDING * epsilon() * (jnp.abs(self.middles) + self.halves)
        lo, hi = self.middles - halves, self.middles + halves
        meets = (lo[0] <= x[0]) & (x[0] <= hi[0]) & (lo[1] <= x[1]) & (x[1] <= hi[1])
        return pack_bits(meets & (x[2] <= hi[2]))


def pack_bits(members: jax.Array) -> jax.Array:
    """Booleans as a bit set, which is an array of uint32."""
    members = jnp.pad(members, (0, -len(members) % CLUSTER_SIZE)).reshape(-1, CLUSTER_SIZE)
    powers = np.uint32(1) << np.arange(CLUSTER_SIZE, dtype=np.uint32)[None]
    return jnp.sum(jnp.where(members, powers, np.uint32(0)), axis=-1, dtype=jnp.uint32)


def pop_least(bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least member of a bit set, or 0 if it is empty, and the set without it."""
    index = jnp.arange(len(bits), dtype=jnp.int32)
    rest = bits & (bits - 1)
    lowest = jax.lax.population_count((bits ^ rest) - 1).astype(jnp.int32)
    none = CLUSTER_SIZE * len(bits)
    least = jnp.where(bits != 0, CLUSTER_SIZE * index + lowest, none).min()
    return least % none, jnp.where(index == least // CLUSTER_SIZE, rest, bits)


def _tree_order(points: jax.Array) -> jax.Array:
    """The order of a k-d tree's leaves: runs of points are halved along their longest side."""
    index = jnp.arange(len(points), dtype=jnp.int32)
    levels = ((len(points) - 1) // CLUSTER_SIZE).bit_length()

    def halve(level: jax.Array, order: jax.Array) -> jax.Array:
        runs, placed = index // (CLUSTER_SIZE << (levels - level)), points[order]
        sides = sum(jax.ops.segment_max(x, runs, 2**levels) for x in (placed, -placed))
        keys = placed[index, jnp.argmax(sides, axis=1)[runs]]
        return jax.lax.sort((runs, keys, order), num_keys=2)[2]

    return jax.lax.fori_loop(0, levels, halve, index) if levels else index


_Search = tuple[
    jax.Array, jax.Array, jax.Array
]  # unvisited boxes' distances; the best, and its face


def nearest_face(clusters: Clusters, x: jax.Array) -> jax.Array:
    """Clusters are searched in the order of their boxes' distances, until none can be nearer."""
    clusters, x = jax.lax.stop_gradient((clusters, x))
    outside = jnp.maximum(jnp.abs(clusters.middles - x[:, None]) - clusters.halves, 0)

    def search(state: _Search) -> _Search:
        bounds, least, face = state
        cluster = jnp.argmin(bounds).astype(jnp.int32)
        found = _distances(clusters.corners[cluster] - x[:, None, None])
        best = CLUSTER_SIZE * cluster + jnp.argmin(found).astype(jnp.int32)
        bounds = jnp.where(jnp.arange(len(bounds)) == cluster, jnp.inf, bounds)
        return bounds, jnp.minimum(least, found.min()), jnp.where(found.min() < least, best, face)

    first = (1 - _TIE_BREAK) * jnp.linalg.norm(outside, axis=0), jnp.full((), np.inf), jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[0].min() < state[1], search, first)[2]


def _distances(corners: jax.Array) -> jax.Array:
    """From the origin to triangles that are indexed by axis, corner and face; inf if degenerate.

    Vectors are lists of components, which XLA fuses into one loop over the faces.
    """

    def dot(u: Sequence[jax.Array], v: Sequence[jax.Array]) -> jax.Array:
        return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]

    def cross(u: Sequence[jax.Array], v: Sequence[jax.Array]) -> list[jax.Array]:
        return [u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)]

    points = [[corners[axis, i] for axis in range(3)] for i in range(3)]
    edges = [[b - a for a, b in zip(points[i], points[i - 2], strict=True)] for i in range(3)]
    normal = cross(edges[0], edges[1])
    height = jnp.abs(dot(normal, points[0])) / jnp.sqrt(dot(normal, normal))
    above, square = jnp.bool_(True), jnp.full_like(height, jnp.inf)
    for point, edge in zip(points, edges, strict=True):
        above &= dot(cross(point, edge), normal) >= 0
        along = jnp.clip(-dot(point, edge) / dot(edge, edge), 0, 1)
        nearest = [a + along * b for a, b in zip(point, edge, strict=True)]
        square = jnp.minimum(square, dot(nearest, nearest))
    distances = jnp.where(above, height, jnp.sqrt(square)) - _TIE_BREAK * height
    return jnp.where(jnp.isfinite(distances), distances, jnp.inf)


class _Traversal(NamedTuple, Generic[T]):
    waiting: jax.Array  # the bit set of the clusters still to visit
    cluster: jax.Array  # the current one
    crossed: jax.Array  # the bit set of its crossed faces that are still to visit
    result: T


def encloses(clusters: Clusters, x: jax.Array) -> jax.Array:
    """Whether a ray from `x` crosses the surface an odd number of times."""

    def count(odd: jax.Array, t: jax.Array, face: jax.Array) -> jax.Array:
        return odd ^ ((t > 0) & (t < jnp.inf))

    return _fold(clusters, clusters.above(x), x, jnp.array([0.0, 0, 1]), count, jnp.bool_(False))


def enclosed(
    clusters: Clusters, vertices: jax.Array, origin: jax.Array, direction: jax.Array, slots: int
) -> Segments:
    """From the first crossing to the second, from the third to the fourth, and so on."""

    def insert(state: PyTree, t: jax.Array, face: jax.Array) -> PyTree:
        """Keep the least values of t in rising order, padded with inf, and count all crossings."""
        times, faces, count = state
        stays = times <= t
        here = jnp.concatenate([jnp.ones(1, bool), stays[:-1]])
        times, faces = (
            jnp.where(stays, old, jnp.where(here, new, jnp.roll(old, 1)))
            for old, new in ((times, t), (faces, face))
        )
        return times, faces, count + (t < jnp.inf)

    times = jnp.full(2 * slots, jnp.inf, origin.dtype)
    none = times, jnp.zeros(2 * slots, jnp.int32), jnp.int32(0)
    near = clusters.near(origin, direction / jnp.abs(direction).max())
    times, faces, count = _fold(clusters, near, origin, direction, insert, none)
    used = jnp.repeat(times[1::2] < jnp.inf, 2)
    corners = vertices[clusters.faces[faces]]
    times = jnp.where(used, _on_faces(jnp.where(used, times, 0), corners, origin, direction), 0)
    sound = jnp.isfinite(origin).all() & jnp.isfinite(direction).all() & (count % 2 == 0)
    flags = flag(~sound, Status.INVALID) | crowded(count // 2, slots)
    return Segments.of(times[0::2], times[1::2], flags)


def _fold(
    clusters: Clusters,
    near: jax.Array,
    origin: jax.Array,
    direction: jax.Array,
    visit: Callable[[T, jax.Array, jax.Array], T],
    first: T,
) -> T:
    """Apply `visit(state, t, face)` to the crossings in the `near` clusters; t = inf is none."""
    clusters, origin, direction = jax.lax.stop_gradient((clusters, origin, direction))
    axes = (jnp.argmax(jnp.abs(direction)).astype(jnp.int32) + jnp.arange(1, 4, dtype="int32")) % 3
    start, speed = origin[axes], direction[axes[2]]
    slopes = direction[axes] / speed

    def sheared(x: jax.Array, y: jax.Array, z: jax.Array) -> tuple[jax.Array, ...]:
        z = z - start[2]
        return x - start[0] - slopes[0] * z, y - start[1] - slopes[1] * z, z

    def step(state: _Traversal[T]) -> _Traversal[T]:
        waiting, cluster, crossed, found = state
        following, rest = pop_least(waiting)
        fresh = crossed == 0
        cluster, waiting = jnp.where(fresh, following, cluster), jnp.where(fresh, rest, waiting)
        corners = clusters.corners[cluster, axes]
        crossed = jnp.where(fresh, pack_bits(_crossed(*sheared(*corners)[:2]))[0], crossed)
        face, left = pop_least(crossed[None])
        t = _depth(*sheared(*clusters.corners[cluster, axes, :, face])) / speed
        found = visit(found, jnp.where(crossed != 0, t, jnp.inf), CLUSTER_SIZE * cluster + face)
        return _Traversal(waiting, cluster, left[0], found)

    state = _Traversal(near, jnp.int32(0), jnp.uint32(0), first)
    return jax.lax.while_loop(lambda s: s.waiting.any() | (s.crossed != 0), step, state).result


def _crossed(x: jax.Array, y: jax.Array) -> jax.Array:
    """Whether triangles, with their corners along the first axis, hold the point (0, 0)."""

    def passes(i: int, j: int) -> jax.Array:
        # a - b could become a fused multiply-add, whose rounding depends on the order of the ends.
        a, b = x[i] * y[j], x[j] * y[i]
        return ((y[i] <= 0) & (y[j] > 0) & (a > b)) | ((y[j] <= 0) & (y[i] > 0) & (b > a))

    return passes(0, 1) ^ passes(1, 2) ^ passes(2, 0)


def _depth(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    """The z of one such triangle, between those of the two edges that pass y = 0.

    Unlike the equation of its plane, this is sound for a sliver, and for a face seen edge on.
    """
    # These may be rounded otherwise than when the face was found, but must still straddle 0.
    above = ((y > 0) | (y == y.max())) & (y > y.min())
    cut = above != jnp.roll(above, 1)
    shares = jnp.clip(y / jnp.where(cut, y - jnp.roll(y, 1), 1), 0, 1)
    x, z = (v + shares * (jnp.roll(v, 1) - v) for v in (x, z))
    gaps = jnp.where(cut, jnp.abs(x) + _TINY, 0)
    weights = jnp.where(cut, jnp.roll(gaps, 1) + jnp.roll(gaps, 2), 0)
    return jnp.sum(weights * z) / weights.sum()


@jax.custom_jvp
def _on_faces(
    t: jax.Array, corners: jax.Array, origin: jax.Array, direction: jax.Array
) -> jax.Array:
    """`t`, with the derivative of crossings that stay in the planes of their faces."""
    return t


@_on_faces.defjvp
def _on_faces_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    t, *geometry = primals

    def heights(corners: jax.Array, origin: jax.Array, direction: jax.Array) -> PyTree:
        a, b, c = corners.swapaxes(0, 1)
        normals = jnp.cross(b - a, c - a)
        gaps = a - origin[None] - t[:, None] * direction[None]
        return jnp.sum(normals * gaps, axis=1), jnp.sum(normals * direction[None], axis=1)

    _, change, rates = jax.jvp(heights, geometry, list(tangents[1:]), has_aux=True)
    return t, change / jnp.where(rates == 0, jnp.inf, rates)
