"""Convex members, whose chords have a formula."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import unwrap, with_inverse
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.kinds import take
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Chords, Flags, Shape
from nsmc_jax._core.arrays import select
from nsmc_jax._core.random import fixed_key
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.ellipsoids import FIXED_LINES
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, Enclosure
from nsmc_jax._methods.parallel_lines.lattice import Crossings, LineLattice, unrolled
from nsmc_jax._methods.parallel_lines.members.base import TARGET_LOAD, Member, MemberCrossings
from nsmc_jax._status import UNBOUNDED, Status, flag, has_no_volume, union

_BEYOND_PROBES = 1.4  # a convex body's corners may lie this many times as far as its longest ray
# What a hole leaves of an unbounded polytope may lie this many times as far as its farthest plane.
_BEYOND_PLANES = 4
# A stack's capacity is multiplied by its number of groups of this many bodies, up to a limit.
_GROUP, _MOST_GROUPS = 4, 16


class ConvexMember(Member):
    """One or many bodies with a formula for a line's chord. Only lines near each are tried."""

    def __init__(self, shape: Shape) -> None:
        self.stack = Stack.of(shape)

    def enclose(self) -> tuple[Enclosure, Flags]:
        enclosures, flags = self.stack.each(_enclose_convex)
        return enclosures, union(flags & ~UNBOUNDED)

    def _lines(self, capacity: int) -> int:
        return capacity // 2 * min(max(self.stack.count // _GROUP, 1), _MOST_GROUPS)

    def spacing(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> jax.Array:
        return enclosures.project(lattice).spacing_for(TARGET_LOAD * self._lines(capacity))

    def cross(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> MemberCrossings:
        projections, bodies = enclosures.project(lattice), self.stack.each(with_inverse)
        index, place, used, load_factor = projections.lines(self._lines(capacity))
        axis, owner = jnp.divmod(index, self.stack.count)

        def chord(owner: jax.Array, origin: jax.Array, heading: jax.Array) -> tuple[jax.Array, ...]:
            found = self._one(bodies, owner).segments(origin, heading)
            return found.lo[0], found.hi[0], found.flags | flag(found.broken(), Status.INVALID)

        lines = owner, lattice.point(unrolled(axis, place)), lattice.matrix[:, axis]
        lo, hi, flags = jax.vmap(chord, -1)(*lines)
        # An ellipsoid's extent along these lines is its extent in the rows of the next axis.
        reach = BEYOND * jnp.roll(projections.half_rows, self.stack.count)[index]
        ends = jnp.clip(jnp.stack([lo, hi]), -reach, reach)
        jump = (used & (ends[0] < ends[1])) * np.array([[1], [-1]], place.dtype)
        t = place[-1] + jnp.where(jump != 0, ends, 0)
        marks = flag(jnp.abs(ends) == reach, Status.UNBOUNDED)
        entries, exits = (
            Crossings(axis, place.at[-1].set(t[i]), jump[i], owner, marks[i]) for i in (0, 1)
        )
        # With the exits reversed, the same body owns coincident faces on entry and on exit.
        found = jax.tree.map(lambda a, b: jnp.hstack([a, b[..., ::-1]]), entries, exits)
        return MemberCrossings(found, load_factor, union(flags * used))

    def indicator(self, count: jax.Array) -> jax.Array:
        return jnp.minimum(count, 1)

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        # A body without volume owns no crossing, but its inverse would put NaN in the derivative.
        return self._one(self.stack.prepared()[0].members, owner).constraints(x).max()

    def _one(self, bodies: Shape, index: jax.Array) -> Shape:
        return take(bodies, index if self.stack.count > 1 else 0)


def _enclose_convex(shape: Shape) -> tuple[Enclosure, Flags]:
    core, _ = part = unwrap(shape)
    frame, flags, _ = core.locate(fixed_key())
    flags = jnp.where(part.check_parameters(), part.check_parameters(), flags)
    if isinstance(core, BallShape):
        radius = core.radius
    elif isinstance(core, Facets) and core.boxed:
        radius = (2 * core.dim) ** 0.5  # in the frame of a box
    else:
        chords = Chords.of(fixed_key(), core, frame, FIXED_LINES).segments
        radius = _BEYOND_PROBES * jnp.maximum(chords.hi, -chords.lo).max()
    found = Enclosure.of(part.outer(frame), radius)

    # A body without volume gets the empty enclosure. An unbounded one gets all of space, with a
    # matrix that guesses the size of the part that matters.
    guess = jnp.ones(())
    if isinstance(core, Facets):
        distances = jnp.abs(core.b) / jnp.linalg.norm(core.A, axis=1)
        guess = _BEYOND_PLANES * jnp.where(distances < np.inf, distances, 0).max()
    other = Enclosure.of(part.outer(Frame(jnp.zeros(core.dim))), guess)
    log_size = jnp.where(has_no_volume(flags), -np.inf, np.inf)
    other = jax.tree.map(jnp.nan_to_num, other)._replace(log_size=log_size)
    return select(flags == 0, found, other), flags
