"""The volume, integral or area that one lattice gives, from its `Boundary`.

Volumes and integrals come from the chords. Shape derivatives come from the crossings alone: each
stands for a patch of the boundary (`patches.py`), which sweeps out its area times its normal
velocity. Throughout, `rounding` is how far floating point may move a boundary, in units of the
pilot's frame.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polyhedron import area_vectors
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import matmul, real, split_log
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.random import draw_uniform
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.steps import fit_step
from nsmc_jax._measures.surface import AreaDensity, Surface, weighted_mass
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary
from nsmc_jax._methods.parallel_lines.lists import preceding
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember
from nsmc_jax._methods.parallel_lines.patches import BLUR_ROUNDINGS, patches, swept

_NODES = 4  # points on a chord, one in each of as many strata, in antithetic pairs
_STEP_POINTS = 256  # boundary points to which the step of an area's derivative is fitted


def volume_mass(assembly: Assembly, boundary: Boundary, rounding: jax.Array) -> Mass:
    log_cell, cell = _cell(assembly, boundary)
    cells = boundary.indicator * boundary.lengths / assembly.dim + swept(
        assembly, boundary, rounding
    )
    return Mass.positive(log_cell, cell * cells.sum(), _boundary_layer(boundary), jnp.int32(0))


def integral_mass(
    key: jax.Array,
    assembly: Assembly,
    boundary: Boundary,
    rounding: jax.Array,
    fn: Function,
    whole: Shape,
) -> Mass:
    """The mean over a few random points of each chord, which is unbiased for any integrand."""
    n, crossings, lengths = assembly.dim, boundary.crossings, boundary.lengths
    weights, shift = boundary.indicator * lengths / n, draw_uniform(key, lengths.shape)
    shares = [(k + (1 - shift if k % 2 else shift)) / _NODES for k in range(_NODES)]
    nodes = jnp.hstack([crossings.points + x * lengths * crossings.headings for x in shares])
    weights = jnp.tile(weights, _NODES) / _NODES
    # Unused entries repeat a used point, so that `fn` is not called outside the body.
    spare = nodes[:, jnp.argmax(weights), None]

    def evaluate(points: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = boundary.lattice.point(jnp.where(used, points, spare)).T
        points = points if assembly.chart is None else assembly.chart.point(points)
        return points, jax.vmap(fn)(points).astype(real()).reshape(len(points), -1)

    # A chord may span a gap that is too short to be seen, where `fn` need have no value.
    points, values = evaluate(nodes, weights != 0)
    in_gap = jnp.isnan(values).any(axis=1) & (weights != 0)
    fixed = jax.lax.stop_gradient(points)
    in_gap &= ~jax.lax.cond(in_gap.any(), jax.vmap(whole.inside), lambda _: in_gap, fixed)
    log_cell, cell = _cell(assembly, boundary)
    mass = weighted_mass(log_cell, jnp.where(in_gap, 0, cell * weights), values)

    # The shape derivative needs the integrand on the boundary, which is taken just inside it.
    chords = jnp.maximum(lengths, preceding(lengths))
    depth = jnp.minimum(BLUR_ROUNDINGS * rounding / boundary.lattice.spacing, chords / 2)
    ends = crossings.points - boundary.outward * depth * crossings.headings
    on_boundary = jax.lax.stop_gradient(evaluate(ends, crossings.jump != 0)[1])
    on_boundary *= jnp.exp(log_cell - mass.scale)
    flux = _flux(
        jnp.where(jnp.isnan(on_boundary), 0, on_boundary), swept(assembly, boundary, rounding)
    )
    rounding_scale = mass.absolute * jnp.nan_to_num(
        _boundary_layer(boundary) / jnp.abs(weights).sum()
    )
    return mass._replace(value=mass.value + flux, rounding_scale=rounding_scale)


@jax.custom_jvp
def _flux(values: jax.Array, swept: jax.Array) -> jax.Array:
    """Zero, with the derivative of `swept @ values`. Only that derivative computes `values`."""
    return jnp.zeros(values.shape[1])


_flux.defjvps(None, lambda change, _, values, swept: matmul(change, values))


def area_mass(
    assembly: Assembly, boundary: Boundary, rounding: jax.Array, surface: Surface, derivative: bool
) -> Mass:
    """The sum over the patches. A lone mesh is differentiated by moving its triangles."""
    areas, normals = patches(jax.lax.stop_gradient(assembly), boundary, rounding)
    used, lattice = areas != 0, boundary.lattice
    points, normals, owner = (
        jnp.where(used, x, x[..., jnp.argmax(used), None]).T
        for x in (boundary.crossings.points, normals, boundary.crossings.owner)
    )
    density = AreaDensity(surface.fn, lattice.frame, assembly.chart)
    if (mesh := assembly.only_mesh) is not None:
        corners = lattice.coordinates(mesh.vertices.T).T[mesh.faces[owner]]
        points, normals = _moving_with_faces(corners, points, normals)
    values = jax.vmap(density)(points, normals)
    if derivative and mesh is None:
        subset = np.arange(_STEP_POINTS) * jnp.sum(boundary.crossings.jump != 0) // _STEP_POINTS
        step = fit_step(
            surface.level(lattice.frame), points[subset], used[subset], 1 / lattice.spacing
        )
        values += surface.shape_derivative(density, points, used, step)
    return weighted_mass(density.log_unit, areas, values)


def mesh_area(mesh: MeshMember, chart: Frame | None) -> Mass:
    """The area of a lone mesh needs no lines: it is the sum over its faces."""
    density = AreaDensity(None, Frame(jnp.zeros(3)), chart)
    normals = area_vectors(mesh.vertices[mesh.faces])
    used = normals.any(axis=1)
    values = jax.vmap(density)(normals, jnp.where(used[:, None], normals, 1))
    return weighted_mass(density.log_unit, 1.0 * used, values)


def _moving_with_faces(
    corners: jax.Array, points: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same points and normals, with the derivatives that moving their triangles gives them.

    The length of a normal changes in proportion to its triangle's area.
    """
    fixed, areas = jax.lax.stop_gradient(corners), area_vectors(corners)
    areas /= jax.lax.stop_gradient(jnp.sum(areas * normals, axis=1, keepdims=True))
    offsets = fixed - points[:, None]
    shares = jnp.linalg.norm(jnp.cross(jnp.roll(offsets, 1, 1), jnp.roll(offsets, 2, 1)), axis=2)
    shares /= shares.sum(axis=1, keepdims=True)
    return points + jnp.sum(shares[..., None] * (corners - fixed), axis=1), areas


def _cell(assembly: Assembly, boundary: Boundary) -> tuple[jax.Array, jax.Array]:
    """The log volume of the lattice's cell, and a factor of 1 that carries its derivative."""
    log_det = 0 if assembly.chart is None else assembly.chart.log_det()
    return split_log(boundary.lattice.frame.log_det() + log_det)


def _boundary_layer(boundary: Boundary) -> jax.Array:
    """Roughly the volume, in cells, of a layer over the boundary that is one frame unit thick."""
    return jnp.abs(boundary.crossings.jump).sum() / (
        len(boundary.lattice.origin) / 2 * boundary.lattice.spacing
    )
