"""Bodies whose boundary has to be searched for: the common part."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._lines.roots import find_bracket, on_boundary, refine
from nsmc_jax._lines.scan import scan
from nsmc_jax._lines.segments import Segments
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
        def anywhere() -> Segments:
            return scan(self, origin, direction, lo, hi)

        def shortcut() -> Segments:
            found = self._in_sight(origin, direction)
            spare = (0, self._slots - len(found.lo))
            return found._replace(lo=jnp.pad(found.lo, spare), hi=jnp.pad(found.hi, spare))

        usable = self._sees_all(origin)
        return anywhere() if usable is None else jax.lax.cond(usable, shortcut, anywhere)

    def _sees_all(self, origin: jax.Array) -> jax.Array | None:
        """Whether `_in_sight` is right from this origin; None if it is from no origin."""
        if self.geometry == "general":
            return None
        inside = self._level(origin) < 0
        return inside if self.geometry == "convex" else inside & jnp.all(origin == self.anchor())

    def _in_sight(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The segments of a line, found without a scan."""
        return self._chord(origin, direction)

    @property
    def _bounded_for_sure(self) -> bool:
        """Whether `_radius` is known, and not guessed."""
        return self.bound is not None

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
