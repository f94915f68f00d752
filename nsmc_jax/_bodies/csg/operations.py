"""The shapes of set operations, how they are split into disjoint parts, and how unions stack."""

import functools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped, core_of, unwrap
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.base import Body, shape_of
from nsmc_jax._bodies.csg.kinds import batch_size, by_kind, kind_of, map_kind
from nsmc_jax._bodies.csg.members import (
    Composite,
    as_facets,
    constraints_outside,
    fatal_statuses,
    on_line,
    union_statuses,
    without_cuts,
)
from nsmc_jax._bodies.csg.overlap import Overlap
from nsmc_jax._bodies.csg.piece import Term
from nsmc_jax._bodies.csg.sampled import SampledUnion
from nsmc_jax._bodies.csg.stack import Outside, Stack, holds_stack
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Flags, Part, Shape
from nsmc_jax._core.arrays import library_settings, map_nodes
from nsmc_jax._geometry.segments import Segments, Window, unite
from nsmc_jax._status import NO_VOLUME, Status

_FEW_MEMBERS = 8  # can be compiled one by one in reasonable time
MAX_UNIFORM_DIM = 6  # up to which uniform directions suit every body
_MIN_STACKED = 4  # members of one kind; fewer are compiled one by one


def parts_of(shape: Shape, *, peaked: bool = False) -> tuple[Part, ...]:
    """Disjoint parts that make up a shape, each of which gets its own frame and rays.

    A stack is one part, which only uniform directions can measure, since annealing would have to
    tune a walk to each member. So small stacks are taken apart where annealing may be needed: in
    many dimensions, or for an integrand that may be `peaked`.
    """
    if peaked:
        shape = unstacked(shape, _FEW_MEMBERS)
    parts = _split(shape)
    needs_no_annealing = shape.dim <= MAX_UNIFORM_DIM or all(map(_is_stack_of_balls, parts))
    if needs_no_annealing or not holds_stack(shape):
        return parts
    return _split(unstacked(shape, max(_FEW_MEMBERS, shape.dim)))


class _BooleanShape(Composite):
    """A set operation as the user wrote it. It tests points and lines, but has no frame."""

    def anchor(self) -> jax.Array:
        return _split(self)[0].anchor()


class AllOf(_BooleanShape, Overlap):
    """The shape of an `Intersection`."""


class AnyOf(_BooleanShape):
    """The shape of a `Union`."""

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).any()

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        found = [on_line(member, origin, direction, window) for member in self.members]
        return found[0] if len(found) == 1 else unite(*found)

    def constraints(self, x: jax.Array) -> jax.Array:
        return -constraints_outside(self.members, x).max(keepdims=True)

    def check_parameters(self) -> Flags:
        return union_statuses(jnp.stack([member.check_parameters() for member in self.members]))


class Without(_BooleanShape):
    """The shape of a `Difference`."""

    def inside(self, x: jax.Array) -> jax.Array:
        return self.members[0].inside(x) & ~self.members[1].inside(x)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        a, b = self.members
        return without_cuts(on_line(a, origin, direction, window), [b], origin, direction, window)

    def constraints(self, x: jax.Array) -> jax.Array:
        a, b = self.members
        return jnp.concatenate([a.constraints(x), constraints_outside([b], x)])

    def check_parameters(self) -> Flags:
        return fatal_statuses(self.members) | self.members[0].check_parameters() & NO_VOLUME


def unstacked(shape: Shape, most: float) -> Shape:
    """The same set, with each stack of up to `most` members turned into a plain union."""

    return map_nodes(Stack, lambda x: x if x.count > most else AnyOf(x.apart()), shape)


def _split(shape: Shape) -> tuple[Part, ...]:
    core, chart = unwrap(shape)
    if not isinstance(core, _BooleanShape):
        return (Part(core, chart),)
    return tuple(part.mapped(chart) for term in _terms(core) for part in _parts(term))


def _is_stack_of_balls(part: Part) -> bool:
    """Balls and ellipsoids are round in their own frames, so they never need annealing."""
    union = part.shape
    return (
        isinstance(union, SampledUnion)
        and isinstance(core_of(union.stack.members), BallShape)
        and not any(union.outer)
    )


def _parts(term: Term) -> list[Part]:
    if not term.stacks:
        return [term.part()]
    # Lines start in the members of the largest stack, and the other stacks only clip them.
    stack, *rest = sorted(term.stacks, key=lambda stack: -stack.count)
    outer = term._replace(holes=(*term.holes, *(Outside([x]) for x in rest)), stacks=())
    terms = stack.each(_terms)
    return [Part(SampledUnion(stack, own, outer, len(terms) == 1), None) for own in terms]


def with_maps_on_members(shape: Shape) -> Shape:
    """The same set, with affine maps of a set operation moved onto its members."""
    inner = with_maps_on_members(shape.base) if isinstance(shape, Mapped) else None
    if isinstance(inner, Stack):
        return inner.replace(members=inner.each(lambda member: shape.replace(base=member)))
    if isinstance(inner, _BooleanShape):
        return inner.replace(members=tuple(shape.replace(base=member) for member in inner.members))
    return shape


def _terms(shape: Shape) -> list[Term]:
    """Disjoint terms that make up a shape, as in a disjunctive normal form."""
    match with_maps_on_members(shape):
        case AnyOf(members=members):
            return [
                term._replace(earlier=term.earlier + members[:index])
                for index, member in enumerate(members)
                for term in _terms(member)
            ]
        case AllOf(members=members):
            return functools.reduce(_intersect_terms, map(_terms, members))
        case Without(members=members):
            return _subtract_from_terms(_terms(members[0]), members[1])
        case Stack() as stack:
            return [Term(stacks=(stack,))]
    return [Term((shape,))]


def _intersect_terms(first: list[Term], second: list[Term]) -> list[Term]:
    return [a.intersect(b) for a in first for b in second]


def _subtract_from_terms(terms: list[Term], hole: Shape) -> list[Term]:
    hole = with_maps_on_members(hole)
    if isinstance(hole, Stack):
        # Only holes that are taken one by one can be seen to bound an unbounded polytope.
        hole = unstacked(hole, _FEW_MEMBERS)
    if isinstance(hole, AnyOf):
        return functools.reduce(_subtract_from_terms, hole.members, terms)
    if isinstance(hole, Without):
        # What was taken out of the hole is an island in it, and needs a frame of its own.
        outer, island = hole.members
        islands = _intersect_terms(_terms(outer), _terms(island))
        return _subtract_from_terms(terms, outer) + _intersect_terms(terms, islands)
    core = unwrap(hole).shape
    if isinstance(core, Facets) and len(core.A) == 1 and core.defect == Status.OK:
        # Removing a half-space is intersecting with its complement, which preserves convexity.
        side = as_facets(unwrap(hole))
        everything = ~side.A.any() & (side.b >= 0)
        other = side.replace(A=-side.A, b=jnp.where(everything, -1, -side.b))
        return _intersect_terms(terms, [Term((other,))])
    return [term._replace(holes=(*term.holes, hole)) for term in terms]


def union_of(bodies: Sequence[Body], batched: bool, max_segments: int | None) -> Shape:
    """The shape of a `Union`.

    Stacking has two passes. Bodies of one kind are stacked first, so that their shapes are prepared
    all at once. Then nested unions are flattened, and the shapes that prove to be of one kind are
    merged.
    """
    shapes = [_of_batch(body) for body in bodies] if batched else _of_bodies(bodies)
    with library_settings():
        members = [x for shape in shapes for x in _union_members(shape)]

    singles, stacks = [], []
    for indices in by_kind(members, _kind):
        group = [members[i] for i in indices]
        stacked = [x for x in group if isinstance(x, Stack)]
        loose = [x for x in group if not isinstance(x, Stack)]
        if not stacked and (len(loose) < _MIN_STACKED or holds_stack(loose[0])):
            singles += indices
            continue
        if loose:
            stacked.append(Stack(map_kind(lambda x: x, loose), len(loose)))
        capacity = max_segments or max(x.max_segments or 0 for x in stacked) or None
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *(x.members for x in stacked))
        stacks.append(Stack(joined, sum(x.count for x in stacked), capacity))
    # A member's lines are cut by all that come before it, so the cheap ones come first.
    stacks.sort(key=lambda stack: stack.count)
    return AnyOf([*(members[i] for i in sorted(singles)), *stacks])


def _of_batch(body: Body) -> Shape:
    stack = Stack(jax.vmap(shape_of)(body), batch_size("bodies", body))
    return stack if stack.count >= _MIN_STACKED else AnyOf(stack.apart())


def _of_bodies(bodies: Sequence[Body]) -> list[Shape]:
    shapes: dict[int, Shape] = {}
    for indices in by_kind(bodies):
        if len(indices) < _MIN_STACKED:
            shapes |= {i: shape_of(bodies[i]) for i in indices}
        else:
            alike = [bodies[i] for i in indices]
            shapes[indices[0]] = Stack(map_kind(shape_of, alike), len(alike))
    return [shapes[i] for i in sorted(shapes)]


def _kind(shape: Shape) -> Hashable:
    return kind_of(shape.members, 1) if isinstance(shape, Stack) else kind_of(shape)


def _is_union(shape: Shape) -> bool:
    return isinstance(core_of(shape), AnyOf | Stack)


def _union_members(shape: Shape) -> list[Shape]:
    """Shapes and stacks whose union is `shape`, with no union or stack nested in a stack."""
    shape = with_maps_on_members(shape) if _is_union(shape) else shape
    if isinstance(shape, AnyOf):
        return [x for member in shape.members for x in _union_members(member)]
    if not isinstance(shape, Stack):
        return [shape]
    if _is_union(shape.members):
        stacks = [_as_one_stack(x, shape.count) for x in shape.each(_union_members)]
        return [x for stack in stacks for x in _union_members(stack)]
    return shape.apart() if holds_stack(shape.members) else [shape]


def _as_one_stack(members: Shape, count: int) -> Stack:
    """A stack of `count` shapes or, if those are stacks themselves, of all their members."""
    if not isinstance(members, Stack):
        return Stack(members, count)
    rows = jax.tree.map(lambda x: x.reshape(count * members.count, *x.shape[2:]), members.members)
    return members.replace(members=rows, count=count * members.count)
