"""Shapes whose boundary has to be searched for: the common part."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Chords, Flags, Located, Shape, Traits, View
from nsmc_jax._core.arrays import Array, T, map_nodes, real
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.kernels import any_of, reduce_together
from nsmc_jax._core.random import draw_directions, fixed_key
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.roots import Level, first_exit, on_boundary, refine
from nsmc_jax._geometry.scan import Grid, scan
from nsmc_jax._geometry.segments import WHOLE_LINE, Segments, Window
from nsmc_jax._status import Status, flag

RESOLUTION = 256  # the default number of points in the scan of a line
MAX_SEGMENTS = 4  # and of the pieces that it may find
# A star is probed on so many lines, at so many points on each side of each crossing.
STAR_LINES, _STAR_POINTS, _BLACK_BOX_STAR_POINTS = 256, 24, 8
_STAR_REACH = 8  # the farthest probe, in units of the longest extent
_STAR_MARGIN = 1e-3  # the share of an extent that probes keep from its crossing
_PROBES_AT_ONCE = 2**20  # numbers, which is what a block of lines holds on the CPU
# A scan's radius is guessed from the chords along some axes, and along some random directions.
_GUESS_AXES, _GUESS_DIRECTIONS = 256, 64
SIDES = np.array([-1, 1], np.int8)  # the two rays of a line


class Implicit(Shape):
    """The set where `level` is at most 0."""

    # A subclass may set these on its instances.
    bound: Array | None = None  # a distance from the anchor that the shape is known to stay within
    resolution: int = RESOLUTION
    max_segments: int = MAX_SEGMENTS
    continuous: bool = True
    any_frame: bool = False  # whether a `view` may start at an origin that `locate` did not give

    def level(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    @property
    def width(self) -> int:
        return self.dim * (self.resolution if self.geometry == "general" else 2)

    def inside(self, x: jax.Array) -> jax.Array:
        shape, x = jax.lax.stop_gradient((self, x))
        return shape.level(x) <= 0

    def constraints(self, x: jax.Array) -> jax.Array:
        return self.level(x)[None]

    def view(self, frame: Frame) -> View:
        if self.geometry == "general":
            return super().view(frame)
        return lambda z, window=None: self._chord(frame.origin, frame.vector(z))

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        def scanned() -> Segments:
            return self._scan(origin, direction, window)

        def shortcut() -> Segments:
            found = self._without_scan(origin, direction)
            spare = (0, self._slots - len(found.lo))
            return found._replace(lo=jnp.pad(found.lo, spare), hi=jnp.pad(found.hi, spare))

        usable = self._needs_no_scan(origin)
        return scanned() if usable is None else jax.lax.cond(usable, shortcut, scanned)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        if self.geometry == "general" and not keep:
            return Located(Frame(self.anchor()))
        return Shape.locate(self.rough(), key, hint, keep)

    def rough(self) -> "Implicit":
        """The same set, with chords that need only hold the right volume on average."""
        return self

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, jax.Array]:
        flags, rounding = super().audit(found, chords)
        return flags if self.geometry == "general" else self.star_faults(chords), rounding

    def star_faults(self, chords: Chords) -> Flags:
        """Probe some lines on both sides of their crossings, for a body that is no star."""
        frame, directions, found = chords
        directions = frame.vector(directions[:STAR_LINES])
        ends = jnp.concatenate([found.lo[:STAR_LINES, :1], found.hi[:STAR_LINES, :1]], axis=1)
        lengths = jnp.abs(ends)
        longest = reduce_together(maxima=(lengths[:, 0], lengths[:, 1]))
        log_reach = jnp.log(_STAR_REACH * jnp.maximum(*longest) / lengths)

        def contradicts(share: Array, beyond: Array) -> jax.Array:
            # Beyond the boundary, the power puts more of the points close to it.
            far = (1 + _STAR_MARGIN) * jnp.exp(share * jnp.sqrt(share) * log_reach)
            t = ends * jnp.where(beyond, far, (1 - _STAR_MARGIN) * share)
            x = frame.origin + t[..., None] * directions[:, None]
            inside = jax.vmap(jax.vmap(self.inside))(x)
            if self.bound is not None:
                inside &= ~beyond | (jnp.linalg.norm(x - self.anchor(), axis=-1) <= self.bound)
            return (inside == beyond) & (lengths > 0)

        points = _BLACK_BOX_STAR_POINTS if has_black_box(self) else _STAR_POINTS
        probes = _star_probes(points, len(ends))
        if 2 * points * ends.size * self.dim <= _PROBES_AT_ONCE:
            broken = jax.vmap(contradicts)(*probes)
        else:
            broken = jax.lax.map(lambda probe: contradicts(*probe), probes)
        return flag(any_of(broken) & (jnp.maximum(*longest) < jnp.inf), Status.NOT_STAR)

    def _attach(
        self, t: jax.Array, inward: Array, origin: jax.Array, direction: jax.Array
    ) -> jax.Array:
        """Give crossings found without derivatives their derivative."""
        level = jax.tree_util.Partial(type(self).level, self)
        return on_boundary(t, jnp.asarray(inward, t.dtype), level, origin, direction)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The one segment around an inside origin that the shape is a star about."""
        t, flags = _search_both_ways(*jax.lax.stop_gradient((self, origin, direction)))
        t = self._attach(t, -SIDES, origin, direction)
        return Segments.of(t[0], t[1], flags)

    def _exit(self, level: Level, heading: jax.Array) -> jax.Array:
        """Where the ray along `heading`, which has this level, leaves."""
        return first_exit(level, self.continuous, has_black_box(self))

    def _needs_no_scan(self, origin: jax.Array) -> jax.Array | None:
        """Whether `_without_scan` is right from this origin; None if it is from no origin."""
        if self.geometry == "general":
            return None
        inside = self.level(origin) < 0
        return inside if self.geometry == "convex" else inside & jnp.all(origin == self.anchor())

    def _without_scan(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The segments of a line, found without a scan."""
        return self._chord(origin, direction)

    @property
    def _slots(self) -> int:
        return 1 if self.geometry == "convex" else self.max_segments

    def guess_radius(self) -> jax.Array:
        """A distance from the anchor that the shape is expected to stay within."""
        # Within a `cond`, `vmap` broadcasts even a constant key. XLA would move that broadcast
        # through the generator by one operation a pass, and report a circular simplification.
        key = jax.lax.optimization_barrier(fixed_key())
        axes = jnp.eye(min(self.dim, _GUESS_AXES), self.dim)
        directions = jnp.vstack([axes, draw_directions(key, self.dim, _GUESS_DIRECTIONS)])
        found = jax.vmap(self.rough().view(Frame(self.anchor())))(directions)
        reach = jnp.maximum(found.hi, -found.lo).max(axis=1)
        box_corner = jnp.sqrt(self.dim * jnp.mean(reach[: len(axes)] ** 2))
        return jnp.maximum(2 * reach.max(), 1.1 * box_corner)

    def _scan(self, origin: jax.Array, direction: jax.Array, window: Window) -> Segments:
        shape, start, heading = jax.lax.stop_gradient((self, origin, direction))
        stated, expensive = self.bound is not None, has_black_box(self)
        radius = shape.guess_radius() if shape.bound is None else shape.bound
        lo, hi = jax.lax.stop_gradient(window or WHOLE_LINE)
        grid = Grid.of(start - shape.anchor(), heading, radius, stated, lo, hi, self.resolution)
        found = scan(
            jax.tree_util.Partial(_level_at, shape, start, heading),
            lambda level, ends, floor: refine(level, ends, self.continuous, expensive, floor),
            lambda t, inward: self._attach(t, inward, origin, direction),
            grid,
            self._slots,
            moving=(self, origin, direction) if self.continuous and not expensive else (),
        )
        # A radius is guessed from the centre, so a guess of nothing is the centre's fault.
        fault = flag(~jnp.greater(radius, 0), Status.INVALID if stated else Status.BAD_CENTER)
        return found._replace(flags=found.flags | fault)

    @property
    def traits(self) -> Traits:
        smooth = self.differentiable
        return Traits(has_constraints=smooth, has_level=smooth, may_be_smooth=True)

    def volume_view(self, frame: Frame) -> View:
        return Shape.volume_view(self.rough(), frame)


@jax.jit  # so that rounding, audit and sampling share one trace
def _search_both_ways(
    shape: Implicit, origin: jax.Array, direction: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The two ends of a chord, and its statuses."""

    def search(side: jax.Array) -> jax.Array:
        def level(t: jax.Array) -> jax.Array:
            return shape.level(origin + (side * t) * direction)

        return side * shape._exit(level, side * direction)

    t, centre = jax.vmap(search)(jnp.asarray(SIDES, real())), shape.level(origin)
    of_centre = flag(jnp.isnan(centre), Status.INVALID) | flag(centre >= 0, Status.BAD_CENTER)
    flags = flag(jnp.isnan(t[1] - t[0]), Status.INVALID)
    flags |= flag((t[0] == 0) | (t[1] == 0), Status.BAD_CENTER)
    return t, jnp.where(of_centre, of_centre, flags)


def _star_probes(points: int, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """For each probe, its share of the way on each line, and whether it is beyond the boundary."""
    # The golden ratio staggers the points from line to line.
    stagger = (0.618034 * np.arange(lines) + 0.3) % 1
    step, beyond = np.divmod(np.arange(2 * points), 2)
    return ((step[:, None] + stagger) / points).astype(real())[..., None], beyond == 1


def _level_at(shape: Implicit, start: jax.Array, heading: jax.Array, t: jax.Array) -> jax.Array:
    return shape.level(start + t * heading)


def rescanned(tree: T, factor: float) -> T:
    """`tree` with its scans this many times as fine."""
    return map_nodes(
        Implicit, lambda x: x.replace(resolution=max(int(factor * x.resolution), 2)), tree
    )
