"""A level set as a member, whose crossings are found on a grid."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import unwrap, with_inverse
from nsmc_jax._bodies.implicit import RESOLUTION, Implicit
from nsmc_jax._bodies.oracles import Oracle, refuse_boolean
from nsmc_jax._bodies.shape import Flags, Shape
from nsmc_jax._core.closures import Traced
from nsmc_jax._core.kernels import apply, total
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, Enclosure, longest_axis
from nsmc_jax._methods.parallel_lines.grid import RTOL, Grid, cross_level
from nsmc_jax._methods.parallel_lines.lattice import Crossings, Lattice
from nsmc_jax._methods.parallel_lines.looks import around_level, refinement
from nsmc_jax._methods.parallel_lines.members.base import Found, Member, as_stack
from nsmc_jax._status import UNBOUNDED, Status, flag, has, has_no_volume

_BEYOND_GUESS = 2  # how far it may lie beyond the radius that its chords suggest
_LOOK_SIDE = {2: 64, 3: 24}  # points across the grids that a level is enclosed by
_BESIDE = 2 * RTOL  # in spacings: clear of a root's bracket
_FEWEST_ACROSS = 3  # lines in a grid


class LevelMember(Member):
    """A level set under any maps. Once it is enclosed, its geometry is not relied on."""

    exact = False

    def __init__(self, shape: Shape) -> None:
        self.shape = with_inverse(shape)

    @property
    def core(self) -> Implicit:
        core = unwrap(self.shape).shape
        assert isinstance(core, Implicit)
        return core

    @property
    def point_work(self) -> int:
        fn = self.core.fn if isinstance(self.core, Oracle) else None
        return fn.program.work if isinstance(fn, Traced) else 0

    def _inner(self, x: jax.Array) -> jax.Array:
        chart = unwrap(self.shape).chart
        return x if chart is None else apply(chart.inverse(), x - chart.origin)

    def _distance(self, x: jax.Array) -> jax.Array:
        """Its square, from the anchor and in units of the bound."""
        core = self.core
        assert core.bound is not None
        return total(((self._inner(x) - core.anchor()) / core.bound) ** 2)

    def level(self, x: jax.Array) -> jax.Array:
        """Nothing beyond a stated bound is inside, so a level that says otherwise becomes inf."""
        found = self.core.level(self._inner(x))
        if self.core.bound is None:
            return found
        return jnp.where((self._distance(x) > 1) & ~(found > 0), np.inf, found)

    def enclose(self) -> tuple[Enclosure, Flags]:
        core, part = self.core, unwrap(self.shape)
        flags, radius = part.faults() & ~UNBOUNDED, core.bound
        if radius is None:
            # From a centre that is not inside nothing is learnt, which matters if nothing else is.
            radius = jnp.where(core.inside(core.anchor()), _BEYOND_GUESS * core.guess_radius(), 0)
            flags |= flag(~(radius > 0), Status.BAD_CENTER)
            radius = jnp.where(radius > 0, radius, np.inf)
        else:
            flags |= flag(~jnp.greater(radius, 0) & ~has_no_volume(flags), Status.INVALID)
        radius = jnp.where(has_no_volume(flags), 0, BEYOND * radius)
        return as_stack(Enclosure.of(part.outer(Frame(core.anchor())), radius)), flags

    def tighten(self, own: Enclosure, limit: Enclosure, alone: bool) -> Enclosure:
        own, core = own.around_all(), self.core
        limit = limit if core.bound is None else limit.smaller(own)
        return as_stack(
            around_level(
                self.level, own, limit, _LOOK_SIDE[core.dim], core.geometry != "general", not alone
            )
        )

    def _side(self, room: int) -> int:
        """Points across the grid, at which a ball's crossings fill most of the room."""
        return round((room / 3.5) ** 0.5) if self.shape.dim == 3 else room // 8

    def spacing(self, lattice: Lattice, enclosures: Enclosure, room: int) -> jax.Array:
        """Fine features, and a raised `resolution`, ask for fewer lines with more points each."""
        side, n = self._side(room), self.shape.dim
        finer = refinement(self.level, enclosures.around_all(), side)
        if self.core.resolution > RESOLUTION:
            finer = jnp.maximum(finer, self.core.resolution / side)
        across = jnp.maximum(side / finer ** (1 / (n - 1)), _FEWEST_ACROSS)
        # A bound on its radius in any turned lattice, which is exact for a ball.
        radius = longest_axis(apply(lattice.inverse, enclosures.matrix[0]))
        return (enclosures.log_size[0] > -np.inf) * 2 * radius / (across - 1)

    def cross(self, lattice: Lattice, enclosures: Enclosure, room: int) -> Found:
        radius = jnp.sqrt(total(apply(lattice.inverse, enclosures.matrix[0]).T ** 2).max())
        grid = Grid.around(
            lattice.coordinates(enclosures.centre[0]), radius, self._side(room), lattice.shift
        )
        found, fill, invalid = cross_level(
            lambda y: self.level(lattice.point(y)), self.core.continuous, grid, room
        )
        # A level may overflow anywhere. It matters at the stated bound, and at the end of the grid.
        t, centre = found.place[-1], total(found.headings * (grid.corner + radius)[:, None])
        infinite, marks = has(found.flags, Status.UNBOUNDED), found.flags & ~UNBOUNDED
        marks |= flag(infinite & (jnp.abs(t - centre) > radius - grid.step / 8), Status.UNBOUNDED)
        if self.core.bound is not None:
            at_bound = jax.vmap(self._distance, 1)(lattice.point(found.points)) > 1 / BEYOND
            marks |= flag(infinite & at_bound, Status.REACHES_BOUND)
        present = enclosures.log_size[0] > -np.inf
        found = found._replace(jump=found.jump * present, flags=marks)
        return Found(found, fill * present, flag(invalid & present, Status.INVALID))

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        member = self if self.core.continuous else refuse_boolean(self)
        return member.core.level(member._inner(x))

    def beside(self, crossings: Crossings) -> jax.Array:
        return crossings.points + _BESIDE * crossings.owner * crossings.headings
