"""The patch of the boundary that a crossing stands for: its area, its normal, and how it moves.

Areas and normals are in the lattice's coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, epsilon, library_settings, matmul
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary
from nsmc_jax._methods.parallel_lines.lists import following, preceding
from nsmc_jax._methods.parallel_lines.members.base import Member

BLUR_ROUNDINGS = 10  # crossings within this many rounding errors are on coincident faces
_MOST_FLAT = 1e-3  # the share of crossings at which a level's gradient may vanish by chance


def patches(
    assembly: Assembly, boundary: Boundary, rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The area of each patch, and its outward unit normal as a column."""
    gradients = jnp.zeros_like(boundary.crossings.place)
    for index, member in enumerate(assembly.members):
        own = boundary.member == index
        gradients = jnp.where(own, _gradients(member, boundary, own), gradients)
    gradients /= jnp.sum(jnp.abs(gradients), axis=0)
    normals = gradients / jnp.sqrt(jnp.sum(gradients**2, axis=0))
    normals *= boundary.outward * jnp.sign(jnp.sum(normals * boundary.crossings.headings, axis=0))
    return _areas(
        boundary, _counts(assembly, boundary, rounding) * boundary.outward, normals
    ), normals


def swept(assembly: Assembly, boundary: Boundary, rounding: jax.Array) -> jax.Array:
    """Zeros, whose derivatives are the volumes that the patches sweep out."""
    counts = _counts(assembly, boundary, rounding)
    each = [
        _swept_by(x, boundary, boundary.member == i, counts) for i, x in enumerate(assembly.members)
    ]
    return jnp.stack(each).sum(axis=0)


@jax.custom_jvp
def _swept_by(member: Member, boundary: Boundary, own: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.zeros_like(counts)


@_swept_by.defjvp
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
    change = jax.jvp(lambda member: jax.vmap(member.face, -1)(*points), (member,), (tangents[0],))[
        1
    ]
    return _swept_by(*primals), rates * change


def _areas(boundary: Boundary, counts: jax.Array, normals: jax.Array) -> jax.Array:
    """The area of each patch, with the sign of its normal's component along the line.

    A patch is crossed by the lines of axis k in proportion to |νₖ|, and is shared among the axes in
    proportion to νₖ⁴. So it counts little for lines that graze it.
    """
    shares = jnp.sum(normals * boundary.crossings.headings, axis=0) ** 3 / jnp.sum(
        normals**4, axis=0
    )
    # A few crossings may lack a normal by chance. If more do, the result is NaN.
    used, flat = counts != 0, (counts != 0) & ~jnp.isfinite(shares)
    too_flat = flat.sum() > _MOST_FLAT * used.sum()
    return jnp.where(used & ~flat, counts * shares, jnp.where(too_flat, np.nan, 0))


def _counts(assembly: Assembly, boundary: Boundary, rounding: jax.Array) -> jax.Array:
    """How many times each crossing counts. Of those that coincide, the last has their net jump."""
    crossings = boundary.crossings
    if assembly.is_one_level:
        return -crossings.jump * boundary.outward
    line, t = crossings.line, crossings.place[-1]
    error = rounding / boundary.lattice.spacing + epsilon() * jnp.sum(
        jnp.abs(crossings.place), axis=0
    )
    joined = (following(line) == line) & (following(crossings.jump) != 0)
    joined &= following(t) - t < BLUR_ROUNDINGS * error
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
    return matmul(boundary.lattice.matrix.T, gradients)
