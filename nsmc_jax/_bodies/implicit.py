"""Shapes whose boundary has to be searched for: the common part."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Chords, Flags, Located, Shape, View
from nsmc_jax._core.arrays import Array, map_nodes
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_directions, fixed_key
from nsmc_jax._frame import Frame
from nsmc_jax._lines.roots import Level, first_exit, on_boundary, refine
from nsmc_jax._lines.scan import Grid, scan
from nsmc_jax._lines.segments import WHOLE_LINE, Segments, Window
from nsmc_jax._status import Status, flag

RESOLUTION = 256
MAX_SEGMENTS = 4
_STAR_LINES, _STAR_POINTS = 256, 24  # probed for a broken promise, on each side of each crossing
_DEAR_STAR_POINTS = 8


class Implicit(Shape):
    """The set where `level` is at most 0."""

    # A subclass may set these on its instances.
    bound: Any = None  # a distance from the anchor that the shape is known to stay within
    resolution: int = RESOLUTION
    max_segments: int = MAX_SEGMENTS
    continuous: bool = True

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
        def anywhere() -> Segments:
            return self._scan(origin, direction, window)

        def shortcut() -> Segments:
            found = self._in_sight(origin, direction)
            spare = (0, self._slots - len(found.lo))
            return found._replace(lo=jnp.pad(found.lo, spare), hi=jnp.pad(found.hi, spare))

        usable = self._sees_all(origin)
        return anywhere() if usable is None else jax.lax.cond(usable, shortcut, anywhere)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        if self.geometry == "general" and not keep:
            return Located(Frame(self.anchor()))
        return Shape.locate(self.rough(), key, hint, keep)

    def rough(self) -> "Implicit":
        """The same set, with chords that need only hold the right volume on average."""
        return self

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, Array]:
        flags, rounding = super().audit(found, chords)
        return flags if self.geometry == "general" else self.star_faults(chords), rounding

    def star_faults(self, chords: Chords) -> Flags:
        """Probe some lines on both sides of their crossings, for a body that is no star."""
        frame, directions, found = chords
        directions, lo, hi = (x[:_STAR_LINES] for x in (directions, found.lo, found.hi))
        ends, directions = jnp.stack([lo[:, 0], hi[:, 0]]), frame.vector(directions)
        lengths = jnp.abs(ends)
        # The golden ratio staggers the points from line to line.
        stagger = (0.618034 * np.arange(len(lo)) + 0.3) % 1
        points = _DEAR_STAR_POINTS if has_black_box(self) else _STAR_POINTS

        def wrong(step: jax.Array) -> jax.Array:
            share, beyond = (step // 2 + stagger) / points, step % 2 == 1
            far = 1.001 * (8 * lengths.max() / lengths) ** share**1.5
            x = (
                frame.origin
                + (ends * jnp.where(beyond, far, 0.999 * share))[..., None] * directions
            )
            inside = jax.vmap(jax.vmap(self.inside))(x)
            if self.bound is not None:
                inside &= ~beyond | (jnp.linalg.norm(x - self.anchor(), axis=-1) <= self.bound)
            return jnp.any((inside == beyond) & (lengths > 0))

        broken = jax.lax.map(wrong, jnp.arange(2 * points)).any()
        return flag(broken & jnp.isfinite(ends).all(), Status.NOT_STAR)

    def _attach(self, t: jax.Array, inward: Any, origin: jax.Array, direction: jax.Array) -> Any:
        """Give crossings found without derivatives their derivative."""
        level = jax.tree_util.Partial(type(self).level, self)
        return on_boundary(t, jnp.asarray(inward, t.dtype), level, origin, direction)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The one segment around an inside origin that the shape is a star about."""
        shape, start, heading = jax.lax.stop_gradient((self, origin, direction))
        centre = shape.level(start)

        def search(side: jax.Array) -> jax.Array:
            def level(t: jax.Array) -> jax.Array:
                return shape.level(start + (side * t) * heading)

            return side * self._exit(level, side * heading)

        t = self._attach(jax.vmap(search)(jnp.array([-1.0, 1.0])), [1, -1], origin, direction)
        flags = flag(jnp.isnan(centre) | ((centre < 0) & jnp.isnan(t[1] - t[0])), Status.INVALID)
        flags |= flag((centre >= 0) | (t[0] == 0) | (t[1] == 0), Status.BAD_CENTER)
        return Segments.of(t[0], t[1], flags)

    def _exit(self, level: Level, heading: jax.Array) -> jax.Array:
        """Where the ray along `heading`, which has this level, leaves."""
        return first_exit(level, self.continuous, has_black_box(self))

    def _sees_all(self, origin: jax.Array) -> jax.Array | None:
        """Whether `_in_sight` is right from this origin; None if it is from no origin."""
        if self.geometry == "general":
            return None
        inside = self.level(origin) < 0
        return inside if self.geometry == "convex" else inside & jnp.all(origin == self.anchor())

    def _in_sight(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The segments of a line, found without a scan."""
        return self._chord(origin, direction)

    @property
    def _slots(self) -> int:
        return 1 if self.geometry == "convex" else self.max_segments

    def _guess_radius(self) -> jax.Array:
        """A distance from the anchor that the shape is expected to stay within."""
        directions = jnp.vstack(
            [jnp.eye(min(self.dim, 256), self.dim), draw_directions(fixed_key(), self.dim, 64)]
        )
        found = jax.vmap(self.rough().view(Frame(self.anchor())))(directions)
        reach = jnp.maximum(found.hi, -found.lo).max(axis=1)
        return jnp.maximum(2 * reach.max(), 1.1 * jnp.sqrt(self.dim * jnp.mean(reach[:-64] ** 2)))

    def _scan(self, origin: jax.Array, direction: jax.Array, window: Window) -> Segments:
        shape, start, heading = jax.lax.stop_gradient((self, origin, direction))
        stated = self.bound is not None
        radius = shape.bound if stated else shape._guess_radius()
        lo, hi = jax.lax.stop_gradient(window or WHOLE_LINE)
        grid = Grid.of(start - shape.anchor(), heading, radius, stated, lo, hi, self.resolution)
        found = scan(
            jax.tree_util.Partial(_level_at, shape, start, heading),
            functools.partial(refine, interpolate=self.continuous, dear=has_black_box(self)),
            lambda t, inward: self._attach(t, inward, origin, direction),
            grid,
            self._slots,
            moving=(self, origin, direction) if self.continuous and not has_black_box(self) else (),
        )
        # A radius is guessed from the centre, so a guess of nothing is the centre's fault.
        fault = flag(~jnp.greater(radius, 0), Status.INVALID if stated else Status.BAD_CENTER)
        return found._replace(flags=found.flags | fault)


def _level_at(shape: Implicit, start: jax.Array, heading: jax.Array, t: jax.Array) -> jax.Array:
    return shape.level(start + t * heading)


def rescanned(tree: Any, factor: float) -> Any:
    """`tree` with its scans this many times as fine."""
    return map_nodes(
        Implicit, lambda x: x.replace(resolution=max(int(factor * x.resolution), 2)), tree
    )
