"""A mesh as a member, whose faces are scan-converted."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polyhedron import Polyhedron, area_vectors
from nsmc_jax._bodies.shape import Flags
from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.kernels import apply, total
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, Enclosure, longest_axis
from nsmc_jax._methods.parallel_lines.lattice import Lattice
from nsmc_jax._methods.parallel_lines.members.base import Found, Member, as_stack
from nsmc_jax._methods.parallel_lines.raster import cross_faces
from nsmc_jax._status import bits


class MeshMember(Member):
    def __init__(self, shape: Polyhedron, chart: Frame | None) -> None:
        self.own_vertices, self.faces, self.flags = shape.vertices, shape.faces, shape.flags
        self.chart = chart = chart or Frame(jnp.zeros(3))
        sizes = matmul(jnp.abs(chart.dense()), shape.sizes)
        self.moments, self.sizes = jax.lax.stop_gradient((chart.push(shape.moments), sizes))

    @property
    def vertices(self) -> jax.Array:
        """The chart is kept apart, for a derivative in a pose needs far fewer lines than theirs."""
        return self.chart.point(self.own_vertices)

    def enclose(self) -> tuple[Enclosure, Flags]:
        radii = jnp.linalg.norm(Enclosure.of(self.moments).coordinates(self.vertices.T), axis=0)
        radius = jnp.where(self.flags == 0, BEYOND * radii[self.faces].max(), 0)
        return as_stack(Enclosure.of(self.moments, radius)), self.flags

    def _area(self, matrix: jax.Array) -> jax.Array:
        """In a frame, times the volume of its unit cell."""
        return jnp.linalg.norm(
            matmul(area_vectors(self.vertices[self.faces]), matrix), axis=1
        ).sum()

    def proportions(self, enclosures: Enclosure) -> jax.Array:
        """The enclosure of scattered pieces may have a shape that none of them has.

        Then a ball gives less area for the same volume, and is far smaller.
        """
        matrix, size, area = enclosures.matrix[0], enclosures.log_size[0], self._area(jnp.eye(3))
        radius = jnp.sqrt(area / (4 * np.pi))
        scattered = (area < self._area(matrix) / jnp.exp(size / 3)) & (
            radius < longest_axis(matrix) / 8
        )
        return jnp.where(scattered, radius * jnp.eye(3), matrix.T) * (size > -np.inf)

    def spacing(self, lattice: Lattice, enclosures: Enclosure, room: int) -> jax.Array:
        """Only part of it may lie in its enclosure, so that is left to trials."""
        return jnp.zeros(())

    def cross(self, lattice: Lattice, enclosures: Enclosure, room: int) -> Found:
        vertices = lattice.coordinates(self.vertices.T)
        return Found(*cross_faces(vertices, self.faces, enclosures.outline(lattice), room), bits())

    def indicator(self, count: jax.Array) -> jax.Array:
        return count - 2 * jnp.floor(count / 2)

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        corners = self.own_vertices[self.faces[owner]]
        inner = apply(self.chart.inverse(), x - self.chart.origin)
        return total(area_vectors(corners[None])[0] * (inner - corners[0]))

    def magnitudes(self, enclosures: Enclosure) -> jax.Array:
        return self.sizes + super().magnitudes(enclosures)
