"""The volume and the area of a lone mesh or polygon, which are sums over its faces.

Those sums are wrong where faces pass through each other or abut. So they serve as control variates:
the lines estimate only the difference, which for a sound mesh is exactly 0.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.polyhedron import area_vectors
from nsmc_jax._core.arrays import tangent_only
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.curvature import AreaDensity
from nsmc_jax._measures.surface import weighted_mass
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import TIE, Boundary
from nsmc_jax._methods.parallel_lines.lists import following, preceding
from nsmc_jax._methods.parallel_lines.masses import (
    boundary_layer,
    cell_of,
    counts_of,
    mesh_mass,
    swept_by,
)
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember

_BY_CHANCE = 2  # the crossings of one line that passes an edge within rounding


def mesh_volume(assembly: Assembly, mesh: MeshMember, sides: jax.Array, boundary: Boundary) -> Mass:
    """By the divergence theorem. `sides` is 1 for each face whose normal points out, or else -1."""
    lattice, crossings, n = boundary.lattice, boundary.crossings, assembly.dim
    corners = mesh.vertices[mesh.faces]
    normals = jax.lax.stop_gradient(sides[:, None] * area_vectors(corners))
    centres, middle = corners.mean(axis=1), mesh.moments.origin
    heights = (jax.lax.stop_gradient(centres) - middle) / n + tangent_only(centres)
    exact = jnp.sum(normals * heights) / jnp.abs(jnp.linalg.det(lattice.matrix))

    along = jnp.sum((normals[crossings.owner] @ lattice.matrix).T * crossings.headings, axis=0)
    assumed = jnp.sign(along) * (crossings.jump != 0)
    t = crossings.place[-1] - lattice.coordinates(middle)[crossings.axis]
    # An entry and an exit that are nearly at one place may have been put in the wrong order.
    tied = (following(crossings.line) == crossings.line) & (following(t) - t < 2 * TIE)
    tied &= following(assumed) == -assumed
    wrong = 2.0 * (assumed == -boundary.outward) * (assumed != 0) * ~(tied | preceding(tied))
    swept = swept_by(mesh, boundary, wrong > 0, wrong)
    cells = exact + jnp.sum(wrong * boundary.outward * t / n + swept)
    log_cell, cell = cell_of(assembly, boundary)
    return Mass.positive(log_cell, cell * cells, boundary_layer(boundary), jnp.int32(0))


def mesh_area(assembly: Assembly, mesh: MeshMember, boundary: Boundary) -> Mass:
    """The sum of the faces, less those parts of them that abut."""
    density = AreaDensity(None, Frame(jnp.zeros(assembly.dim)), assembly.chart)
    normals = area_vectors(mesh.vertices[mesh.faces])
    used = normals.any(axis=1)
    values = jax.vmap(density)(normals, jnp.where(used[:, None], normals, 1))
    whole = weighted_mass(density.log_unit, 1.0 * used, values)

    crossed = boundary.crossings.jump != 0
    hidden = crossed * (1 - counts_of(assembly, boundary))
    abutting = mesh_mass(assembly, mesh, boundary, None, hidden * (hidden.sum() > _BY_CHANCE))
    value = whole.value - abutting.value * jnp.exp(abutting.scale - whole.scale)
    return whole._replace(value=value)
