"""The common part of several shapes, and the search for a frame inside it."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of, unwrap, with_inverse
from nsmc_jax._bodies.balls import BallShape, unit_ball_of
from nsmc_jax._bodies.csg.contact import is_mesh, locate_contact
from nsmc_jax._bodies.csg.kinds import by_kind, kind_of, map_kind, take
from nsmc_jax._bodies.csg.members import Group, as_facets, is_polytope, joined, line_width, on_line
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import (
    Chords,
    Flags,
    Located,
    Shape,
    View,
    few_lines,
    gauge,
    rounding_error,
)
from nsmc_jax._core.arrays import T, epsilon, matmul, select, stacked
from nsmc_jax._core.random import fixed_key, subkey
from nsmc_jax._engine.errors import ALL_ROUNDING
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.intervals import intersect, span
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.rounding.interior import centred, find_interior
from nsmc_jax._geometry.rounding.planes import off_the_planes
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import NO_VOLUME, UNBOUNDED, Status, flag, has, union

_PROBES = 256  # lines by which a member's reach, or a frame's worth, is judged
# Among unbounded members the search starts this many times as far out as their anchors lie.
_SEARCH_RADIUS = 1e3
# Leaving a star's centre costs a scan on every line, so another origin must be this much better:
_GAIN_FOR_VALUE = 4  # in the share of rays that count,
_GAIN_FOR_GRADIENT = 8  # or in its distance from the planes of facets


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

    def segments(
        self, origin: jax.Array, direction: jax.Array, window: Window = None, within: bool = False
    ) -> Segments:
        """From an origin `within`, a convex member needs no scan. One that is not sees nothing."""

        def chord_of(member: Shape) -> Segments:
            core, chart = part = unwrap(with_inverse(member))
            inner = part.inner(Frame(origin)).origin
            heading = direction if chart is None else matmul(chart.inverse(), direction)
            found = core.view(Frame(inner))(heading)
            inside = core.inside(inner)
            return jax.tree.map(lambda leaf: jnp.where(inside, leaf, 0), found)

        chords = [chord_of(x) for x in self.members if within and _is_convex_implicit(x)]
        rest = [x for x in self.members if not (within and _is_convex_implicit(x))]
        # Formulas go first, to leave less of the line to be scanned.
        rest.sort(key=line_width)
        first = chords or [on_line(rest.pop(0), origin, direction, window)]
        found = functools.reduce(intersect, first)
        for member in rest:
            found = intersect(found, on_line(member, origin, direction, span(found, window)))
        return found

    @property
    def _is_seen_from_inside(self) -> bool:
        """Whether views start in its own frame, and that lies inside unless nothing does.

        Without derivatives the search for an inside point may fail, and only scans can go on.
        """
        cores = [x for x in map(core_of, self.members) if isinstance(x, Implicit)]
        own_frame = bool(cores) and not any(core.any_frame for core in cores)
        return own_frame and self.geometry == "convex" and self.differentiable

    def view(self, frame: Frame) -> View:
        return self._view_from_inside(frame) if self._is_seen_from_inside else super().view(frame)

    def _view_from_inside(self, frame: Frame) -> View:
        return lambda z, window=None: self.segments(frame.origin, frame.vector(z), window, True)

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
        return Overlap(_each(with_inverse, self.members))._without_mesh(key, keep)

    def _without_mesh(self, key: jax.Array, keep: bool) -> Located:
        enclosures = _each(functools.partial(_enclose, key), self._curved, in_turn=True)
        own, balls, flags = zip(*enclosures, strict=True)
        # A general member has no inside to steer towards, but the ball around it has.
        hull = list(self.members)
        for index, ball in enumerate(balls):
            hull[index] = unit_ball_of(ball) if hull[index].geometry == "general" else hull[index]
        relaxed = Overlap(hull)

        sizes = jnp.stack([ball.log_det() for ball in balls])
        bounded = jnp.isfinite(sizes)
        anchors = jnp.stack([frame.origin for frame in own])
        guess = Frame(anchors[0], _SEARCH_RADIUS * (1 + jnp.abs(anchors).max()) * jnp.eye(self.dim))
        smallest = take(stacked(balls), jnp.argmin(jnp.where(bounded, sizes, jnp.inf)))
        search = find_interior(relaxed._constraints, select(bounded.any(), smallest, guess))
        start = centred(functools.partial(relaxed.segments, within=True), search.frame)
        view, smooth = relaxed._view_from_inside, relaxed.differentiable
        frame, rounding = round_by_chords(
            key, view, relaxed.inside, smooth, start, few_lines(relaxed)
        )
        frame = select(search.found, frame, own[0])

        found = union(flags) & ~UNBOUNDED
        if self.geometry != "convex":
            frame = self._best(subkey(key, 0), (*own, frame))
            if self.differentiable and not keep:
                key = subkey(key, -2)
                frame = off_the_planes(key, self.view, self.segments, frame, _GAIN_FOR_GRADIENT)
            return Located(frame, found)
        # Cuts from differenced normals, or in a guessed ellipsoid, prove nothing by failing.
        proof = bounded.any() & self.differentiable & (found == 0)
        missing = jnp.where(search.empty, flag(proof, Status.EMPTY), flag(proof, Status.FLAT))
        # Where members only touch, rounding errors decide what the point and its chords are.
        inside = search.found & ~(has(rounding, Status.BAD_CENTER, Status.UNBOUNDED) & proof)
        return Located(frame, found | jnp.where(inside, rounding, missing))

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, jax.Array]:
        """A small overlap of large members has the absolute errors of those."""
        origin = chords.frame.origin
        distances = jnp.stack([jnp.abs(member.anchor() - origin) for member in self._curved])
        magnitudes = jnp.abs(origin) + distances.max(axis=0)
        if self._is_seen_from_inside:  # Rounding has left its extents near 1.
            error = rounding_error(chords.frame, magnitudes, 1.0)
        else:
            error = chords.rounding_error(magnitudes)
        return flag(~(error < ALL_ROUNDING) & (found.flags == 0), Status.FLAT), error

    def _with_mesh(self, key: jax.Array) -> Located:
        others = [member for member in self.members if not is_mesh(member)]
        views = [_enclose(key, member) for member in others]
        simple = (
            len(self.members) == 2 and others and isinstance(core_of(others[0]), BallShape | Facets)
        )
        constraints = functools.partial(_constraint, others[0]) if simple else None
        frame, flags, _ = locate_contact(key, self, [own for own, _, _ in views], constraints)
        return Located(frame, union([flags, *(found for _, _, found in views)]) & ~UNBOUNDED)

    def _constraints(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = _each(lambda member: _constraint(member, x), self.members)
        values, gradients = zip(*rows, strict=True)
        return jnp.concatenate(values), jnp.vstack(gradients)

    def _best(self, key: jax.Array, frames: Sequence[Frame]) -> Frame:
        """The frame in which most rays count."""

        def useful(frame: Frame) -> jax.Array:
            near, far = jax.vmap(lambda x: x.rays(2))(Chords.of(key, self, frame, _PROBES).segments)
            masses = jnp.sum((far / far.max()) ** self.dim - (near / far.max()) ** self.dim, axis=1)
            return jnp.nan_to_num(masses.sum() ** 2 / jnp.sum(masses**2))

        scores = jax.lax.map(useful, stacked(frames))
        # The last is off every centre. It wins if all are blank.
        scores = scores.at[-1].set(scores[-1] / _GAIN_FOR_VALUE + 0.5)
        return take(stacked(frames), jnp.argmax(scores))

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        return self.members[-1].coordinate_bounds()


def _each(fn: Callable[[Shape], T], members: Sequence[Shape], in_turn: bool = False) -> list[T]:
    """`fn` of each member. Those that share a user's function share one copy of its searches.

    Not for work on many lines, which a further axis over members makes several times slower.
    """

    def kind(member: Shape) -> Hashable:
        searched = isinstance(core_of(member), Implicit) and member.differentiable
        return kind_of(member) if searched else object()

    results = {}
    for places in by_kind(members, kind):
        if len(places) == 1:
            results[places[0]] = fn(members[places[0]])
        else:
            together = map_kind(fn, [members[place] for place in places], in_turn)
            results |= {place: take(together, row) for row, place in enumerate(places)}
    return [results[place] for place in range(len(members))]


def _is_convex_implicit(member: Shape) -> bool:
    return isinstance(core_of(member), Implicit) and member.geometry == "convex"


def _enclose(key: jax.Array, member: Shape) -> tuple[Frame, Frame, Flags]:
    """A member's own frame, a frame whose unit ball holds it, and its statuses."""
    part = unwrap(member)
    core, n = part.shape, member.dim
    found = core.locate(key)
    chords = Chords.of(subkey(key, 0), core, found.frame, _PROBES)
    flags = found.flags | core.audit(found, chords)[0]
    unbounded = has(flags, Status.UNBOUNDED) & (flags & NO_VOLUME == 0)
    centre = Frame(core.anchor(), jnp.eye(n))
    frame = select(unbounded, centre, Frame(found.frame.origin, found.frame.dense()))
    if isinstance(core, BallShape):
        ball, radius = centre, 1.01 * core.radius
    elif isinstance(core, Implicit) and core.bound is not None:
        ball, radius = centre, core.bound
    else:
        reach = jnp.maximum(chords.segments.hi, -chords.segments.lo).max()
        # In a round frame, a convex body reaches about n times as far as a typical ray does.
        ball, radius = frame, jnp.where(unbounded, jnp.inf, 2 * n * reach)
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
