"""The common part of several bodies, and the search for a frame inside it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.balls import Ball
from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._bodies.csg.members import (
    ENDLESS,
    VOID,
    as_polytope,
    core_of,
    in_all,
    joined,
    line_width,
    stacked,
)
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._rounding.chords import round_by_chords
from nsmc_jax._rounding.interior import centred, find_interior
from nsmc_jax._status import Status, flag, has

_PROBES = 256


def overlap(members: Sequence[Body]) -> Body:
    """The intersection of bodies that are not set operations, with its polytopes made one."""
    if len(members) == 1:
        return members[0]
    polytopes = [as_polytope(m) for m in members if isinstance(core_of(m), Polytope)]
    rest = [m for m in members if not isinstance(core_of(m), Polytope)]
    if not rest:
        return stacked(polytopes)
    return Overlap([*rest, stacked(polytopes)] if polytopes else rest)


class Overlap(Body):
    """An intersection of which only the last member may be a polytope."""

    static = ("convex",)

    def __init__(self, members: Sequence[Body]) -> None:
        self.members = tuple(members)
        self.convex = all(member.geometry == "convex" for member in members)

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def geometry(self) -> str:
        return "convex" if self.convex else "general"

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).all()

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return in_all(self.members, origin, direction, -jnp.inf, jnp.inf)

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        return in_all(self.members, origin, direction, lo, hi)

    def anchor(self) -> jax.Array:
        return jax.lax.stop_gradient(self)._locate(jax.random.key(0), None).frame.origin

    def _check(self) -> jax.Array:
        return joined(member._check() for member in self.members) & ~ENDLESS

    @property
    def _curved(self) -> list[Body]:
        return [member for member in self.members if not isinstance(member, Polytope)]

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        """Find a point of the intersection, and round that as if it were convex."""
        own, balls, flags = zip(*(_enclose(key, member) for member in self._curved), strict=True)
        # A general member has no inside to steer towards, but the ball around it has.
        hull = list(self.members)
        for index, ball in enumerate(balls):
            if hull[index].geometry == "general":
                hull[index] = Affine(Ball(jnp.zeros(self.dim), 1.0), ball.dense(), ball.origin)
        relaxed = self.replace(members=tuple(hull), convex=True)

        sizes = jnp.stack([ball.log_det() for ball in balls])
        bounded = jnp.isfinite(sizes)
        anchors = jnp.stack([frame.origin for frame in own])
        guess = Frame(anchors[0], 1e3 * (1 + jnp.abs(anchors).max()) * jnp.eye(self.dim))
        smallest = _pick(jnp.argmin(jnp.where(bounded, sizes, jnp.inf)), balls)
        search = find_interior(relaxed._constraints, select(bounded.any(), smallest, guess))
        frame, rounding = round_by_chords(key, relaxed, centred(relaxed.segments, search.frame))
        frame = select(search.found, frame, own[0])

        found = joined(flags) & ~ENDLESS
        if not self.convex:
            return Located(self._best(key, (*own, frame)), found)
        # Cuts from differenced normals, or in a guessed ellipsoid, prove nothing by failing.
        proof = bounded.any() & self._smooth & (found == 0)
        missing = jnp.where(search.empty, flag(proof, Status.EMPTY), flag(proof, Status.FLAT))
        return Located(frame, found | jnp.where(search.found, rounding, missing))

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        return self._locate(key, None)

    def _constraints(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, gradients = zip(*(_constraint(member, x) for member in self.members), strict=True)
        return jnp.concatenate(values), jnp.vstack(gradients)

    def _best(self, key: jax.Array, frames: Sequence[Frame]) -> Frame:
        """The frame in which most rays count."""
        directions = Table.draw(key, self.dim, _PROBES).directions()

        def useful(frame: Frame) -> jax.Array:
            near, far = jax.vmap(lambda s: self._view(frame)(s).rays(2))(directions)
            masses = jnp.sum((far / far.max()) ** self.dim - (near / far.max()) ** self.dim, axis=1)
            return jnp.nan_to_num(masses.sum() ** 2 / jnp.sum(masses**2))

        scores = jax.lax.map(useful, jax.tree.map(lambda *leaves: jnp.stack(leaves), *frames))
        # The last is off every centre, where a star has to be scanned. It wins if all are blank.
        scores = scores.at[-1].set(scores[-1] / 4 + 0.5)
        return _pick(jnp.argmax(scores), frames)

    def _rounding_error(self, frame: Frame) -> jax.Array:
        """A small overlap of large members has the absolute errors of those."""
        directions = Table.draw(jax.random.key(0), self.dim, 32).directions()
        found = jax.vmap(self._view(frame))(directions)
        extents = jnp.maximum(found.hi.max(axis=1), -found.lo.min(axis=1))
        extent = jnp.nan_to_num(extents.mean(where=extents > 0), nan=jnp.inf)
        distances = jnp.stack([jnp.abs(m.anchor() - frame.origin) for m in self._curved])
        offset = matmul(jnp.abs(frame.inverse()), jnp.abs(frame.origin) + distances.max(axis=0))
        return self.dim * epsilon() * (3 + jnp.sqrt(jnp.mean((offset / extent) ** 2)))

    @property
    def _width(self) -> int:
        return sum(map(line_width, self.members))

    @property
    def _smooth(self) -> bool:
        return all(member._smooth for member in self.members)


def _pick(index: jax.Array, frames: Sequence[Frame]) -> Frame:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *frames)


def _enclose(key: jax.Array, member: Body) -> tuple[Frame, Frame, jax.Array]:
    """A member's own frame, a frame whose unit ball holds it, and its statuses."""
    core, chart = member._unwrap()
    n = core.dim
    frame, flags, _ = core._locate(key, None)
    endless = has(flags, Status.UNBOUNDED) & (flags & VOID == 0)
    centre = Frame(core.anchor(), jnp.eye(n))
    frame = select(endless, centre, Frame(frame.origin, frame.dense()))
    radius: Any
    if isinstance(core, Ball):
        ball, radius = centre, 1.01 * core.radius
    elif isinstance(core, Implicit) and core._bounded_for_sure:
        ball, radius = centre, core._radius()
    else:
        found = jax.vmap(core._view(frame))(Table.draw(key, n, _PROBES).directions())
        reach = jnp.maximum(found.hi.max(), -found.lo.min())
        # In a round frame, a convex body reaches about n times as far as a typical ray does.
        ball, radius = frame, jnp.where(endless, jnp.inf, 2 * n * reach)
    ball = Frame(ball.origin, radius * ball.dense())
    return (frame, ball, flags) if chart is None else (chart.push(frame), chart.push(ball), flags)


def _constraint(member: Body, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Functions that are negative inside a member, and convex if it is, with their gradients."""
    if isinstance(member, Polytope):
        # A row of zeros that holds with equality is no constraint.
        slack = jnp.where(~member.A.any(axis=1) & (member.b == 0), 1, member.b)
        return matmul(member.A, x) - slack, member.A
    core, chart = member._unwrap()
    anchor = core.anchor()
    inverse = None if chart is None else chart.inverse()
    offset = (x if chart is None else matmul(chart.inverse(), x - chart.origin)) - anchor
    central = ~offset.any()
    offset = jnp.where(central, 1, offset)

    def gauge(offset: jax.Array) -> jax.Array:
        return 1 / core._chord(anchor, offset).hi.max()

    if core._smooth:
        value, gradient = jax.value_and_grad(gauge)(offset)
    else:
        step = epsilon() ** 0.5 * jnp.linalg.norm(offset)
        values = jax.vmap(gauge)(offset + step * jnp.eye(core.dim + 1, core.dim))
        value, gradient = values[-1], (values[:-1] - values[-1]) / step
    gradient = gradient if inverse is None else matmul(gradient, inverse)
    return jnp.where(central, -1, value - 1)[None], gradient[None]
