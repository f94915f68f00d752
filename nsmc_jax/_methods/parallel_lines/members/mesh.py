"""A mesh as a member, whose crossings are found by scan conversion of its triangles.

That costs the faces plus the crossings, however many lines there are. A face covers the rows from
its lowest corner up to, but excluding, its highest, and likewise the columns between two edges.
Both faces of an edge compute its column from the same numbers, so no line slips between them.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.polyhedron import Polyhedron, area_vectors
from nsmc_jax._bodies.shape import Flags, Shape
from nsmc_jax._core.arrays import matmul
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, Enclosure, longest_axis
from nsmc_jax._methods.parallel_lines.lattice import Crossings, LineLattice, Projections, place_axes
from nsmc_jax._methods.parallel_lines.lists import integers_between
from nsmc_jax._methods.parallel_lines.members.base import Member, MemberCrossings, as_stack
from nsmc_jax._status import bits

_ROWS = 3  # the capacity for rows of faces, in multiples of that for crossings


class MeshMember(Member):
    def __init__(self, mapped: Shape) -> None:
        shape, chart = unwrap(mapped)
        assert isinstance(shape, Polyhedron)
        self.own_vertices, self.faces, self.flags = shape.vertices, shape.faces, shape.flags
        self.chart = chart = chart or Frame(jnp.zeros(shape.dim))
        self.shape = jax.lax.stop_gradient(shape)
        sizes = matmul(jnp.abs(chart.dense()), shape.sizes)
        self.moments, self.sizes = jax.lax.stop_gradient((chart.push(shape.moments), sizes))

    @property
    def vertices(self) -> jax.Array:
        """Stored without the chart, since a derivative in a pose needs far fewer lines."""
        return self.chart.point(self.own_vertices)

    def sides(self) -> jax.Array:
        """`Polyhedron.sides` for the normals of `vertices`, which a reflection turns around."""
        return self.shape.sides() * jnp.linalg.slogdet(self.chart.dense())[0]

    def enclose(self) -> tuple[Enclosure, Flags]:
        radii = jnp.linalg.norm(Enclosure.of(self.moments).coordinates(self.vertices.T), axis=0)
        radius = jnp.where(self.flags == 0, BEYOND * radii[self.faces].max(), 0)
        return as_stack(Enclosure.of(self.moments, radius)), self.flags

    def _area(self, matrix: jax.Array) -> jax.Array:
        """Its area in the frame of `matrix`, times the volume of that frame's unit cell."""
        normals = area_vectors(self.vertices[self.faces])
        return jnp.linalg.norm(matmul(normals, matrix), axis=1).sum()

    def proportions(self, enclosures: Enclosure) -> jax.Array:
        """Those of its enclosure, unless the mesh consists of scattered pieces.

        Their enclosure may have a shape that no piece has. That shows in a round frame giving less
        area than the enclosure's, at equal cell volume, and in a ball of that area being far
        smaller.
        """
        n = self.shape.dim
        matrix, size, area = enclosures.matrix[0], enclosures.log_size[0], self._area(jnp.eye(n))
        radius = (area / (2 * np.pi * (n - 1))) ** (1 / (n - 1))
        scattered = area < self._area(matrix) / jnp.exp(size / n)
        scattered &= radius < longest_axis(matrix) / 8
        return jnp.where(scattered, radius * jnp.eye(n), matrix.T) * (size > -np.inf)

    def spacing(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> jax.Array:
        """Only part of a mesh may lie in its enclosure, so the pilot finds this by trials."""
        return jnp.zeros(())

    def cross(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> MemberCrossings:
        vertices = lattice.coordinates(self.vertices.T)
        cross = _cross_faces if len(vertices) == 3 else _cross_edges
        return cross(vertices, self.faces, enclosures.project(lattice), capacity)

    def indicator(self, count: jax.Array) -> jax.Array:
        return count - 2 * jnp.floor(count / 2)

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        corners = self.own_vertices[self.faces[owner]]
        inner = matmul(self.chart.inverse(), x - self.chart.origin)
        return jnp.sum(area_vectors(corners[None])[0] * (inner - corners[0]))

    def magnitudes(self, enclosures: Enclosure) -> jax.Array:
        return self.sizes + super().magnitudes(enclosures)


def _cross_edges(
    vertices: jax.Array, edges: jax.Array, within: Projections, capacity: int
) -> MemberCrossings:
    """`_cross_faces` for a polygon, whose lines have only rows."""
    orders, (first, last) = place_axes(2), (x[:, None] for x in within.rows())
    rows = vertices[orders[:, 0]][:, edges.T]
    lo, hi = jnp.maximum(rows.min(axis=1), first), jnp.minimum(rows.max(axis=1), last)
    index, row, hits = integers_between(lo.ravel(), hi.ravel(), capacity)
    axis, edge = jnp.divmod(index, len(edges))
    one, other = vertices[jnp.asarray(orders.T)[:, axis], edges.T[:, edge][:, None]]
    t = one[1] + (row - one[0]) / (other[0] - one[0]) * (other[1] - one[1])
    used = jnp.arange(capacity) < hits
    place = jnp.where(used, jnp.stack([row, t]), 0)
    found = Crossings(axis, place, 1.0 * used, edge, jnp.zeros(capacity, np.int32))
    return MemberCrossings(found, hits / capacity, bits())


def _cross_faces(
    vertices: jax.Array, faces: jax.Array, within: Projections, capacity: int
) -> MemberCrossings:
    """Cross the lines `within` one ellipsoid. Vertices are columns of lattice coordinates."""
    count, orders = len(faces), place_axes(3)
    triangles = vertices[:, faces.T]
    least, most = triangles.min(axis=1), triangles.max(axis=1)
    first, last = (x[:, None] for x in within.rows())
    lo, hi = jnp.maximum(least[orders[:, 0]], first), jnp.minimum(most[orders[:, 0]], last)
    # Most of the faces of a fine mesh lie between two columns.
    spans = jnp.ceil(least[orders[:, 1]]) < most[orders[:, 1]]
    hi = jnp.where(spans, hi, lo)
    index, row, rows = integers_between(lo.ravel(), hi.ravel(), _ROWS * capacity)
    axis, face = jnp.divmod(index, count)

    # The axes of `corners` are a face's corner, the coordinate of its place, and the row.
    corners = vertices[jnp.asarray(orders.T)[:, axis], faces.T[:, face][:, None]]
    others = jnp.roll(corners, 1, axis=0)
    rising = corners[:, :1] < others[:, :1]
    below, above = jnp.where(rising, corners, others), jnp.where(rising, others, corners)
    cut = (below[:, 0] <= row) & (row < above[:, 0])
    share = (row - below[:, 0]) / (above[:, 0] - below[:, 0])
    on_edges = below[:, 1:] + share[:, None] * (above[:, 1:] - below[:, 1:])
    # A row cuts exactly two edges.
    one = jnp.where(cut[0], on_edges[0], on_edges[1])
    other = jnp.where(cut[2], on_edges[2], on_edges[1])

    first, last = within.columns(axis, row)
    lo = jnp.maximum(jnp.minimum(one[0], other[0]), first)
    hi = jnp.minimum(jnp.maximum(one[0], other[0]), last)
    at, column, hits = integers_between(lo, jnp.where(jnp.arange(len(lo)) < rows, hi, lo), capacity)
    one, other = one[:, at], other[:, at]
    t = one[1] + (column - one[0]) / (other[0] - one[0]) * (other[1] - one[1])
    used = jnp.arange(capacity) < hits
    place = jnp.where(used, jnp.stack([row[at], column, t]), 0)
    found = Crossings(axis[at], place, 1.0 * used, face[at], jnp.zeros(capacity, np.int32))
    return MemberCrossings(found, jnp.maximum(rows / _ROWS, hits) / capacity, bits())
