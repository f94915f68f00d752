"""The crossings of one random lattice with the boundary of a whole set operation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import matmul, zeros_of
from nsmc_jax._core.random import draw_uniform
from nsmc_jax._geometry.spheres import rotations
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.enclosures import Enclosure
from nsmc_jax._methods.parallel_lines.lattice import Crossings, LineLattice
from nsmc_jax._methods.parallel_lines.lists import (
    along_lines,
    compact,
    following,
    preceding,
    running_sum,
    sharing_a_cell,
)
from nsmc_jax._methods.parallel_lines.members.base import TARGET_LOAD
from nsmc_jax._status import union

_MOST_ATTEMPTS = 24  # at a spacing whose crossings fit the capacity
# Crossings within this many spacings keep their order, so one of two coincident faces owns all.
TIE = 2.0**-13
# Members that cross lines within one cell may meet between the lines. These are the sizes of a
# cell, in spacings, before and after so many crossings of the whole are seen that it matters less.
_CONTACT_CELLS, _ENOUGH_SEEN = (3.0, 0.5), 16
_EXPOSED = 1 / 8  # the least capacity for the whole, as a share of that for all its members


class LatticeSpec(NamedTuple):
    """What the pilot has chosen, and all random lattices of a run share."""

    frame: LineLattice  # a lattice of unit spacing, in which the members are roughly unit balls
    spacing: jax.Array
    enclosures: tuple[Enclosure, ...]  # of each member
    region: Enclosure  # where the whole body is expected to lie
    rounding: jax.Array  # how far rounding may move a boundary, in units of the frame
    sides: jax.Array | None = None  # of the faces of a lone mesh, for its volume


class Boundary(NamedTuple):
    """The crossings of the whole body, in order along each line, with its indicator's jumps."""

    lattice: LineLattice
    crossings: Crossings
    member: jax.Array  # the index of the member that each crossing lies on
    outward: jax.Array  # 1 where the outside lies ahead, and -1 where it lies behind
    indicator: jax.Array  # the indicator of the whole, up to the next crossing
    load_factor: jax.Array
    flags: jax.Array
    contacts: jax.Array | None  # points where members come near each other, or NaN
    rounding: jax.Array  # as in `LatticeSpec`
    grids: jax.Array  # for each member, its `MemberCrossings.unresolved` and `step`

    @property
    def lengths(self) -> jax.Array:
        """The distance from each crossing to the next, or 0 where the line is outside."""
        t = self.crossings.place[-1]
        return jnp.where(self.indicator != 0, following(t) - t, 0)

    @property
    def spacing_factor(self) -> jax.Array:
        """The change of spacing that would bring the load factor to its target."""
        return (self.load_factor / TARGET_LOAD) ** (1 / (len(self.lattice.origin) - 1))


_Attempt = tuple[jax.Array, jax.Array, Boundary]  # the count, the next spacing, the last result


@functools.partial(jax.jit, static_argnums=3)  # so that the pilot and the run share one trace
def find_boundary(key: jax.Array, assembly: Assembly, spec: LatticeSpec, capacity: int) -> Boundary:
    """Draw a lattice and cross the body. The spacing widens until the crossings fit `capacity`."""
    n, frame = assembly.dim, spec.frame
    angles, shift, stagger = jnp.split(draw_uniform(key, (n + 4,)), [3, n + 3])
    rotation = rotations(n, angles)
    axes, inverse = matmul(frame.matrix, rotation), matmul(rotation.T, frame.inverse)

    @jax.jit
    def attempt(spacing: jax.Array) -> Boundary:
        origin = frame.origin + spacing * matmul(axes, shift)
        lattice = LineLattice(origin, spacing * axes, inverse / spacing, spacing, stagger[0])
        return _cross(assembly, lattice, spec, capacity)

    def overflows(state: _Attempt) -> jax.Array:
        attempts, _, boundary = state
        return (boundary.load_factor > 1) & (attempts < _MOST_ATTEMPTS)

    def again(state: _Attempt) -> _Attempt:
        attempts, spacing, _ = state
        boundary = attempt(spacing)
        return attempts + 1, spacing * boundary.spacing_factor, boundary

    # The loop starts from a placeholder, so that `attempt` is compiled only once.
    blank = zeros_of(attempt.eval_shape(spec.spacing))
    first = jnp.int32(0), spec.spacing, blank._replace(load_factor=blank.load_factor + np.inf)
    return jax.lax.while_loop(overflows, again, first)[2]


def contact_cell(crossings: jax.Array) -> jax.Array:
    """The size of a cell within which members count as near, given the crossings seen."""
    return jnp.where(crossings < _ENOUGH_SEEN, *_CONTACT_CELLS)


def _cross(assembly: Assembly, lattice: LineLattice, spec: LatticeSpec, capacity: int) -> Boundary:
    members, enclosures, rounding = assembly.members, spec.enclosures, spec.rounding
    found = [x.cross(lattice, own, capacity) for x, own in zip(members, enclosures, strict=True)]
    load = jnp.stack([x.load_factor for x in found]).max()
    flags = union([x.flags for x in found])
    grids = jnp.array([[x.unresolved, x.step] for x in found])
    every = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *(x.crossings for x in found))
    member = jnp.concatenate([jnp.full_like(x.crossings.axis, i) for i, x in enumerate(found)])
    if assembly.is_one_level:  # A grid finds them in order.
        after, outward = running_sum(every.jump), -jnp.sign(every.jump)
        return Boundary(lattice, every, member, outward, after, load, flags, None, rounding, grids)

    line, t = every.line, every.place[-1]
    order = along_lines(line, jnp.round(t / TIE), every.jump != 0)
    jump, owners = every.jump[order], member[order]
    counts = running_sum(jnp.where(owners == np.arange(len(members))[:, None], jump, 0))
    own = [x.indicator(count) for x, count in zip(members, counts, strict=True)]
    after = assembly.indicator(own)
    # Only one member changes at a crossing, so this sum is the change of that member.
    inward = sum(sign * (x - preceding(x)) for sign, x in zip(assembly.signs, own, strict=True))

    size = min(len(jump), max(capacity, int(_EXPOSED * len(jump))))
    chosen, count = compact(after != preceding(after), size)
    used = jnp.arange(size) < count
    after, outward = (jnp.where(used, x[chosen], 0) for x in (after, -jnp.sign(inward)))
    crossings = every.take(order[chosen])._replace(jump=after - preceding(after))

    contacts = None
    if assembly.may_zoom:
        cells = jnp.floor(every.points / contact_cell(count)).astype(np.int32)
        others, same = sharing_a_cell(cells, every.jump != 0)
        contacts = jnp.where(same & (member[others] != member), every.points, np.nan)
    load = jnp.maximum(load, count / size)
    member = owners[chosen]
    return Boundary(
        lattice, crossings, member, outward, after, load, flags, contacts, rounding, grids
    )
