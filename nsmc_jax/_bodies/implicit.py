"""Shapes given by a level function, whose boundary has to be searched for along each line.

From the centre of a convex or star-shaped body, each ray crosses the boundary once, and a search
for a root finds it. Any other line is scanned on a grid for changes of sign. Both are done without
derivatives, and the implicit function theorem then gives each crossing its own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits, View
from nsmc_jax._core.arrays import GOLDEN, Array, T, map_nodes, real
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_directions, fixed_key
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.roots import Level, first_exit, on_boundary, refine
from nsmc_jax._geometry.scan import lay_grid, scan
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, flag

RESOLUTION = 256  # the default number of points in the scan of a line
MAX_SEGMENTS = 4  # the default number of segments that a scan may find
SIDES = np.array([-1, 1], np.int8)  # the two rays of a line

# The check that a body is star-shaped.
STAR_LINES = 256
_STAR_POINTS, _BLACK_BOX_STAR_POINTS = 24, 8  # probes on each side of each crossing
_STAR_REACH = 8  # the farthest probe, in units of the longest extent
_STAR_MARGIN = 1e-3  # the least distance of a probe from its crossing, relative to the extent
_PROBES_AT_ONCE = 2**20  # coordinates, which is as many as a block of lines holds on the CPU

# Without a bound, a scan's radius is guessed from chords along axes and along random directions.
_GUESS_AXES, _GUESS_DIRECTIONS = 256, 64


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

    @property
    def traits(self) -> Traits:
        smooth = self.differentiable
        return Traits(
            has_constraints=smooth,
            has_level=smooth,
            keeps_frame=self.geometry != "general",
            may_be_smooth=True,
            keeps_first_segments=True,
        )

    def inside(self, x: jax.Array) -> jax.Array:
        shape, x = jax.lax.stop_gradient((self, x))
        return shape.level(x) <= 0

    def constraints(self, x: jax.Array) -> jax.Array:
        return self.level(x)[None]

    def view(self, frame: Frame) -> View:
        if self.geometry == "general":
            return super().view(frame)
        return lambda z, window=None: self._chord(frame.origin, frame.vector(z))

    def volume_view(self, frame: Frame) -> View:
        return self.randomised().view(frame)

    def randomised(self) -> "Implicit":
        """The same set, with cheaper chords whose ends are random but give an unbiased volume."""
        return self

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        def scanned() -> Segments:
            return self._scan(origin, direction, window)

        def shortcut() -> Segments:
            found = self._without_scan(origin, direction)
            padding = (0, self._capacity - len(found.lo))
            return found._replace(lo=jnp.pad(found.lo, padding), hi=jnp.pad(found.hi, padding))

        usable = self._needs_no_scan(origin)
        return scanned() if usable is None else jax.lax.cond(usable, shortcut, scanned)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        if self.geometry == "general" and not keep:
            return FittedFrame(Frame(self.anchor()))
        return Shape.locate(self.randomised(), key, hint, keep)

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        flags, rounding = super().check_chords(found, chords)
        return flags if self.geometry == "general" else self.check_star_shaped(chords), rounding

    def check_star_shaped(self, chords: Chords) -> Flags:
        """NOT_STAR if a probe is outside before its ray crosses the boundary, or inside after."""
        frame, directions, found = chords
        directions = frame.vector(directions[:STAR_LINES])
        ends = jnp.concatenate([found.lo[:STAR_LINES, :1], found.hi[:STAR_LINES, :1]], axis=1)
        lengths = jnp.abs(ends)
        longest = jax.lax.stop_gradient(lengths).max()
        log_reach = jnp.log(_STAR_REACH * longest / lengths)

        def contradicts(fraction: Array, beyond: Array) -> jax.Array:
            # Beyond the boundary, the power 3/2 puts more of the probes close to it.
            far = (1 + _STAR_MARGIN) * jnp.exp(fraction * jnp.sqrt(fraction) * log_reach)
            t = ends * jnp.where(beyond, far, (1 - _STAR_MARGIN) * fraction)
            x = frame.origin + t[..., None] * directions[:, None]
            inside = jax.vmap(jax.vmap(self.inside))(x)
            if self.bound is not None:
                inside &= ~beyond | (jnp.linalg.norm(x - self.anchor(), axis=-1) <= self.bound)
            return (inside == beyond) & (lengths > 0)

        points = _BLACK_BOX_STAR_POINTS if has_black_box(self) else _STAR_POINTS
        # Each probe has a fraction of the way along each ray, and says whether it is to be outside.
        # A golden-ratio sequence shifts the probes from line to line.
        offsets = (GOLDEN * np.arange(len(ends)) + 0.3) % 1
        step, side = np.divmod(np.arange(2 * points), 2)
        probes = ((step[:, None] + offsets) / points).astype(real())[..., None], side == 1
        if 2 * points * ends.size * self.dim <= _PROBES_AT_ONCE:
            broken = jax.vmap(contradicts)(*probes)
        else:
            broken = jax.lax.map(lambda probe: contradicts(*probe), probes)
        return flag(broken.any() & (longest < jnp.inf), Status.NOT_STAR)

    def _with_derivative(
        self, t: jax.Array, inward: Array, origin: jax.Array, direction: jax.Array
    ) -> jax.Array:
        """The crossings `t`, with derivatives. `inward` is the sign of a step into the shape."""
        level = jax.tree_util.Partial(type(self).level, self)
        return on_boundary(t, jnp.asarray(inward, t.dtype), level, origin, direction)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The one segment of a line through a point about which the shape is star-shaped."""
        t, flags = _search_both_ways(*jax.lax.stop_gradient((self, origin, direction)))
        t = self._with_derivative(t, -SIDES, origin, direction)
        return Segments.of(t[0], t[1], flags)

    def _exit(self, level: Level, heading: jax.Array) -> jax.Array:
        """Where the ray along `heading` leaves the shape, given the level along that ray."""
        return first_exit(level, self.continuous, has_black_box(self))

    def _needs_no_scan(self, origin: jax.Array) -> jax.Array | None:
        """Whether `_without_scan` is right from this origin, or None if it never is."""
        if self.geometry == "general":
            return None
        inside = self.level(origin) < 0
        return inside if self.geometry == "convex" else inside & jnp.all(origin == self.anchor())

    def _without_scan(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The segments of a line, found without a scan."""
        return self._chord(origin, direction)

    @property
    def _capacity(self) -> int:
        return 1 if self.geometry == "convex" else self.max_segments

    def guess_radius(self) -> jax.Array:
        """A distance from the anchor that the shape is expected to stay within."""
        # Within a `cond`, `vmap` broadcasts even a constant key. XLA would move that broadcast
        # through the generator by one operation a pass, and report a circular simplification.
        key = jax.lax.optimization_barrier(fixed_key())
        axes = jnp.eye(min(self.dim, _GUESS_AXES), self.dim)
        directions = jnp.vstack([axes, draw_directions(key, self.dim, _GUESS_DIRECTIONS)])
        found = jax.vmap(self.randomised().view(Frame(self.anchor())))(directions)
        reach = jnp.maximum(found.hi, -found.lo).max(axis=1)
        box_corner = jnp.sqrt(self.dim * jnp.mean(reach[: len(axes)] ** 2))
        return jnp.maximum(2 * reach.max(), 1.1 * box_corner)

    def _scan(self, origin: jax.Array, direction: jax.Array, window: Window) -> Segments:
        shape, start, heading = jax.lax.stop_gradient((self, origin, direction))
        stated, expensive = self.bound is not None, has_black_box(self)
        radius = shape.guess_radius() if shape.bound is None else shape.bound
        grid = lay_grid(start - shape.anchor(), heading, radius, stated, window, self.resolution)
        found = scan(
            jax.tree_util.Partial(_level_at, shape, start, heading),
            lambda level, ends, floor: refine(level, ends, self.continuous, expensive, floor),
            lambda t, inward: self._with_derivative(t, inward, origin, direction),
            grid,
            self._capacity,
            moving=(self, origin, direction) if self.continuous and not expensive else (),
        )
        # The radius is guessed from the centre, so a guess of 0 means that that is not inside.
        no_radius = flag(~jnp.greater(radius, 0), Status.INVALID if stated else Status.BAD_CENTER)
        return found._replace(flags=found.flags | no_radius)


@jax.jit  # so that rounding, the pilot and sampling share one trace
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


def _level_at(shape: Implicit, start: jax.Array, heading: jax.Array, t: jax.Array) -> jax.Array:
    return shape.level(start + t * heading)


def rescanned(tree: T, factor: float) -> T:
    """`tree` with its scans this many times as fine."""
    return map_nodes(
        Implicit, lambda x: x.replace(resolution=max(int(factor * x.resolution), 2)), tree
    )
