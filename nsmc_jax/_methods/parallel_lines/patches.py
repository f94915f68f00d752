"""The patch of the boundary that a crossing stands for: its area, its normal, and how it moves.

Areas and normals are in the lattice's coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, epsilon, library_settings
from nsmc_jax._core.kernels import apply, materialised, reduce_together, total
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary
from nsmc_jax._methods.parallel_lines.lists import following, preceding
from nsmc_jax._methods.parallel_lines.members import Member

BLUR_ROUNDINGS = 10  # crossings that are no farther apart are those of faces that coincide
_MOST_FLAT = 1e-3  # the share of the crossings at which a level's slope may happen to vanish


def patches(assembly: Assembly, found: Boundary, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Their areas, and their outward unit normals as columns."""
    slopes = jnp.zeros_like(found.crossings.place)
    for index, member in enumerate(assembly.members):
        own = found.member == index
        slopes = jnp.where(own, _slopes(member, found, own), slopes)
    slopes /= total(jnp.abs(slopes))
    normals = slopes / jnp.sqrt(total(slopes**2))
    normals *= found.outward * jnp.sign(total(normals * found.crossings.headings))
    return _areas(found, _counts(assembly, found, noise) * found.outward, normals), normals


def swept(assembly: Assembly, found: Boundary, noise: jax.Array) -> jax.Array:
    """Zeros, whose derivatives are the volumes that the patches sweep out."""
    counts = _counts(assembly, found, noise)
    each = [_swept_by(x, found, found.member == i, counts) for i, x in enumerate(assembly.members)]
    return jnp.stack(each).sum(axis=0)


@jax.custom_jvp
def _swept_by(member: Member, found: Boundary, own: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.zeros_like(counts)


@_swept_by.defjvp
@library_settings()
def _swept_by_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    member, found, own, counts = primals
    slopes = _slopes(member, found, own)
    size = total(jnp.abs(slopes))
    # `_areas` divides by the length of its normal, just as a velocity must be divided.
    rates = _areas(found, -counts * own * found.outward, slopes / size) / jnp.where(
        size > 0, size, 1
    )
    points = _own_points(member, found, own)
    rise = jax.jvp(lambda member: jax.vmap(member.face, -1)(*points), (member,), (tangents[0],))[1]
    return _swept_by(*primals), rates * rise


def _areas(found: Boundary, counts: jax.Array, normals: jax.Array) -> jax.Array:
    """Signed as the normal's component along the line is.

    A patch is crossed by the lines of axis k in proportion to |νₖ|, and is shared among the axes
    in proportion to νₖ⁴. So it counts little for lines that graze it.
    """
    shares = total(normals * found.crossings.headings) ** 3 / total(normals**4)
    # A few crossings may lack a normal by chance. More than that have no derivative.
    used, flat = counts != 0, (counts != 0) & ~jnp.isfinite(shares)
    count, lacking = reduce_together((1.0 * used, 1.0 * flat))
    return jnp.where(
        used & ~flat, counts * shares, jnp.where(lacking > _MOST_FLAT * count, np.nan, 0)
    )


def _counts(assembly: Assembly, found: Boundary, noise: jax.Array) -> jax.Array:
    """How many times each crossing counts. Of those that coincide, the last has their net jump."""
    crossings = found.crossings
    if assembly.is_one_level:
        return -crossings.jump * found.outward
    line, t = crossings.line, crossings.place[-1]
    blur = BLUR_ROUNDINGS * (
        noise / found.lattice.spacing + epsilon() * total(jnp.abs(crossings.place))
    )
    joined = (
        (following(line) == line) & (following(t) - t < blur) & (following(crossings.jump) != 0)
    )
    first = jax.lax.cummax(jnp.where(preceding(joined), 0, jnp.arange(len(t), dtype=np.int32)))
    net = found.after - preceding(found.after)[first]
    return jnp.where(joined, 0, -net * found.outward)


def _own_points(member: Member, found: Boundary, own: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The owners and the points of a member's crossings. Any other repeats the first of those."""
    own &= found.crossings.jump != 0
    first, points = jnp.argmax(own), found.lattice.point(member.beside(found.crossings))
    owner = jnp.where(own, found.crossings.owner, found.crossings.owner[first] * own[first])
    return owner, materialised(jnp.where(own, points, points[:, first, None]))


def _slopes(member: Member, found: Boundary, own: jax.Array) -> jax.Array:
    """The gradient of the member's `face`."""
    owner, points = _own_points(member, found, own)
    slopes = jax.grad(lambda x: jax.vmap(member.face, -1)(owner, x).sum())(points)
    return materialised(apply(found.lattice.matrix.T, slopes))
