"""A level set as a member, whose crossings are found on a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import unwrap, with_inverse
from nsmc_jax._bodies.implicit import RESOLUTION, Implicit
from nsmc_jax._bodies.oracles import refuse_boolean
from nsmc_jax._bodies.shape import Flags, Shape
from nsmc_jax._core.arrays import matmul, real, select
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, LEAST_GAIN, Enclosure, longest_axis
from nsmc_jax._methods.parallel_lines.lattice import Crossings, LineLattice
from nsmc_jax._methods.parallel_lines.members.base import Member, MemberCrossings, as_stack
from nsmc_jax._methods.parallel_lines.members.grid import (
    RTOL,
    Level,
    LevelGrid,
    cross_level,
    unresolved_share,
)
from nsmc_jax._status import UNBOUNDED, Status, flag, has, has_no_volume

_BEYOND_GUESS = 2  # a level set may reach this many times the radius that its chords suggest
_BESIDE = 2 * RTOL  # this many spacings from a root is clear of its bracket
_FEWEST_ACROSS = 3  # lines across a grid

# The pilot's search for an enclosure.
_PILOT_SIDE = {2: 64, 3: 24}  # points across its grids, by dimension
# A level may reach 0 beside a point where it is less than this many times its change in one step.
_CHANGE_MARGIN = 1.25
_ENLARGEMENT = 3  # of an ellipsoid that proves too small
_MOST_PASSES = 24


class LevelMember(Member):
    """A level set under any affine maps. Once it is enclosed, its `geometry` is not relied on."""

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
        return self.core.traits.level_work

    def _inner(self, x: jax.Array) -> jax.Array:
        chart = unwrap(self.shape).chart
        return x if chart is None else matmul(chart.inverse(), x - chart.origin)

    def _squared_distance(self, x: jax.Array) -> jax.Array:
        """From the anchor, in units of the bound."""
        core = self.core
        assert core.bound is not None
        # Term by term, XLA fuses this with the level. With `sum`, a torus takes a fifth longer.
        return functools.reduce(jnp.add, ((self._inner(x) - core.anchor()) / core.bound) ** 2)

    def level(self, x: jax.Array) -> jax.Array:
        """Nothing beyond a stated bound is inside, so a level that says otherwise becomes inf."""
        found = self.core.level(self._inner(x))
        if self.core.bound is None:
            return found
        return jnp.where((self._squared_distance(x) > 1) & ~(found > 0), np.inf, found)

    def enclose(self) -> tuple[Enclosure, Flags]:
        core, part = self.core, unwrap(self.shape)
        flags, radius = part.check_parameters() & ~UNBOUNDED, core.bound
        if radius is None:
            # A centre that is not inside gives no radius. That is a fault only if no other member
            # bounds this one, which `fit_lattice` decides.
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
        connected = core.geometry != "general"
        return as_stack(_enclose_level(self.level, own, limit, connected, not alone))

    def _side(self, capacity: int) -> int:
        """The points across a grid at which a ball's crossings take most of the capacity."""
        return round((capacity / 3.5) ** 0.5) if self.shape.dim == 3 else capacity // 8

    def spacing(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> jax.Array:
        """A raised `resolution` asks for fewer lines with more points each."""
        side, n, resolution = self._side(capacity), self.shape.dim, self.core.resolution
        finer = resolution / side if resolution > RESOLUTION else 1
        across = max(side / finer ** (1 / (n - 1)), _FEWEST_ACROSS)
        # A bound on its radius in any turned lattice, which is exact for a ball.
        radius = longest_axis(matmul(lattice.inverse, enclosures.matrix[0]))
        return (enclosures.log_size[0] > -np.inf) * 2 * radius / (across - 1)

    def cross(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> MemberCrossings:
        radius = jnp.linalg.norm(matmul(lattice.inverse, enclosures.matrix[0]), axis=1).max()
        middle = lattice.coordinates(enclosures.centre[0])
        grid = LevelGrid.around(middle, radius, self._side(capacity), lattice.shift)

        def level(y: jax.Array) -> jax.Array:
            return self.level(lattice.point(y))

        found, load, invalid = cross_level(level, self.core.continuous, grid, capacity)
        # A level may overflow anywhere. It matters at the stated bound, and at the end of the grid.
        t, centre = found.place[-1], middle[found.axis]
        infinite, marks = has(found.flags, Status.UNBOUNDED), found.flags & ~UNBOUNDED
        marks |= flag(infinite & (jnp.abs(t - centre) > radius - grid.step / 8), Status.UNBOUNDED)
        if self.core.bound is not None:
            at_bound = jax.vmap(self._squared_distance, 1)(lattice.point(found.points)) > 1 / BEYOND
            marks |= flag(infinite & at_bound, Status.REACHES_BOUND)
        present = enclosures.log_size[0] > -np.inf
        found = found._replace(jump=found.jump * present, flags=marks)
        flags, unresolved = (
            flag(invalid & present, Status.INVALID),
            unresolved_share(level, found, grid),
        )
        return MemberCrossings(found, load * present, flags, unresolved, grid.step)

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        member = self if self.core.continuous else refuse_boolean(self)
        return member.core.level(member._inner(x))

    def beside(self, crossings: Crossings) -> jax.Array:
        return crossings.points + _BESIDE * crossings.owner * crossings.headings


def _enclose_level(
    level: Level, start: Enclosure, limit: Enclosure, connected: bool, may_vanish: bool
) -> Enclosure:
    """An ellipsoid around a level set, or around as much of it as lies within `limit`.

    Each pass lays a grid over the last ellipsoid. It keeps the points near which the level might be
    negative and, unless the set is `connected`, those where the level is flat and so tells nothing.
    If it keeps none and the set `may_vanish`, the enclosure is empty.
    """
    n = len(start.centre)
    side = _PILOT_SIDE[n]
    step = 2 / (side - 1)
    cells = np.indices((side,) * n, np.int32).reshape(n, -1)
    points = (step * cells - 1).astype(real())
    radii, strides = np.linalg.norm(points, axis=0), side ** np.arange(n)[::-1, None]
    moves = np.vstack([strides * (cells < side - 1), -strides * (cells > 0)])
    neighbours = (np.arange(side**n) + moves).astype(np.int32)

    def refit(state: tuple[Enclosure, jax.Array]) -> tuple[Enclosure, jax.Array]:
        last, passes = state
        x = last.point(points)
        levels = jax.vmap(level, 1)(x)
        depths = jnp.where(limit.log_size < np.inf, jnp.sum(limit.coordinates(x) ** 2, axis=0), 0)
        change = functools.reduce(jnp.fmax, [jnp.abs(levels[i] - levels) for i in neighbours])
        near = (levels <= _CHANGE_MARGIN * change) | ((change == 0) & (not connected))
        near &= (radii < 1 + step) & (depths < (1 + step) ** 2)
        tighter = last.around(points, near, step / 2)
        grows = jnp.any((levels <= 0) & (radii > 1 + step / 2) & (depths < 1))
        grows &= last.log_size < limit.log_size
        following = select(grows, last.grown(_ENLARGEMENT).smaller(limit), last.smaller(tighter))
        size = jnp.where(grows & (passes == 1), np.inf, following.log_size)
        if may_vanish:
            size = jnp.where(jnp.any(near | jnp.isnan(levels)), size, -np.inf)
        goes_on = grows | (last.log_size - tighter.log_size > LEAST_GAIN)
        return following._replace(log_size=size), jnp.where(goes_on, passes - 1, 0)

    first = start.smaller(limit)
    passes = jnp.where(jnp.isfinite(first.log_size), _MOST_PASSES, 0)
    return jax.lax.while_loop(lambda state: state[1] > 0, refit, (first, passes))[0].smaller(limit)
