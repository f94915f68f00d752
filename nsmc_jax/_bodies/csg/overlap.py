"""The intersection of several shapes, and the search for a frame inside it."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of, unwrap, with_inverse
from nsmc_jax._bodies.balls import BallShape, unit_ball_of
from nsmc_jax._bodies.csg.contact import is_mesh, locate_contact
from nsmc_jax._bodies.csg.kinds import by_kind, kind_of, map_kind, take
from nsmc_jax._bodies.csg.members import (
    Composite,
    as_facets,
    intersect_polytopes,
    is_polytope,
    line_width,
    on_line,
)
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import (
    Chords,
    FittedFrame,
    Flags,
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
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.rounding.interior import centred, find_interior
from nsmc_jax._geometry.rounding.planes import move_off_facet_planes
from nsmc_jax._geometry.segments import Segments, Window, intersect, span
from nsmc_jax._status import NO_VOLUME, UNBOUNDED, Status, flag, has, union

_LINES = 256  # lines from which a member's size, or a frame's quality, is estimated
# Among unbounded members the search starts this many times as far out as their anchors lie.
_SEARCH_RADIUS = 1e3
# Leaving a star's centre costs a scan on every line, so another origin must be this much better:
_GAIN_FOR_VALUE = 4  # in the effective sample size of its rays,
_GAIN_FOR_GRADIENT = 8  # or in its distance from the planes of facets


def overlap(members: Sequence[Shape]) -> Shape:
    """The intersection of shapes that are not set operations, with its polytopes merged."""
    if len(members) == 1:
        return members[0]
    polytopes = [as_facets(unwrap(member)) for member in members if is_polytope(member)]
    rest = [member for member in members if not is_polytope(member)]
    if not rest:
        return intersect_polytopes(polytopes)
    return Overlap([*rest, intersect_polytopes(polytopes)] if polytopes else rest)


class Overlap(Composite):
    """An intersection. For `locate`, only its last member may be a polytope."""

    @property
    def geometry(self) -> str:  # type: ignore[override]
        return "convex" if all(m.geometry == "convex" for m in self.members) else "general"

    @property
    def _non_polytopes(self) -> list[Shape]:
        return [member for member in self.members if not member.traits.is_polytope]

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).all()

    def segments(
        self, origin: jax.Array, direction: jax.Array, window: Window = None, within: bool = False
    ) -> Segments:
        """`within` saves scanning convex members, but finds nothing from an origin outside."""

        def chord_of(member: Shape) -> Segments:
            core, chart = part = unwrap(with_inverse(member))
            inner = part.inner(Frame(origin)).origin
            heading = direction if chart is None else matmul(chart.inverse(), direction)
            found = core.view(Frame(inner))(heading)
            inside = core.inside(inner)
            return jax.tree.map(lambda leaf: jnp.where(inside, leaf, 0), found)

        chords = [chord_of(x) for x in self.members if within and _is_convex_implicit(x)]
        rest = [x for x in self.members if not (within and _is_convex_implicit(x))]
        # Members with formulas go first, which leaves less of the line to be scanned.
        rest.sort(key=line_width)
        first = chords or [on_line(rest.pop(0), origin, direction, window)]
        found = functools.reduce(intersect, first)
        for member in rest:
            found = intersect(found, on_line(member, origin, direction, span(found, window)))
        return found

    @property
    def _is_seen_from_inside(self) -> bool:
        """Whether views start from its own frame, whose origin is inside unless it is empty.

        Without derivatives, the search for an inside point may fail, and then only scans can find
        it.
        """
        cores = [x for x in map(core_of, self.members) if isinstance(x, Implicit)]
        own_frame = bool(cores) and not any(core.any_frame for core in cores)
        return own_frame and self.geometry == "convex" and self.differentiable

    def view(self, frame: Frame) -> View:
        return self._view_from_inside(frame) if self._is_seen_from_inside else super().view(frame)

    def _view_from_inside(self, frame: Frame) -> View:
        return lambda z, window=None: self.segments(frame.origin, frame.vector(z), window, True)

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        return self.members[-1].coordinate_bounds()

    def constraints(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([member.constraints(x) for member in self.members])

    def anchor(self) -> jax.Array:
        return jax.lax.stop_gradient(self).locate(fixed_key()).frame.origin

    def check_parameters(self) -> Flags:
        return union([member.check_parameters() for member in self.members]) & ~UNBOUNDED

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        """Find a point of the intersection, and round it from there as if it were convex."""
        if any(map(is_mesh, self.members)):
            return FittedFrame(hint) if hint is not None and keep else self._locate_with_mesh(key)
        return Overlap(_each(with_inverse, self.members))._locate_by_cutting_planes(key, keep)

    def _locate_by_cutting_planes(self, key: jax.Array, keep: bool) -> FittedFrame:
        enclosures = _each(functools.partial(_enclose, key), self._non_polytopes, loop=True)
        own, balls, member_flags = zip(*enclosures, strict=True)
        # The search needs constraints to follow, so a general member is relaxed to its ball.
        members = list(self.members)
        for index, ball in enumerate(balls):
            if members[index].geometry == "general":
                members[index] = unit_ball_of(ball)
        relaxed = Overlap(members)

        sizes = jnp.stack([ball.log_det() for ball in balls])
        bounded = jnp.isfinite(sizes)
        anchors = jnp.stack([frame.origin for frame in own])
        guess = Frame(anchors[0], _SEARCH_RADIUS * (1 + jnp.abs(anchors).max()) * jnp.eye(self.dim))
        smallest = take(stacked(balls), jnp.argmin(jnp.where(bounded, sizes, jnp.inf)))
        region = select(bounded.any(), smallest, guess)
        search = find_interior(relaxed._constraints_with_gradients, region)
        start = centred(functools.partial(relaxed.segments, within=True), search.frame)
        view, smooth, few = relaxed._view_from_inside, relaxed.differentiable, few_lines(relaxed)
        frame, rounding_flags = round_by_chords(key, view, relaxed.inside, smooth, start, few)
        frame = select(search.found, frame, own[0])

        flags = union(member_flags) & ~UNBOUNDED
        if self.geometry != "convex":
            frame = self._best_frame(subkey(key, 0), (*own, frame))
            if self.differentiable and not keep:
                key, gain = subkey(key, -2), _GAIN_FOR_GRADIENT
                frame = move_off_facet_planes(key, self.view, self.segments, frame, gain)
            return FittedFrame(frame, flags)
        # A failed search proves that there is no interior only if its cutting planes came from true
        # gradients, and it started from an ellipsoid that is known to hold the intersection.
        conclusive = bounded.any() & self.differentiable & (flags == 0)
        empty, flat = flag(conclusive, Status.EMPTY), flag(conclusive, Status.FLAT)
        missing = jnp.where(search.empty, empty, flat)
        # Where members only touch, rounding errors decide what the point and its chords are.
        touching = has(rounding_flags, Status.BAD_CENTER, Status.UNBOUNDED) & conclusive
        inside = search.found & ~touching
        return FittedFrame(frame, flags | jnp.where(inside, rounding_flags, missing))

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        """A small intersection of large members has the absolute rounding errors of those."""
        origin = chords.frame.origin
        distances = jnp.stack([jnp.abs(member.anchor() - origin) for member in self._non_polytopes])
        magnitudes = jnp.abs(origin) + distances.max(axis=0)
        if self._is_seen_from_inside:  # In its own round frame, its extents are near 1.
            error = rounding_error(chords.frame, magnitudes, 1.0)
        else:
            error = chords.rounding_error(magnitudes)
        return flag(~(error < ALL_ROUNDING) & (found.flags == 0), Status.FLAT), error

    def _locate_with_mesh(self, key: jax.Array) -> FittedFrame:
        others = [member for member in self.members if not is_mesh(member)]
        enclosures = [_enclose(key, member) for member in others]
        # Against one ball or polytope, an empty intersection can be proved by separating planes.
        pair = len(self.members) == 2 and len(others) == 1
        simple = pair and isinstance(core_of(others[0]), BallShape | Facets)
        constraints = functools.partial(_constraint, others[0]) if simple else None
        frame, flags, _ = locate_contact(key, self, [own for own, _, _ in enclosures], constraints)
        flags = union([flags, *(found for _, _, found in enclosures)])
        return FittedFrame(frame, flags & ~UNBOUNDED)

    def _constraints_with_gradients(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = _each(lambda member: _constraint(member, x), self.members)
        values, gradients = zip(*rows, strict=True)
        return jnp.concatenate(values), jnp.vstack(gradients)

    def _best_frame(self, key: jax.Array, frames: Sequence[Frame]) -> Frame:
        """The frame whose rays have the largest effective sample size."""

        def effective_size(frame: Frame) -> jax.Array:
            near, far = jax.vmap(lambda x: x.rays(2))(Chords.of(key, self, frame, _LINES).segments)
            masses = jnp.sum((far / far.max()) ** self.dim - (near / far.max()) ** self.dim, axis=1)
            return jnp.nan_to_num(masses.sum() ** 2 / jnp.sum(masses**2))

        scores = jax.lax.map(effective_size, stacked(frames))
        # The last frame is at no member's centre, so it is handicapped. It wins if all rays miss.
        scores = scores.at[-1].set(scores[-1] / _GAIN_FOR_VALUE + 0.5)
        return take(stacked(frames), jnp.argmax(scores))


def _each(fn: Callable[[Shape], T], members: Sequence[Shape], loop: bool = False) -> list[T]:
    """`fn` of each member. Members that share a user's function share one compiled search.

    It is not for work on many lines, which an extra axis over members makes several times slower.
    """

    def kind(member: Shape) -> Hashable:
        searched = isinstance(core_of(member), Implicit) and member.differentiable
        return kind_of(member) if searched else object()

    results = {}
    for indices in by_kind(members, kind):
        if len(indices) == 1:
            results[indices[0]] = fn(members[indices[0]])
        else:
            mapped = map_kind(fn, [members[index] for index in indices], loop)
            results |= {index: take(mapped, row) for row, index in enumerate(indices)}
    return [results[index] for index in range(len(members))]


def _is_convex_implicit(member: Shape) -> bool:
    return isinstance(core_of(member), Implicit) and member.geometry == "convex"


def _enclose(key: jax.Array, member: Shape) -> tuple[Frame, Frame, Flags]:
    """A member's own frame, a frame whose unit ball contains the member, and its statuses."""
    part = unwrap(member)
    core, n = part.shape, member.dim
    found = core.locate(key)
    chords = Chords.of(subkey(key, 0), core, found.frame, _LINES)
    flags = found.flags | core.check_chords(found, chords)[0]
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
        # Every shape has a gauge, and that of a convex one is convex, as its level need not be.
        return gauge(core, x) - 1

    if core.differentiable:
        value, gradient = jax.value_and_grad(excess)(inner)
    else:
        step = epsilon() ** 0.5 * jnp.linalg.norm(inner - core.anchor())
        values = jax.vmap(excess)(inner + step * jnp.eye(core.dim + 1, core.dim))
        value, gradient = values[-1], (values[:-1] - values[-1]) / jnp.where(step > 0, step, 1)
    gradient = gradient if part.chart is None else matmul(gradient, part.chart.inverse())
    return value[None], jnp.where(value == -1, 1, gradient)[None]
