"""What one lattice gives for a volume, an integral or an area, from its `Boundary`.

Values come from the chords. Derivatives in a body come from the crossings alone: each stands for a
patch of the boundary (`patches.py`), which sweeps out its area times its normal velocity.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polyhedron import area_vectors
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import matmul, real
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import draw_uniform
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.steps import fit_step
from nsmc_jax._measures.surface import AreaDensity, Surface, weighted_mass
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary
from nsmc_jax._methods.parallel_lines.lists import preceding
from nsmc_jax._methods.parallel_lines.members import MeshMember
from nsmc_jax._methods.parallel_lines.patches import BLUR_ROUNDINGS, patches, swept

_NODES = 4  # on a chord: antithetic pairs, in as many strata
_STEP_POINTS = 256  # by which the step of an area's derivative is chosen


def volume_mass(assembly: Assembly, found: Boundary, noise: jax.Array) -> Mass:
    """`noise` is how far rounding may move a boundary, in the frame that the lattice came from."""
    log_cell, cell = _cell(assembly, found)
    cells = found.after * found.lengths / assembly.dim + swept(assembly, found, noise)
    volume, skin = reduce_together((cells, _skin(found)))
    return Mass.positive(log_cell, cell * volume, skin, jnp.int32(0))


def integral_mass(
    key: jax.Array,
    assembly: Assembly,
    found: Boundary,
    noise: jax.Array,
    fn: Function,
    whole: Shape,
) -> Mass:
    """The mean over a few random points of each chord, which is unbiased for any integrand."""
    n, crossings, lengths = assembly.dim, found.crossings, found.lengths
    weights, shift = found.after * lengths / n, draw_uniform(key, lengths.shape)
    shares = [(k + (1 - shift if k % 2 else shift)) / _NODES for k in range(_NODES)]
    nodes = jnp.hstack([crossings.points + x * lengths * crossings.headings for x in shares])
    weights = jnp.tile(weights, _NODES) / _NODES
    # What is not used borrows a point that is, so that `fn` is not called outside the body.
    spare = nodes[:, jnp.argmax(weights), None]

    def evaluate(points: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = found.lattice.point(jnp.where(used, points, spare)).T
        points = points if assembly.chart is None else assembly.chart.point(points)
        return points, jax.vmap(fn)(points).astype(real()).reshape(len(points), -1)

    # A chord may span a gap that is too short to be seen, where `fn` need have no value.
    points, values = evaluate(nodes, weights != 0)
    truncation_limit = jnp.isnan(values).any(axis=1) & (weights != 0)
    truncation_limit &= ~jax.lax.cond(
        truncation_limit.any(),
        jax.vmap(whole.inside),
        lambda _: truncation_limit,
        jax.lax.stop_gradient(points),
    )
    log_cell, cell = _cell(assembly, found)
    mass = weighted_mass(log_cell, jnp.where(truncation_limit, 0, cell * weights), values)

    depth = jnp.minimum(
        BLUR_ROUNDINGS * noise / found.lattice.spacing, jnp.maximum(lengths, preceding(lengths)) / 2
    )
    ends = crossings.points - found.outward * depth * crossings.headings
    on_boundary = jax.lax.stop_gradient(evaluate(ends, crossings.jump != 0)[1]) * jnp.exp(
        log_cell - mass.scale
    )
    flux = _flux(jnp.where(jnp.isnan(on_boundary), 0, on_boundary), swept(assembly, found, noise))
    rounding_scale = mass.absolute * jnp.nan_to_num(_skin(found).sum() / jnp.abs(weights).sum())
    return mass._replace(value=mass.value + flux, rounding_scale=rounding_scale)


@jax.custom_jvp
def _flux(values: jax.Array, swept: jax.Array) -> jax.Array:
    """Zeros, so that only a derivative needs the integrand's values on the boundary."""
    return jnp.zeros(values.shape[1])


_flux.defjvps(None, lambda change, _, values, swept: matmul(change, values))


def area_mass(
    assembly: Assembly, found: Boundary, noise: jax.Array, surface: Surface, derivative: bool
) -> Mass:
    areas, normals = patches(jax.lax.stop_gradient(assembly), found, noise)
    used, lattice = areas != 0, found.lattice
    points, normals, owner = (
        jnp.where(used, x, x[..., jnp.argmax(used), None]).T
        for x in (found.crossings.points, normals, found.crossings.owner)
    )
    density = AreaDensity(surface.fn, lattice.frame, assembly.chart)
    if (mesh := assembly.only_mesh) is not None:
        corners = lattice.coordinates(mesh.vertices.T).T[mesh.faces[owner]]
        points, normals = _carried(corners, points, normals)
    values = jax.vmap(density)(points, normals)
    if derivative and mesh is None:
        shown = np.arange(_STEP_POINTS) * jnp.sum(found.crossings.jump != 0) // _STEP_POINTS
        step = fit_step(
            surface.level(lattice.frame), points[shown], used[shown], 1 / lattice.spacing
        )
        values += surface.growth(density, points, used, step)
    return weighted_mass(density.log_unit, areas, values)


def mesh_area(mesh: MeshMember, chart: Frame | None) -> Mass:
    """The area of a mesh by itself needs no lines. Its faces are summed."""
    density = AreaDensity(None, Frame(jnp.zeros(3)), chart)
    normals = area_vectors(mesh.vertices[mesh.faces])
    used = normals.any(axis=1)
    values = jax.vmap(density)(normals, jnp.where(used[:, None], normals, 1))
    return weighted_mass(density.log_unit, 1.0 * used, values)


def _carried(
    corners: jax.Array, points: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same points and normals, moving with their triangles. A normal grows with its area."""
    fixed, areas = jax.lax.stop_gradient(corners), area_vectors(corners)
    areas /= jax.lax.stop_gradient(jnp.sum(areas * normals, axis=1, keepdims=True))
    offsets = fixed - points[:, None]
    shares = jnp.linalg.norm(jnp.cross(jnp.roll(offsets, 1, 1), jnp.roll(offsets, 2, 1)), axis=2)
    shares /= shares.sum(axis=1, keepdims=True)
    return points + jnp.sum(shares[..., None] * (corners - fixed), axis=1), areas


def _cell(assembly: Assembly, found: Boundary) -> tuple[jax.Array, jax.Array]:
    """The log volume of the lattice's cell, and a factor of 1 that carries its derivative."""
    log_cell = found.lattice.frame.log_det() + (
        0 if assembly.chart is None else assembly.chart.log_det()
    )
    fixed = jax.lax.stop_gradient(log_cell)
    return fixed, jnp.exp(log_cell - fixed)


def _skin(found: Boundary) -> jax.Array:
    """Roughly, the cells in a layer over each patch that is one unit of the frame thick."""
    return jnp.abs(found.crossings.jump) / (len(found.lattice.origin) / 2 * found.lattice.spacing)
