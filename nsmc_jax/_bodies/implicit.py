"""Bodies whose boundary has to be searched for: the common part."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from nsmc_jax._arrays import epsilon
from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._bodies.roots import Bracket, find_bracket, on_boundary, refine
from nsmc_jax._bodies.segments import Segments
from nsmc_jax._frame import Frame
from nsmc_jax._random import Table
from nsmc_jax._status import Status, flag

RESOLUTION = 256
MAX_SEGMENTS = 4


class Implicit(Body):
    """The set where `_level` is at most 0."""

    # A subclass may set these on its instances.
    bound: jax.Array | None = None
    resolution: int = RESOLUTION
    max_segments: int = MAX_SEGMENTS
    _continuous: ClassVar[bool] = True

    def _level(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _attach(self, t: jax.Array, origin: jax.Array, direction: jax.Array) -> jax.Array:
        """Give crossings found without derivatives their derivative."""
        return on_boundary(t, self, origin, direction)

    def inside(self, x: jax.Array) -> jax.Array:
        return self._level(x) <= 0

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._within(origin, direction, jnp.array(-jnp.inf), jnp.array(jnp.inf))

    def _exits(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The one segment around an inside origin that the body is star-shaped about."""
        body, start, heading = jax.lax.stop_gradient((self, origin, direction))

        def search(side: jax.Array) -> jax.Array:
            def level(t: jax.Array) -> jax.Array:
                return body._level(start + (side * t) * heading)

            return side * refine(level, find_bracket(level), self._continuous)

        t = self._attach(jax.vmap(search)(jnp.array([-1.0, 1.0])), origin, direction)
        centre = body._level(start)
        flags = flag(jnp.isnan(centre) | ((centre < 0) & jnp.isnan(t).any()), Status.INVALID)
        flags |= flag((centre >= 0) | (t == 0).any(), Status.BAD_CENTER)
        return Segments.of(t[0], t[1], flags)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        if self.geometry == "general":
            return self.segments(origin, direction)
        return self._exits(origin, direction)

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        def scan() -> Segments:
            return self._scan(origin, direction, lo, hi)

        def exits() -> Segments:
            found = self._exits(origin, direction)
            spare = (0, self._slots - 1)
            return found._replace(lo=jnp.pad(found.lo, spare), hi=jnp.pad(found.hi, spare))

        if self.geometry == "general":
            return scan()
        usable = self._level(origin) < 0
        if self.geometry == "star":
            usable &= jnp.all(origin == self.anchor())
        return jax.lax.cond(usable, exits, scan)

    @property
    def _slots(self) -> int:
        return 1 if self.geometry == "convex" else self.max_segments

    def _radius(self) -> jax.Array:
        """A distance from the anchor that the body is expected to stay within."""
        if self.bound is not None:
            return self.bound
        probes = Table.draw(jax.random.key(0), self.dim, 64).directions()
        found = jax.vmap(self._chord, (None, 0))(
            self.anchor(), jnp.vstack([jnp.eye(self.dim), probes])
        )
        reach = jnp.maximum(found.hi.max(axis=1), -found.lo.min(axis=1))
        return jnp.maximum(2 * reach.max(), 1.1 * jnp.linalg.norm(reach[: self.dim]))

    def _scan(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        """Look at a grid of points on the line, then refine every change of side."""
        body, start, heading, lo, hi = jax.lax.stop_gradient((self, origin, direction, lo, hi))
        offset, square = body.anchor() - start, jnp.sum(heading**2)
        middle = jnp.sum(offset * heading) / square
        radius = body._radius()
        half = jnp.sqrt(jnp.maximum(middle**2 + (radius**2 - jnp.sum(offset**2)) / square, 0))
        # A guessed radius gives way to the caller's window; a stated bound does not.
        stated = self.bound is not None
        cut_first = (lo == -jnp.inf) | (stated & (middle - half > lo))
        cut_last = (hi == jnp.inf) | (stated & (middle + half < hi))
        first = jnp.where(cut_first, middle - half, lo)
        last = jnp.maximum(jnp.where(cut_last, middle + half, hi), first)

        def level(t: jax.Array) -> jax.Array:
            return body._level(start + t * heading)

        # The grid shifts from line to line, so that no thin layer can hide from all of them.
        shift = (997 * jnp.sum(heading * jnp.cos(jnp.arange(self.dim))) / square**0.5) % 1
        shares = jnp.clip((jnp.arange(self.resolution + 2) - shift) / self.resolution, 0, 1)
        grid = first + shares * (last - first)
        levels = jax.vmap(level)(grid)
        inside = (levels <= 0) & (last > first)

        # Outside points at both ends make every segment start and stop at a change.
        padded = jnp.pad(inside, 1)
        changes = jnp.cumsum(padded[1:] != padded[:-1])
        slots = jnp.arange(2 * self._slots)
        after = jnp.sum(changes <= slots[:, None], axis=1)
        left, right = jnp.clip(after - 1, 0, len(grid) - 1), jnp.minimum(after, len(grid) - 1)
        brackets = Bracket(grid[left], levels[left], grid[right], levels[right])
        floor = epsilon() * (last - first) / self.resolution
        t = jax.vmap(lambda bracket: refine(level, bracket, self._continuous, floor))(brackets)

        used = slots < changes[-1]
        t = self._attach(jnp.where(used & (left != right), t, 0), origin, direction)
        t = jnp.where(after == 0, jnp.where(cut_first, first, -jnp.inf), t)
        t = jnp.where(after == len(grid), jnp.where(cut_last, last, jnp.inf), t)
        flags = (
            flag((inside[0] & cut_first) | (inside[-1] & cut_last), Status.REACHES_BOUND)
            | flag(changes[-1] > len(slots), Status.TOO_MANY_CROSSINGS)
            | flag(jnp.isnan(levels).all() | ~(radius > 0), Status.INVALID)
        )
        return Segments.of(jnp.where(used, t, 0)[0::2], jnp.where(used, t, 0)[1::2], flags)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        if self.geometry == "general":
            return Located(Frame(self.anchor()), jnp.int32(0))
        return super()._locate(key, start)

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        """Probe a few lines on both sides of their crossings, for a body that is no star."""
        if self.geometry == "general":
            return Located(frame, jnp.int32(0))
        table = Table.draw(key, max(self.dim, 48), 256)
        directions = frame.vector(table.head(self.dim).directions())
        found = jax.vmap(self._chord, (None, 0))(frame.origin, directions)
        ends = jnp.concatenate([found.lo.min(axis=1), found.hi.max(axis=1)])
        directions = jnp.tile(directions, (2, 1)) * jnp.sign(ends)[:, None]
        ends = jnp.abs(ends)
        shares = (jnp.arange(48)[:, None] % 24 + jnp.tile(table.page(0).uniform()[:48], 2)) / 24
        near = 0.999 * ends * shares[:24]
        far = 1.001 * ends * (8 * ends.max() / ends) ** shares[24:] ** 1.5

        def inside(t: jax.Array) -> jax.Array:
            return jax.vmap(self.inside)(frame.origin + t[:, None] * directions)

        sides = jax.lax.map(inside, jnp.vstack([near, far]))
        beyond = (
            sides[24:] if self.bound is None else sides[24:] & self._bounded(frame, far, directions)
        )
        wrong = (~sides[:24] | beyond) & (ends > 0) & jnp.isfinite(ends).all()
        return Located(frame, flag(wrong.any(), Status.NOT_STAR))

    def _bounded(self, frame: Frame, t: jax.Array, directions: jax.Array) -> jax.Array:
        offsets = frame.origin - self.anchor() + t[..., None] * directions
        return jnp.linalg.norm(offsets, axis=-1) <= self._radius()

    @property
    def _width(self) -> int:
        return self.dim * (self.resolution if self.geometry == "general" else 2)

    @property
    def _smooth(self) -> bool:
        return self._continuous


def with_finer_scans(tree: Any) -> Any:
    """`tree` with eight times the resolution in every body that has that option."""

    def finer(node: Any) -> Any:
        adjustable = isinstance(node, Implicit) and "resolution" in node.static
        return node.replace(resolution=8 * node.resolution) if adjustable else node

    return jax.tree.map(finer, tree, is_leaf=lambda node: isinstance(node, Implicit))
