"""The common part of several shapes, and the search for a frame inside it."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of, unwrap
from nsmc_jax._bodies.balls import BallShape, unit_ball_of
from nsmc_jax._bodies.csg.contact import is_mesh, locate_contact
from nsmc_jax._bodies.csg.members import Group, as_facets, is_polytope, joined, line_width, on_line
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Chords, Flags, Located, Shape, few_lines, gauge
from nsmc_jax._core.arrays import Array, epsilon, matmul, select, stacked
from nsmc_jax._core.random import fixed_key, subkey
from nsmc_jax._frame import Frame
from nsmc_jax._lines.intervals import intersect, span
from nsmc_jax._lines.segments import Segments, Window
from nsmc_jax._rounding.chords import round_by_chords
from nsmc_jax._rounding.interior import centred, find_interior
from nsmc_jax._rounding.planes import off_the_planes
from nsmc_jax._status import UNBOUNDED, VOID, Status, bits, flag, has, union

_PROBES = 256


def overlap(members: Sequence[Shape]) -> Shape:
    """The intersection of shapes that are not set operations, with its polytopes made one."""
    if len(members) == 1:
        return members[0]
    polytopes = [as_facets(unwrap(member)) for member in members if is_polytope(member)]
    rest = [member for member in members if not is_polytope(member)]
    if not rest:
        return joined(polytopes)
    return Overlap([*rest, joined(polytopes)] if polytopes else rest)


class Overlap(Group):
    """An intersection. To be located, only its last member may be a polytope."""

    @property
    def geometry(self) -> str:
        return "convex" if all(m.geometry == "convex" for m in self.members) else "general"

    @property
    def _curved(self) -> list[Shape]:
        return [member for member in self.members if not isinstance(member, Facets)]

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).all()

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        # Formulas go first, to leave less of the line to be scanned.
        first, *rest = sorted(self.members, key=line_width)
        found = on_line(first, origin, direction, window)
        for member in rest:
            found = intersect(found, on_line(member, origin, direction, span(found, window)))
        return found

    def constraints(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([member.constraints(x) for member in self.members])

    def anchor(self) -> jax.Array:
        return jax.lax.stop_gradient(self).locate(fixed_key()).frame.origin

    def faults(self) -> Flags:
        return union([member.faults() for member in self.members]) & ~UNBOUNDED

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        """Find a point of the intersection, and round that as if it were convex."""
        if any(map(is_mesh, self.members)):
            return Located(hint) if hint is not None and keep else self._with_mesh(key)
        own, balls, flags = zip(*(_enclose(key, member) for member in self._curved), strict=True)
        # A general member has no inside to steer towards, but the ball around it has.
        hull = list(self.members)
        for index, ball in enumerate(balls):
            hull[index] = unit_ball_of(ball) if hull[index].geometry == "general" else hull[index]
        relaxed = Overlap(hull)

        sizes = jnp.stack([ball.log_det() for ball in balls])
        bounded = jnp.isfinite(sizes)
        anchors = jnp.stack([frame.origin for frame in own])
        guess = Frame(anchors[0], 1e3 * (1 + jnp.abs(anchors).max()) * jnp.eye(self.dim))
        smallest = _pick(jnp.argmin(jnp.where(bounded, sizes, jnp.inf)), balls)
        search = find_interior(relaxed._constraints, select(bounded.any(), smallest, guess))
        start = centred(relaxed.segments, search.frame)
        frame, rounding = round_by_chords(
            key, relaxed.view, relaxed.inside, relaxed.differentiable, start, few_lines(relaxed)
        )
        frame = select(search.found, frame, own[0])

        found = union(flags) & ~UNBOUNDED
        if self.geometry != "convex":
            frame = self._best(subkey(key, 0), (*own, frame))
            if self.differentiable and not keep:
                # Leaving a star's centre costs a scan, so it takes more than a small gain.
                frame = off_the_planes(subkey(key, -2), self.view, self.segments, frame, 8)
            return Located(frame, found)
        # Cuts from differenced normals, or in a guessed ellipsoid, prove nothing by failing.
        proof = bounded.any() & self.differentiable & (found == 0)
        missing = jnp.where(search.empty, flag(proof, Status.EMPTY), flag(proof, Status.FLAT))
        return Located(frame, found | jnp.where(search.found, rounding, missing))

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, Array]:
        """A small overlap of large members has the absolute errors of those."""
        origin = chords.frame.origin
        distances = jnp.stack([jnp.abs(member.anchor() - origin) for member in self._curved])
        return bits(), chords.rounding_error(jnp.abs(origin) + distances.max(axis=0))

    def _with_mesh(self, key: jax.Array) -> Located:
        others = [member for member in self.members if not is_mesh(member)]
        views = [_enclose(key, member) for member in others]
        simple = (
            len(self.members) == 2 and others and isinstance(core_of(others[0]), BallShape | Facets)
        )
        walls = functools.partial(_constraint, others[0]) if simple else None
        frame, flags, _ = locate_contact(key, self, [own for own, _, _ in views], walls)
        return Located(frame, union([flags, *(found for _, _, found in views)]) & ~UNBOUNDED)

    def _constraints(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, gradients = zip(*(_constraint(member, x) for member in self.members), strict=True)
        return jnp.concatenate(values), jnp.vstack(gradients)

    def _best(self, key: jax.Array, frames: Sequence[Frame]) -> Frame:
        """The frame in which most rays count."""

        def useful(frame: Frame) -> jax.Array:
            near, far = jax.vmap(lambda x: x.rays(2))(Chords.of(key, self, frame, _PROBES).segments)
            masses = jnp.sum((far / far.max()) ** self.dim - (near / far.max()) ** self.dim, axis=1)
            return jnp.nan_to_num(masses.sum() ** 2 / jnp.sum(masses**2))

        scores = jax.lax.map(useful, stacked(frames))
        # The last is off every centre, where a star has to be scanned. It wins if all are blank.
        scores = scores.at[-1].set(scores[-1] / 4 + 0.5)
        return _pick(jnp.argmax(scores), frames)


def _pick(index: jax.Array, frames: Sequence[Frame]) -> Frame:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stacked(frames))


def _enclose(key: jax.Array, member: Shape) -> tuple[Frame, Frame, Flags]:
    """A member's own frame, a frame whose unit ball holds it, and its statuses."""
    part = unwrap(member)
    core, n = part.shape, member.dim
    found = core.locate(key)
    chords = Chords.of(subkey(key, 0), core, found.frame, _PROBES)
    flags = found.flags | core.audit(found, chords)[0]
    endless = has(flags, Status.UNBOUNDED) & (flags & VOID == 0)
    centre = Frame(core.anchor(), jnp.eye(n))
    frame = select(endless, centre, Frame(found.frame.origin, found.frame.dense()))
    if isinstance(core, BallShape):
        ball, radius = centre, 1.01 * core.radius
    elif isinstance(core, Implicit) and core.bound is not None:
        ball, radius = centre, core.bound
    else:
        reach = jnp.maximum(chords.segments.hi, -chords.segments.lo).max()
        # In a round frame, a convex body reaches about n times as far as a typical ray does.
        ball, radius = frame, jnp.where(endless, jnp.inf, 2 * n * reach)
    return part.outer(frame), part.outer(Frame(ball.origin, radius * ball.dense())), flags


def _constraint(member: Shape, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Functions that are negative inside a member, and convex if it is, with their gradients."""
    if isinstance(member, Facets):
        # A row of zeros that holds with equality is no constraint.
        slack = jnp.where(~member.A.any(axis=1) & (member.b == 0), 1, member.b)
        return matmul(member.A, x) - slack, member.A
    part = unwrap(member)
    core, inner = part.shape, part.inner(Frame(x)).origin

    def excess(x: jax.Array) -> jax.Array:
        # The gauge, which every shape has, and which is convex where a level need not be.
        return gauge(core, x) - 1

    if core.differentiable:
        value, gradient = jax.value_and_grad(excess)(inner)
    else:
        step = epsilon() ** 0.5 * jnp.linalg.norm(inner - core.anchor())
        values = jax.vmap(excess)(inner + step * jnp.eye(core.dim + 1, core.dim))
        value, gradient = values[-1], (values[:-1] - values[-1]) / jnp.where(step > 0, step, 1)
    gradient = gradient if part.chart is None else matmul(gradient, part.chart.inverse())
    return value[None], jnp.where(value == -1, 1, gradient)[None]
