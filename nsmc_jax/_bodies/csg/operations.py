"""The shapes of set operations, and how they are split into disjoint parts."""

import functools

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped, core_of, unwrap
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.members import (
    Composite,
    as_facets,
    constraints_outside,
    incurable_statuses,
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
from nsmc_jax._core.arrays import map_nodes
from nsmc_jax._geometry.segments import Segments, Window, unite
from nsmc_jax._status import NO_VOLUME, Status

_FEW_MEMBERS = 8  # can be compiled one by one in reasonable time
MAX_UNIFORM_DIM = 6  # up to which uniform directions suit every body


def parts_of(shape: Shape, *, peaked: bool = False) -> tuple[Part, ...]:
    """Disjoint parts that make up a shape, each of which gets its own frame and rays.

    A stack is one part, which only uniform directions can measure, since annealing would have to
    tune a walk to each member. So small stacks are taken apart where annealing may be needed: in
    many dimensions, or for an integrand that may be `peaked`.
    """
    if peaked:
        shape = unstacked(shape, _FEW_MEMBERS)
    parts = _split(shape)
    if (
        shape.dim <= MAX_UNIFORM_DIM
        or not holds_stack(shape)
        or all(map(_is_stack_of_balls, parts))
    ):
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
        return jnp.concatenate(
            [self.members[0].constraints(x), constraints_outside(self.members[1:], x)]
        )

    def check_parameters(self) -> Flags:
        return incurable_statuses(self.members) | self.members[0].check_parameters() & NO_VOLUME


def unstacked(shape: Shape, most: float) -> Shape:
    """The same set, with each stack of up to `most` members turned into a plain union."""

    def unstack(stack: Stack) -> Shape:
        return stack if stack.count > most else AnyOf(stack.apart())

    return map_nodes(Stack, unstack, shape)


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
        return _subtract_from_terms(terms, outer) + _intersect_terms(
            terms, _intersect_terms(_terms(outer), _terms(island))
        )
    core = unwrap(hole).shape
    if isinstance(core, Facets) and len(core.A) == 1 and core.defect == Status.OK:
        # Removing a half-space is intersecting with its complement, which preserves convexity.
        side = as_facets(unwrap(hole))
        everything = ~side.A.any() & (side.b >= 0)
        other = side.replace(A=-side.A, b=jnp.where(everything, -1, -side.b))
        return _intersect_terms(terms, [Term((other,))])
    return [term._replace(holes=(*term.holes, hole)) for term in terms]
