"""The crossings of one random lattice with the boundary of a whole set operation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.kernels import apply, materialised
from nsmc_jax._core.random import draw_uniform
from nsmc_jax._geometry.spheres import rotations
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.enclosures import Enclosure
from nsmc_jax._methods.parallel_lines.lattice import Crossings, Lattice
from nsmc_jax._methods.parallel_lines.lists import (
    along_lines,
    compact,
    following,
    preceding,
    running_sum,
    sharing_a_cell,
)
from nsmc_jax._methods.parallel_lines.members import FILL
from nsmc_jax._status import union

_MOST_TRIES = 24  # of a spacing; each is wider, by what the last one lacked
_TIE = 2.0**-13  # in spacings; nearer crossings keep their order, so one of equal faces owns all
# Members that cross lines in one cell of this size, in spacings, may meet between the lines. The
# second is for once so many crossings of the whole are seen, beside which that matters less.
_NEAR, _SEEN = (3.0, 0.5), 16
_EXPOSED = 1 / 8  # of many crossings, the share that has room on the boundary of the whole


class Setting(NamedTuple):
    """What a survey has settled on."""

    frame: Lattice  # of unit spacing, in which the members are about round and of unit size
    spacing: jax.Array
    enclosures: tuple[Enclosure, ...]  # of each member
    region: Enclosure  # beyond which nothing is expected
    noise: jax.Array  # how far rounding may move a boundary, in the frame


class Boundary(NamedTuple):
    """Its crossings are in order along each line, and their jumps are those of the whole."""

    lattice: Lattice
    crossings: Crossings
    member: jax.Array
    outward: jax.Array  # 1 where the outside lies ahead, and -1 where it lies behind
    after: jax.Array  # the indicator of the whole, up to the next crossing
    fill: jax.Array
    flags: jax.Array
    contacts: jax.Array | None  # points where members come near each other, or NaN

    @property
    def lengths(self) -> jax.Array:
        """From each crossing to the next, where that is inside."""
        t = self.crossings.place[-1]
        return jnp.where(self.after != 0, following(t) - t, 0)


@functools.partial(jax.jit, static_argnums=3)  # so that a survey and the run share one trace
def find_boundary(key: jax.Array, assembly: Assembly, setting: Setting, room: int) -> Boundary:
    """Where the crossings do not fit their room, the spacing is widened until they do."""
    n, frame = assembly.dim, setting.frame
    angles, shift, stagger = jnp.split(draw_uniform(key, (n + 4,)), [3, n + 3])
    turn = materialised(rotations(n, angles))
    axes, inverse = apply(frame.matrix, turn), apply(turn.T, frame.inverse)

    @jax.jit
    def attempt(spacing: jax.Array) -> Boundary:
        origin = frame.origin + spacing * apply(axes, shift)
        lattice = Lattice(origin, spacing * axes, inverse / spacing, spacing, stagger[0])
        return _cross(assembly, lattice, setting.enclosures, room)

    def again(
        state: tuple[jax.Array, jax.Array, Boundary],
    ) -> tuple[jax.Array, jax.Array, Boundary]:
        found = attempt(state[1])
        return state[0] + 1, state[1] * (found.fill / FILL) ** (1 / (n - 1)), found

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), attempt.eval_shape(setting.spacing))
    first = jnp.int32(0), setting.spacing, blank._replace(fill=blank.fill + np.inf)
    return jax.lax.while_loop(lambda x: (x[2].fill > 1) & (x[0] < _MOST_TRIES), again, first)[2]


def contact_cell(crossings: jax.Array) -> jax.Array:
    """The size of the cells in which members are near each other, given how much has been seen."""
    return jnp.where(crossings < _SEEN, *_NEAR)


def _cross(
    assembly: Assembly, lattice: Lattice, enclosures: tuple[Enclosure, ...], room: int
) -> Boundary:
    members = assembly.members
    found = [x.cross(lattice, own, room) for x, own in zip(members, enclosures, strict=True)]
    fill, flags = jnp.stack([x.fill for x in found]).max(), union([x.flags for x in found])
    every = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *(x.crossings for x in found))
    member = jnp.concatenate([jnp.full_like(x.crossings.axis, i) for i, x in enumerate(found)])
    if assembly.is_one_level:  # A grid finds them in order.
        after, outward = running_sum(every.jump), -jnp.sign(every.jump)
        return Boundary(lattice, every, member, outward, after, fill, flags, None)

    line, t = every.line, every.place[-1]
    order = along_lines(line, jnp.round(t / _TIE), every.jump != 0)
    jump, owners = every.jump[order], member[order]
    counts = running_sum(jnp.where(owners == np.arange(len(members))[:, None], jump, 0))
    own = [x.indicator(count) for x, count in zip(members, counts, strict=True)]
    after = assembly.indicator(own)
    # A sum of all members' changes is that of the one whose crossing it is.
    inward = sum(sign * (x - preceding(x)) for sign, x in zip(assembly.signs, own, strict=True))

    size = min(len(jump), max(room, int(_EXPOSED * len(jump))))
    chosen, count = compact(after != preceding(after), size)
    after, outward = (
        jnp.where(jnp.arange(size) < count, x[chosen], 0) for x in (after, -jnp.sign(inward))
    )
    crossings = every.take(order[chosen])._replace(jump=after - preceding(after))

    contacts = None
    if assembly.may_zoom:
        cells = jnp.floor(every.points / contact_cell(count)).astype(np.int32)
        others, same = sharing_a_cell(cells, every.jump != 0)
        contacts = jnp.where(same & (member[others] != member), every.points, np.nan)
    fill = jnp.maximum(fill, count / size)
    return Boundary(lattice, crossings, owners[chosen], outward, after, fill, flags, contacts)
