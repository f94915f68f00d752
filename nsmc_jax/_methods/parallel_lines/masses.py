"""The volume, integral or area that one lattice gives, from its `Boundary`.

Volumes and integrals come from the chords. Shape derivatives come from the crossings alone: each
stands for a patch of the boundary, which sweeps out its area times its normal velocity. Areas and
normals are in the lattice's coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polyhedron import area_vectors
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import PyTree, epsilon, library_settings, matmul, real, split_log
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.random import draw_uniform
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.curvature import AreaDensity
from nsmc_jax._measures.geodesics import Lengths, Level
from nsmc_jax._measures.surface import Surface, weighted_mass
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary
from nsmc_jax._methods.parallel_lines.lattice import transform
from nsmc_jax._methods.parallel_lines.lists import following, preceding
from nsmc_jax._methods.parallel_lines.members.base import Member
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember

_NODES = 4  # points on a chord, one in each of as many strata, in antithetic pairs
_WALK_POINTS = 128  # boundary points to which the walks of an area's derivative are fitted

_BLUR_ROUNDINGS = 10  # crossings within this many rounding errors are on coincident faces
_MOST_FLAT = 1e-3  # the share of crossings at which a level's gradient may vanish by chance


def volume_mass(assembly: Assembly, boundary: Boundary) -> Mass:
    log_cell, cell = cell_of(assembly, boundary)
    chords = boundary.indicator * boundary.lengths
    cells = chords / assembly.dim + _swept(assembly, boundary)
    return Mass.positive(log_cell, cell * cells.sum(), boundary_layer(boundary), jnp.int32(0))


def integral_mass(
    key: jax.Array, assembly: Assembly, boundary: Boundary, fn: Function, whole: Shape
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
    log_cell, cell = cell_of(assembly, boundary)
    mass = weighted_mass(log_cell, jnp.where(in_gap, 0, cell * weights), values)

    # The shape derivative needs the integrand on the boundary, which is taken just inside it.
    chords = jnp.maximum(lengths, preceding(lengths))
    depth = jnp.minimum(_BLUR_ROUNDINGS * boundary.rounding / boundary.lattice.spacing, chords / 2)
    ends = crossings.points - boundary.outward * depth * crossings.headings
    on_boundary = jax.lax.stop_gradient(evaluate(ends, crossings.jump != 0)[1])
    on_boundary *= jnp.exp(log_cell - mass.scale)
    on_boundary = jnp.where(jnp.isnan(on_boundary), 0, on_boundary)
    flux = _flux(on_boundary, _swept(assembly, boundary))
    layer = jnp.nan_to_num(boundary_layer(boundary) / jnp.abs(weights).sum())
    return mass._replace(value=mass.value + flux, rounding_scale=mass.absolute * layer)


@jax.custom_jvp
def _flux(values: jax.Array, swept: jax.Array) -> jax.Array:
    """Zero, with the derivative of `swept @ values`. Only that derivative computes `values`."""
    return jnp.zeros(values.shape[1])


_flux.defjvps(None, lambda change, _, values, swept: matmul(change, values))


def area_mass(assembly: Assembly, boundary: Boundary, surface: Surface, derivative: bool) -> Mass:
    """The sum over the patches."""
    counts = counts_of(assembly, boundary)
    if (mesh := assembly.only_mesh) is not None:
        return mesh_mass(assembly, mesh, boundary, surface.fn, counts)
    areas, points, normals, _ = _patches(assembly, boundary, counts)
    density = AreaDensity(surface.fn, boundary.lattice.frame, assembly.chart)
    values, used = jax.vmap(density)(points, normals), areas != 0
    if not derivative:
        return weighted_mass(density.log_unit, areas, values)
    surface = surface.replace(core=assembly.recentred(surface.core))
    subset = np.arange(_WALK_POINTS) * jnp.sum(boundary.crossings.jump != 0) // _WALK_POINTS
    level = Level(surface.core, boundary.lattice.frame)
    lengths = Lengths.fit(level, points[subset], used[subset], 1 / boundary.lattice.spacing)
    values += surface.shape_derivative(density, points, used, lengths)
    return weighted_mass(density.log_unit, areas, values)._replace(flags=lengths.flags)


def mesh_mass(
    assembly: Assembly, mesh: MeshMember, boundary: Boundary, fn: Function | None, counts: jax.Array
) -> Mass:
    """The sum over the patches of a lone mesh, which is differentiated by moving its faces."""
    areas, points, normals, owner = _patches(assembly, boundary, counts)
    corners = boundary.lattice.coordinates(mesh.vertices.T).T[mesh.faces[owner]]
    density = AreaDensity(fn, boundary.lattice.frame, assembly.chart)
    values = jax.vmap(density)(*_moving_with_faces(corners, points, normals))
    return weighted_mass(density.log_unit, areas, values)


def _moving_with_faces(
    corners: jax.Array, points: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same points and normals, with the derivatives that moving their faces gives them.

    The length of a normal changes in proportion to its face's area.
    """
    fixed, areas = jax.lax.stop_gradient(corners), area_vectors(corners)
    areas /= jax.lax.stop_gradient(jnp.sum(areas * normals, axis=1, keepdims=True))
    # A corner's share is the size of what the point spans with the other corners.
    offsets = jnp.roll(fixed - points[:, None], 1, 1)
    spanned = offsets if points.shape[1] == 2 else jnp.cross(offsets, jnp.roll(offsets, 1, 1))
    shares = jnp.linalg.norm(spanned, axis=2)
    shares /= shares.sum(axis=1, keepdims=True)
    return points + jnp.sum(shares[..., None] * (corners - fixed), axis=1), areas


def cell_of(assembly: Assembly, boundary: Boundary) -> tuple[jax.Array, jax.Array]:
    """The log volume of the lattice's cell, and a factor of 1 that carries its derivative."""
    log_det = 0 if assembly.chart is None else assembly.chart.log_det()
    return split_log(boundary.lattice.frame.log_det() + log_det)


def boundary_layer(boundary: Boundary) -> jax.Array:
    """Roughly the volume, in cells, of a layer over the boundary that is one frame unit thick."""
    lattice = boundary.lattice
    return jnp.abs(boundary.crossings.jump).sum() / (len(lattice.origin) / 2 * lattice.spacing)


def _patches(assembly: Assembly, boundary: Boundary, counts: jax.Array) -> tuple[jax.Array, ...]:
    """Each patch's area, point, outward unit normal and owner. Unused ones repeat a used one."""
    gradients = jnp.zeros_like(boundary.crossings.place)
    for index, member in enumerate(jax.lax.stop_gradient(assembly.members)):
        own = boundary.member == index
        gradients = jnp.where(own, _gradients(member, boundary, own), gradients)
    gradients /= jnp.sum(jnp.abs(gradients), axis=0)
    normals = gradients / jnp.sqrt(jnp.sum(gradients**2, axis=0))
    normals *= boundary.outward * jnp.sign(jnp.sum(normals * boundary.crossings.headings, axis=0))
    areas = _areas(boundary, counts * boundary.outward, normals)
    fields = boundary.crossings.points, normals, boundary.crossings.owner
    return areas, *(
        jnp.where(areas != 0, x, x[..., jnp.argmax(areas != 0), None]).T for x in fields
    )


def _swept(assembly: Assembly, boundary: Boundary) -> jax.Array:
    """Zeros, whose derivatives are the volumes that the patches sweep out."""
    counts, members = counts_of(assembly, boundary), assembly.members
    each = [swept_by(x, boundary, boundary.member == i, counts) for i, x in enumerate(members)]
    return jnp.stack(each).sum(axis=0)


@jax.custom_jvp
def swept_by(member: Member, boundary: Boundary, own: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.zeros_like(counts)


@swept_by.defjvp
@library_settings()
def _swept_by_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    member, boundary, own, counts = primals
    gradients = _gradients(member, boundary, own)
    size = jnp.sum(jnp.abs(gradients), axis=0)
    # The normal velocity is the level's change over the length of its gradient. `_areas` is
    # inversely proportional to the length of the normal that it is given, which supplies that.
    rates = _areas(boundary, -counts * own * boundary.outward, gradients / size)
    rates /= jnp.where(size > 0, size, 1)
    points = _own_points(member, boundary, own)
    _, change = jax.jvp(lambda x: jax.vmap(x.face, -1)(*points), (member,), (tangents[0],))
    return swept_by(*primals), rates * change


def _areas(boundary: Boundary, counts: jax.Array, normals: jax.Array) -> jax.Array:
    """The area of each patch, with the sign of its normal's component along the line.

    A patch is crossed by the lines of axis k in proportion to |νₖ|, and is shared among the axes in
    proportion to νₖ⁴. So it counts little for lines that graze it.
    """
    along = jnp.sum(normals * boundary.crossings.headings, axis=0)
    shares = along**3 / jnp.sum(normals**4, axis=0)
    # A few crossings may lack a normal by chance. If more do, the result is NaN.
    used, flat = counts != 0, (counts != 0) & ~jnp.isfinite(shares)
    too_flat = flat.sum() > _MOST_FLAT * used.sum()
    return jnp.where(used & ~flat, counts * shares, jnp.where(too_flat, np.nan, 0))


def counts_of(assembly: Assembly, boundary: Boundary) -> jax.Array:
    """How many times each crossing counts. Of those that coincide, the last has their net jump."""
    crossings = boundary.crossings
    if assembly.is_one_level:
        return -crossings.jump * boundary.outward
    line, t = crossings.line, crossings.place[-1]
    error = boundary.rounding / boundary.lattice.spacing
    error += epsilon() * jnp.abs(crossings.place).sum(axis=0)
    joined = (following(line) == line) & (following(crossings.jump) != 0)
    joined &= following(t) - t < _BLUR_ROUNDINGS * error
    first = jax.lax.cummax(jnp.where(preceding(joined), 0, jnp.arange(len(t), dtype=np.int32)))
    net = boundary.indicator - preceding(boundary.indicator)[first]
    return jnp.where(joined, 0, -net * boundary.outward)


def _own_points(member: Member, boundary: Boundary, own: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The owners and points of a member's crossings. Other entries repeat the first of those."""
    own &= boundary.crossings.jump != 0
    first, points = jnp.argmax(own), boundary.lattice.point(member.beside(boundary.crossings))
    owner = jnp.where(own, boundary.crossings.owner, boundary.crossings.owner[first] * own[first])
    return owner, jnp.where(own, points, points[:, first, None])


def _gradients(member: Member, boundary: Boundary, own: jax.Array) -> jax.Array:
    """The gradient of the member's `face` at each crossing, in the lattice's coordinates."""
    owner, points = _own_points(member, boundary, own)
    gradients = jax.grad(lambda x: jax.vmap(member.face, -1)(owner, x).sum())(points)
    return transform(boundary.lattice.matrix.T, gradients)
